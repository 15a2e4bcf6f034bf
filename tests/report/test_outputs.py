import subprocess
import sys
from xml.etree import ElementTree

import dendropy
import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.report.labels import read_display
from pystanpfa.report.outputs import write_outputs

FIGURES = ("loadings", "tree", "factors", "shares", "traces", "selection")


def test_the_tables_hold_the_fits_numbers(fit, tmp_path):
    write_outputs(fit, tmp_path / "new", report=False)
    assert {path.suffix for path in (tmp_path / "new").iterdir()} == {".csv", ".nex"}
    tables = {"loadings": fit.loadings(), "factors": fit.factors(), "imputed": fit.impute()}
    for name, table in tables.items():
        found = pd.read_csv(tmp_path / "new" / f"{name}.csv")
        assert list(found) == list(table)
        assert found.iloc[:, :2].to_numpy().tolist() == table.iloc[:, :2].to_numpy().tolist()
        np.testing.assert_allclose(found.iloc[:, 2:], table.iloc[:, 2:].astype(float))
    assert list(tables["imputed"]) == ["taxon", "trait", "mean", "sd", "lower", "upper", "median"]


def test_selection_csv_has_the_promised_columns(odd_folder):
    table = pd.read_csv(odd_folder / "selection.csv")
    assert list(table) == ["n_factors", "strength", "fold", "score"]
    assert len(table) == 9


def test_no_text_cell_is_a_formula(odd_folder):
    cells = set()
    for path in odd_folder.glob("*.csv"):
        cells.update(pd.read_csv(path).select_dtypes(exclude="number").astype(str).stack().dropna())
    assert {"'=1+1", "'@sum", "'-1 & up", "'+{{ 7 * 7 }}"} <= cells
    assert not [cell for cell in cells if cell[0] in "=+-@"]


def test_dendropy_reads_back_names_lengths_and_factors(odd_fit, odd_folder):
    tree = dendropy.Tree.get(
        path=odd_folder / "tree.nex", schema="nexus", preserve_underscores=True
    )
    assert tree.length() == pytest.approx(odd_fit.data.tree.total_length)
    tips = odd_fit.factors().query("factor == 2").set_index("taxon")
    assert {leaf.taxon.label for leaf in tree.leaf_node_iter()} == set(tips.index)
    for node in tree:
        below = [leaf.taxon.label for leaf in node.leaf_iter()]
        row = (
            tips.loc[below[0]] if node.is_leaf() else odd_fit.ancestral(below, traits=False).iloc[1]
        )
        notes = node.annotations.values_as_dict()
        found = [float(x) for x in (notes["factor2"], *notes["factor2_95%_interval"])]
        assert found == pytest.approx(list(row[["mean", "lower", "upper"]]), rel=1e-5)
        assert ("group" in notes) == node.is_leaf()


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_comes_in_each_format(odd_folder, name):
    pdf, svg, png = (odd_folder / "figures" / f"{name}.{kind}" for kind in ("pdf", "svg", "png"))
    assert png.read_bytes().startswith(b"\x89PNG")
    assert ElementTree.parse(svg).getroot().tag.endswith("svg")
    content = pdf.read_bytes()
    assert content.startswith(b"%PDF")
    assert b"/Type3" not in content
    assert b"/Subtype /Image" not in content


def test_bad_choices_are_refused_before_anything_is_written(fit, tmp_path):
    with pytest.raises(pfa.InputError, match='no figure format "jpg"'):
        write_outputs(fit, tmp_path / "out", formats=["jpg"])
    with pytest.raises(pfa.InputError, match="no column names a taxon"):
        read_display(fit.data, groups={"nobody": "a"})
    assert not list(tmp_path.iterdir())


def test_the_saved_fit_alone_gives_the_same_page_and_imports_little(odd_fit, odd_folder, tmp_path):
    odd_fit.save(tmp_path / "posterior.nc")
    code = """
import sys
import pystanpfa as pfa
from pystanpfa.report.labels import read_display
from pystanpfa.report.outputs import write_outputs
fit = pfa.read_fit("posterior.nc")
write_outputs(fit, ".", report=False)
assert "matplotlib" not in sys.modules
fit = fit.with_settings(display=read_display(fit.data, groups="clade"))
write_outputs(fit, ".", formats=["png"])
assert not {"matplotlib.pyplot", "arviz"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    for name in ("tree.nex", "factors.csv", "imputed.csv", "report.html"):
        assert (tmp_path / name).read_bytes() == (odd_folder / name).read_bytes(), name
