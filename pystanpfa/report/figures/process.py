"""The process's parameter beside its prior."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from ...arrays import Floats
from ...errors import InputError
from ...model import EarlyBurst, OrnsteinUhlenbeck, Pagel
from ...posterior.processes import half_life_ranks
from .. import estimates
from .canvas import INK, Key, Sheet, series_style, styled

if TYPE_CHECKING:
    from ...posterior.fit import Fit


@styled
def plot_process(fit: Fit) -> Sheet:
    """The posterior of the half-life, the rate of decay or Pagel's lambda, over its prior.

    Where factors are sorted by half-life, each has the prior of its rank, in its own colour.
    """
    process = fit.model.process
    if not estimates.has_process(fit):
        raise InputError(
            "this fit's process has no parameter to plot. Fit with process=OrnsteinUhlenbeck(), "
            "EarlyBurst() or Pagel()."
        )
    values = estimates.draws(fit, process.parameter)
    draws = values.reshape(values.shape[0] * values.shape[1], -1)
    if isinstance(process, OrnsteinUhlenbeck):
        draws = np.log10(draws)
    x, priors, label = _prior(fit, draws)
    several = draws.shape[1] > 1
    names = [f"Factor {k + 1}" for k in range(draws.shape[1])] if several else ["Posterior"]
    colors = [series_style(k)["color"] for k in range(len(names))]
    styles = [{"color": color, "marker": "s"} for color in colors]
    key = Key([*names, "Prior"], [*styles, {"color": INK, "linestyle": "--", "linewidth": 1}], 4.2)
    sheet = Sheet.of_size(4.6, 2.7 + key.height)
    axes = sheet.panel(0.55, 0.12, 3.85, 2.1)
    for column, color in zip(draws.T, colors, strict=True):
        density, edges = np.histogram(column, bins=30, density=True)
        axes.stairs(density, edges, fill=True, color=color, alpha=0.5 if several else 0.8)
    for prior, color in zip(priors, colors if len(priors) > 1 else [INK], strict=True):
        axes.plot(x, prior, color=color, linestyle="--", linewidth=1)
    axes.set(xlim=(x[0], x[-1]), ylim=(0, None), xlabel=label, ylabel="Density")
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if isinstance(process, OrnsteinUhlenbeck):
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        axes.xaxis.set_major_formatter(lambda power, _: f"{10**power:.3g}".replace("1e+03", "1000"))
    sheet.add_key(key, 2.45, 2.66)
    return sheet


def _prior(fit: Fit, draws: Floats) -> tuple[Floats, list[Floats], str]:
    """A grid that spans the prior and the draws, the prior's density on it, and the axis's name.

    There is one density, or one a factor if their priors differ.
    """
    process = fit.model.process
    if isinstance(process, OrnsteinUhlenbeck):
        center, sd = math.log10(process.median_half_life), process.log_sd / math.log(10)
        x = np.linspace(min(draws.min(), center - 3 * sd), max(draws.max(), center + 3 * sd), 200)
        ranks = half_life_ranks(fit.model, fit.data)
        ranks = ranks if len(set(ranks)) > 1 else ranks[:1]
        densities = [_sorted_normal((x - center) / sd, *rank) / sd for rank in ranks]
        return x, densities, "Half-life, in tree heights (log scale)"
    if isinstance(process, EarlyBurst):
        x = np.linspace(0, max(draws.max(), 3 * process.mean_decay), 200)
        density = np.exp(-x / process.mean_decay) / process.mean_decay
        return x, [density], "Decay of the rate, per tree height"
    assert isinstance(process, Pagel)
    a, b, x = process.a, process.b, np.linspace(0, 1, 200)
    inside = np.clip(x, 0.002, 0.998)
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    log_density = (a - 1) * np.log(inside) + (b - 1) * np.log1p(-inside) - log_beta
    return x, [np.exp(log_density)], "Pagel's \N{GREEK SMALL LETTER LAMDA}"


def _sorted_normal(z: Floats, rank: int, size: int) -> Floats:
    """The density of the `rank`-th smallest of `size` standard normal draws."""
    others = rank * math.comb(size, rank) * ndtr(z) ** (rank - 1) * ndtr(-z) ** (size - rank)
    return np.asarray(others * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
