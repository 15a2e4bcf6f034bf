"""The taxa in the space of the factors."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ...base.arrays import Floats
from ...results.posterior import Posterior
from .. import estimates
from ..labels import measurements, taxon_groups, taxon_values
from .canvas import GREY, INK, PALETTE, Legend, Sheet, round_ticks, shown, styled
from .marks import UNGROUPED, Grouping, strokes

MOST_INTERVALS = 300
_MOST_FACTORS = 4
_CROSS = {"color": INK, "marker": "+", "markersize": 7, "markeredgewidth": 0.7}


class _Colouring:
    """The taxa's colours: one for all, one per group, or a scale of numbers."""

    def __init__(self, texts: list[str] | None, n_taxa: int) -> None:
        self.numbers = measurements(texts) if texts else None
        self.scale = None
        self.groups = Grouping(
            np.zeros(n_taxa, np.int64), [], [{"color": PALETTE[0], "marker": "o"}]
        )
        if self.numbers is not None:
            limits = Normalize(np.nanmin(self.numbers), np.nanmax(self.numbers))
            self.scale = ScalarMappable(limits, colormaps["viridis"].with_extremes(bad="#c0c0c0"))
        elif texts:
            self.groups = Grouping.of(texts)

    def draw(self, axes: Axes, x: dict[str, Floats], y: dict[str, Floats]) -> None:
        n_taxa = len(x["mean"])
        size = float(np.interp(np.log10(n_taxa), [1.4, 2.3, 3.6], [28, 14, 3.5]))
        for g, style in enumerate(self.groups.styles):
            at = self.groups.index == g
            mx = x["mean"][at]
            my = y["mean"][at]
            if n_taxa <= MOST_INTERVALS:
                across = strokes(x["lower"][at], my, x["upper"][at], my)
                up = strokes(mx, y["lower"][at], mx, y["upper"][at])
                axes.plot(
                    *np.hstack([across, up]),
                    color=GREY if self.scale else style["color"],
                    alpha=0.4 if n_taxa <= 80 else 0.25,
                    linewidth=0.6,
                    zorder=1,
                )
            axes.scatter(
                mx,
                my,
                size,
                color=self.scale.to_rgba(self.numbers) if self.scale else style["color"],  # type: ignore[arg-type]
                marker=style["marker"],
                edgecolors="white",
                linewidths=0.3 if n_taxa <= MOST_INTERVALS else 0,
                alpha=1 if n_taxa <= MOST_INTERVALS else 0.7,
                zorder=1.5 if style is UNGROUPED else 2,
            )


def default_factors(fit: Posterior) -> list[int]:
    """The first few effective factors. The others would show only their prior."""
    return (estimates.effective_factors(fit) or estimates.chosen_factors(fit, None))[:_MOST_FACTORS]


@styled
def plot_factors(
    fit: Posterior,
    *,
    color: Any = None,
    groups: Any = None,
    factors: int | Iterable[int] | None = None,
) -> Sheet:
    """Factor against factor: each taxon's posterior mean and 95% intervals.

    Above 300 taxa one cross shows the median interval. A single factor is drawn against rank.

    Args:
        fit: The fit.
        color: What colours the taxa: a trait's or text column's name, a file, a DataFrame, a
            Series or a mapping. Words get a colour each; measurements get a colour scale.
        groups: The same as `color`, under the name that `plot_tree` uses.
        factors: The factors to show, numbered from 1. By default the first four in effect.
    """
    chosen = default_factors(fit) if factors is None else estimates.chosen_factors(fit, factors)
    color = groups if color is None else color
    title, texts = ("", taxon_groups(fit)) if color is None else taxon_values(fit.data, color)
    colouring = _Colouring(texts, fit.data.n_taxa)
    tips = estimates.tip_factors(fit)
    values = {k: {name: tips[name][:, k - 1] for name in estimates.ESTIMATES} for k in chosen}
    n_rows = max(len(chosen) - 1, 1)
    step = {1: 4.1, 2: 3.0}.get(n_rows, max(6.3 / n_rows, 1.5))
    left = 0.62
    top = 0.12
    gap = 0.12
    width = left + n_rows * step + 0.05
    bottom = top + n_rows * step + 0.35
    crossed = fit.data.n_taxa > MOST_INTERVALS and len(chosen) > 1
    names = colouring.groups.names + ["median 95% interval"] * crossed
    styles = colouring.groups.styles[: len(colouring.groups.names)] + [_CROSS] * crossed
    legend = Legend(names, styles, width - 0.2)
    sheet = Sheet.of_size(width, bottom + legend.height + (0.55 if colouring.scale else 0.05))
    if len(chosen) == 1:
        _draw_ranked(sheet.panel(left, top, step - gap, step - gap), values, colouring)
    for (column, first), (row, second) in combinations(enumerate(chosen), 2):
        axes = sheet.panel(left + column * step, top + (row - 1) * step, step - gap, step - gap)
        colouring.draw(axes, values[first], values[second])
        axes.set(xlim=_limits(values[first]), ylim=_limits(values[second]))
        axes.tick_params(labelbottom=row == n_rows, labelleft=column == 0)
        axes.set_xlabel(f"Factor {first}" if row == n_rows else "")
        axes.set_ylabel(f"Factor {second}" if column == 0 else "")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(round_ticks())
        if crossed:
            _draw_median_interval(axes, values[first], values[second])
    center = left + (n_rows * step - gap) / 2
    sheet.add_legend(legend, width / 2, bottom)
    if colouring.scale:
        sheet.add_colorbar(colouring.scale, center, bottom + legend.height + 0.05, shown(title))
    return sheet


def _limits(values: dict[str, Floats]) -> tuple[float, float]:
    ends = ("lower", "upper") if len(values["mean"]) <= MOST_INTERVALS else ("mean", "mean")
    low = values[ends[0]].min()
    high = values[ends[1]].max()
    pad = 0.04 * (high - low) or 1.0
    return low - pad, high + pad


def _draw_ranked(axes: Axes, values: dict[int, dict[str, Floats]], colouring: _Colouring) -> None:
    ((factor, y),) = values.items()
    rank = np.argsort(np.argsort(y["mean"])).astype(np.float64) + 1
    if len(rank) > MOST_INTERVALS:
        axes.plot(*strokes(rank, y["lower"], rank, y["upper"]), color="#dddddd", lw=0.3, zorder=0)
    colouring.draw(axes, dict.fromkeys(estimates.ESTIMATES, rank), y)
    axes.set(xlabel="Taxa, ranked", ylabel=f"Factor {factor}")
    axes.xaxis.set_major_locator(round_ticks(integer=True))


def _draw_median_interval(axes: Axes, x: dict[str, Floats], y: dict[str, Floats]) -> None:
    """A cross as wide as the typical interval, in the corner that has the fewest taxa."""
    limits = np.array([axes.get_xlim(), axes.get_ylim()])
    span = limits[:, 1] - limits[:, 0]
    half = np.array([np.median(v["upper"] - v["lower"]) / 2 for v in (x, y)])
    inset = np.clip(half / span + 0.04, 0.1, 0.5)
    points = (np.column_stack([x["mean"], y["mean"]]) - limits[:, 0]) / span
    corners = [np.abs(np.array(corner) - inset) for corner in ((1, 1), (0, 1), (1, 0), (0, 0))]
    emptiest = min(corners, key=lambda c: int((np.abs(points - c) < inset).all(axis=1).sum()))
    cx, cy = limits[:, 0] + span * emptiest
    axes.errorbar(cx, cy, half[1], half[0], color=INK, elinewidth=0.7, capsize=1.5, capthick=0.7)
