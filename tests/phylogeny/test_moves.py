"""With no data, every move leaves the prior as it is, and the far-reaching ones also find it."""

from collections import Counter
from functools import cache

import numba
import numpy as np
import pytest
from scipy import stats
from time_trees import coalescent

from pystanpfa import Phylogeny
from pystanpfa.data.sequences import Sequences
from pystanpfa.inference.phylogeny.evidence import Evidence
from pystanpfa.inference.phylogeny.metropolis import Schedule, sweep
from pystanpfa.inference.phylogeny.parsimony import base_sets
from pystanpfa.inference.phylogeny.prior import TreePrior, log_prior, waiting
from pystanpfa.inference.phylogeny.proposals import Move, propose
from pystanpfa.inference.phylogeny.pruning import Partials
from pystanpfa.inference.phylogeny.substitution import Substitution
from pystanpfa.inference.phylogeny.time_tree import EXPOSURE, assign

N_TIPS, SIZE, N_TREES, N_RANKED = 5, 0.7, 2700, 180
LEAST_P = 1e-4
NOTHING = Sequences(np.zeros((N_TIPS, 0)))
AT_INNER_NODES = (Move.NARROW_EXCHANGE, Move.INTERCHANGE, Move.NODE_HEIGHT, Move.SCALE_CLADE)


def schedule_of(moves, keeps_rates, repeats):
    turns = [
        (move, node, keeps_rates, 0.9)
        for move in moves
        for node in range(N_TIPS * (move in AT_INNER_NODES), 2 * N_TIPS - 1)
    ]
    schedule = Schedule.of(turns * repeats)
    schedule.step[:] = 0.3 if moves == [Move.SPREAD_RATES] else 1.0
    return schedule


def mover(schedule, clades=(), **model):
    model = {"population_size": SIZE} | model
    prior, rng = TreePrior.of(Phylogeny(**model), N_TIPS, list(clades)), np.random.default_rng(1)
    equal = Substitution.of(np.ones(6), np.full(4, 0.25), np.ones(1))
    rest = prior, Evidence.none(), Partials.of(NOTHING, 1), equal, base_sets(NOTHING), 0.0, 0.0, rng

    def move(tree):
        moved = tree.copy()
        sweep(schedule, moved, tree.copy(), *rest)
        return moved

    return move


def chain(move, start):
    trees = [start]
    for _ in range(N_TREES + 20):
        trees.append(move(trees[-1]))
    return trees[-N_TREES:]


@cache
def exact_draws(is_relaxed):
    rng = np.random.default_rng(0)
    sds = rng.exponential(1 / 3, N_TREES) * is_relaxed
    return [coalescent(rng, N_TIPS, SIZE, sd) for sd in sds]


def ranked(tree):
    below = {tip: frozenset([tip]) for tip in range(N_TIPS)}
    for node in tree.order:
        below[node] = below[tree.children[node, 0]] | below[tree.children[node, 1]]
    return tuple(below[node] for node in tree.order)


def gaps(trees):
    return np.diff([tree.height[tree.order] for tree in trees], prepend=0)


def p_of_equal_shares(trees, n_kinds=N_RANKED):
    counts = list(Counter(map(ranked, trees)).values())
    return stats.chisquare(counts + [0] * (n_kinds - len(counts))).pvalue


def p_values(trees, is_relaxed):
    """Of the ranked topologies, each time between coalescences, the clock's sd, and the rates."""
    lineages = np.arange(N_TIPS, 1, -1)
    scaled = gaps(trees) * lineages * (lineages - 1) / (2 * SIZE)
    found = {"topology": p_of_equal_shares(trees)}
    found |= {f"gap {i}": stats.kstest(x, "expon").pvalue for i, x in enumerate(scaled.T)}
    if is_relaxed:
        sds = np.array([tree.scalars[0] for tree in trees])
        # The root's branches, which some moves alone touch, come last.
        nodes = [tree.children[tree.order].ravel() for tree in trees]
        rates = [
            x.length[at] / (x.height[x.parent[at]] - x.height[at])
            for x, at in zip(trees, nodes, strict=True)
        ]
        variance = np.log1p(sds**2)[:, None]
        normal = (np.log(rates) + variance / 2) / np.sqrt(variance)
        found["clock"] = stats.kstest(3 * sds, "expon").pvalue
        found["rates"] = stats.kstest(normal.ravel(), "norm").pvalue
        found["root's rates"] = stats.kstest(normal[:, -2:].ravel(), "norm").pvalue
    return found


def usual_turns():
    for is_relaxed in (True, False):
        usual = Schedule.usual(N_TIPS, is_relaxed)
        for move, keeps in sorted(set(zip(usual.move.tolist(), usual.keeps_rates, strict=True))):
            label = f"{Move(move).name}-{'rates' if keeps else 'lengths'}-{is_relaxed}"
            yield pytest.param(Move(move), bool(keeps), is_relaxed, id=label)


@pytest.mark.parametrize(("move", "keeps_rates", "is_relaxed"), list(usual_turns()))
def test_each_move_keeps_the_prior(move, keeps_rates, is_relaxed):
    before = exact_draws(is_relaxed)
    step = mover(schedule_of([move], keeps_rates, 5), clock="lognormal" if is_relaxed else "strict")
    after = [step(tree) for tree in before]
    moved = [
        any((a != b).any() for a, b in zip(x[:5], y[:5], strict=True))
        or x.scalars[0] != y.scalars[0]
        for x, y in zip(before, after, strict=True)
    ]
    assert np.mean(moved) > 0.1
    found = p_values(after, is_relaxed)
    assert min(found.values()) > LEAST_P, found


@pytest.mark.parametrize(
    "moves",
    [
        [Move.SUBTREE_SLIDE],
        [Move.WILSON_BALDING],
        [Move.NARROW_EXCHANGE, Move.NODE_HEIGHT],
        [Move.WIDE_EXCHANGE, Move.NODE_HEIGHT],
    ],
    ids=lambda moves: moves[0].name,
)
def test_a_move_that_can_reach_all_trees_finds_the_prior(moves):
    trees = chain(mover(schedule_of(moves, True, 40), clock="strict"), exact_draws(False)[0])
    found = p_values(trees, False)
    assert min(found.values()) > LEAST_P, found


def usual_times(repeats, is_relaxed):
    usual = Schedule.usual(N_TIPS, is_relaxed)
    usual.step[:] = 0.8
    return Schedule(*(np.tile(array, repeats) for array in usual))


def test_the_whole_sweep_finds_the_prior():
    found = p_values(chain(mover(usual_times(8, True)), exact_draws(True)[0]), True)
    assert min(found.values()) > LEAST_P, found


def test_yule_prior_gives_its_birth_rate_and_its_waits():
    model = {"clock": "strict", "tree_prior": "yule", "population_size": None}
    step = mover(usual_times(6, False), **model)
    trees = chain(lambda tree: step(step(step(tree))), exact_draws(False)[0])[::3]
    prior = TreePrior.of(Phylogeny(**model), N_TIPS, [])
    rates = np.array([tree.scalars[EXPOSURE] / waiting(prior, tree) for tree in trees])
    assert stats.kstest(np.log(rates), stats.norm(1, 1.5).cdf).pvalue > LEAST_P
    waits = gaps(trees) * np.arange(N_TIPS, 1, -1) * rates[:, None]
    assert all(stats.kstest(each, "expon").pvalue > LEAST_P for each in waits.T)
    assert p_of_equal_shares(trees) > LEAST_P


def test_forced_clades_leave_the_other_trees_equally_likely():
    clades = frozenset({0, 1, 2}), frozenset({0, 1})
    allowed = [tree for tree in exact_draws(False) if set(clades) <= set(ranked(tree))]
    step = mover(usual_times(6, False), [sorted(x) for x in clades], clock="strict")
    trees = chain(step, allowed[0])
    assert set(map(ranked, trees)) == set(map(ranked, allowed))
    assert p_of_equal_shares(trees, len(set(map(ranked, allowed)))) > LEAST_P


@numba.njit
def _with_share_of_ratio(share, schedule, prior, tree, tried, rng):
    for turn in range(len(schedule.move)):
        assign(tried, tree)
        move, node, keeps = schedule.move[turn], schedule.node[turn], schedule.keeps_rates[turn]
        ratio = propose(move, node, schedule.step[turn], keeps, prior.is_relaxed, tree, tried, rng)
        if ratio > -np.inf:
            gain = share * ratio + log_prior(prior, tried) - log_prior(prior, tree)
            if gain > -rng.standard_exponential():
                assign(tree, tried)


@pytest.mark.parametrize("share", [1.0, 0.0])
@pytest.mark.parametrize("move", [Move.SUBTREE_SLIDE, Move.WILSON_BALDING, Move.NODE_HEIGHT])
def test_a_hastings_ratio_left_out_is_caught(move, share):
    prior = TreePrior.of(Phylogeny(clock="strict", population_size=SIZE), N_TIPS, [])
    schedule, rng = schedule_of([move], True, 5), np.random.default_rng(2)
    trees = [tree.copy() for tree in exact_draws(False)]
    for tree in trees:
        _with_share_of_ratio(share, schedule, prior, tree, tree.copy(), rng)
    assert (min(p_values(trees, False).values()) > LEAST_P) == bool(share)
