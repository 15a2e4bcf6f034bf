"""The factors on the tree."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import Normalize
from matplotlib.path import Path

from ...base.arrays import Floats, Ints
from ...data.tree import Tree
from ...errors import unknown_name
from ...results.posterior import Posterior
from .. import estimates
from ..labels import taxon_groups
from ..phrases import tree_name
from ..phylogeny import WELL_SUPPORTED
from . import tree_layout
from .canvas import (
    DIVERGING,
    GROUP_PALETTE,
    INK,
    MARGIN,
    PAGE_WIDTH,
    SMALL,
    Legend,
    Sheet,
    shown,
    styled,
    text_width,
)
from .marks import Grouping, strokes
from .tree_layout import BranchPieces

LAYOUTS = ("auto", "rectangular", "circular")
MOST_RECTANGULAR_TIPS = 160
_MOST_NAMED_TIPS = 400
_N_SHADES = 41
_SHADES = DIVERGING.resampled(_N_SHADES)
_SWEEP = math.radians(350)
_HOLE = 0.04
_FOOT = 0.62


@styled
def plot_tree(
    fit: Posterior,
    *,
    groups: Any = None,
    factors: int | Iterable[int] | None = None,
    layout: str = "auto",
) -> Sheet:
    """Each factor's posterior mean along the branches, and as a heat map at the tips.

    Args:
        fit: The fit.
        groups: Groups of taxa: a text column's name, a file, a DataFrame, a Series or a mapping.
        factors: The factors to show, numbered from 1.
        layout: "rectangular", "circular", or "auto", which is circular above 160 tips.
    """
    if layout not in LAYOUTS:
        raise unknown_name("layout", layout, LAYOUTS)
    tree = fit.data.tree
    chosen = estimates.chosen_factors(fit, factors)
    found = taxon_groups(fit, groups)
    values = estimates.node_factors(fit)["mean"][:, np.array(chosen) - 1]
    values -= values[: tree.n_tips].mean(axis=0)
    # A few extreme taxa should not leave all the others grey.
    reach = float(np.quantile(np.abs(values[: tree.n_tips]), 0.98)) or 1.0
    circular = layout == "circular" or (layout == "auto" and tree.n_tips > MOST_RECTANGULAR_TIPS)
    draw = _draw_circular if circular else _draw_rectangular
    sheet = draw(tree, values / reach, chosen, Grouping.of(found) if found else None)
    if fit.data.sequences and not circular:
        _mark_doubts(sheet.axes[0], tree, fit._cache.support)
    which = f"; on {shown(tree_name(fit.data))}" if len(fit.data.trees) > 1 else ""
    sheet.add_colorbar(
        ScalarMappable(Normalize(-reach, reach), _SHADES),
        sheet.get_figwidth() / 2,
        sheet.get_figheight() - 0.5,
        f"Factor (posterior mean, centred over taxa{which})",
        extend="both",
    )
    return sheet


def _mark_doubts(axes: Axes, tree: Tree, support: Floats) -> None:
    row = tree_layout.rows(tree)
    depth = tree.depths / tree.height
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.3, "alpha": 0.75}
    place: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "va": "bottom"}
    for node in np.flatnonzero(support < WELL_SUPPORTED):
        text = f"{support[node]:.2f}"
        axes.annotate(text, (depth[node], row[node]), (-2, 1.5), size=5, bbox=backing, **place)


def _shade(values: Floats) -> Ints:
    """The nearest shade to each value from -1 to 1."""
    return np.clip((values + 1) / 2 * _N_SHADES, 0, _N_SHADES - 1).astype(np.int64)


def _draw_branches(
    axes: Axes, x: Floats, y: Floats, values: Floats, widths: Floats, **style: Any
) -> None:
    """Draw one line with gaps per shade and width, which is fast for thousands of branches."""
    shade = _shade(values)
    lines = []
    styles = []
    for width in np.unique(widths):
        for own in sorted(np.unique(shade[widths == width]), key=lambda s: abs(s - _N_SHADES // 2)):
            at = (shade == own) & (widths == width)
            lines.append(np.column_stack(strokes(x[at, 0], y[at, 0], x[at, 1], y[at, 1])))
            styles.append((_SHADES(own), width))
    colors, thickness = zip(*styles, strict=True)
    branches = LineCollection(lines, colors=colors, linewidths=thickness, **style)
    branches.set_clip_on(False)
    axes.add_collection(branches, autolim=False)


def _branch_widths(tree: Tree, pieces: BranchPieces, at_tips: float) -> Floats:
    """Branches that lead to many tips are thicker, so that a large tree's backbone shows."""
    sizes = tree.clade_sizes[pieces.node]
    return np.clip(at_tips * 1.6 ** np.floor(np.log(sizes) / math.log(5)), 0, max(at_tips, 1.0))


def _draw_scale_bar(axes: Axes, tree: Tree, x: float, y: float) -> None:
    """Draw a scale bar from x rightwards, labelled in the tree's units. The axes use heights."""
    if tree.height > 0:
        unit = 10 ** math.floor(math.log10(0.4 * tree.height))
        length = max(m * unit for m in (1, 2, 5) if m * unit <= 0.4001 * tree.height)
        end = x + length / tree.height
        axes.plot([x, end], [y, y], color=INK, linewidth=0.8, clip_on=False)
        axes.annotate(
            f"{length:g}",
            (end, y),
            (3, 0),
            textcoords="offset points",
            va="center",
            size=6,
            annotation_clip=False,
        )


def _draw_rectangular(
    tree: Tree, values: Floats, factors: list[int], groups: Grouping | None
) -> Sheet:
    """A tree for each factor, then the heat map, the groups and the names."""
    n_tips = tree.n_tips
    n_factors = len(factors)
    top = 0.32
    named = n_tips <= _MOST_NAMED_TIPS
    pitch = float(np.interp(n_tips, [20, 60, 150], [0.16, 0.105, 0.062])) if named else 9 / n_tips
    height = n_tips * pitch
    size = min(SMALL, 68 * pitch)
    names = [shown(name) for name in tree.tip_names] if named else []
    heat_width = 0.16 * n_factors
    group_width = 0.14 if groups else 0.0
    beside = heat_width + group_width + 0.05 + text_width(names, size) + MARGIN
    step = float(np.clip((PAGE_WIDTH - MARGIN - beside) / n_factors, 0.85, 3.2))
    left = MARGIN + step * n_factors
    width = left + beside
    legend = Legend(groups.names, groups.styles, width) if groups else Legend([], [], width)
    sheet = Sheet.of_size(width, top + height + 0.2 + legend.height + _FOOT)
    row = tree_layout.rows(tree)
    pieces = BranchPieces.of(tree, row, longest=0.04, widest=math.inf)
    widths = _branch_widths(tree, pieces, float(np.clip(15 * pitch, 0.2, 2)))
    # Smoothing would show as a bead wherever two pieces of a branch overlap.
    crisp = {"capstyle": "projecting", "snap": True, "antialiased": not named}
    limits = (n_tips - 0.5, -0.5)
    depth = tree.depths[:n_tips] / (tree.height or 1.0)
    short = depth < 0.98
    for k, factor in enumerate(factors):
        axes = sheet.panel(
            MARGIN + k * step, top, step - (0.15 if k < n_factors - 1 else 0.07), height
        )
        axes.set(xlim=(0, 1), ylim=limits, title=f"Factor {factor}")
        axes.set_axis_off()
        leaders = strokes(depth[short], row[:n_tips][short], 1, row[:n_tips][short])
        axes.plot(*leaders, color="#b5b5b5", linewidth=0.4, linestyle=":", zorder=0)
        along = pieces.interpolate(tree, values[:, k])
        _draw_branches(axes, pieces.depth, pieces.row, along, widths, **crisp)
        if k == 0:
            _draw_scale_bar(axes, tree, 0, n_tips - 0.5 + 0.1 / pitch)

    axes = sheet.panel(left, top, heat_width, height)
    order = np.argsort(row[:n_tips])
    axes.pcolormesh(
        np.arange(n_factors + 1),
        np.arange(n_tips + 1) - 0.5,
        _SHADES(_shade(values[order])),
        edgecolors="face",
        linewidth=0.2,
    )
    axes.set(xlim=(0, n_factors), ylim=limits)
    axes.set_axis_off()
    for k, factor in enumerate(factors):
        axes.axvline(k, color="white", linewidth=0.8)
        axes.text(k + 0.5, -0.5 - 0.055 / pitch, str(factor), ha="center", size=SMALL)
    if groups:
        for g, style in enumerate(groups.styles):
            y = row[:n_tips][groups.index == g]
            marker = {"markersize": np.clip(52 * pitch, 2, 5), "markeredgewidth": 0, **style}
            axes.plot(0 * y + n_factors + 0.6, y, linestyle="", clip_on=False, **marker)
    for tip, name in enumerate(names):
        axes.text(n_factors + (group_width + 0.05) / 0.16, row[tip], name, size=size, va="center")
    sheet.add_legend(legend, width / 2, top + height + 0.2)
    return sheet


def _draw_circular(
    tree: Tree, values: Floats, factors: list[int], groups: Grouping | None
) -> Sheet:
    """A circular tree for each factor, ringed by its tips' values and then by the groups."""
    n_tips = tree.n_tips
    columns = 1 if len(factors) == 1 else 2 if len(factors) <= 4 else 3
    width = {1: 6.0, 2: PAGE_WIDTH, 3: 10.0}[columns]
    side = (width - 2 * MARGIN) / columns
    bottom = MARGIN + (side + 0.2) * math.ceil(len(factors) / columns)
    names = groups.names if groups else []
    # Numbers tell groups apart once their colours repeat.
    if numbered := len(names) > len(GROUP_PALETTE):
        names = [f"{g + 1} {name}" for g, name in enumerate(names)]
    legend = Legend(
        names, [s | {"marker": "s"} for s in groups.styles] if groups else [], width - 0.3
    )
    sheet = Sheet.of_size(width, bottom + legend.height + _FOOT)
    row = tree_layout.rows(tree)
    order = np.argsort(row[:n_tips])
    pieces = BranchPieces.of(tree, row, longest=0.1, widest=n_tips / 150)
    x, y = _polar(_HOLE + pieces.depth, (pieces.row + 0.5) / n_tips)
    widths = _branch_widths(tree, pieces, float(np.clip(3.5 * side / n_tips**0.5, 0.15, 1.8)))
    edge = 1.43 if numbered else 1.28 if groups else 1.2
    for k, factor in enumerate(factors):
        down, across = divmod(k, columns)
        in_row = min(columns, len(factors) - down * columns)
        left = MARGIN + (across + (columns - in_row) / 2) * side
        axes = sheet.panel(left, MARGIN + 0.15 + down * (side + 0.2), side, side)
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), title=f"Factor {factor}")
        axes.set_axis_off()
        _draw_branches(axes, x, y, pieces.interpolate(tree, values[:, k]), widths, capstyle="round")
        _draw_ring(axes, _shade(values[order, k]), _SHADES(range(_N_SHADES)), 1.06, 1.17)
        if groups:
            _draw_ring(axes, groups.index[order], [s["color"] for s in groups.styles], 1.205, 1.245)
            if numbered:
                _number_groups(axes, groups.index[order])
        if k == 0:
            _draw_scale_bar(axes, tree, -edge, -0.97 * edge)
    sheet.add_legend(legend, width / 2, bottom)
    return sheet


def _polar(radius: Any, turn: Any) -> tuple[Floats, Floats]:
    """Clockwise from the top, with a gap there. `turn` runs from 0 to 1."""
    angle = (2 * math.pi - _SWEEP) / 2 + _SWEEP * turn
    return radius * np.sin(angle), radius * np.cos(angle)


def _draw_ring(axes: Axes, index: Ints, colors: Any, inner: float, outer: float) -> None:
    """Draw a ring in which tip i has `colors[index[i]]`, with one path per colour."""
    parts = math.ceil(240 / len(index))
    index = np.repeat(index, parts)
    # Neighbours of one colour share a cell, as long as it stays short enough to look curved.
    short = np.arange(len(index)) % (len(index) // 240) == 0
    cell = np.flatnonzero((np.diff(index, prepend=-1) != 0) | short)
    turns = np.column_stack([cell, np.append(cell[1:], len(index))]) / len(index)
    corners = np.stack(_polar(np.array([inner, inner, outer, outer]), turns[:, [0, 1, 1, 0]]), -1)
    used = np.unique(index)
    paths = [Path.make_compound_path_from_polys(corners[index[cell] == i]) for i in used]
    # The hairline closes the seams that viewers leave between cells.
    ring = PathCollection(
        paths, facecolors=[colors[i] for i in used], edgecolors="face", linewidths=0.08
    )
    axes.add_collection(ring, autolim=False)


def _number_groups(axes: Axes, index: Ints) -> None:
    """Put each group's number by its longest stretch of tips, further out where it is crowded."""
    starts, stops = tree_layout.runs(index)
    placed: dict[int, tuple[float, float]] = {}
    for run in np.argsort(starts - stops, kind="stable"):
        group = int(index[starts[run]])
        turn = (starts[run] + stops[run]) / 2 / len(index)
        for radius in () if group in placed else (1.31, 1.42):
            x, y = map(float, _polar(radius, turn))
            if all(abs(x - u) > 0.105 or abs(y - v) > 0.08 for u, v in placed.values()):
                placed[group] = (x, y)
                axes.text(x, y, str(group + 1), size=6, ha="center", va="center")
                break
