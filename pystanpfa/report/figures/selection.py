"""The candidates' cross-validation scores."""

from typing import Any

import numpy as np
import pandas as pd

from ..phrases import STATISTIC_NAMES, candidate_columns, candidate_value, with_learning_shown
from .canvas import GREY, INK, PAGE_WIDTH, Legend, Sheet, round_ticks, series_style, shown, styled
from .marks import strokes

_BEST: dict[str, Any] = {"marker": "o", "markersize": 10, "markerfacecolor": "none", "color": INK}
_UNCONVERGED: dict[str, Any] = {"marker": "x", "markersize": 7, "color": INK}
_AXIS_LABELS = {"n_factors": "Number of factors", "strength": "Shrinkage strength"}


@styled
def plot_selection(scores: pd.DataFrame, table: pd.DataFrame) -> Sheet:
    """Each candidate's held-out score by fold, and its paired difference from the best.

    Args:
        scores: `Selection.scores`, a row for each candidate and fold.
        table: `Selection.table`, a row for each candidate.
    """
    table, scores = map(with_learning_shown, (table, scores))
    columns = candidate_columns(table)
    if "strength" in columns:  # A candidate with no factors has no strength, and joins the first.
        least = table["strength"].min()
        table, scores = (each.fillna({"strength": least}) for each in (table, scores))
    varied = [name for name in columns if table[name].nunique() > 1] or columns[:1]
    along = varied[0]
    splits = varied[1:]
    is_named = along in ("process", "model", "covariates")
    levels = list(dict.fromkeys(table[along])) if is_named else sorted(set(table[along]))
    series = list(table.groupby(splits, sort=False)) if splits else [((), table)]
    names = [", ".join(map(_describe, splits, values)) or "Mean" for values, _ in series]
    styles = [series_style(i) for i in range(len(series))]
    extras = {
        "One fold": {"color": GREY, "marker": "o", "markersize": 3},
        "Best": _BEST | {"markersize": 7},
    }
    if not table["converged"].all():
        extras["A fold did not converge"] = _UNCONVERGED
    extra_styles = [style | {"markeredgewidth": 0.8} for style in extras.values()]
    legend = Legend([*names, *extras], styles + extra_styles, PAGE_WIDTH - 0.2)
    lines = 0.11 * max(x.count(" + ") for x in levels) if along == "covariates" else 0
    sheet = Sheet.of_size(PAGE_WIDTH, 2.98 + lines + legend.height)
    left, right = (sheet.panel(x, 0.3, 2.65, 2.15) for x in (0.75, 4.2))
    for i, ((_, rows), style) in enumerate(zip(series, styles, strict=True)):
        shift = (i - (len(series) - 1) / 2) * min(0.14, 0.6 / len(series))
        rows = rows.assign(x=[levels.index(v) + shift for v in rows[along]]).sort_values("x")
        folds = scores.merge(rows[[*columns, "x"]], on=columns)
        line = "" if is_named else "-"
        faint = style["color"] if splits else GREY
        for _, fold in folds.sort_values("x").groupby("fold"):
            left.plot(fold["x"], fold["score"], "o", ls=line, ms=2.5, lw=0.4, c=faint, alpha=0.55)
        gap = rows["difference"].to_numpy()
        se = rows["se"].to_numpy()
        right.plot(*strokes(rows["x"], gap - se, rows["x"], gap + se), color=style["color"], lw=1.2)
        for axes, y in ((left, "mean"), (right, "difference")):
            axes.plot(rows["x"], rows[y], ls=line if axes is left else "", ms=4.5, lw=1.3, **style)
            for at, mark in (
                (rows["best"], _BEST),
                (~rows["converged"].astype(bool), _UNCONVERGED),
            ):
                axes.plot(rows["x"][at], rows[y][at], ls="", mew=0.8, zorder=4, **mark)
    statistic = str(table["statistic"].iloc[0])
    better = "lower" if statistic == "mse" else "higher"
    left.set(title=f"Score ({better} is better)", ylabel=STATISTIC_NAMES[statistic].capitalize())
    right.set(title="Difference from the best", ylabel="Mean over folds ± standard error")
    right.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    if along == "process":
        ticks = [name.upper() if len(name) == 2 else name for name in levels]  # Initials, as in BM.
    else:
        ticks = [shown(candidate_value(along, value)).replace(" + ", "\n+ ") for value in levels]
    for axes in (left, right):
        shown_ticks = np.arange(0, len(levels), 1 + len(levels) // 13)
        axes.set_xticks(shown_ticks, [ticks[i] for i in shown_ticks])
        axes.set(xlim=(-0.5, len(levels) - 0.5), xlabel=_AXIS_LABELS.get(along, along.title()))
        axes.yaxis.set_major_locator(round_ticks())
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.margins(y=0.08)
    sheet.add_legend(legend, PAGE_WIDTH / 2, 2.92 + lines)
    return sheet


def _describe(column: str, value: Any) -> str:
    return {"strength": "strength ", "covariates": "covariates: "}.get(
        column, ""
    ) + candidate_value(column, value)
