"""Correlation between traits that the factors leave, in evolution or in the noise."""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...inference.counting.chance import (
    chance_of_eigenvalue,
    chance_of_pair,
    eigenvalue_by_chance,
    leading_axes,
)
from ...inference.counting.contrasts import even_rows, unit_columns
from ...likelihood.contrasts import contrast_weights, contrasts_by_node
from .completions import Completion
from .result import CheckResult

IN_EVOLUTION = "left_over_evolution"
IN_NOISE = "left_over_noise"
PAIR_LIMIT = 0.2
# With many taxa, one pair at the limit above gives this eigenvalue.
EIGENVALUE_LIMIT = 1.2
# With more traits, all their pairs would cost too much.
_MOST_TRAITS_IN_PAIRS = 2000


class LeftOver:
    """Tests rows that the model takes to be independent standard normals.

    Each row is first given the same length, so that rates that vary do not pass for correlation.
    """

    def __init__(self, check: str, rows_of: Callable[[Completion], Floats], data: Data) -> None:
        self._check = check
        self._rows_of = rows_of
        self._data = data

    def measure(self, state: Completion) -> Floats:
        return unit_columns(even_rows(self._rows_of(state)))

    def results(self, measures: list[Floats]) -> list[CheckResult]:
        """From `measure` of every draw: a row for all traits together, and one for a pair."""
        n_rows = min(map(len, measures))
        if n_rows < 3:
            return []
        found = [self._of_all(measures, n_rows)]
        if self._data.n_traits <= _MOST_TRAITS_IN_PAIRS:
            found.append(self._of_closest_pair(measures, n_rows))
        return found

    def _of_all(self, measures: list[Floats], n_rows: int) -> CheckResult:
        n_traits = self._data.n_traits
        largest = float(np.mean([leading_axes(rows, 1)[0] for rows in measures]))
        value = largest / eigenvalue_by_chance(n_rows, n_traits, 0.5)
        p_value = chance_of_eigenvalue(largest, n_rows, n_traits)
        return CheckResult(
            self._check, EIGENVALUE_LIMIT, [""], np.array([value]), np.array([p_value])
        )

    def _of_closest_pair(self, measures: list[Floats], n_rows: int) -> CheckResult:
        names = self._data.trait_names
        rows = np.concatenate(measures)
        sizes = np.abs(rows.T @ rows) / len(measures)
        np.fill_diagonal(sizes, -1.0)
        first, second = sorted(np.unravel_index(sizes.argmax(), sizes.shape))
        largest = sizes[first, second]
        # Rows of one length vary less than normal ones.
        sd = np.sqrt(len(names) / (len(names) + 2) / n_rows)
        p_value = np.array([chance_of_pair(largest / sd, len(names))])
        return CheckResult(
            self._check, PAIR_LIMIT, [names[first]], np.array([largest]), p_value, [names[second]]
        )


def left_in_evolution(data: Data) -> LeftOver:
    return LeftOver(IN_EVOLUTION, _whitened_contrasts, data)


def left_in_noise(data: Data) -> LeftOver:
    return LeftOver(IN_NOISE, _standardized_noise, data)


def _whitened_contrasts(state: Completion) -> Floats:
    """Of all that the tips inherit, times the inverse root of its covariance."""
    gaussian = state.gaussian
    assert gaussian.own_sd is not None
    on_tree = gaussian.branches
    loadings = gaussian.loadings / gaussian.own_sd
    inherited = state.tip_factors @ loadings + state.tip_own / gaussian.own_sd
    weights = contrast_weights(on_tree.parent, on_tree.variance, on_tree.pull, len(inherited))[0]
    by_node = contrasts_by_node(on_tree.parent, weights, inherited, *inherited.shape)
    contrasts = by_node.T[np.flatnonzero(weights[:, :2].any(axis=1))]
    _, scales, axes = np.linalg.svd(loadings, full_matrices=False)
    return contrasts - (contrasts @ axes.T * (1 - (1 + scales**2) ** -0.5)) @ axes


def _standardized_noise(state: Completion) -> Floats:
    """Without the part that the model lets traits share. A missing cell's is drawn anew."""
    cells = state.residuals
    noise = (cells.values - state.tip_own) / np.sqrt(cells.noise_variance(state.gaussian.precision))
    return np.where(cells.observed > 0, noise, state.rng.standard_normal(noise.shape))
