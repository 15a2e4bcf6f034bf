"""The log densities of the sds' priors, up to a constant, and their slopes.

These plain functions serve arrays of draws as they are, and the kernels once compiled.
"""

from typing import Any

import numpy as np


def log_half_t(sd: Any, scale: Any, degrees: float) -> Any:
    return -(degrees + 1) / 2 * np.log1p(sd * sd / (degrees * scale * scale))


def half_t_spread(variance: Any, scale: Any, degrees: float) -> Any:
    """The density is this to the power -(degrees + 1) / 2. It serves the `lanes` too."""
    return 1.0 + variance / (degrees * scale * scale)


def half_t_slope(sd: Any, scale: Any, degrees: float) -> Any:
    """The derivative of `log_half_t` by the sd."""
    return -(degrees + 1) * sd / (degrees * scale * scale + sd * sd)


def log_floor(sd: Any, floor: Any) -> Any:
    """What keeps the sd of noise away from 0."""
    return -floor / (sd * sd)
