"""The pilot: finding the posterior's modes from several starts.

A chain stays in the mode where it starts, with a fine R-hat, so both samplers start from the best
mode found here and rivals are reported.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Floats
from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...errors import InputError
from ...likelihood.observations import Observations
from ...model import Mode, Model
from ...model.identification import Identification, orthogonalized
from ...model.likelihood import Likelihood
from ...model.survey import principal_loadings, random_loadings, trait_variances
from ...model.terms.discrete.scores import normal_scores
from ...model.terms.loadings.pilot_prior import factor_prior
from ..execution import single_threaded_blas
from ..settings import Settings
from . import starts
from .ascent import Point, Surface

RIVAL_GAP = 10.0
_FIRST_STARTS = 8
_ROUGH = 0.02
_FINE = 1e-4
_VANISHED = 0.05


@dataclass(frozen=True, eq=False)
class _Summit:
    point: Point
    position: float
    n_starts: int = 1


def find_modes(
    data: Data,
    model: Model,
    settings: Settings,
    progress: Progress,
    *,
    max_starts: int = 32,
    guess: Mode | None = None,
) -> list[Mode]:
    """The distinct modes found, best first.

    A few starts are tried, and up to `max_starts` if they end in different places. `guess`, which
    may have another number of factors, is one of them. With `settings.init` there is no other.
    """
    with single_threaded_blas():
        return _Pilot(data, model, settings, progress).search(max_starts, guess)


class _Pilot:
    def __init__(self, data: Data, model: Model, settings: Settings, progress: Progress) -> None:
        self.data = data
        self.model = model
        self.init = settings.init
        self.progress = progress
        self.rng = settings.rng(Stream.PILOT)
        values, self.cutpoints = normal_scores(data, model.liability_precision)
        self.seen = Observations(values)
        self.variance = trait_variances(self.seen)
        self.tree = 0
        free = model.free_loadings(data)
        # Any loadings can be rotated into the other constraints, at the same density.
        free |= model.prior.constraint != "mask"
        self.surface = Surface(
            Likelihood(data, model, self.seen),
            factor_prior(data, model),
            free,
            progress,
        )

    def search(self, max_starts: int, guess: Mode | None) -> list[Mode]:
        if self.init is not None:
            max_starts = 1
        first = self._first_start(guess)
        n_first = min(_FIRST_STARTS, max_starts)
        self.progress.stage("Looking for modes", n_first)
        summits = [self._climb(first, self.model.process.prior_mode())]
        if len(self.data.trees) > 1:
            self.tree = self._likeliest_tree(summits[0])
            summits = [self._climb(summits[0].point, summits[0].position)]
        summits = [self._fit_process(summits[0])]
        position = summits[0].position
        # Most starts end on that summit, and need no further cycle to show that they have.
        known = summits[0].point.log_density - self.model.process.log_prior(position)
        known = np.nan if self.model.prior.shrinks else known  # There it includes a volume.

        def climb_from_random(count: int) -> list[_Summit]:
            return [self._climb(self._random_start(), position, known) for _ in range(count)]

        summits = self._polished(summits + climb_from_random(n_first - 1))
        if len(summits) > 1 and max_starts > n_first:
            self.progress.stage("Looking further, as modes compete", max_starts - n_first)
            summits = self._polished(summits + climb_from_random(max_starts - n_first))
        n_tries = self.model.n_factors - 1 if max_starts > n_first else 0
        for _ in range(n_tries):
            best = summits[0]
            summits = self._distinct(summits + self._with_another_factor(best))
            if summits[0].point.log_density < best.point.log_density + 1:
                break
        if self.model.prior.shrinks and self.init is None:
            summits = self._distinct(summits + self._with_fewer_factors(summits[0]))
        if len(summits) > 1:
            summits = self._distinct([self._fit_process(summit) for summit in summits])
        if not np.isfinite(summits[0].point.log_density):
            raise InputError(
                "the likelihood overflows at these traits' scale. Standardise them "
                "(--standardize each), or change their units."
            )
        return [self._mode(summit) for summit in summits]

    def _random_start(self) -> Point:
        loadings = random_loadings(self.variance, self.model.n_factors, self.rng)
        return Point(loadings, 2 / self.variance)

    def _first_start(self, guess: Mode | None) -> Point:
        start = self._random_start()
        if guess is None:
            loadings = principal_loadings(self.seen, start.loadings, self.variance)
            start = replace(start, loadings=loadings)
        else:
            loadings = np.concatenate([guess.loadings, 0.3 * start.loadings])
            start = Point(loadings[: self.model.n_factors], guess.precision)
        return start if self.init is None else starts.given_start(self.data, self.init, start)

    def _held(self, position: float, tree: int) -> dict[str, float]:
        """The parameters that a climb leaves alone."""
        process = self.model.process
        return {process.parameter: process.constrained(position), "tree": tree}

    def _ascend(
        self, start: Point, position: float, tolerance: float, known: float = np.nan
    ) -> _Summit:
        precision = np.where(self.data.discrete, self.model.liability_precision, start.precision)
        start = Point(start.loadings * self.surface.free, precision)
        top = self.surface.climb(start, self._held(position, self.tree), tolerance, known)
        log_density = top.log_density + self.model.process.log_prior(position)
        return _Summit(replace(top, log_density=log_density), position)

    def _climb(self, start: Point, position: float, known: float = np.nan) -> _Summit:
        summit = self._ascend(start, position, _ROUGH, known)
        self.progress.advance()
        return summit

    def _with_another_factor(self, summit: _Summit) -> list[_Summit]:
        """The rivals in which the weakest factor gives way to one that may have been missed."""
        top = summit.point
        seen = self.seen
        found = []
        if not np.isfinite(top.log_density):
            return []
        mean = self.surface.at(top, self._held(summit.position, self.tree)).moments()[0]
        residuals = seen.minus(mean[: len(seen.values)] @ top.loadings).values
        kept = orthogonalized(top.loadings)[:-1]
        for missed in starts.missed_factors(residuals, seen.counts, self.rng):
            start = Point(np.vstack([kept, missed / np.sqrt(top.precision)]), top.precision)
            other = self._ascend(start, summit.position, _ROUGH)
            is_close = other.point.log_density > top.log_density - RIVAL_GAP
            if is_close and not self._same(top, other.point):
                found.append(replace(other, n_starts=0))
        return self._polished(found)

    def _with_fewer_factors(self, summit: _Summit) -> list[_Summit]:
        """The summits with the last factors shrunk to nothing, for as long as that is better."""
        found = [summit]
        for kept in range(self.model.n_factors - 1, 0, -1):
            loadings = found[-1].point.loadings.copy()
            loadings[kept:] = 0
            start = Point(loadings, found[-1].point.precision)
            found.append(replace(self._ascend(start, summit.position, _FINE), n_starts=0))
            if found[-1].point.log_density < found[-2].point.log_density - 1:
                break
        return found[1:]

    def _likeliest_tree(self, summit: _Summit) -> int:
        def log_likelihood(tree: int) -> float:
            return self.surface.at(summit.point, self._held(summit.position, tree)).log_likelihood

        return max(range(len(self.data.trees)), key=log_likelihood)

    def _fit_process(self, summit: _Summit) -> _Summit:
        """Move the process's parameter uphill, the rest following, with halving steps."""
        best = summit
        step = 1.0
        while self.model.process.parameter and abs(step) > 0.05:
            for direction in (step, -step):
                tried = self._ascend(best.point, best.position + direction, _ROUGH)
                if tried.point.log_density > best.point.log_density + _ROUGH:
                    best = tried
                    step = direction
                    break
            else:
                step /= 3
        return replace(best, n_starts=summit.n_starts)

    def _polished(self, summits: list[_Summit]) -> list[_Summit]:
        """The distinct summits, climbed to the very top so that a plateau is not taken for one."""
        return self._distinct(
            [
                replace(self._ascend(top.point, top.position, _FINE), n_starts=top.n_starts)
                for top in self._distinct(summits)
            ]
        )

    def _distinct(self, summits: list[_Summit]) -> list[_Summit]:
        kept: list[_Summit] = []
        for summit in sorted(summits, key=lambda top: -top.point.log_density):
            for index, better in enumerate(kept):
                if self._same(better.point, summit.point):
                    kept[index] = replace(better, n_starts=better.n_starts + summit.n_starts)
                    break
            else:
                if not kept or np.isfinite(summit.point.log_density):
                    kept.append(summit)
        return kept

    def _same(self, one: Point, other: Point) -> bool:
        """Whether the points have nearly the same L'L and precisions.

        A weak factor often has a small summit of its own at zero, which chains cross freely. So
        points that differ in how many factors vanish are compared on those that both have.
        """
        # Differences within the sampling error of so few taxa are no rivalry.
        allowed = max(0.02, 0.5 / np.sqrt(self.data.n_taxa))
        a, b = (self._present_factors(point) for point in (one, other))
        if len(a) != len(b):
            a = a[: len(b)]
            b = b[: len(a)]
            allowed *= 2
        elif np.abs(np.log(one.precision / other.precision)).max() > 4 * allowed:
            return False
        size = ((a @ a.T) ** 2).sum()
        apart = size + ((b @ b.T) ** 2).sum() - 2 * ((a @ b.T) ** 2).sum()
        return bool(apart <= allowed**2 * size + 1e-4)

    def _present_factors(self, point: Point) -> Floats:
        """Orthogonal loadings in the traits' sds, largest first, without those that vanish."""
        loadings = orthogonalized(point.loadings / np.sqrt(self.variance))
        return loadings[(loadings**2).sum(axis=1) > _VANISHED**2]

    def _mode(self, summit: _Summit) -> Mode:
        process = self.model.process
        point = summit.point
        value = process.constrained(summit.position) if process.parameter else np.nan
        values = {
            "loadings": Identification(self.data, self.model).in_frame(point.loadings),
            "precision": point.precision,
            "cutpoints": self.cutpoints,
        }
        return Mode(
            values,
            process_value=value,
            tree=self.tree,
            log_density=float(point.log_density),
            n_starts=summit.n_starts,
        )
