"""A move along the ridge on which the covariance within taxa, W = H'H + diag(d), does not change.

With one factor fewer than traits, W - diag(d) has one null vector u, and d = W u / u. So the ridge
is the set of those vectors. The volume of H and d is that of W times that of log |u|, so a random
walk in log |u| is judged by the priors alone.
"""

import math
from collections.abc import Callable

import numpy as np

from ....base.arrays import Floats

_N_PROPOSALS = 4
# How far the ridge reaches depends on W, so steps come in all sizes between these.
_LOG_SHORTEST = math.log(0.03)
_LOG_LONGEST = math.log(1.5)


def slide(
    loadings: Floats,
    sd: Floats,
    log_prior: Callable[[Floats, Floats], float],
    rng: np.random.Generator,
) -> None:
    """Move both in place. The individuals' scores must be drawn anew afterwards."""
    covariance = loadings.T @ loadings + np.diag(sd**2)
    square = loadings[:, :-1]
    null = np.append(np.linalg.solve(square, loadings[:, -1]), -1.0)
    frame = np.linalg.solve(np.linalg.cholesky(square.T @ square), square.T).T
    density = log_prior(loadings, sd) - np.log(sd).sum()
    for step in np.exp(rng.uniform(_LOG_SHORTEST, _LOG_LONGEST, _N_PROPOSALS)):
        tried = null * np.exp(step * rng.standard_normal(len(null)))
        variance = covariance @ tried / tried
        shared = (covariance - np.diag(variance))[:-1, :-1]
        if variance.min() <= 0 or np.linalg.eigvalsh(shared)[0] <= 1e-12 * shared.trace():
            continue
        square = frame @ np.linalg.cholesky(shared).T
        new_loadings = np.column_stack([square, square @ tried[:-1] / -tried[-1]])
        new_sd = np.sqrt(variance)
        new_density = log_prior(new_loadings, new_sd) - np.log(new_sd).sum()
        if new_density - density > -rng.standard_exponential():
            loadings[:] = new_loadings
            sd[:] = new_sd
            null = tried
            density = new_density
