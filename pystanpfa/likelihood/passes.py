"""The passes over the tree. Every sampler, score and latent value outside Stan uses these.

A node's message is exp(c + h'f - f'Qf / 2): the density of the data below it, given its factors
f. Q is symmetric and is kept as its lower triangle, row by row. It may be singular and is never
inverted. One node's arithmetic is a chain of steps that wait for each other, so the passes take
the nodes in blocks, a node in each of the `lanes`. No node has its parent in its own block.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints
from .compiled import helper, inlined, keep_loops_plain, kernel
from .lanes import (
    WIDTH,
    Lanes,
    Rows,
    aligned,
    any_above,
    consecutive,
    first_lanes,
    gather,
    load_part,
    load_row,
    picked,
    prefer_huge_pages,
    prefetch,
    scatter,
    square_root,
    store_part,
    store_row,
    total,
)
from .products import product, row_products

# With more traits than this, the lanes are better spent on the traits than on a message's entries.
_FEW_TRAITS = 64
# A tree with more nodes has left the nearer caches, and its parents lie anywhere in memory. So the
# passes ask for those of the nodes that are this far ahead.
_MANY_NODES = 30_000
_AHEAD = 32


class Steps(NamedTuple):
    """What the way up leaves for the way down. It can be used again on the same tree.

    Attributes:
        starts: The first node of each block, and then the number of nodes.
        rows: A number for each lane. The first rows are working space. From `first` on, each block
            and factor has the regression that undoes that crossing: a coefficient for each factor,
            an offset, and a variance.
        received: The sum of the children's Q and h, for each node that has children.
    """

    starts: Ints
    rows: Floats
    first: int
    received: Floats
    size: int


@kernel
def steps_for(parent: Ints, n_tips: int, size: int) -> Steps:
    """For a tree whose nodes come before their parents. Numbered by level, it fills the blocks."""
    keep_loops_plain()
    n_nodes, n_blocks, end = len(parent), 0, 0
    starts = np.empty(n_nodes + 1, np.int64)
    for node in range(n_nodes):
        if node == end:
            starts[n_blocks], n_blocks = node, n_blocks + 1
            end = min(node + WIDTH, n_tips if node < n_tips else n_nodes)
        end = min(end, parent[node])
    starts[n_blocks], first = n_nodes, size * (size + 3) + 1
    n_rows = first + n_blocks * size * (size + 2)
    received = np.empty((n_nodes - n_tips, size * (size + 3) // 2))
    prefer_huge_pages(received)
    return Steps(starts[: n_blocks + 1], aligned(n_rows, WIDTH), first, received, size)


@kernel
def tip_messages(
    values: Floats, observed: Floats, loadings: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """Each tip's Q and h. For complete data `observed` is one row of ones, and so is one Q."""
    keep_loops_plain()
    size, n_traits = loadings.shape
    weighted = np.empty((size, n_traits))
    products = np.empty((size * (size + 1) // 2, n_traits))
    prefer_huge_pages(weighted)
    prefer_huge_pages(products)
    for start in range(0, n_traits, WIDTH):
        for k in range(size):
            own = load_part(precision, 0, start) * load_part(loadings, k, start)
            store_part(weighted, k, start, own)
            for m in range(k + 1):
                store_part(products, _slot(k, m), start, own * load_part(loadings, m, start))
    tip_h = _sums_over_traits(values, weighted)
    return _sums_over_traits(observed, products), tip_h


@helper
def _sums_over_traits(cells: Floats, terms: Floats) -> Floats:
    """cells terms', by whichever product fills the lanes better."""
    keep_loops_plain()
    n_terms, n_traits = terms.shape
    if len(cells) == 1 or n_traits * WIDTH > _FEW_TRAITS * min(n_terms, WIDTH):
        return row_products(cells, terms)
    turned = np.empty((n_traits, n_terms))
    for j in range(n_traits):
        for term in range(n_terms):
            turned[j, term] = terms[term, j]
    return product(cells, turned)


@kernel
def upward(
    parent: Ints, variance: Floats, pull: Floats, tip_q: Floats, tip_h: Floats, steps: Steps
) -> float:
    """Carry the tips' messages to the root, and return what that adds to their constants c.

    A branch is crossed one factor at a time.
    """
    keep_loops_plain()
    starts, rows, at, received, size = steps
    n_tips, n_slots = len(tip_h), tip_q.shape[1]
    # The working rows hold Q, then h, then one column of Q.
    h, column = n_slots, n_slots + size
    flat = received.reshape(received.size)
    for start in range(0, len(flat), WIDTH):
        store_part(flat, 0, start, 0.0)
    squares, determinant, logs = first_lanes(0), first_lanes(WIDTH), 0.0
    for block in range(len(starts) - 1):
        start, end = starts[block], starts[block + 1]
        nodes, used = consecutive(start, end), first_lanes(end - start)
        if len(parent) > _MANY_NODES:
            _fetch_parents(parent, start + _AHEAD, received, n_tips)
        if start < n_tips:
            _gather_rows(tip_q, consecutive(start, min(end, len(tip_q))), rows, 0)
            _gather_rows(tip_h, nodes, rows, h)
        else:
            _gather_rows(received, consecutive(start - n_tips, end - n_tips), rows, 0)
        for k in range(size):
            added, pulled = used * gather(variance, nodes, k), gather(pull, nodes, k)
            own, h_k = load_row(rows, _slot(k, k)), load_row(rows, h + k)
            for m in range(size):
                store_row(rows, column + m, load_row(rows, _slot(k, m)))
            spread = 1.0 + added * own
            inverse = 1.0 / spread
            weight, kept = added * inverse, pulled * inverse
            squares += weight * h_k * h_k
            # One logarithm for many branches: it costs more than the rest of a crossing.
            determinant *= spread
            if any_above(determinant, 1e100):
                logs += _log_of_product(determinant, rows, at)
                determinant = first_lanes(WIDTH)
            slot = 0
            for m in range(size):
                gain = (0.0 - weight) * load_row(rows, column + m)
                store_row(rows, at + m, gain)
                store_row(rows, h + m, load_row(rows, h + m) + gain * h_k)
                for n in range(m + 1):
                    store_row(rows, slot, load_row(rows, slot) + gain * load_row(rows, column + n))
                    slot += 1
            # Factor k's own entries are scaled, not subtracted from, so nothing cancels.
            for m in range(size):
                store_row(rows, _slot(k, m), kept * load_row(rows, column + m))
            store_row(rows, _slot(k, k), kept * pulled * own)
            store_row(rows, h + k, kept * h_k)
            store_row(rows, at + k, kept)
            store_row(rows, at + size, weight * h_k)
            store_row(rows, at + size + 1, weight)
            at += size + 2
        if end < len(parent):
            _add_to(received, picked(parent, nodes), n_tips, end - start, rows)
    return 0.5 * (total(squares) - logs - _log_of_product(determinant, rows, 0))


@inlined
def _fetch_parents(parent: Ints, start: int, matrix: Floats, first_node: int) -> None:
    for node in range(max(start, 0), min(start + WIDTH, len(parent))):
        prefetch(matrix, parent[node] - first_node, 0)
        prefetch(matrix, parent[node] - first_node, matrix.shape[1] - 1)


@inlined
def _gather_rows(matrix: Floats, nodes: Rows, rows: Floats, first: int) -> None:
    for column in range(matrix.shape[1]):
        store_row(rows, first + column, gather(matrix, nodes, column))


@inlined
def _add_to(received: Floats, above: Rows, n_tips: int, count: int, rows: Floats) -> None:
    for lane in range(count):
        row = np.uint64(above[lane] - n_tips)
        for slot in range(received.shape[1]):
            received[row, np.uint64(slot)] += rows[np.uint64(slot), np.uint64(lane)]


@inlined
def _slot(k: int, m: int) -> int:
    return (k * (k + 1) >> 1) + m if k > m else (m * (m + 1) >> 1) + k


@inlined
def _log_of_product(factors: Lanes, rows: Floats, spare: int) -> float:
    store_row(rows, spare, factors)
    logs = 0.0
    for lane in range(WIDTH):
        logs += math.log(rows[spare, lane])
    return logs


@kernel
def downward_draw(parent: Ints, steps: Steps, states: Floats) -> Floats:
    """Turn standard normals (node, factor), in place, into a joint draw of the factors."""
    keep_loops_plain()
    starts, rows, _, _, size = steps
    at = len(rows)
    for k in range(size):
        store_row(rows, k, 0.0)
    for block in range(len(starts) - 2, -1, -1):
        nodes = consecutive(starts[block], starts[block + 1])
        above = picked(parent, nodes)
        if len(parent) > _MANY_NODES:
            _fetch_parents(parent, starts[block] - _AHEAD, states, 0)
        if at < len(rows):
            _gather_rows(states, above, rows, 0)
        for k in range(size - 1, -1, -1):
            at -= size + 2
            noise = square_root(load_row(rows, at + size + 1)) * gather(states, nodes, k)
            value = load_row(rows, at + size) + noise
            for m in range(size):
                value += load_row(rows, at + m) * load_row(rows, m)
            store_row(rows, k, value)
            scatter(states, nodes, k, value)
    return states


@kernel
def downward_moments(parent: Ints, steps: Steps) -> tuple[Floats, Floats]:
    """The conditional mean of the factors at every node, and their covariance as one row."""
    keep_loops_plain()
    starts, rows, _, _, size = steps
    mean, covariance = np.empty((len(parent), size)), np.empty((len(parent), size * size))
    # The working rows hold the covariance, then the mean, then one new row of the covariance.
    at, means, new = len(rows), size * size, size * size + size
    for entry in range(new):
        store_row(rows, entry, 0.0)
    for block in range(len(starts) - 2, -1, -1):
        nodes = consecutive(starts[block], starts[block + 1])
        above = picked(parent, nodes)
        if at < len(rows):
            _gather_rows(covariance, above, rows, 0)
            _gather_rows(mean, above, rows, means)
        for k in range(size - 1, -1, -1):
            at -= size + 2
            value, variance = load_row(rows, at + size), load_row(rows, at + size + 1)
            for m in range(size):
                shared, gain = first_lanes(0), load_row(rows, at + m)
                for n in range(size):
                    shared += load_row(rows, m * size + n) * load_row(rows, at + n)
                store_row(rows, new + m, shared)
                value += gain * load_row(rows, means + m)
                variance += gain * shared
            for m in range(size):
                store_row(rows, k * size + m, load_row(rows, new + m))
                store_row(rows, m * size + k, load_row(rows, new + m))
            store_row(rows, k * size + k, variance)
            store_row(rows, means + k, value)
            scatter(mean, nodes, k, value)
        for entry in range(means):
            scatter(covariance, nodes, entry, load_row(rows, entry))
    return mean, covariance
