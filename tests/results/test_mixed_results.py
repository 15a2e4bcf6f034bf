"""Every result of the mixed model, at parameters that the test chooses."""

from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from results.made_up import PROCESSES, dense_process, made_up_record
from scipy.stats import norm

import pystanpfa as pfa
from pystanpfa.fits import Fit
from pystanpfa.model import Draw, Mixed
from pystanpfa.model.likelihood import Likelihood
from pystanpfa.results.predictive import pointwise_log_likelihood, replicates


def fit_at(data, draw, process="bm", shape=(1, 2), raw=None, **values):
    """A fit whose draws are all this one."""
    same = {name: np.tile(draw[name], (*shape, 1)) for name in ("intercept", "own_sd")}
    size = len(draw["loadings"])
    loadings = np.tile(draw["loadings"], (*shape, 1, 1))
    record = made_up_record(
        data, np.ones((1, data.n_traits)), draw["precision"], process=process, shape=shape
    )
    drawn = record.draws.values | same | values | {"loadings": loadings}
    drawn["scale"] = np.linalg.norm(loadings, axis=3)
    model = pfa.model.Model(size, process=PROCESSES[process][0], mixed=Mixed())
    return Fit(replace(record, model=model, draws=replace(record.draws, values=drawn, **raw or {})))


@pytest.mark.parametrize("n_factors", [0, 2])
@pytest.mark.parametrize("process", ["bm", "ou", "eb"])
def test_imputed_and_ancestral_values_equal_the_dense_formula(n_factors, process):
    data, draw = oracle.random_mixed_case(np.random.default_rng(0), n_factors=n_factors)
    _, factors, traits = oracle.mixed_conditional(
        data.tree, data.values, draw, **dense_process(process)
    )
    fit, n = fit_at(data, draw, process), data.n_taxa
    imputed, missing = fit.impute(), ~data.observed
    assert_allclose(imputed["mean"], traits[0][:n][missing], atol=1e-8)
    assert_allclose(imputed["sd"] ** 2, (traits[1][:n] + 1 / draw["precision"])[missing], atol=1e-8)
    ancestors = fit.ancestral()
    for kind, (mean, variance) in (("factor", factors), ("trait", traits)):
        rows = ancestors[ancestors["kind"] == kind]
        assert_allclose(rows["mean"], mean[n:].ravel(), atol=1e-8)
        assert_allclose(rows["sd"] ** 2, variance[n:].ravel(), atol=1e-8)
    assert_allclose(fit.factors()["mean"], factors[0][:n].ravel(), atol=1e-8)
    root = fit.ancestral(data.taxa).query("kind == 'trait'")
    assert_allclose(root["mean"], draw["intercept"], atol=1e-8)


def test_a_tip_with_no_row_is_predicted_as_one_with_an_empty_row():
    rng = np.random.default_rng(1)
    data, draw = oracle.random_mixed_case(rng, kind="ultrametric")
    tree = data.tree
    gone = next(i for i in range(1, data.n_taxa) if tree.parent[i] != tree.n_nodes - 1)
    emptied = data.hide(np.arange(data.n_taxa)[:, None] == [gone] * data.n_traits)
    kept = [name for name in data.taxa if name != data.taxa[gone]]
    pruned = replace(data, measured=np.delete(data.measured, gone, 0), trees=(tree.prune(kept),))
    found, expected = (
        table[table["taxon"] == data.taxa[gone]].reset_index(drop=True)
        for table in (fit_at(pruned, draw).impute(unsampled=True), fit_at(emptied, draw).impute())
    )
    assert len(found) == data.n_traits
    pd.testing.assert_frame_equal(found, expected, atol=1e-8)


def test_a_binary_traits_intercept_is_its_threshold():
    latent, draw = oracle.random_mixed_case(np.random.default_rng(2))
    data = oracle.discretized(latent, {1: None})
    liabilities = np.tile(latent.values[data.liability_cells], (1, 2, 1))
    fit = fit_at(data, draw, raw={"liabilities": liabilities})
    mean, variance = (x[:, 1] for x in oracle.mixed_conditional(data.tree, latent.values, draw)[2])
    chance = norm.cdf(mean / np.sqrt(variance + 1 / draw["precision"][1]))
    missing = np.flatnonzero(~data.observed[:, 1])
    assert_allclose(fit.level_probabilities().query("level == '1'")["probability"], chance[missing])
    assert_allclose(
        fit.ancestral_levels().query("level == '1'")["probability"], chance[data.n_taxa :]
    )


def test_correlations_signal_and_shares_count_the_own_evolution():
    sim = pfa.simulate(1500, 4, 2, model="mixed", seed=3)
    draw = {name: getattr(sim, name) for name in ("loadings", "precision", "intercept", "own_sd")}
    fit = fit_at(sim.data, draw, shape=(1, 20))
    rates = sim.loadings.T @ sim.loadings + np.diag(sim.own_sd**2)
    sd = np.sqrt(rates.diagonal())
    assert_allclose(fit.correlations()["mean"], (rates / np.outer(sd, sd))[np.triu_indices(4, 1)])
    shares = {
        name: rows["mean"].to_numpy() for name, rows in fit.variance_shares().groupby("measure")
    }
    assert_allclose(shares["signal"], sd**2 / (sd**2 + 1 / sim.precision))
    assert_allclose(shares["rate"], (sim.loadings**2).sum(axis=1) / rates.trace())
    assert_allclose(shares["explained"] + shares["own"] + shares["noise"], 1)
    parts = [
        (sim.factors @ sim.loadings)[:1500].var(axis=0),
        sim.own[:1500].var(axis=0),
        1 / sim.precision,
    ]
    found = [shares[name] for name in ("explained", "own", "noise")]
    # The truth is one more draw from the posterior, whose sd is up to 0.05 here.
    assert_allclose(found, parts / np.sum(parts, axis=0), atol=0.12)
    assert shares["heritable"].sum() < 0.95


def without_taxon(values, i):
    return np.where(np.arange(len(values))[:, None] == i, np.nan, values)


@pytest.mark.parametrize("n_factors", [0, 2])
@pytest.mark.parametrize("kind", ["uneven", "zero"])
def test_each_taxons_density_given_the_others_equals_the_dense_formula(n_factors, kind):
    data, draw = oracle.random_mixed_case(np.random.default_rng(4), 8, 4, n_factors, kind)
    whole, *others = (
        oracle.mixed_conditional(data.tree, without_taxon(data.values, i), draw)[0]
        for i in range(-1, 8)
    )
    found = pointwise_log_likelihood(fit_at(data, draw)._record, np.arange(1))[0]
    assert_allclose(found, whole - np.array(others), atol=1e-8)


def test_densities_given_sampled_factors_give_the_exact_leave_one_out_density():
    rng, count = np.random.default_rng(5), 3000
    latent, draw = oracle.random_mixed_case(rng, 6, 3, 1)
    draw["precision"][:] = 1.0
    exact = fit_at(latent, draw)
    conditional = Likelihood(latent, exact.model).at(Draw(draw))
    factors = np.array([[conditional.draw_tips(rng)[0] for _ in range(count)]])
    sampled = fit_at(latent, draw, shape=(1, count), raw={"factors": factors})
    weights = np.exp(-pointwise_log_likelihood(sampled._record, np.arange(count)))
    expected = np.exp(-pointwise_log_likelihood(exact._record, np.arange(1))[0])
    assert (
        np.abs(weights.mean(axis=0) - expected) <= 4.5 * weights.std(axis=0) / count**0.5 + 1e-9
    ).all()


def test_replicates_scatter_around_the_fitted_values_by_the_noise():
    data, draw = oracle.random_mixed_case(np.random.default_rng(6), missing=0)
    mean, variance = (x[:12] for x in oracle.mixed_conditional(data.tree, data.values, draw)[2])
    copies = replicates(fit_at(data, draw, shape=(1, 1000))._record, np.arange(1000))
    z = (copies - mean) / np.sqrt(variance + 1 / draw["precision"])
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(1000)
    assert_allclose(z.var(axis=0), 1, atol=4.5 * np.sqrt(2 / 1000))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("n_traits", "n_factors"), [(5, 0), (5, 2), (35, 2)])
def test_a_saved_fit_gives_the_same_results(n_traits, n_factors, tmp_path):
    sim = pfa.simulate(25, n_traits, 1, model="mixed", missing=0.1, binary=1, ordinal=1, seed=7)
    fit = pfa.fit(sim.data, n_factors, model="mixed", draws=20, chains=2, seed=1, progress=False)
    fit.save(tmp_path / "posterior.nc")
    saved = pfa.read_fit(tmp_path)
    assert saved.model == fit.model
    for name in ("summary", "impute", "ancestral", "variance_shares", "correlations", "loadings"):
        pd.testing.assert_frame_equal(getattr(saved, name)(), getattr(fit, name)())
    pd.testing.assert_frame_equal(saved.modes, fit.modes)
    arviz = saved.to_arviz(log_likelihood=True, predictive=True)
    assert np.isfinite(arviz["log_likelihood"]["y"]).all()
    for name in ("intercept", "own_sd"):
        assert arviz["posterior"][name].dims == ("chain", "draw", "trait")
    with xr.open_datatree(tmp_path / "posterior.nc", engine="h5netcdf") as stored:
        assert stored.attrs["format_version"] == 2
