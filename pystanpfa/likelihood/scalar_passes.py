"""Passes over the tree for one state, run for several traits side by side.

Trait j is a copy of the process from 0, with variance `ratio[j]` times that of its noise, so its
covariance is proportional to A = ratio[j] C + I over its observed tips. `observed` has 1 or 0 for
each cell, or is a single row of ones. The traits are taken in blocks of `WIDTH`, and the last block
may overlap the one before.
"""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints
from .branches import Branches
from .compiled import helper, inlined, keep_loops_plain, kernel
from .lanes import (
    WIDTH,
    Lanes,
    aligned,
    binary_exponent,
    load,
    load_part,
    maximum,
    square_root,
    store,
    store_part,
    two_to,
)
from .normals import normal_rows
from .special import log

# Where a node's message exp(h x - q x² / 2) lies in its row of the scratch space.
_Q = 0
_H = WIDTH
# The product of this many crossings cannot overflow.
_NODES_AT_ONCE = 4


class Edges(NamedTuple):
    """`Branches` with one state."""

    parent: Ints
    variance: Floats
    pull: Floats

    @classmethod
    def of(cls, branches: Branches) -> "Edges":
        return cls(branches.parent, branches.variance[:, 0].copy(), branches.pull[:, 0].copy())


@inlined
def _block_start(nominal: int, n_traits: int) -> int:
    return max(min(nominal, n_traits - WIDTH), 0)


@helper
def _upward(
    edges: Edges,
    observed: Floats,
    values: Floats,
    ratios: Floats,
    start: int,
    messages: Floats,
    terms: Floats,
) -> None:
    """For one block of traits, write log det A and y' A^-1 y in the first two rows of `terms`.

    `messages` receives the last nodes' messages, each after it has crossed the variance of its
    branch. It must have room for all but the tips.
    """
    keep_loops_plain()
    parent, variances, pulls = edges
    n_tips = len(values)
    n_left_out = len(parent) - len(messages)
    ratio = load_part(ratios, 0, start)
    squares: Lanes = ratio * 0.0
    powers = squares
    product = squares + 1.0
    for node in range(n_tips - n_left_out, len(messages)):
        store(messages, node, _Q, 0.0)
        store(messages, node, _H, 0.0)
    for node in range(len(parent) - 1):
        added = variances[node] * ratio
        pull = pulls[node]
        above = parent[node] - n_left_out
        if node < n_tips:
            q = load_part(observed, min(node, len(observed) - 1), start)
            value = load_part(values, node, start)
            spread = 1.0 + added * q
            q = q / spread
            h = q * value
            squares += h * value
        else:
            q = load(messages, node - n_left_out, _Q)
            below = load(messages, node - n_left_out, _H)
            spread = 1.0 + added * q
            kept = 1.0 / spread
            q = kept * q
            h = kept * below
            squares -= added * h * below
        if node >= n_left_out:
            store(messages, node - n_left_out, _Q, q)
            store(messages, node - n_left_out, _H, h)
        store(messages, above, _Q, load(messages, above, _Q) + pull * pull * q)
        store(messages, above, _H, load(messages, above, _H) + pull * h)
        # One logarithm for all branches: it costs more than the rest of a crossing.
        product *= spread
        if node % _NODES_AT_ONCE == 0:
            power = binary_exponent(product)
            product *= two_to(0.0 - power)
            powers += power
    store_part(terms, 0, start, log(product) + math.log(2) * powers)
    store_part(terms, 1, start, squares)


@kernel
def log_terms(edges: Edges, observed: Floats, values: Floats, ratio: Floats) -> Floats:
    """Each trait's log det A and y' A^-1 y, and the q and h that the root receives: four rows."""
    keep_loops_plain()
    n_traits = len(ratio)
    ratios = ratio.reshape((1, len(ratio)))
    n_inner = len(edges.parent) - len(values)
    messages = aligned(n_inner, 2 * WIDTH)
    terms = np.empty((4, n_traits))
    for block in range(0, n_traits, WIDTH):
        start = _block_start(block, n_traits)
        _upward(edges, observed, values, ratios, start, messages, terms)
        store_part(terms, 2, start, load(messages, n_inner - 1, _Q))
        store_part(terms, 3, start, load(messages, n_inner - 1, _H))
    return terms


@kernel
def draw(
    edges: Edges,
    observed: Floats,
    values: Floats,
    ratio: Floats,
    noise_sd: Floats,
    drawn: Floats,
    rng: np.random.Generator,
) -> None:
    """Fill `drawn` with a joint draw of the process at its rows, which are the first nodes."""
    (parent, variances, pulls) = edges
    n_traits = len(ratio)
    ratios = ratio.reshape((1, n_traits))
    noise_sds = noise_sd.reshape((1, n_traits))
    messages = aligned(len(parent), 2 * WIDTH)
    terms = np.empty((2, n_traits))
    for block in range(0, n_traits, WIDTH):
        start = _block_start(block, n_traits)
        _upward(edges, observed, values, ratios, start, messages, terms)
        normals = normal_rows(len(parent), rng)
        rates = load_part(ratios, 0, start)
        sds = load_part(noise_sds, 0, start)
        store(messages, len(parent) - 1, _H, 0.0)
        for node in range(len(parent) - 2, -1, -1):
            added = variances[node] * rates
            kept = maximum(1.0 - added * load(messages, node, _Q), 0.0)
            value = kept * pulls[node] * load(messages, parent[node], _H)
            value += added * load(messages, node, _H)
            value += sds * load(normals, node, 0) * square_root(added * kept)
            store(messages, node, _H, value)
            if node < len(drawn):
                store_part(drawn, node, start, value)


@kernel
def moments(
    edges: Edges, observed: Floats, values: Floats, ratio: Floats, with_variances: bool
) -> tuple[Floats, Floats, Floats]:
    """Each node's conditional mean, a second matrix (node, trait), and three rows of terms.

    `with_variances` makes the second the conditional variances, in units of the noise's. Otherwise
    it is the slopes G, of which `accumulate` makes C A^-1 y, so that G' G is (A^-1 y)' C (A^-1 y).
    The terms are the first two of `log_terms`, and the trace of C A^-1.
    """
    (parent, variances, pulls) = edges
    n_traits = len(ratio)
    root = len(parent) - 1
    ratios = ratio.reshape((1, n_traits))
    messages = aligned(root + 1, 2 * WIDTH)
    terms = np.empty((3, n_traits))
    means = np.empty((root + 1, n_traits))
    second = np.empty((root + 1, n_traits))
    for block in range(0, n_traits, WIDTH):
        start = _block_start(block, n_traits)
        _upward(edges, observed, values, ratios, start, messages, terms)
        rates = load_part(ratios, 0, start)
        trace = rates * 0.0
        # On the way down, each node's message gives way to its variance and mean.
        store(messages, root, _Q, 0.0)
        store(messages, root, _H, 0.0)
        store_part(means, root, start, 0.0)
        store_part(second, root, start, 0.0)
        for node in range(root - 1, -1, -1):
            variance = variances[node]
            pull = pulls[node]
            above = parent[node]
            added = variance * rates
            q = load(messages, node, _Q)
            mean = pull * load(messages, above, _H)
            spread = pull * pull * load(messages, above, _Q)
            surprise = load(messages, node, _H) - q * mean
            kept = maximum(1.0 - added * q, 0.0)
            trace += variance * q * (1.0 - q * spread)
            mean = mean + added * surprise
            spread = kept * (kept * spread + added)
            store(messages, node, _Q, spread)
            store(messages, node, _H, mean)
            store_part(means, node, start, mean)
            store_part(
                second, node, start, spread if with_variances else math.sqrt(variance) * surprise
            )
        store_part(terms, 2, start, trace)
    return means, second, terms


@kernel
def accumulate(edges: Edges, steps: Floats) -> Floats:
    """The process at every node, in place of its standardised steps (node, copy)."""
    root = len(edges.parent) - 1
    n_copies = steps.shape[1]
    for j in range(n_copies):
        steps[root, j] = 0.0
    for signed in range(root - 1, -1, -1):
        node = np.uint64(signed)
        above = np.uint64(edges.parent[signed])
        sd = math.sqrt(edges.variance[node])
        pull = edges.pull[node]
        for j in range(n_copies):
            steps[node, j] = pull * steps[above, j] + sd * steps[node, j]
    return steps


@kernel
def regression_sums(
    edges: Edges, observed: Floats, values: Floats, predictors: Floats, ratio: Floats
) -> Floats:
    """For X, the predictors (tip, predictor) and then y: each trait's X' A^-1 X.

    The traits are on the last axis. The first has the lower triangle, row by row.
    """
    (parent, variances, pulls) = edges
    (n_tips, n_traits) = values.shape
    size = predictors.shape[1] + 1
    ratios = ratio.reshape((1, n_traits))
    n_slots = size * (size + 1) // 2
    sums = np.empty((n_slots, n_traits))
    totals = np.empty((n_slots, WIDTH))
    # An internal node's row has the h of each column of X, and then q.
    messages = np.empty((len(parent) - n_tips, (size + 1) * WIDTH))
    before = np.empty((size, WIDTH))
    for block in range(0, n_traits, WIDTH):
        start = _block_start(block, n_traits)
        rates = load_part(ratios, 0, start)
        messages.fill(0.0)
        totals.fill(0.0)
        for node in range(len(parent) - 1):
            added = variances[node] * rates
            pull = pulls[node]
            above = parent[node] - n_tips
            if node < n_tips:
                q = load_part(observed, min(node, len(observed) - 1), start)
                kept = q / (1.0 + added * q)
                q = kept
                weight = kept
                for k in range(size - 1):
                    store(before, k, 0, predictors[node, k])
                store(before, size - 1, 0, load_part(values, node, start))
            else:
                q = load(messages, node - n_tips, size * WIDTH)
                kept = 1.0 / (1.0 + added * q)
                q = kept * q
                weight = 0.0 - added * kept
                for k in range(size):
                    store(before, k, 0, load(messages, node - n_tips, k * WIDTH))
            slot = 0
            for k in range(size):
                h = load(before, k, 0)
                store(
                    messages, above, k * WIDTH, load(messages, above, k * WIDTH) + pull * kept * h
                )
                h *= weight
                for m in range(k + 1):
                    store(totals, slot, 0, load(totals, slot, 0) + h * load(before, m, 0))
                    slot += 1
            store(
                messages, above, size * WIDTH, load(messages, above, size * WIDTH) + pull * pull * q
            )
        for slot in range(n_slots):
            store_part(sums, slot, start, load(totals, slot, 0))
    return sums
