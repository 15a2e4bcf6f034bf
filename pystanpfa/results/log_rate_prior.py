"""The prior of the branches' log rates given their two sds: its density, and further draws."""

import numpy as np

from ..base.arrays import Floats, Ints
from ..data.tree import Tree
from ..likelihood.branches import Branches
from ..likelihood.draw import LOG_RATES, Draw
from ..likelihood.observations import Observations
from ..likelihood.own_evolution import OwnEvolution
from ..storage.record import Record

# The pass divides by the variance of the branches' own parts.
_LEAST_SD = 1e-6


def log_rate_prior(record: Record, positions: Ints) -> dict[str, Floats]:
    """The log density (chain, position) under its name, or nothing if rates do not vary."""
    if not record.model.has_rates:
        return {}
    densities = []
    for draw in record.draws.each(positions):
        tree = record.data.trees[draw.tree]
        known = np.where(tree.branch_lengths > 0, draw[LOG_RATES][: tree.n_nodes], np.nan)
        densities.append(_clades_part(tree, tree.height, known, draw).log_likelihoods[0])
    return {LOG_RATES: np.reshape(densities, (record.draws.n_chains, len(positions)))}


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
    seen = np.full(whole.n_nodes, np.nan)
    seen[ends] = known[ends]
    clades = _clades_part(whole, fitted.height, seen, draw).draw(rng)[whole.n_nodes :, 0]
    new = clades + draw["rate_branch_sd"] * rng.standard_normal(whole.n_nodes)
    return np.where(source >= 0, known, new - np.log(draw["mean_rate"]))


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


def _clades_part(tree: Tree, height: float, log_rates: Floats, draw: Draw) -> OwnEvolution:
    """The Brownian motion, given these reported log rates, of which any may be NaN.

    The passes see only tips, so each node is given one, and the nodes follow them all.
    """
    count = tree.n_nodes
    parent = np.concatenate([np.arange(count) + count, tree.parent[:-1] + count, [-1]])
    variance = np.concatenate([np.zeros(count), tree.branch_lengths / height])[:, None]
    on_tree = Branches.from_zero(parent, variance, np.ones(variance.shape))
    # The motion starts from 0 on the scale of the prior, not on the reported one.
    seen = Observations(log_rates[:, None] + np.log(draw["mean_rate"]))
    clade_sd = np.array([float(draw["rate_clade_sd"])])
    branch_sd = np.array([max(float(draw["rate_branch_sd"]), _LEAST_SD)])
    return OwnEvolution(seen, on_tree, clade_sd, branch_sd**-2)
