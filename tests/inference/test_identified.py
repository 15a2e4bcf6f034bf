"""Convergence is judged on what the data identify, and on all of that."""

from dataclasses import replace

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.inference.draws import RawDraws
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.verdict import MAX_RHAT, MIN_ESS, conclude
from pystanpfa.model import Model
from pystanpfa.report.estimates import worst_diagnostics
from pystanpfa.report.methods import methods_text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHAPE = (4, 1000)
QUIET = {"seed": 1, "jobs": 1, "progress": False}


def independent_draws(n_traits):
    """Of one clear factor and one that is noise."""
    rng = np.random.default_rng(1)
    loadings = 0.05 * rng.normal(size=(*SHAPE, 2, n_traits))
    loadings[:, :, 0] += 1
    positive = {x: 1 + 0.1 * rng.normal(size=(*SHAPE, n_traits)) for x in ("own_sd", "precision")}
    return {"loadings": loadings, "intercept": rng.normal(size=(*SHAPE, n_traits)), **positive}


def verdict(values, **settings):
    data = pfa.simulate(20, values["own_sd"].shape[2], seed=1).data
    raw = RawDraws(values, {}, np.arange(0), np.empty((4, 0, 0)))
    model = Model(2, mixed=pfa.Mixed())
    return conclude(data, model, Settings(seed=1, **settings), raw, [], "gibbs")


def on_a_ridge(n_traits):
    """In one chain, the surplus factor holds some of the first trait's own variance."""
    values = independent_draws(n_traits)
    values["loadings"][:, :, 1] *= 1e-3
    values["loadings"][:, :, 0, 0] = 1e-3 * values["loadings"][:, :, 0, 0] - 1e-3
    values["loadings"][0, :, 1, 0] = 0.5
    values["own_sd"][0, :, 0] = np.sqrt(values["own_sd"][0, :, 0] ** 2 - 0.25)
    return values


@pytest.mark.parametrize("n_traits", [6, 40])
def test_chains_may_differ_along_a_ridge(n_traits):
    outcome = verdict(on_a_ridge(n_traits))
    assert outcome.unjudged.factors == {"loadings": (2,)}
    assert outcome.rhat["own_sd"][0] > 1.05 and outcome.rhat["scale"][1] > 1.05
    assert outcome.converged


def test_a_program_of_the_users_is_judged_on_everything():
    outcome = verdict(on_a_ridge(6), program="mine.stan")
    assert outcome.unjudged is None and not outcome.converged


@pytest.mark.parametrize("n_traits", [6, 40])
def test_chains_may_not_differ_in_a_traits_own_variance(n_traits):
    values = independent_draws(n_traits)
    values["own_sd"][0, :, 3] += 0.15
    outcome = verdict(values)
    assert "own_sd" in outcome.unjudged.sds and not outcome.converged
    assert 'the variance of "trait_4"' in outcome.worst_rhat[1]


@pytest.mark.parametrize("n_traits", [6, 40])
def test_a_factor_that_one_chain_has_alone_is_not_taken_for_surplus_noise(n_traits):
    values = independent_draws(n_traits)
    # It changes no trait's variance, and is in too few draws to have a clear loading.
    values["loadings"][0, :, 1] += 0.2 * (-1) ** np.arange(n_traits)
    values["own_sd"][0] = np.sqrt(values["own_sd"][0] ** 2 - 0.04)
    outcome = verdict(values)
    assert outcome.unjudged.factors == {"loadings": (2,)} and not outcome.converged
    assert ("correlation" if n_traits == 6 else "combination") in outcome.worst_rhat[1]


def test_a_factor_in_effect_is_judged_beside_a_surplus_one():
    values = independent_draws(6)
    values["loadings"][0, :, 0, 2] += 0.05
    outcome = verdict(values)
    assert outcome.unjudged and not outcome.converged
    assert outcome.worst_rhat[0] >= outcome.rhat["loadings"][0, 2] > MAX_RHAT


def test_with_no_surplus_factor_everything_is_judged():
    values = independent_draws(6)
    values["loadings"][:, :, 1] += 0.5 * (-1) ** np.arange(6)
    outcome = verdict(values)
    assert outcome.unjudged is None and outcome.converged


@pytest.fixture(scope="module")
def with_surplus():
    truth = pfa.simulate(80, 8, 1, model="mixed", seed=1)
    return pfa.fit(truth.data, 4, model="mixed", **QUIET)


def test_the_summary_marks_what_was_not_judged(with_surplus):
    summary = with_surplus.summary()
    assert with_surplus.converged and with_surplus.n_effective_factors == 1
    assert summary.columns[-1] == "judged"
    left_out = {name.split(",")[0].rstrip("]") for name in summary.index[~summary["judged"]]}
    surplus = {f"{name}[{k}" for name in ("loadings", "scale") for k in (2, 3, 4)}
    assert left_out == surplus | {f"own_sd[{name}" for name in with_surplus.data.trait_names}
    rhat, ess = worst_diagnostics(with_surplus)
    assert rhat <= MAX_RHAT and ess >= MIN_ESS
    assert "all parameters that the data identify" in methods_text(with_surplus)


@pytest.mark.parametrize("how", ["svd", "realized"])
def test_a_saved_fit_remembers_it(with_surplus, how, tmp_path):
    fit = with_surplus.rotate(how)
    fit.save(tmp_path / "fit.nc")
    read = pfa.read_fit(tmp_path / "fit.nc")
    assert read._record.unjudged == with_surplus._record.unjudged
    assert read.summary().equals(fit.summary()) and not read.summary()["judged"].all()


def test_the_papers_model_is_judged_on_everything():
    fit = pfa.fit(pfa.simulate(40, 6, 1, seed=1).data, 3, draws=50, **QUIET)
    assert fit.summary()["judged"].all() and "all reported parameters" in methods_text(fit)


@pytest.mark.parametrize("n_traits", [1, 2, 3])
@pytest.mark.parametrize("part", ["individuals", "errors", "covariates"])
def test_the_fewest_traits_converge_in_few_draws(n_traits, part):
    drawn = {"individuals": {"individuals": 20}, "covariates": {"covariates": 2}}.get(part, {})
    data = pfa.simulate(50, n_traits, 1, model="mixed", seed=1, **drawn).data
    if part == "errors":
        data = replace(data, errors=np.tile(0.2 * data.measured.std(axis=0), (50, 1)))
    fit = pfa.fit(data, min(n_traits - 1, 1), model="mixed", max_draws=1500, **QUIET)
    assert fit.converged
