"""The likelihood, and the factors given the data, at one value of the parameters."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from . import passes
from .branches import Branches


class Observations:
    """Taxa by traits, laid out for the passes. NaN is missing.

    Attributes:
        values: With 0 where a cell is missing.
        observed: 1 or 0 a cell; a single row of ones when nothing is missing.
        counts, sum_squares: Over each trait's observed cells.
        errors: The variance of each cell's known error, if any has one.
        offset: What the covariates add to each cell. It has been subtracted from `values`.
        log_constant: The log density of the individuals, given the means that are the `values`.
    """

    def __init__(self, values: Floats, errors: Floats | None = None) -> None:
        self.errors = self._padded(errors, values) if errors is not None and errors.any() else None
        self.offset: Floats | float = 0.0
        self.log_constant = 0.0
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

    def with_offset(self, offset: Floats) -> Observations:
        """A copy with this `offset` for the first taxa, and none for the rest."""
        changed = self.minus(padded := self._padded(offset, self.values))
        changed.offset = padded
        return changed

    def with_means(
        self, traits: Bools, means: Floats, variances: Floats, log_constant: float
    ) -> Observations:
        """A copy in which the first taxa's values of these traits are the means of individuals."""
        changed = self.minus(np.zeros(len(traits)))
        changed.errors = np.zeros(self.values.shape) + (0 if self.errors is None else self.errors)
        changed.values[: len(means), traits], changed.errors[: len(means), traits] = (
            means,
            variances,
        )
        changed.sum_squares = np.einsum("ij,ij->j", changed.values, changed.values)
        changed.log_constant = log_constant
        return changed

    def weights(self, precision: Floats) -> Floats:
        """Each cell's precision, as a share of that of its trait's noise."""
        return (
            self.observed if self.errors is None else self.observed / (1 + self.errors * precision)
        )

    def noise_variance(self, precision: Floats) -> Floats:
        """That of each cell: its trait's noise plus its known error."""
        return np.ones(self.values.shape) / precision + (0 if self.errors is None else self.errors)

    def log_normalizers(self, precision: Floats) -> Floats:
        """For each trait, the sum over its observed cells of log(2 pi times that variance)."""
        total = -self.counts * np.log(precision / (2 * np.pi))
        if self.errors is None:
            return total
        return total + (self.observed * np.log1p(self.errors * precision)).sum(axis=0)

    @staticmethod
    def _padded(first_rows: Floats, like: Floats) -> Floats:
        return np.pad(first_rows, ((0, len(like) - len(first_rows)), (0, 0)))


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
        if branches.has_optimum:
            loadings = np.concatenate([loadings, loadings])
        # Numba compiles anew for each layout, and for read-only arrays.
        loadings, precision = np.array(loadings, float, order="C"), np.array(precision, float)
        self._precision, self._observations = precision, observations
        weighted, squares = observations.values, observations.sum_squares
        weights = observations.weights(precision)
        if observations.errors is not None:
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
