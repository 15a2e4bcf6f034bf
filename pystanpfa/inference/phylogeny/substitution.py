"""The substitution model: its parameters as a point in space, their prior, and its matrices."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ...base.arrays import Floats
from ...data.sequences import Sequences
from ...likelihood.compiled import kernel
from ...model.terms.trees.phylogeny import EXCHANGES, LOG_KAPPA, MEAN_GAMMA_SHAPE, Phylogeny

_TRANSITIONS = np.isin(EXCHANGES, ("AG", "CT"))


class Substitution(NamedTuple):
    """Over a length t, the chances of change are I + the sum of expm1(decay * t) * projection."""

    frequencies: Floats
    decays: Floats
    projections: Floats
    site_rates: Floats

    @classmethod
    def of(cls, exchange_rates: Floats, frequencies: Floats, site_rates: Floats) -> "Substitution":
        """The reversible model with these parameters, scaled to one substitution per unit."""
        return cls(frequencies, *_spectrum(exchange_rates, frequencies), site_rates)


@kernel
def _spectrum(exchange_rates: Floats, frequencies: Floats) -> tuple[Floats, Floats]:
    # The rates of change, made symmetric by the square roots of the frequencies.
    symmetric = np.zeros((4, 4))
    pair = 0
    total = 0.0
    for i in range(4):
        for j in range(i + 1, 4):
            rate = exchange_rates[pair]
            symmetric[i, j] = symmetric[j, i] = rate * math.sqrt(frequencies[i] * frequencies[j])
            symmetric[i, i] -= rate * frequencies[j]
            symmetric[j, j] -= rate * frequencies[i]
            total = total + 2 * rate * frequencies[i] * frequencies[j]
            pair = pair + 1
    values, axes = np.linalg.eigh(symmetric)
    # The last eigenvalue is 0, and adds nothing.
    decays = np.empty(3)
    projections = np.empty((3, 4, 4))
    for k in range(3):
        decays[k] = values[k] / total
        for i in range(4):
            for j in range(4):
                odds = frequencies[j] / frequencies[i]
                projections[k, i, j] = axes[i, k] * axes[j, k] * math.sqrt(odds)
    return decays, projections


def gamma_rates(shape: float, count: int) -> Floats:
    """The medians of equally likely parts of a gamma distribution, scaled to a mean of 1."""
    rates = gammaincinv(shape, (np.arange(count) + 0.5) / count)
    rates[-1] = max(rates[-1], 1e-300)  # Under a tiny shape all of them underflow.
    return np.asarray(rates * (count / rates.sum()))


class Coordinates:
    """Logarithms: of the bases' odds against T, the exchanges or kappa, and the gamma shape."""

    def __init__(self, phylogeny: Phylogeny) -> None:
        self._is_hky = phylogeny.substitution == "hky"
        self._count = phylogeny.gamma_categories
        self._exchanges = slice(3, 4 if self._is_hky else 8)
        self.size = self._exchanges.stop + (self._count > 1)

    def start(self, sequences: Sequences) -> Floats:
        counts = np.array([(sequences.states == 1 << base).sum() for base in range(4)]) + 1.0
        point = np.zeros(self.size)
        point[:3] = np.log(counts[:3] / counts[3])
        point[self._exchanges] = 1.0 if self._is_hky else _TRANSITIONS[:-1]
        return point

    def values(self, point: Floats) -> dict[str, Any]:
        """By their names in `Phylogeny.parameters`."""
        values: dict[str, Any] = {"base_frequencies": _shares(point[:3], 1.0)[0]}
        if self._is_hky:
            values["kappa"] = math.exp(point[3])
        else:
            values["exchange_rates"] = _shares(point[self._exchanges], 6.0)[0]
        return values | ({"gamma_shape": math.exp(point[-1])} if self._count > 1 else {})

    def at(self, point: Floats) -> tuple[Substitution, float]:
        """The model, and the log prior density of the point."""
        (frequencies, log_prior) = _shares(point[:3], 1.0)
        rates = np.ones(1)
        if self._is_hky:
            exchanges = np.exp(_TRANSITIONS * point[3])
            log_prior -= ((point[3] - LOG_KAPPA[0]) / LOG_KAPPA[1]) ** 2 / 2
        else:
            exchanges, of_exchanges = _shares(point[self._exchanges], 6.0)
            log_prior += of_exchanges
        if self._count > 1:
            shape = math.exp(point[-1])
            rates = gamma_rates(shape, self._count)
            log_prior += point[-1] - shape / MEAN_GAMMA_SHAPE
        return Substitution.of(exchanges, frequencies, rates), float(log_prior)


@kernel
def _shares(log_odds: Floats, total: float) -> tuple[Floats, float]:
    """Parts of a total from their odds against the last, and the flat Dirichlet's log density."""
    parts = np.ones(len(log_odds) + 1)
    whole = 1.0
    log_density = 0.0
    for i in range(len(log_odds)):
        parts[i] = math.exp(log_odds[i])
        whole = whole + parts[i]
        log_density = log_density + log_odds[i]
    for i in range(len(parts)):
        parts[i] *= total / whole
    return parts, log_density - len(parts) * math.log(whole)
