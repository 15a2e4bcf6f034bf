"""The priors that the built-in terms share. Each has its density, its draws and its words here.

They answer to `logpdf` and `rvs` as SciPy's do, but their densities are right only up to a
constant. A `unit` is a trait's sd, of which the prior's settings are multiples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..errors import InputError
from ..likelihood.densities import log_floor, log_half_t

BATCH = 20_000
_MOST_TRIES = 20_000_000

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Normal:
    mean: Any
    sd: Any
    unit: Any = 1.0

    def logpdf(self, values: Floats) -> Floats:
        z = (values / self.unit - self.mean) / self.sd
        return -0.5 * z**2 - np.log(math.sqrt(2 * math.pi) * self.sd)

    def rvs(self, size: Shape, random_state: np.random.Generator) -> Floats:
        return self.unit * random_state.normal(self.mean, self.sd, size)


@dataclass(frozen=True, eq=False)
class HalfStudentT:
    """The prior of an sd. Its density is multiplied by exp(-floor / sd²)."""

    degrees: float
    scale: float
    unit: Any = 1.0
    floor: float = 0.0

    @property
    def scales(self) -> Any:
        """The scale in each trait's own units."""
        return self.scale * self.unit

    @property
    def floors(self) -> Any:
        return self.floor * self.unit**2

    def logpdf(self, sd: Floats) -> Floats:
        half = self.degrees / 2
        at_zero = math.lgamma(half + 0.5) - math.lgamma(half)
        at_zero -= math.log(math.sqrt(self.degrees * math.pi) * self.scale)
        density = at_zero + log_half_t(sd, self.scales, self.degrees)
        return density + log_floor(sd, self.floors) if self.floor else density

    def rvs(self, size: Shape, random_state: np.random.Generator) -> Floats:
        def without_floor(shape: Shape) -> Floats:
            return self.scale * np.abs(random_state.standard_t(self.degrees, shape))

        def batch() -> Floats:
            tried = without_floor((BATCH,))
            return tried[random_state.random(BATCH) < np.exp(log_floor(tried, self.floor))]

        if not self.floor:
            return self.unit * without_floor(size)
        fault = "noise_floor is too far above noise_scale for the noise to be drawn. Lower it"
        return self.unit * accepted(batch, math.prod(size), fault).reshape(size)

    def describe(self) -> str:
        words = f"a half-Student-t({self.degrees:g}, 0, {self.scale:g}) prior"
        return f"{words} multiplied by exp(-{self.floor:g} / sd²)" if self.floor else words


@dataclass(frozen=True, eq=False)
class CutHalfNormal:
    """The prior of an sd that cannot exceed `most`."""

    scale: float
    most: float

    def logpdf(self, sd: Floats) -> Floats:
        return np.where((sd >= 0) & (sd <= self.most), -0.5 * (sd / self.scale) ** 2, -np.inf)

    def rvs(self, size: Shape, random_state: np.random.Generator) -> Floats:
        return self._quantile(random_state.random(size))

    def median(self) -> float:
        return float(self._quantile(0.5))

    def support(self) -> tuple[float, float]:
        return 0.0, self.most

    def describe(self) -> str:
        return f"a half-normal(0, {self.scale:g}) prior cut off at {self.most:g}"

    def _quantile(self, share: Any) -> Floats:
        from scipy.special import erfinv

        width = self.scale * math.sqrt(2)
        return width * erfinv(share * math.erf(self.most / width))


@dataclass(frozen=True, eq=False)
class LearnedCovariance:
    """Loadings (..., factor, trait) with Normal(0, Psi) columns, and Psi integrated out.

    Psi is InverseWishart(the number of factors + 1, scale * I).
    """

    scale: float

    def logpdf(self, loadings: Floats) -> Floats:
        """One number for each matrix."""
        size, n_traits = loadings.shape[-2:]
        squares = loadings @ loadings.swapaxes(-1, -2) + self.scale * np.eye(size)
        return -0.5 * (size + 1 + n_traits) * np.linalg.slogdet(squares)[1]

    def rvs(self, size: Shape, random_state: np.random.Generator) -> Floats:
        count, n_factors, _ = size
        root = random_state.standard_normal((count, n_factors, n_factors + 1))
        wishart = root @ root.swapaxes(1, 2) / self.scale
        return np.linalg.cholesky(np.linalg.inv(wishart)) @ random_state.standard_normal(size)

    def describe(self, n_factors: int) -> str:
        return f"an inverse-Wishart({n_factors + 1}, {self.scale:g} I) prior"


def accepted(batch: Callable[[], Floats], count: int, fault: str) -> Floats:
    """`count` draws, from a function that gives those that it accepts out of `BATCH` tries."""
    found = [batch()]
    n_found = len(found[0])
    while n_found < count:
        if len(found) * BATCH > max(_MOST_TRIES, 10 * count):
            raise InputError(f"{fault}, or leave out prior=True.")
        found.append(batch())
        n_found += len(found[-1])
    return np.concatenate(found)[:count]
