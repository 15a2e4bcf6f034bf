"""Data simulated as in the paper's efficiency comparison.

This does not use `pystanpfa.simulate`, so that a change there cannot make stored results stale.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.data.tree import Tree

SEED = 2022


@dataclass(frozen=True)
class Simulated:
    """Data, and the parameters behind them on the standardised scale."""

    data: Data
    loadings: Floats
    precision: Floats


def ultrametric_tree(n_tips: int, rng: np.random.Generator, shape: str = "yule") -> Tree:
    """A tree of height 1 whose shape is "yule", "balanced" or "ladder".

    Going back in time, m lineages wait Exponential(rate m) until two of them join. The shape
    says which two: any, the two that have waited longest, or the newest and a tip.
    """
    parent = np.full(2 * n_tips - 1, -1)
    waits = rng.exponential(1 / np.arange(n_tips, 1, -1))
    age = np.concatenate([np.zeros(n_tips), np.cumsum(waits) / waits.sum()])
    lineages = list(range(n_tips))
    for node in range(n_tips, len(parent)):
        for _ in range(2):
            which = {"yule": int(rng.integers(len(lineages))), "balanced": 0, "ladder": -1}[shape]
            parent[lineages.pop(which)] = node
        lineages.append(node)
    return Tree.from_parents(parent, age[parent] - age, {f"t{i + 1}": i for i in range(n_tips)})


def simulate(
    n_taxa: int,
    n_traits: int,
    n_factors: int,
    *,
    shape: str = "yule",
    missing: float = 0.0,
    exact: int = 0,
) -> Simulated:
    """Orthogonal loadings of norm sqrt(P) / 2^k, and residual variances Gamma(2, scale 1/4).

    The keywords go beyond the paper: the tree's shape, the share of cells that are missing, and
    how many traits have next to no noise.
    """
    rng = np.random.default_rng([SEED, n_taxa, n_traits, n_factors])
    tree = ultrametric_tree(n_taxa, rng, shape)
    directions = np.linalg.svd(rng.normal(size=(n_factors, n_traits)), full_matrices=False)[2]
    # LAPACK builds differ in their signs, and the data must not.
    directions *= np.sign(directions[:, :1])
    loadings = np.sqrt(n_traits) * 0.5 ** np.arange(1, n_factors + 1)[:, None] * directions
    variance = rng.gamma(2, 0.25, n_traits)
    variance[:exact] /= 1000
    factors = rng.normal(size=(tree.n_nodes, n_factors)) * np.sqrt(tree.branch_lengths)[:, None]
    for node in range(tree.n_nodes - 2, -1, -1):
        factors[node] += factors[tree.parent[node]]
    values = factors[:n_taxa] @ loadings + rng.normal(size=(n_taxa, n_traits)) * np.sqrt(variance)
    if missing:
        values[rng.random(values.shape) < missing] = np.nan
    sd = np.nanstd(values, axis=0)
    return Simulated(Data.from_arrays(values, tree), loadings / sd, sd**2 / variance)


def newick(tree: Tree, names: list[str] | None = None) -> str:
    """Newick text at full precision, for names that need no quoting."""
    lengths = tree.branch_lengths.tolist()
    text = dict(enumerate(names or tree.tip_names))
    for node in range(tree.n_tips, tree.n_nodes):
        parts = (f"{text.pop(child)}:{lengths[child]!r}" for child in tree.children[node])
        text[node] = f"({','.join(parts)})"
    return text[tree.n_nodes - 1] + ";"
