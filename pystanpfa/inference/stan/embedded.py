"""The default engine: stanli, which interprets Stan and needs no compiler."""

import re
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import stanli

from ...base.arrays import Floats
from ...errors import InputError
from .engine import Exploration, Point, StanOutput, Tuning
from .refusals import embedded_refusal, slow_warning
from .source import Program

_NO_START = re.compile(r"no starting value for parameter (\w+)")
_TRIES = 100
_compiled = lru_cache(maxsize=16)(stanli.stan_to_mir)

# stanli's own warning can hold a dump of its internals, so `slow_warning` takes its place.
warnings.filterwarnings("ignore", "stanli: parts of this model", RuntimeWarning, __name__)


class _Model(stanli.Model):
    """Two changes that stanli has no option for, which is why its version is pinned."""

    def _construct(self, seed: int, threads_per_chain: int) -> Any:
        handle = super()._construct(seed, threads_per_chain)
        self.note = (stanli._lib.stanli_warnings(handle) or b"").decode()
        if "are unavailable" in self.note:
            # stanli would only warn, and then leave most variables out of the draws.
            stanli._lib.stanli_model_free(handle)
            raise RuntimeError(self.note)
        return handle

    def _prepare_run(self, seed: int, threads_per_chain: int) -> None:
        """stanli would draw `transformed data` again from each run's seed."""


class EmbeddedEngine:
    """An `Engine` that also works on unconstrained points, which makes its warm-up shorter."""

    def __init__(self, program: Program, stan_data: Mapping[str, Any], seed: int = 1) -> None:
        self._program = program
        self._given = set(stan_data)
        # stanli would fail to read a tuple before it could say that it has none.
        readable = {name: x for name, x in stan_data.items() if not isinstance(x, tuple | dict)}
        try:
            self._model = _Model(mir=_compiled(program.code), data=readable, seed=seed)
        except RuntimeError as error:
            raise self._refusal(error) from None
        if self._model.note:
            warnings.warn(slow_warning(program, self._model.note), RuntimeWarning, stacklevel=1)
        columns = self._model.constrained_names
        self.parameters = tuple(dict.fromkeys(name.partition("[")[0] for name in columns))
        self.size: int = self._model.n_unconstrained
        self._empty: dict[str, list[float]] = {}

    def log_density(self, position: Floats) -> tuple[float, Floats]:
        """The log density and its gradient at an unconstrained point; -inf where it has none."""
        try:
            value, gradient = self._model.log_prob_grad(position)
        except RuntimeError:
            return -np.inf, np.zeros(self.size)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(self.size)
        return value, gradient

    def unconstrain(self, point: Point) -> Floats:
        """A point as Stan's unconstrained vector."""
        while True:
            try:
                return self._model.unconstrain({**self._empty, **point})
            except ValueError as error:
                # stanli wants the parameters of size zero too, and names them only here.
                absent = _NO_START.search(str(error))
                if not absent or absent[1] in self._empty:
                    raise
                self._empty[absent[1]] = []

    def evaluate(self, positions: Floats) -> StanOutput:
        """All variables at each unconstrained point, as chains of one draw."""
        # stanli writes variables only as it samples, so take a step too small to move.
        return self._run(
            positions, warmup=0, samples=1, step_size=1e-300, adapt_engaged=False, max_depth=1
        )

    def anywhere(self, rng: np.random.Generator) -> StanOutput:
        for attempt in range(_TRIES):
            position = rng.normal(size=self.size) * (0.5 + attempt / 50)
            if np.isfinite(self.log_density(position)[0]):
                break
        # If no point had a density, Stan now says why.
        return self.evaluate(position[None])

    def replay(self, points: Sequence[Point]) -> StanOutput:
        return self.evaluate(np.array([self.unconstrain(point) for point in points]))

    def inspect(self, point: Point) -> tuple[float, Floats, Floats]:
        try:
            position = self.unconstrain(point)
        except ValueError:
            return -np.inf, np.zeros(self.size), np.zeros(self.size)
        density, gradient = self.log_density(position)
        return density, position, gradient

    def explore(
        self, starts: Sequence[Point], tuning: Tuning, *, draws: int, seed: int, jobs: int
    ) -> Exploration:
        output = self.sample(starts, tuning, draws=draws, seed=seed, jobs=jobs)
        positions, gradients = np.empty((2, len(starts), draws, self.size))
        for at in np.ndindex(len(starts), draws):
            positions[at] = self.unconstrain(output.point(self.parameters, *at))
            gradients[at] = self.log_density(positions[at])[1]
        return Exploration(output, positions, gradients)

    def sample(
        self,
        starts: Sequence[Point],
        tuning: Tuning,
        *,
        draws: int,
        seed: int,
        jobs: int,
        warmup: int = 0,
    ) -> StanOutput:
        """One chain from each start. `warmup` draws fit its step size, and come first."""
        return self._run(
            np.array([self.unconstrain(start) for start in starts]),
            warmup=warmup,
            samples=draws,
            save_warmup=True,
            adapt_engaged=warmup > 0,
            metric=tuning.metric,
            inv_metric=tuning.inv_metric,
            step_size=tuning.step_size,
            delta=tuning.target_accept,
            max_depth=tuning.max_depth,
            seed=seed,
            parallel_chains=min(jobs, len(starts)),
        )

    def _run(self, positions: Floats, parallel_chains: int = 1, **options: Any) -> StanOutput:
        try:
            fit = self._model.sample(
                chains=len(positions),
                inits=positions,
                parallel_chains=parallel_chains,
                refresh=0,
                **options,
            )
        except RuntimeError as error:
            raise self._refusal(error) from None
        stats = np.moveaxis(fit.sampler_stats, -1, 0)
        return StanOutput(
            {name: fit.draws(name) for name in fit.variables},
            dict(zip(stanli.SAMPLER_COLUMNS, stats, strict=True)),
        )

    def _refusal(self, error: RuntimeError) -> InputError:
        return embedded_refusal(self._program, str(error), self._given)
