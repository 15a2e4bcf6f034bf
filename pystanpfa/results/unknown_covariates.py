"""What the covariates add to the traits of tips that have no row, and so no covariates.

The covariates are taken to be Brownian motion plus noise, each part with any covariance between
them. Any weighted sum of them is then Brownian motion plus noise too. So each trait's effect X b is
predicted as one variable, whose root, variance and phylogenetic signal are integrated out.

A normal interval would miss a rare level of a text covariate. So the taxa are grouped by their
levels, each draw puts a tip in one group, and only what the groups leave is taken to be normal.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax, stdtrit

from ..base.arrays import Floats, Ints
from ..data.tree import Tree
from ..likelihood import scalar_passes
from ..storage.record import Record
from .estimates import PROB, tail_of
from .moments import NodeMoments

# The variance that evolves over the fitted tree's height, in units of the noise's.
_RATIOS = np.exp(np.arange(-7.0, 14.5, 0.5))
# Beta(1/2, 1/2) for the share that evolves, since none and all are both common.
_LOG_PRIOR = np.log(np.sqrt(_RATIOS) / (1 + _RATIOS))
_NEGLIGIBLE = 1e-9
# With more groups, or smaller ones, a tip may well be in one that no taxon shows.
_MOST_GROUPS = 30
_LEAST_MEAN_GROUP_SIZE = 10
# Its multiples spread evenly over (0, 1), so the groups get their shares of draws without chance.
_GOLDEN = (5**0.5 - 1) / 2


class _AtRatio(NamedTuple):
    """The design's columns at one of `_RATIOS`, with their roots integrated out.

    Attributes:
        mean: (new tip, column).
        variance: Of each new tip, in units of the noise's.
        squares: (column, column): the sums of products about the roots, weighted by the tree.
        log_det: The rest of minus twice the log-likelihood.
    """

    mean: Floats
    variance: Floats
    squares: Floats
    log_det: float


class NormalEffects:
    """Predicts X B at a tree's last tips from the design of its first ones.

    Args:
        height: That of the first tips' own tree.
        design: (first tip, column).
    """

    def __init__(self, tree: Tree, height: float, design: Floats) -> None:
        self._center = design.mean(axis=0)
        self._degrees = len(design) - 1
        self._grid = list(_at_each_ratio(tree, height, design - self._center))
        self._squares = np.array([each.squares for each in self._grid])
        self._log_dets = np.array([each.log_det for each in self._grid])
        # A normal with the 95% interval of Student's t, which on few taxa has no variance.
        tail = tail_of(PROB)
        self._widening = (stdtrit(self._degrees, tail) / ndtri(tail)) ** 2

    def moments(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The means and the variances (last tip, trait), for coefficients (column, trait)."""
        squares = (self._squares @ coefficients * coefficients).sum(axis=1)
        squares = np.maximum(squares, np.finfo(float).tiny)
        log_likelihood = -(self._log_dets[:, None] + self._degrees * np.log(squares)) / 2
        weights = softmax(_LOG_PRIOR[:, None] + log_likelihood, axis=0)
        noise = self._widening * squares / self._degrees
        mean = np.zeros((len(self._grid[0].mean), coefficients.shape[1]))
        mean_square = np.zeros(mean.shape)
        for index in np.flatnonzero(weights.max(axis=1) > _NEGLIGIBLE):
            at = self._grid[index]
            predicted = at.mean @ coefficients
            mean += weights[index] * predicted
            mean_square += weights[index] * (predicted**2 + np.outer(at.variance, noise[index]))
        return mean + self._center @ coefficients, np.maximum(mean_square - mean**2, 0)


class _GroupedEffects:
    """`NormalEffects` given each last tip's group, whose chances are predicted in the same way."""

    def __init__(self, tree: Tree, height: float, design: Floats, group: Ints) -> None:
        groups = np.eye(group.max() + 1)
        members = groups[group]
        chances = np.maximum(NormalEffects(tree, height, members).moments(groups)[0], 0)
        self._limits = chances.cumsum(axis=1)[:, :-1] / chances.sum(axis=1, keepdims=True)
        self._shifts = _group_shifts(tree, height, design, members)
        self._rest = NormalEffects(tree, height, design - self._shifts[group])

    def moments(self, coefficients: Floats, draw: int) -> tuple[Floats, Floats]:
        group = (self._limits < (draw + 0.5) * _GOLDEN % 1).sum(axis=1)
        mean, variance = self._rest.moments(coefficients)
        return mean + (self._shifts @ coefficients)[group], variance


def add_covariate_effects(
    record: Record, moments: NodeMoments, tree_with_tips: Callable[[int], Tree]
) -> None:
    """Change the moments of every trait at tips with no row, which had a design of zeros.

    Args:
        tree_with_tips: Gives a tree of the sample with those tips after the fitted ones.
    """
    data = record.data
    trees = record.trees_at(moments.positions)
    coefficients = record.flat("coefficients", moments.positions)
    design = data.design.of_taxa
    group = _groups(design)
    for tree in np.unique(trees).tolist():
        effects = _GroupedEffects(tree_with_tips(tree), data.trees[tree].height, design, group)
        for draw in np.flatnonzero(trees == tree).tolist():
            mean, variance = effects.moments(coefficients[draw], draw)
            moments.traits[0, draw] += mean.ravel()
            moments.traits[1, draw] += variance.ravel()


def _groups(design: Floats) -> Ints:
    """Numbers the taxa's combinations of levels. All are 0 if there are none, or too many."""
    is_level = np.isin(design, (0, 1)).all(axis=0)
    if is_level.any():
        levels, group = np.unique(design[:, is_level], axis=0, return_inverse=True)
        if len(levels) <= min(_MOST_GROUPS, len(design) / _LEAST_MEAN_GROUP_SIZE):
            return group.ravel()
    return np.zeros(len(design), np.int64)


def _group_shifts(tree: Tree, height: float, design: Floats, members: Floats) -> Floats:
    """(group, column): how far a group lies from the first, at each column's likeliest ratio.

    Plain means would put down to the groups what their taxa only share by descent.
    """
    n_taxa, n_groups = members.shape
    shifts = np.zeros((n_groups, design.shape[1]))
    if n_groups == 1:
        return shifts
    best = np.full(design.shape[1], np.inf)
    others = slice(n_groups - 1)
    columns = slice(n_groups - 1, None)
    for at in _at_each_ratio(tree, height, np.hstack([members[:, 1:], design])):
        of_groups = at.squares[others, others]
        slopes = np.linalg.solve(of_groups, at.squares[others, columns])
        left = np.diag(at.squares[columns, columns] - at.squares[columns, others] @ slopes)
        deviance = (n_taxa - n_groups) * np.log(np.maximum(left, np.finfo(float).tiny))
        deviance += at.log_det + np.linalg.slogdet(of_groups)[1]
        shifts[1:] = np.where(deviance < best, slopes, shifts[1:])
        best = np.minimum(deviance, best)
    return shifts


def _at_each_ratio(tree: Tree, height: float, design: Floats) -> Iterator[_AtRatio]:
    n_known = len(design)
    new_tips = slice(n_known, tree.n_tips)
    # The column of ones stands for the root's value.
    known = np.column_stack([np.ones(n_known), design])
    values = np.zeros((tree.n_tips, known.shape[1]))
    values[:n_known] = known
    observed = np.zeros(values.shape)
    observed[:n_known] = 1.0
    lengths = tree.branch_lengths / height
    edges = scalar_passes.Edges(tree.parent.copy(), lengths, np.ones(tree.n_nodes))
    for ratio in _RATIOS:
        ratios = np.full(known.shape[1], ratio)
        means, variances, terms = scalar_passes.moments(edges, observed, values, ratios, True)
        # What smoothing leaves of a column is the inverse of its covariance times that column.
        products = known.T @ (known - means[:n_known])
        root_precision = products[0, 0]
        roots = products[0, 1:] / root_precision
        from_root = 1 - means[new_tips, 0]
        yield _AtRatio(
            mean=means[new_tips, 1:] + np.outer(from_root, roots),
            variance=1 + variances[new_tips, 0] + from_root**2 / root_precision,
            squares=products[1:, 1:] - root_precision * np.outer(roots, roots),
            log_det=terms[0, 0] + np.log(root_precision),
        )
