"""One sweep of moves over the tree, each accepted on the sequences and the traits together."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...base.arrays import Bools, Floats, Ints
from ...likelihood.compiled import kernel
from . import evidence, pruning
from .evidence import Evidence
from .parsimony import n_changes
from .prior import TreePrior, draw_exposure, has_clades, log_prior
from .proposals import Move, propose
from .pruning import Partials
from .substitution import Substitution
from .time_tree import TimeTree, assign

_ACCEPTANCE = 0.35
_LARGEST_STEP = 3.0
# A move is first judged by its prior and, if it may reach far, by this log cost for each further
# change that parsimony needs. Only what exceeds the leeway counts, so close calls go on.
_COST_OF_CHANGE = 0.25
_LEEWAY = 3.0
# Parsimony can be misled by long branches, so some moves are judged without it.
_WITHOUT_PARSIMONY = 0.1
# Warm-up learns where swaps of neighbours come close to being accepted. Elsewhere they get rare.
_LEAST_CHANCE = 0.02
_CLOSE = 3.0

# How often each move is made in a sweep: at each node, at each inner node, or in all. Each has two
# counts, for keeping the lengths and for keeping the rates. A strict clock can only keep its rates.
_AT_NODES = {
    Move.BRANCH_LENGTH: (0.5, 0),
    Move.SUBTREE_SLIDE: (0, 0.25),
    Move.WIDE_EXCHANGE: (0, 0.25),
    Move.WILSON_BALDING: (0, 0.25),
}
_AT_INNER_NODES = {
    Move.NODE_HEIGHT: (2, 0.5),
    Move.SCALE_CLADE: (1, 0),
    Move.NARROW_EXCHANGE: (0, 2),
    Move.INTERCHANGE: (3, 0),
    Move.ROOT_WALK: (2, 0),
    Move.ROOT_JUMP: (1, 0),
}
_IN_ALL = {
    Move.ROOT_SPLIT: (2, 0),
    Move.SCALE_TREE: (4, 0.5),
    Move.BEND_TIME: (4, 0),
    Move.CLOCK_SD: (4, 0),
    Move.SPREAD_RATES: (2, 0),
}
# Few branches say little about the sd of their rates, which is then the slowest to mix. On such a
# tree the moves that free it are cheap, so they are made at every node.
_SMALL_TREE = 30
_ON_SMALL_TREES = {
    Move.BRANCH_LENGTH: (1, 0),
    Move.CLOCK_SD: (1, 0),
    Move.SPREAD_RATES: (1, 0),
}


class Schedule(NamedTuple):
    """The moves of a sweep, each with its node, its chance of being made, and its own step."""

    move: Ints
    node: Ints
    keeps_rates: Bools
    chance: Floats
    step: Floats

    @classmethod
    def of(cls, turns: list[tuple[Move, int, bool, float]]) -> "Schedule":
        move, node, keeps_rates, chance = zip(*turns, strict=True)
        arrays = np.array(move, np.int64), np.array(node), np.array(keeps_rates)
        return cls(*arrays, np.array(chance, float), np.full(len(turns), 0.3))

    @classmethod
    def usual(cls, n_tips: int, is_relaxed: bool) -> "Schedule":
        """A node's moves come together, so that its partials stay in the processor's cache."""
        turns = []
        for node in range(2 * n_tips):
            tables = _AT_NODES | (_AT_INNER_NODES if node >= n_tips else {})
            tables |= _ON_SMALL_TREES if n_tips <= _SMALL_TREE else {}
            for move, counts in (tables if node < 2 * n_tips - 1 else _IN_ALL).items():
                for keeps_rates, count in zip((False, True), counts, strict=True):
                    if keeps_rates or is_relaxed:
                        turns += [(move, node, keeps_rates, min(count, 1))] * math.ceil(count)
        return cls.of(turns)


@kernel
def sweep(
    schedule: Schedule,
    tree: TimeTree,
    tried: TimeTree,
    prior: TreePrior,
    traits: Evidence,
    partials: Partials,
    model: Substitution,
    sets: NDArray[np.uint64],
    of_sequences: float,
    adaptation: float,
    rng: np.random.Generator,
) -> float:
    """Move `tree`, with `tried` as scratch space. Returns the sequences' new log-likelihood.

    The acceptance is delayed: the second stage takes back the whole of the first one's guess. That
    keeps the posterior, since the guess for the way back is the same with its sign changed.
    """
    draw_exposure(prior, tree, rng)
    of_prior = log_prior(prior, tree)
    of_traits = evidence.log_likelihood(traits, tree)
    changes = n_changes(sets, tree)
    for turn, move in enumerate(schedule.move):
        if rng.random() >= schedule.chance[turn]:
            continue
        assign(tried, tree)
        node = schedule.node[turn]
        step = schedule.step[turn]
        keeps_rates = schedule.keeps_rates[turn]
        gain = propose(move, node, step, keeps_rates, prior.is_relaxed, tree, tried, rng)
        is_accepted = False
        is_rearranged = move <= Move.SUBTREE_SLIDE
        if gain > -math.inf and (not is_rearranged or has_clades(prior, tried)):
            new_prior = log_prior(prior, tried)
            new_traits = of_traits
            new_changes = changes
            if is_rearranged and move not in (Move.ROOT_WALK, Move.ROOT_JUMP):
                new_changes = n_changes(sets, tried)
            gain += new_prior - of_prior
            is_swap = move in (Move.NARROW_EXCHANGE, Move.INTERCHANGE)
            cost = _COST_OF_CHANGE * (not is_swap and rng.random() >= _WITHOUT_PARSIMONY)
            guess = gain - cost * (new_changes - changes)
            guess = math.copysign(max(abs(guess) - _LEEWAY, 0.0), guess)
            if math.isfinite(gain) and guess > -rng.standard_exponential():
                if move <= Move.BEND_TIME:
                    new_traits = evidence.log_likelihood(traits, tried)
                new_sequences = pruning.log_likelihood(partials, model, tried, tree, of_sequences)
                gain += new_traits - of_traits + new_sequences - of_sequences
                if adaptation and is_swap and math.isfinite(gain):
                    chance = min(_LEAST_CHANCE + 4 * math.exp(min(gain, 0.0) / _CLOSE), 1.0)
                    schedule.chance[turn] += min(adaptation, 0.2) * (chance - schedule.chance[turn])
                if gain - guess > -rng.standard_exponential():
                    pruning.keep(partials, tried)
                    assign(tree, tried)
                    of_prior = new_prior
                    of_traits = new_traits
                    of_sequences = new_sequences
                    changes = new_changes
                    is_accepted = True
        # The root has no branch, and its turns say nothing of the step that it may later need.
        if (
            adaptation
            and move >= Move.SUBTREE_SLIDE
            and (node != tree.order[-1] or gain > -math.inf)
        ):
            tuned = step * math.exp(adaptation * (is_accepted - _ACCEPTANCE))
            schedule.step[turn] = min(tuned, _LARGEST_STEP)
    return of_sequences
