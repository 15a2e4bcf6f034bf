"""Factors at the tips that were pruned because they have no row in the table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..base.arrays import Floats, Ints
from ..base.streams import ResultStream
from ..data import Data
from ..data.tree import Tree
from ..errors import InputError, listed
from ..likelihood.branches import Branches
from ..likelihood.draw import LOG_RATES
from ..likelihood.gaussian import Gaussian
from ..likelihood.observations import Observations
from ..model import Model
from ..model.likelihood import Likelihood
from ..storage.record import Record
from .log_rate_prior import regrown_log_rates
from .moments import NodeMoments
from .unknown_covariates import add_covariate_effects


@dataclass(frozen=True, eq=False)
class _Regrown:
    """A fitted tree with its pruned tips put back, after the others.

    The model starts at the fitted tree's root, and moving that root would change the fit. So a
    tip from outside it hangs from that root, on one branch as long as the path between them.

    Attributes:
        height: The fitted tree's, which is the model's unit of time.
        outside: The tips from outside the root.
        climb: How far before the root each of those parted from the fitted taxa.
    """

    tree: Tree
    height: float
    outside: Ints
    climb: Floats

    def branches(self, model: Model, value: Any) -> Branches:
        process = model.branches(self.tree, value, height=self.height)
        path = self.tree.branch_lengths[self.outside] / self.height
        before = np.minimum(path, 2 * self.climb / self.height)
        if (variance := model.process.outside_variance(before, path - before, value)) is not None:
            process.variance[self.outside] = variance[:, None]
        return process


def unsampled_tips(data: Data) -> list[str]:
    """The tips that every tree had before pruning and that have no row."""
    in_all = set.intersection(*(set(tree.tip_names) for tree in data.source_trees)) - set(data.taxa)
    return [name for name in data.source_trees[0].tip_names if name in in_all]


def unsampled_moments(record: Record, names: Sequence[str]) -> NodeMoments:
    """The moments at these tips, in this order."""
    data = record.data
    model = record.model
    if model.terms:
        raise InputError(
            f"tips with no row cannot be predicted, because "
            f"{listed(term.name for term in model.terms)} describes only the taxa and "
            "branches that were fitted. Give those tips rows of empty cells, and fit again."
        )
    if record.draws.branches and not _keeps_the_process(record):
        raise InputError(
            "tips with no row cannot be predicted under your Stan program's own process, which is "
            "known only on the branches that were fitted. Give those tips rows of empty cells, "
            "and fit again."
        )

    @lru_cache(maxsize=128)
    def regrown(tree: int) -> _Regrown:
        return _regrow(data.source_trees[tree], data.trees[tree], names)

    padded = np.pad(data.values, ((0, len(names)), (0, 0)), constant_values=np.nan)
    seen = Observations(padded)
    fitted = Likelihood(data, model)
    likelihood = Likelihood(
        data, model, seen, lambda tree, value: regrown(tree).branches(model, value)
    )
    tips = slice(data.n_taxa, data.n_taxa + len(names))
    rng = record.rng(ResultStream.REPLICATES, 4)

    def conditioned(positions: Ints) -> Iterator[tuple[Gaussian, Any]]:
        for draw in record.draws.each(positions):
            scores = fitted.gaussian(draw).within_scores if data.individuals else None
            values = dict(draw.values)
            if model.has_rates:
                whole = regrown(draw.tree).tree
                values[LOG_RATES] = regrown_log_rates(data.trees[draw.tree], whole, draw, rng)
            draw = replace(draw, values=values, branches={}, within_scores=scores)
            yield likelihood.gaussian(draw), tips

    wanted = np.ones((len(names), data.n_traits), bool)
    moments = NodeMoments.collect(record, wanted, conditioned, () if model.learns_factors else None)
    if data.covariates:
        add_covariate_effects(record, moments, lambda tree: regrown(tree).tree)
    return moments


def _keeps_the_process(record: Record) -> bool:
    """Whether a user's program changed only the priors, so that the model's process still holds."""
    raw = record.draws
    likelihood = Likelihood(record.data, record.model)
    if (name := record.model.process.parameter) and name not in raw.values:
        return False
    for draw in raw.each(raw.latent_draws):
        ours = likelihood.branches(replace(draw, branches={}))
        theirs = likelihood.branches(draw)
        for a, b in ((ours.variance, theirs.variance), (ours.pull, theirs.pull)):
            if a.shape != b.shape or not np.allclose(a, b):
                return False
    return True


def _regrow(source: Tree, fitted: Tree, names: Sequence[str]) -> _Regrown:
    whole = source.prune([*fitted.tip_names, *names])
    root = whole.common_ancestor(fitted.tip_names)
    depths = whole.depths
    # Each node's common ancestor with the root: the root itself for the nodes below it.
    above = whole.parent.tolist()
    meeting = [-1] * whole.n_nodes
    node = root
    while node >= 0:
        meeting[node], node = node, above[node]
    for node in range(whole.n_nodes - 2, -1, -1):
        if meeting[node] < 0:
            meeting[node] = meeting[above[node]]
    meets = np.array(meeting)
    is_tip = np.arange(whole.n_nodes) < whole.n_tips
    outside = np.flatnonzero(is_tip & (meets != root))
    climb = depths[root] - depths[meets[outside]]
    parent = whole.parent.copy()
    lengths = whole.branch_lengths.copy()
    parent[outside], parent[root] = root, -1
    lengths[outside] = climb + depths[outside] - depths[meets[outside]]
    stays = is_tip | (meets == root)
    number = np.append(np.cumsum(stays) - 1, -1)
    tree = Tree.from_parents(number[parent[stays]], lengths[stays], whole.tip_index)
    return _Regrown(tree, fitted.height, outside, climb)
