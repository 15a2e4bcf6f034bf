"""The covariates' effects on the traits."""

import math
from typing import Any

import numpy as np

from ...results.posterior import Posterior
from .. import estimates
from ..labels import trait_labels
from ..phrases import estimate_texts
from .canvas import (
    DIVERGING,
    GREY,
    MARGIN,
    PAGE_WIDTH,
    Sheet,
    round_ticks,
    shown,
    styled,
    text_width,
)
from .marks import TraitRows

MOST_TRAITS = 30
MOST_COLUMNS = 12
_MARKS = 1.25
_TEXT_SIZE = 6.0
_HEAD = 0.3
_FOOT = 0.28


@styled
def plot_coefficients(fit: Posterior, *, labels: Any = None) -> Sheet:
    """Each covariate's effects, drawn in the traits' sds and written out in your own units.

    Of more than 30 traits, those with the clearest effects are shown; of more than 12 columns of
    covariates, the first 12.

    Args:
        fit: A fit with covariates.
        labels: Traits' display names and categories: a file, a DataFrame or a mapping.
    """
    values = estimates.coefficients(fit)
    data = fit.data
    named = trait_labels(fit, labels)
    order = estimates.most_affected(fit, named.order, MOST_TRAITS)
    columns = data.design.names[:MOST_COLUMNS]
    values = {name: matrix[: len(columns), order] for name, matrix in values.items()}
    sds = np.where(data.discrete, 1.0, np.nanstd(data.row_values, axis=0))[order]
    per_sd = data.design.scales[: len(columns), None] / [data.traits[j].scale for j in order] / sds
    mean, lower, upper = (values[name] * per_sd for name in estimates.ESTIMATES)
    texts = {
        cell: "{} ({})".format(*estimate_texts(*(values[x][cell] for x in estimates.ESTIMATES)))
        for cell in zip(*np.nonzero(~np.isnan(mean)), strict=True)
    }
    rows = TraitRows(*([x[j] for j in order] for x in (named.names, named.categories)))
    rows.height = min(rows.height, 0.3 * len(order) + 0.15)
    left = MARGIN + rows.width
    written = text_width(texts.values(), _TEXT_SIZE) + 0.2
    across = int(np.clip((PAGE_WIDTH + 0.5 - left) // (_MARKS + written), 1, len(columns)))
    marks = float(np.clip((PAGE_WIDTH - left) / across - written, _MARKS, 2.6))
    block = _HEAD + rows.height + _FOOT
    width = max(left + across * (marks + written), 4.6)
    sheet = Sheet.of_size(width, math.ceil(len(columns) / across) * block + 0.4)
    for c, name in enumerate(columns):
        down, along = divmod(c, across)
        axes = sheet.panel(
            left + along * (marks + written), _HEAD + down * block, marks, rows.height
        )
        rows.arrange(axes, named=along == 0)
        free = ~np.isnan(mean[c])
        y = rows.position[free]
        colors = DIVERGING(values["p_positive"][c, free])
        axes.axvline(0, color=GREY, linewidth=0.6, zorder=1)
        axes.hlines(y, lower[c, free], upper[c, free], colors, linewidth=1.3)
        axes.scatter(mean[c, free], y, 16, colors, linewidths=0, zorder=3)
        for j in np.flatnonzero(free):
            at = axes.get_yaxis_transform()
            axes.text(
                1.04, rows.position[j], texts[c, j], transform=at, size=_TEXT_SIZE, va="center"
            )
        axes.xaxis.set_major_locator(round_ticks(3))
        axes.set_title(shown(name), loc="left")
    label = (
        "Points: sds of the trait, per sd of the covariate or against its reference level.\n"
        "Numbers: the same effects in your own units, with 95% intervals."
    )
    sheet.write(width / 2, sheet.get_figheight() - 0.38, label, ha="center", size=7)
    return sheet
