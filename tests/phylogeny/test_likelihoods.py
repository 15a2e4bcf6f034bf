"""The sequences' and the traits' likelihoods on a moving tree, against plain formulas."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats
from starts import mode_of
from time_trees import (
    brute_force,
    coalescent,
    data_of,
    evolved,
    generator,
    named,
    site_rates,
)

import pystanpfa as pfa
from pystanpfa.base.progress import Progress
from pystanpfa.data.sequences import Sequences
from pystanpfa.inference.gibbs import GibbsSampler
from pystanpfa.inference.phylogeny import evidence, pruning
from pystanpfa.inference.phylogeny.chain import TreeChain
from pystanpfa.inference.phylogeny.joint import JointChain
from pystanpfa.inference.phylogeny.parsimony import base_sets, n_changes
from pystanpfa.inference.phylogeny.substitution import Substitution, gamma_rates
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Model

SEEDS = st.integers(0, 2**32 - 1)


def computed(states, tree, exchanges, frequencies, rates):
    partials = pruning.Partials.of(Sequences(states), len(rates))
    model = Substitution.of(np.array(exchanges, float), np.array(frequencies), np.array(rates))
    return pruning.log_likelihood(partials, model, tree, tree, math.nan)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(SEEDS, st.integers(3, 5), st.integers(1, 30), st.sampled_from([1, 3, 4]))
def test_pruning_equals_the_sum_over_all_ancestors(seed, n_tips, n_sites, n_rates):
    rng = np.random.default_rng(seed)
    tree, states = coalescent(rng, n_tips, 0.3, 0.5), rng.integers(1, 16, (n_tips, n_sites))
    shape, model = rng.exponential() + 0.05, (rng.exponential(size=6), rng.dirichlet(np.ones(4)))
    expected = brute_force(states, tree, *model, site_rates(shape, n_rates))
    found = computed(states, tree, *model, gamma_rates(shape, n_rates))
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_tree_too_large_for_plain_numbers_does_not_underflow():
    rng = np.random.default_rng(1)
    tree, states = coalescent(rng, 600, 1.0), 1 << rng.integers(4, size=(600, 5))
    exchanges, frequencies = [1, 4, 1, 1, 4, 1], np.array([0.1, 0.2, 0.3, 0.4])
    q, rates, at_root = generator(exchanges, frequencies), [0.5, 1.5], []
    for rate in rates:
        logs = dict(enumerate(np.where((states[..., None] >> np.arange(4)) & 1, 0.0, -np.inf)))
        for node in tree.order:
            logs[node] = sum(
                special.logsumexp(logs[x][:, None], 2, linalg.expm(q * rate * tree.length[x]))
                for x in tree.children[node]
            )
        at_root.append(special.logsumexp(logs[tree.order[-1]], 1, frequencies / 2))
    each = special.logsumexp(at_root, 0)
    assert each.max() < -800
    assert computed(states, tree, exchanges, frequencies, rates) == pytest.approx(each.sum(), 1e-10)


@pytest.mark.parametrize("clock", ["lognormal", "strict"])
def test_the_kept_partials_stay_those_of_the_tree(clock):
    rng = np.random.default_rng(2)
    states = evolved(rng, coalescent(rng, 40, 0.1, 0.4), 60)
    data = data_of(rng.normal(size=(40, 2)), states)
    chain, seen = TreeChain(data, pfa.Phylogeny(clock=clock, substitution="gtr"), rng), set()
    rows = np.empty((1, chain.layout.width))
    for _ in range(20):
        chain.run(rows, 1, adapt=True)
        draw = chain.layout.named(rows[0])
        model = draw["exchange_rates"], draw["base_frequencies"], site_rates(draw["gamma_shape"], 4)
        assert chain.log_likelihood == pytest.approx(computed(states, chain.tree, *model), abs=1e-8)
        seen.add(tuple(chain.tree.parent))
    assert len(seen) == 20


@settings(max_examples=10, deadline=None, derandomize=True)
@given(SEEDS)
def test_parsimony_counts_the_fewest_changes(seed):
    rng = np.random.default_rng(seed)
    tree, states, costs = coalescent(rng, 5), 1 << rng.integers(4, size=(5, 70)), []
    for inner in product([1, 2, 4, 8], repeat=4):
        every = np.vstack([states, np.repeat(np.array(inner)[:, None], 70, axis=1)])
        costs.append((every != every[tree.parent])[tree.parent >= 0].sum(axis=0))
    assert n_changes(base_sets(Sequences(states)), tree) == np.min(costs, axis=0).sum()


def tip_covariance(tree, process, value):
    """From each process's textbook formula."""
    shared = (
        np.array(
            [
                [tree.depths[tree.common_ancestor([a, b])] for a in tree.tip_names]
                for b in tree.tip_names
            ]
        )
        / tree.height
    )
    if process == "ou":
        strength = np.log(2) / value
        shared = np.exp(-2 * strength * (1 - shared)) * -np.expm1(-2 * strength * shared)
        return shared / -np.expm1(-2 * strength)
    if process == "eb":
        return np.expm1(-value * shared) / np.expm1(-value)
    return value * shared + (1 - value) * np.eye(len(shared)) if process == "lambda" else shared


def log_normal(values, covariance):
    seen = ~np.isnan(values)
    return stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(values[seen])


@pytest.mark.parametrize("process", ["bm", "ou", "eb", "lambda"])
@pytest.mark.parametrize("mixed", [None, pfa.Mixed()], ids=["paper", "mixed"])
def test_the_traits_judge_trees_as_the_dense_formula_does(mixed, process):
    rng, n, p, k = np.random.default_rng(3), 7, 4, 2
    values = rng.normal(size=(n, p))
    values[0], values[3, 1] = np.nan, np.nan
    errors = rng.uniform(0, 0.5, (n, p)) if mixed else None
    data = data_of(values, evolved(rng, coalescent(rng, n, 0.1), 30), errors=errors)
    model = Model(k, process=process, mixed=mixed, phylogeny=pfa.Phylogeny())
    of_mixed = {"intercept": np.zeros(p), "own_sd": np.ones(p)} if mixed else {}
    mode = mode_of(rng.normal(size=(k, p)), np.ones(p), np.empty(0), 0.4, 0, 0.0, **of_mixed)
    short = Settings(seed=1, chains=1, warmup=5)
    traits = GibbsSampler(data.on_fixed_tree(), model, short, mode, Progress()).chains[0]
    joint = JointChain(data, model, TreeChain(data, model.phylogeny, rng), traits, 1)
    rows = np.empty((2, joint.layout.width))
    joint.run(rows, 1)
    draw = joint.layout.named(rows[-1])

    def dense(tree):
        shared = tip_covariance(named(tree), process, draw.get(model.process.parameter))
        if not mixed:
            evolution = np.kron(shared + 1000, draw["loadings"].T @ draw["loadings"])
            noise = np.kron(np.eye(n), np.diag(1 / draw["precision"]))
            return log_normal(data.values.ravel(), evolution + noise)
        factors = traits.workspace.state.factors
        left = data.values - draw["intercept"] - factors @ draw["loadings"]
        noise = 1 / draw["precision"] + data.error_variance
        own = [draw["own_sd"][j] ** 2 * shared + np.diag(noise[:, j]) for j in range(p)]
        return sum(map(log_normal, [*left.T, *factors.T], [*own, *[shared] * k]))

    trees = [coalescent(rng, n, 0.3) for _ in range(4)]
    found = [evidence.log_likelihood(joint.evidence(), tree) for tree in trees]
    np.testing.assert_allclose(np.diff(found), np.diff([dense(x) for x in trees]), atol=1e-7)
