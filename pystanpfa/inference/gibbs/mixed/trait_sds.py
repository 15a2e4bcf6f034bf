"""Each trait's own sd and noise sd, given the factors, with its own evolution integrated out."""

import math

import numpy as np

from ....arrays import Floats
from ....likelihood import scalar_passes
from ....likelihood.compiled import kernel
from ....likelihood.scalar_passes import Edges
from .regression import ratios, residuals
from .state import Cells, State, TraitPriors

_N_PROPOSALS = 3
# Proposals lie near one step to either side, which explores faster than a normal around zero does.
_STEP_SPREAD = 0.33
_ACCEPTANCE = 0.3
_LONGEST_STEP = 4.0
_LARGEST_RATIO = 1e9


@kernel
def log_half_t(sd: float, scale: float, degrees: float) -> float:
    return -(degrees + 1) / 2 * math.log1p(sd * sd / (degrees * scale * scale))


@kernel
def _log_density(
    priors: TraitPriors, j: int, count: float, squares: float, own_sd: float, noise_sd: float
) -> float:
    """On the log of the noise's sd, at a fixed ratio of the two sds."""
    total = (priors.noise_power + 2 - count) * math.log(noise_sd)
    total -= (squares / 2 + priors.noise_rate[j]) / (noise_sd * noise_sd)
    total += log_half_t(noise_sd, priors.noise_scale[j], priors.degrees)
    return total + log_half_t(own_sd, priors.own_scale[j], priors.degrees)


@kernel
def draw_sds(
    edges: Edges,
    cells: Cells,
    priors: TraitPriors,
    state: State,
    steps: Floats,
    adaptation: float,
    rng: np.random.Generator,
) -> None:
    """Move both sds. Each trait's step is tuned in place, by as much as `adaptation` says.

    One pass gives the likelihood at one ratio of the two sds and at any common size. So Metropolis
    steps move the ratio, with the size following, and the size is then drawn without a pass. The
    ratio moves on its own scale below `pivot`, where it may be near zero, and on the log scale
    above it.
    """
    (_, observed, counts), own_sd, noise_sd = cells, state.own_sd, state.noise_sd
    residual, ratio = residuals(cells, state), ratios(state)
    n_traits, pivot, tried = len(own_sd), 3 / math.sqrt(len(residual)), np.empty(len(own_sd))
    terms = scalar_passes.log_terms(edges, observed, residual, ratio)
    log_det, squares, current = terms[0], terms[1], np.empty(n_traits)
    for j in range(n_traits):
        current[j] = _log_density(priors, j, counts[j], squares[j], own_sd[j], noise_sd[j])
    for _ in range(_N_PROPOSALS):
        for j in range(n_traits):
            step = steps[j] * (1 + _STEP_SPREAD * rng.standard_normal())
            position = math.asinh(math.sqrt(ratio[j]) / pivot) + (
                step if rng.random() < 0.5 else -step
            )
            tried[j] = min(pivot * abs(math.sinh(position)), _LARGEST_RATIO) ** 2
        terms = scalar_passes.log_terms(edges, observed, residual, tried)
        new_det, new_squares = terms[0], terms[1]
        for j in range(n_traits):
            noise, floor = noise_sd[j], 2 * priors.noise_rate[j]
            if priors.estimated[j]:
                noise *= math.sqrt(
                    (max(new_squares[j], 0.0) + floor) / (max(squares[j], 0.0) + floor)
                )
            own = noise * math.sqrt(tried[j])
            density = _log_density(priors, j, counts[j], new_squares[j], own, noise)
            gain = density - current[j] - (new_det[j] - log_det[j]) / 2
            gain += math.log((pivot * pivot + tried[j]) / (pivot * pivot + ratio[j])) / 2
            accepted = tried[j] < _LARGEST_RATIO**2 and gain > -rng.standard_exponential()
            if adaptation:
                steps[j] = min(
                    steps[j] * math.exp(adaptation * (accepted - _ACCEPTANCE)), _LONGEST_STEP
                )
            if accepted:
                own_sd[j], noise_sd[j], ratio[j], current[j] = own, noise, tried[j], density
                log_det[j], squares[j] = new_det[j], new_squares[j]
    for j in range(n_traits):
        shape = (counts[j] - priors.noise_power - 2) / 2
        for _ in range(int(priors.estimated[j]) * (1 if shape > 4 else 4)):
            # With enough cells the precision is nearly gamma, which then serves as the proposal.
            if shape > 4:
                rate = max(squares[j], 0.0) / 2 + priors.noise_rate[j]
                noise = math.sqrt(rate / rng.standard_gamma(shape))
                gain = 2 * shape * math.log(noise / noise_sd[j])
                gain += rate * (1 / (noise * noise) - 1 / (noise_sd[j] * noise_sd[j]))
            else:
                noise, gain = noise_sd[j] * math.exp(rng.standard_normal()), 0.0
            own = noise * math.sqrt(ratio[j])
            density = _log_density(priors, j, counts[j], squares[j], own, noise)
            if gain + density - current[j] > -rng.standard_exponential():
                own_sd[j], noise_sd[j], current[j] = own, noise, density
