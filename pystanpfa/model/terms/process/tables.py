"""What the data say about the process: its parameter beside its prior, and in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincinv, ndtr

from ....base.arrays import Floats
from ...identification import Identification
from ...term import Draws

_TAIL = 0.025
_POINTS = (0.5, _TAIL, 1 - _TAIL)
_COLUMNS = (
    *("parameter", "factor", "unit", "mean", "sd", "lower", "upper", "median"),
    *("prior_median", "prior_lower", "prior_upper"),
)
# The data speak against Brownian motion once they make it this many times less probable.
_STRONG_EVIDENCE = 10
# Below this prior probability, no draws are expected near Brownian motion whatever the data.
_LEAST_PRIOR = 0.001


@dataclass(frozen=True)
class _OrderStatistic:
    """The distribution of the `rank`-th smallest of `size` independent draws from `each`."""

    each: Any
    rank: int
    size: int

    def sf(self, x: float) -> float:
        return float(betainc(self.size + 1 - self.rank, self.rank, self.each.sf(x)))

    def ppf(self, shares: tuple[float, ...]) -> Any:
        return self.each.ppf(betaincinv(self.rank, self.size + 1 - self.rank, shares))


def process_table(fit: Draws, tail: float = _TAIL) -> pd.DataFrame:
    """Equal-tailed intervals, since a highest-density one hides a half-life's long tail."""
    process = fit.model.process
    points = (0.5, tail, 1 - tail)
    rows = []
    if process.parameter in fit.reported:
        heights = _heights(fit)
        for factor, draws in _draws_by_factor(fit).items():
            for unit, power in process.wording.units.items():
                values = draws * heights**power
                median, lower, upper = np.quantile(values, points)
                prior = _factor_prior(fit, factor).ppf(points) * heights.mean() ** power
                spread = values.std(ddof=min(len(values) - 1, 1))
                estimates = (values.mean(), spread, lower, upper, median)
                rows.append((process.parameter, factor, unit, *estimates, *prior))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype({"factor": "Int64"})


def process_statement(fit: Draws) -> str:
    """Whether the data tell the process from Brownian motion. Empty for Brownian motion itself."""
    if fit.model.process.parameter not in fit.reported:
        return ""
    sentences = [_statement(fit, *each) for each in _draws_by_factor(fit).items()]
    if not fit.converged:
        sentences.insert(0, "The fit did not converge, so what follows may be wrong.")
    return " ".join(sentences)


def _statement(fit: Draws, factor: int | None, draws: Floats) -> str:
    wording = fit.model.process.wording
    prior = _factor_prior(fit, factor)
    low, high = wording.brownian
    before = prior.sf(low) - prior.sf(high)
    after = _chance_within(draws, low, high)
    # The shortest of many half-lives is seldom long, even under a prior that lets each be so.
    unsorted = fit.model.process.prior()
    if unsorted.sf(low) - unsorted.sf(high) < _LEAST_PRIOR:
        finding = "the prior all but rules out Brownian motion, so this fit cannot test it"
    elif after * (1 - before) * _STRONG_EVIDENCE < before * (1 - after) and after < _TAIL:
        finding = f"the data favour {wording.process} over Brownian motion"
    else:
        finding = f"the data cannot tell {wording.process} from Brownian motion"
    opening = f"For factor {factor}, {finding}" if factor else finding[0].upper() + finding[1:]
    (unit, _), *others = wording.units.items()
    estimates = [_in_words(np.quantile(draws, _POINTS), unit)]
    if not np.allclose(heights := _heights(fit), 1):
        estimates += [_in_words(np.quantile(draws * heights**p, _POINTS), u) for u, p in others]
    return (
        f"{opening}: {wording.parameter} is {', or '.join(estimates)}, "
        f"against {_in_words(prior.ppf(_POINTS), unit)} under the prior."
    )


def _chance_within(draws: Floats, low: float, high: float) -> float:
    """The share of draws in a range, or a fitted normal's if larger: draws can miss by luck."""
    counted = np.mean((draws >= low) & (draws <= high))
    if np.isinf(high):
        draws = np.log(draws)
        low = np.log(low)
    if not (sd := draws.std()):
        return 1.0
    distance = max(low - draws.mean(), draws.mean() - high)
    return float(max(counted, ndtr(-distance / sd)))


def _in_words(points: Floats, unit: str) -> str:
    median, lower, upper = (
        np.format_float_positional(x, precision=3, fractional=False, trim="-") for x in points
    )
    return f"{median} {unit}".rstrip() + f" (95%: {lower} to {upper})"


def _draws_by_factor(fit: Draws) -> dict[int | None, Floats]:
    draws = fit.flat(fit.model.process.parameter)
    if draws.ndim == 1:
        return {None: draws}
    return {k + 1: draws[:, k] for k in range(draws.shape[1])}


def _heights(fit: Draws) -> Floats:
    """The height of each draw's tree, in the tree's own units."""
    used, which = np.unique(fit.trees_at(), return_inverse=True)
    return np.array([fit.data.trees[tree].height for tree in used])[which]


def _factor_prior(fit: Draws, factor: int | None) -> Any:
    """The prior of the parameter as it is reported, which is after any sorting of the factors."""
    ranks = Identification(fit.data, fit.model).process_ranks()
    rank, size = ranks[factor - 1] if factor else (1, 1)
    prior = fit.model.process.prior()
    return prior if size == 1 else _OrderStatistic(prior, rank, size)
