"""The likelihood, and the factors given the data, at one value of the parameters."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints
from . import passes
from .branches import Branches


class Observations:
    """Taxa by traits, laid out for the passes. NaN is missing.

    Attributes:
        values: With 0 where a cell is missing.
        observed: 1 or 0 a cell; a single row of ones when nothing is missing.
        counts, sum_squares: Over each trait's observed cells.
    """

    def __init__(self, values: Floats) -> None:
        seen = ~np.isnan(values)
        self.values: Floats = np.ascontiguousarray(np.where(seen, values, 0.0))
        self.observed: Floats = np.ascontiguousarray(seen[:1] if seen.all() else seen, dtype=float)
        self.counts: Floats = seen.sum(axis=0, dtype=float)
        self.sum_squares: Floats = np.einsum("ij,ij->j", self.values, self.values)

    def with_cells(self, cells: Bools | tuple[Ints, ...], numbers: Floats) -> Observations:
        """A copy in which these observed cells, read row by row, have other values."""
        if not len(numbers):
            return self
        changed = copy.copy(self)
        changed.values = self.values.copy()
        changed.values[cells] = numbers
        changed.sum_squares = np.einsum("ij,ij->j", changed.values, changed.values)
        return changed

    def minus(self, offset: Floats) -> Observations:
        """A copy with this subtracted from the observed cells."""
        changed = copy.copy(self)
        changed.values = self.values - offset * self.observed
        changed.sum_squares = np.einsum("ij,ij->j", changed.values, changed.values)
        return changed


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
        self._branches, self._loadings, self._n_tips = branches, loadings, len(observations.values)
        self._precision = precision
        if branches.has_optimum:
            loadings = np.concatenate([loadings, loadings])
        loadings, precision = (
            np.require(loadings, float, ["C", "W"]),
            np.require(precision, float, ["C", "W"]),
        )
        tip_q, tip_h = passes.tip_messages(
            observations.values, observations.observed, loadings, precision
        )
        n_nodes, size = branches.variance.shape
        self._steps = np.empty((n_nodes, size, size + 2))
        tree_part = passes.upward(
            branches.parent, branches.variance, branches.pull, tip_q, tip_h, self._steps
        )
        tip_part = observations.counts @ np.log(precision / (2 * np.pi))
        tip_part -= observations.sum_squares @ precision
        self.log_likelihood = float(tree_part + 0.5 * tip_part)

    def moments(self) -> tuple[Floats, Floats]:
        """The means (node, factor) and covariances (node, factor, factor)."""
        mean, covariance = passes.downward_moments(self._branches.parent, self._steps)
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
        return self._factors(passes.downward_draw(self._branches.parent, self._steps, rng), 1)

    def draw_tips(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One joint draw at the tips: of the factors, and of the traits without their noise."""
        factors = self.draw(rng)[: self._n_tips]
        return factors, factors @ self._loadings

    def tip_states(self) -> TipStates:
        mean, covariance = (moment[: self._n_tips] for moment in self.moments())
        precision = np.tile(self._precision, (self._n_tips, 1))
        return TipStates(mean, covariance, self._loadings, 0 * precision, precision)

    def _factors(self, states: Floats, axis: int) -> Floats:
        if not self._branches.has_optimum:
            return states
        deviation, optimum = np.split(states, 2, axis=axis)
        return deviation + optimum
