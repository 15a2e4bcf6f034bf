"""The loadings' prior as the pilot sees it: normal, with a precision for each factor."""

from dataclasses import dataclass

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ...specification import Model
from .priors import Multipliers


@dataclass(frozen=True)
class FixedFactors:
    """The independent prior."""

    precision: float

    def at(self, squares: Floats) -> tuple[Floats, float]:
        """The factors' precisions and the log density, given the factors' squared norms."""
        return np.full(len(squares), self.precision), -0.5 * self.precision * float(squares.sum())


@dataclass(frozen=True)
class ShrinkingFactors:
    """The shrinkage prior without its spacing, and with the multipliers at their best values."""

    multipliers: Multipliers

    def at(self, squares: Floats) -> tuple[Floats, float]:
        """The factors' precisions and the log density, given the factors' squared norms."""
        size = len(squares)
        rates = self.multipliers.rates
        free = np.arange(size - len(rates), size)
        shapes = self.multipliers.shapes + (size - free) / 2
        values = self.multipliers.means
        differences = np.eye(len(free)) - np.eye(len(free), k=-1)
        # Newton's method on the precisions' logarithms, in which the density is concave.
        for _ in range(500 if len(free) else 0):
            terms = (np.cumprod(values) * squares / 2)[free]
            own = rates * values[free]
            curvature = np.diag(terms) + differences.T * own @ differences
            step = differences @ np.linalg.solve(curvature, differences.T @ (shapes - own) - terms)
            values[free] *= np.exp(step / max(np.abs(step).max(), 1))
            if not np.abs(step).max() > 1e-5:
                break
        precision = np.cumprod(values, dtype=float)
        log_density = shapes @ np.log(values[free]) - rates @ values[free]
        return precision, float(log_density - precision @ squares / 2)

    def log_volume(self, loadings: Floats, information: Floats, n_taxa: int) -> float:
        """Roughly, the log of the prior mass that the data leave around a mode.

        The density alone would favour a factor that fits noise, whose direction is one among very
        many, over a factor that has vanished. `information` is the likelihood's curvature in each
        loading.
        """
        squares = (loadings**2).sum(axis=1)
        pinned = information * squares[:, None] / loadings.shape[1]
        directions = (np.log1p(pinned) + pinned / (1 + pinned)).sum()
        per_scale = information.mean(axis=1)
        scales = np.log(self.at(squares)[0] + per_scale / (1 + per_scale * squares / (2 * n_taxa)))
        return -0.5 * float(directions + scales.sum())


def factor_prior(data: Data, model: Model) -> FixedFactors | ShrinkingFactors:
    multipliers = model.prior.multipliers(model.n_factors, data)
    return (
        ShrinkingFactors(multipliers)
        if multipliers
        else FixedFactors(model.prior.loadings_precision)
    )
