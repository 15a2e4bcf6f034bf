"""The figures, the page and the files of the full model."""

from dataclasses import replace

import dendropy
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose
from results.made_up_rates import branches_of, with_rates

import pystanpfa as pfa
from benchmarks import rates as study
from benchmarks.synthetic import ultrametric_tree
from pystanpfa.base.findings import CAUTION, Finding, user_finding
from pystanpfa.data.tree import Tree
from pystanpfa.fits import Fit
from pystanpfa.report import correlation_matrices, statements
from pystanpfa.report.files import result_tables
from pystanpfa.report.methods import methods_text
from pystanpfa.report.outputs import write_outputs
from pystanpfa.report.page import render_page
from pystanpfa.results.checks import CHECK_KINDS
from pystanpfa.results.rates_findings import named_clades, rows_to_check

BRIEF = {"chains": 1, "warmup": 60, "draws": 100}
ODD_NAME = "<b>$x^{$</b>"


@pytest.fixture(scope="module")
def full():
    """Five traits with one factor among three, a fast clade, and a wrong row outside it."""
    truth = study.made("fast-clade", 1, n_taxa=60, n_traits=5)
    values = truth.values.copy()
    values[:, 1:3] += 1.5 * values[:, :1]
    wrong = int(np.flatnonzero(~truth.clade)[0])
    values[wrong] += 5 * values.std(axis=0) * [1, -1, 1, -1, 1]
    values[[wrong - 1, wrong - 2], 0] = np.nan
    tree = truth.data.tree
    names = tuple(ODD_NAME if tip == wrong else name for tip, name in enumerate(tree.tip_names))
    data = pfa.Data.from_arrays(values, Tree(tree.parent, tree.lengths, names))
    return study.fitted(replace(truth, data=data), 1, **BRIEF)


@pytest.fixture(scope="module")
def folder(full, tmp_path_factory):
    path = tmp_path_factory.mktemp("full")
    write_outputs(full, path, formats=["png"], prob=0.8, imputations=2)
    return path


def test_the_files_have_the_intervals_and_the_tables_that_were_asked_for(full, folder):
    for name in ("rates", "noise_correlations", "correlations", "loadings", "variance_shares"):
        expected = getattr(full, name)(prob=0.8)[["lower", "upper"]]
        assert_allclose(pd.read_csv(folder / f"{name}.csv")[["lower", "upper"]], expected)
    written = sorted((folder / "imputations").iterdir())
    for path, table in zip(written, full.impute_tables(2), strict=True):
        pd.testing.assert_frame_equal(pd.read_csv(path, index_col="taxon"), table)


@pytest.mark.parametrize("options", [{"prob": 90}, {"imputations": -1}, {"imputations": 1.5}])
def test_bad_options_are_refused_before_anything_is_written(full, options, tmp_path):
    with pytest.raises(pfa.InputError, match=next(iter(options))):
        full.write_report(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_tree_carries_the_rates_and_only_the_factors_in_effect(full, folder):
    tree = dendropy.Tree.get(path=folder / "tree.nex", schema="nexus", preserve_underscores=True)
    rates = full.rates().set_index("node")
    for node in tree.preorder_node_iter():
        found = node.annotations.values_as_dict()
        assert "factor1" in found and "factor2" not in found
        if node is tree.seed_node:
            assert "rate" not in found
            continue
        read = [found["rate"], *found["rate_95%_interval"], found["p_faster"]]
        row = rates.loc[int(found["node_id"])]
        assert len(node.leaf_nodes()) == row["n_tips"]
        expected = row[["median", "lower", "upper", "p_faster"]].tolist()
        assert_allclose(np.array(read, dtype=float), expected, rtol=1e-5)


def test_the_page_says_what_the_full_model_found(full, folder, parse):
    html = (folder / "report.html").read_text(encoding="utf-8")
    page = parse(html)
    assert "1 factor in effect in the full model (K learned)</title>" in html
    assert "factor-1" in page and "factor-2" not in page
    assert "Factor 2" not in page["table-loadings"]
    assert " nan" not in page["meaning"] + page["rates"] + page["tables"]
    assert "One clade is clearly fast" in page["rates"]
    assert ODD_NAME in page["table-rows-to-check"] and ODD_NAME not in html
    for part in ("figure-rates", "figure-correlations", "table-noise-correlations"):
        assert part in page
    assert html.count('id="table-correlations"') == 1
    assert "80%" in page["prob"] and page["files"].count("imputations/") == 1
    for words in ("learned from the data", "1 factor was in effect", "Martin BS", "Housworth EA"):
        assert words in page["methods"]


def test_a_saved_fit_says_the_same_of_its_rates(full, tmp_path):
    full.save(tmp_path / "fit.nc")
    saved = pfa.read_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(saved.rates(), full.rates())
    assert statements.rates(saved, with_warnings=True) == statements.rates(full, with_warnings=True)


def test_a_warning_that_the_model_does_not_suit_the_data_comes_first(fit, parse):
    misfit = Finding(kind=CHECK_KINDS[0], severity=CAUTION, text="Does not suit.")
    warned = Fit(replace(fit._record, findings=(user_finding("Another."), misfit)))
    html = render_page(warned, {}, [])
    assert parse(html)["verdict"].endswith("Does not suit. Another.")
    assert "2 factors in the paper&#39;s model</title>" in html
    assert "rates" not in parse(html) and "prob" not in parse(html)
    assert "rates.csv" not in dict(result_tables(fit))


def test_the_command_for_the_full_model_stays_whole_in_python(fit):
    command = "pystanpfa fit traits.csv tree.nwk --seed 7 --out full"
    text = f"Add --shared-noise:\n{command}"
    advice = Finding(kind="x", severity=CAUTION, cures=("full_model",), command=command, text=text)
    said = repr(Fit(replace(fit._record, findings=(advice,))))
    assert said.endswith(f"Add shared_noise=True:\n{command}")


def test_only_factors_in_effect_are_drawn(full):
    assert [axes.get_title() for axes in full.plot_loadings().axes][:-1] == ["Factor 1"]
    with pytest.raises(pfa.InputError, match="in effect: 1"):
        full.plot_tree(factors=2)


@pytest.mark.parametrize("n_traits", [1, 3])
def test_a_fit_with_no_factor_in_effect_has_a_page(n_traits, parse, tmp_path):
    fit = study.fitted(study.made("brownian", 1, 20, n_traits), 1, chains=1, warmup=20, draws=40)
    write_outputs(fit, tmp_path, formats=["png"])
    page = parse((tmp_path / "report.html").read_text(encoding="utf-8"))
    expected = {"variance", "rates"} | ({"correlations"} if n_traits > 1 else set())
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == expected
    assert "How the traits evolve" in page["meaning"] and "No clade is" in page["rates"]
    assert ("Housworth" in methods_text(fit)) == (n_traits > 1)
    with pytest.raises(pfa.InputError, match=r"no factors? "):
        fit.plot_loadings()


@pytest.mark.parametrize("layout", ["rectangular", "circular"])
def test_the_tree_marks_what_was_named(full, layout):
    figure = full.plot_rates(layout=layout)
    texts = [text.get_text() for axes in figure.axes for text in axes.texts]
    assert sum(text.startswith("\N{MULTIPLICATION SIGN}") for text in texts) == 1
    assert len(named_clades(full)) == len(rows_to_check(full)) == 1
    keys = [text.get_text() for text in figure.legends[0].get_texts()]
    assert keys == ["a fast clade", "a row to check"]


def test_each_branch_has_the_colour_of_its_own_rate():
    tree = ultrametric_tree(12, np.random.default_rng(0))
    lengths = np.where(np.arange(tree.n_nodes) == 12, 0, tree.lengths)
    tree = Tree(tree.parent, lengths, tree.tip_names)
    fast = branches_of(tree, int(np.abs(tree.clade_sizes - 4).argmin()))
    figure = with_rates(tree, np.tile(3.0 * fast, (5, 1))).plot_rates()
    (lines,) = (x for x in figure.axes[0].collections if isinstance(x, LineCollection))
    drawn = {True: 0.0, False: 0.0}
    for path, color in zip(lines.get_paths(), lines.get_colors(), strict=True):
        drawn[bool(color[0] > color[2] + 0.3)] += np.nansum(np.diff(path.vertices[:, 0]))
    expected = [lengths[fast].sum(), lengths[~fast].sum()]
    assert_allclose([drawn[True] * tree.height, drawn[False] * tree.height], expected)


def test_the_matrix_has_evolution_below_the_diagonal_and_noise_above(full):
    axes = full.plot_correlations().axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    cells = axes.collections[0].get_array()
    dots = {(int(y), int(x)) for x, y in axes.collections[1].get_offsets()}
    for table, is_below in ((full.correlations(), True), (full.noise_correlations(), False)):
        for row in table.to_dict("records"):
            at = tuple(sorted(map(names.index, (row["trait"], row["other"])), reverse=is_below))
            assert cells[at] == pytest.approx(row["mean"])
            assert (at in dots) == (row["lower"] > 0 or row["upper"] < 0)


def test_the_matrix_suits_any_model_and_takes_an_order(fit):
    asked = ["trait_4", "trait_1", "trait_2"]
    axes = fit.plot_correlations(traits=asked, order="given", labels={"trait_1": "mass"}).axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["trait_4", "mass", "trait_2"]
    cells = axes.collections[0].get_array()
    assert cells[1, 2] == cells[2, 1] < -0.9
    for options, message in (({"traits": "trait_1"}, "one trait"), ({"order": "size"}, "size")):
        with pytest.raises(pfa.InputError, match=message):
            fit.plot_correlations(**options)


def test_many_traits_get_the_same_means_with_their_groups_together():
    rng = np.random.default_rng(0)
    groups = rng.integers(3, size=90)
    fit = with_rates(
        ultrametric_tree(6, rng),
        np.zeros((30, 11)),
        loadings=2.0 * (groups == np.arange(3)[:, None]),
        noise=rng.normal(size=(1, 90)),
    )
    for of_noise, table in ((True, fit.noise_correlations()), (False, fit.correlations())):
        mean = correlation_matrices.correlation_matrix(fit, range(90), of_noise=of_noise).mean
        assert_allclose(mean[np.triu_indices(90, 1)], table["mean"], atol=1e-12)
    assert np.count_nonzero(np.diff(groups[correlation_matrices.by_likeness(mean)])) == 2
    assert fit.plot_correlations().axes[0].images[0].get_array().shape == (90, 90)
