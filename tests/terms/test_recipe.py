"""A term that is defined outside the package goes through all that a built-in one does."""

import numpy as np
import pandas as pd
import pytest
from terms.group_noise import GroupNoise

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.report.methods import methods_text

# The folds and NUTS get a fixed number of draws, which keeps them short.
pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.ConvergenceWarning")
RATIO = 9.0
NOISE_SD = 0.7


@pytest.fixture(scope="module")
def study():
    """Data in which half of the taxa have three times the noise's sd, and some hidden values."""
    rng = np.random.default_rng(1)
    truth = pfa.simulate(120, 3, 1, model="mixed", own_sd=0.3, precision=1e6, seed=1)
    is_noisy = np.arange(120) % 2 == 0
    sd = NOISE_SD * np.where(is_noisy, RATIO**0.5, 1)[:, None]
    values = truth.data.measured + sd * rng.normal(size=(120, 3))
    hidden = np.where(rng.random(values.shape) < 0.1, np.nan, values)
    data = pfa.Data.from_arrays(hidden, truth.data.tree)
    return data, GroupNoise(tuple(np.array(data.taxa)[is_noisy].tolist()))


@pytest.fixture(scope="module")
def fit(study):
    data, term = study
    return pfa.fit(data, 1, terms=[term], chains=2, seed=1, jobs=1)


def quantities(fit):
    """(chain, draw, quantity), on scales without heavy tails."""
    posterior = fit.draws["posterior"]
    loadings = posterior["loadings"].values[:, :, 0]
    noise_sd = posterior["precision"].values ** -0.5
    in_group = noise_sd * np.sqrt(posterior["noise_ratio"].values)
    of_traits = [posterior[name].values for name in ("own_sd", "intercept")]
    return np.dstack([loadings * loadings[..., :1], noise_sd, in_group, *of_traits])


def test_the_default_sampler_finds_the_ratio(fit):
    assert fit.settings["sampler"] == "gibbs" and fit.converged
    table = fit.term_tables()["log_noise_ratio"]
    assert table["trait"].tolist() == list(fit.data.trait_names)
    assert ((table["lower"] > 0) & (np.abs(table["mean"] - np.log(RATIO)) < 3 * table["sd"])).all()
    assert fit.summary().loc["noise_ratio[trait_1]"].notna().all()


def test_the_checks_allow_for_it(fit):
    assert fit.checks()["passed"].all()


def test_stan_gives_the_same_posterior(study, fit):
    data, term = study
    by_stan = pfa.fit(data, 1, terms=[term], sampler="nuts", chains=2, draws=1000, seed=1, jobs=1)
    assert by_stan.settings["sampler"] == "nuts"
    for moment in (lambda x: x, lambda x: (x - x.mean(axis=(0, 1))) ** 2):
        one, other = moment(quantities(fit)), moment(quantities(by_stan))
        error = np.hypot(mcse_of_mean(one), mcse_of_mean(other))
        assert (np.abs(one.mean(axis=(0, 1)) - other.mean(axis=(0, 1))) < 4 * error).all()


def test_it_is_saved_and_read(study, fit, tmp_path):
    fit.save(tmp_path / "posterior.nc")
    read = pfa.read_fit(tmp_path / "posterior.nc", terms=[study[1]])
    assert read.model == fit.model
    pd.testing.assert_frame_equal(read.summary(), fit.summary())
    pd.testing.assert_frame_equal(read.impute(), fit.impute())
    pd.testing.assert_frame_equal(*(x.term_tables()["log_noise_ratio"] for x in (read, fit)))


def test_imputed_values_are_less_sure_in_the_noisy_group(study, fit):
    data, term = study
    without = pfa.fit(data, 1, model="mixed", chains=2, seed=1, jobs=1)

    def ratio_of_sds(fit):
        table = fit.impute()
        in_group = table["taxon"].isin(term.taxa)
        return table["sd"][in_group].mean() / table["sd"][~in_group].mean()

    assert ratio_of_sds(fit) > 1.6
    assert 0.8 < ratio_of_sds(without) < 1.25


def test_cross_validation_prefers_it(study):
    data, term = study
    options = {"folds": 3, "draws": 150, "warmup": 100, "chains": 1, "seed": 1, "jobs": 1}
    with_it = pfa.select(data, [1], terms=[term], **options)
    without = pfa.select(data, [1], model="mixed", **options)
    assert with_it.best.terms == (term,)
    assert (with_it.diagnostics["score"] > without.diagnostics["score"]).all()


def test_the_report_describes_it(fit, tmp_path):
    sentence = "In 60 taxa, the variance of each trait's noise was multiplied by a ratio"
    assert sentence in methods_text(fit)
    fit.write_report(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "multiplied by a ratio" in page.partition('id="methods"')[2]
    assert "Log noise ratio" in page
    assert len(pd.read_csv(tmp_path / "term_log_noise_ratio.csv")) == 3
