"""Rates for the branches that lead to tips with no row."""

import numpy as np

from ..base.arrays import Floats, Ints
from ..data.tree import Tree
from ..likelihood.branches import Branches
from ..likelihood.draw import LOG_RATES, Draw
from ..likelihood.observations import Observations
from ..likelihood.own_evolution import OwnEvolution

# The pass divides by the variance of the branches' own parts.
_LEAST_SD = 1e-6


def regrown_log_rates(fitted: Tree, whole: Tree, draw: Draw, rng: np.random.Generator) -> Floats:
    """A log rate for each node of `whole`, whose first tips are those of the draw's `fitted` tree.

    The pieces of a fitted branch keep its rate, so the fit is unchanged. A new branch's is drawn
    from the prior, given the fitted rates: its clade's part, and a part of its own.
    """
    source = _fitted_branches(fitted, whole)
    known = draw[LOG_RATES][source]
    # A fitted branch has its clade's part at its tipward end, which is the first of its pieces.
    branches, ends = np.unique(source, return_index=True)
    ends = ends[(branches >= 0) & (fitted.branch_lengths[branches] > 0)]
    # The clades' part starts from 0 on the scale of the prior, not on the reported one.
    level = np.log(draw["mean_rate"])
    seen = np.full((whole.n_nodes, 1), np.nan)
    seen[ends, 0] = known[ends] + level
    branch_sd = np.array([max(float(draw["rate_branch_sd"]), _LEAST_SD)])
    clade_sd = np.array([float(draw["rate_clade_sd"])])
    on_tree = _with_a_tip_at_each_node(whole, fitted.height)
    clades = OwnEvolution(Observations(seen), on_tree, clade_sd, branch_sd**-2).draw(rng)
    new = clades[whole.n_nodes :, 0] + branch_sd * rng.standard_normal(whole.n_nodes) - level
    return np.where(source >= 0, known, new)


def _fitted_branches(fitted: Tree, whole: Tree) -> Ints:
    """For each node of `whole`, the fitted node whose branch it is a piece of, or else -1."""
    source = [*range(fitted.n_tips)] + [-1] * (whole.n_nodes - fitted.n_tips)
    above_fitted = fitted.parent.tolist()
    for node, parent in enumerate(whole.parent[:-1].tolist()):
        if source[node] < 0:
            continue
        # A node is a fitted one if two fitted branches meet in it.
        if source[parent] < 0:
            source[parent] = source[node]
        else:
            source[parent] = above_fitted[source[node]]
    return np.array(source)


def _with_a_tip_at_each_node(tree: Tree, height: float) -> Branches:
    """Brownian motion, on a tree in which any node can be observed."""
    count = tree.n_nodes
    parent = np.concatenate([np.arange(count) + count, tree.parent[:-1] + count, [-1]])
    variance = np.concatenate([np.zeros(count), tree.branch_lengths / height])[:, None]
    return Branches.from_zero(parent, variance, np.ones(variance.shape))
