"""Each check of the paper's model speaks where it must, and nowhere else."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from oracle import shared_paths

import pystanpfa as pfa
from benchmarks.checks import centred_with_binary, evolved, on_their_own, with_rare_traits
from pystanpfa.data import Data, Trait
from pystanpfa.data.tree import Tree
from pystanpfa.results.checks.completions import completions
from pystanpfa.results.checks.signal import ResidualSignal

RARE = ["rare_0", "rare_1", "rare_2"]
OWN_MODEL = {
    "defaults": ({}, {}),
    "standardised": ({"standardize": "each", "missing": 0.3}, {}),
    "discrete": ({"tree": 50, "binary": 2, "ordinal": 2}, {}),
    "few taxa": ({"tree": 15, "standardize": "each"}, {}),
    "many traits": ({"tree": 30, "n_traits": 100, "standardize": "each"}, {}),
    "shrinkage": ({"tree": 50}, {"prior": "shrinkage"}),
    "ou": ({"tree": 30, "n_traits": 40, "half_life": 0.3}, {"process": "ou"}),
}


@pytest.mark.parametrize("name", OWN_MODEL)
def test_data_from_the_model_pass(name, fitted, failed):
    made, keywords = OWN_MODEL[name]
    for seed in (1, 2):
        fit = fitted(pfa.simulate(**made, seed=seed).data, **keywords)
        assert failed(fit) == {}
        assert not any("mixed" in text for text in fit.warnings)


def test_traits_that_evolve_on_their_own_leave_signal(tree, fitted, failed):
    for seed in (1, 2, 3):
        assert len(failed(fitted(on_their_own(tree, seed)))["signal"]) >= 5


def test_signal_is_laid_to_the_trait_that_has_it(fitted, failed):
    data = pfa.simulate(300, seed=1).data
    tree, values = data.tree, data.measured.copy()
    values[:, 3] += 2 * evolved(tree, seed=2)[:, 0]
    values[::5, 3] = np.nan
    assert failed(fitted(Data.from_arrays(values, tree))) == {"signal": ["trait_4"]}


def test_the_signal_is_that_of_the_dense_likelihood(fitted):
    data = pfa.simulate(25, 4, 2, missing=0.2, seed=1).data
    state = next(completions(fitted(data, 1, draws=20)._record))
    share, gain = ResidualSignal(data).measure(state)
    assert gain.max() > 0
    for j, rows in enumerate(data.observed.T):
        left, n = state.residuals.values[rows, j], rows.sum()
        shared = shared_paths(data.tree)[:25, :25][np.ix_(rows, rows)]

        def profile(x, left=left, n=n, shared=shared):
            covariance = x * shared + (1 - x) * np.eye(n)
            squares = left @ np.linalg.solve(covariance, left)
            return -n * np.log(squares) - np.linalg.slogdet(covariance)[1]

        assert gain[j] == pytest.approx(profile(share[j]) - profile(0), abs=1e-8)


def test_a_star_tree_shows_no_signal(independent, fitted):
    n = independent.n_taxa
    star = Tree(np.r_[[n] * n, -1], np.r_[np.ones(n), 0], independent.taxa)
    table = fitted(replace(independent, trees=(star,)), draws=50).checks()
    assert (table.loc[table["check"] == "signal", "value"] == 0).all()


def test_a_rare_trait_is_missed_where_no_factor_is_to_spare(fitted, failed):
    values = pfa.simulate(120, 11, 1, seed=1).data.measured.copy()
    values[:, -1] = np.arange(120) % 10 == 0
    traits = [*(Trait(f"trait_{j}") for j in range(10)), Trait("rare", "binary", ("0", "1"))]
    fit = fitted(Data.from_arrays(values, pfa.simulate(120, seed=1).data.tree, traits), 1)
    assert failed(fit) == {"frequency": ["rare"]}
    assert fit.checks().query("check == 'frequency'")["value"].item() == pytest.approx(
        0.4, abs=0.02
    )


def test_rare_traits_take_a_spare_factor(fitted, failed):
    assert failed(fitted(with_rare_traits(seed=1), 2)) == {"intercept": RARE}


def test_rare_traits_alone_take_a_factor(fitted, failed):
    data = with_rare_traits(seed=1)
    alone = Data.from_arrays(data.measured[:, 4:], data.tree, data.traits[4:])
    assert failed(fitted(alone, 1)) == {"intercept": RARE}


def test_rare_traits_with_cut_points_pass(fitted, failed):
    data = with_rare_traits(seed=1)
    traits = [*data.traits[:4], *(Trait(name, "ordinal", ("0", "1")) for name in RARE)]
    assert failed(fitted(replace(data, traits=tuple(traits)), 1)) == {}


def test_binary_traits_that_need_no_intercept_pass(fitted, failed):
    assert failed(fitted(centred_with_binary(seed=1))) == {}


def test_noise_fails_only_while_its_prior_holds_it_up(fitted, failed):
    data = pfa.simulate(precision=[400] * 5 + [2] * 5, standardize="each", seed=1).data
    held = failed(fitted(data))["noise"]
    assert held and set(held) <= set(data.trait_names[:5])
    assert failed(fitted(data, precision_prior=pfa.Gamma(1, 0.001))) == {}


def test_scales_fail_only_while_their_prior_sets_them(fitted, failed):
    truth = 0.15 * np.random.default_rng(1).normal(size=(2, 200))
    data = pfa.simulate(30, loadings=truth, precision=400, root_precision=np.inf, seed=1).data
    fitted = partial(fitted, precision_prior=pfa.Gamma(1, 0.001))
    fit = fitted(data)
    assert list(failed(fit)) == ["scale"]
    excess = np.sqrt((fit.loadings()["mean"] ** 2 + fit.loadings()["sd"] ** 2).sum())
    (value,) = fit.checks().query("check == 'scale'")["value"]
    assert value == pytest.approx(excess / np.linalg.norm(truth), rel=0.35)
    assert failed(fitted(data, prior=pfa.Independent(sd=0.15))) == {}


def test_the_turtles_scales_are_the_priors(public_data, fitted, failed):
    assert "scale" in failed(fitted(pfa.datasets.load("turtles"), 3))


@pytest.mark.parametrize("model", ["paper", "mixed"])
def test_awkward_data_give_finite_figures(model, fitted):
    data = pfa.simulate(6, 8, binary=1, ordinal=1, seed=1).data
    values, lengths = data.measured.copy(), data.tree.branch_lengths.copy()
    values[:, 1], values[2:, 2], values[:, 3], values[0] = values[:, 0], np.nan, np.nan, np.nan
    lengths[:6] = 0
    odd = replace(data, measured=values, trees=(replace(data.tree, lengths=lengths),))
    with np.errstate(divide="raise", invalid="raise"):
        table = fitted(odd, model=model, draws=10, warmup=10).checks()
    assert np.isfinite(table[["value", "p_value"]].to_numpy()).all()
    assert (table["p_value"] > 0.01).all()
