"""Whole fits with sequences: what they say, what they store, and how they resume."""

from collections import Counter
from dataclasses import replace

import dendropy
import numpy as np
import pandas as pd
import pytest
from time_trees import coalescent, covariance, data_of, evolved, named

import pystanpfa as pfa
from pystanpfa.analysis import fit_model, model_and_settings
from pystanpfa.base.progress import Progress
from pystanpfa.data.sequences import UNKNOWN, Sequences
from pystanpfa.inference.execution import Store
from pystanpfa.inference.phylogeny import checkpoints, limits
from pystanpfa.inference.phylogeny.clades import Clades, summary_tree
from pystanpfa.inference.phylogeny.time_tree import TimeTree, in_order
from pystanpfa.report import methods, outputs, phylogeny

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUIET = {"seed": 1, "progress": False, "jobs": 1}
SHORT = QUIET | {"chains": 2, "draws": 30, "warmup": 20}
STRICT = pfa.Phylogeny(clock="strict", gamma_categories=1)
# (((t0, t1), t2), ((t3, t4), t5)), in substitutions.
_PARENT = np.array([6, 6, 8, 7, 7, 9, 8, 9, 10, 10, -1])
_HEIGHT = np.array([0, 0, 0, 0, 0, 0, 0.02, 0.03, 0.08, 0.09, 0.16])
TRUE = TimeTree.of(pfa.Tree(_PARENT, _HEIGHT[_PARENT] - _HEIGHT, tuple("012345")), 0.0)


def simulated(telling):
    """t0, t1 and t2 have the same sequence, so only traits can tell which two are closest."""
    rng = np.random.default_rng(1)
    states = evolved(rng, TRUE, 200)
    states[1:3] = states[0]
    factors = np.linalg.cholesky(covariance(TRUE)) @ rng.normal(size=(6, 2))
    factors[1], factors[2] = factors[0], factors[0] + 0.7
    values = factors @ rng.normal(size=(2, 12)) + rng.normal(0, 0.02, (6, 12))
    if not telling:
        values[:3] = np.nan
    return data_of(values, states)


def converged_fit(telling):
    precise = pfa.Gamma(2, 0.002)
    fit = pfa.fit(simulated(telling), 2, phylogeny=STRICT, precision_prior=precise, **QUIET)
    assert fit.converged
    return fit


@pytest.fixture(scope="module")
def fit():
    return converged_fit(True)


def test_traits_that_settle_a_clade_are_said_to(fit):
    row = fit.clades().set_index("taxa").loc[[("t0", "t1")]].iloc[0]
    assert row["support_without_traits"] == pytest.approx(1 / 3, abs=0.1)
    assert row["support"] > 0.9 and row["changed"] and row["in_summary"]
    assert "changed the support of 3 clades" in phylogeny.statement(fit)
    assert '"t0", "t1"' in phylogeny.tables(fit)["changed-clades"].rows[0]


def test_traits_that_say_nothing_of_a_clade_change_none():
    fit = converged_fit(False)
    clades = fit.clades()
    assert not clades["changed"].any()
    assert (clades["support"] - 1 / 3).abs().nsmallest(3).max() < 0.07
    assert "changed no clade's support" in phylogeny.statement(fit)
    assert set(fit.impute()["taxon"]) == {"t0", "t1", "t2"}


def test_the_written_trees_hold_the_summary_and_its_supports(fit, tmp_path):
    outputs.write_outputs(fit, tmp_path, formats=["png"])
    sample = dendropy.TreeList.get(path=tmp_path / "trees.nex", schema="nexus")
    assert len(sample) == fit.draws["posterior"]["tree_height"].size
    shared = {"schema": "nexus", "taxon_namespace": sample.taxon_namespace}
    ours = dendropy.Tree.get(path=tmp_path / "tree.nex", **shared)

    def clades(tree):
        nodes = tree.internal_nodes(exclude_seed_node=True)
        return {", ".join(sorted(x.taxon.label for x in node.leaf_iter())): node for node in nodes}

    drawn = list(map(clades, sample))
    counts = Counter(clade for each in drawn for clade in each)
    assert set(clades(ours)) == set(max(drawn, key=lambda x: np.prod([counts[c] for c in x])))
    table = pd.read_csv(tmp_path / "clades.csv", index_col="taxa")
    for clade, node in clades(ours).items():
        share = counts[clade] / len(sample)
        assert float(node.annotations.get_value("support")) == pytest.approx(share, abs=1e-5)
        assert table.loc[clade, "support"] == pytest.approx(share)
    heights = [tree.max_distance_from_root() for tree in sample]
    np.testing.assert_allclose(heights, fit.draws["posterior"]["tree_height"].values.ravel())
    page = (tmp_path / "report.html").read_text()
    assert "Clades whose support the traits changed" in page and "trees.nex" in page
    assert not (tmp_path / "tree_weights.csv").exists()


def test_a_saved_fit_keeps_its_sequences_and_trees(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = pfa.read_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.clades(), fit.clades())
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    np.testing.assert_array_equal(again.data.sequences.states, fit.data.sequences.states)
    assert again.model == fit.model
    assert len(pfa.fit(again.data, 1, **SHORT).data.trees) == 1 + 2 * 30


def test_the_methods_name_the_model_that_was_used(fit):
    text = methods.methods_text(fit)
    assert "HKY" in text and "strict" in text and "coalescent" in text
    assert "gamma distribution" not in text and "uniform prior over a sample" not in text
    other = pfa.Phylogeny(substitution="gtr", tree_prior="yule", clades=["t0,t5"])
    forced = pfa.fit(simulated(True), 1, phylogeny=other, **SHORT)
    text = methods.methods_text(forced)
    assert all(word in text for word in ("GTR", "4 categories", "log-normal", "Yule", "1 clade"))
    assert forced.clades().set_index("taxa").loc[[("t0", "t5")], "support"].item() == 1
    assert "cannot be judged" in phylogeny.statement(forced)


def test_chains_that_differ_only_on_a_clade_have_not_converged(monkeypatch):
    def stuck(self, parents):
        parents = parents.copy()
        parents[0, :, [3, 5]] = parents[0, :, [5, 3]]
        original(self, parents)

    original = Clades.__init__
    monkeypatch.setattr(Clades, "__init__", stuck)
    fit = pfa.fit(simulated(False), 1, phylogeny=STRICT, draws=400, **QUIET)
    assert fit.summary()["r_hat"].max() <= 1.01 and not fit.converged
    assert "the chains disagree on the clade of" in fit.warnings[0]


def test_unrelated_sequences_are_said_not_to_fix_the_depth(fit):
    states = 1 << np.random.default_rng(5).integers(4, size=(4, 8))
    unrelated = pfa.fit(data_of(np.eye(4), states), 1, phylogeny=STRICT, **SHORT | {"warmup": 200})
    for each, count in ((unrelated, 1), (fit, 0)):
        assert sum("do not fix the tree's depth" in text for text in each.warnings) == count


def test_a_summary_tree_has_the_mean_heights_of_common_ancestors():
    rng = np.random.default_rng(2)
    trees = [coalescent(rng, 5) for _ in range(50)]
    parents, heights = (np.array(x)[None] for x in zip(*map(in_order, trees), strict=True))
    trees = list(map(named, trees))
    summary = summary_tree(parents, heights, trees[0].tip_names)
    for clade in summary.to_biopython().get_nonterminals():
        tips = [tip.name for tip in clade.get_terminals()]
        ages = [x.height - x.depths[x.common_ancestor(tips)] for x in (summary, *trees)]
        assert ages[0] == pytest.approx(np.mean(ages[1:]))


@pytest.mark.parametrize("model", ["paper", "mixed"])
def test_every_result_works_with_discrete_traits_and_missing_cells(model, tmp_path):
    drawn = pfa.simulate(
        named(coalescent(np.random.default_rng(3), 9)), 5, binary=1, ordinal=1, missing=0.2, seed=1
    )
    states = evolved(np.random.default_rng(4), coalescent(np.random.default_rng(3), 9, 0.1), 80)
    data = replace(drawn.data, sequences=Sequences(states, has_tree=True))
    fit = pfa.fit(data, 2, model=model, process="ou", **SHORT)
    outputs.write_outputs(fit.rotate("realized"), tmp_path, report=False)
    assert np.isfinite(fit.impute()["mean"]).all()
    assert np.isfinite(fit.ancestral(["t0", "t1"])["mean"]).all()


def test_a_seed_gives_the_same_trees_on_any_number_of_cores():
    one, two = (pfa.fit(simulated(True), 1, **SHORT | {"jobs": jobs}) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.summary(), two.summary())


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("key", "n_saves"), [("sequences-alone", 1), ("with-sequences", 2)])
def test_a_killed_fit_goes_on_from_its_draws(key, n_saves, tmp_path, monkeypatch):
    class Dying(Store):
        def put(self, name, result):
            super().put(name, result)
            if name == key and result["draws:latent_draws"].size == 25 * n_saves:
                raise Killed

    monkeypatch.setattr(checkpoints, "_SECONDS_BETWEEN_SAVES", -1)
    data = simulated(True)
    specified = model_and_settings(data, 1, seed=1, chains=2, draws=75, warmup=20)
    with pytest.raises(Killed):
        fit_model(data, *specified, Progress(), store=Dying(tmp_path))
    before = Store(tmp_path).get(key)["draws:values.tree_height"]
    resumed = fit_model(data, *specified, Progress(), store=Store(tmp_path))
    after = Store(tmp_path).get(key)["draws:values.tree_height"]
    assert after.shape == (2, 75) == resumed.draws["posterior"]["kappa"].shape
    np.testing.assert_array_equal(after[:, : 25 * n_saves], before)
    assert not np.isin(after[:, 25 * n_saves :], before).any()


@pytest.mark.parametrize("has_tree", [False, True])
def test_models_are_chosen_on_one_tree_and_the_final_fit_frees_it(has_tree):
    data = simulated(True)
    data = replace(data, sequences=Sequences(data.sequences.states, has_tree))
    options = QUIET | {"folds": 2, "draws": 30}
    choice = pfa.select(data, [1, 2], phylogeny=STRICT, **options)
    on_given = pfa.select(data.on_fixed_tree(), [1, 2], **options)
    assert choice.scores["score"].equals(on_given.scores["score"]) == has_tree
    final = choice.fit(**SHORT)
    assert final.model.phylogeny == STRICT and len(final.data.trees) == 61


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampler": "nuts"}, "Stan cannot sample trees"),
        ({"process": pfa.OrnsteinUhlenbeck(per_factor=True)}, "a half-life for each factor"),
        ({"phylogeny": pfa.Phylogeny(clades=["t0,t1", "t1,t2"])}, "neither holds the other"),
        ({"phylogeny": pfa.Phylogeny(clades=["t0,t9"])}, '"t9"'),
        ({"phylogeny": "gtr"}, "Give pystanpfa.Phylogeny"),
    ],
)
def test_what_cannot_be_done_is_refused(options, words):
    with pytest.raises(pfa.InputError, match=words):
        pfa.fit(simulated(True), 2, **options)


def test_a_fixed_tree_has_no_model_of_sequences_and_no_clades():
    data = simulated(True).on_fixed_tree()
    with pytest.raises(pfa.InputError, match="the data have none"):
        pfa.fit(data, 1, phylogeny=STRICT)
    with pytest.raises(pfa.InputError, match="took its tree as given"):
        pfa.fit(data, 1, **SHORT).clades()


def test_large_alignments_get_a_warning_and_then_a_refusal(monkeypatch):
    monkeypatch.setattr(limits, "physical_memory", lambda: None)

    def notes(n_taxa, n_sites):
        states = np.random.default_rng(1).integers(1, UNKNOWN, (n_taxa, n_sites), np.uint8)
        data = replace(pfa.simulate(n_taxa, 2, seed=1).data, sequences=Sequences(states))
        return [each.text for each in limits.check_inference(data, *model_and_settings(data, 1))]

    assert notes(100, 3000) == []
    assert "give their sample" in notes(300, 5000)[0]
    with pytest.raises(pfa.InputError, match="would take days"):
        notes(3000, 5000)
