"""What independent columns of values say of the branches' rates, with their states integrated out.

The columns are as in `likelihood.scalar_passes`. Here a node holds the messages of all of them,
since a branch's rate acts on all at once.
"""

import math
from typing import NamedTuple

import numpy as np

from ....base.arrays import Floats, Ints
from ....likelihood import scalar_passes
from ....likelihood.compiled import borrowed, helper, inlined, keep_loops_plain, kernel
from ....likelihood.lanes import WIDTH, aligned, first_lanes, load, load_part, maximum, store, total
from ....likelihood.scalar_passes import Edges
from ....likelihood.special import exp, log

# The product of this many columns' terms cannot overflow.
_COLUMNS_AT_ONCE = 16
_WIDEST_SPACING = 1.5
# The rows of the grid from which a branch's log rate is chosen.
_WEIGHT, _GROWTH, _SQUARE = range(3)


class Columns(NamedTuple):
    """Values (tip, column) in units of each column's noise, and its ratio of evolution to noise.

    Attributes:
        root: Two rows, with the mean and the variance of each column's value at the root.
    """

    weights: Floats
    values: Floats
    ratios: Floats
    root: Floats


class Habits(NamedTuple):
    """What the warm-up showed of each branch.

    Attributes:
        information: About how much the data say of its log rate, given all the others.
        offsets: The mean of its log rate less its clade's.
    """

    information: Floats
    offsets: Floats


class Messages(NamedTuple):
    """(node, column). Below a node lies exp(h x - q x² / 2), and above it a normal distribution."""

    q: Floats
    h: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def empty(cls, n_nodes: int, n_columns: int) -> "Messages":
        return cls(*(aligned(n_nodes, WIDTH * math.ceil(n_columns / WIDTH)) for _ in range(4)))


@helper
def log_likelihood(edges: Edges, columns: Columns) -> float:
    """Up to a constant."""
    keep_loops_plain()
    terms = scalar_passes.log_terms(edges, columns.weights, columns.values, columns.ratios)
    summed = 0.0
    for j in range(terms.shape[1]):
        summed += terms[0, j] + terms[1, j]
        variance = columns.root[1, j]
        if variance > 0:
            mean = columns.root[0, j]
            surprise = terms[3, j] - terms[2, j] * mean
            spread = 1 + variance * terms[2, j]
            summed += math.log(spread) - variance * surprise * surprise / spread
            summed -= mean * (terms[3, j] + surprise)
    return -summed / 2


@helper
def _gather(edges: Edges, columns: Columns, messages: Messages) -> None:
    """Fill in what lies below each node, and what lies above the root."""
    keep_loops_plain()
    parent, variances, pulls = edges
    weights, values, ratios, root = columns
    below_q, below_h, means, spreads = messages
    width = below_q.shape[1]
    for node in range(len(parent)):
        for start in range(0, width, WIDTH):
            if node < len(values):
                weight = load_part(weights, min(node, len(weights) - 1), start)
                store(below_q, node, start, weight)
                store(below_h, node, start, weight * load_part(values, node, start))
            else:
                store(below_q, node, start, 0.0)
                store(below_h, node, start, 0.0)
    for node in range(len(parent) - 1):
        above = parent[node]
        pull = pulls[node]
        for start in range(0, width, WIDTH):
            q = load(below_q, node, start)
            kept = pull / (1.0 + variances[node] * load_part(ratios, 0, start) * q)
            store(below_q, above, start, load(below_q, above, start) + pull * kept * q)
            passed = kept * load(below_h, node, start)
            store(below_h, above, start, load(below_h, above, start) + passed)
    for start in range(0, width, WIDTH):
        store(means, len(parent) - 1, start, load_part(root, 0, start))
        store(spreads, len(parent) - 1, start, load_part(root, 1, start))


@kernel
def slopes(edges: Edges, columns: Columns, messages: Messages) -> Floats:
    """The gradient of `log_likelihood` by each branch's log rate."""
    keep_loops_plain()
    _gather(edges, columns, messages)
    parent, variances, pulls = edges
    below_q, below_h, means, spreads = messages
    found = np.empty(len(parent))
    root = len(parent) - 1
    found[root] = 0.0
    for start in range(0, below_q.shape[1], WIDTH):
        spread = load(spreads, root, start)
        kept = 1.0 / (1.0 + spread * load(below_q, root, start))
        mean = load(means, root, start) + spread * load(below_h, root, start)
        store(means, root, start, kept * mean)
        store(spreads, root, start, kept * spread)
    for node in range(len(parent) - 2, -1, -1):
        above = parent[node]
        pull = pulls[node]
        summed = first_lanes(0)
        for start in range(0, below_q.shape[1], WIDTH):
            added = variances[node] * load_part(columns.ratios, 0, start)
            kept = 1.0 / (1.0 + added * load(below_q, node, start))
            q = kept * load(below_q, node, start)
            mean = pull * load(means, above, start)
            spread = pull * pull * load(spreads, above, start)
            surprise = kept * load(below_h, node, start) - q * mean
            summed += added * (surprise * surprise - q * (1.0 - q * spread))
            if node >= len(columns.values):
                store(means, node, start, mean + added * surprise)
                store(spreads, node, start, kept * (kept * spread + added))
        found[node] = total(summed) / 2
    return found


@kernel
def draw_each_branch(
    edges: Edges,
    tour: Ints,
    columns: Columns,
    messages: Messages,
    log_rates: Floats,
    centers: Floats,
    sd: float,
    habits: Habits,
    learning: float,
    rng: np.random.Generator,
) -> None:
    """Move each log rate in turn, given all the others. The variances in `edges` follow.

    `tour` has a node when the walk around the tree enters its branch, and its complement when it
    leaves. The priors are normal. `habits` are learned at this pace.
    """
    keep_loops_plain()
    _gather(edges, columns, messages)
    parent, variances, pulls = edges
    below_q, below_h, means, spreads = messages
    width = below_q.shape[1]
    # If the branch's variance grows by the share d, the log-likelihood gains the sum of
    # (d fits / (1 + d shares) - log(1 + d shares)) / 2. These are the two rows.
    terms = aligned(2, width)
    grid = aligned(3, WIDTH)
    information, offsets = habits
    rng = borrowed(rng)
    for step in tour:
        node = step if step >= 0 else ~step
        above = parent[node]
        pull = pulls[node]
        squares = first_lanes(0)
        for start in range(0, width, WIDTH):
            added = variances[node] * load_part(columns.ratios, 0, start)
            q = load(below_q, node, start)
            h = load(below_h, node, start)
            # On the way in, the node's message is taken out of its parent's.
            kept = (pull if step < 0 else -pull) / (1.0 + added * q)
            others_q = maximum(load(below_q, above, start) + pull * kept * q, 0.0)
            others_h = load(below_h, above, start) + kept * h
            store(below_q, above, start, others_q)
            store(below_h, above, start, others_h)
            if step < 0:
                continue
            spread = load(spreads, above, start)
            narrowed = pull / (1.0 + spread * others_q)
            mean = narrowed * (load(means, above, start) + spread * others_h)
            spread = pull * narrowed * spread
            store(means, node, start, mean)
            store(spreads, node, start, spread)
            kept = 1.0 / (1.0 + (spread + added) * q)
            share = added * q * kept
            surprise = kept * (h - q * mean)
            store(terms, 0, start, share)
            store(terms, 1, start, added * surprise * surprise)
            squares += share * share
        if step < 0 or not variances[node] > 0:
            continue
        information[node] += learning * (total(squares) / 2 - information[node])
        offset = log_rates[node] - centers[node]
        offsets[node] += learning * (offset - offsets[node])
        spacing = min(sd / math.sqrt(1 + information[node] * sd * sd), _WIDEST_SPACING)
        spacing *= 0.55 + 0.5 * rng.random()
        # The grids tile the line from here, so each point of one would choose the same grid.
        lowest = offsets[node] + spacing * (3 * rng.random() - 5.5)
        place = math.floor((offset - lowest) / spacing) % WIDTH
        _weigh(grid, terms, len(columns.ratios), offset, sd, spacing, place)
        chosen = _opposite(grid, place, rng.random())
        variances[node] *= grid[_GROWTH, chosen]
        log_rates[node] += spacing * (chosen - place)
        for start in range(0, width if node >= len(columns.values) else 0, WIDTH):
            added = variances[node] * load_part(columns.ratios, 0, start)
            store(spreads, node, start, load(spreads, node, start) + added)


@inlined
def _weigh(
    grid: Floats,
    terms: Floats,
    n_columns: int,
    offset: float,
    sd: float,
    spacing: float,
    place: int,
) -> None:
    """Fill the grid's rows for evenly spaced log rates, of which the present one is at `place`."""
    changes = first_lanes(0) + spacing * (WIDTH - place)
    for count in range(1, WIDTH + 1):
        changes -= spacing * first_lanes(count)
    multipliers = exp(changes)
    growth = multipliers - 1.0
    offsets = offset + changes
    summed = (offset * offset - offsets * offsets) * (1 / (sd * sd))
    for first in range(0, n_columns, _COLUMNS_AT_ONCE):
        # One division and one logarithm serve all these columns.
        above = first_lanes(0)
        below = first_lanes(WIDTH)
        for j in range(first, min(first + _COLUMNS_AT_ONCE, n_columns)):
            spread = 1.0 + growth * terms[0, j]
            above = above * spread + below * terms[1, j]
            below *= spread
        summed += growth * above / below - log(below)
    store(grid, _WEIGHT, 0, summed)
    largest = 0.0
    for lane in range(WIDTH):
        largest = max(largest, grid[_WEIGHT, lane])
    store(grid, _WEIGHT, 0, exp(maximum(0.5 * (summed - largest), -700.0)))
    store(grid, _GROWTH, 0, multipliers)
    store(grid, _SQUARE, 0, offsets * offsets)


@inlined
def _opposite(grid: Floats, place: int, share: float) -> int:
    """The point at the opposite quantile of the distance from the clade's rate.

    The sd of the branches' parts then crosses its posterior in far fewer sweeps.
    """
    beyond = share * grid[_WEIGHT, place]
    for lane in range(WIDTH):
        beyond += grid[_WEIGHT, lane] * (grid[_SQUARE, lane] < grid[_SQUARE, place])
    # The farthest of the points that are left is at one of the two ends.
    low = 0
    high = WIDTH - 1
    while low < high:
        is_low = grid[_SQUARE, low] > grid[_SQUARE, high]
        farthest = low if is_low else high
        beyond -= grid[_WEIGHT, farthest]
        if beyond < 0:
            return farthest
        low += is_low
        high -= not is_low
    return low
