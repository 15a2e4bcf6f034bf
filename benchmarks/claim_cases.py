"""Data whose truth is known, for `benchmarks.claims`. None comes from the package's simulation.

Each trait's evolution has a variance of 1 over the height of the tree, and its noise an sd of 0.2.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pystanpfa.base.arrays import Bools, Floats
from pystanpfa.data import Data, Trait
from pystanpfa.data.tree import Tree

NOISE_SD = 0.2
N_INDEPENDENT = 8

Maker = Callable[[Tree, np.random.Generator], Floats]


@dataclass(frozen=True)
class Case:
    """A kind of data. Its first traits form equal groups, and each group has a factor.

    Attributes:
        make: Gives the table (tip, trait).
        correlation: That of two traits in one group.
        n_taxa: How many of the tree's tips are kept, if not all.
        n_binary: How many of the last traits are cut at their median.
    """

    make: Maker
    n_factors: int = 0
    group_size: int = 0
    correlation: float = 0.0
    n_taxa: int | None = None
    n_binary: int = 0

    def data(self, tree: Tree, seed: int) -> Data:
        rng = np.random.default_rng([seed, self.n_factors, self.group_size])
        if self.n_taxa and self.n_taxa < tree.n_tips:
            kept = np.sort(rng.permutation(tree.n_tips)[: self.n_taxa])
            tree = tree.prune([tree.tip_names[i] for i in kept])
        values = self.make(tree, rng)
        traits = [Trait(f"t{j + 1}") for j in range(values.shape[1])]
        for j in range(len(traits) - self.n_binary, len(traits)):
            values[:, j] = values[:, j] > np.median(values[:, j])
            traits[j] = Trait(traits[j].name, "binary", ("0", "1"))
        return Data.from_arrays(values, tree, traits)

    def true_correlations(self, n_traits: int) -> Floats:
        """(trait, trait), with 0 on the diagonal."""
        member = _membership(self.n_factors, self.group_size, n_traits)
        return self.correlation * (member.T @ member) * (1 - np.eye(n_traits))


def _membership(n_factors: int, group_size: int, n_traits: int) -> Floats:
    groups = np.arange(n_traits) // max(group_size, 1)
    return 1.0 * (groups == np.arange(n_factors)[:, None])


def _steps(tree: Tree, rng: np.random.Generator, count: int = N_INDEPENDENT) -> Floats:
    """(node, trait): the change along each branch under Brownian motion."""
    sds = np.sqrt(tree.branch_lengths / tree.height)
    return sds[:, None] * rng.standard_normal((tree.n_nodes, count))


def _tips(tree: Tree, steps: Floats, half_life: float = np.inf) -> Floats:
    pulls = 0.5 ** (tree.branch_lengths / tree.height / half_life)
    values = steps.copy()
    for node in range(tree.n_nodes - 2, -1, -1):
        values[node] += pulls[node] * values[tree.parent[node]]
    return values[: tree.n_tips]


def _noisy(values: Floats, rng: np.random.Generator) -> Floats:
    return values + NOISE_SD * rng.standard_normal(values.shape)


def _some_clade(tree: Tree, rng: np.random.Generator) -> int:
    """One with 15% to 30% of the tips, or as near to that as the tree has."""
    miss = np.maximum(np.abs(tree.clade_sizes / tree.n_tips - 0.225) - 0.075, 0)
    return int(rng.choice(np.flatnonzero(miss <= miss.min() + 1e-9)))


def _below(tree: Tree, top: int) -> Bools:
    below = np.arange(tree.n_nodes) == top
    for node in range(tree.n_nodes - 2, -1, -1):
        below[node] |= below[tree.parent[node]]
    return below


def brownian(tree: Tree, rng: np.random.Generator, count: int = N_INDEPENDENT) -> Floats:
    return _noisy(_tips(tree, _steps(tree, rng, count)), rng)


def one_jump(tree: Tree, rng: np.random.Generator) -> Floats:
    """All traits move by 3, up or down, on the stem of one clade."""
    steps = _steps(tree, rng)
    steps[_some_clade(tree, rng)] += rng.choice([-3, 3], N_INDEPENDENT)
    return _noisy(_tips(tree, steps), rng)


def student_changes(tree: Tree, rng: np.random.Generator) -> Floats:
    """Each branch has a rate, so that its changes are Student-t with 3 degrees of freedom."""
    rates = 1 / rng.chisquare(3, (tree.n_nodes, 1))
    return _noisy(_tips(tree, np.sqrt(rates) * _steps(tree, rng)), rng)


def fast_clade(tree: Tree, rng: np.random.Generator) -> Floats:
    steps = _steps(tree, rng)
    steps[_below(tree, _some_clade(tree, rng))] *= np.sqrt(10)
    return _noisy(_tips(tree, steps), rng)


def shared_noise(tree: Tree, rng: np.random.Generator) -> Floats:
    """Four traits also share noise with an sd of 0.7."""
    values = brownian(tree, rng)
    values[:, :4] += 0.7 * rng.standard_normal((tree.n_tips, 1))
    return values


def wrong_rows(tree: Tree, rng: np.random.Generator) -> Floats:
    """Each cell of two rows is off by a normal error with 5 times the trait's sd."""
    values = brownian(tree, rng)
    rows = rng.choice(tree.n_tips, 2, replace=False)
    values[rows] += 5 * values.std(axis=0) * rng.standard_normal((2, N_INDEPENDENT))
    return values


def pulled(tree: Tree, rng: np.random.Generator) -> Floats:
    """Each trait is pulled to an optimum, with a half-life of its own from 0.1 to 3 heights."""
    half_lives = np.geomspace(0.1, 3, N_INDEPENDENT)
    return _noisy(np.hstack([_tips(tree, _steps(tree, rng, 1), x) for x in half_lives]), rng)


def skewed(tree: Tree, rng: np.random.Generator) -> Floats:
    """Nobody took the logarithms."""
    return np.exp(brownian(tree, rng))


def rounded_with_gaps(tree: Tree, rng: np.random.Generator) -> Floats:
    """Values are rounded to half an sd, and 30% are missing."""
    values = np.round(2 * brownian(tree, rng)) / 2
    return np.where(rng.random(values.shape) < 0.3, np.nan, values)


def swapped_tips(tree: Tree, rng: np.random.Generator) -> Floats:
    """A tenth of the taxa are misplaced in the tree."""
    values = brownian(tree, rng)
    rows = rng.choice(tree.n_tips, max(tree.n_tips // 10, 2), replace=False)
    values[rows] = values[np.roll(rows, 1)]
    return values


def no_tree(tree: Tree, rng: np.random.Generator) -> Floats:
    """Nothing is inherited, and all traits have correlations of 0.5."""
    return rng.standard_normal((tree.n_tips, N_INDEPENDENT)) + rng.standard_normal((tree.n_tips, 1))


def wide_shared_noise(tree: Tree, rng: np.random.Generator) -> Floats:
    """A quarter of 200 traits share noise with an sd of 0.7."""
    values = brownian(tree, rng, 200)
    values[:, :50] += 0.7 * rng.standard_normal((tree.n_tips, 1))
    return values


def _in_groups(loadings: Floats, tree: Tree, rng: np.random.Generator) -> Floats:
    own_sd = np.sqrt(1 - (loadings**2).sum(axis=0))
    steps = _steps(tree, rng, len(loadings)) @ loadings + own_sd * _steps(tree, rng, len(own_sd))
    return _noisy(_tips(tree, steps), rng)


def grouped(
    n_traits: int, n_factors: int, size: int, correlation: float = 0.5, n_taxa: int | None = None
) -> Case:
    loadings = np.sqrt(correlation) * _membership(n_factors, size, n_traits)
    return Case(partial(_in_groups, loadings), n_factors, size, correlation, n_taxa)


USUAL_KINDS = {
    "brownian": Case(brownian),
    "one jump": Case(one_jump),
    "student changes": Case(student_changes),
    "fast clade": Case(fast_clade),
    "shared noise": Case(shared_noise),
    "wrong rows": Case(wrong_rows),
}
FURTHER_KINDS = {
    "pulled": Case(pulled),
    "skewed": Case(skewed),
    "rounded with gaps": Case(rounded_with_gaps),
    "swapped tips": Case(swapped_tips),
    "no tree": Case(no_tree),
    "three binary": Case(brownian, n_binary=3),
    "twenty taxa": Case(brownian, n_taxa=20),
    "two traits": Case(partial(brownian, count=2)),
    "fifty traits": Case(partial(brownian, count=50)),
    "wide noise": Case(wide_shared_noise),
}
POWER = {
    "correlation 0.5": grouped(8, 1, 8),
    "correlation 0.2": grouped(10, 1, 10, 0.2, n_taxa=60),
}
COUNTS = {
    f"{n_factors} among {n_traits}": grouped(n_traits, n_factors, n_traits // max(n_factors, 4))
    for n_traits in (12, 50, 500)
    for n_factors in (1, 3, 6)
}
CASES = USUAL_KINDS | FURTHER_KINDS | POWER | COUNTS
