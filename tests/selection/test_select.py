import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import oracle
import pytest
from pandas.testing import assert_frame_equal

import pystanpfa as pfa
from pystanpfa.data import Data
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Model
from pystanpfa.report.methods import methods_text
from pystanpfa.selection import scores
from pystanpfa.selection.scores import Scorer
from pystanpfa.storage.run_record import held_folder

pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.errors.ConvergenceWarning")
QUICK = {"folds": 2, "draws": 20, "warmup": 20, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def quick(small):
    return pfa.select(small, [1, 2], **QUICK, jobs=1)


def test_the_choice_its_tables_and_its_fit(small):
    choice = pfa.select(small, range(1, 4), seed=1, progress=False)
    assert choice.best.n_factors == 2 and choice.converged and choice.seed == 1
    assert list(choice.scores) == ["n_factors", "strength", "fold", "score"]
    assert choice.scores["fold"].tolist() == [1, 2, 3, 4, 5] * 3
    means = choice.scores.groupby("n_factors")["score"].mean()
    assert choice.table["mean"].tolist() == pytest.approx(means.tolist())
    assert (choice.diagnostics["ess"] >= scores.LEAST_ESS).all()
    assert repr(choice).startswith("Best by CLPD over 5 folds: 2 factors")
    assert choice.plot().axes
    fit = choice.fit(draws=20, progress=False)
    assert (fit.model, fit.seed) == (choice.best, 1)
    assert_frame_equal(fit.selection.table, choice.table)


@pytest.mark.parametrize(
    ("model", "sampler"),
    [(Model(2), "gibbs"), (Model(2, pfa.Shrinkage(30)), "gibbs"), (Model(1), "nuts")],
    ids=["independent", "shrinkage", "nuts"],
)
def test_hidden_values_change_the_score_and_not_the_draws(small, monkeypatch, model, sampler):
    data = oracle.discretized(small, {0: None, 1: [-0.5, 0.5]})
    hidden = data.observed & (np.random.default_rng(1).random(data.observed.shape) < 0.2)
    others = np.where(data.discrete, data.measured == 0, data.measured + 5)
    changed = replace(data, measured=np.where(hidden, others, data.measured))
    seen, score_draws = [], Scorer.score_draws
    monkeypatch.setattr(
        Scorer, "score_draws", lambda self, *a: seen.append(a[0]) or score_draws(self, *a)
    )
    settings = Settings(seed=1, sampler=sampler, chains=1, draws=10, warmup=10, jobs=1)
    one, other = (scores.fit_fold(d, hidden, model, settings, "clpd") for d in (data, changed))
    assert one["score"] > other["score"]
    assert len(seen) == 2
    for name, draws in seen[0].values.items():
        assert np.array_equal(draws, seen[1].values[name])
    assert seen[0].liabilities.shape[-1] == (data.liability_cells & ~hidden).sum()


def test_the_numbers_do_not_depend_on_where_the_fits_run(small, quick):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for where in ({"jobs": 2}, {"executor": pool}):
            elsewhere = pfa.select(small, [1, 2], **QUICK, **where)
            assert_frame_equal(elsewhere.diagnostics, quick.diagnostics, check_exact=True)


def test_a_score_follows_the_seed_and_not_the_other_candidates(small, quick):
    alone = pfa.select(small, 2, **QUICK)
    assert alone.scores["score"].tolist() == quick.scores["score"].tolist()[2:]
    assert pfa.select(small, 2, **QUICK, fold_seed=2).table["mean"][0] != alone.table["mean"][0]
    both, one = (pfa.select(small, 2, strength=s, **QUICK) for s in ([3, 30], 30))
    assert one.scores["score"].tolist() == both.scores["score"].tolist()[2:]
    assert one.best.prior == pfa.Shrinkage(30)


def test_the_monte_carlo_error_is_the_spread_between_seeds(small):
    options = {"folds": 2, "fold_seed": 1, "progress": False}
    tables = [pfa.select(small, 2, seed=seed, **options).table for seed in range(20)]
    means, errors = np.array([(table["mean"][0], table["mcse"][0]) for table in tables]).T
    # The sd of 20 values is itself unsure by a sixth.
    assert 0.5 < means.std(ddof=1) / errors.mean() < 1.6


def test_too_few_draws_are_not_passed_off_as_converged(small):
    with pytest.warns(pfa.ConvergenceWarning, match=r"1 factor \(folds 1, 2\)"):
        choice = pfa.select(small, 1, **QUICK)
    assert not choice.converged and "did not converge" in repr(choice)


@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "mse"},
        {"prior": pfa.Independent("hybrid")},
        {"prior": pfa.Independent("triangular")},
        {"prior": pfa.Independent(mask=[[1, 1, 1, 0, 0, 1], [0, 0, 1, 1, 1, 1]])},
        {"prior": "shrinkage"},
    ],
    ids=["mse", "hybrid", "triangular", "mask", "shrinkage"],
)
def test_every_statistic_and_constraint_finds_the_second_factor(small, options):
    assert pfa.select(small, [1, 2], **QUICK | {"draws": 50}, **options).best.n_factors == 2


def test_sparse_traits_and_rare_levels_are_survived(small):
    values = small.values.copy()
    values[:, 0] = [1, 2] + [np.nan] * 38
    values[:, 1] = [1] + [-1] * 39
    values[:, 2] = [1] + [np.nan] * 39
    data = oracle.discretized(Data.from_arrays(values, small.tree, standardize="none"), {1: None})
    assert np.isfinite(pfa.select(data, [1, 2], **QUICK).scores["score"]).all()


@pytest.mark.parametrize("trees", ["pooled", "joint"])
def test_copies_of_a_tree_score_as_that_tree(small, trees):
    options = {"folds": 2, "seed": 1, "progress": False}
    copies = replace(small, trees=small.trees * 5, source_trees=small.trees * 5)
    many = pfa.select(copies, 2, trees=trees, trees_per_fold=2, **options)
    (one,), (other,) = (c.table.itertuples() for c in (pfa.select(small, 2, **options), many))
    assert abs(one.mean - other.mean) < 4 * np.hypot(one.mcse, other.mcse)
    assert any("2 of the 5 trees" in note for note in many.notes) == (trees == "pooled")


def test_a_wrong_tree_lowers_the_pooled_score_and_not_the_joint(small):
    wrong = replace(oracle.random_tree(np.random.default_rng(1), 40), tip_names=small.taxa)
    both = replace(small, trees=(small.tree, wrong), source_trees=(small.tree, wrong))
    options = {"folds": 2, "seed": 1, "progress": False}
    right = pfa.select(small, 2, **options).table.iloc[0]
    pooled, joint = (
        pfa.select(both, 2, trees=how, **options).table.iloc[0] for how in ("pooled", "joint")
    )
    assert pooled["mean"] < right["mean"] - 4 * np.hypot(right["mcse"], pooled["mcse"])
    assert abs(joint["mean"] - right["mean"]) < 4 * np.hypot(right["mcse"], joint["mcse"])


def test_a_folder_resumes_with_its_own_seed(small, tmp_path):
    options = QUICK | {"seed": None, "folder": tmp_path}
    first = pfa.select(small, [1, 2], **options)
    kept = sorted(tmp_path.glob("*.npz"))
    kept.pop().unlink()
    before = [path.stat().st_ino for path in kept]
    again = pfa.select(small, [1, 2], **options)
    assert_frame_equal(again.diagnostics, first.diagnostics, check_exact=True)
    assert [path.stat().st_ino for path in kept] == before and len(kept) == 3


def test_a_folder_of_another_run_is_refused_with_what_differs(small, tmp_path):
    options = {"data": small, "n_factors": 1, "folder": tmp_path} | QUICK
    pfa.select(**options)
    longer = replace(small.tree, lengths=small.tree.lengths + 1)
    for change, message in [
        ({"folds": 3}, "settings: folds was 2 and is now 3. "),
        ({"seed": 2}, "settings: seed was 1 and is now 2. "),
        ({"n_factors": 2}, r"was \(1 factor\) and is now \(2 factors\)"),
        ({"prior": pfa.Independent(sd=2)}, "prior.sd was 1.0 and is now 2"),
        ({"process": "ou"}, "process was bm and is now ou"),
        ({"data": replace(small, measured=small.measured + 1e-9)}, "values differ"),
        ({"data": replace(small, trees=(longer,))}, "branches differ"),
    ]:
        with pytest.raises(pfa.InputError, match=message):
            pfa.select(**options | change)
    with held_folder(tmp_path), pytest.raises(pfa.InputError, match="another run"):
        pfa.select(**options)
    for text, message in [('{"format_version": 9}', "newer"), ("[", "damaged"), ("{}", "damaged")]:
        (tmp_path / "run.json").write_text(text)
        with pytest.raises(pfa.InputError, match=message):
            pfa.select(**options)
    (tmp_path / "run.json").unlink()
    with pytest.raises(pfa.InputError, match="no earlier selection"):
        pfa.select(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "2 or more"),
        ({"folds": 1000}, "fewer folds"),
        ({"statistic": "waic"}, '"clpd", "mse"'),
        ({"draws": 2}, "draws for a fold"),
        ({"executor": "dask"}, "get_executor"),
        ({"data": "traits.csv"}, "pystanpfa.load"),
        ({"process": pfa.OrnsteinUhlenbeck(per_factor=True), "sampler": "gibbs"}, "(?i)gibbs"),
    ],
)
def test_bad_input_is_refused_before_the_folder_is_claimed(small, tmp_path, options, message):
    with pytest.raises(pfa.InputError, match=message):
        pfa.select(**{"data": small, "folder": tmp_path} | options)
    assert not (tmp_path / "run.json").exists()


@pytest.mark.parametrize(
    "given",
    [
        {"precision_prior": pfa.Gamma(2, 0.1)},
        {"n_factors": 3},
        {"prior": pfa.Independent(sd=2), "root_precision": 1.0},
    ],
)
def test_keywords_of_the_model_override_the_best_candidates(small, quick, given):
    sampling = {"draws": 20, "warmup": 20, "progress": False}
    fit = quick.fit(**given, **sampling)
    assert fit.model == replace(quick.best, **given)
    direct = pfa.fit(small, **({"n_factors": quick.best.n_factors} | given), seed=1, **sampling)
    assert fit.draws["posterior"]["loadings"].equals(direct.draws["posterior"]["loadings"])
    assert list(fit.selection.notes[:-1]) == quick.notes
    assert fit.selection.notes[-1].endswith(f"chose in its {', '.join(given)}.")


def test_keywords_that_change_nothing_leave_the_best_candidate(quick):
    fit = quick.fit(n_factors=None, process="bm", draws=20, warmup=20, progress=False)
    assert fit.model == quick.best and list(fit.selection.notes) == quick.notes
    with pytest.raises(pfa.InputError, match='Did you mean "precision_prior"'):
        quick.fit(precison_prior=pfa.Gamma())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_methods_say_when_another_number_of_factors_is_reported():
    data = pfa.simulate(20, 4, 1, seed=1).data
    choice = pfa.select(data, n_factors=[1], folds=2, draws=20, seed=1, progress=False)
    same, other = (methods_text(choice.fit(n_factors=k, draws=20, progress=False)) for k in (1, 2))
    assert "The best score was for" not in same
    assert "The best score was for 1 factor, but we report the fit with 2." in other
