"""The sequences' likelihood, by Felsenstein's pruning.

Each node's partial likelihoods are kept, so a move computes only those on its path to the root. It
writes them to spare rows, which replace the old ones if the move is accepted. A row holds, for each
site rate and each block of `WIDTH` patterns, the four bases' values side by side.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...data.sequences import UNKNOWN, Sequences
from ...likelihood.compiled import kernel
from ...likelihood.lanes import WIDTH, Lanes, aligned_zeros, any_above, load, maximum, store
from .substitution import Substitution
from .time_tree import TimeTree

_BLOCK = 4 * WIDTH
# Twice this many tips could each have a chance of 1 in 100,000 before a value underflowed.
_TIPS_BETWEEN_SCALINGS = 24
# Values above this are left as they are, and count as that many tips.
_LEAST_UNSCALED = 1e-40
_AS_TIPS = 8


class Partials(NamedTuple):
    """The kept values. A tip's row has one site rate's values, which serve for all.

    Attributes:
        weights: The number of sites with each pattern.
        row: Each node's row of `values`. `tried` has the same under the last proposal.
        spare: The rows that no node has.
        log_scale: For each row, what scaling has taken out of the log-likelihood at or below it.
        unscaled: For each row, the tips whose chances have come in since the last scaling.
    """

    values: Floats
    weights: Floats
    row: Ints
    tried: Ints
    spare: Ints
    log_scale: Floats
    unscaled: Ints

    @classmethod
    def of(cls, sequences: Sequences, n_rates: int) -> "Partials":
        """With the tips filled in."""
        columns, counts = sequences.patterns
        n_tips = len(columns)
        padding = -len(counts) % WIDTH
        columns = np.pad(columns, ((0, 0), (0, padding)), constant_values=UNKNOWN)
        blocks = columns.reshape(n_tips, columns.shape[1] // WIDTH, 1, WIDTH)
        tips = ((blocks >> np.arange(4)[:, None]) & 1).reshape(n_tips, 4 * columns.shape[1])
        n_nodes = 2 * n_tips - 1
        n_rows = 3 * n_tips - 2
        values = aligned_zeros(n_rows, n_rates * tips.shape[1])
        values[:n_tips, : tips.shape[1]] = tips
        rows = np.arange(n_nodes), np.arange(n_nodes), np.arange(n_nodes, n_rows)
        scaling = np.zeros(n_rows), np.ones(n_rows, np.int64)
        return cls(values, np.pad(counts, (0, padding)), *rows, *scaling)


@kernel
def log_likelihood(
    partials: Partials,
    model: Substitution,
    tree: TimeTree,
    before: TimeTree,
    before_value: float,
) -> float:
    """Of `tree`, given the value of `before`, whose partials are kept. NaN computes them all."""
    values, _, row, tried, spare, log_scale, unscaled = partials
    n_used = 0
    is_new = math.isnan(before_value)
    chances = np.empty((2, len(model.site_rates), 4, 4))
    for node in tree.order:
        left = tree.children[node, 0]
        right = tree.children[node, 1]
        tried[node] = row[node]
        is_stale = is_new
        for child in (left, right):
            has_moved = before.parent[child] != node or before.length[child] != tree.length[child]
            is_stale |= has_moved or tried[child] != row[child]
        if not is_stale:
            continue
        tried[node] = out = spare[n_used]
        n_used += 1
        _chances(model, tree.length[left], chances, 0)
        _chances(model, tree.length[right], chances, 1)
        _join(values, len(tree.order) + 1, tried[left], tried[right], chances, out)
        log_scale[out] = log_scale[tried[left]] + log_scale[tried[right]]
        unscaled[out] = unscaled[tried[left]] + unscaled[tried[right]]
        if unscaled[out] >= _TIPS_BETWEEN_SCALINGS:
            log_scale[out] += _rescale(values, out, partials.weights)
            unscaled[out] = _AS_TIPS
    if not n_used:
        return before_value
    root = tried[tree.order[-1]]
    return log_scale[root] + _at_root(values, root, partials.weights, model)


@kernel
def keep(partials: Partials, tree: TimeTree) -> None:
    """Make the partials that were last computed, for this tree, the kept ones."""
    n_used = 0
    for node in tree.order:
        if partials.tried[node] != partials.row[node]:
            partials.spare[n_used], partials.row[node] = partials.row[node], partials.tried[node]
            n_used += 1


@kernel
def _chances(model: Substitution, length: float, out: Floats, side: int) -> None:
    terms = model.projections
    for rate in range(len(model.site_rates)):
        time = length * model.site_rates[rate]
        a = math.expm1(model.decays[0] * time)
        b = math.expm1(model.decays[1] * time)
        c = math.expm1(model.decays[2] * time)
        for i in range(4):
            for j in range(4):
                out[side, rate, i, j] = a * terms[0, i, j] + b * terms[1, i, j] + c * terms[2, i, j]
            out[side, rate, i, i] += 1.0


@kernel
def _join(values: Floats, n_tips: int, left: int, right: int, chances: Floats, out: int) -> None:
    """Carry two rows along their branches, and write their product in a third."""
    n_rates = chances.shape[1]
    span = values.shape[1] // n_rates
    for rate in range(n_rates):
        first = rate * span
        of_left = first * (left >= n_tips)
        of_right = first * (right >= n_tips)
        # As tuples they cannot be overwritten by the stores, so they stay in registers.
        p = _rows(chances[0, rate])
        q = _rows(chances[1, rate])
        for block in range(0, span, _BLOCK):
            x = of_left + block
            y = of_right + block
            a = load(values, left, x)
            c = load(values, left, x + WIDTH)
            g = load(values, left, x + 2 * WIDTH)
            t = load(values, left, x + 3 * WIDTH)
            a2 = load(values, right, y)
            c2 = load(values, right, y + WIDTH)
            g2 = load(values, right, y + 2 * WIDTH)
            t2 = load(values, right, y + 3 * WIDTH)
            for i in range(4):
                one = p[i][0] * a + p[i][1] * c + p[i][2] * g + p[i][3] * t
                other = q[i][0] * a2 + q[i][1] * c2 + q[i][2] * g2 + q[i][3] * t2
                store(values, out, first + block + i * WIDTH, one * other)


@kernel
def _rows(m: Floats) -> tuple[tuple[float, ...], ...]:
    return (
        (m[0, 0], m[0, 1], m[0, 2], m[0, 3]),
        (m[1, 0], m[1, 1], m[1, 2], m[1, 3]),
        (m[2, 0], m[2, 1], m[2, 2], m[2, 3]),
        (m[3, 0], m[3, 1], m[3, 2], m[3, 3]),
    )


@kernel
def _rescale(values: Floats, row: int, weights: Floats) -> float:
    """Divide small patterns' values by their largest, and return what that takes out."""
    span = 4 * len(weights)
    largest = np.empty((1, WIDTH))
    total = 0.0
    for block in range(0, span, _BLOCK):
        most: Lanes = load(values, row, block)
        for first in range(block, values.shape[1], span):
            for i in range(4):
                most = maximum(most, load(values, row, first + i * WIDTH))
        if any_above(_LEAST_UNSCALED, most):
            store(largest, 0, 0, most)
            for lane in range(WIDTH):
                total += weights[block // 4 + lane] * math.log(largest[0, lane])
            factor = 1.0 / most
            for first in range(block, values.shape[1], span):
                for at in range(first, first + _BLOCK, WIDTH):
                    store(values, row, at, factor * load(values, row, at))
    return total


@kernel
def _at_root(values: Floats, row: int, weights: Floats, model: Substitution) -> float:
    span = 4 * len(weights)
    totals = np.empty((1, len(weights)))
    for block in range(0, span, _BLOCK):
        total: Lanes = load(values, row, block) * 0.0
        for first in range(block, values.shape[1], span):
            for i in range(4):
                total += model.frequencies[i] * load(values, row, first + i * WIDTH)
        store(totals, 0, block // 4, total / float(len(model.site_rates)))
    return _weighted_logs(totals, weights)


@kernel
def _weighted_logs(values: Floats, weights: Floats) -> float:
    """Most patterns occur once, and one logarithm serves for several of those."""
    total = 0.0
    product = 1.0
    for pattern in range(len(weights)):
        value = values[0, pattern]
        if weights[pattern] != 1 or not value > 1e-100:
            total += weights[pattern] * math.log(value)
            continue
        product *= value
        if product < 1e-200:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)
