from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from results.made_up import made_up_record
from scipy import stats

import pystanpfa as pfa
from pystanpfa.fits import Fit
from pystanpfa.model import Model

DATA = pfa.simulate(12, 6, seed=1).data
EACH = pfa.OrnsteinUhlenbeck(per_factor=True)
PAIRED = [[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0]]
MODELS = {
    **{f"{k} factors": Model(k, process=EACH) for k in (1, 2, 3, 4, 6)},
    "hybrid": Model(4, pfa.Independent("hybrid"), EACH),
    "triangular": Model(3, pfa.Independent("triangular"), EACH),
    "mask": Model(3, pfa.Independent(mask=PAIRED), EACH),
    "shrinkage": Model(3, pfa.Shrinkage(), EACH),
    "own program": Model(3, process=EACH, rotation_invariant=False),
}
SHAPE = (4, 2500)
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def fit_of(model, log_mean=0.0, log_sd=2.0):
    """Log-normal half-lives, by default the prior's, in the order that a real fit gives them."""
    rng, k = np.random.default_rng(1), model.n_factors
    record = made_up_record(DATA, np.ones((k, 6)), np.ones(6), shape=SHAPE)
    values = {
        "loadings": rng.normal(size=(*SHAPE, k, 6)),
        "half_life": rng.lognormal(log_mean, log_sd, (*SHAPE, k)),
    }
    raw = replace(record.draws, values=record.draws.values | values)
    return Fit(replace(record, model=model, draws=raw.identified(DATA, model)))


def half_lives(fit):
    return fit._record.flat("half_life")


@every_model
def test_draws_from_the_prior_are_no_evidence(model):
    assert fit_of(model).process_statement.count("the data cannot tell") == model.n_factors


@every_model
def test_short_half_lives_are_evidence_on_every_factor(model):
    assert fit_of(model, -2, 0.5).process_statement.count("the data favour") == model.n_factors


def test_only_the_short_half_life_is_evidence():
    statement = fit_of(MODELS["4 factors"], [0, 0, -4, 0], [2, 2, 0.3, 2]).process_statement
    assert "factor 1, the data favour" in statement and statement.count("cannot tell") == 3


@every_model
def test_the_tables_prior_is_that_of_the_reported_draws(model):
    fit = fit_of(model)
    table = fit.process_summary().query("unit == 'tree heights'")
    for name, share in (("prior_lower", 0.025), ("prior_median", 0.5), ("prior_upper", 0.975)):
        below = (half_lives(fit) < table[name].to_numpy()).mean(axis=0)
        assert_allclose(below, share, atol=5 * np.sqrt(share * (1 - share) / np.prod(SHAPE)))


def test_the_shortest_of_four_has_its_exact_prior_median():
    median = fit_of(MODELS["4 factors"]).process_summary()["prior_median"][0]
    assert median == pytest.approx(np.exp(2 * stats.norm.isf(0.5**0.25)))
    assert round(median, 3) == 0.136


@every_model
def test_the_figures_prior_is_that_of_the_table(model):
    fit = fit_of(model)
    lines = fit.plot_process().axes[0].lines
    medians = fit.process_summary().query("unit == 'tree heights'")["prior_median"]
    assert len(lines) == (model.n_factors if medians.nunique() > 1 else 1)
    for line, median in zip(lines, medians, strict=False):
        x, density = line.get_data()
        fine = np.linspace(x[0], np.log10(median), 2000)
        assert np.trapezoid(np.interp(fine, x, density), fine) == pytest.approx(0.5, abs=0.005)
