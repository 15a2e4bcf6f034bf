"""Whole fits of the mixed model, on data that suit it and on data that do not."""

from dataclasses import replace

import numpy as np
import oracle
import pytest

import pystanpfa as pfa
from pystanpfa.base.progress import Progress
from pystanpfa.data import Data
from pystanpfa.data.tree import Tree
from pystanpfa.inference.search import search_modes
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(data, n_factors, **options):
    return pfa.fit(data, n_factors, **{"model": "mixed", "seed": 1, "progress": False} | options)


def true_correlations(sim):
    rates = sim.loadings.T @ sim.loadings + np.diag(sim.own_sd**2)
    sd = np.sqrt(rates.diagonal())
    return (rates / np.outer(sd, sd))[np.triu_indices(len(sd), 1)]


def says(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize("n_shared", [0, 5])
def test_correlations_are_right_where_traits_evolve_on_their_own(n_shared):
    loadings = [[1.0] * n_shared + [0.0] * (10 - n_shared)]
    sim = pfa.simulate(
        100, model="mixed", loadings=loadings, precision=25, standardize="each", seed=2
    )
    result, truth = fit(sim.data, 2), true_correlations(sim)
    table = result.correlations()
    assert result.converged
    assert ((table["lower"] <= truth) & (truth <= table["upper"])).mean() >= 0.9
    assert np.abs(table["mean"] - truth).mean() < 0.1
    assert result.n_effective_factors == bool(n_shared)
    assert not says(result, "rival mode")
    assert not says(result, "partly reflect")


def test_a_rare_independent_binary_trait_is_imputed_near_its_frequency():
    rng = np.random.default_rng(3)
    plain = pfa.simulate(300, 6, 1, model="mixed", seed=3).data
    values = plain.measured.copy()
    values[:, 0] = np.where(np.arange(300) < 30, np.nan, rng.permutation(np.arange(300) % 10 == 0))
    traits = (replace(plain.traits[0], kind="binary", levels=("0", "1")), *plain.traits[1:])
    result = fit(Data.from_arrays(values, plain.tree, traits), 1, draws=200, chains=2)
    assert result.impute()["mean"].mean() == pytest.approx(np.nanmean(values[:, 0]), abs=0.03)


@pytest.mark.parametrize("n_traits", [6, 35])
def test_duplicated_columns_and_identical_tips_at_distance_zero(n_traits):
    sim = pfa.simulate(30, n_traits, 1, model="mixed", seed=4)
    tree, values = sim.data.tree, sim.data.measured.copy()
    lengths = tree.lengths.copy()
    for node in range(tree.n_tips, tree.n_nodes):
        if max(pair := list(tree.children[node])) < tree.n_tips:
            lengths[pair], values[pair] = 0.0, values[pair[0]]
    values[:, 1] = values[:, 0]
    result = fit(
        Data.from_arrays(values, Tree(tree.parent, lengths, tree.tip_names)), 2, draws=150, chains=2
    )
    assert np.isfinite(result.summary()[["mean", "sd"]]).all(axis=None)
    assert result.correlations(["trait_1", "trait_2"])["lower"].item() > 0.99
    assert (result.draws["posterior"]["precision"] ** -0.5).min() > 0.001


def test_the_answer_does_not_depend_on_the_units():
    sim = pfa.simulate(40, 5, 1, model="mixed", missing=0.1, seed=5)
    values = sim.data.measured * [1e4, 1e-3, 1, 30, 0.2] + [1e6, 0, -5, 100, 0]
    each, none = (
        fit(Data.from_arrays(values, sim.data.tree, standardize=how), 1) for how in ("each", "none")
    )
    a, b = each.impute(), none.impute()
    assert (np.abs(a["mean"] - b["mean"]) < 0.15 * a["sd"]).all()
    # Each fit has at least 400 effective draws, so this is four errors of the difference.
    a, b = each.correlations(), none.correlations()
    assert (np.abs(a["mean"] - b["mean"]) < 4 * np.sqrt(2 / 400) * a["sd"]).all()
    assert not says(none, "units")


def test_the_pilot_finds_both_of_two_rival_factors():
    loadings = np.kron(np.eye(2), np.full(4, 1.0))
    sim = pfa.simulate(
        100, model="mixed", loadings=loadings, own_sd=0.3, precision=25, standardize="each", seed=6
    )
    modes = search_modes(sim.data, Model(1, mixed=pfa.Mixed()), Settings(seed=1), Progress())
    assert sorted(np.abs(mode.loadings[0]).argmax() // 4 for mode in modes) == [0, 1]
    assert min(mode.n_starts for mode in modes) > 1
    assert (
        len(search_modes(sim.data, Model(2, mixed=pfa.Mixed()), Settings(seed=1), Progress())) == 1
    )


@pytest.mark.parametrize(
    ("loadings", "n_factors", "words"),
    [
        ([[1, 1, 1, 1]], 2, "With 4 traits, the data cannot tell 2 shared factors"),
        ([[1, 1, 0, 0, 0, 0]], 1, 'Factor 1 clearly loads on "trait_1"'),
        ([[1, 1, 1]], 1, None),
        ([[1, 1]], 0, None),
    ],
)
def test_an_unidentified_split_is_said_and_an_identified_one_is_not(loadings, n_factors, words):
    sim = pfa.simulate(150, model="mixed", loadings=loadings, own_sd=0.5, precision=25, seed=7)
    result = fit(sim.data, n_factors, draws=200, chains=2)
    assert says(result, words) if words else not says(result, "partly reflect")


def test_the_seed_fixes_the_draws_whatever_the_jobs():
    data = pfa.simulate(20, 4, 1, model="mixed", missing=0.1, seed=8).data
    one, two = (fit(data, 1, draws=10, jobs=jobs).draws["posterior"] for jobs in (1, 2))
    assert one.equals(two)


@pytest.mark.parametrize("n_traits", [4, 32])
@pytest.mark.parametrize("trees", ["pooled", "joint"])
def test_a_sample_of_trees(trees, n_traits):
    rng = np.random.default_rng(9)
    sim = pfa.simulate(
        oracle.random_tree(rng, 25), n_traits, 1, model="mixed", precision=30, missing=0.1, seed=9
    )
    sample = (oracle.random_tree(rng, 25, "polytomy"), sim.data.tree)
    data = replace(sim.data, trees=sample, source_trees=sample)
    result = fit(data, 1, trees=trees, draws=40, chains=2)
    assert result.tree_weights()["weight"].tolist() == ([0.5, 0.5] if trees == "pooled" else [0, 1])
    assert np.isfinite(result.impute()["mean"]).all()
    assert np.isfinite(result.ancestral(data.taxa[:3])["mean"]).all()


def test_the_half_life_is_recovered_from_own_evolution_alone():
    sim = pfa.simulate(200, 6, 0, model="mixed", half_life=0.2, precision=50, seed=10)
    row = fit(sim.data, 0, process="ou", draws=200, chains=2).process_summary().iloc[0]
    assert row["lower"] < 0.2 < row["upper"] < 2 * row["lower"]


@pytest.mark.parametrize(
    ("n_factors", "options", "words"),
    [
        (0, {"model": "paper"}, "--model mixed"),
        (1, {"model": "mixd"}, '"mixed"'),
        (1, {"root_precision": 1.0}, "intercept"),
        (2, {"process": pfa.OrnsteinUhlenbeck(per_factor=True)}, "share one"),
        (0, {"process": "lambda"}, "cannot be told from the noise"),
    ],
)
def test_combinations_with_no_meaning_are_refused_with_the_reason(n_factors, options, words):
    with pytest.raises(pfa.InputError, match=words):
        fit(pfa.simulate(10, 3, seed=1).data, n_factors, **options)
