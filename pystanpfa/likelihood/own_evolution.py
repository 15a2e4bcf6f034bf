"""Each trait's own evolution, given what the factors and the intercepts leave."""

import numpy as np

from ..base.arrays import Floats
from . import scalar_passes
from .branches import Branches
from .observations import Observations


class OwnEvolution:
    """Independent copies of one process, each seen at the tips through its own noise.

    Args:
        residuals: What the factors and the intercepts leave of each cell.
        branches: The process, with one state, from a root that is fixed at 0.
        own_sd: What each trait's copy is multiplied by.
        precision: That of each trait's noise.

    Attributes:
        log_likelihoods: The log density of each trait's residuals.
    """

    def __init__(
        self, residuals: Observations, branches: Branches, own_sd: Floats, precision: Floats
    ) -> None:
        self._precision = precision
        self._n_nodes = len(branches.parent)
        edges = scalar_passes.Edges.of(branches)
        self._inputs = edges, residuals.weights(precision), residuals.values, own_sd**2 * precision
        log_det, squares = scalar_passes.log_terms(*self._inputs)[:2]
        noise = -residuals.log_normalizers(precision)
        self.log_likelihoods: Floats = (noise - log_det - precision * squares) / 2

    def moments(self) -> tuple[Floats, Floats]:
        """The means and variances (node, trait)."""
        mean, variance, _ = scalar_passes.moments(*self._inputs, True)
        return mean, variance / self._precision

    def given_other_tips(self) -> tuple[Floats, Floats]:
        """The means and variances (tip, trait), each without that tip's own cell."""
        _, observed, residuals, _ = self._inputs
        mean, variance = (moment[: len(residuals)] for moment in self.moments())
        weight = observed * self._precision
        variance = variance / np.maximum(1 - weight * variance, 1e-15)
        return mean - variance * weight * (residuals - mean), variance

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw (node, trait)."""
        drawn = np.zeros((self._n_nodes, len(self._precision)))
        scalar_passes.draw(*self._inputs, self._precision**-0.5, drawn, rng)
        return drawn
