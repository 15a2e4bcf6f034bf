"""The groups that ArviZ's workflow needs: by cell, from the prior, and the log densities."""

from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import oracle
import priors
import pytest
import row_oracle
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from results.made_up import PROCESSES, dense_process, made_up_fit
from scipy import integrate, stats
from stan.mixed_cases import CASES, MIXED, assembled, data_and_model
from stan.programs import variables_at
from stan.test_mixed_density import jacobians_alone, positions

import pystanpfa as pfa
from pystanpfa.inference.draws import RawDraws
from pystanpfa.inference.stan.embedded import EmbeddedEngine
from pystanpfa.model import Model
from pystanpfa.model.likelihood import Likelihood
from pystanpfa.results import log_density
from pystanpfa.results.cell_predictions import Cells, predict_cells
from pystanpfa.results.prior_draws import simulate_cells
from pystanpfa.storage.record import Record

pytestmark = pytest.mark.filterwarnings("ignore")

OLD_ARVIZ = az.__version__.startswith("0.")
OPTIONS = {"sampler": "gibbs", "chains": 2, "draws": 300, "seed": 1, "jobs": 1, "progress": False}
BY_CELL = {"log_likelihood": True, "predictive": True, "by": "cell"}


def record_at(data, model, values, n_draws=1, **latent):
    """A record whose draws are all these values."""
    values, latent = (
        {name: np.broadcast_to(x, (1, n_draws, *np.shape(x))) for name, x in each.items()}
        for each in (values, {"liabilities": np.empty(0)} | latent)
    )
    raw = RawDraws(values, {}, np.arange(n_draws), **latent)
    settings = {"seed": 1, "sampler": "gibbs"}
    return Record(
        data=data, model=model, settings=settings, draws=raw, rhat={}, ess={}, converged=True
    )


def mixed_values(data, rng, n_factors=2, n_within=1):
    return row_oracle.random_terms(data, rng, n_within) | {
        "loadings": rng.normal(size=(n_factors, data.n_traits)),
        "precision": rng.uniform(1, 5, data.n_traits),
        "intercept": rng.normal(size=data.n_traits),
        "own_sd": rng.uniform(0.3, 1, data.n_traits),
    }


def left_out(values, mean, covariance):
    """The mean and sd of each of these jointly normal values, given the others."""
    precision = np.linalg.inv(covariance)
    return values - precision @ (values - mean) / np.diag(precision), np.diag(precision) ** -0.5


@given(st.integers(0, 2**31), st.sampled_from(list(PROCESSES)))
def test_each_cell_given_the_others_equals_the_dense_formula(seed, process):
    data, *parameters = oracle.random_case(np.random.default_rng(seed), 6, missing=0.3)
    fit = made_up_fit(data, *parameters, process=process, shape=(1, 1))
    found = predict_cells(fit._record, np.arange(1), Cells.of(data))[0][0]
    covariance, _ = oracle.cell_covariance(data.tree, *parameters, **dense_process(process))
    trait, taxon = np.nonzero(data.observed.T)
    index, values = taxon * data.n_traits + trait, data.values[taxon, trait]
    mean, sd = left_out(values, 0, covariance[np.ix_(index, index)])
    assert_allclose(found, stats.norm.logpdf(values, mean, sd), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("n_factors", [0, 2])
@pytest.mark.parametrize("parts", [(), ("covariates", "errors"), row_oracle.PARTS])
def test_the_same_under_the_mixed_model(parts, n_factors):
    rng = np.random.default_rng(1)
    data = row_oracle.with_rows(oracle.random_case(rng, 7)[0], parts, rng)
    values, latent = mixed_values(data, rng, n_factors), {}
    dense = dict(values)
    if data.individuals:
        latent["within_scores"] = rng.normal(size=(len(data.row_taxon), 1))
        dense["within_loadings"] = np.empty((0, data.n_traits))
    mean, covariance = row_oracle.moments(data, dense)
    if data.individuals:
        mean = mean + (latent["within_scores"] @ values["within_loadings"]).ravel()
    trait, row = np.nonzero(row_oracle.counted_cells(data).T)
    index, seen = row * data.n_traits + trait, data.row_values[row, trait]
    mean, sd = left_out(seen, mean[index], covariance[np.ix_(index, index)])
    record = record_at(data, Model(n_factors, mixed=pfa.Mixed()), values, 150, **latent)
    densities, copies = predict_cells(record, np.arange(150), cells := Cells.of(data))
    assert_allclose(cells.values, seen)
    assert len(set(cells.labels(data))) == len(seen)
    assert_allclose(densities[0], stats.norm.logpdf(seen, mean, sd), atol=1e-7)
    assert stats.kstest(((copies - mean) / sd).ravel(), "norm").pvalue > 1e-3


def test_a_discrete_cell_counts_by_the_probability_of_its_level():
    latent, *parameters = oracle.random_case(np.random.default_rng(2), 8, missing=0)
    data, edges = (
        oracle.discretized(latent, {1: [-0.5, 0.7]}),
        np.array([-np.inf, -0.5, 0.7, np.inf]),
    )
    values = dict(zip(("loadings", "precision"), parameters, strict=True), cutpoints=edges[1:3])
    record = record_at(data, Model(2), values, 1000, liabilities=latent.values[:, 1])
    densities, copies = predict_cells(record, np.arange(1000), Cells.of(data, ["trait_2"]))
    covariance, _ = oracle.cell_covariance(data.tree, *parameters)
    mean, sd = (x.reshape(8, -1)[:, 1] for x in left_out(latent.values.ravel(), 0, covariance))
    level = data.values[:, 1].astype(int)
    chance = np.diff(stats.norm.cdf([edges[level], edges[level + 1]], mean, sd), axis=0)[0]
    assert_allclose(np.exp(densities[0]), chance, rtol=1e-6)
    assert_allclose((copies == level).mean(axis=0), chance, atol=4.5 * 0.5 / 1000**0.5)


def loo_pit(groups):
    return np.ravel(az.loo_pit(groups, y="y") if OLD_ARVIZ else az.loo_pit(groups)["y"])


SIMULATED = {
    "paper": ({}, {"precision_prior": pfa.Gamma(1, 0.1)}),
    "mixed": ({"model": "mixed"}, {"model": "mixed"}),
    "mixed, with factors kept": (
        {"model": "mixed", "n_traits": 20, "tree": 40},
        {"model": "mixed"},
    ),
    "individuals": ({"individuals": 3, "covariates": 1, "tree": 50}, {"model": "mixed"}),
}


@pytest.mark.parametrize("case", SIMULATED)
def test_loo_pit_is_uniform_on_data_from_the_model(case):
    truth, keywords = SIMULATED[case]
    truth = {"tree": 130, "n_traits": 6, "n_factors": 2, "missing": 0.1, "seed": 1} | truth
    fit = pfa.fit(pfa.simulate(**truth).data, 2, **OPTIONS, **keywords)
    values = loo_pit(fit.to_arviz(**BY_CELL))
    assert len(values) > 650
    assert stats.kstest(values, "uniform").pvalue > 0.01
    assert stats.binomtest(int((abs(values - 0.5) > 0.45).sum()), len(values), 0.1).pvalue > 1e-3
    one = fit.to_arviz(**BY_CELL, traits=fit.data.trait_names[0])
    assert stats.kstest(loo_pit(one), "uniform").pvalue > 0.01


@pytest.mark.parametrize("model", ["paper", "mixed"])
def test_loo_pit_is_not_uniform_on_heavy_tails(model):
    clean = pfa.simulate(130, 6, 2, model=model, precision=1e4, seed=1).data
    noise = 0.5 * np.random.default_rng(1).standard_t(2, clean.values.shape)
    fit = pfa.fit(pfa.Data.from_arrays(clean.values + noise, clean.tree), 2, model=model, **OPTIONS)
    assert stats.kstest(loo_pit(fit.to_arviz(**BY_CELL)), "uniform").pvalue < 1e-4


PAPER = {
    "independent": Model(2, pfa.Independent("triangular", sd=0.5), "ou", pfa.Gamma(3, 2)),
    "shrinkage": Model(3, pfa.Shrinkage(3, 0.7), "lambda"),
}


def case_of(name):
    if name in PAPER:
        return data_and_model(levels={0: None, 1: [-0.5, 0.5]})[0], PAPER[name]
    return data_and_model(**CASES[name.removeprefix("mixed ")])


@pytest.mark.parametrize(
    "name", [*PAPER, "discrete", "hybrid", "given priors", "mixed shrinkage", "early burst"]
)
def test_the_priors_draws_agree_with_a_direct_simulation(name):
    data, model = case_of(name)
    ours = model.draw_prior(data, 4000, np.random.default_rng(1))
    theirs = priors.draw(np.random.default_rng(2), data, model, 4000)
    theirs[model.process.parameter] = theirs["value"]
    assert set(ours) - set(theirs) <= {"multipliers"}
    for each in (ours, theirs):
        each["squares"] = each["loadings"] @ each["loadings"].swapaxes(1, 2)
    for key in ours.keys() & theirs.keys():
        test = stats.ks_2samp(*(x[key].reshape(4000, -1) for x in (ours, theirs)), method="asymp")
        assert test.pvalue.min() > 1e-4, key


def test_the_priors_of_covariates_and_individuals():
    data, model = data_and_model(**CASES["all rows, ou"])
    drawn = model.draw_prior(data, 4000, np.random.default_rng(1))
    unit, plain = (
        np.nanstd(data.values[:, 1]),
        priors.draw(np.random.default_rng(2), *data_and_model(1), 4000),
    )
    plain_unit = np.nanstd(data_and_model(1)[0].values[:, 1])
    effects = drawn["coefficients"][:, 0, 1] / unit / MIXED.coefficient_sd
    assert stats.kstest(effects, "norm").pvalue > 1e-3
    for ours, theirs in [
        (drawn["within_loadings"][:, 0, 1], plain["loadings"][:, 0, 1]),
        (drawn["within_sd"][:, 1], plain["precision"][:, 1] ** -0.5),
    ]:
        assert stats.ks_2samp(ours / unit, theirs / plain_unit).pvalue > 1e-3
    assert not drawn["within_sd"][:, 0].any() and not drawn["coefficients"][:, 1, 0].any()


@pytest.mark.parametrize("parts", [None, (), row_oracle.PARTS])
def test_the_priors_data_have_the_dense_covariance(parts):
    rng = np.random.default_rng(1)
    data, loadings, precision = oracle.random_case(rng, 5, 2, missing=0)
    model = Model(2, process="ou", root_precision=2.0)
    values, process = {"loadings": loadings, "precision": precision}, dense_process("ou")
    mean = 0
    covariance, _ = oracle.cell_covariance(data.tree, **values, root_precision=2.0, **process)
    if parts is not None:
        data, model = row_oracle.with_rows(data, parts, rng), Model(2, process="ou", mixed=MIXED)
        values = mixed_values(data, rng)
        mean, covariance = row_oracle.moments(data, values, **process)
    values = record_at(data, model, values | {"half_life": 0.4}, 1500).draws.values
    tables = simulate_cells(data, model, {name: x[0] for name, x in values.items()}, rng, True)
    cells = tables[:, -len(data.row_taxon) :].reshape(1500, -1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (cells - mean).T)
    assert abs(white @ white.T / 1500 - np.eye(len(white))).max() < 4.5 * (2 / 1500) ** 0.5


@pytest.mark.parametrize(
    "case", ["discrete", "no factor", "given priors", "shrinkage", "lambda", "all rows, ou"]
)
def test_lp_is_stans_density_without_its_jacobians(case):
    (data, model), (program, stan_data) = data_and_model(**CASES[case]), assembled(case)
    engine, jacobians = EmbeddedEngine(program, stan_data), jacobians_alone(program, stan_data)
    gaps = []
    for position in positions(engine, 4):
        at = {"loadings": np.empty((0, 4))} | variables_at(engine, position)
        values = {name: at[name] for name in model.parameters(data) if name != "scale"}
        trait, taxon = np.divmod(stan_data["liability_cell"] - 1, data.n_taxa)
        liabilities = at.get("liabilities", np.empty(0))[np.lexsort((trait, taxon))]
        record = record_at(data, model, values, liabilities=liabilities)
        ours = log_density.log_posterior(record, np.arange(1), False)[0, 0]
        gaps.append(ours - engine.log_density(position)[0] + jacobians.log_density(position)[0])
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("n_traits", [1, 4, 300])
def test_a_rows_own_sd_is_integrated_out_of_the_log_prior(n_traits):
    rng = np.random.default_rng(1)
    data = pfa.Data.from_arrays(rng.normal(size=(5, n_traits)), oracle.random_tree(rng, 5))
    model = Model(1, pfa.Independent("triangular"), mixed=MIXED)
    values = {name: x[None] for name, x in model.draw_prior(data, 5, rng).items()}
    expected = []
    for row in values["loadings"][0, :, 0]:
        sds = np.sqrt(np.mean(row**2)) * np.exp(np.linspace(-3, 15, 20_000))
        logs = stats.t.logpdf(sds, MIXED.degrees, 0, MIXED.row_scale)
        logs += -n_traits * np.log(sds) - 0.5 * (row @ row) / sds**2
        expected.append(np.log(integrate.simpson(np.exp(logs - logs.max()), x=sds)) + logs.max())
    assert np.ptp(model.log_prior(data, values)["loadings"][0] - expected) < 1e-6


def test_unordered_scales_may_have_had_either_prior():
    data, model = data_and_model()[0], Model(2, pfa.Shrinkage(spacing=None, shapes=[2, 3]))
    values = {
        "loadings": np.diag([2, 0.5, 0, 0])[:2],
        "precision": np.ones(4),
        "multipliers": [0.7, 2],
    }
    found = model.log_prior(data, record_at(data, model, values).draws.values)
    each = stats.halfnorm.pdf([[2, 0.5], [0.5, 2]], 0, np.array([0.7, 1.4]) ** -0.5)
    assert found["loadings"].item() == pytest.approx(np.log(each.prod(axis=1).sum()))


@pytest.mark.parametrize("model", ["paper", "mixed"])
def test_arviz_runs_its_whole_workflow(model):
    fit = pfa.fit(pfa.simulate(20, 3, 1, missing=0.1, seed=1).data, 1, model=model, **OPTIONS)
    groups = fit.to_arviz(prior=True, **BY_CELL)
    anchor = np.flatnonzero((groups["posterior"]["loadings"] > 0).all(("chain", "draw"))[0])
    assert (groups["prior"]["loadings"][0, :, 0, anchor] > 0).all("draw").any()
    whole = fit.to_arviz(log_likelihood=True, log_prior=True, by="all")
    draw = fit._record.draws.at(1, 7)
    expected = Likelihood(fit.data, fit.model).at(draw).log_likelihood
    assert float(whole["log_likelihood"]["y"][1, 7]) == pytest.approx(expected)
    total = sum(whole["log_prior"].data_vars.values()) + whole["log_likelihood"]["y"]
    assert_allclose(fit.to_arviz()["sample_stats"]["lp"], total)
    az.loo(groups)
    if OLD_ARVIZ:
        az.plot_dist_comparison(groups, var_names=["scale"])
        az.plot_loo_pit(groups, y="y")
        az.plot_ppc(groups, group="prior", num_pp_samples=5)
        sensitivity = az.psens(whole, component="prior", var_names=["precision"])
    else:
        az.plot_prior_posterior(groups, var_names=["scale"])
        az.plot_loo_pit(groups)
        az.plot_ppc_dist(groups, group="prior_predictive", num_samples=5)
        sensitivity = az.psense(whole, group="prior", var_names=["precision"])["precision"]
    assert sensitivity.shape == (3,) and (sensitivity.values > 0).all()
    plt.close("all")


def test_discrete_traits_have_groups_of_their_own_and_lp_where_liabilities_were_kept():
    fit = pfa.fit(pfa.simulate(15, 3, 1, ordinal=1, seed=1).data, 1, **OPTIONS)
    groups = fit.to_arviz(prior=True, draws=40, **BY_CELL)
    for name in ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive"):
        assert (groups[name]["y"].shape[-1], groups[name]["level"].shape[-1]) == (30, 15)
    assert set(np.unique(groups["prior_predictive"]["level"])) <= {0, 1, 2}
    assert np.isfinite(groups["sample_stats"]["lp"]).all()
    known = np.isfinite(fit.to_arviz()["sample_stats"]["lp"][0])
    assert np.flatnonzero(known).tolist() == fit._record.draws.latent_draws.tolist()
    own = type(fit)(replace(fit._record, settings=fit.settings | {"program": "mine.stan"}))
    for each, keywords, message in [
        (fit, {"by": "all", "log_likelihood": True}, "no closed form"),
        (fit, {"by": "trait"}, '"cell"'),
        (fit, {"traits": ["trait_1"]}, 'pass by="cell"'),
        (fit, {"by": "cell", "traits": ["trait_9"]}, "trait_9"),
        (own, {"prior": True}, "not known outside it"),
        (own, {"log_prior": True}, "not known outside it"),
    ]:
        with pytest.raises(pfa.InputError, match=message):
            each.to_arviz(**keywords)
