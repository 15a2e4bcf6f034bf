"""A categorical column's levels have thresholds, and probabilities that sum to 1."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Model
from pystanpfa.report.methods import methods_text
from pystanpfa.selection.plan import Plan

pytestmark = pytest.mark.filterwarnings(
    "ignore::pystanpfa.ConvergenceWarning", "ignore:Label", "ignore:A rival mode"
)
SHARES = {"fruit": 0.4, "insects": 0.25, "nectar": 0.15, "seeds": 0.1, "worms": 0.1}
LEVELS = [f"diet={level}" for level in SHARES]
RUN = {"chains": 2, "draws": 300, "seed": 1, "jobs": 1, "progress": False}
QUICK = RUN | {"draws": 10, "warmup": 20}
OLD = Path(__file__).parent / "released" / "0.1.0"


@pytest.fixture(scope="module")
def inputs():
    """Four traits that share one factor, and a diet that has nothing to do with them or the tree.

    Five tips have no row.
    """
    simulated = pfa.simulate(105, 4, 1, seed=1).data
    table = simulated.table.iloc[:100].copy()
    diet = np.random.default_rng(1).choice(list(SHARES), 100, p=list(SHARES.values()))
    table["diet"] = [None if row % 5 == 0 else level for row, level in enumerate(diet)]
    return table, simulated.tree


@pytest.fixture(scope="module")
def data(inputs):
    return pfa.load(*inputs, categorical="diet")


@pytest.fixture(scope="module", params=["paper", "mixed"])
def fit(request, data):
    return pfa.fit(data, 2, model=request.param, **RUN)


def small(**options):
    folder = OLD / "categories"
    return pfa.load(folder / "traits.csv", folder / "tree.nwk", categorical="diet", **options)


@pytest.mark.filterwarnings("ignore:The paper's model may not fit")
def test_plain_levels_rise_together_on_a_false_factor(inputs):
    plain = pfa.fit(pfa.load(*inputs, categorical="diet", plain_levels=True), 2, **RUN)
    loadings = plain.loadings().query("trait in @LEVELS").groupby("factor")["mean"]
    assert (loadings.min() * loadings.max() > 0).any()
    assert plain.correlations(LEVELS)["mean"].mean() > 0.25


def test_thresholds_remove_the_false_factor(fit):
    correlations = fit.correlations(LEVELS)
    assert correlations["mean"].mean() < 0.05 and (correlations["lower"] < 0).all()


def test_imputed_levels_are_near_their_frequencies(fit, data):
    imputed = fit.impute().groupby("trait")["mean"].mean()[LEVELS]
    # A frequency among 80 taxa has a standard error of up to 0.055.
    assert imputed.to_numpy() == pytest.approx(data.table[LEVELS].mean().to_numpy(), abs=0.05)


def test_imputed_levels_sum_to_one_and_the_tables_agree(fit):
    imputed = fit.impute(unsampled=True).query("trait in @LEVELS").set_index(["taxon", "trait"])
    totals = imputed["mean"].groupby("taxon").sum()
    assert len(totals) == 25 and np.allclose(totals, 1)
    chances = fit.level_probabilities(unsampled=True).pivot(
        index=["taxon", "trait"], columns="level", values="probability"
    )
    chances = chances.loc[imputed.index]
    assert np.allclose(chances["1"], imputed["mean"]) and np.allclose(chances.sum(axis=1), 1)
    assert np.allclose(chances.max(axis=1), imputed["probability"])
    assert chances.idxmax(axis=1).tolist() == imputed["level"].tolist()


def test_ancestors_levels_sum_to_one(fit, data):
    for tips, n_nodes in ((None, data.n_taxa - 1), (data.taxa[:2], 1)):
        totals = fit.ancestral_levels(tips).query("level == '1'").groupby("node")["probability"]
        assert len(totals) == n_nodes and np.allclose(totals.sum(), 1)


def test_thresholds_have_their_own_table(fit):
    thresholds = fit.thresholds().set_index("trait")["mean"]
    assert thresholds.index.tolist() == LEVELS and thresholds.idxmin() == "diet=fruit"
    assert fit.cutpoints().empty


def test_levels_that_a_taxon_is_known_to_have_or_lack_are_respected():
    data = small()
    hidden = np.zeros(data.observed.shape, dtype=bool)
    hidden[:, -2:] = True
    imputed = pfa.fit(data.hide(hidden), 1, **QUICK).impute()
    totals = imputed[imputed["trait"].str.startswith("diet=")].groupby("taxon")["mean"].sum()
    eats_fruit = data.table["diet=fruit"].fillna(0)
    assert np.allclose(totals[eats_fruit.index], 1 - eats_fruit)


def test_an_ordinal_traits_cut_points_are_told_from_thresholds(inputs):
    table, tree = inputs
    table = table.assign(size=[1, 2, 3, 2] * 25, nest=["cup", "hole"] * 50)
    data = pfa.load(table, tree, ordinal="size", categorical=["diet", "nest"])
    fit = pfa.fit(data, 1, **QUICK)
    means = fit.draws["posterior"]["cutpoints"].mean(["chain", "draw"]).to_series()
    assert fit.cutpoints()["trait"].tolist() == ["size", "size"]
    assert np.allclose(fit.cutpoints()["mean"], means[["size: 1 | 2", "size: 2 | 3"]])
    thresholds = fit.thresholds()
    assert thresholds["trait"].tolist() == [*LEVELS, "nest=cup", "nest=hole"]
    assert np.allclose(thresholds["mean"], means[thresholds["trait"] + ": 0 | 1"])
    assert "at estimated thresholds" in methods_text(fit) and "at zero" not in methods_text(fit)


def test_a_users_copy_of_the_released_program_has_the_thresholds_of_gibbs():
    program = {"program": OLD / "programs" / "independent.stan", "rotation_invariant": True}
    one, other = (pfa.fit(small(), 1, **RUN, **how).thresholds() for how in ({}, program))
    error = np.sqrt(one["sd"] ** 2 / one["ess"] + other["sd"] ** 2 / other["ess"])
    assert len(one) == 3 and (abs(one["mean"] - other["mean"]) < 4 * error).all()


@pytest.mark.parametrize(("plain", "version"), [(False, 2), (True, 1)])
def test_only_files_with_thresholds_have_the_newer_format(plain, version, tmp_path):
    data = small(plain_levels=plain)
    fit = pfa.fit(data, 1, **QUICK)
    fit.save(tmp_path / "fit.nc")
    again = pfa.read_fit(tmp_path / "fit.nc")
    assert again.draws.attrs["format_version"] == version
    assert again.data.traits == data.traits and again.impute().equals(fit.impute())
    assert ('"category"' in again.draws.attrs["data"]) is not plain

    folder = pfa.export_stan(data, 1, tmp_path / "export", **QUICK)
    assert json.loads((folder / "export.json").read_text())["format_version"] == version
    assert json.loads((folder / "data.json").read_text())["n_cutpoints"] == (0 if plain else 3)

    pfa.select(data, 1, folds=2, folder=tmp_path / "folds", **QUICK)
    assert json.loads((tmp_path / "folds" / "run.json").read_text())["format_version"] == version


def test_folds_hide_a_taxons_levels_together(data):
    plan = Plan(candidates=(Model(1),), settings=Settings(seed=1))
    levels = np.array(plan.hidden_cells(data))[:, :, list(data.categories["diet"])]
    assert (levels == levels[:, :, :1]).all()
    assert levels[:, :, 0].sum(axis=1).tolist() == [16] * 5


def test_a_run_with_thresholds_resumes_with_them_only(tmp_path):
    options = QUICK | {"folds": 2, "folder": tmp_path}
    first = pfa.select(small(), 1, **options)
    again = pfa.select(small(), 1, **options)
    assert again.data.categories and again.scores.equals(first.scores)
    with pytest.raises(pfa.InputError, match="the categorical columns differ"):
        pfa.select(small(plain_levels=True), 1, **options)


def test_the_written_tables(command, tmp_path):
    files = OLD / "categories" / "traits.csv", OLD / "categories" / "tree.nwk"
    flags = "--categorical diet --factors 1 --draws 10 --warmup 20 --seed 1 --jobs 1 --no-report"
    result = command("fit", *files, *flags.split(), "--out", tmp_path)
    assert "unrelated" not in result.err
    imputed = pd.read_csv(tmp_path / "imputed.csv").dropna(subset="level")
    chances = pd.read_csv(tmp_path / "level_probabilities.csv").query("level == 1")
    assert imputed.groupby("taxon")["mean"].sum().tolist() == pytest.approx([1, 1], abs=1e-5)
    assert chances["probability"].tolist() == pytest.approx(imputed["mean"].tolist())
    assert len(pd.read_csv(tmp_path / "thresholds.csv")) == 3
    assert not (tmp_path / "cutpoints.csv").exists()

    listed = json.loads(command("check", *files, "--categorical", "diet", "--json").out)["traits"]
    assert [(x["kind"], x["levels"]) for x in listed[3:]] == [("binary", ["0", "1"])] * 3
