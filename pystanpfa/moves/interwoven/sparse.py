"""The exact likelihood and its gradient, for a table in which many cells are missing.

A node's state is its value of every trait, and its message exp(h'z - z'Qz / 2) involves only the
traits that are observed somewhere below it. So a node keeps those rows alone. All matrices lie in
one array, `room`. Column P of each holds the vector that goes with it.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Bools, Floats, Ints
from ...likelihood.compiled import inlined, keep_loops_plain, kernel
from ...likelihood.lanes import WIDTH, aligned_zeros, first_lanes, load, load_part, store
from ...likelihood.lanes import total as lane_total
from ...likelihood.scalar_passes import Edges

_N_WORKING_MATRICES = 8


class Pattern(NamedTuple):
    """A node's rows of `room` are `first[node]:first[node + 1]`. Whole working matrices follow.

    Attributes:
        traits: Each row's trait.
        above: The row of that trait in the node's parent.
        order: The nodes, with each clade's together and the largest first, and the root last.
    """

    first: Ints
    traits: Ints
    above: Ints
    room: Floats
    order: Ints

    @classmethod
    def of(cls, parent: Ints, observed: Bools) -> "Pattern":
        n_tips, n_traits = observed.shape
        below = np.pad(observed, ((0, len(parent) - n_tips), (0, 0)))
        for node, of_node in enumerate(parent[:-1].tolist()):
            below[of_node] |= below[node]
        (nodes, traits) = np.nonzero(below)
        rows = below.cumsum().reshape(below.shape) - 1
        first = np.append(0, below.sum(axis=1).cumsum())
        width = WIDTH * (n_traits // WIDTH + 1)
        room = aligned_zeros(len(traits) + _N_WORKING_MATRICES * n_traits, width)
        above = rows[parent[nodes], traits]
        return cls(first, traits.copy(), above, room, _depth_first(parent.tolist()))


def _depth_first(parent: list[int]) -> Ints:
    sizes = [1] * len(parent)
    children: list[list[int]] = [[] for _ in parent]
    for node, above in enumerate(parent[:-1]):
        sizes[above] += sizes[node]
        children[above].append(node)
    backwards = []
    waiting = [len(parent) - 1]
    while waiting:
        backwards.append(waiting.pop())
        waiting += sorted(children[backwards[-1]], key=sizes.__getitem__, reverse=True)
    return np.array(backwards[::-1])


@kernel
def stacked(upper: Floats, lower: Floats) -> Floats:
    keep_loops_plain()
    both = np.empty((len(upper) + len(lower), upper.shape[1]))
    for k in range(len(both)):
        for j in range(upper.shape[1]):
            both[k, j] = upper[k, j] if k < len(upper) else lower[k - len(upper), j]
    return both


@inlined
def _set_row(room: Floats, row: int, source: int, weight: float) -> None:
    for start in range(0, room.shape[1], WIDTH):
        store(room, row, start, weight * load(room, source, start))


@inlined
def _add_row(room: Floats, row: int | np.int64, source: int, weight: float) -> None:
    for start in range(0, room.shape[1], WIDTH):
        store(room, row, start, load(room, row, start) + weight * load(room, source, start))


@inlined
def _add_product(
    pattern: Pattern, node: int, out: int, weight: float, left: int, turned: bool, right: int
) -> None:
    """Add weight * left @ right to `out`, over the node's traits. `turned` transposes `left`."""
    first, traits, _, room = pattern[:4]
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
    tip_loadings: Floats,
    noise_sd: Floats,
) -> float:
    """Up to a constant. Each node's message, past its branch's variance, is left in its matrix.

    A branch adds the factors' steps and each trait's own. They are crossed one at a time, and at a
    tip so are the scores of any shared noise.
    """
    keep_loops_plain()
    first, traits, above, room = pattern[:4]
    (n_tips, n_traits) = centered.shape
    size = len(loadings)
    lines = stacked(loadings, tip_loadings)
    counts = np.zeros(n_traits)
    column = len(traits)
    total = 0.0
    determinant = 1.0
    last = np.uint64(n_traits)
    width = room.shape[1]
    for row in range(first[n_tips], len(traits)):
        for start in range(0, width, WIDTH):
            store(room, row, start, 0.0)
    for node in range(len(edges.parent) - 1):
        low = np.uint64(first[node])
        high = np.uint64(first[node + 1])
        variance = edges.variance[node]
        pull = edges.pull[node]
        count = first[node + 1] - first[node]
        for row in range(low, high if node < n_tips else low):
            # At a tip, a trait's own step joins its noise.
            j = np.uint64(traits[row])
            spread = 1.0 + variance * (own_sd[j] / noise_sd[j]) ** 2
            precision = 1 / (spread * noise_sd[j] * noise_sd[j])
            for start in range(0, width, WIDTH):
                store(room, row, start, 0.0)
            room[row, j] = precision
            room[row, last] = precision * centered[node, j]
            total -= precision * centered[node, j] * centered[node, j]
            counts[j] += 1
            determinant *= spread
            if determinant > 1e100:
                total = total - math.log(determinant)
                determinant = 1.0
        first_step = 0 if variance else count + size
        last_step = count + size
        if node < n_tips:
            first_step = max(first_step, count)
            last_step += len(tip_loadings)
        for step in range(first_step, last_step if count else 0):
            added = variance if step < count + size else 1.0
            if step < count:
                j = np.uint64(traits[first[node] + step])
                _set_row(room, column, first[node] + step, own_sd[j])
                along = own_sd[j] * own_sd[j] * room[first[node] + step, j]
            else:
                k = np.uint64(step - count)
                along = 0.0
                for start in range(0, width, WIDTH):
                    summed = first_lanes(0)
                    for row in range(low, high):
                        summed += lines[k, np.uint64(traits[row])] * load(room, row, start)
                    store(room, column, start, summed)
                    along += lane_total(summed * load_part(lines, k, start))
            spread = 1.0 + added * along
            weight = added / spread
            total += weight * room[column, last] * room[column, last]
            determinant *= spread
            if determinant > 1e100:
                total = total - math.log(determinant)
                determinant = 1.0
            for row in range(low, high):
                gain = -weight * room[np.uint64(column), np.uint64(traits[row])]
                _add_row(room, np.int64(row), column, gain)
        for row in range(first[node], first[node + 1]):
            _add_row(room, above[row], row, pull * pull)
            if pull != 1:
                room[above[row], last] += pull * (1 - pull) * room[row, last]
    for trait in range(n_traits):
        total -= 2 * counts[trait] * math.log(noise_sd[trait])
    return (total - math.log(determinant)) / 2


@kernel
def with_shared_noise(
    edges: Edges,
    pattern: Pattern,
    centered: Floats,
    loadings: Floats,
    own_sd: Floats,
    tip_loadings: Floats,
    noise_sd: Floats,
) -> tuple[float, Floats, Floats]:
    """As the function of this name in `likelihood.complete`."""
    keep_loops_plain()
    total = log_likelihood(edges, pattern, centered, loadings, own_sd, tip_loadings, noise_sd)
    first, traits, above, room = pattern[:4]
    (n_tips, n_traits) = centered.shape
    root = len(edges.parent) - 1
    at = len(traits)
    slope = at + n_traits
    rates = at + 2 * n_traits
    gradient = at + 3 * n_traits
    # With V the parent's covariance given all data, these are Q V, Q - Q V Q, and the new V.
    gain = at + 4 * n_traits
    curvature = at + 5 * n_traits
    moments = at + 6 * n_traits
    of_noise = at + 7 * n_traits
    for row in range(first[root], at):
        for m in range(room.shape[1]):
            room[row, m] = 0.0
    for j in range(n_traits):
        for m in range(room.shape[1]):
            room[rates + j, m] = room[gradient + j, m] = room[of_noise + j, m] = 0.0
        room[rates + j, j] = own_sd[j] * own_sd[j]
        for k in range(len(loadings)):
            for m in range(n_traits):
                room[rates + j, m] += loadings[k, j] * loadings[k, m]
    for node in range(root - 1, -1, -1):
        low = first[node]
        high = first[node + 1]
        variance = edges.variance[node]
        pull = edges.pull[node]
        if node >= n_tips and variance == 0 and pull == 1:
            for i in range(low, high):
                _set_row(room, i, above[i], 1.0)
            continue
        for start in range(0, room.shape[1], WIDTH):
            store(room, slope, start, 0.0)
        for i in range(low, high):
            j = traits[i]
            _set_row(room, at + j, i, 1.0)
            _set_row(room, moments + j, above[i], pull * pull)
            if pull != 1:
                room[moments + j, n_traits] = pull * room[above[i], n_traits]
            _set_row(room, gain + j, slope, 1.0)  # Zeros, as yet.
            _set_row(room, curvature + j, i, 1.0)
        _add_product(pattern, node, gain, 1.0, at, False, moments)
        _add_product(pattern, node, curvature, -1.0, gain, False, at)
        for i in range(low, high):
            j = traits[i]
            surprise = room[at + j, n_traits] - room[gain + j, n_traits]
            room[slope, j] = surprise
            room[gain + j, n_traits] = -surprise
        for i in range(low, high):
            _add_row(room, gradient + traits[i], slope, variance / 2 * room[slope, traits[i]])
            _add_row(room, gradient + traits[i], curvature + traits[i], -variance / 2)
            if node < n_tips:
                _add_row(room, of_noise + traits[i], slope, room[slope, traits[i]] / 2)
                _add_row(room, of_noise + traits[i], curvature + traits[i], -0.5)
        if node >= n_tips:
            # The node's message gives way to its covariance and mean, for its children.
            _add_product(pattern, node, moments, -variance, gain, True, rates)
            _add_product(pattern, node, gain, variance, curvature, False, rates)
            _add_product(pattern, node, moments, -variance, rates, False, gain)
            for i in range(low, high):
                _set_row(room, i, moments + traits[i], 1.0)
                _add_row(room, i, rates + traits[i], variance)
    by_evolution = np.empty((n_traits, n_traits))
    by_noise = np.empty((n_traits, n_traits))
    for j in range(n_traits):
        for m in range(n_traits):
            by_evolution[j, m] = room[gradient + j, m]
            by_noise[j, m] = room[of_noise + j, m]
    return total, by_evolution, by_noise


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
    found = with_shared_noise(edges, pattern, centered, loadings, own_sd, loadings[:0], noise_sd)
    by_variance = np.empty(len(noise_sd))
    for j in range(len(noise_sd)):
        by_variance[j] = found[2][j, j]
    return found[0], found[1], by_variance


@kernel
def factor_steps(
    edges: Edges,
    pattern: Pattern,
    centered: Floats,
    loadings: Floats,
    own_sd: Floats,
    tip_loadings: Floats,
    noise_sd: Floats,
) -> Floats:
    """(node, factor): the conditional mean of the factors' standardised step along each branch.

    Further columns have that of the tips' scores.
    """
    keep_loops_plain()
    log_likelihood(edges, pattern, centered, loadings, own_sd, tip_loadings, noise_sd)
    first, traits, _, room = pattern[:4]
    (size, n_traits) = loadings.shape
    root = len(edges.parent) - 1
    n_tips = len(centered)
    width = room.shape[1]
    means = np.zeros((root + 1 - n_tips, width))
    steps = np.zeros((root + 1, size + len(tip_loadings)))
    lines = stacked(loadings, tip_loadings)
    surprises = np.empty(n_traits)
    for node in range(root - 1, -1, -1):
        above = edges.parent[node] - n_tips
        low = first[node]
        high = first[node + 1]
        sd = math.sqrt(edges.variance[node])
        pull = edges.pull[node]
        for row in range(low, high):
            expected = first_lanes(0)
            for start in range(0, width, WIDTH):
                expected += load(room, row, start) * load(means, above, start)
            surprises[row - low] = room[row, n_traits] - pull * lane_total(expected)
        for k in range(len(lines) if node < n_tips else size):
            summed = 0.0
            for row in range(low, high):
                summed += lines[k, np.uint64(traits[row])] * surprises[row - low]
            steps[node, k] = sd * summed if k < size else summed
        if node >= n_tips:
            for start in range(0, width, WIDTH):
                mean = pull * load(means, above, start)
                for k in range(size):
                    mean += sd * steps[node, k] * load_part(loadings, k, start)
                store(means, node - n_tips, start, mean)
            for row in range(low, high):
                j = np.uint64(traits[row])
                means[node - n_tips, j] += (sd * own_sd[j]) ** 2 * surprises[row - low]
    return steps
