"""Fits with covariates, individuals and known errors, from the table to the report."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import row_oracle

import pystanpfa as pfa
from pystanpfa.cli.simulated import _rows
from pystanpfa.report.covariates import covariate_statements
from pystanpfa.report.methods import methods_text
from pystanpfa.results.predictive import pointwise_log_likelihood
from pystanpfa.storage.manifest import read_manifest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = {"chains": 2, "draws": 150, "seed": 1, "jobs": 1, "progress": False}


def inside(table, truth):
    return (table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy())


def assert_near(table, truth):
    assert (np.abs(table["mean"] - truth) < 4 * table["sd"]).all()


@pytest.fixture(scope="module")
def truth():
    options = {"covariates": 2, "individuals": 3, "se": 0.2, "missing": 0.25, "binary": 1}
    return pfa.simulate(60, 5, 1, **options, standardize="each", seed=1)


@pytest.fixture(scope="module")
def fit(truth):
    return pfa.fit(truth.data, 1, **QUICK)


def test_the_truth_is_recovered_in_the_users_units(fit, truth):
    assert fit.model.mixed
    table = fit.coefficients()
    assert list(table) == ["covariate", "trait", "mean", "sd", "lower", "upper", "p_positive"]
    assert_near(table, truth.coefficients.ravel())
    within = truth.within_loadings.T @ truth.within_loadings + np.diag(truth.within_sd**2)
    sd = np.sqrt(within.diagonal())
    assert_near(fit.within_correlations(), (within / np.outer(sd, sd))[np.triu_indices(4, 1)])
    left = truth.complete - truth.data.covariates.measured[::3] @ truth.coefficients
    between = left[:, :4].var(axis=0)
    assert_near(fit.repeatability(), between / (between + sd**2))
    shares = fit.variance_shares().groupby("measure")["mean"].sum()
    assert shares[["covariates", "explained", "own", "noise"]].sum() == pytest.approx(5)


def test_a_saved_fit_has_the_same_data_and_tables(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    read = pfa.read_fit(tmp_path / "fit.nc")
    assert read.draws["posterior"]["coefficients"].dims == ("chain", "draw", "covariate", "trait")
    for name in ("coefficients", "repeatability", "impute", "impute_individuals", "checks"):
        pd.testing.assert_frame_equal(getattr(read, name)(), getattr(fit, name)())
    assert json.dumps(read.data.to_dict()) == json.dumps(fit.data.to_dict())


def test_the_individuals_missing_cells_follow_the_dense_formula(fit):
    data, table = fit.data, fit.impute_individuals()
    rows, traits = table["line"] - 1, table["trait"].map(data.trait_names.index)
    moments = []
    for draw in fit._record.draws.each(fit._record.draws.latent_draws[::7]):
        values = data.values.copy()
        values[data.liability_cells] = draw.liabilities
        with_liabilities = replace(
            data, measured=values * [x.scale for x in data.traits] + [x.center for x in data.traits]
        )
        moments.append(
            [x[rows, traits] for x in row_oracle.predicted(with_liabilities, draw.values)]
        )
    mean, variance = np.swapaxes(moments, 0, 1)
    center, scale = np.array([(x.center, x.scale) for x in data.traits])[traits].T
    sd = np.sqrt(variance.mean(axis=0) + mean.var(axis=0)) * scale
    assert np.abs((table["mean"] - mean.mean(axis=0) * scale - center) / sd).max() < 0.25
    assert table["sd"].to_numpy() == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("parts", [{"individuals": 2, "se": 0.2}, {"se": 0.3}])
def test_a_taxons_log_likelihood_is_that_of_its_rows_given_the_others(parts):
    data = pfa.simulate(8, 3, 1, covariates=1, missing=0.1, seed=2, **parts).data
    result = pfa.fit(data, 1, **QUICK | {"chains": 1, "draws": 4})
    draw = result._record.draws.at(0, 0)
    found = pointwise_log_likelihood(result._record, np.array([0]))[0]
    for taxon in range(data.n_taxa):
        given, own = data, data.row_taxon == taxon
        cells, mean, covariance = ~np.isnan(data.row_values), *row_oracle.moments(data, draw.values)
        values = given.row_values.copy()
        if data.individuals:  # The other taxa's individuals have their sampled factors.
            loadings = draw.values["within_loadings"]
            values[~own] -= (draw.within_scores @ loadings)[~own]
            covariance -= np.kron(np.diag(~own), loadings.T @ loadings)

        def density(seen, values=values, mean=mean, covariance=covariance):
            normal = row_oracle.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
            return normal.logpdf(values.ravel()[seen])

        expected = density(cells.ravel()) - density((cells & ~own[:, None]).ravel())
        assert found[taxon] == pytest.approx(expected, abs=1e-7)


def test_imputed_cells_use_the_covariates_and_ancestors_take_their_means():
    sim = pfa.simulate(
        50, 1, 0, covariates=1, coefficients=10, own_sd=0.1, precision=100, missing=0.2, seed=3
    )
    tree, kept = sim.data.tree, sim.data.observed[:, 0] | (np.arange(50) % 2 == 0)
    table = sim.data.table.assign(x=sim.data.covariates.measured[:, 0])[kept]
    result = pfa.fit(pfa.load(table, tree, covariates="x"), 0, **QUICK)
    imputed = result.impute()
    truth = sim.complete[imputed["taxon"].map(tree.tip_index).to_numpy(int), 0]
    assert imputed["sd"].max() < 0.2
    assert_near(imputed, truth)
    at_mean = sim.intercept[0] + 10 * table["x"].mean()
    assert np.abs(result.ancestral()["mean"] - at_mean).max() < 0.4
    others = result.impute(unsampled=True)[len(imputed) :]
    assert len(others)
    assert_near(others, sim.complete[others["taxon"].map(tree.tip_index).to_numpy(int), 0])


def test_a_covariate_that_acts_along_a_factor_has_that_effect_and_share():
    loadings = np.linspace(1, 2, 12)[None]
    effects = np.vstack([1.5 * loadings, 0 * loadings])
    sim = pfa.simulate(
        150, loadings=loadings, covariates=2, coefficients=effects, standardize="each", seed=4
    )
    result = pfa.fit(sim.data, 1, **QUICK)
    assert_near(result.factor_effects(), np.array([1.5, 0]))
    assert result.factor_effects()["sd"].max() < 0.2
    explained = (sim.data.covariates.measured @ effects).var(axis=0) / sim.complete.var(axis=0)
    assert result.covariate_shares()["mean"].to_numpy() == pytest.approx(
        [explained.mean(), 0], abs=0.1
    )


def test_slopes_within_and_between_taxa_are_told_apart():
    rng, tree = np.random.default_rng(5), pfa.simulate(40, 1, seed=5).data.tree
    between, deviation = np.repeat(rng.normal(size=40), 4), rng.normal(size=(40, 4))
    deviation = (deviation - deviation.mean(axis=1, keepdims=True)).ravel()
    male = rng.random(160) < 0.5
    y = (
        2 * between
        - deviation
        + 0.7 * male
        + np.repeat(rng.normal(0, 0.3, 40), 4)
        + rng.normal(0, 0.3, 160)
    )
    columns = {"y": y, "x": between + deviation, "sex": np.where(male, "m", "f")}
    table = pd.DataFrame({"species": np.repeat(tree.tip_names, 4)} | columns)
    result = pfa.fit(pfa.load(table, tree, covariates="x,sex", individuals=True), 0, **QUICK)
    assert result.coefficients()["covariate"].tolist() == ["x", "x (within taxa)", "sex=m"]
    assert_near(result.coefficients(), np.array([2, -1, 0.7]))
    assert result.coefficients()["sd"].max() < 0.1
    assert "compares individuals of one taxon" in " ".join(covariate_statements(result))


def test_known_errors_are_not_taken_for_noise():
    sim = pfa.simulate(150, 2, 0, se=1, own_sd=1, precision=100, seed=6)
    known, ignored = (
        (1 / pfa.fit(data, 0, model="mixed", **QUICK).draws["posterior"]["precision"]).mean()
        for data in (sim.data, replace(sim.data, errors=None))
    )
    assert known < 0.3 and ignored > 0.8  # The noise's variance is 0.01, and the errors' about 1.


def test_size_within_taxa_is_no_factor_of_evolution_unless_rows_are_averaged():
    sizes = {"individuals": 3, "within_loadings": 1, "within_sd": 0.3}
    data = pfa.simulate(
        80, 8, 0, **sizes, own_sd=0.5, precision=100, standardize="each", seed=7
    ).data
    modelled, averaged = (pfa.fit(x, 1, model="mixed", **QUICK) for x in (data, data.averaged()))
    assert modelled.n_effective_factors == 0 and inside(modelled.correlations(), 0).all()
    assert averaged.n_effective_factors == 1 and averaged.correlations()["lower"].min() > 0.5


def test_select_compares_sets_of_covariates_on_the_same_rows():
    effects = [[4, 4, 4], [0, 0, 0]]
    data = pfa.simulate(
        60,
        3,
        0,
        covariates=2,
        coefficients=effects,
        own_sd=0.3,
        precision=25,
        individuals=2,
        seed=8,
    ).data
    sets = ["none", "covariate_1", ["covariate_2"]]
    chosen = pfa.select(data, 0, use_covariates=sets, folds=3, **QUICK | {"draws": 30})
    assert chosen.table["covariates"].tolist() == ["none", "covariate_1", "covariate_2"]
    assert chosen.best.use_covariates == ("covariate_1",) and chosen.clear
    result = chosen.fit(draws=20, progress=False)
    assert set(result.coefficients()["covariate"]) == {"covariate_1"}
    assert "We chose the covariates (none, covariate_1 or covariate_2)" in methods_text(result)
    assert chosen.plot().axes[0].get_xlabel() == "Covariates"


def test_the_papers_model_and_plain_fits_refuse_what_they_lack(fit, truth):
    with pytest.raises(pfa.InputError, match="cannot use individuals, covariates or known errors"):
        pfa.fit(truth.data, 1, model="paper")
    with pytest.raises(pfa.InputError, match='no covariate in these data "diet"'):
        pfa.fit(truth.data, 1, use_covariates="diet")
    plain = pfa.fit(pfa.simulate(10, 2, seed=1).data, 1, **QUICK | {"draws": 10})
    for method in (plain.coefficients, plain.repeatability, plain.plot_coefficients):
        with pytest.raises(pfa.InputError, match="this fit has"):
            method()
    assert not covariate_statements(plain) and "regressed" not in methods_text(plain)
    assert "Each trait was also regressed on covariate_1 and covariate_2" in methods_text(fit)


def test_the_commands_go_from_a_simulation_to_a_report_that_repeats(command, tmp_path):
    options = ["--taxa", 20, "--traits", 3, "--factors", 1, "--seed", 1, "--missing", 0.1]
    options += ["--covariates", 1, "--individuals", 2, "--se", 0.1]
    made = command("simulate", *options, "--out", tmp_path)
    words = made.out.partition("To fit them: pystanpfa ")[2].split()
    assert command(*words, "--draws", 30, "--seed", 1, "--figure-format", "png").status in (0, 3)
    folder = tmp_path / "fit"
    names = (
        "coefficients",
        "covariate_shares",
        "factor_effects",
        "repeatability",
        "within_correlations",
    )
    assert all(len(pd.read_csv(folder / f"{name}.csv")) for name in (*names, "imputed_individuals"))
    page = (folder / "report.html").read_text()
    for part in (
        "figure-coefficients",
        "table-repeatability",
        "describe what the",
        "--se-suffix</span> _se",
    ):
        assert part in page


def test_run_compares_covariates_and_will_not_resume_with_others(command, tmp_path):
    command(
        "simulate", "--taxa", 20, "--traits", 2, "--covariates", 2, "--seed", 1, "--out", tmp_path
    )
    words = ["run", tmp_path / "traits.csv", tmp_path / "tree.nwk", "--out", tmp_path / "run"]
    words += ["--factors", 0, "--folds", 2, "--fold-draws", 10, "--draws", 10, "--no-report"]
    words += ["--use-covariates", "none", "--use-covariates", "covariate_1,covariate_2"]
    assert command(*words).status in (0, 3)
    scores = pd.read_csv(tmp_path / "run" / "selection.csv")
    assert set(scores["covariates"]) == {"none", "covariate_1 + covariate_2"}
    again = command("run", tmp_path / "run" / "config.toml", "--out", tmp_path / "run")
    assert "was finished" in again.err
    table = pd.read_csv(tmp_path / "traits.csv")
    table.assign(covariate_1=table["covariate_1"] ** 3).to_csv(tmp_path / "traits.csv", index=False)
    assert "the covariates differ" in command(*words).err


def test_the_lizards_bite_force_agrees_with_the_published_regression(shared):
    files = (shared / "data/lizards" / name for name in ("max_bf.csv", "lepidosaur-tree-plus.nex"))
    data = pfa.load(*files, columns="max_bf", covariates="max_svl", log="all")
    result = pfa.fit(data, 0, seed=1, progress=False)
    slope = result.coefficients().iloc[0]
    assert result.converged and data.n_taxa == 161
    assert slope["mean"] == pytest.approx(2.570, abs=0.06)
    assert slope["sd"] == pytest.approx(0.127, rel=0.2)
    assert inside(result.variance_shares().query("measure == 'signal'"), 0.95).all()


@pytest.mark.parametrize(
    ("n_traits", "n_trees", "options"),
    [
        (4, 2, {"prior": "shrinkage"}),
        (4, 2, {"trees": "joint", "process": "ou"}),
        (4, 1, {"model": pfa.Mixed(within_factors=0), "prior": pfa.Independent("triangular")}),
        (35, 1, {"model": pfa.Mixed(within_factors=2)}),
        (3, 1, {"sampler": "nuts", "warmup": 30}),
    ],
)
def test_every_result_can_be_had_under_each_kind_of_model(n_traits, n_trees, options, tmp_path):
    parts = {"covariates": 1, "individuals": 2, "se": 0.1, "missing": 0.2, "ordinal": 1}
    sim = pfa.simulate(10, n_traits, 1, **parts, seed=9)
    others = [pfa.simulate(10, 1, seed=seed).data.tree for seed in range(1, n_trees)]
    table = _rows(sim.data).iloc[2:]  # One tip has no row.
    reading = {"covariates": "covariate_1", "se_suffix": "_se", "ordinal": f"trait_{n_traits}"}
    data = pfa.load(table, [sim.data.tree, *others], individuals=True, **reading)
    pfa.fit(data, 2, **QUICK | {"draws": 8} | options).save(tmp_path / "fit.nc")
    result = pfa.read_fit(tmp_path / "fit.nc")
    tables = [result.impute(unsampled=True), result.ancestral(), result.impute_individuals()]
    tables += [result.repeatability(), result.factor_effects(), result.variance_shares()]
    assert all(len(table) and np.isfinite(table["mean"]).all() for table in tables)
    groups = result.to_arviz(log_likelihood=True, predictive=True)
    assert np.isfinite(groups["log_likelihood"]["y"]).all()


def test_an_export_keeps_the_rows(tmp_path):
    data = pfa.simulate(8, 3, 1, covariates=1, individuals=2, se=0.1, missing=0.2, seed=1).data
    pfa.export_stan(data, 1, tmp_path, chains=1, warmup=20, seed=1, progress=False)
    assert json.dumps(read_manifest(tmp_path).data.to_dict()) == json.dumps(data.to_dict())
    assert "pfa_row_messages(centered_rows" in (tmp_path / "model.stan").read_text()
