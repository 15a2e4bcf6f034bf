"""The substitution model: its parameters as a point in space, their prior, and its matrices."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ...arrays import Floats
from ...model.phylogeny import EXCHANGES, LOG_KAPPA, MEAN_GAMMA_SHAPE, Phylogeny
from ...sequences import BASES, Sequences

_PAIRS = tuple(np.array(list(combinations(range(len(BASES)), 2))).T)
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
        symmetric, root = np.zeros((4, 4)), np.sqrt(frequencies)
        symmetric[_PAIRS] = symmetric[_PAIRS[::-1]] = exchange_rates
        leaving = symmetric @ frequencies
        generator = (symmetric * np.outer(root, root) - np.diag(leaving)) / (frequencies @ leaving)
        # The last eigenvalue is 0, and adds nothing.
        decays, axes = np.linalg.eigh(generator)
        projections = (axes.T / root)[:3, :, None] * (axes.T * root)[:3, None, :]
        return cls(frequencies, decays[:3].copy(), np.ascontiguousarray(projections), site_rates)


def gamma_rates(shape: float, count: int) -> Floats:
    """The medians of equally likely parts of a gamma distribution, scaled to a mean of 1."""
    rates = gammaincinv(shape, (np.arange(count) + 0.5) / count)
    rates[-1] = max(rates[-1], 1e-300)  # Under a tiny shape all of them underflow.
    return np.asarray(rates * (count / rates.sum()))


class Coordinates:
    """Logarithms: of the bases' odds against T, the exchanges or kappa, and the gamma shape."""

    def __init__(self, phylogeny: Phylogeny) -> None:
        self._is_hky, self._count = phylogeny.substitution == "hky", phylogeny.gamma_categories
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
        positive = np.exp(point)
        values: dict[str, Any] = {"base_frequencies": _shares(positive[:3])}
        if self._is_hky:
            values["kappa"] = positive[3]
        else:
            values["exchange_rates"] = len(EXCHANGES) * _shares(positive[self._exchanges])
        return values | ({"gamma_shape": positive[-1]} if self._count > 1 else {})

    def at(self, point: Floats) -> tuple[Substitution, float]:
        """The model, and the log prior density of the point."""
        values = self.values(point)
        frequencies, rates = values["base_frequencies"], np.ones(1)
        log_prior = np.log(frequencies).sum()
        if self._is_hky:
            exchanges = np.where(_TRANSITIONS, values["kappa"], 1.0)
            log_prior -= ((point[3] - LOG_KAPPA[0]) / LOG_KAPPA[1]) ** 2 / 2
        else:
            exchanges = values["exchange_rates"]
            log_prior += np.log(exchanges).sum()
        if self._count > 1:
            rates = gamma_rates(values["gamma_shape"], self._count)
            log_prior += point[-1] - values["gamma_shape"] / MEAN_GAMMA_SHAPE
        return Substitution.of(exchanges, frequencies, rates), float(log_prior)


def _shares(odds: Floats) -> Floats:
    return np.append(odds, 1.0) / (odds.sum() + 1)
