"""The likelihood, and the factors given the data, at one value of the parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats
from . import passes
from .branches import Branches
from .observations import Observations


@dataclass(frozen=True, eq=False)
class TipStates:
    """Each tip's cells as offset + states @ loadings + independent noise, with normal states.

    `mean` (tip, state) and `covariance` are given all the data. `offset` and `precision` are
    (tip, trait), and owe nothing to that tip's own cells.
    """

    mean: Floats
    covariance: Floats
    loadings: Floats
    offset: Floats
    precision: Floats


class Conditional:
    """The factors at every node, given the observations. The tips are the first nodes."""

    def __init__(
        self, observations: Observations, branches: Branches, loadings: Floats, precision: Floats
    ) -> None:
        self._branches = branches
        self._loadings = loadings
        self._n_tips = len(observations.values)
        if branches.has_optimum:
            loadings = np.concatenate([loadings, loadings])
        # Numba compiles anew for each layout, and for read-only arrays.
        loadings = np.array(loadings, float, order="C")
        precision = np.array(precision, float)
        self._precision = precision
        self._observations = observations
        weighted = observations.values
        squares = observations.sum_squares
        weights = observations.weights(precision)
        if not observations.has_even_noise:
            weighted = weights * observations.values
            squares = np.einsum("ij,ij->j", weighted, observations.values)
        tip_q, tip_h = passes.tip_messages(weighted, weights, loadings, precision)
        self._steps = passes.steps_for(branches.parent, self._n_tips, len(loadings))
        self._tree_part = passes.upward(
            branches.parent, branches.variance, branches.pull, tip_q, tip_h, self._steps
        )
        self._squares = squares @ precision

    @property
    def log_likelihood(self) -> float:
        tip_part = self._observations.log_normalizers(self._precision).sum() + self._squares
        return float(self._tree_part - tip_part / 2 + self._observations.log_constant)

    def moments(self) -> tuple[Floats, Floats]:
        """The means (node, factor) and covariances (node, factor, factor)."""
        mean, covariance = passes.downward_moments(self._branches.parent, self._steps)
        covariance = covariance.reshape(*mean.shape, mean.shape[1])
        return self._factors(mean, 1), self._factors(self._factors(covariance, 1), 2)

    def trait_moments(self, moments: tuple[Floats, Floats] | None = None) -> tuple[Floats, Floats]:
        """The means and variances (node, trait) of the factors times the loadings."""
        mean, covariance = moments or self.moments()
        pairs = (self._loadings[:, None] * self._loadings).reshape(-1, self._loadings.shape[1])
        return mean @ self._loadings, np.maximum(covariance.reshape(len(mean), -1) @ pairs, 0)

    def tip_moments(self) -> tuple[Floats, Floats]:
        """`trait_moments` for the tips alone."""
        mean, covariance = self.moments()
        return self.trait_moments((mean[: self._n_tips], covariance[: self._n_tips]))

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw (node, factor)."""
        # The generator's own normals, from the root down: a stored fit's results depend on them.
        normals = rng.standard_normal(self._branches.variance.shape)[::-1, ::-1].copy()
        return self._factors(passes.downward_draw(self._branches.parent, self._steps, normals), 1)

    def draw_tips(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One joint draw at the tips: of the factors, and of the traits without their noise."""
        factors = self.draw(rng)[: self._n_tips]
        return factors, factors @ self._loadings

    def tip_states(self) -> TipStates:
        mean, covariance = (moment[: self._n_tips] for moment in self.moments())
        precision = 1 / self._observations.noise_variance(self._precision)
        return TipStates(mean, covariance, self._loadings, 0 * precision, precision)

    def _factors(self, states: Floats, axis: int) -> Floats:
        if not self._branches.has_optimum:
            return states
        deviation, optimum = np.split(states, 2, axis=axis)
        return deviation + optimum
