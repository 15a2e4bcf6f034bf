"""The noise that simulated traits share."""

from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..errors import InputError
from .arguments import finite_array


def split_noise(
    given: Any, precisions: Floats, n_continuous: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The loadings of shared noise, and the precisions of the independent noise beside them.

    A liability's entry of `precisions` is that of all its noise, so what it shares comes out of it.
    """
    n_traits = len(precisions)
    liabilities = slice(n_continuous, None)
    if given is None:
        variance = 1 / precisions
        variance[liabilities] /= 2
        # One trait has nothing to share its noise with.
        signs = rng.choice([-1.0, 1.0], size=(min(n_traits - 1, 1), n_traits))
        loadings = signs * np.sqrt(variance)
    else:
        loadings = _checked(given, n_traits)
    left = 1 / precisions[liabilities] - (loadings[:, liabilities] ** 2).sum(axis=0)
    if (left <= 0).any():
        raise InputError(
            "all the noise of a discrete trait has the variance 1 / liability_precision, so the "
            f"squares of its noise_loadings must sum to less than {1 / precisions[-1]:g}. Make "
            "them smaller, or lower liability_precision."
        )
    return loadings, np.append(precisions[:n_continuous], 1 / left)


def _checked(given: Any, n_traits: int) -> Floats:
    loadings = finite_array("noise_loadings", given)
    loadings = np.atleast_2d(loadings) if loadings.size else np.empty((0, n_traits))
    if loadings.shape[1:] != (n_traits,):
        raise InputError(
            f"noise_loadings have shape {loadings.shape}. They need a row for each factor of the "
            f"noise and a column for each of {n_traits} traits."
        )
    return loadings
