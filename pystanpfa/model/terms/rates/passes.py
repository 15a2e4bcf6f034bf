"""What independent columns of values say of the branches' rates, with their states integrated out.

The columns are as in `likelihood.scalar_passes`. Here a node holds the messages of all of them,
since a branch's rate acts on all at once.
"""

import math
from typing import NamedTuple

import numpy as np

from ....base.arrays import Floats, Ints
from ....likelihood import scalar_passes
from ....likelihood.compiled import helper, keep_loops_plain, kernel
from ....likelihood.lanes import WIDTH, aligned, first_lanes, load, load_part, maximum, store, total
from ....likelihood.scalar_passes import Edges
from ....likelihood.special import log

_N_PROPOSALS = 2
# A proposal's variance, over that which the data alone would leave.
_REACH = 4.0
# The product of this many blocks' terms cannot overflow.
_BLOCKS_AT_ONCE = 8


class Columns(NamedTuple):
    """Values (tip, column) in units of each column's noise, and its ratio of evolution to noise."""

    weights: Floats
    values: Floats
    ratios: Floats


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
    return -summed / 2


@helper
def _gather(edges: Edges, columns: Columns, messages: Messages) -> None:
    """Fill in what lies below each node, and what lies above the root."""
    keep_loops_plain()
    parent, variances, pulls = edges
    weights, values, ratios = columns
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
        store(means, len(parent) - 1, start, 0.0)
        store(spreads, len(parent) - 1, start, 0.0)


@kernel
def slopes(edges: Edges, columns: Columns, messages: Messages) -> Floats:
    """The gradient of `log_likelihood` by each branch's log rate."""
    keep_loops_plain()
    _gather(edges, columns, messages)
    parent, variances, pulls = edges
    below_q, below_h, means, spreads = messages
    found = np.empty(len(parent))
    found[-1] = 0.0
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
    information: Floats,
    learning: float,
    rng: np.random.Generator,
) -> None:
    """Move each log rate in turn, given all the others. The variances in `edges` follow.

    `tour` has a node when the walk around the tree enters its branch, and its complement when it
    leaves. The priors are normal. `information` sets the steps, and is learned at this pace.
    """
    keep_loops_plain()
    _gather(edges, columns, messages)
    parent, variances, pulls = edges
    below_q, below_h, means, spreads = messages
    width = below_q.shape[1]
    # If the branch's variance grows by the share d, the log-likelihood gains the sum of
    # (d fits / (1 + d shares) - log(1 + d shares)) / 2. These are the two rows.
    terms = aligned(2, width)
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
        moved = _moved(terms, log_rates[node], centers[node], sd, information[node], rng)
        variances[node] *= math.exp(moved - log_rates[node])
        log_rates[node] = moved
        for start in range(0, width if node >= len(columns.values) else 0, WIDTH):
            added = variances[node] * load_part(columns.ratios, 0, start)
            store(spreads, node, start, load(spreads, node, start) + added)


@helper
def _moved(
    terms: Floats,
    first: float,
    center: float,
    sd: float,
    information: float,
    rng: np.random.Generator,
) -> float:
    """The proposals keep the prior, so a branch of which the data say little is drawn afresh."""
    keep_loops_plain()
    fresh = min(_REACH * information * sd * sd / (1 + information * sd * sd) ** 2, 1.0)
    fresh = 1.0 if information * sd * sd < 1 else fresh
    present = first
    gain = 0.0
    for _ in range(_N_PROPOSALS):
        tried = center + math.sqrt(1 - fresh) * (present - center)
        tried += math.sqrt(fresh) * sd * rng.standard_normal()
        growth = math.exp(tried - first) - 1
        summed = first_lanes(0)
        product = first_lanes(WIDTH)
        for start in range(0, terms.shape[1], WIDTH):
            spread = maximum(1.0 + growth * load(terms, 0, start), 1e-20)
            summed += growth * load(terms, 1, start) / spread
            product *= spread
            if (start // WIDTH + 1) % _BLOCKS_AT_ONCE == 0:
                summed -= log(product)
                product = first_lanes(WIDTH)
        found = total(summed - log(product)) / 2
        if found - gain > -rng.standard_exponential():
            present = tried
            gain = found
    return present
