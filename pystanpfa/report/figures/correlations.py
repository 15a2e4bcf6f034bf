"""The matrix of correlations, with those of any shared noise in its upper triangle."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize

from ...base.arrays import Bools, Floats
from ...errors import InputError, unknown_name
from ...results.posterior import Posterior
from .. import estimates
from ..correlation_matrices import MOST_MARKED_TRAITS, by_likeness, correlation_matrix
from ..labels import trait_labels, trait_positions
from ..phrases import fixed
from .canvas import GREY, INK, MARGIN, SMALL, TITLE, Legend, Sheet, shown, styled, text_width

ORDERS = ("likeness", "given")
_MOST_NUMBERED_TRAITS = 14
_MOST_SIDE = 5.6
_CELL = 0.4
_DARK = 0.6
# Evolution decides the order, and the noise orders what that leaves open.
_WEIGHT_OF_NOISE = 0.25
# Cells are areas, so the middle can be lighter than that of the lines in other figures.
_COLORS = LinearSegmentedColormap.from_list(
    "correlations", ["#0b3a75", "#5aa2da", "#f4f4f4", "#f29b4b", "#9a2508"]
).with_extremes(bad="white")


@styled
def plot_correlations(
    fit: Posterior,
    *,
    labels: Any = None,
    traits: Sequence[str] | None = None,
    order: str = "likeness",
) -> Sheet:
    """Posterior means of the evolutionary correlations, and of the noise's if traits share it.

    Args:
        fit: The fit.
        labels: Traits' display names and categories: a file, a DataFrame or a mapping.
        traits: The traits to show, if not all.
        order: "likeness" puts traits that are alike together. "given" keeps the order of
            `traits`, or else that of the labels or the data.
    """
    if order not in ORDERS:
        raise unknown_name("order", order, ORDERS)
    named = trait_labels(fit, labels)
    chosen = named.order if traits is None else trait_positions(traits, fit.data.trait_names)
    chosen = list(dict.fromkeys(chosen))
    if (n := len(chosen)) < 2:
        raise InputError("one trait has no correlations to draw. Give two traits or more.")
    has_noise = estimates.has_shared_noise(fit)
    below = correlation_matrix(fit, chosen)
    above = correlation_matrix(fit, chosen, of_noise=True) if has_noise else below
    places = list(range(n))
    if order == "likeness":
        places = by_likeness((1 - _WEIGHT_OF_NOISE) * below.mean + _WEIGHT_OF_NOISE * above.mean)
    chosen = [chosen[i] for i in places]
    cells = np.ix_(places, places)
    is_below = np.tri(n, dtype=bool)
    mean = np.where(is_below, below.mean[cells], above.mean[cells])
    is_clear = np.where(is_below, below.is_clear[cells], above.is_clear[cells])

    names = [shown(named.names[j]) for j in chosen] if n <= MOST_MARKED_TRAITS else []
    side = float(np.clip(_CELL * n, 1.6, _MOST_SIDE))
    size = min(SMALL, 64 * side / n)
    room = text_width(names, size) + 0.08 if names else 0.42
    left = max(MARGIN + room, (3.6 - side) / 2)
    top = 0.34
    width = max(left + side + 2 * MARGIN, 3.6)
    dot = {"color": INK, "marker": "o", "markersize": 3}
    entries = ["the 95% interval excludes zero"] if is_clear.any() else []
    legend = Legend(entries, [dot] * len(entries), width)
    bottom = top + side + room + 0.06
    sheet = Sheet.of_size(width, bottom + legend.height + 0.62)
    axes = sheet.panel(left, top, side, side)
    if names:
        _draw_named(axes, mean, is_clear, names, size, side / n)
    else:
        _draw_many(axes, mean, order)
    if has_noise:
        axes.plot([0, n], [0, n], color=INK if not names else GREY, linewidth=0.8)
    axes.set(xlim=(0, n), ylim=(n, 0))
    axes.spines[:].set_visible(False)
    title = (
        "Evolution below the diagonal, noise above" if has_noise else "Evolutionary correlations"
    )
    center = min(left + side / 2, width - 1.7)
    sheet.write(center, 0.1, title, ha="center", size=TITLE)
    sheet.add_legend(legend, center, bottom)
    sheet.add_colorbar(
        ScalarMappable(Normalize(-1, 1), _COLORS.resampled(51)),
        center,
        sheet.get_figheight() - 0.5,
        "Correlation (posterior mean)",
        ticks=[-1, 0, 1],
    )
    return sheet


def _draw_named(
    axes: Axes, mean: Floats, is_clear: Bools, names: list[str], size: float, cell: float
) -> None:
    n = len(names)
    axes.pcolormesh(mean, cmap=_COLORS, vmin=-1, vmax=1, edgecolors="white", linewidth=2 * cell)
    middles = np.arange(n) + 0.5
    axes.set_xticks(middles, names, size=size, rotation=90, parse_math=False)
    axes.set_yticks(middles, names, size=size, parse_math=False)
    axes.tick_params(length=0)
    inks = np.where(np.abs(mean) > _DARK, "white", INK)
    is_numbered = n <= _MOST_NUMBERED_TRAITS
    for i, j in np.argwhere(~np.isnan(mean) & is_numbered):
        text = fixed(mean[i, j])
        axes.text(j + 0.5, i + 0.5, text, size=SMALL, color=inks[i, j], ha="center", va="center")
    rows, columns = np.nonzero(is_clear)
    down = 0.8 if is_numbered else 0.5
    area = min(20 * cell, 3) ** 2
    axes.scatter(columns + 0.5, rows + down, area, inks[rows, columns].tolist(), linewidths=0)


def _draw_many(axes: Axes, mean: Floats, order: str) -> None:
    """An image, since millions of cells would make a vector file that nothing opens."""
    n = len(mean)
    axes.imshow(
        mean.astype(np.float32),
        cmap=_COLORS,
        vmin=-1,
        vmax=1,
        extent=(0, n, n, 0),
        interpolation_stage="data",
    )
    label = f"{n:,} traits, ordered by likeness" if order == "likeness" else f"{n:,} traits"
    axes.set(xlabel=label, xticks=[], yticks=[])
