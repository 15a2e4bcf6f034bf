"""The intercepts and coefficients, with all evolution and shared noise integrated out."""

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood import complete, scalar_passes
from ..sweep import Stage
from .collapsed import TableMove
from .workspace import Workspace


def triangle_slots(size: int) -> Ints:
    """Where each cell of a symmetric matrix lies in its lower triangle, read row by row."""
    each = np.arange(size)
    larger = np.maximum.outer(each, each)
    return larger * (larger + 1) // 2 + np.minimum.outer(each, each)


class TableMeans(TableMove):
    """In the basis that makes the traits independent, each is one regression on the tree."""

    stage = Stage.COLLAPSED
    updates = ("intercept", "coefficients")

    def __init__(self, chain: Workspace) -> None:
        self._chain = chain
        self._slots = triangle_slots(chain.cells.design.shape[1] + 1)

    def run_on(self, centered: Floats, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        design = chain.cells.design
        ratios, basis, _ = complete.diagonalized_with_shared_noise(
            state.loadings, state.own_sd, chain.noise_loadings, state.noise_sd
        )
        everywhere = np.ones((1, len(ratios)))
        sums = scalar_passes.regression_sums(
            chain.edges, everywhere, centered @ basis, design, ratios
        )[self._slots]
        precision = chain.priors.coefficient_precision
        size = precision.size
        by_pair = (sums[:-1, :-1, None] * basis) @ basis.T
        curvature = by_pair.swapaxes(1, 2).reshape(size, size) + np.diag(precision.ravel())
        slope = sums[-1, :-1] @ basis.T
        slope -= precision * (state.coefficients - chain.priors.coefficient_mean)
        noise = np.linalg.cholesky(curvature) @ chain.rng.standard_normal(size)
        change = np.linalg.solve(curvature, slope.ravel() + noise).reshape(precision.shape)
        state.coefficients[:] += change
        centered -= design @ change
        chain.update_means()
