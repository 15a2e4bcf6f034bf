"""The likelihood of a table with missing cells, at a state in each of the `lanes`.

A clade's message is a mean and a covariance for the traits that are observed in it, so no branch
may have a pull. A branch then only adds to that covariance, and joining two clades costs only as
much as they have traits in common (Felsenstein 1973).
"""

import math

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood.compiled import inlined, keep_loops_plain, kernel
from ...likelihood.lanes import (
    WIDTH,
    Lanes,
    aligned,
    binary_exponent,
    first_lanes,
    load_row,
    square_root,
    store_row,
    two_to,
)
from ...likelihood.scalar_passes import Edges
from ...likelihood.special import log
from .sparse import Pattern

# Large clades go first, so the messages that wait are no more than the bits in the number of tips.
_MOST_WAITING = 26


@kernel
def to_root(
    edges: Edges, pattern: Pattern, centered: Floats, states: Floats
) -> tuple[Floats, Floats]:
    """The log density of the contrasts, and the root's message.

    `states` has a line for each entry of the evolutionary covariance, and then for each noise's
    variance. A message has the same layout, with its mean in the place of the noise.
    """
    keep_loops_plain()
    parent, variances, _ = edges
    starts, traits, _, _, order = pattern
    n_tips, n_traits = centered.shape
    means = n_traits * n_traits
    each = means + n_traits
    room = aligned(_MOST_WAITING * each + n_traits * (2 * n_traits + 1), WIDTH)
    # The traits of each waiting message, as bits, and room for two lists of traits.
    has = np.zeros(_MOST_WAITING, np.int64)
    listed = np.empty((2, n_traits), np.int64)
    is_started = np.zeros(len(parent), np.bool_)
    squares = first_lanes(0)
    powers = first_lanes(0)
    determinant = first_lanes(WIDTH)
    top = -1
    for node in order[:-1]:
        variance = variances[node]
        low = starts[node]
        if node < n_tips:
            top += 1
            has[top] = 0
        at = top * each
        for a in range(low, starts[node + 1]):
            j = traits[np.uint64(a)]
            for b in range(low, a + 1):
                slot = j * n_traits + traits[np.uint64(b)]
                added = variance * load_row(states, slot)
                if node >= n_tips:
                    added += load_row(room, at + slot)
                store_row(room, at + slot, added)
            if node < n_tips:
                has[top] |= 1 << j
                slot = at + j * (n_traits + 1)
                store_row(room, slot, load_row(room, slot) + load_row(states, means + j))
                store_row(room, at + means + j, centered[node, np.uint64(j)])
        if not is_started[parent[node]]:
            is_started[parent[node]] = True
            continue
        top -= 1
        if has[top + 1]:
            first = has[top]
            second = has[top + 1]
            n_both = _list(first & second, listed, 0)
            n_either = _list(first | second, listed, 1)
            for a in range(n_both):
                spread, gap = _whiten(room, at - each, at, first, listed, n_both, n_either, a)
                squares += gap * gap
                determinant *= spread
                power = binary_exponent(determinant)
                determinant *= two_to(0.0 - power)
                powers += power
            _join(room, at - each, at, first, listed, n_both, n_either)
            has[top] = first | second
    totals = np.empty((1, WIDTH))
    store_row(totals, 0, -0.5 * (squares + log(determinant) + math.log(2) * powers))
    return totals, room[:each]


@inlined
def _list(bits: int, listed: Ints, line: int) -> int:
    count = 0
    for j in range(listed.shape[1]):
        listed[line, np.uint64(count)] = j
        count += (bits >> j) & 1
    return count


@inlined
def _whiten(
    room: Floats,
    one: int,
    other: int,
    of_one: int,
    listed: Ints,
    n_both: int,
    n_either: int,
    a: int,
) -> tuple[Lanes, Lanes]:
    """Take the difference between the two values of their common trait a, less the earlier ones.

    In column a of the working space, put its covariances with the later differences and with every
    trait, and its distance from 0, each over its sd. Returns its variance and that distance.
    """
    n_traits = listed.shape[1]
    work = len(room) - n_traits * (2 * n_traits + 1)
    j = listed[0, np.uint64(a)]
    own = work + a * n_both
    spread = first_lanes(0)
    per_sd = first_lanes(0)
    left = first_lanes(0)
    for b in range(a, n_both + n_either + 1):
        if b < n_both:
            slot = listed[0, np.uint64(b)] * n_traits + j
            left = load_row(room, one + slot) + load_row(room, other + slot)
        elif b < n_both + n_either:
            m = listed[1, np.uint64(b - n_both)]
            is_ones = (of_one >> m) & 1
            slot = other + (one - other) * is_ones + max(j, m) * n_traits + min(j, m)
            left = (2.0 * is_ones - 1.0) * load_row(room, slot)
        else:
            slot = n_traits * n_traits + j
            left = load_row(room, other + slot) - load_row(room, one + slot)
        line = work + b * n_both
        for c in range(a):
            left -= load_row(room, own + c) * load_row(room, line + c)
        if b == a:
            spread = left
            per_sd = 1.0 / square_root(left)
        left *= per_sd
        store_row(room, line + a, left)
    return spread, left


@inlined
def _join(
    room: Floats, one: int, other: int, of_one: int, listed: Ints, n_both: int, n_either: int
) -> None:
    """Give the first message the other's further traits, and condition it on the differences."""
    n_traits = listed.shape[1]
    means = n_traits * n_traits
    first = len(room) - n_traits * (2 * n_traits + 1) + n_both * n_both
    gaps = first + n_either * n_both
    for a in range(n_either):
        j = listed[1, np.uint64(a)]
        is_ones = (of_one >> j) & 1
        source = other + (one - other) * is_ones
        own = first + a * n_both
        mean = load_row(room, source + means + j)
        for c in range(n_both):
            mean += load_row(room, own + c) * load_row(room, gaps + c)
        store_row(room, one + means + j, mean)
        for b in range(a + 1):
            m = listed[1, np.uint64(b)]
            entry = first_lanes(0)
            if (of_one >> m) & 1 == is_ones:
                entry = load_row(room, source + j * n_traits + m)
            line = first + b * n_both
            for c in range(n_both):
                entry -= load_row(room, own + c) * load_row(room, line + c)
            store_row(room, one + j * n_traits + m, entry)
