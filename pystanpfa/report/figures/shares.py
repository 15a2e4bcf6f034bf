"""How much of the variance the factors account for."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...base.arrays import Floats
from ...results.posterior import Posterior
from .. import estimates
from ..labels import trait_labels
from .canvas import (
    FAINT,
    INK,
    PAGE_WIDTH,
    PALETTE,
    Legend,
    Sheet,
    round_ticks,
    series_style,
    styled,
)
from .marks import TraitRows, strokes

MEASURES = {"total": "All variance", "heritable": "Heritable variance", "rate": "Rate"}
_MOST_NAMED_TRAITS = 30


@styled
def plot_shares(fit: Posterior, *, labels: Any = None) -> Sheet:
    """Each factor's shares of variance, and how much of each trait the factors explain.

    Args:
        fit: The fit.
        labels: Traits' display names and categories: a file, a DataFrame or a mapping.
    """
    named = trait_labels(fit, labels)
    n_factors = len(estimates.chosen_factors(fit, None))
    explained = {name: 100 * x for name, x in estimates.shares(fit, "explained").items()}
    rows = None
    if fit.data.n_traits <= _MOST_NAMED_TRAITS:
        rows = TraitRows(
            *([texts[j] for j in named.order] for texts in (named.names, named.categories))
        )
    left = 0.55
    top = 0.3
    height = max(rows.height if rows else 0, 2.2)
    first_width = float(np.clip(0.5 * n_factors + 0.9, 2.4, 3.2))
    second = left + first_width + 0.3 + (rows.width if rows else 0.4)
    second_width = max(PAGE_WIDTH - second - 0.2, 1.9)
    styles = [series_style(i) for i in range(len(MEASURES))]
    legend = Legend(list(MEASURES.values()), styles, first_width + 1.6)
    sheet = Sheet.of_size(second + second_width + 0.2, top + height + 0.45 + legend.height)
    _draw_factors(sheet.panel(left, top, first_width, height), fit, styles)
    sheet.add_legend(legend, left + first_width / 2 - 0.1, top + height + 0.42)
    axes = sheet.panel(second, top, second_width, height)
    axes.set_title("Each trait's variance")
    if rows:
        rows.height = height
        _draw_named(axes, rows, {name: x[named.order] for name, x in explained.items()})
    else:
        _draw_ranked(axes, explained)
    return sheet


def _draw_factors(axes: Axes, fit: Posterior, styles: list[dict[str, Any]]) -> None:
    factors = np.array(estimates.shown_factors(fit))
    highest = 0.0
    for i, measure in enumerate(MEASURES):
        share = {name: 100 * x[factors - 1] for name, x in estimates.shares(fit, measure).items()}
        x = factors + 0.2 * (i - 1)
        axes.plot(*strokes(x, share["lower"], x, share["upper"]), color=styles[i]["color"], lw=1.3)
        axes.plot(x, share["mean"], ls="", ms=4.5, mew=0, clip_on=False, **styles[i])
        highest = max(highest, share["upper"].max())
    axes.set(xlim=(0.5, factors.max() + 0.5), ylim=(0, 1.05 * highest))
    axes.set(title="Each factor's share", xlabel="Factor", ylabel="Share (%)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(round_ticks())
    axes.grid(axis="y", color=FAINT, linewidth=0.5)
    axes.set_axisbelow(True)


def _draw_named(axes: Axes, rows: TraitRows, explained: dict[str, Floats]) -> None:
    rows.arrange(axes, named=True)
    y = rows.position
    axes.plot(*strokes(explained["lower"], y, explained["upper"], y), color=INK, linewidth=1)
    axes.plot(explained["mean"], y, "o", color=INK, ms=4, mew=0, clip_on=False)
    axes.set(xlim=(0, 100), xticks=[0, 25, 50, 75, 100], xlabel="Explained by the factors (%)")


def _draw_ranked(axes: Axes, explained: dict[str, Floats]) -> None:
    order = np.argsort(-explained["mean"])
    x = np.arange(1, len(order) + 1)
    bars = strokes(x, explained["lower"][order], x, explained["upper"][order])
    axes.plot(*bars, color=PALETTE[4], alpha=0.55, linewidth=max(0.2, 110 / len(x)))
    axes.plot(x, explained["mean"][order], color=INK, linewidth=1.1)
    axes.set(xlim=(0, len(x) + 1), ylim=(0, 100))
    axes.set(xlabel="Traits, ranked", ylabel="Explained by the factors (%)")
    axes.xaxis.set_major_locator(round_ticks(integer=True))
