"""Independent contrasts: F' C^-1 F for the tips' factors, in one pass."""

import math

import numpy as np

from ..base.arrays import Floats, Ints
from .compiled import keep_loops_plain, kernel
from .lanes import prefer_huge_pages
from .products import row_products


def contrast_weights(
    parent: Ints, variance: Floats, pull: Floats, n_tips: int
) -> tuple[Floats, int, float]:
    """How each node's summary joins what its parent has gathered from earlier children.

    A summary is `slope` times the node's state plus noise. Joining two gives one standardised
    contrast and a new summary: columns 0 and 1 weigh the gathered and the joining summary in the
    contrast, columns 2 and 3 in the new summary. The root's own summary is the last contrast.
    Contrasts of variance zero are left out. Also returned: the number kept, and their mean log
    variance. All factors follow the process of the first.
    """
    # NumPy makes the arrays, since Numba would take half a second to compile that.
    weights, summaries = np.zeros((len(parent), 4)), np.zeros((3, len(parent)))
    summaries[0] = 1.0
    count, log_variance = _join_summaries(parent, variance, pull, weights, *summaries)
    return weights, count, log_variance / max(n_tips - 1, 1)


@kernel
def _join_summaries(
    parent: Ints,
    variance: Floats,
    pull: Floats,
    weights: Floats,
    slope: Floats,
    noise: Floats,
    started: Floats,
) -> tuple[int, float]:
    keep_loops_plain()
    count, log_variance = 0, 0.0
    for node in range(len(parent)):
        own_noise = noise[node] + slope[node] * slope[node] * variance[node, 0]
        own_slope = slope[node] * pull[node, 0]
        if own_slope < 1e-100:  # The reciprocal of a much smaller one would overflow.
            own_slope = 0.0
        above = parent[node]
        if above < 0:
            if own_noise > 0:
                weights[node, 1] = 1 / math.sqrt(own_noise)
                count += 1
        elif started[above] == 0:
            started[above], weights[node, 3] = 1.0, 1.0
            slope[above], noise[above] = own_slope, own_noise
        else:
            # Turn the pair so that one of the two no longer depends on the parent's state.
            length = math.hypot(slope[above], own_slope)
            cos, sin = (slope[above] / length, own_slope / length) if length > 0 else (1.0, 0.0)
            spread = sin * sin * noise[above] + cos * cos * own_noise
            overlap = 0.0
            if spread > 0:
                weights[node, 0] = sin / math.sqrt(spread)
                weights[node, 1] = -cos / math.sqrt(spread)
                overlap = cos * sin * (noise[above] - own_noise) / spread
                noise[above] *= own_noise / spread
                count += 1
                log_variance += math.log(spread)
            else:
                noise[above] = cos * cos * noise[above] + sin * sin * own_noise
            weights[node, 2], weights[node, 3] = cos - overlap * sin, sin + overlap * cos
            slope[above] = length
    return count, log_variance


@kernel
def contrast_products(
    parent: Ints, weights: Floats, states: Floats, n_tips: int, size: int
) -> Floats:
    """The cross-product of the contrasts of the tips' first `size` states."""
    contrasts = contrasts_by_node(parent, weights, states, n_tips, size)
    return row_products(contrasts, contrasts)


@kernel
def contrasts_by_node(
    parent: Ints, weights: Floats, states: Floats, n_tips: int, size: int
) -> Floats:
    """A row for each of those states. Nodes that add no contrast have 0."""
    keep_loops_plain()
    n_nodes = len(parent)
    # A node's summary gives way to its contrast. The last column stands for the root's parent.
    contrasts = np.empty((size, n_nodes + 1))
    prefer_huge_pages(contrasts)
    for k in range(size):
        for node in range(n_nodes + 1):
            contrasts[k, node] = states[node, k] if node < n_tips else 0.0
        for node in range(n_nodes):
            above = np.uint64(parent[node] if node < n_nodes - 1 else n_nodes)
            own, gathered = contrasts[k, node], contrasts[k, above]
            contrasts[k, node] = weights[node, 0] * gathered + weights[node, 1] * own
            contrasts[k, above] = weights[node, 2] * gathered + weights[node, 3] * own
    return contrasts
