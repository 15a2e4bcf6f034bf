"""The chains' starts and warm-up. They see only Stan's unconstrained space, so suit any program.

Once the chains have settled, the warm-up runs windows of draws, each at a fixed step size.
The metric and the step are fitted to all chains together, so it needs far fewer draws than Stan's
own warm-up. As no step size is tried out within a window, a divergence there is a real warning.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ...arrays import Floats
from ...errors import InputError
from ...progress import Progress
from ...streams import Stream
from ..settings import Settings
from . import metric
from .embedded import EmbeddedEngine
from .engine import MAX_DEPTH, Point, StanOutput, Tuning

_SETTLING_DRAWS = 12
_SETTLING_DEPTH = 6
# Draws in each window, summed over the chains. Usually only the first three are run.
_WINDOWS = (100, 200, 200, 300, 400, 600, 600, 400)
_USUAL_WINDOWS = 3
_WINDOW_DEPTH = 8
# Below this `metric.misfit` the posterior is nearly normal, so one window and long steps are safe.
_NEARLY_NORMAL = 0.06
# The acceptance to aim at rises with the misfit, between these points.
_MISFITS, _ACCEPTANCES = (_NEARLY_NORMAL, 0.08, 0.3), (0.76, 0.89, 0.95)
_MOST_ACCEPT = 0.995
# On a normal posterior NUTS crosses to the opposite side, at much the same distance from the mean.
# Paths of this length cost half as much, and both position and distance are nearly independent.
_NORMAL_PATH = 2.3
_POLISH_STEPS, _THOROUGH_STEPS = 60, 400
_SPREAD = 1.5


def tune(
    engine: EmbeddedEngine, center: Floats, settings: Settings, progress: Progress
) -> tuple[list[Point], Tuning]:
    """Warmed-up starts, a metric and a step size, from an unconstrained point at a mode."""
    chains = _Chains(engine, center, settings, progress)
    windows = _windows(settings)
    settling = _SETTLING_DRAWS if settings.warmup is None else settings.warmup - sum(windows)
    progress.stage("Warming up NUTS", settings.chains * (settling + sum(windows[:_USUAL_WINDOWS])))
    misfit = np.inf
    if settling:
        chains.settle(settling)
    for count, n_draws in enumerate(windows, 1):
        if count > _USUAL_WINDOWS:
            progress.stage("Warming up NUTS further", settings.chains * n_draws)
        output = chains.run(n_draws)
        positions, gradients = _visited(engine, output)
        misfit = metric.misfit(chains.tuning.inv_metric, positions, gradients)
        steady = chains.refit_step(output, misfit)
        may_stop = settings.warmup is None and (misfit < _NEARLY_NORMAL or count >= _USUAL_WINDOWS)
        if (steady and may_stop) or count == len(windows):
            break
        inv_metric = metric.from_draws(chains.tuning.inv_metric, positions, gradients)
        chains.tuning = replace(chains.tuning, inv_metric=inv_metric)
    if misfit < _NEARLY_NORMAL:
        depth = round(np.log2(1 + _NORMAL_PATH / chains.tuning.step_size))
        return chains.points, replace(chains.tuning, max_depth=min(max(depth, 2), MAX_DEPTH))
    return chains.points, chains.tuning


class _Chains:
    """The chains during the warm-up: where they are, and how they are tuned so far."""

    def __init__(
        self, engine: EmbeddedEngine, center: Floats, settings: Settings, progress: Progress
    ) -> None:
        self._engine, self._settings, self._progress = engine, settings, progress
        self._least_accept = 0.0
        self._rng = rng = settings.rng(Stream.NUTS_TUNING)
        inv_metric = metric.from_curvature(engine.log_density, center, rng)
        starts = spread(engine, center, inv_metric, settings.chains, rng)
        self.points = engine.evaluate(starts).last_points(engine.parameters)
        target = settings.target_accept or _ACCEPTANCES[0]
        self.tuning = Tuning(inv_metric, 0.7 * engine.size**-0.25, target)

    def settle(self, n_draws: int) -> None:
        """Leave the starts, where each chain may need a step of its own."""
        output = self._advance(n_draws, 1, _SETTLING_DEPTH)
        step_size = float(np.median(output.stats["stepsize__"][:, -1]))
        self.tuning = replace(self.tuning, step_size=step_size)

    def run(self, n_draws: int) -> StanOutput:
        """A window at the present tuning."""
        return self._advance(0, n_draws, _WINDOW_DEPTH)

    def refit_step(self, output: StanOutput, misfit: float) -> bool:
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

    def _advance(self, warmup: int, draws: int, max_depth: int) -> StanOutput:
        output = self._engine.sample(
            self.points,
            replace(self.tuning, max_depth=max_depth),
            warmup=warmup,
            draws=draws,
            seed=int(self._rng.integers(2**31 - 1)),
            jobs=self._settings.n_jobs,
        )
        self.points = output.last_points(self._engine.parameters)
        self._progress.advance(self._settings.chains * (warmup or draws))
        return output


def _windows(settings: Settings) -> list[int]:
    """The draws per chain in each window. They share what settling leaves of a given `warmup`."""
    if settings.warmup is None:
        return [max(total // settings.chains, 20) for total in _WINDOWS]
    left = settings.warmup - _SETTLING_DRAWS
    n_windows = int(np.clip(left // 25, left >= 10, 5))
    return [left // n_windows] * n_windows if n_windows else []


def _visited(engine: EmbeddedEngine, output: StanOutput) -> tuple[Floats, Floats]:
    """A window's unconstrained positions and their gradients, each (chain, draw, parameter)."""
    shape = output.stats["lp__"].shape
    positions, gradients = np.empty((2, *shape, engine.size))
    for chain, draw in np.ndindex(shape):
        positions[chain, draw] = engine.unconstrain(output.point(engine.parameters, chain, draw))
        gradients[chain, draw] = engine.log_density(positions[chain, draw])[1]
    return positions, gradients


def first_position(engine: EmbeddedEngine, known: Point, rng: np.random.Generator) -> Floats:
    """The known values, and for the program's other parameters a value near unconstrained 0."""
    for attempt in range(100):
        position = rng.normal(size=engine.size) * (0.1 + attempt / 50)
        if not np.isfinite(engine.log_density(position)[0]):
            continue
        point = dict(engine.evaluate(position[None]).point(engine.parameters, 0))
        usable = {
            name: value
            for name, value in known.items()
            if name in point and np.shape(value) == point[name].shape
        }
        try:
            guided = engine.unconstrain(point | usable)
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

    options = {"maxiter": _THOROUGH_STEPS if thorough else _POLISH_STEPS, "ftol": 1e-8}
    return minimize(objective, position, jac=True, method="L-BFGS-B", options=options).x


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
