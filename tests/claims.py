"""Compare the numbers in a page's sentences and tables with estimates, within Monte Carlo error."""

import re
from typing import NamedTuple

import numpy as np

STANDARD_ERRORS = 4
# A page's own figures come from a converged fit, which is worth at least this many draws.
# A fit also keeps its latent values for this many.
PAGE_DRAWS = 400
# The end of a normal's 95% HPD interval has this many times the error of its mean.
END_OF_INTERVAL = 3.3
N_BLOCKS = 20

_NUMBER = r"(-?\d+(?:,\d{3})*(?:\.\d+)?)"
_MUST_BE_CLAIMED = re.compile(r"\d+\.\d+|\d+%")
_NOT_PROSE = re.compile(r"```.*?```|<!--.*?-->|\]\([^)]*\)|[*\[]", re.DOTALL)


class Range(NamedTuple):
    """The values that a page may show, before rounding."""

    low: float
    high: float

    def exp(self):
        return Range(np.exp(self.low), np.exp(self.high))


CITED = Range(-np.inf, np.inf)


class Page:
    """A page's text, without its code and the targets of its links."""

    def __init__(self, text):
        self._prose = " ".join(_NOT_PROSE.sub("", text).split())
        self._claimed = set()
        self._faults = []

    def says(self, words, *ranges):
        """The page has these words once, and the number at each # lies in its range."""
        pattern = _NUMBER.join(map(re.escape, words.split("#")))
        places = list(re.finditer(pattern, self._prose))
        if len(places) != 1:
            self._faults.append(f'"{words}" is on the page {len(places)} times')
            return
        self._claimed.update(range(*places[0].span()))
        for shown, (low, high) in zip(places[0].groups(), ranges, strict=True):
            rounding = 10.0 ** -len(shown.partition(".")[2]) / 2
            if not low - rounding <= float(shown.replace(",", "")) <= high + rounding:
                self._faults.append(f'{shown} in "{places[0][0]}" is not {low:.4g} to {high:.4g}')

    def cites(self, words):
        """These numbers are settings, or other people's results."""
        self.says(words, *[CITED] * words.count("#"))

    def faults(self):
        """What was wrong, and each decimal or percentage that nothing has claimed."""
        return self._faults + [
            f'nothing checks "{self._prose[max(found.start() - 30, 0) : found.end()]}"'
            for found in _MUST_BE_CLAIMED.finditer(self._prose)
            if found.start() not in self._claimed
        ]


def exactly(*values):
    return [Range(value, value) for value in values]


def near(value, error):
    """`error` is the standard error of the difference between this run and the page's."""
    return Range(value - STANDARD_ERRORS * error, value + STANDARD_ERRORS * error)


class Estimates:
    """Turns the rows of one fit's tables into ranges."""

    def __init__(self, fit):
        # The least of thousands of noisy sample sizes would be far too low.
        ess = fit.summary().filter(regex=r"^(loadings|scale)\[", axis=0)["ess"].quantile(0.1)
        self._n_draws = min(ess, PAGE_DRAWS)
        self._error = np.sqrt(1 / self._n_draws + 1 / PAGE_DRAWS)
        self._loadings = fit.draws["posterior"]["loadings"].values

    def mean(self, row, times=1):
        return near(row["mean"] * times, row["sd"] * abs(times) * self._error)

    def sd(self, row):
        return near(row["sd"], row["sd"] * self._error / np.sqrt(2))

    def percent(self, row):
        """The mean and the HPD interval of a share."""
        error = 100 * END_OF_INTERVAL * row["sd"] * self._error
        return [
            self.mean(row, 100),
            near(100 * row["lower"], error),
            near(100 * row["upper"], error),
        ]

    def mixture(self, row):
        """The same for a mixture of exact normals, whose ends are about as precise as its mean."""
        return [near(row[x], row["sd"] * self._error) for x in ("mean", "lower", "upper")]

    def errors(self, statistic):
        """The errors of a function of the loadings' draws, by a jackknife over blocks of them."""
        draws = np.concatenate(self._loadings)
        blocks = np.array_split(np.arange(len(draws)), N_BLOCKS)
        without = [statistic(np.delete(draws, block, axis=0)) for block in blocks]
        variance = (N_BLOCKS - 1) * np.var(without, axis=0)
        return np.sqrt(variance * (1 + self._n_draws / PAGE_DRAWS))
