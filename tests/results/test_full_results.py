"""Every result of the full model, at parameters that the test chooses."""

import inspect
from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
from likelihood.test_full import Case, case_of, dense_taxon_densities
from numpy.testing import assert_allclose
from results.made_up import made_up_fit
from scipy import stats

import pystanpfa as pfa
from pystanpfa.base.findings import CAUTION, SEVERE, Finding
from pystanpfa.base.progress import Progress
from pystanpfa.data.tree import Tree
from pystanpfa.fits import Fit
from pystanpfa.inference.draws import RawDraws
from pystanpfa.likelihood import by_traits, with_own_evolution
from pystanpfa.model import Draw
from pystanpfa.model.terms.rates.branches import n_watched
from pystanpfa.results.checks.result import MISFIT
from pystanpfa.results.log_density import log_posterior
from pystanpfa.results.log_rate_prior import log_rate_prior, regrown_log_rates
from pystanpfa.results.predictive import pointwise_log_likelihood
from pystanpfa.results.prior_draws import draw_parameters
from pystanpfa.selection.scores import Scorer
from pystanpfa.storage.record import Record

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OF_RATES = {"rate_clade_sd": 0.7, "rate_branch_sd": 0.4, "mean_rate": 2.0}


def fit_at(case, n_draws=4, in_effect=None, data=None, jitter=0.0, **kept):
    """Two chains around these parameters. Every other draw has its latent values."""
    data = data or case.data
    rng = np.random.default_rng(0)
    values = OF_RATES | {"watched_log_rate": np.zeros(n_watched(data.tree))} | case.values
    latent = np.arange(0, n_draws, 2)
    kept = {"log_rates": values.pop("log_rates"), "liabilities": np.empty(0)} | kept
    kept = {name: np.tile(x, (2, len(latent), *[1] * x.ndim)) for name, x in kept.items()}
    drawn = {
        name: x * np.exp(jitter * rng.normal(size=(2, n_draws, *np.shape(x))))
        for name, x in values.items()
    }
    drawn["scale"] = np.linalg.norm(drawn["loadings"], axis=3)
    record = Record(
        data=data,
        model=replace(case.likelihood.model, learns_factors=in_effect is not None),
        settings={"seed": 1, "sampler": "gibbs"},
        draws=RawDraws(drawn, {}, latent, **kept),
        rhat={},
        ess={},
        converged=False,
    )
    fit = Fit(record)
    if in_effect is not None:
        fit._cache.in_effect = in_effect
    return fit


@pytest.fixture(scope="module")
def case():
    return case_of(0, 12, 4, (3, 2), "polytomy", 0.25, ["errors", "covariates"], ("ou", 0.3))


def dense_missing_cells(case):
    """Their means and covariance, without known errors."""
    missing = ~case.data.observed.ravel()
    prior = case.cells - np.diag(case.data.error_variance.ravel())
    mean, covariance = case.given_data(prior[np.ix_(missing, missing)], prior[missing])
    return mean + case.tip_means.ravel()[missing], covariance


def test_tables_of_latent_values_use_all_factors_and_show_those_in_effect(case):
    fit = fit_at(case, in_effect=(1, 3))
    mean, covariance = dense_missing_cells(case)
    imputed = fit.impute(prob=0.8)
    assert_allclose(imputed["mean"], mean, atol=1e-8)
    assert_allclose(imputed["sd"] ** 2, np.diag(covariance), atol=1e-8)
    assert_allclose(imputed["upper"], mean + stats.norm.ppf(0.9) * imputed["sd"], atol=1e-5)

    n_taxa = case.data.n_taxa
    mean, covariance = case.posterior("factors")
    factors = np.array([mean, np.sqrt(np.diag(covariance))]).T.reshape(-1, 3, 2)[:, [0, 2]]
    assert fit.factors()["factor"].tolist() == [1, 3] * n_taxa
    assert_allclose(fit.factors()[["mean", "sd"]], factors[:n_taxa].reshape(-1, 2), atol=1e-8)
    ancestors = fit.ancestral().query("kind == 'factor'")
    assert set(ancestors["name"]) == {"1", "3"}
    assert_allclose(ancestors[["mean", "sd"]], factors[n_taxa:].reshape(-1, 2), atol=1e-8)
    mean = case.posterior("traits")[0].reshape(-1, 4)[n_taxa:] + case.values["intercept"]
    assert_allclose(fit.ancestral().query("kind == 'trait'")["mean"], mean.ravel(), atol=1e-8)

    for table in (fit.loadings("both"), fit.factor_effects(), fit.term_tables()["factor_effects"]):
        assert set(table["factor"]) == {1, 3}
    assert len(fit.summary().filter(regex=r"^loadings\[", axis=0)) == 12
    assert fit.summary().query("not judged").index.tolist() == ["mean_rate"]


def test_the_signal_and_both_correlations_follow_the_two_covariances(case):
    fit = fit_at(case, in_effect=(1,))
    values = case.values
    sigma = values["loadings"].T @ values["loadings"] + np.diag(values["own_sd"] ** 2)
    omega = values["noise_loadings"].T @ values["noise_loadings"] + np.diag(1 / values["precision"])
    signal = fit.variance_shares().query("measure == 'signal'")["mean"]
    assert_allclose(signal, np.diag(sigma) / np.diag(sigma + omega))
    for table, covariance in ((fit.correlations(), sigma), (fit.noise_correlations(), omega)):
        sd = np.sqrt(np.diag(covariance))
        assert_allclose(table["mean"], (covariance / np.outer(sd, sd))[np.triu_indices(4, 1)])
    assert list(fit.noise_correlations()) == list(fit.correlations())


def test_noise_that_is_not_shared_has_no_correlations():
    fit = made_up_fit(*oracle.random_case(np.random.default_rng(0)))
    with pytest.raises(pfa.InputError, match="--shared-noise"):
        fit.noise_correlations()


def test_surplus_factors_join_the_traits_own_evolution():
    case = case_of(1, 10, 3, (2, 1), "uneven", 0)
    case.values["own_sd"] = np.full(3, 1e-9)
    factors = np.random.default_rng(0).normal(size=(10, 2))
    fit = fit_at(case, in_effect=(1,), factors=factors, tip_scores=np.zeros((10, 1)))
    first, second = factors.var(axis=0, ddof=1)[:, None] * case.values["loadings"] ** 2
    noise = 1 / case.values["precision"] + case.values["noise_loadings"][0] ** 2
    total = first + second + noise
    shares = fit.variance_shares().set_index("measure")
    for measure, part in (("explained", first), ("own", second), ("noise", noise)):
        assert_allclose(shares.loc[measure, "mean"], part / total, atol=1e-7)
    assert shares.loc["surplus", "mean"] == pytest.approx(second.sum() / total.sum())
    assert shares.loc["total", "mean"] == pytest.approx(first.sum() / total.sum())
    assert shares["factor"].dropna().tolist() == [1, 1, 1]
    assert "surplus" not in set(fit_at(case).variance_shares()["measure"])


@pytest.mark.parametrize("how", ["realized", "varimax", "procrustes", "permutation"])
def test_a_rotation_turns_only_the_factors_in_effect(case, how):
    fit = fit_at(case, n_draws=10, in_effect=(1, 2), jitter=0.05)
    rotated = fit.rotate(how)
    assert rotated.rotation == how
    basis = rotated._record.rotation.basis
    assert not basis[..., 2, :2].any() and not basis[..., :2, 2].any()
    before, after = (x.variance_shares().query("factor.isna()") for x in (fit, rotated))
    pd.testing.assert_frame_equal(before, after, atol=1e-8)
    # The factors in effect times their loadings are the same on any axes.
    positions = fit._cache.moments.positions
    products = []
    for each in (fit, rotated):
        normals = each._cache.moments.factor_normals(each._record, np.arange(12))
        means = np.hstack([mean for mean, _ in normals]).reshape(2, -1, 12, 2)
        products.append(means @ each._record.reported["loadings"][:, positions, :2])
    assert_allclose(*products, atol=1e-8)


def test_every_table_with_intervals_takes_their_probability(case):
    fit = fit_at(case, n_draws=20, jitter=0.1)
    names = """summary loadings correlations noise_correlations variance_shares factors ancestral
        impute process_summary coefficients covariate_shares factor_effects"""
    for method in (getattr(fit, name) for name in names.split()):
        narrow, usual, same = method(prob=0.5), method(), method(prob=0.95)
        pd.testing.assert_frame_equal(usual, same)
        pd.testing.assert_series_equal(narrow["mean"], usual["mean"])
        widths = [table["upper"] - table["lower"] for table in (narrow, usual)]
        assert (widths[0] < widths[1])[widths[1] > 1e-9].all(), method
        for bad in (0, 1, 95, "0.9", None, np.nan):
            with pytest.raises(pfa.InputError, match="between 0 and 1"):
                method(prob=bad)
    others = "cutpoints thresholds within_correlations repeatability impute_individuals term_tables"
    assert all("prob" in inspect.signature(getattr(fit, x)).parameters for x in others.split())


def test_imputed_tables_are_joint_draws_in_the_users_units():
    case = case_of(2, 5, 3, (2, 2), "uneven", 0.5)
    traits = [replace(x, center=1.0, scale=0.2, log=True) for x in case.data.traits]
    data = replace(case.data, measured=np.exp(1 + 0.2 * case.data.values), traits=tuple(traits))
    fit = fit_at(case, data=data)
    tables = fit.impute_tables(1500)
    pd.testing.assert_frame_equal(tables[7].where(data.observed), data.table)
    pd.testing.assert_frame_equal(*(fit.impute_tables(2)[1] for _ in range(2)))
    drawn = (np.log(np.array(tables)[:, ~data.observed]) - 1) / 0.2
    mean, covariance = dense_missing_cells(case)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(1500)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4.5 * np.sqrt(2 / 1500)
    for bad in (0, -1, 2.5, "3"):
        with pytest.raises(pfa.InputError, match="number of tables"):
            fit.impute_tables(bad)


@pytest.fixture(scope="module")
def with_levels():
    """A real fit on two trees, with every kind of discrete trait and tips that have no row."""
    simulated = pfa.simulate(24, 3, 1, model="mixed", ordinal=1, missing=0.15, seed=1).data
    table = simulated.table.assign(diet=["fruit", "insects", "seeds", None] * 6)
    table["trait_3"] = table["trait_3"].map({0: "low", 1: "middle", 2: "high"})
    other = oracle.random_tree(np.random.default_rng(0), 24, "polytomy")
    data = pfa.load(
        table.iloc[2:],
        [replace(other, tip_names=simulated.taxa), simulated.tree],
        ordinal={"trait_3": ["low", "middle", "high"]},
        categorical="diet",
    )
    return pfa.fit(data, chains=1, warmup=20, draws=40, seed=1, jobs=1, progress=False)


def test_imputed_tables_have_the_users_levels_and_one_level_of_a_category(with_levels):
    tables = pd.concat(with_levels.impute_tables(400))
    assert not tables.isna().any().any()
    assert (tables.filter(like="diet=").sum(axis=1) == 1).all()
    chances = with_levels.level_probabilities().query("trait == 'trait_3'")
    assert len(chances)
    for row in chances.itertuples():
        share = (tables.loc[row.taxon, "trait_3"] == row.level).mean()
        assert share == pytest.approx(row.probability, abs=4.5 * 0.5 / np.sqrt(400))


def test_a_saved_fit_on_pooled_trees_gives_the_same_results(with_levels, tmp_path):
    with_levels.save(tmp_path / "fit.nc")
    again = pfa.read_fit(tmp_path / "fit.nc")
    assert repr(again) == repr(with_levels)
    for result in (
        Fit.variance_shares,
        Fit.noise_correlations,
        Fit.ancestral,
        lambda fit: fit.impute(unsampled=True),
        lambda fit: fit.impute_tables(3)[2],
    ):
        pd.testing.assert_frame_equal(result(again), result(with_levels))
    wanted = {"log_likelihood": True, "predictive": True, "prior": True, "log_prior": True}
    groups = again.to_arviz(**wanted, draws=6)
    assert np.isfinite(groups["log_likelihood"]["y"]).all()
    assert np.isfinite(groups["sample_stats"]["lp"]).all()
    assert "log_rates" in groups["log_prior"] and "noise_loadings" in groups["prior"]


def test_rates_from_the_prior_belong_to_their_draws_tree(with_levels):
    data = with_levels.data
    values = draw_parameters(data, with_levels.model, 12, np.random.default_rng(0))
    assert set(values["tree"]) == {0, 1}
    for index, log_rates in zip(values["tree"], values["log_rates"], strict=True):
        tree = data.trees[index]
        rates = np.exp(log_rates[: tree.n_nodes])
        assert np.average(rates, weights=tree.branch_lengths) == pytest.approx(1)


def test_the_densities_for_arviz_equal_the_dense_formula():
    case = case_of(4, 9, 3, (2, 2), "zero", 0.2)
    record = fit_at(case)._record
    positions = record.draws.latent_draws
    found = pointwise_log_likelihood(record, positions)
    assert_allclose(found[0], dense_taxon_densities(case), atol=1e-8)
    tree = case.data.tree
    has_rate = tree.branch_lengths > 0
    covariance = 0.7**2 * oracle.shared_paths(tree) + 0.4**2 * np.eye(tree.n_nodes)
    of_rates = stats.multivariate_normal.logpdf(
        case.values["log_rates"][has_rate] + np.log(2), cov=covariance[np.ix_(has_rate, has_rate)]
    )
    assert_allclose(log_rate_prior(record, positions)["log_rates"], of_rates)
    prior = sum(record.model.log_prior(case.data, record.draws.values).values())[0, 0]
    expected = [prior + of_rates + case.log_density(), np.nan] * 2
    assert_allclose(log_posterior(record, np.arange(4), True)[0], expected)


def test_a_new_branchs_rate_is_drawn_given_the_fitted_ones():
    """The new tip D parts from the middle of A's branch, and the pair E and F from the root."""
    names = {name: tip for tip, name in enumerate("ABCDEF")}
    whole = Tree.from_parents(
        [6, 7, 9, 6, 8, 8, 7, 9, 9, -1], [1, 2, 3, 1, 1, 1, 1, 1, 2, 0], names
    )
    fitted = whole.prune(["A", "B", "C"])
    log_rates = np.array([2.0, 1.0, -1.0, 0.5, 0.0])
    draw = Draw(OF_RATES | {"log_rates": log_rates})
    rng = np.random.default_rng(0)
    drawn = np.array([regrown_log_rates(fitted, whole, draw, rng) for _ in range(2000)])
    ends = [0, 1, 2, whole.common_ancestor("AB")]
    assert (drawn[:, [*ends, whole.common_ancestor("AD")]] == [2, 1, -1, 0.5, 2]).all()
    new = [3, 4, 5, whole.common_ancestor("EF")]
    prior = 0.7**2 * oracle.shared_paths(whole) + 0.4**2 * np.eye(whole.n_nodes)
    gain = np.linalg.solve(prior[np.ix_(ends, ends)], prior[np.ix_(ends, new)]).T
    mean = gain @ (log_rates[:4] + np.log(2)) - np.log(2)
    covariance = prior[np.ix_(new, new)] - gain @ prior[np.ix_(ends, new)]
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn[:, new] - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(2000)
    assert np.abs(np.cov(white) - np.eye(4)).max() < 4.5 * np.sqrt(2 / 2000)


def without_a_tip(case):
    """The case with one tip's row emptied, the same with none, and that tip."""
    data, tree = case.data, case.data.tree
    gone = next(i for i in range(1, data.n_taxa) if tree.parent[i] != tree.n_nodes - 1)
    emptied = data.hide(np.arange(data.n_taxa)[:, None] == [gone] * data.n_traits)
    kept = [name for name in data.taxa if name != data.taxa[gone]]
    pruned = replace(data, measured=np.delete(data.measured, gone, 0), trees=(tree.prune(kept),))
    # With no spread, a new branch has the rate at the root: 1 over the mean rate.
    steady = {"rate_clade_sd": 0.0, "rate_branch_sd": 0.0, "mean_rate": 2.0}
    rates = np.where(np.arange(tree.n_nodes) == gone, 0.5, 3.0)
    of_pruned = steady | {"log_rates": np.full(pruned.tree.n_nodes, np.log(3))}
    return (
        Case(emptied, case.values | {"log_rates": np.log(rates)}, case.process),
        Case(pruned, case.values | of_pruned, case.process),
        data.taxa[gone],
    )


def test_a_tip_with_no_row_is_predicted_as_one_with_an_empty_row():
    emptied, pruned, name = without_a_tip(case_of(1, 10, 3, (2, 2), "ultrametric", 0.2))
    found, expected = (
        table[table["taxon"] == name].reset_index(drop=True)
        for table in (fit_at(pruned).impute(unsampled=True), fit_at(emptied).impute())
    )
    assert len(found) == 3
    pd.testing.assert_frame_equal(found, expected, atol=1e-8)


def test_a_tip_with_no_row_has_shared_noise_although_no_scores_were_kept_for_it():
    _, pruned, _ = without_a_tip(case_of(1, 10, 3, (0, 2), "ultrametric", 0))
    shared = fit_at(pruned, tip_scores=np.zeros((9, 2))).impute(unsampled=True)
    loadings = pruned.values["noise_loadings"]
    plain = Case(pruned.data, pruned.values | {"noise_loadings": loadings[:0]}, pruned.process)
    added = shared["sd"] ** 2 - fit_at(plain).impute(unsampled=True)["sd"] ** 2
    assert_allclose(added, (loadings**2).sum(axis=0))


def test_a_folds_score_is_the_dense_density_whatever_the_draw_kept():
    case = case_of(5, 9, 4, (2, 2), "uneven", 0.1)
    hidden = case.data.observed & (np.random.default_rng(0).random((9, 4)) < 0.3)
    scorer = Scorer(case.data, hidden, case.likelihood.model, "clpd")
    expected = case.log_density() - case.log_density(~hidden)
    sampled = Draw(case.values, factors=np.ones((9, 2)), tip_scores=np.ones((9, 2)))
    assert scorer.score(Draw(case.values)) == pytest.approx(expected, abs=1e-8)
    assert scorer.score(sampled) == pytest.approx(expected, abs=1e-8)


def test_pooled_cells_are_scored_by_their_mean_densities(case):
    hidden = case.data.observed & (np.random.default_rng(0).random((12, 4)) < 0.3)
    cells = np.flatnonzero(hidden)
    raw = fit_at(case)._record.draws
    raw.log_rates[1] -= 2
    densities = []
    for log_rates in raw.log_rates[:, 0]:
        training = Case(case.data, case.values | {"log_rates": log_rates}, case.process)
        covariance = training.cells
        training.data = case.data.hide(hidden)
        mean, spread = training.given_data(covariance[np.ix_(cells, cells)], covariance[cells])
        densities.append(stats.norm.pdf(case.residuals[cells], mean, np.sqrt(np.diag(spread))))
    scorer = Scorer(case.data, hidden, case.likelihood.model, "clpd", pools_cells=True)
    score = scorer.totals(scorer.score_draws(raw, Progress(False))).mean()
    assert score == pytest.approx(np.log(np.mean(densities, axis=0)).sum(), abs=1e-8)


def test_a_folds_levels_are_averaged_over_the_scores_that_a_draw_kept():
    case = case_of(6, 6, 3, (1, 1), "uneven", 0)
    case.values["precision"] = np.ones(3)
    data = oracle.discretized(case.data, {0: None})
    hidden = np.zeros((6, 3), bool)
    hidden[2, 0] = True
    liabilities = case.data.values[data.hide(hidden).liability_cells]
    scorer = Scorer(data, hidden, case.likelihood.model, "clpd")
    exact = Draw(case.values, liabilities)
    far_off = replace(exact, factors=np.zeros((6, 1)), tip_scores=np.full((6, 1), 4.0))
    chances = [np.exp(scorer.score(draw, 600)) for draw in (exact, far_off)]
    assert abs(np.exp(scorer.score(far_off)) - chances[0]) > 0.15
    assert chances[1] == pytest.approx(chances[0], abs=0.05)


def test_with_many_traits_no_result_takes_the_cubic_way(monkeypatch):
    case = case_of(7, 8, 40, (2, 2), "uneven", 0.1)
    factors, scores = case.by_traits.draw_latent(np.random.default_rng(0))
    fit = fit_at(case, n_draws=6, jitter=0.01, factors=factors, tip_scores=scores)
    for cubic in (by_traits.TraitConditional, with_own_evolution.ExactConditional):
        monkeypatch.delattr(cubic, "__init__")
    tables = fit.variance_shares(), fit.ancestral(), fit.impute(), fit.rotate("realized").factors()
    assert all(np.isfinite(table["mean"]).all() for table in tables)
    assert np.isfinite(fit.impute_tables(1)[0]).all().all()
    for by in ("taxon", "cell"):
        groups = fit.to_arviz(log_likelihood=True, predictive=True, by=by)
        assert np.isfinite(groups["log_likelihood"]["y"]).all()
    hidden = case.data.observed & (np.arange(40) == 3)
    scorer = Scorer(case.data, hidden, fit.model, "mse")
    assert np.isfinite(scorer.score_draws(fit._record.draws, Progress(False))).all()


def test_the_first_line_names_the_model_and_a_misfit_comes_next(case):
    paper = made_up_fit(*oracle.random_case(np.random.default_rng(0)))
    assert repr(paper).startswith("<Fit: paper's model, 2 factors, 12 taxa")
    assert repr(fit_at(case)).startswith("<Fit: full model, 3 factors, 12 taxa")
    findings = (
        Finding(kind="not_converged", severity=SEVERE, text="R-hat is 1.3."),
        Finding(kind=MISFIT, severity=CAUTION, text="It does not suit them."),
    )
    lines = repr(fit_at(case, in_effect=(1,))._relabelled(findings=findings)).splitlines()
    assert lines[0].startswith("<Fit: full model, K learned: 1 in effect of at most 3, 12 taxa")
    assert lines[1:] == ["  warning: It does not suit them.", "  warning: R-hat is 1.3."]
