"""The factors on the tree."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ...base.arrays import Floats, Ints
from ...data.tree import Tree
from ...results.posterior import Posterior
from .. import estimates
from ..labels import taxon_groups
from ..phrases import tree_name
from ..phylogeny import WELL_SUPPORTED
from . import tree_layout
from .canvas import (
    GROUP_PALETTE,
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
from .tree_marks import (
    HOLE,
    MOST_NAMED_TIPS,
    N_SHADES,
    SHADES,
    branch_widths,
    draw_branches,
    draw_ring,
    draw_scale_bar,
    is_circular,
    polar,
    row_pitch,
    shade_of,
)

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
    tree = fit.data.tree
    circular = is_circular(layout, tree)
    chosen = estimates.chosen_factors(fit, factors)
    found = taxon_groups(fit, groups)
    values = estimates.node_factors(fit)["mean"][:, np.array(chosen) - 1]
    values -= values[: tree.n_tips].mean(axis=0)
    # A few extreme taxa should not leave all the others grey.
    reach = float(np.quantile(np.abs(values[: tree.n_tips]), 0.98)) or 1.0
    draw = _draw_circular if circular else _draw_rectangular
    sheet = draw(tree, values / reach, chosen, Grouping.of(found) if found else None)
    if fit.data.sequences and not circular:
        _mark_doubts(sheet.axes[0], tree, fit._cache.support)
    which = f"; on {shown(tree_name(fit.data))}" if len(fit.data.trees) > 1 else ""
    sheet.add_colorbar(
        ScalarMappable(Normalize(-reach, reach), SHADES),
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


def _draw_rectangular(
    tree: Tree, values: Floats, factors: list[int], groups: Grouping | None
) -> Sheet:
    """A tree for each factor, then the heat map, the groups and the names."""
    n_tips = tree.n_tips
    n_factors = len(factors)
    top = 0.32
    named = n_tips <= MOST_NAMED_TIPS
    pitch = row_pitch(n_tips)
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
    widths = branch_widths(tree, pieces, float(np.clip(15 * pitch, 0.2, 2)))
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
        draw_branches(axes, pieces.depth, pieces.row, along, widths, **crisp)
        if k == 0:
            draw_scale_bar(axes, tree, 0, n_tips - 0.5 + 0.1 / pitch)

    axes = sheet.panel(left, top, heat_width, height)
    order = np.argsort(row[:n_tips])
    axes.pcolormesh(
        np.arange(n_factors + 1),
        np.arange(n_tips + 1) - 0.5,
        SHADES(shade_of(values[order])),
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
    x, y = polar(HOLE + pieces.depth, (pieces.row + 0.5) / n_tips)
    widths = branch_widths(tree, pieces, float(np.clip(3.5 * side / n_tips**0.5, 0.15, 1.8)))
    edge = 1.43 if numbered else 1.28 if groups else 1.2
    for k, factor in enumerate(factors):
        down, across = divmod(k, columns)
        in_row = min(columns, len(factors) - down * columns)
        left = MARGIN + (across + (columns - in_row) / 2) * side
        axes = sheet.panel(left, MARGIN + 0.15 + down * (side + 0.2), side, side)
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), title=f"Factor {factor}")
        axes.set_axis_off()
        draw_branches(axes, x, y, pieces.interpolate(tree, values[:, k]), widths, capstyle="round")
        draw_ring(axes, shade_of(values[order, k]), SHADES(range(N_SHADES)), 1.06, 1.17)
        if groups:
            draw_ring(axes, groups.index[order], [s["color"] for s in groups.styles], 1.205, 1.245)
            if numbered:
                _number_groups(axes, groups.index[order])
        if k == 0:
            draw_scale_bar(axes, tree, -edge, -0.97 * edge)
    sheet.add_legend(legend, width / 2, bottom)
    return sheet


def _number_groups(axes: Axes, index: Ints) -> None:
    """Put each group's number by its longest stretch of tips, further out where it is crowded."""
    starts, stops = tree_layout.runs(index)
    placed: dict[int, tuple[float, float]] = {}
    for run in np.argsort(starts - stops, kind="stable"):
        group = int(index[starts[run]])
        turn = (starts[run] + stops[run]) / 2 / len(index)
        for radius in () if group in placed else (1.31, 1.42):
            x, y = map(float, polar(radius, turn))
            if all(abs(x - u) > 0.105 or abs(y - v) > 0.08 for u, v in placed.values()):
                placed[group] = (x, y)
                axes.text(x, y, str(group + 1), size=6, ha="center", va="center")
                break
