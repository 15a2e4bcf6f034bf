"""The sweeps that are one move each: their likelihoods, their posteriors, and who gets them."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.gibbs import interwoven_chain
from pystanpfa.inference.gibbs.interwoven_sweep import whole_sweep_for
from pystanpfa.likelihood import spectrum
from pystanpfa.likelihood.observations import Observations
from pystanpfa.likelihood.scalar_passes import Edges
from pystanpfa.likelihood.spectrum import Rotated, Spectrum
from pystanpfa.model import Mode, Model
from pystanpfa.moves.interwoven import hamiltonian, pools
from pystanpfa.moves.interwoven.sparse import Pattern
from pystanpfa.moves.interwoven.tables import Complete, Sparse
from pystanpfa.moves.interwoven.whole_sweeps import MarginalSweep, SpectralSweep

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODEL = Model(2, mixed=pfa.Mixed())
SEEDS = st.integers(0, 10**6)
KINDS = st.sampled_from(["uneven", "zero", "polytomy"])


def edges_of(data):
    return Edges.of(MODEL.branches(data.tree))


def dense(data, draw):
    return oracle.mixed_conditional(data.tree, data.values, draw)[0]


def centered(data, draw):
    return np.nan_to_num(data.values - draw["intercept"])


@given(SEEDS, KINDS, st.integers(1, 5), st.integers(0, 3), st.sampled_from([0, 0.3]))
def test_the_likelihood_of_a_rotated_table_is_the_dense_one(seed, kind, n_traits, size, missing):
    rng = np.random.default_rng(seed)
    data, draw = oracle.random_mixed_case(rng, 9, n_traits, size, kind, missing)
    found = spectrum.log_likelihood(
        Spectrum.of(edges_of(data), data.n_taxa),
        centered(data, draw),
        ~data.observed,
        draw["loadings"],
        draw["own_sd"],
        draw["precision"] ** -0.5,
    )
    assert found == pytest.approx(dense(data, draw), abs=1e-6)


@given(SEEDS, KINDS, st.integers(1, 3))
def test_its_slopes_are_those_of_the_dense_likelihood(seed, kind, size):
    rng = np.random.default_rng(seed)
    data, draw = oracle.random_mixed_case(rng, 11, 3, size, kind, 0)
    draw["own_sd"] += 0.1
    variances, vectors = Spectrum.of(edges_of(data), data.n_taxa)
    table = Rotated(variances, centered(data, draw).T @ vectors)
    sds = draw["own_sd"], draw["precision"] ** -0.5
    slopes = spectrum.log_likelihood_and_slopes(table, draw["loadings"], *sds)[1]
    lines = np.vstack([draw["loadings"], np.square(sds)])
    step = 1e-7 * rng.normal(size=lines.shape)

    def at(x):
        moved = {"loadings": x[:-2], "own_sd": np.sqrt(x[-2]), "precision": 1 / x[-1]}
        return dense(data, draw | moved)

    expected = (at(lines + step) - at(lines - step)) / 2e-7
    assert (slopes * step).sum() / 1e-7 == pytest.approx(expected, rel=1e-4, abs=1e-4)


@given(SEEDS, KINDS, st.sampled_from([0, 0.6]))
def test_a_pool_has_the_dense_likelihoods_at_any_intercepts(seed, kind, missing):
    rng = np.random.default_rng(seed)
    data, draw = oracle.random_mixed_case(rng, 10, 4, 2, kind, missing)
    edges = edges_of(data)
    table = Complete(edges, centered(data, draw))
    if missing:
        table = Sparse(edges, Pattern.of(edges.parent, data.observed), centered(data, draw))
    states = rng.normal(size=(pools.size_for(table), 4, 4))
    states[:, -2:] = 0.2 + np.abs(states[:, -2:])
    exact = pools.exactly(table, states)
    differences = []
    for state, total, q, h in zip(states, *exact, strict=True):
        change = rng.normal(size=4)
        moved = {"loadings": state[:2], "own_sd": state[2], "precision": state[3] ** -2}
        moved["intercept"] = draw["intercept"] + change
        differences.append(total + h @ change - change @ q @ change / 2 - dense(data, moved))
    assert np.ptp(differences) < 1e-6


def test_the_intercepts_are_integrated_out_under_their_prior():
    rng = np.random.default_rng(1)
    data, _ = oracle.random_mixed_case(rng, 6, 3)
    priors = interwoven_chain.trait_priors(data, MODEL.parameters(data), np.ones(3))
    present = rng.normal(size=3)
    roots = rng.normal(size=(4, 3, 3))
    q = roots @ roots.swapaxes(1, 2)
    peaks = rng.normal(size=(4, 3))
    h = np.einsum("sjk,sk->sj", q, peaks)
    found = pools.Intercepts.of(pools.Exact(np.zeros(4), q, h), present, priors).log_integrals
    spread = np.diag(1 / priors.coefficient_precision[0])
    expected = [
        multivariate_normal.logpdf(peak + present, cov=spread + np.linalg.inv(each))
        + (peak @ each @ peak - np.linalg.slogdet(each)[1]) / 2
        for peak, each in zip(peaks, q, strict=True)
    ]
    assert np.ptp(found - expected) < 1e-8


def test_choosing_from_a_pool_keeps_its_weights():
    rng = np.random.default_rng(1)
    weights = np.array([0.5, 0.0, 0.3, 0.15, 0.05])
    with np.errstate(divide="ignore"):
        logs = np.log(weights)
    before = rng.choice(len(weights), 20_000, p=weights)
    after = [pools.chosen(logs, present, rng) for present in before]
    np.testing.assert_allclose(np.bincount(after) / len(after), weights, atol=0.015)
    assert np.mean(after != before) > 1 - weights @ weights


def test_a_pool_whose_other_weights_all_but_vanish_keeps_its_state():
    rng = np.random.default_rng(1)
    assert {pools.chosen(np.array([-744.5, 0.0, -900.0]), 1, rng) for _ in range(50)} == {1}


def identified(fit):
    draws = fit._record.draws.values
    rates = draws["loadings"].swapaxes(2, 3) @ draws["loadings"]
    rates += draws["own_sd"][..., None] ** 2 * np.eye(fit.data.n_traits)
    parts = [rates.reshape(*rates.shape[:2], -1), draws["precision"] ** -0.5, draws["intercept"]]
    values = np.concatenate(parts, axis=2)
    return np.concatenate([values, (values - np.median(values, axis=(0, 1))) ** 2], axis=2)


@pytest.mark.parametrize("missing", [0.0, 0.5])
def test_pools_on_the_quadratic_give_the_posterior_of_the_sweep_of_many_moves(missing, monkeypatch):
    # Geweke's test needs so few taxa that a chain on their quadratic hardly moves.
    data = pfa.simulate(500, 4, 1, model="mixed", missing=missing, seed=1).data
    monkeypatch.setattr(spectrum, "MOST_TAXA", 0)
    assert whole_sweep_for(data, MODEL) is MarginalSweep
    options = {"model": "mixed", "draws": 600, "seed": 1, "jobs": 1, "progress": False}
    pooled = identified(pfa.fit(data, 1, **options))
    monkeypatch.setattr(interwoven_chain, "whole_sweep_for", lambda data, model: None)
    monkeypatch.setattr(hamiltonian, "FEWEST_TAXA_FOR_QUADRATIC", np.inf)
    exact = identified(pfa.fit(data, 1, **options))
    error = np.hypot(mcse_of_mean(pooled), mcse_of_mean(exact))
    assert (error < 0.15 * exact.std(axis=(0, 1))).all()
    assert (np.abs(pooled.mean(axis=(0, 1)) - exact.mean(axis=(0, 1))) < 4 * error).all()


@pytest.mark.parametrize(
    ("n_taxa", "drawn", "changes", "expected"),
    [
        (40, {}, {}, SpectralSweep),
        (40, {"missing": 0.1, "covariates": 1}, {}, SpectralSweep),
        (40, {"missing": 0.4}, {}, None),
        (40, {"binary": 1}, {}, None),
        (40, {"individuals": 2}, {}, None),
        (40, {}, {"process": pfa.OrnsteinUhlenbeck()}, None),
        (40, {}, {"prior": pfa.Shrinkage()}, None),
        (600, {"missing": 0.4}, {}, MarginalSweep),
        (600, {"missing": 0.4, "covariates": 1}, {}, None),
    ],
)
def test_a_whole_sweep_serves_only_what_it_covers(n_taxa, drawn, changes, expected):
    data = pfa.simulate(n_taxa, 5, 2, model="mixed", seed=1, **drawn).data
    assert whole_sweep_for(data, replace(MODEL, **changes)) is expected


def test_the_factors_that_a_spectral_sweep_keeps_still_fit_the_table():
    data = pfa.simulate(20, 35, 2, model="mixed", covariates=1, seed=1).data
    ones = np.ones(data.n_traits)
    start = {"loadings": np.eye(2, data.n_traits), "coefficients": 0 * ones[None]}
    mode = Mode(start | {"precision": ones, "intercept": 0 * ones, "own_sd": ones})
    rng = np.random.default_rng(1)
    chain = interwoven_chain.InterwovenChain(data, MODEL, Observations(data.values), mode, rng)
    chain.run(np.empty((3, chain.layout.width)), 1)
    table = chain.sweep.moves[0]._table
    state = chain.workspace.state
    predictors = table.scores * np.sqrt(table.variances)
    fitted = predictors.T @ np.vstack([state.loadings, state.coefficients])
    assert table.values - fitted == pytest.approx(table.left, abs=1e-9)


@pytest.mark.parametrize("drawn", [{"missing": 0.1}, {"individuals": 2}])
def test_the_number_of_threads_changes_no_draw(drawn):
    data = pfa.simulate(30, 5, 2, model="mixed", seed=1, **drawn).data
    options = {"model": "mixed", "draws": 20, "seed": 1, "progress": False}
    one, two = (pfa.fit(data, 2, jobs=jobs, **options) for jobs in (1, 2))
    assert one.summary().equals(two.summary())
