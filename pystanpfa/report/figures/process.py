"""The process's parameter beside its prior."""

import math

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from ...base.arrays import Floats
from ...errors import InputError
from ...model.identification import Identification
from ...results.posterior import Posterior
from .. import estimates
from .canvas import INK, Legend, Sheet, round_ticks, series_style, styled


@styled
def plot_process(fit: Posterior) -> Sheet:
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
    if process.wording.log_axis:
        draws = np.log10(draws)
    x, priors, label = _prior(fit, draws)
    several = draws.shape[1] > 1
    names = [f"Factor {k + 1}" for k in range(draws.shape[1])] if several else ["Posterior"]
    colors = [series_style(k)["color"] for k in range(len(names))]
    styles = [{"color": color, "marker": "s"} for color in colors]
    legend = Legend(
        [*names, "Prior"], [*styles, {"color": INK, "linestyle": "--", "linewidth": 1}], 4.2
    )
    sheet = Sheet.of_size(4.6, 2.7 + legend.height)
    axes = sheet.panel(0.55, 0.12, 3.85, 2.1)
    for column, color in zip(draws.T, colors, strict=True):
        density, edges = np.histogram(column, bins=30, density=True)
        axes.stairs(density, edges, fill=True, color=color, alpha=0.5 if several else 0.8)
    for prior, color in zip(priors, colors if len(priors) > 1 else [INK], strict=True):
        axes.plot(x, prior, color=color, linestyle="--", linewidth=1)
    axes.set(xlim=(x[0], x[-1]), ylim=(0, None), xlabel=label, ylabel="Density")
    axes.yaxis.set_major_locator(round_ticks(5))
    if process.wording.log_axis:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        axes.xaxis.set_major_formatter(lambda power, _: f"{10**power:.3g}".replace("1e+03", "1000"))
    sheet.add_legend(legend, 2.45, 2.66)
    return sheet


def _prior(fit: Posterior, draws: Floats) -> tuple[Floats, list[Floats], str]:
    """A grid that spans the prior and the draws, the prior's density on it, and the axis's name.

    There is one density, or one per factor if their priors differ.
    """
    prior = fit.model.process.prior()
    wording = fit.model.process.wording
    if wording.log_axis:
        low, high = np.log10(prior.ppf(ndtr([-3, 3])))
    else:
        low, high = prior.support()
        high = high if math.isfinite(high) else 3 * prior.mean()
    x = np.linspace(min(draws.min(), low), max(draws.max(), high), 200)
    # A density may be infinite at the very end of its range.
    margin = 0.002 * (x[-1] - x[0])
    at = 10**x if wording.log_axis else np.clip(x, x[0] + margin, x[-1] - margin)
    density = prior.pdf(at) * (at * math.log(10) if wording.log_axis else 1)
    ranks = Identification(fit.data, fit.model).process_ranks()
    ranks = ranks if len(set(ranks)) > 1 else ranks[:1]
    # The r-th smallest of n draws has r - 1 draws below it and n - r above it.
    below = prior.cdf(at)
    above = prior.sf(at)
    weights = [r * math.comb(n, r) * below ** (r - 1) * above ** (n - r) for r, n in ranks]
    return x, [weight * density for weight in weights], wording.axis
