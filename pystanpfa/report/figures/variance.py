"""How each trait's variance splits under the mixed model, and its phylogenetic signal."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...base.arrays import Floats
from ...errors import InputError
from ...results.posterior import Posterior
from .. import estimates
from ..labels import trait_labels
from .canvas import INK, PAGE_WIDTH, PALETTE, Legend, Sheet, round_ticks, styled
from .marks import TraitRows, strokes

_PARTS = {
    "covariates": ("Covariates", PALETTE[2]),
    "explained": ("Shared factors", PALETTE[0]),
    "own": ("Own evolution", PALETTE[1]),
    "noise": ("Noise", "#cfcfcf"),
}
_MOST_NAMED_TRAITS = 90
_SHARE = "Share of the variance (%)"
_SIGNAL = "Phylogenetic signal"


@styled
def plot_variance(fit: Posterior, *, labels: Any = None) -> Sheet:
    """Each trait's shares of shared factors, own evolution and noise, and its phylogenetic signal.

    Args:
        fit: A fit of the mixed model.
        labels: Traits' display names and categories: a file, a DataFrame or a mapping.
    """
    if not estimates.has_parameter(fit, "own_sd"):
        raise InputError(
            "under the paper's model traits do not evolve on their own. Use plot_shares(), or fit "
            'with model="mixed".'
        )
    titles = {name: title for name, (title, _) in _PARTS.items()}
    titles["covariates"] = estimates.title_of_means(fit)
    applies = {"covariates": bool(titles["covariates"]), "explained": estimates.has_factors(fit)}
    measures = [name for name in _PARTS if applies.get(name, True)]
    shares = {name: 100 * estimates.shares(fit, name)["mean"] for name in measures}
    signal = estimates.shares(fit, "signal")
    named = trait_labels(fit, labels)
    rows = None
    if fit.data.n_traits <= _MOST_NAMED_TRAITS:
        rows = TraitRows(*([x[j] for j in named.order] for x in (named.names, named.categories)))
    left = rows.width + 0.12 if rows else 0.55
    top = 0.12
    height, gap = (rows.height, 0.25) if rows else (2.4, 0.6)
    width = max(PAGE_WIDTH - left - gap - 0.2, 3.6)
    styles = [{"color": _PARTS[name][1], "marker": "s"} for name in measures]
    legend = Legend([titles[name] for name in measures], styles, 0.6 * width + 1)
    sheet = Sheet.of_size(left + width + gap + 0.2, top + height + 0.45 + legend.height)
    bars = sheet.panel(left, top, 0.6 * width, height)
    points = sheet.panel(left + 0.6 * width + gap, top, 0.4 * width, height)
    if rows:
        shares, signal = ({k: x[named.order] for k, x in each.items()} for each in (shares, signal))
        _draw_named(bars, points, rows, shares, signal)
    else:
        _draw_ranked(bars, points, shares, signal)
    sheet.add_legend(legend, left + 0.3 * width, top + height + 0.42)
    return sheet


def _draw_named(
    bars: Axes, points: Axes, rows: TraitRows, shares: dict[str, Floats], signal: dict[str, Floats]
) -> None:
    y = rows.position
    start = np.zeros(len(rows.position))
    for name, share in shares.items():
        bars.barh(y, share, 0.72, left=start, color=_PARTS[name][1], linewidth=0)
        start = start + share
    points.plot(*strokes(signal["lower"], y, signal["upper"], y), color=INK, linewidth=1)
    points.plot(signal["mean"], y, "o", color=INK, ms=4, mew=0, clip_on=False)
    rows.arrange(bars, named=True)
    rows.arrange(points, named=False)
    bars.set(xlim=(0, 100), xticks=[0, 25, 50, 75, 100], xlabel=_SHARE)
    points.set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel=_SIGNAL)


def _draw_ranked(
    bars: Axes, points: Axes, shares: dict[str, Floats], signal: dict[str, Floats]
) -> None:
    by_share = np.argsort(-next(iter(shares.values())))
    by_signal = np.argsort(-signal["mean"])
    x = np.arange(1, len(by_share) + 1)
    colors = [_PARTS[name][1] for name in shares]
    bars.stackplot(x, *(share[by_share] for share in shares.values()), colors=colors, linewidth=0)
    lower = signal["lower"][by_signal]
    upper = signal["upper"][by_signal]
    points.plot(
        *strokes(x, lower, x, upper), color=PALETTE[4], alpha=0.55, lw=max(0.2, 110 / len(x))
    )
    points.plot(x, signal["mean"][by_signal], color=INK, linewidth=1.1)
    for axes, top, label in ((bars, 100, _SHARE), (points, 1, _SIGNAL)):
        axes.set(xlim=(1, len(x)), ylim=(0, top), xlabel="Traits, ranked", ylabel=label)
        axes.xaxis.set_major_locator(round_ticks(4, integer=True))
