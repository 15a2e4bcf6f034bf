"""The loadings, with their intervals."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ...base.arrays import Floats
from ...errors import unknown_name
from ...model import check_count
from ...results.posterior import Posterior
from .. import estimates
from ..labels import trait_labels, trait_positions
from ..phrases import number
from .canvas import DIVERGING, GREY, MARGIN, PAGE_WIDTH, SMALL, Sheet, shown, styled
from .marks import TraitRows

MOST_NAMED_TRAITS = 120
_AXIS_LABELS = {
    "factor": "Loading × the factor's sd over taxa",  # noqa: RUF001
    "trait": "Loading / the trait's sd",
    "both": "Standardised loading, in sds of the trait per sd of the factor",
    "raw": "Raw loading",
}
_FOOT = 1.0


@styled
def plot_loadings(
    fit: Posterior,
    *,
    labels: Any = None,
    scale: str = "factor",
    factors: int | Iterable[int] | None = None,
    traits: Sequence[str] | None = None,
    top: int | None = None,
) -> Sheet:
    """Posterior means and 95% HPD intervals of the loadings, coloured by P(loading > 0).

    Args:
        fit: The fit.
        labels: Traits' display names and categories: a file, a DataFrame or a mapping.
        scale: "factor", "trait", "both" or "raw", as in `Fit.loadings`.
        factors: The factors to show, numbered from 1.
        traits: The traits to show, in this order.
        top: Show only the traits that are among this many strongest of some factor.
    """
    if scale not in _AXIS_LABELS:
        raise unknown_name("scale", scale, list(_AXIS_LABELS))
    chosen = estimates.chosen_factors(fit, factors)
    rows = np.array(chosen) - 1
    named = trait_labels(fit, labels)
    values = estimates.loadings(fit, scale)
    values["free"] = fit.model.free_loadings(fit.data).astype(np.float64)
    order = named.order if traits is None else trait_positions(traits, fit.data.trait_names)
    if top is not None:
        check_count("top", top)
        strongest = np.argsort(-np.abs(values["mean"][np.ix_(rows, order)]), axis=1)[:, :top]
        order = [order[j] for j in np.unique(strongest)]
    values = {name: matrix[np.ix_(rows, order)] for name, matrix in values.items()}
    names, categories = ([texts[j] for j in order] for texts in (named.names, named.categories))
    draw = _draw_few_traits if len(order) <= MOST_NAMED_TRAITS else _draw_many_traits
    sheet, center = draw(values, chosen, names, categories, _AXIS_LABELS[scale])
    sheet.add_colorbar(
        ScalarMappable(Normalize(0, 1), DIVERGING.resampled(51)),
        center,
        sheet.get_figheight() - 0.5,
        "Probability that the loading is positive",
        ticks=[0, 0.5, 1],
        format="{x:g}",
    )
    return sheet


def _axis_limit(values: dict[str, Floats]) -> float:
    return 1.06 * float(max(np.abs(values["lower"]).max(), np.abs(values["upper"]).max()) or 1)


def _draw_few_traits(
    values: dict[str, Floats], factors: list[int], names: list[str], kinds: list[str], label: str
) -> tuple[Sheet, float]:
    """Draw a row for each trait and a panel for each factor."""
    rows = TraitRows(names, kinds)
    left = MARGIN + rows.width
    gap = 0.12
    reach = _axis_limit(values)
    step = float(
        np.clip((PAGE_WIDTH - left) / len(factors), 1.0, 3.2 if len(factors) == 1 else 2.2)
    )
    sheet = Sheet.of_size(left + step * len(factors), 0.3 + rows.height + _FOOT)
    size = float(np.interp(len(names), [15, 80], [22, 9]))
    ticks = _ticks(reach, step - gap)
    for k, factor in enumerate(factors):
        axes = sheet.panel(left + k * step, 0.3, step - gap, rows.height)
        rows.arrange(axes, named=k == 0)
        axes.axvline(0, color=GREY, linewidth=0.6, zorder=1)
        free = values["free"][k] > 0
        y = rows.position[free]
        colors = DIVERGING(values["p_positive"][k, free])
        axes.hlines(
            y, values["lower"][k, free], values["upper"][k, free], colors, linewidth=size**0.5 / 3
        )
        axes.scatter(values["mean"][k, free], y, size, colors, linewidths=0, zorder=3)
        if not free.all():
            fixed = rows.position[~free]
            axes.scatter(0 * fixed, fixed, size, "white", edgecolors=GREY, linewidths=0.6, zorder=3)
        axes.set_xticks(ticks, [number(tick) for tick in ticks])
        axes.set(xlim=(-reach, reach), title=f"Factor {factor}")
    center = min(left + (step * len(factors) - gap) / 2, sheet.get_figwidth() - 1.5)
    sheet.write(center, 0.3 + rows.height + 0.22, label, ha="center")
    return sheet, center


def _ticks(reach: float, width: float) -> Floats:
    """Round tick values on both sides of zero, which do not collide with the next panel's."""
    usable = reach * (1 - 0.12 / width)
    most = 2 if width > 1.4 else 1
    unit = 10 ** np.floor(np.log10(usable / most))
    step = unit * max(m for m in (1, 2, 4, 5) if m * unit <= 1.0001 * usable / most)
    return step * np.arange(-most, most + 1)


def _draw_many_traits(
    values: dict[str, Floats], factors: list[int], names: list[str], kinds: list[str], label: str
) -> tuple[Sheet, float]:
    """Draw many traits along the page, and name only each factor's two extremes."""
    distinct = {kind: i for i, kind in enumerate(dict.fromkeys(kinds))}
    kind_index = np.array([distinct[kind] for kind in kinds])
    x = np.argsort(np.argsort(kind_index, kind="stable")) + 1
    left = 0.72
    step = 1.45 if len(factors) > 1 else 2.9
    reach = 1.15 * _axis_limit(values)
    width = PAGE_WIDTH - left - 0.2
    bottom = 0.06 + step * len(factors)
    sheet = Sheet.of_size(PAGE_WIDTH, bottom + _FOOT)
    for k, factor in enumerate(factors):
        axes = sheet.panel(left, 0.3 + k * step, width, step - 0.24)
        free = values["free"][k] > 0
        mean, lower, upper = (values[name][k, free] for name in estimates.ESTIMATES)
        colors = DIVERGING(values["p_positive"][k, free])
        axes.vlines(x[free], lower, upper, colors, linewidth=min(1, 600 / len(x)), alpha=0.5)
        axes.scatter(x[free], mean, max(1.2, min(6, 1500 / len(x))), colors, linewidths=0, zorder=3)
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
        axes.set(xlim=(-0.005 * len(x), 1.005 * len(x) + 1), ylim=(-reach, reach))
        axes.set_title(f"Factor {factor}", loc="left")
        axes.tick_params(labelbottom=k == len(factors) - 1)
        for j, sign in ((values["mean"][k].argmax(), 1), (values["mean"][k].argmin(), -1)):
            if sign * values["mean"][k, j] > 0.05 * reach:
                end = values["upper" if sign > 0 else "lower"][k, j]
                align = ("left", "center", "right")[3 * (x[j] - 1) // len(x)]
                side = "bottom" if sign > 0 else "top"
                axes.text(x[j], end, shown(names[j]), size=6, ha=align, va=side)
        if 1 < len(distinct) <= 20:
            _mark_categories(axes, list(distinct), np.bincount(kind_index), named=k == 0)
    sheet.write(MARGIN, (0.3 + bottom) / 2, label, rotation=90, va="center")
    sheet.write(left + width / 2, bottom + 0.22, f"Trait (1 to {len(x):,})", ha="center")
    return sheet, left + width / 2


def _mark_categories(axes: Axes, names: list[str], counts: Any, *, named: bool) -> None:
    edges = np.append(0, np.cumsum(counts)) + 0.5
    for i, name in enumerate(names):
        if i % 2:
            axes.axvspan(edges[i], edges[i + 1], color="#f3f3f3", linewidth=0, zorder=0)
        if named and len(name) < 100 * counts[i] / edges[-1]:
            middle = edges[i : i + 2].mean()
            along = axes.get_xaxis_transform()
            axes.text(
                middle, 0.02, shown(name or "other"), transform=along, ha="center", size=SMALL
            )
