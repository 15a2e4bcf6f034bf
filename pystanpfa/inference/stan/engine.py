"""What an engine does: run tuned NUTS chains on one Stan program and its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...base.arrays import Floats

MAX_DEPTH = 10

# The values of a program's `parameters` block, by name, on the constrained scale.
Point = Mapping[str, Floats]

# The columns that NUTS writes, with their names in ArviZ and their types.
NUTS_COLUMNS = {
    "lp__": ("lp", np.float64),
    "accept_stat__": ("acceptance_rate", np.float64),
    "stepsize__": ("step_size", np.float64),
    "treedepth__": ("tree_depth", np.int64),
    "n_leapfrog__": ("n_steps", np.int64),
    "divergent__": ("diverging", np.bool_),
    "energy__": ("energy", np.float64),
}


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the warm-up found, shared by all chains.

    Attributes:
        inv_metric: In Stan's unconstrained space: a matrix if dense, a vector if diagonal.
        step_size: The leapfrog step.
        target_accept: The mean acceptance that the step was fitted to.
        max_depth: The depth of NUTS's tree that is enough.
    """

    inv_metric: Floats
    step_size: float
    target_accept: float
    max_depth: int = MAX_DEPTH

    @property
    def metric(self) -> str:
        """Stan's name for the kind of metric."""
        return "dense_e" if self.inv_metric.ndim == 2 else "diag_e"


@dataclass(frozen=True, eq=False)
class StanOutput:
    """Stan's output. Arrays begin with (chain, draw).

    Attributes:
        variables: Each variable in its declared shape. Those of size zero may be absent. A
            tuple is a structured array, with the fields "1", "2" and so on.
        stats: The sampler's columns, under Stan's names such as "divergent__".
    """

    variables: Mapping[str, Floats]
    stats: Mapping[str, Floats]

    def point(self, parameters: Sequence[str], chain: int, draw: int = -1) -> Point:
        """The named parameters at one draw."""
        return {name: self.variables[name][chain, draw] for name in parameters}

    def last_points(self, parameters: Sequence[str]) -> list[Point]:
        """Where each chain ended."""
        return [self.point(parameters, chain) for chain in range(len(self.stats["lp__"]))]

    def arviz_stats(self) -> dict[str, NDArray[Any]]:
        """The sampler's statistics under ArviZ's names."""
        return {name: self.stats[x].astype(kind) for x, (name, kind) in NUTS_COLUMNS.items()}


class Exploration(NamedTuple):
    """Draws with their unconstrained positions and gradients, each (chain, draw, parameter)."""

    output: StanOutput
    positions: Floats
    gradients: Floats


class Engine(Protocol):
    """A program bound to its data, built as `Engine(program, stan_data, seed)`.

    That seed alone fixes any random numbers in `transformed data`.

    Attributes:
        parameters: The names in the `parameters` block, leaving out those of size zero.
        size: The number of unconstrained parameters.
    """

    parameters: tuple[str, ...]
    size: int

    def sample(
        self, starts: Sequence[Point], tuning: Tuning, *, draws: int, seed: int, jobs: int
    ) -> StanOutput:
        """One chain from each start, with no warm-up and no adaptation."""
        ...

    def explore(
        self, starts: Sequence[Point], tuning: Tuning, *, draws: int, seed: int, jobs: int
    ) -> Exploration:
        """`sample`, with what the warm-up needs to fit a metric."""
        ...

    def anywhere(self, rng: np.random.Generator) -> StanOutput:
        """All variables at some point that has a density, as one chain of one draw."""
        ...

    def replay(self, points: Sequence[Point]) -> StanOutput:
        """All variables at each point, as chains of one draw."""
        ...

    def inspect(self, point: Point) -> tuple[float, Floats, Floats]:
        """The log density, -inf where there is none; the unconstrained point; and the gradient."""
        ...


def usable(known: Point, example: Point) -> dict[str, Floats]:
    """Those of the known values that suit a program, of whose parameters `example` is a point."""
    shapes = {name: np.shape(value) for name, value in example.items()}
    return {name: value for name, value in known.items() if shapes.get(name) == np.shape(value)}
