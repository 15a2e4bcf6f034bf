"""The factors and traits at every node, exactly, with only as many states as there are traits.

The factors and the traits' own evolution are K + P independent copies of one process. A rotation
turns them into P copies, which make up all that the taxa inherit, and K of which the data say
nothing. Only the first need passes over the tree. Shared noise enters the tips' messages.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Floats
from . import passes, scalar_passes
from .conditional import TipStates
from .observations import Observations
from .scalar_passes import Edges
from .tip_noise import TipNoise

if TYPE_CHECKING:
    from .gaussian import Gaussian


class TraitConditional:
    """It answers as `ExactConditional` does, at a cost of P³ per node.

    Args:
        factors: The tips' factors, to condition on these too.
    """

    def __init__(
        self, cells: Observations, gaussian: Gaussian, factors: Floats | None = None
    ) -> None:
        assert gaussian.intercept is not None and gaussian.own_sd is not None
        self._gaussian = gaussian
        self._cells = cells
        self._intercept = gaussian.intercept
        self._n_tips, n_traits = cells.values.shape
        loadings = gaussian.loadings
        left = cells.minus(gaussian.intercept)
        if factors is not None:
            left = left.minus(factors @ loadings)
            loadings = loadings[:0]
        self._values = left.values

        stacked = np.vstack([loadings, np.diag(gaussian.own_sd)])
        rotation, triangle = np.linalg.qr(stacked, mode="complete")
        self._to_traits: Floats = triangle[:n_traits]
        self._to_factors: Floats = rotation[: len(loadings), :n_traits].T
        self._unseen_to_factors: Floats = rotation[: len(loadings), n_traits:].T

        self._tip_loadings = np.empty((0, n_traits))
        if gaussian.tip_loadings is not None:
            self._tip_loadings = gaussian.tip_loadings
        self._noise = TipNoise(cells, gaussian.precision, self._tip_loadings)
        weighted = self._noise.times(self._values, self._noise.inverse)
        first, second = np.tril_indices(n_traits)
        q = (self._to_traits @ self._noise.inverse @ self._to_traits.T)[:, first, second]
        tip_q = np.ascontiguousarray(self._noise.at_tips(q))
        tip_h = weighted @ self._to_traits.T

        on_tree = gaussian.branches.repeated(n_traits)
        self._parent = on_tree.parent
        self._steps = passes.steps_for(on_tree.parent, self._n_tips, n_traits)
        of_tree = passes.upward(
            on_tree.parent, on_tree.variance, on_tree.pull, tip_q, tip_h, self._steps
        )
        of_tips = self._noise.log_normalizer + np.vdot(weighted, self._values)
        self.log_likelihood = float(of_tree - of_tips / 2 + cells.log_constant)

    def moments(self) -> tuple[Floats, Floats]:
        """The factors' means (node, factor) and covariances (node, factor, factor)."""
        mean, covariance = self._moments
        turn = self._to_factors
        edges = Edges.of(self._gaussian.branches)
        squared = Edges(edges.parent, edges.variance**2, edges.pull**2)
        prior_variance = scalar_passes.accumulate(squared, np.ones((len(mean), 1)))
        of_factors = turn.T @ _times(covariance, turn)
        unseen = self._unseen_to_factors
        of_factors += prior_variance[:, :, None] * (unseen.T @ unseen)
        return mean @ turn, of_factors

    def trait_moments(self) -> tuple[Floats, Floats]:
        """The traits' means and variances (node, trait)."""
        mean, covariance = (moment[self._n_tips :] for moment in self._moments)
        turn = self._to_traits
        variance = np.einsum("nkj,kj->nj", _times(covariance, turn), turn)
        tip_mean, tip_variance = self._at_tips()
        means = self._intercept + np.vstack([tip_mean, mean @ turn])
        variances = np.maximum(np.vstack([tip_variance, variance]), 0)
        return self._gaussian.with_node_means(means), variances

    def tip_moments(self) -> tuple[Floats, Floats]:
        """`trait_moments` for the tips alone."""
        mean, variance = self._at_tips()
        return self._intercept + self._cells.offset + mean, np.maximum(variance, 0)

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw of the factors (node, factor)."""
        return self._draw_factors(self._draw_states(rng), rng)

    def draw_latent(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One joint draw at the tips: of the factors, and of the scores."""
        factors, _, scores = self._draw_at_tips(rng)
        return factors, scores

    def draw_tips(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One joint draw at the tips: of the factors, and of the traits without their noise."""
        factors, inherited, scores = self._draw_at_tips(rng)
        traits = inherited + scores @ self._tip_loadings
        return factors, self._intercept + self._cells.offset + traits

    def tip_states(self) -> TipStates:
        """A tip's states are its traits themselves, with their shared noise."""
        turn = self._tips_to_traits
        covariance = turn.swapaxes(1, 2) @ self._moments[1][: self._n_tips] @ turn
        covariance += self._noise.at_tips(self._noise.shared_covariance)
        precision = 1 / self._cells.noise_variance(self._gaussian.precision)
        offset = self._intercept + self._cells.offset + np.zeros(precision.shape)
        return TipStates(self._tip_mean(), covariance, np.eye(turn.shape[1]), offset, precision)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        mean, covariance = passes.downward_moments(self._parent, self._steps)
        return mean, covariance.reshape(*mean.shape, mean.shape[1])

    @cached_property
    def _tips_to_traits(self) -> Floats:
        """(tip, state, trait): how a tip's traits follow its states, as its shared noise yields."""
        return self._noise.at_tips(self._to_traits @ self._noise.unshared)

    def _tip_mean(self) -> Floats:
        residuals = self._values - self._moments[0][: self._n_tips] @ self._to_traits
        return self._values - self._noise.times(residuals, self._noise.unshared)

    def _at_tips(self) -> tuple[Floats, Floats]:
        turn = self._tips_to_traits
        spread = self._moments[1][: self._n_tips] @ turn
        variance = np.einsum("nkj,nkj->nj", spread, np.broadcast_to(turn, spread.shape))
        variance += self._noise.at_tips(np.einsum("njj->nj", self._noise.shared_covariance))
        return self._tip_mean(), variance

    def _draw_states(self, rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((len(self._parent), len(self._to_traits)))
        return passes.downward_draw(self._parent, self._steps, normals)

    def _draw_factors(self, states: Floats, rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((len(states), len(self._unseen_to_factors)))
        unseen = scalar_passes.accumulate(Edges.of(self._gaussian.branches), normals)
        return states @ self._to_factors + unseen @ self._unseen_to_factors

    def _draw_at_tips(self, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """The factors, all that is inherited, and the scores."""
        states = self._draw_states(rng)
        factors = self._draw_factors(states, rng)[: self._n_tips]
        inherited = states[: self._n_tips] @ self._to_traits
        return factors, inherited, self._noise.draw_scores(self._values - inherited, rng)


def _times(matrices: Floats, other: Floats) -> Floats:
    """`matrices @ other` as one product, which is quicker than one for each."""
    count, size, _ = matrices.shape
    return (matrices.reshape(count * size, size) @ other).reshape(count, size, other.shape[1])
