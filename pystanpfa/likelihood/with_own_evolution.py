"""The factors and traits at every node, where each trait also evolves on its own.

The classes answer as `Conditional` does. A trait's value at a node is all that the Gaussian
description gives it but its independent noise and its known error.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Floats
from .by_traits import TraitConditional
from .conditional import Conditional, TipStates
from .observations import Observations
from .own_evolution import OwnEvolution

if TYPE_CHECKING:
    from .gaussian import Gaussian

# A precision at which noise no longer matters, and rounding does not matter yet.
_NOISELESS = 1e6


class ExactConditional:
    """Exact, at a cost of (K + P)³ per node: each trait's own evolution is one more factor.

    Args:
        factors: The tips' factors, to condition on these too. They are then no states.

    Attributes:
        states: The conditional of the factors, the own evolution and any scores of the tips.
        loadings: Their loadings.
    """

    def __init__(
        self, cells: Observations, gaussian: Gaussian, factors: Floats | None = None
    ) -> None:
        assert gaussian.intercept is not None and gaussian.own_sd is not None
        self._gaussian = gaussian
        self._intercept = gaussian.intercept
        self._offset = cells.offset
        self._n_tips = len(cells.values)
        left = cells.minus(gaussian.intercept)
        evolving = np.diag(gaussian.own_sd)
        if factors is None:
            self._n_factors = len(gaussian.loadings)
            evolving = np.vstack([gaussian.loadings, evolving])
        else:
            self._n_factors = 0
            left = left.minus(factors @ gaussian.loadings)
        self._n_evolving = len(evolving)
        self.loadings, on_tree = gaussian.states(evolving)
        self.states = Conditional(left, on_tree, self.loadings, gaussian.precision)
        self.log_likelihood = self.states.log_likelihood

    def moments(self) -> tuple[Floats, Floats]:
        """The factors' means (node, factor) and covariances (node, factor, factor)."""
        mean, covariance = self._moments
        size = self._n_factors
        return mean[:, :size], covariance[:, :size, :size]

    def trait_moments(self) -> tuple[Floats, Floats]:
        """The traits' means and variances (node, trait)."""
        mean, variance = self.states.trait_moments(self._moments)
        return self._gaussian.with_node_means(self._intercept + mean), variance

    def tip_moments(self) -> tuple[Floats, Floats]:
        """`trait_moments` for the tips alone."""
        mean, variance = self.states.tip_moments()
        return self._intercept + self._offset + mean, variance

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw of the factors (node, factor)."""
        return self.states.draw(rng)[:, : self._n_factors]

    def draw_latent(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One joint draw at the tips: of the factors, and of the scores."""
        states = self.states.draw(rng)[: self._n_tips]
        return states[:, : self._n_factors], states[:, self._n_evolving :]

    def draw_tips(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One joint draw at the tips: of the factors, and of the traits without their noise."""
        states, traits = self.states.draw_tips(rng)
        return states[:, : self._n_factors], self._intercept + self._offset + traits

    def tip_states(self) -> TipStates:
        tips = self.states.tip_states()
        return replace(tips, offset=tips.offset + self._intercept + self._offset)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        return self.states.moments()


def exact_costs(n_taxa: int, n_traits: int, n_other_states: int) -> tuple[float, float]:
    """Those of `ExactConditional` and of `TraitConditional`, roughly in nanoseconds."""
    by_states = n_taxa * float(n_traits + n_other_states) ** 3
    return by_states, 1e6 + n_taxa * (n_traits + 5.0) ** 3


def exactly(
    cells: Observations, gaussian: Gaussian, factors: Floats | None = None
) -> ExactConditional | TraitConditional:
    """The exact conditional, given the tips' `factors` too if there are any."""
    # The results of the mixed model's stored fits depend on the first one's random numbers.
    is_mixed = gaussian.tip_loadings is None and gaussian.branch_multiplier is None
    n_factors = len(gaussian.loadings) if factors is None else 0
    n_taxa, n_traits = cells.values.shape
    by_states, by_traits = exact_costs(n_taxa, n_traits, n_factors + gaussian.n_tip_factors)
    if is_mixed or by_states < by_traits:
        return ExactConditional(cells, gaussian, factors)
    return TraitConditional(cells, gaussian, factors)


class SampledConditional:
    """Linear in traits, since it starts from the tips' `factors` that were sampled with the draw.

    The factors' moments are exact given one draw of the own evolution, and the traits' are exact
    given one draw of the factors. Averaged over a fit's draws, both are the posterior's. With no
    factors, the traits' moments and the log-likelihood are exact.

    Args:
        scores: The tips' scores that were sampled too. All is then given these, but for
            `draw_latent` and `tip_states`. Without them, any noise that traits share must have been
            subtracted from the cells.

    Attributes:
        own: The own evolution, given those factors.
        log_likelihood: That of the data given those factors.
    """

    def __init__(
        self,
        cells: Observations,
        gaussian: Gaussian,
        factors: Floats | None,
        scores: Floats | None = None,
    ) -> None:
        assert gaussian.intercept is not None and gaussian.own_sd is not None
        self._cells = cells
        self._tip_loadings = gaussian.loadings[:0]
        self._shared_noise: Floats | float = 0.0
        self._n_sampled = len(cells.values)
        if scores is not None:
            assert gaussian.tip_loadings is not None
            self._tip_loadings = gaussian.tip_loadings
            self._n_sampled = len(scores)
            n_others = len(cells.values) - len(scores)
            self._shared_noise = np.pad(scores @ gaussian.tip_loadings, ((0, n_others), (0, 0)))
        self._gaussian = gaussian
        self._loadings = gaussian.loadings
        self._intercept = gaussian.intercept
        self._own_sd = gaussian.own_sd
        self._tip_means = gaussian.intercept + cells.offset
        self._tip_factors = np.zeros((len(cells.values), len(gaussian.loadings)))
        if factors is not None:
            self._tip_factors[: len(factors)] = factors
        self.own = self._own_given(self._tip_factors)
        self.log_likelihood = float(self.own.log_likelihoods.sum()) + cells.log_constant

    def moments(self) -> tuple[Floats, Floats]:
        """The factors' means (node, factor) and covariances (node, factor, factor)."""
        if not len(self._loadings):
            n_nodes = len(self._gaussian.branches.parent)
            return np.empty((n_nodes, 0)), np.empty((n_nodes, 0, 0))
        return self._factors_given_own(self._gaussian.rng(0)).moments()

    def trait_moments(self) -> tuple[Floats, Floats]:
        """The traits' means and variances (node, trait)."""
        factors = self.draw(self._gaussian.rng(1))
        mean, variance = self._own_given(factors).moments()
        mean += self._intercept + factors @ self._loadings
        n_tips = len(self._tip_factors)
        mean[:n_tips] += self._shared_noise
        variance[self._n_sampled : n_tips] += (self._tip_loadings**2).sum(axis=0)
        return self._gaussian.with_node_means(mean), variance

    def tip_moments(self) -> tuple[Floats, Floats]:
        """`trait_moments` for the sampled tips alone, which needs no new draw of the factors."""
        mean, variance = (moment[: len(self._tip_factors)] for moment in self.own.moments())
        mean = self._tip_means + self._tip_factors @ self._loadings + mean
        return mean + self._shared_noise, variance

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw of the factors (node, factor)."""
        if not len(self._loadings):
            return self.moments()[0]
        return self._factors_given_own(rng).draw(rng)

    def draw_tips(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One joint draw at the tips: of the factors, and of the traits without their noise."""
        factors = self.draw(rng)[: len(self._tip_factors)]
        own = self._own_given(factors).draw(rng)[: len(factors)]
        return factors, self._tip_means + factors @ self._loadings + own + self._shared_noise

    def draw_latent(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """New factors and scores of the tips, given a draw of the own evolution."""
        n_tips, size = self._tip_factors.shape
        left = self._cells.minus(self._intercept + self.own.draw(rng)[:n_tips])
        loadings, on_tree = self._gaussian.states(self._loadings)
        states = Conditional(left, on_tree, loadings, self._gaussian.precision).draw(rng)[:n_tips]
        return states[:, :size], states[:, size:]

    def tip_states(self) -> TipStates:
        """Each tip's factors and scores, given the sampled ones of all the other tips."""
        cells = self._cells
        loadings = np.vstack([self._loadings, self._tip_loadings])
        size = len(loadings)
        own, variance = self.own.given_other_tips()
        offset = self._tip_means + own
        precision = 1 / (variance + cells.noise_variance(self._gaussian.precision))
        if not size:
            no_covariance = np.empty((len(own), 0, 0))
            return TipStates(self._tip_factors, no_covariance, loadings, offset, precision)
        mean = np.zeros((len(own), size))
        spread = np.ones((len(own), size, 1))
        if n_factors := len(self._loadings):
            copies = OwnEvolution(
                Observations(self._tip_factors),
                self._gaussian.branches,
                np.ones(n_factors),
                np.full(n_factors, _NOISELESS),
            )
            mean[:, :n_factors], of_factors = copies.given_other_tips()
            spread[:, :n_factors] = of_factors[:, :1, None] + 1 / _NOISELESS
        weighted = (precision * cells.observed)[:, None] * loadings
        covariance: Any = np.linalg.inv(weighted @ loadings.T + np.eye(size) / spread)
        gradient = weighted @ (cells.values + cells.offset - offset - mean @ loadings)[..., None]
        mean = mean + (covariance @ gradient)[..., 0]
        return TipStates(mean, covariance, loadings, offset, precision)

    def _factors_given_own(self, rng: np.random.Generator) -> Conditional:
        own = self.own.draw(rng)[: len(self._tip_factors)]
        left = self._cells.minus(self._intercept + own + self._shared_noise)
        on_tree = self._gaussian.branches.repeated(len(self._loadings))
        return Conditional(left, on_tree, self._loadings, self._gaussian.precision)

    def _own_given(self, factors: Floats) -> OwnEvolution:
        shared = factors[: len(self._tip_factors)] @ self._loadings
        left = self._cells.minus(self._intercept + shared + self._shared_noise)
        return OwnEvolution(left, self._gaussian.branches, self._own_sd, self._gaussian.precision)
