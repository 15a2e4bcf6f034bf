"""Discrete traits whose frequencies the fit misses, or meets only by spending a factor on them."""

import numpy as np
from scipy.special import ndtr

from ...base.arrays import Floats
from ...data import Data
from .completions import Completion
from .result import CheckResult

LIMIT = 0.1
# Traits vary together if their association passes a one-sided test at 5%.
_CLEAR_ASSOCIATION = 1.645


class Frequencies:
    """The gap between a discrete trait's observed frequencies and those that the fit expects.

    A binary trait has no intercept, so a factor that is far from 0 in all taxa can stand in for
    one. That meets the frequency, but makes all rare traits load together. So the check
    "intercept" measures how much of the frequency is due to the factors' means.
    """

    def __init__(self, data: Data) -> None:
        self._data = data
        self._discrete = np.flatnonzero(data.discrete)
        # One column for each cut point of each trait: the event that a taxon lies below it.
        counts = [len(data.traits[j].levels) - 1 for j in self._discrete]
        self._trait = np.repeat(self._discrete, counts)
        level = np.concatenate([np.arange(count) for count in counts])
        self._seen = data.observed[:, self._trait]
        self._below = (data.values[:, self._trait] <= level).sum(axis=0)
        self._has_cuts = np.isin(self._trait, list(data.cutpoint_slices))

    def measure(self, state: Completion) -> Floats:
        """Each count's mean and variance, both again with centred factors, and the offsets.

        A trait's offset is what the factors' means add to it, in units of its sd.
        """
        gaussian = state.gaussian
        cuts = np.zeros(len(self._trait))
        cuts[self._has_cuts] = gaussian.draw.values.get("cutpoints", ())
        margin = cuts - state.fitted[:, self._trait]
        offsets = state.tip_factors.mean(axis=0) @ gaussian.loadings
        parts = []
        for shifted in (margin, margin + offsets[self._trait]):
            chance = ndtr(shifted * np.sqrt(gaussian.precision[self._trait])) * self._seen
            parts += [chance.sum(axis=0), (chance * (1 - chance)).sum(axis=0)]
        sds = np.sqrt(state.fitted.var(axis=0) + 1 / gaussian.precision)
        return np.concatenate([*parts, offsets / sds])

    def results(self, measures: list[Floats]) -> list[CheckResult]:
        """From `measure` of every draw."""
        counts, offsets = np.split(np.mean(measures, axis=0), [4 * len(self._trait)])
        expected, variance, centred, centred_variance = counts.reshape(4, -1)

        gap, p_value = self._judged(self._below - expected, variance)
        columns = [np.flatnonzero(self._trait == j) for j in self._discrete]
        worst = [each[np.lexsort((-gap[each], p_value[each]))[0]] for each in columns]
        p_value = p_value[worst] * [len(each) for each in columns]
        names = [self._data.trait_names[j] for j in self._discrete]
        missed = CheckResult("frequency", LIMIT, names, gap[worst], p_value)

        binary = ~self._has_cuts
        gap, p_value = (x[binary] for x in self._judged(expected - centred, centred_variance))
        if not self._stand_in(offsets):
            p_value = np.ones(len(gap))
        names = [self._data.trait_names[j] for j in self._trait[binary]]
        return [missed, CheckResult("intercept", LIMIT, names, gap, p_value)]

    def _judged(self, difference: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A difference of counts as a share of the taxa, and its p-value."""
        # Counts are whole, and a count that is all but certain is far from normal.
        z = np.maximum(np.abs(difference) - 0.5, 0) / np.sqrt(np.maximum(variance, 1.0))
        return np.abs(difference) / np.maximum(self._seen.sum(axis=0), 1), 2 * ndtr(-z)

    def _stand_in(self, offsets: Floats) -> bool:
        """Whether the factors' means stand in for intercepts, and are not just the root's value."""
        data = self._data
        if data.standardize != "none" and not data.discrete.all():
            # Centred traits leave no room for a mean in any factor that they load on.
            return True
        return _association(data, offsets) < _CLEAR_ASSOCIATION


def _association(data: Data, offsets: Floats) -> float:
    """A z-score for traits varying together over the taxa in the way that their offsets agree."""
    counts = np.maximum(data.observed.sum(axis=0), 1)
    centred = np.nan_to_num(data.values - np.nansum(data.values, axis=0) / counts)
    sds = np.sqrt((centred**2).sum(axis=0) / counts)
    terms = centred * offsets / np.where(sds > 0, sds, 1.0)
    squares = (terms**2).sum(axis=1)
    products = (terms.sum(axis=1) ** 2 - squares).sum()
    variance = 2 * (squares**2 - (terms**4).sum(axis=1)).sum()
    return float(products / np.sqrt(variance)) if variance > 0 else np.inf
