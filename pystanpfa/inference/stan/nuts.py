"""The tuned NUTS sampler."""

import time

from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...model import Mode, Model
from ..draws import Pace, RawDraws, latent_indices
from ..execution import single_threaded_blas
from ..settings import Settings
from . import warmup
from .engine import Engine, Point, StanOutput
from .output import Decoder
from .programs import assemble

# An engine is asked for a few draws at a time, so that progress shows and its output stays small.
_NUMBERS_PER_RUN = 2_000_000
_NODE_DRAWS_PER_RUN = 400_000
# The share of an independent draw that one draw is usually worth.
_USUAL_WORTH = 0.7
# A draw's time, as a share of that in the warm-up, which also keeps gradients and goes deeper.
_OF_WARM_UP = 0.4


class TunedProgram:
    """A program that is ready to sample with no more warm-up, on the engine that the settings name.

    Making it fits coordinates to the mode and warms the chains up.

    Attributes:
        program: The Stan program, with no includes.
        stan_data: Its data.
        engine: The two together.
        starts: A warmed-up point for each chain.
        tuning: The metric and the step size.
        decoder: What turns the program's output into draws.
    """

    engine: Engine

    def __init__(
        self, data: Data, model: Model, settings: Settings, mode: Mode, progress: Progress
    ) -> None:
        progress.stage("Tuning NUTS")
        self._data = data
        self._model = model
        self._settings = settings
        self._mode = mode
        self._rng = settings.rng(Stream.NUTS_STARTS)
        warm_up = self._on_cmdstan if settings.engine == "cmdstan" else self._on_embedded
        with single_threaded_blas():
            self.program, self.stan_data, start = assemble(data, model, settings, mode)
            warm_up(start, progress)
        self.decoder = self._decoder()

    def _on_embedded(self, start: Point, progress: Progress) -> None:
        from .embedded import EmbeddedEngine

        shrinks = self._model.prior.shrinks
        seed = self._settings.stan_seed
        engine = EmbeddedEngine(self.program, self.stan_data, seed)
        first = warmup.first_position(engine, start, self._rng)
        center = warmup.polished(engine, first, thorough=shrinks)
        at_center = engine.evaluate(center[None])
        self._decoder().check(at_center)
        if shrinks:
            start = self._refitted(at_center, engine.parameters)
            engine = EmbeddedEngine(self.program, self.stan_data, seed)
            center = warmup.first_position(engine, start, self._rng)
        self.engine = engine
        self.starts, self.tuning = warmup.tune(engine, center, self._settings, progress)

    def _on_cmdstan(self, start: Point, progress: Progress) -> None:
        from .cmdstan import CmdStanEngine

        engine = CmdStanEngine(self.program, self.stan_data, self._settings.stan_seed)
        self._decoder().check(engine.anywhere(self._rng))
        start = warmup.accepted_start(engine, start, self._rng)
        if self._model.prior.shrinks:
            at_center = engine.replay([engine.climb(start, warmup.THOROUGH_STEPS)])
            start = self._refitted(at_center, engine.parameters)
            engine = CmdStanEngine(self.program, self.stan_data, self._settings.stan_seed)
            start = warmup.accepted_start(engine, start, self._rng)
        self.engine = engine
        self.starts, self.tuning = warmup.tune_cmdstan(engine, start, self._settings, progress)

    def _refitted(self, at_center: StanOutput, parameters: tuple[str, ...]) -> Point:
        """Fit the coordinates again, as the shrinkage prior may remove factors of the pilot's.

        The mode is not sought again: there, `directions` is far shorter than in any draw.
        """
        found = at_center.point([*parameters, "loadings", "precision"], 0)
        mode = self._mode.with_values(loadings=found["loadings"], precision=found["precision"])
        _, self.stan_data, start = assemble(self._data, self._model, self._settings, mode)
        return {**found, **{name: start[name] for name in ("directions", "scale_coordinates")}}

    def _decoder(self) -> Decoder:
        settings = self._settings
        return Decoder(
            self._data,
            self._model,
            self.program,
            self.stan_data,
            settings.program is not None,
            (settings.engine, settings.stan_seed),
        )


class NutsSampler:
    """A `Sampler` that runs the Stan program on the engine that the settings name."""

    name = "nuts"

    def __init__(
        self, data: Data, model: Model, settings: Settings, mode: Mode, progress: Progress
    ) -> None:
        self.prepared = TunedProgram(data, model, settings, mode, progress)
        self._engine = self.prepared.engine
        self._settings = settings
        self._progress = progress
        self._points = self.prepared.starts
        self._seconds_per_draw = _OF_WARM_UP * settings.chains * progress.latest_seconds_per_step
        self._seeds = settings.rng(Stream.NUTS_SAMPLING)
        self._longest_run = _NUMBERS_PER_RUN // (settings.chains * self._engine.size)
        if settings.engine == "embedded":
            n_nodes = self.prepared.stan_data["n_nodes"]
            self._longest_run = min(self._longest_run, _NODE_DRAWS_PER_RUN // n_nodes)

    @property
    def pace(self) -> Pace:
        return Pace(self._seconds_per_draw, self._settings.chains * _USUAL_WORTH)

    def extend(self, n_draws: int) -> RawDraws:
        """The next `n_draws` draws of every chain."""
        latent = latent_indices(n_draws)
        runs = []
        began = time.perf_counter()
        run_length = max(self._longest_run, 10)
        for done in range(0, n_draws, run_length):
            length = min(run_length, n_draws - done)
            output = self._engine.sample(
                self._points,
                self.prepared.tuning,
                draws=length,
                seed=int(self._seeds.integers(2**31 - 1)),
                jobs=self._settings.n_jobs,
            )
            self._points = output.last_points(self._engine.parameters)
            kept = latent[(latent >= done) & (latent < done + length)] - done
            runs.append(self.prepared.decoder.decode(output, kept))
            self._progress.advance(self._settings.chains * length)
        self._seconds_per_draw = (time.perf_counter() - began) / n_draws
        return RawDraws.join(runs)
