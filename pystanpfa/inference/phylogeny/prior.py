"""The prior of a time tree and of its branches' rates.

Both tree priors have the density rate^(tips - 1) exp(-rate * waiting). Under the coalescent the
rate is one over the population size, and `waiting` sums the time of every pair of lineages. Under
Yule's prior it is the birth rate, and `waiting` sums the time of every lineage.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Ints
from ...likelihood.compiled import kernel
from ...model.terms.trees.phylogeny import LOG_BIRTH_RATE, MEAN_CLOCK_SD, Phylogeny
from .time_tree import CLOCK_SD, EXPOSURE, TimeTree

# In substitutions per site. Far above this the likelihood is flat, and so is the prior 1/x.
_GREATEST_HEIGHT = 100.0


class TreePrior(NamedTuple):
    """`Phylogeny`, for the kernels.

    Attributes:
        fixed_rate: 0 if the rate is inferred. Its logarithm is then normal, or flat.
        clades: (clade, tip), with 1 for the members of each forced clade.
    """

    is_coalescent: bool
    is_relaxed: bool
    fixed_rate: float
    log_rate_mean: float
    log_rate_precision: float
    clades: Ints

    @classmethod
    def of(cls, phylogeny: Phylogeny, n_tips: int, clades: list[list[int]]) -> "TreePrior":
        members = np.zeros((len(clades), n_tips), np.int64)
        for row, tips in zip(members, clades, strict=True):
            row[tips] = 1
        is_coalescent = phylogeny.tree_prior == "coalescent"
        size = phylogeny.population_size
        log_rate = (0.0, 0.0) if is_coalescent else (LOG_BIRTH_RATE[0], LOG_BIRTH_RATE[1] ** -2)
        return cls(
            is_coalescent, phylogeny.is_relaxed, 1 / size if size else 0.0, *log_rate, members
        )


@kernel
def waiting(prior: TreePrior, tree: TimeTree) -> float:
    n_inner = len(tree.order)
    total = 0.0 if prior.is_coalescent else tree.height[tree.order[-1]]
    for i in range(n_inner):
        total += tree.height[tree.order[i]] * (n_inner - i if prior.is_coalescent else 1)
    return total


@kernel
def log_prior(prior: TreePrior, tree: TimeTree) -> float:
    """Of the heights, the lengths and the clock's sd, given the exposure. Up to a constant."""
    if tree.height[tree.order[-1]] > _GREATEST_HEIGHT:
        return -math.inf
    time = waiting(prior, tree)
    if prior.fixed_rate:
        total = -prior.fixed_rate * time
    else:
        total = _log_rate_prior(prior, tree.scalars[EXPOSURE] / time)
        total -= len(tree.order) * math.log(time)
    if not prior.is_relaxed:
        return total
    variance = math.log1p(tree.scalars[CLOCK_SD] ** 2)
    squares = 0.0
    product = 1.0
    for node in range(len(tree.parent)):
        if tree.parent[node] >= 0:
            rate = tree.length[node] / (tree.height[tree.parent[node]] - tree.height[node])
            squares += (math.log(rate) + variance / 2) ** 2
            product *= tree.length[node]
            if not 1e-200 < product < 1e200:
                total -= math.log(product)
                product = 1.0
    total -= math.log(product) + squares / (2 * variance) + len(tree.order) * math.log(variance)
    return total - tree.scalars[CLOCK_SD] / MEAN_CLOCK_SD


def log_density_of_rates(tree: TimeTree) -> float:
    """Of a relaxed clock's rates given their sd. `log_prior` has that of the lengths instead."""
    below = tree.parent >= 0
    durations = tree.height[tree.parent] - tree.height
    logs = np.log(tree.length[below] / durations[below])
    variance = math.log1p(tree.scalars[CLOCK_SD] ** 2)
    squares = (logs + variance / 2) ** 2 / variance
    return float(-(logs + (squares + math.log(2 * math.pi * variance)) / 2).sum())


@kernel
def _log_rate_prior(prior: TreePrior, rate: float) -> float:
    return -prior.log_rate_precision * (math.log(rate) - prior.log_rate_mean) ** 2 / 2


@kernel
def draw_exposure(prior: TreePrior, tree: TimeTree, rng: np.random.Generator) -> None:
    """Propose it as the tree alone would have it, and accept by the prior of the rate."""
    time = waiting(prior, tree)
    tried = rng.standard_gamma(float(len(tree.order)))
    gain = _log_rate_prior(prior, tried / time)
    if gain - _log_rate_prior(prior, tree.scalars[EXPOSURE] / time) > -rng.standard_exponential():
        tree.scalars[EXPOSURE] = tried


@kernel
def has_clades(prior: TreePrior, tree: TimeTree) -> bool:
    """Whether the tree has every forced clade."""
    n_tips = len(tree.order) + 1
    for members in prior.clades:
        inside = np.zeros(len(tree.parent), np.int64)
        size = np.ones(len(tree.parent), np.int64)
        for tip in range(n_tips):
            inside[tip] = members[tip]
        wanted = members.sum()
        for node in tree.order:
            left = tree.children[node, 0]
            right = tree.children[node, 1]
            inside[node] = inside[left] + inside[right]
            size[node] = size[left] + size[right]
            if 0 < inside[node] < min(size[node], wanted):
                return False
    return True
