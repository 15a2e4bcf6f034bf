"""One round of moves on the rates. No single one mixes on all data, so four are interwoven.

1. The two sds move given the log rates, and then all rates against the covariance of evolution.
2. Each branch's rate moves given its clade's part.
3. All clades' parts move at once, along the gradient (Titsias and Papaspiliopoulos 2018).
4. The two sds and that covariance move, and stretch their parts of the log rates with them.
"""

import math
from typing import NamedTuple

import numpy as np

from ....base.arrays import Floats, Ints
from ....likelihood.compiled import borrowed, helper, keep_loops_plain, kernel
from ....likelihood.normals import standard_normals
from ....likelihood.scalar_passes import Edges
from ....moves.interwoven.scaling import ScalePrior, log_scale_prior
from ....moves.kernels import matrices
from . import clades, passes
from .clades import Motion
from .passes import Columns, Habits, Messages

# The entries of `Rates.spreads`. The last is the log of what the covariance is multiplied by.
CLADE, BRANCH, SCALE = range(3)
# The entries of `Rates.log_steps`, after one for each sd.
_GRADIENT, _STRETCH = 2, 3
N_STEPS = 4
_SD_PROPOSALS = 2
_GRADIENT_PROPOSALS = 2
_STRETCH_PROPOSALS = 6
_LONGEST_LOG_STEP = 4.0
_RELIABLE = 0.75
# Beyond this, rounding spoils the density.
_FARTHEST_LOG_SD = 10.0


class Rates(NamedTuple):
    """The state of these moves.

    Attributes:
        has_rate: 1 for each branch that is longer than 0.
        scales, most: The priors of the two sds.
        mirror: In the warm-up, the mean log of the branches' sd, and how often it was reflected.
    """

    log_rates: Floats
    spreads: Floats
    has_rate: Floats
    scales: Floats
    most: Floats
    habits: Habits
    mirror: Floats
    log_steps: Floats
    motion: Motion
    tour: Ints


@kernel
def move_rates(
    rates: Rates,
    edges: Edges,
    columns: Columns,
    messages: Messages,
    of_scale: ScalePrior,
    adaptation: float,
    rng: np.random.Generator,
) -> None:
    """The variances in `edges` hold the present rates and scale, and are kept up to date."""
    keep_loops_plain()
    rng = borrowed(rng)
    sds = rates.spreads
    _move_sds(rates, adaptation, rng)
    clades.log_density(rates.motion, sds[CLADE], rates.log_rates, rates.has_rate, sds[BRANCH] ** -2)
    _trade_with_scale(rates, of_scale, rng)
    clades.log_density(rates.motion, sds[CLADE], rates.log_rates, rates.has_rate, sds[BRANCH] ** -2)
    of_clades = clades.draw(rates.motion, sds[CLADE], rng)
    passes.draw_each_branch(
        edges,
        rates.tour,
        columns,
        messages,
        rates.log_rates,
        of_clades,
        sds[BRANCH],
        rates.habits,
        adaptation / 2,
        rng,
    )
    present = _move_clades(rates, of_clades, edges, columns, messages, adaptation, rng)
    _stretch(rates, of_clades, edges, columns, of_scale, present, adaptation, rng)


@helper
def _log_sd_prior(rates: Rates, which: int, sd: float) -> float:
    return -0.5 * (sd / rates.scales[which]) ** 2 if abs(sd) < rates.most[which] else -math.inf


@helper
def _is_taken(
    rates: Rates, kind: int, gain: float, aim: float, adaptation: float, rng: np.random.Generator
) -> bool:
    """Metropolis's decision. The step of this kind is tuned to the acceptance rate `aim`."""
    is_taken = gain > -rng.standard_exponential()
    tuned = rates.log_steps[kind] + adaptation * (is_taken - aim)
    rates.log_steps[kind] = min(tuned, _LONGEST_LOG_STEP)
    return is_taken


@helper
def _move_sds(rates: Rates, adaptation: float, rng: np.random.Generator) -> None:
    keep_loops_plain()
    sds = rates.spreads
    count = 0.0
    for node in range(len(rates.has_rate)):
        count += rates.has_rate[node]
    present = _reflect(rates, count, adaptation, rng)
    for proposal in range(2 * _SD_PROPOSALS):
        which = proposal % 2
        if which == BRANCH and rates.mirror[1] > _RELIABLE:
            continue  # A random step would undo what the reflection gains.
        before = sds[which]
        step = math.exp(rates.log_steps[which]) / math.sqrt(count)
        sds[which] *= math.exp(step * rng.standard_normal())
        found = _of_sds(rates, count, math.log(sds[BRANCH]))
        found += _log_sd_prior(rates, CLADE, sds[CLADE]) + _log_sd_prior(rates, BRANCH, sds[BRANCH])
        if _is_taken(rates, which, found - present, 0.44, adaptation, rng):
            present = found
        else:
            sds[which] = before


@helper
def _of_sds(rates: Rates, count: float, log_sd: float) -> float:
    """The log density of both sds' logarithms, at this one of the branches', without the priors."""
    sd = rates.spreads[CLADE]
    by = math.exp(-2 * log_sd)
    found = clades.log_density(rates.motion, sd, rates.log_rates, rates.has_rate, by)
    return found + math.log(sd) + (1 - count) * log_sd


@helper
def _reflect(rates: Rates, count: float, adaptation: float, rng: np.random.Generator) -> float:
    """Carry the branches' sd to the far side of its conditional. Returns the log density there."""
    sds = rates.spreads
    anchor = rates.mirror[0]
    width = 1 / math.sqrt(count)
    low = _of_sds(rates, count, anchor - width)
    middle = _of_sds(rates, count, anchor)
    high = _of_sds(rates, count, anchor + width)
    vertex = anchor + width * (high - low) / (2 * (2 * middle - low - high))
    log_sd = math.log(sds[BRANCH])
    tried = 2 * vertex - log_sd
    present = _of_sds(rates, count, log_sd) + _log_sd_prior(rates, BRANCH, sds[BRANCH])
    found = _of_sds(rates, count, tried) + _log_sd_prior(rates, BRANCH, math.exp(tried))
    is_taken = abs(tried) < _FARTHEST_LOG_SD and abs(log_sd) < _FARTHEST_LOG_SD
    is_taken = is_taken and found - present > -rng.standard_exponential()
    if is_taken:
        sds[BRANCH] = math.exp(tried)
    rates.mirror[0] += adaptation / 2 * (log_sd - anchor)
    rates.mirror[1] += adaptation / 4 * (is_taken - rates.mirror[1])
    return (found if is_taken else present) + _log_sd_prior(rates, CLADE, sds[CLADE])


@helper
def _trade_with_scale(rates: Rates, of_scale: ScalePrior, rng: np.random.Generator) -> None:
    """Slice sampling. To lower all log rates is to raise the root of the clades' motion."""
    keep_loops_plain()
    q = rates.motion.q[-1]
    h = rates.motion.h[-1]
    level = log_scale_prior(of_scale, rates.spreads[SCALE]) - rng.standard_exponential()
    width = min(8 / math.sqrt(q), 3.0)
    low = -width * rng.random()
    high = low + width
    while high - low > 1e-12:
        shift = low + (high - low) * rng.random()
        found = log_scale_prior(of_scale, rates.spreads[SCALE] + shift)
        if found + shift * (h - q * shift / 2) > level:
            rates.spreads[SCALE] += shift
            for node in range(len(rates.log_rates)):
                rates.log_rates[node] -= shift * rates.has_rate[node]
            return
        if shift < 0:
            low = shift
        else:
            high = shift


@helper
def _changed(edges: Edges, changes: Floats) -> Edges:
    keep_loops_plain()
    variance = np.empty(len(changes))
    for node in range(len(changes)):
        variance[node] = edges.variance[node] * math.exp(min(changes[node], 100.0))
    return Edges(edges.parent, variance, edges.pull)


@helper
def _move_clades(
    rates: Rates,
    of_clades: Floats,
    edges: Edges,
    columns: Columns,
    messages: Messages,
    adaptation: float,
    rng: np.random.Generator,
) -> float:
    """The motion is drawn given a noisy step up the gradient. Returns the log-likelihood."""
    keep_loops_plain()
    n_nodes = len(of_clades)
    typical = 1e-3
    for node in range(n_nodes):
        typical += rates.habits.information[node] / n_nodes
    present = passes.log_likelihood(edges, columns)
    slopes = passes.slopes(edges, columns, messages)
    variances = np.empty(n_nodes)
    precisions = np.empty(n_nodes)
    changes = np.empty(n_nodes)
    for _ in range(_GRADIENT_PROPOSALS):
        step = math.exp(rates.log_steps[_GRADIENT])
        seen = standard_normals(1, n_nodes, rng)[0]
        gain = 0.0
        for node in range(n_nodes):
            variances[node] = step / (rates.habits.information[node] + typical)
            precisions[node] = rates.has_rate[node] / variances[node]
            offset = variances[node] * slopes[node] + math.sqrt(variances[node]) * seen[node]
            seen[node] = of_clades[node] + offset
            gain -= (offset - variances[node] * slopes[node] / 2) * slopes[node]
        clades.log_density(rates.motion, rates.spreads[CLADE], seen, precisions, 1.0)
        tried = clades.draw(rates.motion, rates.spreads[CLADE], rng)
        for node in range(n_nodes):
            changes[node] = rates.has_rate[node] * (tried[node] - of_clades[node])
        moved = _changed(edges, changes)
        found = passes.log_likelihood(moved, columns)
        there = passes.slopes(moved, columns, messages)
        for node in range(n_nodes):
            gain += (seen[node] - tried[node] - variances[node] * there[node] / 2) * there[node]
        if _is_taken(rates, _GRADIENT, gain + found - present, 0.55, adaptation, rng):
            present = found
            slopes = there
            for node in range(n_nodes):
                of_clades[node] = tried[node]
                rates.log_rates[node] += changes[node]
                edges.variance[node] = moved.variance[node]
    return present


@helper
def _stretch(
    rates: Rates,
    of_clades: Floats,
    edges: Edges,
    columns: Columns,
    of_scale: ScalePrior,
    log_likelihood: float,
    adaptation: float,
    rng: np.random.Generator,
) -> None:
    """An sd may pass through 0, which turns its part over."""
    keep_loops_plain()
    sds = rates.spreads
    n_nodes = len(of_clades)
    parts = np.empty((n_nodes, 3))
    curvature = matrices.scaled_identity(3, 2.0)
    for node in range(n_nodes):
        has_rate = rates.has_rate[node]
        parts[node, CLADE] = has_rate * of_clades[node] / sds[CLADE]
        parts[node, BRANCH] = has_rate * (rates.log_rates[node] - of_clades[node]) / sds[BRANCH]
        parts[node, SCALE] = 1.0
        for k in range(3):
            for m in range(3):
                curvature[k, m] += rates.habits.information[node] * parts[node, k] * parts[node, m]
    root = matrices.inverse_root(curvature)
    present = log_likelihood + _log_prior(rates, of_scale, sds)
    tried = np.empty(3)
    changes = np.empty(n_nodes)
    for _ in range(_STRETCH_PROPOSALS):
        normals = standard_normals(1, 3, rng)
        for k in range(3):
            tried[k] = sds[k]
            for m in range(3):
                tried[k] += math.exp(rates.log_steps[_STRETCH]) * normals[0, m] * root[m, k]
        for node in range(n_nodes):
            changes[node] = 0.0
            for k in range(3):
                changes[node] += parts[node, k] * (tried[k] - sds[k])
        moved = _changed(edges, changes)
        found = passes.log_likelihood(moved, columns) + _log_prior(rates, of_scale, tried)
        if _is_taken(rates, _STRETCH, found - present, 0.3, adaptation, rng):
            present = found
            of_all = tried[SCALE] - sds[SCALE]
            for node in range(n_nodes):
                rates.log_rates[node] += changes[node] - of_all
                edges.variance[node] = moved.variance[node]
            for k in range(3):
                sds[k] = tried[k]
    sds[CLADE] = abs(sds[CLADE])
    sds[BRANCH] = abs(sds[BRANCH])


@helper
def _log_prior(rates: Rates, of_scale: ScalePrior, spreads: Floats) -> float:
    of_sds = _log_sd_prior(rates, CLADE, spreads[CLADE])
    of_sds += _log_sd_prior(rates, BRANCH, spreads[BRANCH])
    return of_sds + log_scale_prior(of_scale, spreads[SCALE])
