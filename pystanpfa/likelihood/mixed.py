"""The mixed model's factors and traits at every node, given the data and one draw.

Both classes answer as `Conditional` does. A trait's value at a node is its intercept, plus the
factors times its loadings, plus its own evolution, plus at a tip the covariates' effects. It
leaves out the noise.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..model import Draw
from .branches import Branches
from .conditional import Conditional, Observations, TipStates
from .own_evolution import OwnEvolution

# A precision at which noise no longer matters, and rounding does not matter yet.
_NOISELESS = 1e6


class ExactConditional:
    """Exact, at a cost of (K + P)³ per node: each trait's own evolution is one more factor.

    Attributes:
        states: The conditional of those K + P factors.
        loadings: Their loadings.
    """

    def __init__(self, observations: Observations, branches: Branches, draw: Draw) -> None:
        self._intercept, self._n_factors = draw.values["intercept"], len(draw.loadings)
        self._offset = observations.offset
        self.loadings = np.vstack([draw.loadings, np.diag(draw.values["own_sd"])])
        self.states = Conditional(
            observations.minus(self._intercept),
            branches.repeated(len(self.loadings)),
            self.loadings,
            draw.precision,
        )
        self.log_likelihood = self.states.log_likelihood

    def moments(self) -> tuple[Floats, Floats]:
        """The factors' means (node, factor) and covariances (node, factor, factor)."""
        (mean, covariance), size = self._moments, self._n_factors
        return mean[:, :size], covariance[:, :size, :size]

    def trait_moments(self) -> tuple[Floats, Floats]:
        """The traits' means and variances (node, trait)."""
        mean, variance = self.states.trait_moments(self._moments)
        return _with_offset(self._intercept + mean, self._offset), variance

    def tip_moments(self) -> tuple[Floats, Floats]:
        """`trait_moments` for the tips alone."""
        mean, variance = self.states.tip_moments()
        return self._intercept + self._offset + mean, variance

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw of the factors (node, factor)."""
        return self.states.draw(rng)[:, : self._n_factors]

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


class SampledConditional:
    """Linear in traits, since it starts from the tips' factors that were sampled with the draw.

    The factors' moments are exact given one draw of the own evolution, and the traits' are exact
    given one draw of the factors. Averaged over a fit's draws, both are the posterior's. With no
    factors, the traits' moments and the log-likelihood are exact.

    Attributes:
        own: The own evolution, given the draw's factors.
        log_likelihood: That of the data given the draw's factors.
    """

    def __init__(self, observations: Observations, branches: Branches, draw: Draw) -> None:
        self._seen, self._branches, self._draw = observations, branches, draw
        self._tip_factors = np.zeros((len(observations.values), len(draw.loadings)))
        if draw.factors is not None:
            self._tip_factors[: len(draw.factors)] = draw.factors
        self.own = self._own_given(self._tip_factors)
        self.log_likelihood = float(self.own.log_likelihoods.sum()) + observations.log_constant
        self._tip_means = draw.values["intercept"] + observations.offset

    def moments(self) -> tuple[Floats, Floats]:
        """The factors' means (node, factor) and covariances (node, factor, factor)."""
        if not len(self._draw.loadings):
            return np.empty((self._n_nodes, 0)), np.empty((self._n_nodes, 0, 0))
        return self._factors_given_own(rng_of(self._draw, 0)).moments()

    def trait_moments(self) -> tuple[Floats, Floats]:
        """The traits' means and variances (node, trait)."""
        factors = self.draw(rng_of(self._draw, 1))
        mean, variance = self._own_given(factors).moments()
        mean += self._draw.values["intercept"] + factors @ self._draw.loadings
        return _with_offset(mean, self._seen.offset), variance

    def tip_moments(self) -> tuple[Floats, Floats]:
        """`trait_moments` for the sampled tips alone, which needs no new draw of the factors."""
        mean, variance = (moment[: len(self._tip_factors)] for moment in self.own.moments())
        shared = self._tip_factors @ self._draw.loadings
        return self._tip_means + shared + mean, variance

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw of the factors (node, factor)."""
        return (
            self._factors_given_own(rng).draw(rng) if self._tip_factors.size else self.moments()[0]
        )

    def draw_tips(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One joint draw at the tips: of the factors, and of the traits without their noise."""
        factors = self.draw(rng)[: len(self._tip_factors)]
        own = self._own_given(factors).draw(rng)[: len(factors)]
        return factors, self._tip_means + factors @ self._draw.loadings + own

    def tip_states(self) -> TipStates:
        """Each tip's factors, given the sampled factors of all the other tips."""
        seen, loadings, size = self._seen, self._draw.loadings, len(self._draw.loadings)
        own, variance = self.own.given_other_tips()
        offset = self._tip_means + own
        precision = 1 / (variance + seen.noise_variance(self._draw.precision))
        if not size:
            return TipStates(
                self._tip_factors, np.empty((len(own), 0, 0)), loadings, offset, precision
            )
        copies = Observations(self._tip_factors), self._branches, np.ones(size)
        mean, spread = OwnEvolution(*copies, np.full(size, _NOISELESS)).given_other_tips()
        spread = spread[:, :1, None] + 1 / _NOISELESS
        weighted = (precision * seen.observed)[:, None] * loadings
        covariance: Any = np.linalg.inv(weighted @ loadings.T + np.eye(size) / spread)
        gradient = weighted @ (seen.values + seen.offset - offset - mean @ loadings)[..., None]
        return TipStates(
            mean + (covariance @ gradient)[..., 0], covariance, loadings, offset, precision
        )

    @property
    def _n_nodes(self) -> int:
        return len(self._branches.parent)

    def _factors_given_own(self, rng: np.random.Generator) -> Conditional:
        draw = self._draw
        own = self.own.draw(rng)[: len(self._tip_factors)]
        left = self._seen.minus(draw.values["intercept"] + own)
        on_tree = self._branches.repeated(len(draw.loadings))
        return Conditional(left, on_tree, draw.loadings, draw.precision)

    def _own_given(self, factors: Floats) -> OwnEvolution:
        draw, seen = self._draw, self._seen
        left = seen.minus(draw.values["intercept"] + factors[: len(seen.values)] @ draw.loadings)
        return OwnEvolution(left, self._branches, draw.values["own_sd"], draw.precision)


def rng_of(draw: Draw, stream: int) -> np.random.Generator:
    """A draw seeds its own random numbers, so that they do not depend on the order of the calls."""
    seed = np.frombuffer(np.asarray(draw.values["own_sd"]).tobytes(), np.uint32)[:16]
    return np.random.default_rng([stream, *seed])


def _with_offset(at_nodes: Floats, offset: Floats | float) -> Floats:
    if isinstance(offset, np.ndarray):
        at_nodes[: len(offset)] += offset
    return at_nodes
