"""The densities on which the mixed model's tree and process move.

Each depends on the tree, the process's value, and a multiplier of the rates of evolution.
"""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood import marginal
from ...likelihood.conditional import Observations
from ...likelihood.mixed import SampledConditional
from ...model import Draw
from ...model.likelihood import Likelihood
from ...model.terms.loadings.moves import NormalLoadings
from ..process_steps import LogDensity, ProcessMoves
from .factors import contrasts_of
from .state import State, TraitPriors


def integrating_factors(
    state: State,
    likelihood: Likelihood,
    seen: Observations,
    priors: TraitPriors,
    loadings: NormalLoadings,
) -> LogDensity:
    """With all evolution integrated out. The multiplier acts on the loadings and the own sds."""

    def log_density(values: dict[str, float], scale: float) -> float:
        draw = Draw(state.parameters(scale, scale) | values)
        total = marginal.log_likelihood(seen, likelihood.branches(draw), draw)
        total += loadings.log_scaled(state.loadings, scale) if len(state.loadings) else 0.0
        return total + _log_scaled_own(state.own_sd, priors, scale)

    return log_density


def given_factors(
    state: State,
    likelihood: Likelihood,
    seen: Observations,
    priors: TraitPriors,
    process: ProcessMoves,
) -> LogDensity:
    """Given the tips' factors, which is linear in traits. The multiplier acts on the own sds."""

    def log_density(values: dict[str, float], scale: float) -> float:
        evolution, (n_tips, size) = process.evolution_at(values), state.factors.shape
        log_det = (n_tips - 1) * evolution.mean_log_variance
        if root_weight := evolution.contrast_weights[-1, 1]:
            log_det -= 2 * math.log(root_weight)
        total = -float(size * log_det + contrasts_of(evolution, state.factors).trace()) / 2
        draw = Draw(state.parameters(1.0, scale) | values, factors=state.factors)
        total += SampledConditional(seen, likelihood.branches(draw), draw).log_likelihood
        return total + _log_scaled_own(state.own_sd, priors, scale)

    return log_density


def _log_scaled_own(own_sd: Floats, priors: TraitPriors, scale: float) -> float:
    squares = (scale * own_sd / priors.own_scale) ** 2 / priors.degrees
    return len(own_sd) * math.log(scale) - (priors.degrees + 1) / 2 * float(np.log1p(squares).sum())
