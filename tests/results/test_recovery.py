"""Real fits to simulated data, whose truth is known."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from scipy.stats import chi2

import pystanpfa as pfa
from pystanpfa.data import Data

pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.ConvergenceWarning", "ignore:Label")


def fitted(data, n_factors, **options):
    """Short chains: these tests need the posterior's place and width, not its tails."""
    settings = {"sampler": "gibbs", "chains": 2, "draws": 200, "seed": 1, "jobs": 1}
    return pfa.fit(data, n_factors, progress=False, **settings | options)


def errors_in_sds(table, truth):
    return (table["mean"].to_numpy() - np.ravel(truth)) / table["sd"].to_numpy()


def test_intervals_cover_95_percent_of_hidden_cells():
    made = pfa.simulate(500, 20, 2, seed=1)
    measured, traits = made.data.measured.copy(), list(made.data.traits)
    measured[:, :5] = np.exp(measured[:, :5])
    traits[:5] = [replace(trait, log=True) for trait in traits[:5]]
    hidden = np.random.default_rng(1).random(measured.shape) < 0.35
    data = Data.from_arrays(np.where(hidden, np.nan, measured), made.data.tree, traits)
    table, truth = fitted(data, 2).impute(), measured[hidden]
    # With 3,500 cells the share has a standard error of 0.4%.
    assert 0.93 < ((table["lower"] < truth) & (truth < table["upper"])).mean() < 0.97


def test_a_trait_cut_at_its_mean_keeps_its_loading_on_the_traits_scale():
    loadings = np.array([[1.2, 1.0, -1.0, 0.9, 1.0, -0.8, 0.6]])
    made = pfa.simulate(1000, loadings=loadings, precision=4.0, seed=2)
    whole = Data.from_arrays(made.data.measured, made.data.tree)
    cut = oracle.discretized(whole, dict.fromkeys([4, 5, 6]))
    before, after = fitted(whole, 1), fitted(cut, 1)
    raw = [fit.loadings()["mean"][4:].abs() for fit in (before, after)]
    assert (raw[1] / raw[0]).mean() > 1.3
    before, after = (fit.loadings("trait")[4:] for fit in (before, after))
    ratio = after["mean"].abs() / before["mean"].abs()
    assert (abs(ratio - 1) < 3 * after["sd"] / before["mean"].abs()).all()
    assert ratio.mean() == pytest.approx(1, abs=0.1)


def test_loadings_and_cut_points_are_recovered_from_discrete_traits():
    loadings = np.array([[1.0, -0.8, 1.5, -1.2, 0.0, 1.4, -1.0]])
    cuts = [[-1.0, 0.0, 1.2], [-0.6, 0.3, 1.0]]
    options = {"binary": 3, "ordinal": 2, "levels": 4, "cutpoints": cuts, "missing": 0.1}
    made = pfa.simulate(600, loadings=loadings, root_precision=10, seed=3, **options)
    fit = fitted(made.data, 1, root_precision=10)
    table = fit.loadings()
    errors = errors_in_sds(table, loadings * np.sign(table["mean"][0]))
    assert np.abs(errors).max() < 3.5 and table["sd"].max() < 0.3
    table = fit.cutpoints()
    assert np.abs(errors_in_sds(table, cuts)).max() < 3.5 and table["sd"].max() < 0.15
    assert fit.n_effective_factors == 1


def test_surplus_factors_are_not_in_effect():
    made = pfa.simulate(100, 12, 2, standardize="each", seed=4)
    assert fitted(made.data, 4, prior=pfa.Shrinkage(strength=100)).n_effective_factors == 2


@pytest.mark.parametrize(
    ("process", "name", "truths"), [("ou", "half_life", (0.05, 0.2)), ("eb", "decay", (2.0, 5.0))]
)
def test_a_processs_parameter_is_recovered(process, name, truths):
    errors = []
    for seed, truth in enumerate(truths):
        made = pfa.simulate(300, 8, 2, precision=25.0, seed=seed, **{name: truth})
        fit = fitted(made.data, 2, process=process, precision_prior=pfa.Gamma(1, 0.05))
        row = fit.process_summary()[:1]
        errors.append(errors_in_sds(row, truth)[0])
        assert row["sd"][0] < 0.35 * truth
        assert "data favour" in fit.process_statement
    assert np.square(errors).sum() < chi2(len(errors)).ppf(0.999)


def test_brownian_data_are_not_told_from_brownian_motion():
    fit = fitted(pfa.simulate(150, 6, 2, seed=5).data, 2, process="ou")
    assert "data cannot tell Ornstein-Uhlenbeck from Brownian motion" in fit.process_statement


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_compares_fits_and_draws_their_replicates():
    import arviz as az
    from matplotlib import pyplot

    data = pfa.simulate(60, 8, 2, binary=1, ordinal=1, missing=0.1, seed=6).data
    fits = {
        k: fitted(data, k, draws=50).to_arviz(log_likelihood=True, predictive=True) for k in (1, 2)
    }
    assert az.compare({f"K={k}": fit for k, fit in fits.items()}).index[0] == "K=2"
    if az.__version__.startswith("0."):
        assert len(az.plot_ppc(fits[2], num_pp_samples=5).lines) > 5
    else:
        assert az.plot_ppc_dist(fits[2], num_samples=5, backend="matplotlib").viz.children
    pyplot.close("all")
