"""Each trait's own sd and noise sd, given the factors, with its own evolution integrated out."""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood import densities, scalar_passes
from ...likelihood.compiled import helper, kernel
from ...likelihood.scalar_passes import Edges
from .regression import ratios, residuals, with_errors
from .state import Cells, State, TraitPriors

_N_PROPOSALS = 3
# Proposals lie near one step to either side, which explores faster than a normal around zero does.
_STEP_SPREAD = 0.33
_ACCEPTANCE = 0.3
_LONGEST_STEP = 4.0
_LARGEST_RATIO = 1e9


log_half_t = helper(densities.log_half_t)
half_t_slope = helper(densities.half_t_slope)
log_floor = helper(densities.log_floor)


@kernel
def _log_density(
    priors: TraitPriors, j: int, count: float, squares: float, own_sd: float, noise_sd: float
) -> float:
    """On the log of the noise's sd, at a fixed ratio of the two sds."""
    total = (priors.noise_power + 2 - count) * math.log(noise_sd)
    total += log_floor(noise_sd, squares / 2 + priors.noise_rate[j])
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
    weights = cells.weights
    counts = cells.counts
    own_sd = state.own_sd
    noise_sd = state.noise_sd
    residual = residuals(cells, state)
    ratio = ratios(state)
    n_traits = len(own_sd)
    pivot = 3 / math.sqrt(len(residual))
    tried = np.empty(len(own_sd))
    terms = scalar_passes.log_terms(edges, weights, residual, ratio)
    log_det = terms[0]
    squares = terms[1]
    current = np.empty(n_traits)
    for j in range(n_traits):
        current[j] = _log_density(priors, j, counts[j], squares[j], own_sd[j], noise_sd[j])
    for _ in range(_N_PROPOSALS):
        for j in range(n_traits):
            step = steps[j] * (1 + _STEP_SPREAD * rng.standard_normal())
            position = math.asinh(math.sqrt(ratio[j]) / pivot) + (
                step if rng.random() < 0.5 else -step
            )
            tried[j] = min(pivot * abs(math.sinh(position)), _LARGEST_RATIO) ** 2
        terms = scalar_passes.log_terms(edges, weights, residual, tried)
        new_det = terms[0]
        new_squares = terms[1]
        for j in range(n_traits):
            noise = noise_sd[j]
            floor = 2 * priors.noise_rate[j]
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
                own_sd[j] = own
                noise_sd[j] = noise
                ratio[j] = tried[j]
                current[j] = density
                log_det[j] = new_det[j]
                squares[j] = new_squares[j]
    for j in range(n_traits):
        shape = (counts[j] - priors.noise_power - 2) / 2
        if not priors.estimated[j]:
            continue
        for _ in range(1 if shape > 4 else 4):
            # With enough cells the precision is nearly gamma, which then serves as the proposal.
            if shape > 4:
                rate = max(squares[j], 0.0) / 2 + priors.noise_rate[j]
                noise = math.sqrt(rate / rng.standard_gamma(shape))
                gain = 2 * shape * math.log(noise / noise_sd[j])
                gain += rate * (1 / (noise * noise) - 1 / (noise_sd[j] * noise_sd[j]))
            else:
                noise = noise_sd[j] * math.exp(rng.standard_normal())
                gain = 0.0
            own = noise * math.sqrt(ratio[j])
            density = _log_density(priors, j, counts[j], squares[j], own, noise)
            if gain + density - current[j] > -rng.standard_exponential():
                own_sd[j] = own
                noise_sd[j] = noise
                current[j] = density


@kernel
def log_noise_prior(priors: TraitPriors, j: int, sd: float) -> float:
    total = priors.noise_power * math.log(sd) + log_floor(sd, priors.noise_rate[j])
    return total + log_half_t(sd, priors.noise_scale[j], priors.degrees)


@kernel
def _log_densities(
    edges: Edges, cells: Cells, errors: Floats, priors: TraitPriors, residual: Floats, sds: Floats
) -> Floats:
    """For each trait, at these own sds and noise sds, as two rows."""
    own_sd = sds[0]
    noise_sd = sds[1]
    n_traits = sds.shape[1]
    shares = with_errors(cells.weights, errors, noise_sd)
    ratio = np.empty(n_traits)
    product = np.ones(n_traits)
    for j in range(n_traits):
        ratio[j] = (own_sd[j] / noise_sd[j]) ** 2
    terms = scalar_passes.log_terms(edges, shares, residual, ratio)
    total = np.zeros(n_traits)
    for tip in range(len(shares)):
        for j in range(n_traits):
            product[j] *= shares[tip, j] if shares[tip, j] else 1.0
            if product[j] < 1e-100:
                total[j] = total[j] + math.log(product[j]) / 2
                product[j] = 1.0
    for j in range(n_traits):
        total[j] += (math.log(product[j]) - terms[0, j] - terms[1, j] / noise_sd[j] ** 2) / 2
        total[j] += log_noise_prior(priors, j, noise_sd[j]) - cells.counts[j] * math.log(
            noise_sd[j]
        )
        total[j] += log_half_t(own_sd[j], priors.own_scale[j], priors.degrees)
    return total


@kernel
def draw_sds_with_errors(
    edges: Edges,
    cells: Cells,
    errors: Floats,
    priors: TraitPriors,
    state: State,
    steps: Floats,
    adaptation: float,
    rng: np.random.Generator,
) -> None:
    """As `draw_sds`, with a row of `steps` for each of the two sds.

    Known errors do not grow with the sds, so every proposal needs its own pass. Each sd moves on
    its own scale where the other sources of variance hide it, and on the log scale above that.
    """
    residual = residuals(cells, state)
    n_traits = len(state.own_sd)
    sds = np.empty((2, n_traits))
    hidden = np.zeros(n_traits)
    for tip in range(len(residual)):
        for j in range(n_traits):
            hidden[j] += errors[tip, j] / max(cells.counts[j], 1)
    for j in range(n_traits):
        sds[0, j] = state.own_sd[j]
        sds[1, j] = state.noise_sd[j]
    current = _log_densities(edges, cells, errors, priors, residual, sds)
    pivot = np.empty(n_traits)
    for proposal in range(4 * _N_PROPOSALS):
        which = proposal % 2
        tried = sds.copy()
        for j in range(n_traits):
            pivot[j] = math.sqrt(9 * (hidden[j] + sds[1 - which, j] ** 2) / len(residual)) + 1e-6
            if not which or priors.estimated[j]:
                step = steps[which, j] * (1 + _STEP_SPREAD * rng.standard_normal())
                position = math.asinh(sds[which, j] / pivot[j])
                position += step if rng.random() < 0.5 else -step
                tried[which, j] = pivot[j] * abs(math.sinh(position))
        density = _log_densities(edges, cells, errors, priors, residual, tried)
        for j in range(n_traits):
            stretch = (pivot[j] ** 2 + tried[which, j] ** 2) / (pivot[j] ** 2 + sds[which, j] ** 2)
            accepted = density[j] - current[j] + math.log(stretch) / 2 > -rng.standard_exponential()
            steps[which, j] = min(
                steps[which, j] * math.exp(adaptation * (accepted - _ACCEPTANCE)), _LONGEST_STEP
            )
            if accepted:
                sds[which, j] = tried[which, j]
                current[j] = density[j]
    for j in range(n_traits):
        state.own_sd[j] = sds[0, j]
        state.noise_sd[j] = sds[1, j]
