"""A table of traits, laid out for the passes."""

from __future__ import annotations

import copy

import numpy as np

from ..base.arrays import Bools, Floats, Ints


class Observations:
    """Taxa by traits. NaN is missing.

    A cell's variance about what its taxon inherits is `multiplier / precision + errors`.

    Attributes:
        values: With 0 where a cell is missing.
        observed: 1 or 0 a cell; a single row of ones when nothing is missing.
        counts, sum_squares: Over each trait's observed cells.
        errors: The variance of each cell's known error, if any has one.
        multiplier: Each cell's variance of noise over its trait's, if they differ.
        offset: What has been subtracted from `values`, such as the covariates' effects.
        log_constant: The log density of the individuals, given the means that are the `values`.
    """

    def __init__(self, values: Floats, errors: Floats | None = None) -> None:
        seen = ~np.isnan(values)
        self.values: Floats = np.ascontiguousarray(np.where(seen, values, 0.0))
        self.observed: Floats = np.ascontiguousarray(seen[:1] if seen.all() else seen, dtype=float)
        self.counts: Floats = seen.sum(axis=0, dtype=float)
        self.sum_squares: Floats = _sum_squares(self.values)
        self.errors: Floats | None = None
        if errors is not None and errors.any():
            self.errors = self._for_all_tips(errors)
        self.multiplier: Floats | None = None
        self.offset: Floats | float = 0.0
        self.log_constant = 0.0

    @property
    def has_even_noise(self) -> bool:
        """Whether all of a trait's cells have one variance."""
        return self.errors is None and self.multiplier is None

    @property
    def is_complete(self) -> bool:
        """Whether no cell is missing, and none is less exact than the others of its trait."""
        return len(self.observed) == 1 and self.has_even_noise

    def with_cells(self, cells: Bools | tuple[Ints, ...], numbers: Floats) -> Observations:
        """A copy in which these observed cells, read taxon by taxon, have other values."""
        if not len(numbers):
            return self
        changed = copy.copy(self)
        changed.values = self.values.copy()
        changed.values[cells] = numbers
        changed.sum_squares = _sum_squares(changed.values)
        return changed

    def minus(self, offset: Floats) -> Observations:
        """A copy with this subtracted from the observed cells."""
        changed = copy.copy(self)
        changed.values = self.values - offset * self.observed
        changed.sum_squares = _sum_squares(changed.values)
        return changed

    def with_offset(self, offset: Floats) -> Observations:
        """A copy with this `offset` for the first taxa, and none for the rest."""
        padded = self._for_all_tips(offset)
        changed = self.minus(padded)
        changed.offset = padded
        return changed

    def with_errors(self, errors: Floats) -> Observations:
        """A copy in which the first taxa's cells have known errors of these variances."""
        changed = copy.copy(self)
        changed.errors = self._for_all_tips(errors)
        return changed

    def with_multiplier(self, multiplier: Floats) -> Observations:
        """A copy in which the variance of each cell's noise is this many times its trait's."""
        changed = copy.copy(self)
        changed.multiplier = multiplier
        return changed

    def with_means(
        self, traits: Bools, means: Floats, variances: Floats, log_constant: float
    ) -> Observations:
        """A copy in which the first taxa's values of these traits are the means of individuals."""
        changed = copy.copy(self)
        changed.values = self.values.copy()
        changed.values[: len(means), traits] = means
        changed.sum_squares = _sum_squares(changed.values)
        changed.errors = np.zeros(self.values.shape) if self.errors is None else self.errors.copy()
        changed.errors[: len(means), traits] = variances
        changed.log_constant = log_constant
        return changed

    def weights(self, precision: Floats) -> Floats:
        """Each cell's precision, as a share of that of its trait's noise."""
        if self.has_even_noise:
            return self.observed
        return self.observed / self._relative_variance(precision)

    def noise_variance(self, precision: Floats) -> Floats:
        """That of each cell: its noise plus its known error."""
        multiplier = np.ones(self.values.shape) if self.multiplier is None else self.multiplier
        variance = multiplier / precision
        return variance if self.errors is None else variance + self.errors

    def log_normalizers(self, precision: Floats) -> Floats:
        """For each trait, the sum over its observed cells of log(2 pi times that variance)."""
        total = -self.counts * np.log(precision / (2 * np.pi))
        if self.has_even_noise:
            return total
        return total + (self.observed * np.log(self._relative_variance(precision))).sum(axis=0)

    def _relative_variance(self, precision: Floats) -> Floats | float:
        of_noise = 1.0 if self.multiplier is None else self.multiplier
        return of_noise if self.errors is None else of_noise + self.errors * precision

    def _for_all_tips(self, of_first: Floats) -> Floats:
        n_more = len(self.values) - len(of_first)
        return np.pad(of_first, ((0, n_more), (0, 0))) if n_more else of_first


def _sum_squares(values: Floats) -> Floats:
    return np.einsum("ij,ij->j", values, values)
