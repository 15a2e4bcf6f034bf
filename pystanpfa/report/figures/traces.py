"""The chains' paths, where poor mixing and label switching show."""

from collections.abc import Iterable

import numpy as np

from ...base.prose import counted
from ...results.posterior import Posterior
from .. import estimates
from .canvas import INK, PAGE_WIDTH, Legend, Sheet, round_ticks, series_style, styled
from .marks import strokes

_MOST_POINTS = 4000


@styled
def plot_traces(fit: Posterior, *, factors: int | Iterable[int] | None = None) -> Sheet:
    """Each factor's scale along every chain, and its distribution. Divergences are ticked.

    Args:
        fit: The fit.
        factors: The factors to show, numbered from 1.
    """
    chosen = estimates.chosen_factors(fit, factors)
    scale = estimates.draws(fit, "scale")[..., np.array(chosen) - 1]
    n_chains, n_draws = scale.shape[:2]
    kept = np.arange(0, n_draws, max(1, n_chains * n_draws // _MOST_POINTS))
    colors = [series_style(k - 1)["color"] for k in chosen]
    names = [f"Factor {k}" for k in chosen]
    styles = [{"color": color, "linestyle": "-", "linewidth": 2} for color in colors]
    chain, draw = np.nonzero(estimates.divergences(fit))
    if len(chain):
        names.append("Divergence")
        styles.append({"color": INK, "marker": "|", "markeredgewidth": 0.8})
    legend = Legend(names, styles, PAGE_WIDTH - 0.5)
    left = 0.6
    top = 0.12
    width = 5.4
    height = 2.4
    sheet = Sheet.of_size(PAGE_WIDTH, top + height + 0.47 + legend.height)
    axes = sheet.panel(left, top, width, height)
    beside = sheet.panel(left + width + 0.08, top, 0.8, height)
    stride = 1.04 * n_draws
    starts = stride * np.arange(n_chains)
    x = (starts[:, None] + np.append(kept, np.nan)).ravel()
    pad = 0.06 * float(np.ptp(scale)) or 0.5
    limits = (max(0, scale.min() - pad), scale.max() + pad)
    thickness = 0.35 if len(x) > 1000 else 0.7
    for k, color in enumerate(colors):
        y = np.column_stack([scale[:, kept, k], np.full(n_chains, np.nan)]).ravel()
        axes.plot(
            x, y, color=color, linewidth=thickness, alpha=0.85, marker="." if n_draws == 1 else ""
        )
        counts, edges = np.histogram(scale[..., k], bins=30)
        heights = counts / counts.max()
        beside.stairs(heights, edges, orientation="horizontal", fill=True, color=color, alpha=0.65)
    if len(chain):
        at = starts[chain] + draw
        axes.plot(*strokes(at, limits[0], at, limits[0] + 0.7 * pad), color=INK, linewidth=0.8)
    axes.set(xlim=(-0.02 * n_draws, stride * n_chains - 0.02 * n_draws), ylim=limits)
    numbered = np.arange(0, n_chains, 1 + n_chains // 25)
    axes.set_xticks(starts[numbered] + n_draws / 2, [str(c + 1) for c in numbered])
    axes.tick_params(axis="x", length=0)
    axes.set(
        xlabel=f"Chain ({counted(n_draws, 'draw')} each)", ylabel="Scale (norm of the loadings)"
    )
    axes.yaxis.set_major_locator(round_ticks())
    beside.set(ylim=limits, xlim=(0, 1.02))
    beside.set_axis_off()
    sheet.add_legend(legend, left + width / 2, top + height + 0.44)
    return sheet
