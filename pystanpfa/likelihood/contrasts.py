"""Independent contrasts: F' C^-1 F for the tips' factors, in one pass."""

import math

import numpy as np

from ..arrays import Floats, Ints
from .compiled import kernel
from .prefetch import NODES_AHEAD, prefetch_row


@kernel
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
    n_nodes = len(parent)
    weights = np.zeros((n_nodes, 4))
    slope, noise = np.ones(n_nodes), np.zeros(n_nodes)
    started = np.zeros(n_nodes)
    count, log_variance = 0, 0.0
    for node in range(n_nodes):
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
    return weights, count, log_variance / max(n_tips - 1, 1)


@kernel
def contrast_products(
    parent: Ints, weights: Floats, states: Floats, n_tips: int, size: int
) -> Floats:
    """The cross-product of the contrasts of the tips' first `size` states."""
    n_nodes = len(parent)
    # A node's summary gives way to its contrast. With separate arrays, whether the loop ran in
    # vector form would depend on where they lay in memory, and so would its rounding.
    contrasts = np.zeros((n_nodes + 1, size))
    for tip in range(n_tips):
        for k in range(size):
            contrasts[tip, k] = states[tip, k]
    for node in range(n_nodes):
        prefetch_row(contrasts, parent[min(node + 2 * NODES_AHEAD, n_nodes - 1)])
        above = np.uint64(parent[node] if node < n_nodes - 1 else n_nodes)
        a, b, c, d = weights[node, 0], weights[node, 1], weights[node, 2], weights[node, 3]
        for k in range(size):
            own, gathered = contrasts[node, k], contrasts[above, k]
            contrasts[node, k] = a * gathered + b * own
            contrasts[above, k] = c * gathered + d * own
    products = np.empty((size, size))
    for k in range(size):
        for m in range(k + 1):
            total = 0.0
            for node in range(n_nodes):
                total += contrasts[node, k] * contrasts[node, m]
            products[k, m] = products[m, k] = total
    return products
