"""Moves that need only the likelihood: of the tree, the process, and any parameter of a new term.

Where the traits are few, all evolution is integrated out. Otherwise they are made given the tips'
factors, which is linear in traits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.arrays import Floats
from ...likelihood import marginal
from ...likelihood.observations import Observations
from ...likelihood.with_own_evolution import SampledConditional, exactly
from ..slices import Slices
from ..sweep import Latent, Move, Stage
from .factors import contrasts_of
from .scaling import NO_SCALE, log_scale_prior
from .workspace import Workspace

if TYPE_CHECKING:
    from ...model import Parameter

_ALL_LATENT = tuple(Latent)


class Density:
    """The chain's log density, as far as it depends on the tree, the process and further terms.

    Args:
        cells, errors: As for `Workspace.gaussian`.
        integrates_factors: Whether a multiplier of the rates of evolution acts on the loadings
            too. If not, the density is given the factors.
    """

    def __init__(
        self, chain: Workspace, cells: Observations, errors: Floats | None, integrates_factors: bool
    ) -> None:
        self._chain = chain
        self._cells = cells
        self._errors = errors
        self._integrates_factors = integrates_factors

    def log_likelihood(self, on_tree: dict[str, Any], multiplier: float = 1.0) -> float:
        chain = self._chain
        gaussian = chain.gaussian(self._cells, self._errors, on_tree)
        gaussian.own_sd = chain.state.own_sd * multiplier
        if self._integrates_factors:
            gaussian.loadings = chain.state.loadings * multiplier
            return marginal.log_likelihood(gaussian.cells, gaussian)
        cells = gaussian.cells
        if gaussian.tip_loadings is not None:
            cells = cells.minus(chain.tip_scores @ gaussian.tip_loadings)
        given = SampledConditional(cells, gaussian, chain.state.factors)
        return self._of_factors(on_tree) + given.log_likelihood

    def with_multiplied(self, on_tree: dict[str, Any], multiplier: float) -> float:
        """With the priors of what is multiplied, and the Jacobian of the multiplier's logarithm."""
        state = self._chain.state
        priors = self._chain.priors
        of_scale = NO_SCALE
        if self._integrates_factors and len(state.loadings):
            of_scale = self._chain.loadings.scale_prior(state.loadings)
        of_scale = of_scale.with_half_t(state.own_sd, priors.own_scale, priors.degrees)
        prior = log_scale_prior(of_scale, 2 * math.log(multiplier))
        return self.log_likelihood(on_tree, multiplier) + prior

    def move_tree_and_process(self, adapt: bool) -> None:
        state = self._chain.state
        multiplier = self._chain.process.move(self.with_multiplied, adapt=adapt)
        state.own_sd[:] *= multiplier
        if self._integrates_factors:
            state.loadings[:] *= multiplier
        self._chain.refresh()

    def _of_factors(self, on_tree: dict[str, Any]) -> float:
        factors = self._chain.state.factors
        evolution = self._chain.process.evolution_at(on_tree)
        log_det = (len(factors) - 1) * evolution.mean_log_variance
        if root_weight := evolution.contrast_weights[-1, 1]:
            log_det -= 2 * math.log(root_weight)
        return -float(factors.shape[1] * log_det + contrasts_of(evolution, factors).trace()) / 2


class _OnDensity(Move):
    stage = Stage.INTEGRATED

    def __init__(self, chain: Workspace, integrates_factors: bool) -> None:
        self._chain = chain
        self._integrates_factors = integrates_factors
        if integrates_factors:
            self.integrates_out = _ALL_LATENT
        else:
            self.needs = (Latent.FACTORS, Latent.TIP_SCORES)
            self.integrates_out = (Latent.OWN,)

    def _density(self) -> Density:
        chain = self._chain
        return Density(chain, chain.cells_less_covariates(), chain.errors, self._integrates_factors)


class ProcessMove(_OnDensity):
    """The tree and the process's parameter, with the rates of evolution following."""

    def __init__(self, chain: Workspace, integrates_factors: bool) -> None:
        super().__init__(chain, integrates_factors)
        self.updates = tuple(chain.process.values)

    def run(self, adapt: bool) -> None:
        self._density().move_tree_and_process(adapt)


class GeneralMove(_OnDensity):
    """For a parameter that has no move of its own. Each element costs about five likelihoods.

    Args:
        log_prior: Gives its term's log prior, from the values of the further terms' parameters.
    """

    def __init__(
        self,
        chain: Workspace,
        integrates_factors: bool,
        parameter: Parameter,
        log_prior: Callable[[dict[str, Floats]], float],
    ) -> None:
        super().__init__(chain, integrates_factors)
        self.updates = (parameter.name,)
        self._values = chain.further[parameter.name]
        self._log_prior = log_prior
        lower, upper = parameter.prior.support()
        self._slices = Slices(
            np.broadcast_to(parameter.free, parameter.shape),
            np.broadcast_to(lower, parameter.shape),
            np.broadcast_to(upper, parameter.shape),
            chain.rng,
        )

    def run(self, adapt: bool) -> None:
        chain = self._chain
        density = self._density()

        def log_density() -> float:
            prior = self._log_prior(chain.further)
            if not math.isfinite(prior):
                return -math.inf
            try:
                with np.errstate(all="ignore"):
                    return prior + density.log_likelihood(chain.process.values)
            except np.linalg.LinAlgError:  # A step out to where the numbers overflow.
                return -math.inf

        self._slices.move(self._values, log_density, adapt)
        chain.refresh()


class ExactRedraw(Move):
    """The factors and the tips' scores, with the own evolution integrated out."""

    stage = Stage.AFTER_INTEGRATED
    integrates_out = (Latent.OWN,)
    draws = (Latent.FACTORS, Latent.SHARED, Latent.TIP_SCORES)

    def __init__(self, chain: Workspace) -> None:
        self._chain = chain
        # No other move draws the scores of a user's term, so with them this is more than a redraw.
        self.is_redraw = not chain.form.has_other_tip_factors

    def run(self, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        gaussian = chain.gaussian(chain.cells_less_covariates(), chain.errors, chain.process.values)
        factors, scores = exactly(gaussian.cells, gaussian).draw_latent(chain.rng)
        state.factors[:] = factors
        state.shared[:] = state.factors @ state.loadings
        if chain.tip_scores is not None:
            chain.tip_scores[:] = scores
            chain.refresh()
