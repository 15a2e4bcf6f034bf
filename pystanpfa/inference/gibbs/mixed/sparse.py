"""The mixed model's exact likelihood and its gradient, for a table in which many cells are missing.

A node's state is its value of every trait, and its message exp(h'z - z'Qz / 2) involves only the
traits that are observed somewhere below it. So each step works on those rows alone. All matrices
lie in one array, `room`, each as P rows whose column P holds the vector that goes with it.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from ....arrays import Bools, Floats, Ints
from ....likelihood.compiled import kernel
from ....likelihood.lanes import WIDTH, aligned_zeros, load, store
from ....likelihood.scalar_passes import Edges

_N_WORKING_MATRICES = 6
# For steps so short that counting the references to their arrays would cost more than they do.
_INLINING: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
_inlined: Any = numba.njit(**_INLINING)


class Pattern(NamedTuple):
    """The traits that are observed below each node are `traits[first[node]:first[node + 1]]`."""

    first: Ints
    traits: Ints
    room: Floats

    @classmethod
    def of(cls, parent: Ints, observed: Bools) -> "Pattern":
        n_tips, n_traits = observed.shape
        below = np.pad(observed, ((0, len(parent) - n_tips), (0, 0)))
        for node, above in enumerate(parent[:-1].tolist()):
            below[above] |= below[node]
        n_rows, width = (
            (len(parent) + _N_WORKING_MATRICES) * n_traits,
            WIDTH * (n_traits // WIDTH + 1),
        )
        first = np.append(0, below.sum(axis=1).cumsum())
        return cls(first, np.nonzero(below)[1].copy(), aligned_zeros(n_rows, width))


@_inlined
def _set_row(room: Floats, row: int, source: int, weight: float) -> None:
    for start in range(0, room.shape[1], WIDTH):
        store(room, row, start, weight * load(room, source, start))


@_inlined
def _add_row(room: Floats, row: int, source: int, weight: float) -> None:
    for start in range(0, room.shape[1], WIDTH):
        store(room, row, start, load(room, row, start) + weight * load(room, source, start))


@_inlined
def _add_product(
    pattern: Pattern, node: int, out: int, weight: float, left: int, turned: bool, right: int
) -> None:
    """Add weight * left @ right to `out`, over the node's traits. `turned` transposes `left`."""
    first, traits, room = pattern
    for i in range(first[node], first[node + 1]):
        r = traits[np.uint64(i)]
        for start in range(0, room.shape[1], WIDTH):
            total = load(room, out + r, start)
            for m in range(first[node], first[node + 1]):
                s = traits[np.uint64(m)]
                row, column = (s, r) if turned else (r, s)
                entry = room[np.uint64(left + row), np.uint64(column)]
                total += weight * entry * load(room, right + s, start)
            store(room, out + r, start, total)


@kernel
def log_likelihood(
    edges: Edges,
    pattern: Pattern,
    centered: Floats,
    loadings: Floats,
    own_sd: Floats,
    noise_sd: Floats,
) -> float:
    """Up to a constant. Each node's message, past its branch's variance, is left in its matrix.

    A branch adds the factors' steps and each trait's own. They are crossed one at a time.
    """
    (first, traits, room), (n_tips, n_traits), size = pattern, centered.shape, len(loadings)
    n_nodes, counts = len(edges.parent), np.zeros(n_traits)
    column, total, determinant = n_nodes * n_traits, 0.0, 1.0
    for node in range(n_nodes):
        for i in range(first[node], first[node + 1]):
            j = traits[i]
            for start in range(0, room.shape[1], WIDTH):
                store(room, node * n_traits + j, start, 0.0)
            if node < n_tips:
                # At a tip, a trait's own step joins its noise.
                spread = 1.0 + edges.variance[node] * (own_sd[j] / noise_sd[j]) ** 2
                precision, row = 1 / (spread * noise_sd[j] * noise_sd[j]), node * n_traits + j
                room[row, j], room[row, n_traits] = precision, precision * centered[node, j]
                total -= precision * centered[node, j] * centered[node, j]
                counts[j] += 1
                determinant *= spread
                if determinant > 1e100:
                    total, determinant = total - math.log(determinant), 1.0
    for node in range(n_nodes - 1):
        at, low, high, pull = node * n_traits, first[node], first[node + 1], edges.pull[node]
        n_steps = high - low + size if high > low and edges.variance[node] else 0
        for step in range(high - low if node < n_tips else 0, n_steps):
            if step < high - low:
                j = traits[low + step]
                _set_row(room, column, at + j, own_sd[j])
                along = own_sd[j] * room[column, j]
            else:
                k, along = step - (high - low), 0.0
                _set_row(room, column, at + traits[low], loadings[k, traits[low]])
                for i in range(low + 1, high):
                    _add_row(room, column, at + traits[i], loadings[k, traits[i]])
                for i in range(low, high):
                    along += loadings[k, traits[i]] * room[column, traits[i]]
            spread = 1.0 + edges.variance[node] * along
            weight = edges.variance[node] / spread
            total += weight * room[column, n_traits] * room[column, n_traits]
            determinant *= spread
            if determinant > 1e100:
                total, determinant = total - math.log(determinant), 1.0
            for i in range(low, high):
                _add_row(room, at + traits[i], column, -weight * room[column, traits[i]])
        for i in range(low, high):
            row, above = at + traits[i], edges.parent[node] * n_traits + traits[i]
            _add_row(room, above, row, pull * pull)
            if pull != 1:
                room[above, n_traits] += pull * (1 - pull) * room[row, n_traits]
    for j in range(n_traits):
        total -= 2 * counts[j] * math.log(noise_sd[j])
    return (total - math.log(determinant)) / 2


@kernel
def log_likelihood_and_slopes(
    edges: Edges,
    pattern: Pattern,
    centered: Floats,
    loadings: Floats,
    own_sd: Floats,
    noise_sd: Floats,
) -> tuple[float, Floats, Floats]:
    """As the function of this name in `likelihood.complete`."""
    total = log_likelihood(edges, pattern, centered, loadings, own_sd, noise_sd)
    (first, traits, room), (n_tips, n_traits), root = pattern, centered.shape, len(edges.parent) - 1
    slope, rates, gradient = (root + 1) * n_traits, (root + 2) * n_traits, (root + 3) * n_traits
    # With V the parent's covariance given all data, these are Q V, Q - Q V Q, and the new V.
    gain, curvature, moments = (root + 4) * n_traits, (root + 5) * n_traits, (root + 6) * n_traits
    for j in range(n_traits):
        for m in range(room.shape[1]):
            room[root * n_traits + j, m] = room[rates + j, m] = room[gradient + j, m] = 0.0
        room[rates + j, j] = own_sd[j] * own_sd[j]
        for k in range(len(loadings)):
            for m in range(n_traits):
                room[rates + j, m] += loadings[k, j] * loadings[k, m]
    by_variance = np.zeros(n_traits)
    for node in range(root - 1, -1, -1):
        at, above, low, high = (
            node * n_traits,
            edges.parent[node] * n_traits,
            first[node],
            first[node + 1],
        )
        variance, pull = edges.variance[node], edges.pull[node]
        if node >= n_tips and variance == 0 and pull == 1:
            for i in range(low, high):
                _set_row(room, at + traits[i], above + traits[i], 1.0)
            continue
        for start in range(0, room.shape[1], WIDTH):
            store(room, slope, start, 0.0)
        for i in range(low, high):
            j = traits[i]
            _set_row(room, moments + j, above + j, pull * pull)
            if pull != 1:
                room[moments + j, n_traits] = pull * room[above + j, n_traits]
            _set_row(room, gain + j, slope, 1.0)  # Zeros, as yet.
            _set_row(room, curvature + j, at + j, 1.0)
        _add_product(pattern, node, gain, 1.0, at, False, moments)
        _add_product(pattern, node, curvature, -1.0, gain, False, at)
        for i in range(low, high):
            j = traits[i]
            surprise = room[at + j, n_traits] - room[gain + j, n_traits]
            room[slope, j], room[gain + j, n_traits] = surprise, -surprise
            if node < n_tips:
                by_variance[j] += (surprise * surprise - room[curvature + j, j]) / 2
        for i in range(low, high):
            _add_row(room, gradient + traits[i], slope, variance / 2 * room[slope, traits[i]])
            _add_row(room, gradient + traits[i], curvature + traits[i], -variance / 2)
        if node >= n_tips:
            # The node's message gives way to its covariance and mean, for its children.
            _add_product(pattern, node, moments, -variance, gain, True, rates)
            _add_product(pattern, node, gain, variance, curvature, False, rates)
            _add_product(pattern, node, moments, -variance, rates, False, gain)
            for i in range(low, high):
                _set_row(room, at + traits[i], moments + traits[i], 1.0)
                _add_row(room, at + traits[i], rates + traits[i], variance)
    by_evolution = np.empty((n_traits, n_traits))
    for j in range(n_traits):
        for m in range(n_traits):
            by_evolution[j, m] = room[gradient + j, m]
    return total, by_evolution, by_variance


@kernel
def factor_steps(
    edges: Edges,
    pattern: Pattern,
    centered: Floats,
    loadings: Floats,
    own_sd: Floats,
    noise_sd: Floats,
) -> Floats:
    """(node, factor): the conditional mean of the factors' standardised step along each branch."""
    log_likelihood(edges, pattern, centered, loadings, own_sd, noise_sd)
    (first, traits, room), (size, n_traits), root = pattern, loadings.shape, len(edges.parent) - 1
    means, steps = np.zeros((root + 1, n_traits)), np.zeros((root + 1, size))
    for node in range(root - 1, -1, -1):
        above, low, high = edges.parent[node], first[node], first[node + 1]
        sd, pull = math.sqrt(edges.variance[node]), edges.pull[node]
        for i in range(low, high):
            j, row = traits[i], node * n_traits + traits[i]
            surprise = room[row, n_traits]
            for m in range(low, high):
                surprise -= room[row, traits[m]] * pull * means[above, traits[m]]
            means[node, j] = pull * means[above, j] + (sd * own_sd[j]) ** 2 * surprise
            for k in range(size):
                steps[node, k] += sd * loadings[k, j] * surprise
        for i in range(low, high):
            for k in range(size):
                means[node, traits[i]] += sd * loadings[k, traits[i]] * steps[node, k]
    return steps
