"""The units in which priors that follow the traits are stated."""

import numpy as np

from ..base.arrays import Floats
from ..base.memo import once_for_each
from ..data import Data


@once_for_each
def trait_units(data: Data) -> tuple[Floats, Floats]:
    """Each trait's centre and sd in `data.values`.

    A trait's learned loadings, own sd and noise sd have the priors in `Mixed` after they are
    divided by this sd. A liability, and a trait that does not vary, have 0 and 1.
    """
    center = np.zeros(data.n_traits)
    unit = np.ones(data.n_traits)
    if data.standardize != "each":
        measured = ~data.discrete & data.observed.any(axis=0)
        center[measured] = np.nanmean(data.values[:, measured], axis=0)
        unit[measured] = np.nanstd(data.values[:, measured], axis=0)
    return center, np.where(unit > 1e-12 * np.abs(center), unit, 1.0)
