"""Where the chains start: around the mode of the program itself, in Stan's unconstrained space."""

import numpy as np
from scipy.optimize import minimize

from ...arrays import Floats
from ...errors import InputError
from .embedded import EmbeddedEngine
from .engine import Point
from .metric import draw_normal

_POLISH_STEPS, _THOROUGH_STEPS = 60, 400
_SPREAD = 1.5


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
    offsets = _SPREAD * draw_normal(inv_metric, chains, rng)
    for offset in offsets:
        while engine.log_density(mode + offset)[0] < floor:
            offset *= 0.7
    return mode + offsets
