"""The tree, coloured by each branch's rate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize

from ...base.arrays import Floats, Ints
from ...data.tree import Tree
from ...results.posterior import Posterior
from ...results.rates_draws import spans_of
from ...results.rates_findings import named_clades, rows_to_check, times
from .. import estimates
from ..phrases import tree_name
from . import tree_layout
from .canvas import INK, MARGIN, PAGE_WIDTH, RED, SMALL, Legend, Sheet, shown, styled, text_width
from .marks import strokes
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

# In doublings of the rate. A narrower scale would paint rates that hardly differ in full colour.
_LEAST_REACH = 2
_MOST_DOUBLINGS = 8
_FOOT = 0.62
_LANE = 0.42
_ROW_TO_CHECK: dict[str, Any] = {"color": RED, "marker": "<", "markeredgewidth": 0}


@dataclass(frozen=True)
class _Bar:
    """A named clade's first and last row. Clades that lie within others take the lower lanes."""

    first: float
    last: float
    lane: int
    label: str
    is_fast: bool

    @property
    def color(self) -> Any:
        return SHADES(N_SHADES - 1 if self.is_fast else 0)


@dataclass(frozen=True, eq=False)
class _Drawing:
    """`values` run from -1 to 1, and `marked` holds the tips that are rows to check."""

    tree: Tree
    row: Floats
    values: Floats
    bars: list[_Bar]
    marked: Ints

    @property
    def n_lanes(self) -> int:
        return max((bar.lane + 1 for bar in self.bars), default=0)

    def legend(self, width: float) -> Legend:
        entries: dict[str, dict[str, Any]] = {}
        for bar in self.bars:
            name = "a fast clade" if bar.is_fast else "a slow clade"
            entries[name] = {"color": bar.color, "linestyle": "-", "linewidth": 2}
        if len(self.marked):
            entries["a row to check"] = _ROW_TO_CHECK
        return Legend(list(entries), list(entries.values()), width)


@styled
def plot_rates(fit: Posterior, *, layout: str = "auto") -> Sheet:
    """Each branch's median rate, with the clades and the rows that clearly stand out.

    Args:
        fit: A fit whose rates vary.
        layout: "rectangular", "circular", or "auto", which is circular above 160 tips.
    """
    tree = fit.data.tree
    draw = _draw_circular if is_circular(layout, tree) else _draw_rectangular
    doublings = np.log2(estimates.branch_rates(fit)["median"])
    # One wrong row can put all other branches far below the mean, so grey is the median branch.
    middle = float(np.nanmedian(doublings))
    doublings -= middle
    # A few extreme branches should not leave all the others grey.
    reach = max(float(np.nanquantile(np.abs(doublings), 0.97)), _LEAST_REACH)
    # A branch of length 0 has no rate, so its line across the rows takes its parent's colour.
    doublings[-1] = 0.0
    for node in np.flatnonzero(np.isnan(doublings))[::-1]:
        doublings[node] = doublings[tree.parent[node]]
    row = tree_layout.rows(tree)
    marked = np.array([tree.tip_index[each["taxon"]] for each in rows_to_check(fit)], dtype=int)
    sheet = draw(_Drawing(tree, row, doublings / reach, _bars(fit, row), marked))
    which = f"; on {shown(tree_name(fit.data))}" if len(fit.data.trees) > 1 else ""
    bar = sheet.add_colorbar(
        ScalarMappable(Normalize(middle - reach, middle + reach), SHADES),
        sheet.get_figwidth() / 2,
        sheet.get_figheight() - 0.5,
        f"Rate over the mean rate (posterior median{which})",
        extend="both",
    )
    ticks = _ticks(middle - reach, middle + reach)
    bar.set_ticks(list(ticks), labels=list(ticks.values()))
    return sheet


def _ticks(low: float, high: float) -> dict[float, str]:
    """Labels by their places in doublings. Powers of 10 take over where those of 2 get long."""
    is_wide = max(-low, high) > _MOST_DOUBLINGS
    unit = math.log2(10) if is_wide else 1
    step = math.ceil((high - low) / unit / 4.5)
    powers = range(step * math.ceil(low / unit / step), math.floor(high / unit) + 1, step)
    if is_wide:
        return {unit * x: f"{10.0**x:g}" if abs(x) < 4 else f"1e{x}" for x in powers}
    return {x: f"1/{2**-x}" if x < 0 else str(2**x) for x in powers}


def _bars(fit: Posterior, row: Floats) -> list[_Bar]:
    tree = fit.data.tree
    bars: list[_Bar] = []
    for clade in sorted(named_clades(fit), key=lambda each: each["n_tips"]):
        rows = row[: tree.n_tips][spans_of(tree).clade(clade["node"])[: tree.n_tips]]
        within = [bar.lane + 1 for bar in bars if rows.min() <= bar.first <= rows.max()]
        label = f"\N{MULTIPLICATION SIGN}{times(clade['typical'])}"
        bars.append(_Bar(rows.min(), rows.max(), max(within, default=0), label, clade["is_fast"]))
    return bars


def _draw_rectangular(drawing: _Drawing) -> Sheet:
    """The tree, a strip of the tips' colours, the rows to check, the names and then the bars."""
    tree = drawing.tree
    n_tips = tree.n_tips
    row = drawing.row
    pitch = row_pitch(n_tips)
    height = n_tips * pitch
    size = min(SMALL, 68 * pitch)
    names = [shown(name) for name in tree.tip_names] if n_tips <= MOST_NAMED_TIPS else []
    lanes = 0.3 + text_width(names, size)
    beside = lanes + _LANE * drawing.n_lanes
    across = min(PAGE_WIDTH - 2 * MARGIN - beside, 4.2)
    width = across + beside + 2 * MARGIN
    legend = drawing.legend(width)
    sheet = Sheet.of_size(width, MARGIN + height + 0.2 + legend.height + _FOOT)
    limits = (n_tips - 0.5, -0.5)

    axes = sheet.panel(MARGIN, MARGIN, across, height)
    axes.set(xlim=(0, 1), ylim=limits)
    axes.set_axis_off()
    depth = tree.depths[:n_tips] / tree.height
    short = np.flatnonzero(depth < 0.98)
    leaders = strokes(depth[short], row[short], 1, row[short])
    axes.plot(*leaders, color="#b5b5b5", linewidth=0.4, linestyle=":", zorder=0)
    pieces = BranchPieces.of(tree, row, longest=math.inf, widest=math.inf)
    widths = branch_widths(tree, pieces, float(np.clip(20 * pitch, 0.2, 2.4)))
    values = drawing.values[pieces.node]
    draw_branches(axes, pieces.depth, pieces.row, values, widths, capstyle="projecting")
    draw_scale_bar(axes, tree, 0, n_tips - 0.5 + 0.1 / pitch)

    side = sheet.panel(MARGIN + across, MARGIN, beside, height)
    colors = SHADES(shade_of(drawing.values[np.argsort(row[:n_tips]), None]))
    edges = np.arange(n_tips + 1) - 0.5
    side.pcolormesh([0.05, 0.14], edges, colors, edgecolors="face", linewidth=0.2)
    side.set(xlim=(0, beside), ylim=limits)
    side.set_axis_off()
    at = row[drawing.marked]
    side.plot(0 * at + 0.195, at, linestyle="", markersize=5, clip_on=False, **_ROW_TO_CHECK)
    for tip, name in enumerate(names):
        side.text(0.25, row[tip], name, size=size, va="center")
    for bar in drawing.bars:
        x = lanes + _LANE * bar.lane
        ends = [bar.first - 0.4, bar.last + 0.4]
        side.plot([x, x], ends, color=bar.color, linewidth=2, solid_capstyle="butt")
        side.text(x + 0.04, sum(ends) / 2, bar.label, size=SMALL, va="center")
    sheet.add_legend(legend, width / 2, MARGIN + height + 0.2)
    return sheet


def _draw_circular(drawing: _Drawing) -> Sheet:
    """The tree, ringed by its tips' colours, then the rows to check and the bars."""
    tree = drawing.tree
    n_tips = tree.n_tips
    row = drawing.row
    side = PAGE_WIDTH - 2 * MARGIN
    legend = drawing.legend(side)
    sheet = Sheet.of_size(PAGE_WIDTH, MARGIN + side + legend.height + _FOOT)
    axes = sheet.panel(MARGIN, MARGIN, side, side)
    edge = 1.17 + 0.17 * drawing.n_lanes
    axes.set(xlim=(-edge, edge), ylim=(-edge, edge))
    axes.set_axis_off()
    pieces = BranchPieces.of(tree, row, longest=math.inf, widest=n_tips / 150)
    x, y = polar(HOLE + pieces.depth, (pieces.row + 0.5) / n_tips)
    widths = branch_widths(tree, pieces, float(np.clip(3 * side / n_tips**0.5, 0.15, 2.2)))
    draw_branches(axes, x, y, drawing.values[pieces.node], widths, capstyle="round")
    shades = shade_of(drawing.values[np.argsort(row[:n_tips])])
    draw_ring(axes, shades, SHADES(range(N_SHADES)), 1.06, 1.11)
    if len(drawing.marked):
        turn = (row[drawing.marked, None] + 0.5) / n_tips + np.array([0, -0.002, 0.002])
        corners = np.stack(polar(np.array([1.118, 1.148, 1.148]), turn), axis=-1)
        axes.add_collection(PolyCollection(list(corners), color=RED, linewidth=0), autolim=False)
    for bar in drawing.bars:
        radius = 1.17 + 0.17 * bar.lane
        turns = np.linspace(bar.first, bar.last + 1, 100) / n_tips
        axes.plot(*polar(radius, turns), color=bar.color, linewidth=2)
        across, up = map(float, polar(radius + 0.085, turns.mean()))
        axes.text(across, up, bar.label, size=SMALL, color=INK, ha="center", va="center")
    draw_scale_bar(axes, tree, -edge, -0.97 * edge)
    sheet.add_legend(legend, PAGE_WIDTH / 2, MARGIN + side)
    return sheet
