"""`Fit.rotate`: what follows a rotation, what must not, and what the fit then says."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from benchmarks.inputs import jittered
from benchmarks.rotations import SIMPLE, cosines, mean_loadings, phylogenetic_pca, recovery
from pystanpfa.errors import ConvergenceWarning, InputError
from pystanpfa.fits import Fit
from pystanpfa.model.likelihood import Likelihood
from pystanpfa.report.methods import methods_text
from pystanpfa.results.rotation.realized import contrast_covariance
from pystanpfa.results.rotation.tip_draws import tip_draws

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {"seed": 1, "progress": False, "jobs": 1}
BRIEF = QUIET | {"draws": 30, "chains": 2}
HOWS = ("realized", "procrustes", "varimax", "permutation")


@pytest.fixture(scope="module")
def data():
    return pfa.simulate(80, loadings=SIMPLE, precision=4.0, missing=0.05, seed=1).data


@pytest.fixture(scope="module", params=["paper", "mixed"])
def fit(request, data):
    return pfa.fit(data, 3, model=request.param, draws=250, **QUIET)


def loadings_of(fit):
    return fit.draws["posterior"]["loadings"].to_numpy()


def fitted(fit):
    tips = fit.draws["tip_factors"]
    return tips["factors"].to_numpy() @ loadings_of(fit)[:, tips["draw"].to_numpy()]


def switching_warnings(fit):
    return [text for text in fit.warnings if text.startswith("Label switching")]


def test_one_warning_names_the_group_and_the_rotation_that_separates_it(fit):
    (text,) = switching_warnings(fit)
    assert "factors 1, 2 and 3 mix" in text and "separates them" in text
    assert "--rotate varimax" in text and "shrinkage" not in text
    assert fit.n_effective_factors == 3
    table = fit.identification()
    assert list(table["mixes_with"]) == ["2 3", "1 3", "1 2"] and table["agreement"].min() < 0.8


def test_varimax_recovers_three_equal_factors(fit):
    rotated = fit.rotate("varimax")
    found, held = recovery(rotated, SIMPLE)
    assert found.min() > 0.95 and held >= 0.9
    assert not rotated.switching and not switching_warnings(rotated)
    assert rotated.identification()["agreement"].min() > 0.9
    assert "varimax (Kaiser 1958)" in methods_text(rotated) and "varimax" not in methods_text(fit)


@pytest.mark.parametrize("how", HOWS)
def test_the_factors_follow_and_the_predictions_do_not_change(fit, how):
    rotated = fit.rotate(how)
    assert (rotated.rotation, fit.rotation) == (how, "svd")
    np.testing.assert_allclose(fitted(rotated), fitted(fit), atol=1e-8)
    forgetful = pickle.loads(pickle.dumps(rotated))
    for name in ("impute", "correlations"):
        pd.testing.assert_frame_equal(getattr(forgetful, name)(), getattr(fit, name)())
    before, after = (x.variance_shares().dropna(subset="trait") for x in (fit, rotated))
    pd.testing.assert_frame_equal(before, after)

    draws, drawn = loadings_of(rotated), rotated.draws["tip_factors"]["factors"].to_numpy()
    np.testing.assert_allclose(mean_loadings(rotated), draws.mean(axis=(0, 1)))
    table = rotated.factors()
    error = table["mean"] - drawn.mean(axis=(0, 1)).ravel()
    assert (error.abs() < 5 * table["sd"] / np.sqrt(400)).all()
    assert np.median(table["sd"] / drawn.std(axis=(0, 1)).ravel()) == pytest.approx(1, abs=0.1)
    variance = drawn.var(axis=2, ddof=1)[..., None]
    scaled = np.sqrt(variance) * draws[:, rotated.draws["tip_factors"]["draw"].to_numpy()]
    np.testing.assert_allclose(rotated.loadings("factor")["mean"], scaled.mean(axis=(0, 1)).ravel())


def test_diagnostics_are_those_of_the_rotated_loadings(fit):
    import arviz

    rotated = fit.rotate("realized")
    theirs = arviz.rhat(rotated.to_arviz(), var_names=["loadings"])["loadings"]
    np.testing.assert_allclose(rotated.loadings()["r_hat"], theirs.to_numpy().ravel())


def test_realized_factors_are_white_and_their_loadings_orthogonal(fit):
    rotated, on_tree = fit.rotate("realized"), fit.model.branches(fit.data.tree)
    for factors in rotated.draws["tip_factors"]["factors"].to_numpy()[:, 7]:
        np.testing.assert_allclose(contrast_covariance(on_tree, factors), np.eye(3), atol=1e-8)
    squares = loadings_of(rotated) @ loadings_of(rotated).swapaxes(2, 3)
    np.testing.assert_allclose(squares * (1 - np.eye(3)), 0, atol=1e-8)
    assert (np.diff(np.einsum("cdkk->cdk", squares)) < 0).all()


def test_realized_finds_phylogenetic_pca_where_traits_outnumber_taxa():
    truth = np.random.default_rng(0).normal(size=(3, 300)) * [[1.0], [0.55], [0.3]]
    data = pfa.simulate(25, loadings=truth, precision=25.0, standardize="largest", seed=2).data
    fit = pfa.fit(data, 3, draws=100, **QUIET)
    assert "--rotate realized" in switching_warnings(fit)[0]
    rotated = fit.rotate("realized")
    assert fit.identification()["agreement"].max() < 0.8
    assert rotated.identification()["agreement"][:2].min() > 0.8
    assert np.abs(np.diag(cosines(mean_loadings(rotated), phylogenetic_pca(data)[:3]))).min() > 0.8


@pytest.mark.parametrize(
    ("model", "options"),
    [("paper", {"binary": 3, "ordinal": 3}), ("mixed", {"own_sd": 0.6, "missing": 0.2})],
)
def test_factors_for_draws_without_latent_values_match_those_that_were_sampled(model, options):
    """Half of the latent values are withheld, and the factors made without them are compared."""
    data = pfa.simulate(50, 24 if model == "mixed" else 8, 2, model=model, seed=3, **options).data
    fit = pfa.fit(data, 2, model=model, draws=100, **QUIET)
    record, tips, raw = fit._record, fit._cache.tip_factors, fit._record.draws
    kept = {name: x[:, ::2] for name, x in raw.kept_latent.items()}
    fewer = replace(
        raw, latent_draws=raw.latent_draws[::2], liabilities=raw.liabilities[:, ::2], **kept
    )
    likelihood, on_tree = Likelihood(data, fit.model), fit.model.branches(data.tree)

    def variances(draws):
        made = tip_draws(replace(record, draws=draws), likelihood, tips, raw.latent_draws[1::2])
        return np.array([np.diag(contrast_covariance(on_tree, factors)) for _, factors in made])

    sampled, made = variances(raw), variances(fewer)
    assert raw.has_latent and not np.allclose(sampled, made)
    gap = made - sampled
    assert (np.abs(gap.mean(axis=0)) < 4 * gap.std(axis=0) / np.sqrt(len(gap))).all()
    assert loadings_of(Fit(replace(record, draws=fewer)).rotate("realized")).shape[:2] == (4, 100)


@pytest.mark.parametrize("n_true", [0, 1])
def test_no_rotation_puts_noise_in_effect(n_true):
    truth = n_true * np.array([[1.0] * 5 + [0.0] * 5])
    data = pfa.simulate(60, loadings=truth, precision=4.0, seed=4).data
    fit = pfa.fit(data, 3, draws=250, **QUIET)
    assert "nothing to tell apart" in switching_warnings(fit)[0]
    for rotated in map(fit.rotate, ("svd", *HOWS)):
        assert list(rotated.identification()["in_effect"]) == [bool(n_true), False, False]
        assert rotated.n_effective_factors == n_true
    with pytest.warns(UserWarning, match="no two factors in effect"):
        assert fit.rotate("varimax").rotation == "svd"


def test_rotations_start_afresh_and_survive_saving(fit, tmp_path):
    rotated = fit.rotate("procrustes").rotate("realized")
    np.testing.assert_array_equal(loadings_of(rotated), loadings_of(fit.rotate("realized")))
    rotated.save(tmp_path / "a.nc")
    again = pfa.read_fit(tmp_path / "a.nc")
    assert again.draws.attrs["format_version"] == 2 and again.rotation == "realized"
    for one, other in ((again, rotated), (again.rotate("svd"), fit)):
        assert (one.warnings, one.converged) == (other.warnings, other.converged)
        for name in ("summary", "factors", "identification", "correlations", "variance_shares"):
            pd.testing.assert_frame_equal(getattr(one, name)(), getattr(other, name)())


def test_fits_of_the_release_can_be_rotated():
    paths = sorted((Path(__file__).parents[1] / "released").rglob("*.nc"))
    olds = [x for x in map(pfa.read_fit, paths) if x.model.prior.constraint == "orthogonal"]
    olds = [x for x in olds if x.model.rotation_invariant and not x.model.per_factor_process]
    olds = [x for x in olds if x.model.n_factors]
    assert olds
    for old in olds:
        rotated = old.rotate("realized")
        np.testing.assert_allclose(fitted(rotated), fitted(old), atol=1e-7)
        assert len(switching_warnings(rotated)) == bool(rotated.switching)


@pytest.mark.parametrize("how", HOWS)
def test_hybrid_keeps_its_zeros_and_its_first_factor(data, how):
    fit = pfa.fit(data, 3, prior=pfa.Independent("hybrid"), **BRIEF)
    before, after = loadings_of(fit), loadings_of(rotated := fit.rotate(how))
    assert (after[:, :, 1:, 0] == 0).all() and not np.allclose(after[:, :, 1:], before[:, :, 1:])
    assert abs(cosines(before[0, 5, :1], after[0, 5, :1])) == pytest.approx(1)
    np.testing.assert_allclose(fitted(rotated), fitted(fit), atol=1e-8)


def test_what_cannot_be_rotated_is_refused_or_said(data):
    fit = pfa.fit(data, 2, prior=pfa.Independent("triangular"), **BRIEF)
    with pytest.raises(InputError, match="break the triangular constraint"):
        fit.rotate("realized")
    with pytest.warns(UserWarning, match="changes nothing"):
        np.testing.assert_array_equal(loadings_of(fit.rotate("procrustes")), loadings_of(fit))
    with pytest.raises(InputError, match='Did you mean "realized"'):
        fit.rotate("realised")
    for change, cause in (
        ({"process": pfa.OrnsteinUhlenbeck(per_factor=True)}, "different half-lives"),
        ({"rotation_invariant": False}, "your Stan program"),
    ):
        with pytest.raises(InputError, match=cause):
            Fit(replace(fit._record, model=replace(fit.model, **change))).rotate("varimax")


def test_rotated_chains_that_disagree_do_not_pass_for_converged(data):
    record = pfa.fit(data, 3, draws=100, **QUIET)._record
    values = record.draws.values | {"loadings": record.draws.values["loadings"].copy()}
    values["loadings"][0, :, :, 0] *= 0.3
    fit = Fit(
        replace(record, draws=replace(record.draws, values=values), converged=True, findings=())
    )
    with pytest.warns(ConvergenceWarning, match="rotated loadings have not converged.*draws="):
        rotated = fit.rotate("varimax")
    assert not rotated.converged and rotated.rotate("svd").converged


def test_one_factor_is_rescaled_and_none_is_left_alone(data):
    one = pfa.fit(data, 1, **BRIEF)
    np.testing.assert_allclose(fitted(one.rotate("realized")), fitted(one), atol=1e-8)
    none = pfa.fit(data, 0, model="mixed", **BRIEF)
    assert none.rotate("realized").identification().empty


def test_covariates_effects_follow_the_factors_of_individuals():
    made = pfa.simulate(30, 6, 2, covariates=1, individuals=3, seed=1)
    fit = pfa.fit(made.data, 2, draws=130, chains=1, seed=1, progress=False)
    rotated = fit.rotate("realized")
    np.testing.assert_allclose(fitted(rotated), fitted(fit), atol=1e-8)
    pd.testing.assert_frame_equal(rotated.coefficients(), fit.coefficients())
    assert not np.allclose(rotated.factor_effects()["mean"], fit.factor_effects()["mean"])


@pytest.mark.parametrize("trees", ["pooled", "joint"])
def test_each_draw_is_realized_on_its_own_tree_and_process(data, trees):
    sample = pfa.Data.from_arrays(data.measured, jittered(data.tree, 3))
    rotated = pfa.fit(sample, 2, process="ou", trees=trees, sampler="gibbs", **BRIEF).rotate(
        "realized"
    )
    last = rotated.draws["posterior"].to_dataset().isel(chain=1, draw=-1)
    on_tree = rotated.model.branches(sample.trees[int(last["tree"])], float(last["half_life"]))
    factors = rotated.draws["tip_factors"]["factors"].to_numpy()[1, -1]
    np.testing.assert_allclose(contrast_covariance(on_tree, factors), np.eye(2), atol=1e-8)
