"""For every branch at once, the evidence that all tips below it are shifted."""

import math

import numpy as np

from ...base.arrays import Bools, Floats, Ints
from ...likelihood.compiled import kernel


@kernel
def shift_scores(
    parent: Ints, variance: Floats, pull: Floats, seen: Floats, values: Floats, rates: Floats
) -> Floats:
    """(node, column): x' A^-1 y / sqrt(x' A^-1 x), which is standard normal if nothing is shifted.

    Column j of `values` is y, and has the covariance A = rates[j] C + I over the tips that are
    `seen`. x is what a step on the branch above the node adds to the tips. An infinite `variance`
    leaves a branch's step free. The score is NaN there, and wherever the data say nothing.
    """
    (n_tips, n_columns) = values.shape
    n_nodes = len(parent)
    q = np.zeros((n_nodes, n_columns))
    h = np.zeros((n_nodes, n_columns))
    kept = np.empty((n_nodes, n_columns))
    scores = np.empty((n_nodes, n_columns))
    for node in range(n_nodes - 1):
        above = parent[node]
        for j in range(n_columns):
            if node < n_tips:
                q[node, j] = seen[node, j]
                h[node, j] = seen[node, j] * values[node, j]
            kept[node, j] = 1 / (1 + _added(variance[node], rates[j]) * q[node, j])
            q[node, j] *= kept[node, j]
            h[node, j] *= kept[node, j]
            q[above, j] += pull[node] * pull[node] * q[node, j]
            h[above, j] += pull[node] * h[node, j]
    # On the way down, each node's message gives way to its variance and its mean.
    for j in range(n_columns):
        q[n_nodes - 1, j] = 0.0
        h[n_nodes - 1, j] = 0.0
        scores[n_nodes - 1, j] = np.nan
    for node in range(n_nodes - 2, -1, -1):
        above = parent[node]
        for j in range(n_columns):
            added = _added(variance[node], rates[j])
            mean = pull[node] * h[above, j]
            spread = pull[node] * pull[node] * q[above, j]
            surprise = h[node, j] - q[node, j] * mean
            left = 1 - q[node, j] * spread
            informed = q[node, j] > 0 and left > 1e-6 and math.isfinite(variance[node])
            scores[node, j] = surprise / math.sqrt(q[node, j] * left) if informed else np.nan
            q[node, j] = kept[node, j] * (kept[node, j] * spread + added)
            h[node, j] = mean + added * surprise
    return scores


@kernel
def add_squares(scores: Floats, places: Ints, squares: Floats, informed: Bools) -> None:
    """Add each node's squared scores to the line at its place, and mark those that are known."""
    for node in range(len(scores)):
        for j in range(scores.shape[1]):
            if not math.isnan(scores[node, j]):
                squares[places[node], j] += scores[node, j] * scores[node, j]
                informed[places[node], j] = True


@kernel
def _added(variance: float, rate: float) -> float:
    return variance * rate if math.isfinite(variance) else 1e8 * (1 + rate)
