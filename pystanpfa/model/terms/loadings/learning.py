"""The prior of loadings whose scales are learned from the data, in units of the traits' sds."""

from dataclasses import dataclass

import numpy as np

from ....base.arrays import Bools, Floats
from ...distributions import HalfStudentT, LearnedCovariance

_QUADRATURE_POINTS = 400


@dataclass(frozen=True, eq=False)
class Learning:
    """The last factors, which are free to rotate, share a `covariance`. Each other has an `sd`."""

    covariance: LearnedCovariance
    sd: HalfStudentT

    def log_density(self, loadings: Floats, free: Bools, n_alone: int) -> Floats:
        """Of (..., factor, trait), with the covariance and the sds integrated out."""
        total = self.covariance.logpdf(loadings[..., n_alone:, :][..., free[-1]])
        for k in range(n_alone):
            total += self._of_one_factor(loadings[..., k, free[k]])
        return total

    def draw(self, shape: tuple[int, int, int], n_alone: int, rng: np.random.Generator) -> Floats:
        """(draw, factor, trait), before any is held at zero."""
        count, n_factors, n_traits = shape
        alone = rng.standard_normal((count, n_alone, n_traits))
        alone *= self.sd.rvs((count, n_alone, 1), rng)
        rotating = self.covariance.rvs((count, n_factors - n_alone, n_traits), rng)
        return np.concatenate([alone, rotating], axis=1)

    def stan_data(self) -> dict[str, float]:
        return {"row_scale": self.sd.scale, "wishart_scale": self.covariance.scale}

    def describe(self, n_factors: int, n_rotating: int) -> str:
        """The sentence on how the loadings' scales were learned."""
        parts = []
        whose_rotating = "a trait's"
        if n_rotating < n_factors:
            whose = "factor 1's" if n_rotating else "each factor's"
            whose_rotating = "a trait's other"
            parts.append(f"standard deviation of {whose} loadings had {self.sd.describe()}")
        if n_rotating:
            prior = self.covariance.describe(n_rotating)
            parts.append(f"covariance of {whose_rotating} loadings had {prior}")
        return f"The {', and the '.join(parts)}."

    def _of_one_factor(self, loadings: Floats) -> Floats:
        """Normal entries, with their sd integrated out on a grid of its log."""
        n = loadings.shape[-1]
        steps = np.linspace(-8 / np.sqrt(2 * n), 12 / np.sqrt(2 * n) + 30 / n, _QUADRATURE_POINTS)
        log_sd = 0.5 * np.log((loadings**2).mean(axis=-1, keepdims=True)) + steps
        of_loadings = (1 - n) * log_sd - 0.5 * n * np.exp(-2 * steps)
        return np.logaddexp.reduce(self.sd.logpdf(np.exp(log_sd)) + of_loadings, axis=-1)
