"""The table's independent contrasts, found for each trait with no regard to other traits."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Bools, Floats
from ...data import Data
from ...data.tree import Tree
from ...likelihood.observations import Observations
from ...likelihood.scalar_passes import Edges, log_terms
from ...model.terms.discrete.scores import normal_scores

# A trait's evolution over the tree's height, in units of its noise.
_RATIOS = np.geomspace(0.01, 3000, 12)


class Contrasts(NamedTuple):
    """Rows that are independent, and in which independent traits are uncorrelated.

    Attributes:
        values: (contrast, trait), with 0 where a trait has none. Each column has length 1.
        known: Where a trait has one.
        noisiness: For each row, the mean share of its variance that is noise.
    """

    values: Floats
    known: Bools
    noisiness: Floats

    def variances(self) -> Floats:
        """(trait, trait): of the correlation of two traits that are independent."""
        known = 1.0 * self.known
        in_row = known.sum(axis=1, keepdims=True)
        counts = np.maximum(known.sum(axis=0), 1)
        # Rows of a fixed length give less than 1 a row.
        return known.T @ (known * in_row / (in_row + 2)) / np.outer(counts, counts)


def table_contrasts(data: Data, tree: Tree, rates: Floats | float = 1.0) -> Contrasts:
    """Less all covariates. Each trait is Brownian motion at these rates, with its own noise."""
    lengths = rates * tree.branch_lengths / tree.height
    seen = Observations(normal_scores(data, 1.0)[0])
    ratios = _likeliest_ratios(tree, lengths, seen)
    tables = [seen.values]
    if data.covariates:
        tables += [np.broadcast_to(x[:, None], seen.values.shape) for x in data.design.of_taxa.T]
    added = np.outer(lengths, ratios)
    (values, *predictors), noisiness = _contrasts(tree, added, seen, np.array(tables))
    known = ~np.isnan(noisiness)
    if predictors:
        by_trait = np.transpose(predictors)
        values = values - (by_trait @ (np.linalg.pinv(by_trait) @ values.T[..., None]))[..., 0].T
    rows = known.any(axis=1)
    values = unit_columns(even_rows(unit_columns(values) * np.sqrt(known.sum(axis=0)), known))
    return Contrasts(values[rows], known[rows], np.nanmean(noisiness[rows], axis=1))


def even_rows(values: Floats, known: Bools | None = None) -> Floats:
    """Each row with a mean square of 1, so that a fast branch or a wrong row counts as one."""
    counts = values.shape[1] if known is None else np.maximum(known.sum(axis=1), 1)
    squares = np.einsum("ij,ij->i", values, values) / counts
    return values / np.sqrt(np.maximum(squares, 1e-20))[:, None]


def unit_columns(values: Floats) -> Floats:
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-10)


def _likeliest_ratios(tree: Tree, lengths: Floats, seen: Observations) -> Floats:
    """Each trait's best of `_RATIOS`, with its mean and its scale integrated out."""
    edges = Edges(tree.parent.copy(), lengths, np.ones(tree.n_nodes))
    deviances = []
    for ratio in _RATIOS:
        each = np.full(len(seen.counts), ratio)
        log_det, squares, q, h = log_terms(edges, seen.observed, seen.values, each)
        q = np.maximum(q, 1e-300)
        left = np.maximum(squares - h * h / q, 1e-300)
        deviances.append(log_det + np.log(q) + (seen.counts - 1) * np.log(left))
    return _RATIOS[np.argmin(deviances, axis=0)]


def _contrasts(
    tree: Tree, added: Floats, seen: Observations, tables: Floats
) -> tuple[Floats, Floats]:
    """Of tables (table, tip, trait), by node, and each one's share of noise. That is NaN if none.

    A node's contrast sets the estimate from below it against that from its earlier siblings.
    `added` is the variance (node, trait) that each branch adds, in units of the noise.
    """
    shape = added.shape
    precision = np.zeros(shape)
    precision[: tree.n_tips] = seen.observed
    # The part of the estimate's variance that is noise, times the precision squared.
    noise = precision.copy()
    weighted = np.zeros((len(tables), *shape))
    weighted[:, : tree.n_tips] = tables * seen.observed
    contrasts = np.zeros(weighted.shape)
    noisiness = np.full(shape, np.nan)
    for nodes in _independent_batches(tree):
        above = tree.parent[nodes]
        kept = 1 / (1 + added[nodes] * precision[nodes])
        own = kept * precision[nodes]
        own_noise = kept**2 * noise[nodes]
        own_weighted = kept * weighted[:, nodes]
        earlier = precision[above]
        variance = own * earlier * (own + earlier)
        variance[variance == 0] = np.nan
        difference = earlier * own_weighted - own * weighted[:, above]
        contrasts[:, nodes] = np.nan_to_num(difference / np.sqrt(variance))
        noisiness[nodes] = (earlier**2 * own_noise + own**2 * noise[above]) / variance
        precision[above] += own
        noise[above] += own_noise
        weighted[:, above] += own_weighted
    return contrasts, noisiness


def _independent_batches(tree: Tree) -> list[list[int]]:
    """All nodes but the root, each in a later batch than its children and its earlier siblings."""
    batches: list[list[int]] = []
    ready = [0] * tree.n_nodes
    for node, above in enumerate(tree.parent[:-1].tolist()):
        batch = max(ready[node], ready[above])
        if batch == len(batches):
            batches.append([])
        batches[batch].append(node)
        ready[above] = batch + 1
    return batches
