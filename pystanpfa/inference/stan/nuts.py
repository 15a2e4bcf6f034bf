"""The tuned NUTS sampler."""

from dataclasses import replace

from ...data import Data
from ...errors import InputError, listed
from ...execution import single_threaded_blas
from ...model import Model
from ...progress import Progress
from ...streams import Stream
from ..draws import Mode, RawDraws, latent_indices
from ..settings import Settings
from .coordinates import coordinates_at
from .data_block import StanData, extra_arrays
from .embedded import EmbeddedEngine
from .engine import Engine, Point
from .output import Decoder
from .programs import program_for, stan_data_for
from .source import Program
from .warmup import first_position, polished, tune

# An engine is asked for a few draws at a time, so that progress shows and its output stays small.
_NUMBERS_PER_RUN = 2_000_000
_NODE_DRAWS_PER_RUN = 400_000


def assemble(
    data: Data, model: Model, settings: Settings, mode: Mode
) -> tuple[Program, StanData, Point]:
    """The program, its data, and the built-in parameters' values at the mode."""
    coordinates, start = coordinates_at(data, model, mode)
    stan_data = stan_data_for(data, model, settings.program) | coordinates
    extra = extra_arrays(data, settings.extra_data)
    if taken := sorted(stan_data.keys() & extra.keys()):
        raise InputError(
            f"extra_data has {listed(taken)}, which pystanpfa passes to the program itself. "
            "Choose other names."
        )
    stan_data |= extra
    return program_for(data, model, settings.program), stan_data, start


class TunedProgram:
    """All that an engine needs to sample with no warm-up of its own.

    Making it fits coordinates to the mode and warms the chains up, always on the embedded engine.

    Attributes:
        program: The Stan program, with no includes.
        stan_data: Its data.
        starts: A warmed-up point for each chain.
        tuning: The metric and the step size.
        decoder: What turns the program's output into draws.
        embedded: The engine that did the warm-up.
    """

    def __init__(
        self, data: Data, model: Model, settings: Settings, mode: Mode, progress: Progress
    ) -> None:
        progress.stage("Tuning NUTS")
        rng = settings.rng(Stream.NUTS_STARTS)
        with single_threaded_blas():
            program, stan_data, start = assemble(data, model, settings, mode)
            engine = EmbeddedEngine(program, stan_data)
            shrinks = model.prior.shrinks
            center = polished(engine, first_position(engine, start, rng), thorough=shrinks)
            at_center = engine.evaluate(center[None])
            Decoder(data, model, program, stan_data).check(at_center)
            if shrinks:
                # This prior may remove factors that the pilot found, so fit the coordinates again.
                # The mode is not sought again: there, `directions` is far shorter than in any draw.
                found = at_center.point([*engine.parameters, "loadings", "precision"], 0)
                mode = replace(mode, loadings=found["loadings"], precision=found["precision"])
                program, stan_data, start = assemble(data, model, settings, mode)
                engine = EmbeddedEngine(program, stan_data)
                moved = {name: start[name] for name in ("directions", "scale_coordinates")}
                center = first_position(engine, {**found, **moved}, rng)
            self.starts, self.tuning = tune(engine, center, settings, progress)
        self.program, self.stan_data, self.embedded = program, stan_data, engine
        self.decoder = Decoder(data, model, program, stan_data, settings.program is not None)


class NutsSampler:
    """A `Sampler` that runs the Stan program on the engine that the settings name."""

    name = "nuts"

    def __init__(
        self, data: Data, model: Model, settings: Settings, mode: Mode, progress: Progress
    ) -> None:
        self.prepared = TunedProgram(data, model, settings, mode, progress)
        self._engine: Engine = self.prepared.embedded
        self._settings, self._progress = settings, progress
        self._points = self.prepared.starts
        self._seeds = settings.rng(Stream.NUTS_SAMPLING)
        self._longest_run = _NUMBERS_PER_RUN // (settings.chains * self.prepared.embedded.size)
        if settings.engine == "cmdstan":
            from .cmdstan import CmdStanEngine

            self._engine = CmdStanEngine(self.prepared.program, self.prepared.stan_data)
        else:
            n_nodes = self.prepared.stan_data["n_nodes"]
            self._longest_run = min(self._longest_run, _NODE_DRAWS_PER_RUN // n_nodes)

    def extend(self, n_draws: int) -> RawDraws:
        """The next `n_draws` draws of every chain."""
        latent, runs = latent_indices(n_draws), []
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
            self._points = output.last_points(self.prepared.embedded.parameters)
            kept = latent[(latent >= done) & (latent < done + length)] - done
            runs.append(self.prepared.decoder.decode(output, kept))
            self._progress.advance(self._settings.chains * length)
        return RawDraws.join(runs)
