"""The passes over the tree. Every sampler, score and latent value outside Stan uses these.

A node's message is exp(c + h'f - f'Qf / 2): the density of the data below it, given its factors
f. Q is symmetric and is kept as its lower triangle, row by row. It may be singular and is never
inverted. Indices are unsigned where that spares Numba a test for negative ones.
"""

import math

import numpy as np

from ..arrays import Floats, Ints
from .compiled import kernel
from .prefetch import NODES_AHEAD, prefetch_row


@kernel
def tip_messages(
    values: Floats, observed: Floats, loadings: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """Each tip's Q and h. For complete data `observed` is one row of ones, and so is one Q."""
    size, n_traits = loadings.shape
    weighted = np.empty((size, n_traits))
    products = np.empty((size * (size + 1) // 2, n_traits))
    slot = 0
    for k in range(size):
        for j in range(n_traits):
            weighted[k, j] = precision[j] * loadings[k, j]
        for m in range(k + 1):
            for j in range(n_traits):
                products[slot, j] = weighted[k, j] * loadings[m, j]
            slot += 1
    return np.dot(observed, products.T), np.dot(values, weighted.T)


@kernel
def upward(
    parent: Ints, variance: Floats, pull: Floats, tip_q: Floats, tip_h: Floats, steps: Floats
) -> float:
    """Carry the tips' messages to the root, and return what that adds to their constants c.

    A branch is crossed one factor at a time. `steps[node, k]` receives the regression that undoes
    crossing k on the way down: a coefficient for each factor, an offset, and a variance.
    """
    n_nodes, size = variance.shape
    n_tips, n_slots = len(tip_h), tip_q.shape[1]
    received = np.zeros((n_nodes - n_tips, n_slots + size))
    q, h, column = np.empty(n_slots), np.empty(size), np.empty(size)
    slot = np.empty((size, size), np.uint64)
    for k in range(size):
        for m in range(k + 1):
            slot[k, m] = slot[m, k] = k * (k + 1) // 2 + m
    total, determinant = 0.0, 1.0
    for node in range(n_nodes):
        prefetch_row(received, parent[min(node + NODES_AHEAD, n_nodes - 1)] - n_tips)
        if node < n_tips:
            row = np.uint64(min(node, len(tip_q) - 1))
            for s in range(n_slots):
                q[s] = tip_q[row, s]
            for k in range(size):
                h[k] = tip_h[node, k]
        else:
            row = np.uint64(node - n_tips)
            for s in range(n_slots):
                q[s] = received[row, s]
            for k in range(size):
                h[k] = received[row, n_slots + k]
        for k in range(size):
            for m in range(size):
                column[m] = q[slot[k, m]]
            h_k = h[k]
            spread = 1.0 + variance[node, k] * column[k]
            weight, kept = variance[node, k] / spread, pull[node, k] / spread
            total += weight * h_k * h_k
            # One logarithm for many branches: it costs as much as the rest of a crossing.
            determinant *= spread
            if determinant > 1e100:
                total -= math.log(determinant)
                determinant = 1.0
            for m in range(size):
                gain = -weight * column[m]
                steps[node, k, m] = gain
                h[m] += gain * h_k
                for n in range(m + 1):
                    q[slot[m, n]] += gain * column[n]
            # Factor k's own entries are scaled, not subtracted from, so nothing cancels.
            for m in range(size):
                q[slot[k, m]] = kept * column[m]
            q[slot[k, k]] *= pull[node, k]
            h[k] = kept * h_k
            steps[node, k, k] = kept
            steps[node, k, size] = weight * h_k
            steps[node, k, size + 1] = weight
        if node < n_nodes - 1:
            row = np.uint64(parent[node] - n_tips)
            for s in range(n_slots):
                received[row, s] += q[s]
            for k in range(size):
                received[row, n_slots + k] += h[k]
    return 0.5 * (total - math.log(determinant))


@kernel
def downward_draw(parent: Ints, steps: Floats, rng: np.random.Generator) -> Floats:
    """A joint draw of the factors at every node."""
    n_nodes, size, _ = steps.shape
    states = np.zeros((n_nodes, size))
    for below_root in range(n_nodes):
        node = np.uint64(n_nodes - 1 - below_root)
        prefetch_row(states, parent[max(n_nodes - 1 - below_root - NODES_AHEAD, 0)])
        if below_root:
            for m in range(size):
                states[node, m] = states[np.uint64(parent[node]), m]
        for from_last in range(size):
            k = np.uint64(size - 1 - from_last)
            noise = math.sqrt(steps[node, k, size + 1]) * rng.standard_normal()
            value = steps[node, k, size] + noise
            for m in range(size):
                value += steps[node, k, m] * states[node, m]
            states[node, k] = value
    return states


@kernel
def downward_moments(parent: Ints, steps: Floats) -> tuple[Floats, Floats]:
    """The conditional mean and covariance of the factors at every node."""
    n_nodes, size, _ = steps.shape
    mean, covariance = np.zeros((n_nodes, size)), np.zeros((n_nodes, size, size))
    row = np.empty(size)
    for below_root in range(n_nodes):
        node = np.uint64(n_nodes - 1 - below_root)
        if below_root:
            above = np.uint64(parent[node])
            for m in range(size):
                mean[node, m] = mean[above, m]
                for n in range(size):
                    covariance[node, m, n] = covariance[above, m, n]
        for from_last in range(size):
            k = np.uint64(size - 1 - from_last)
            value, variance = steps[node, k, size], steps[node, k, size + 1]
            for m in range(size):
                product = 0.0
                for n in range(size):
                    product += covariance[node, m, n] * steps[node, k, n]
                row[m] = product
                value += steps[node, k, m] * mean[node, m]
                variance += steps[node, k, m] * product
            for m in range(size):
                covariance[node, k, m] = covariance[node, m, k] = row[m]
            mean[node, k], covariance[node, k, k] = value, variance
    return mean, covariance
