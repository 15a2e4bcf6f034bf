from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.collections import LineCollection, PathCollection, QuadMesh
from matplotlib.quiver import Quiver
from matplotlib.text import Text
from oracle import random_tree

import pystanpfa as pfa
from pystanpfa.data import Data, Trait
from pystanpfa.model import Model
from pystanpfa.report import figures
from pystanpfa.report.figures import tree_layout
from pystanpfa.report.figures.shape import find_landmarks


def drawn(axes, kind):
    return [artist for artist in axes.collections if type(artist) is kind]


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def assert_legible(figure):
    """No text runs off the figure or over another text."""
    figure.draw_without_rendering()
    ticks = set()
    shown = []
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            ticks.update(axis.findobj(Text))
            if axes.axison:
                low, high = sorted(axis.get_view_interval())
                inside = [t for t in axis.get_major_ticks() if low <= t.get_loc() <= high]
                shown += [axis.label, *(tick.label1 for tick in inside)]
    shown += [text for text in figure.findobj(Text) if text not in ticks]
    shown = [text for text in shown if text.get_visible() and text.get_text()]
    boxes = [text.get_window_extent().padded(-1.5) for text in shown]
    for i, (text, box) in enumerate(zip(shown, boxes, strict=True)):
        assert figure.bbox.count_contains(box.corners()) == 4, f"{text} is cut off"
        assert not box.count_overlaps(boxes[:i]), f"{text} overlaps another"


def test_loadings_show_the_tables_means_and_intervals(fit):
    figure = fit.plot_loadings(scale="raw")
    for k, table in fit.loadings().groupby("factor"):
        (points,), (bars,) = (
            drawn(figure.axes[k - 1], c) for c in (PathCollection, LineCollection)
        )
        np.testing.assert_allclose(points.get_offsets()[:, 0], table["mean"])
        np.testing.assert_allclose(np.array(bars.get_segments())[..., 0], table[["lower", "upper"]])
        redness = points.get_facecolors() @ [1, 0, -1, 0]
        assert (redness[table["p_positive"] == 1] > 0.3).all()
        assert (redness[table["p_positive"] == 0] < -0.3).all()


def test_labels_move_with_their_loadings(fit):
    labels = {"trait_5": ("five", "B"), "trait_2": ("two", "A"), "trait_1": ("one", "B")}
    axes = fit.plot_loadings(labels=labels, scale="raw").axes[0]
    row = {text.get_text(): text.get_position()[1] for text in axes.get_yticklabels()}
    mean = {y: x for x, y in drawn(axes, PathCollection)[0].get_offsets()}
    assert sorted(row, key=row.get) == ["five", "one", "two", "trait_3", "trait_4", "trait_6"]
    assert [mean[row[name]] for name in ("five", "one", "two")] == pytest.approx(
        [0, 1.5, -1.2], abs=0.05
    )


def test_top_keeps_each_factors_strongest_traits(fit):
    axes = fit.plot_loadings(top=1).axes[0]
    assert [text.get_text() for text in axes.get_yticklabels()] == ["trait_1", "trait_4"]


def test_heat_map_rows_belong_to_the_names_beside_them(fit):
    axes = fit.plot_tree(factors=2).axes[1]
    redness = drawn(axes, QuadMesh)[0].get_array()[:, 0] @ [1, 0, -1, 0]
    table = fit.factors().query("factor == 2").set_index("taxon")["mean"]
    centred = (table - table.mean()) / table.std()
    rows = {t.get_text(): int(t.get_position()[1]) for t in axes.texts if t.get_text() in table}
    clear = centred[centred.abs() > 0.2]
    assert len(rows) == 14
    assert [np.sign(redness[rows[name]]) for name in clear.index] == np.sign(clear).tolist()


@given(st.integers(0, 1000), st.integers(2, 30))
def test_no_branches_cross(seed, n_tips):
    tree = random_tree(np.random.default_rng(seed), n_tips)
    row = tree_layout.rows(tree)
    below = [[row[tip]] for tip in range(n_tips)]
    for node in range(n_tips, tree.n_nodes):
        below.append(sorted(r for child in tree.children[node] for r in below[child]))
        assert np.array_equal(np.diff(below[node]), np.ones(len(below[node]) - 1))
        assert below[node][0] <= row[node] <= below[node][-1]
    assert below[-1][0] == 0
    pieces = tree_layout.BranchPieces.of(tree, row, longest=0.1, widest=2)
    assert np.diff(pieces.depth).sum() == pytest.approx(tree.total_length / tree.height)


def test_each_group_of_points_is_its_taxas_factors(fit):
    island = list(fit.data.taxa[:4])
    groups = {taxon: "island" if taxon in island else "main" for taxon in fit.data.taxa}
    figure = fit.plot_factors(color=groups)
    wide = fit.factors().pivot(index="taxon", columns="factor", values="mean")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["main", "island"]
    points = drawn(figure.axes[0], PathCollection)[1].get_offsets()
    np.testing.assert_allclose(points, wide.loc[island])


def test_a_factor_that_is_not_in_effect_is_left_out_of_the_scatter(data, made_up_fit):
    fit = made_up_fit(data, np.array([[1.0] * 6, [0.0] * 6, [1, -1] * 3]))
    (axes,) = fit.plot_factors().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Factor 1", "Factor 3")
    assert len(fit.plot_factors(factors=[1, 2, 3]).axes) == 3


def test_shape_arrows_are_in_the_landmarks_own_units(data, made_up_fit):
    names = [f"lm{i}_{axis}" for axis in "xy" for i in (1, 2, 3)]
    shapes = Data.from_arrays(
        5 * data.measured + [0, 50, 0, 0, 0, 50], data.tree, [Trait(n) for n in names], "largest"
    )
    fit = made_up_fit(shapes)
    figure = fit.plot_shape(factors=1, sds=3)
    (arrows,) = drawn(figure.axes[0], Quiver)
    moves = 3 * shapes.traits[0].scale * fit.loadings("factor")["mean"][:6].to_numpy()
    expected = np.vstack([np.nanmean(shapes.measured, axis=0).reshape(2, 3), moves.reshape(2, 3)])
    found = np.array([arrows.X, arrows.Y, arrows.U, arrows.V])
    np.testing.assert_allclose(found[:, np.argsort(found[0])], expected[:, np.argsort(expected[0])])
    assert_legible(figure)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("1.X 1.Y 1.Z 2.X 2.Y 2.Z 3.X 3.Y 3.Z", [[0, 1, 2], [3, 4, 5], [6, 7, 8]]),
        ("size x1 x2 x3 y1 y2 y3", [[1, 4], [2, 5], [3, 6]]),
        ("X.eye Y.eye X.lip Y.lip X.ear Y.ear", [[0, 1], [2, 3], [4, 5]]),
        ("max may sex sey box boy", None),
        ("range_x range_y mass length", None),
    ],
)
def test_landmarks_are_found_by_name(data, names, expected):
    traits = [Trait(name) for name in names.split()]
    found = find_landmarks(Data.from_arrays(np.zeros((14, len(traits))), data.tree, traits, "none"))
    assert (None if found is None else found.tolist()) == expected


def test_selection_shows_the_means_and_rings_the_best(selection_tables):
    figure = figures.plot_selection(*selection_tables)
    lines = {(line.get_marker(), line.get_markersize()): line for line in figure.axes[0].lines}
    assert list(lines["o", 4.5].get_ydata()) == [-30, -21, -23]
    assert list(lines["o", 10].get_ydata()) == [-21]
    assert list(lines["x", 7].get_ydata()) == [-23]
    assert_legible(figure)


@pytest.mark.parametrize(
    ("process", "name"),
    [
        (pfa.OrnsteinUhlenbeck(), "half_life"),
        (pfa.EarlyBurst(), "decay"),
        (pfa.Pagel(a=2, b=3), "pagel_lambda"),
    ],
)
def test_the_prior_is_drawn_as_a_density(data, made_up_fit, process, name):
    values = {name: np.random.default_rng(0).uniform(0.2, 0.6, (2, 40))}
    figure = made_up_fit(data, model=Model(2, process=process), values=values).plot_process()
    x, density = figure.axes[0].lines[0].get_data()
    assert 0.95 < np.trapezoid(density, x) < 1.001
    assert_legible(figure)


@pytest.mark.parametrize(
    ("n_taxa", "n_traits", "n_factors"), [(3, 1, 1), (30, 10, 3), (400, 130, 2)]
)
def test_no_text_is_cut_off_or_overlaps(made_up_fit, n_taxa, n_traits, n_factors):
    truth = pfa.simulate(n_taxa, n_traits, n_factors, seed=2)
    named = [replace(t, name=f"Rather long name of {t.name}") for t in truth.data.traits]
    groups = tuple(f"Family {i % 25}" for i in range(n_taxa))
    data = replace(truth.data, traits=tuple(named), annotations={"family": groups})
    fit = made_up_fit(data, truth.loadings, converged=n_factors != 3)
    assert_legible(fit.plot_loadings())
    assert_legible(fit.plot_tree(groups="family"))
    assert_legible(fit.plot_factors(color="family"))
    assert_legible(fit.plot_shares())
    assert_legible(fit.plot_traces())


def test_a_figure_says_if_its_fit_did_not_converge(fit, made_up_fit):
    assert "This fit did not converge" in texts(made_up_fit(fit.data, converged=False).plot_tree())
    assert not [text for text in texts(fit.plot_tree()) if "converge" in text]


def test_names_are_never_read_as_mathematics(odd_fit):
    with mpl.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict(mpl.rcParams)
        tree, loadings = odd_fit.plot_tree(groups="clade"), odd_fit.plot_loadings()
        assert dict(mpl.rcParams) == before
    assert {*odd_fit.data.taxa, "_$a", "<u>b$</u>"} <= texts(tree)
    assert set(odd_fit.data.trait_names) <= texts(loadings)
    for figure in (tree, loadings):
        assert not any(t.get_parse_math() for t in figure.findobj(Text) if "$" in t.get_text())
    assert tree._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("plot", "keywords", "message"),
    [
        ("plot_loadings", {"factors": [0]}, "from 1 to 2"),
        ("plot_loadings", {"traits": ["trait1"]}, 'Did you mean "trait_1"'),
        ("plot_loadings", {"scale": "sd"}, 'no scale "sd"'),
        ("plot_tree", {"layout": "round"}, 'no layout "round"'),
        ("plot_factors", {"color": "diet"}, 'no file or column "diet"'),
        ("plot_shape", {}, "no landmarks"),
        ("plot_shape", {"dimensions": 4}, "2 or 3"),
        ("plot_process", {}, "no parameter to plot"),
    ],
)
def test_bad_keywords_get_a_cure(fit, plot, keywords, message):
    with pytest.raises(pfa.InputError, match=message):
        getattr(fit, plot)(**keywords)
