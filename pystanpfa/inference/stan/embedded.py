"""The default engine: stanli, which interprets Stan and needs no compiler."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import stanli

from ...arrays import Floats
from ...errors import InputError
from .engine import Point, StanOutput, Tuning
from .source import Program

_NO_START = re.compile(r"no starting value for parameter (\w+)")
_compiled = lru_cache(maxsize=16)(stanli.stan_to_mir)


class EmbeddedEngine:
    """An `Engine` that also gives gradients and adapts, as tuning needs.

    Attributes:
        parameters: The names in the `parameters` block, leaving out those of size zero.
        size: The number of unconstrained parameters.
    """

    def __init__(self, program: Program, stan_data: Mapping[str, Any]) -> None:
        self._program = program
        try:
            self._model = stanli.Model(mir=_compiled(program.code), data=dict(stan_data))
        except RuntimeError as error:
            raise self._refusal(error) from None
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
        message = self._program.locate(str(error)).strip()
        return InputError(f"Stan cannot run {self._program.path}: {message}")
