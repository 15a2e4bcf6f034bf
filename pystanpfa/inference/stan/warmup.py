"""The chains' starts and warm-up. They see only Stan's unconstrained space, so suit any program.

Once the chains have settled, the warm-up runs windows of draws, each at a fixed step size.
The metric and the step are fitted to all chains together, so it needs far fewer draws than Stan's
own warm-up. As no step size is tried out within a window, a divergence there is a real warning.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize

from ...base.arrays import Floats
from ...base.progress import Progress
from ...base.streams import Stream
from ...errors import InputError
from ..settings import Settings
from . import metric
from .engine import MAX_DEPTH, Engine, Point, StanOutput, Tuning, usable

if TYPE_CHECKING:
    from .cmdstan import CmdStanEngine
    from .embedded import EmbeddedEngine

_SETTLING_DRAWS = 12
_SETTLING_DEPTH = 6
# Under CmdStan, which has no first metric from the curvature.
_ADAPTING_DRAWS = 100
# Draws in each window, summed over the chains. Usually only the first three are run.
_WINDOWS = (100, 200, 200, 300, 400, 600, 600, 400)
_USUAL_WINDOWS = 3
_WINDOW_DEPTH = 8
# Below this `metric.misfit` the posterior is nearly normal, so one window and long steps are safe.
_NEARLY_NORMAL = 0.06
# The acceptance to aim at rises with the misfit, between these points.
_MISFITS = (_NEARLY_NORMAL, 0.08, 0.3)
_ACCEPTANCES = (0.76, 0.89, 0.95)
_MOST_ACCEPT = 0.995
# On a normal posterior NUTS crosses to the opposite side, at much the same distance from the mean.
# Paths of this length cost half as much, and both position and distance are nearly independent.
_NORMAL_PATH = 2.3
_POLISH_STEPS = 60
THOROUGH_STEPS = 400
_SPREAD = 1.5


def tune(
    engine: EmbeddedEngine, center: Floats, settings: Settings, progress: Progress
) -> tuple[list[Point], Tuning]:
    """Warmed-up starts, a metric and a step size, from an unconstrained point at a mode."""
    rng = settings.rng(Stream.NUTS_TUNING)
    inv_metric = metric.from_curvature(engine.log_density, center, rng)
    starts = spread(engine, center, inv_metric, settings.chains, rng)
    points = engine.evaluate(starts).last_points(engine.parameters)
    tuning = _first_tuning(inv_metric, settings)
    settling, windows = _schedule(settings, _SETTLING_DRAWS, _SETTLING_DRAWS, progress)
    if settling:
        # Each chain may need a step of its own to leave its start.
        shallow = replace(tuning, max_depth=_SETTLING_DEPTH)
        output = engine.sample(
            points, shallow, warmup=settling, draws=1, seed=_seed(rng), jobs=settings.n_jobs
        )
        points = output.last_points(engine.parameters)
        tuning = replace(tuning, step_size=float(np.median(output.stats["stepsize__"][:, -1])))
        progress.advance(settings.chains * settling)
    return _Chains(engine, points, tuning, settings, rng).run(windows, progress)


def tune_cmdstan(
    engine: CmdStanEngine, start: Point, settings: Settings, progress: Progress
) -> tuple[list[Point], Tuning]:
    """`tune` for CmdStan, whose own adaptation settles the chains and gives the first metric."""
    rng = settings.rng(Stream.NUTS_TUNING)
    points = [start] * settings.chains
    tuning = _first_tuning(np.ones(engine.size), settings)
    settling, windows = _schedule(settings, _ADAPTING_DRAWS, (settings.warmup or 0) // 2, progress)
    if settling:
        shallow = replace(tuning, max_depth=_WINDOW_DEPTH)
        points, found = engine.adapt(
            points, shallow, warmup=settling, seed=_seed(rng), jobs=settings.n_jobs
        )
        tuning = replace(found, max_depth=MAX_DEPTH)
        progress.advance(settings.chains * settling)
    if engine.size <= metric.MOST_DENSE:
        tuning = replace(tuning, inv_metric=np.diag(tuning.inv_metric))
    return _Chains(engine, points, tuning, settings, rng).run(windows, progress)


def _first_tuning(inv_metric: Floats, settings: Settings) -> Tuning:
    target = settings.target_accept or _ACCEPTANCES[0]
    return Tuning(inv_metric, 0.7 * len(inv_metric) ** -0.25, target)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 1))


class _Chains:
    """Chains that have settled: where they are, and how they are tuned so far."""

    def __init__(
        self,
        engine: Engine,
        points: list[Point],
        tuning: Tuning,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self._engine = engine
        self._settings = settings
        self._rng = rng
        self.points = points
        self.tuning = tuning
        self._least_accept = 0.0

    def run(self, windows: list[int], progress: Progress) -> tuple[list[Point], Tuning]:
        """Windows at a fixed tuning, until one gives no cause for concern."""
        settings = self._settings
        misfit = np.inf
        for count, n_draws in enumerate(windows, 1):
            if count > _USUAL_WINDOWS:
                progress.stage("Warming up NUTS further", settings.chains * n_draws)
            output, positions, gradients = self._engine.explore(
                self.points,
                replace(self.tuning, max_depth=_WINDOW_DEPTH),
                draws=n_draws,
                seed=_seed(self._rng),
                jobs=settings.n_jobs,
            )
            self.points = output.last_points(self._engine.parameters)
            progress.advance(settings.chains * n_draws)
            misfit = metric.misfit(self.tuning.inv_metric, positions, gradients)
            steady = self._refit_step(output, misfit)
            enough = misfit < _NEARLY_NORMAL or count >= _USUAL_WINDOWS
            if (steady and enough and settings.warmup is None) or count == len(windows):
                break
            inv_metric = metric.from_draws(self.tuning.inv_metric, positions, gradients)
            self.tuning = replace(self.tuning, inv_metric=inv_metric)
        if misfit < _NEARLY_NORMAL:
            depth = round(np.log2(1 + _NORMAL_PATH / self.tuning.step_size))
            return self.points, replace(self.tuning, max_depth=min(max(depth, 2), MAX_DEPTH))
        return self.points, self.tuning

    def _refit_step(self, output: StanOutput, misfit: float) -> bool:
        """Move the step towards the target. True if the window gave no cause for concern."""
        diverged = bool(output.stats["divergent__"].any())
        target = self.tuning.target_accept
        if self._settings.target_accept is None:
            if diverged:
                self._least_accept = min(max((1 + target) / 2, _ACCEPTANCES[-1]), _MOST_ACCEPT)
            target = max(float(np.interp(misfit, _MISFITS, _ACCEPTANCES)), self._least_accept)
        rejected = 1 - output.stats["accept_stat__"].mean(axis=1)
        # Rejections grow with the step's square at first, and then faster.
        change = float(np.clip(((1 - target) / max(rejected.mean(), 1e-6)) ** 0.42, 0.3, 2.0))
        if diverged:
            change = min(change, 0.8)
        self.tuning = Tuning(self.tuning.inv_metric, self.tuning.step_size * change, target)
        stuck = rejected.max() > 0.5 + (1 - target)
        return not diverged and not stuck and 0.7 < change < 1.5


def _schedule(
    settings: Settings, usual: int, least: int, progress: Progress
) -> tuple[int, list[int]]:
    """The draws per chain for settling, and those in each window.

    Settling takes the `usual` number or, out of a given `warmup`, what the windows leave: about
    `least`.
    """
    settling = usual
    windows = [max(total // settings.chains, 20) for total in _WINDOWS]
    if settings.warmup is not None:
        left = settings.warmup - least
        n_windows = int(np.clip(left // 25, left >= 10, 5))
        windows = [left // n_windows] * n_windows if n_windows else []
        settling = settings.warmup - sum(windows)
    progress.stage("Warming up NUTS", settings.chains * (settling + sum(windows[:_USUAL_WINDOWS])))
    return settling, windows


def first_position(engine: EmbeddedEngine, known: Point, rng: np.random.Generator) -> Floats:
    """The known values, and for the program's other parameters a value near unconstrained 0."""
    for attempt in range(100):
        position = rng.normal(size=engine.size) * (0.1 + attempt / 50)
        if not np.isfinite(engine.log_density(position)[0]):
            continue
        point = dict(engine.evaluate(position[None]).point(engine.parameters, 0))
        try:
            guided = engine.unconstrain(point | usable(known, point))
        except ValueError:
            return position
        return guided if np.isfinite(engine.log_density(guided)[0]) else position
    raise InputError(
        "the Stan program's log density or its gradient was not finite at any of 100 starting "
        "points. Give each parameter the bounds that its prior and its uses need."
    )


def polished(engine: EmbeddedEngine, position: Floats, *, thorough: bool = False) -> Floats:
    """Climb to the program's mode. The pilot's ignores Jacobians and a user's parameters."""
    worst = 1e10 - engine.log_density(position)[0]

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient = engine.log_density(point)
        return min(-value, worst), -gradient

    options = {"maxiter": THOROUGH_STEPS if thorough else _POLISH_STEPS, "ftol": 1e-8}
    return minimize(objective, position, jac=True, method="L-BFGS-B", options=options).x


def accepted_start(engine: Engine, known: Point, rng: np.random.Generator) -> Point:
    """A point with those of the known values that suit the program, if it has a density there."""
    anywhere = engine.anywhere(rng).point(engine.parameters, 0)
    guided = {**anywhere, **usable(known, anywhere)}
    return guided if np.isfinite(engine.inspect(guided)[0]) else anywhere


def spread(
    engine: EmbeddedEngine, mode: Floats, inv_metric: Floats, chains: int, rng: np.random.Generator
) -> Floats:
    """Starts spread wider than the posterior. One of very low density is moved towards the mode."""
    floor = engine.log_density(mode)[0] - 10 - _SPREAD**2 * engine.size
    offsets = _SPREAD * metric.draw_normal(inv_metric, chains, rng)
    for offset in offsets:
        while engine.log_density(mode + offset)[0] < floor:
            offset *= 0.7
    return mode + offsets
