"""Timed fits inside this process."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import product

from pystanpfa.analysis import fit_model
from pystanpfa.base.progress import Progress
from pystanpfa.data import Data
from pystanpfa.fits import Fit
from pystanpfa.inference.execution import single_threaded_blas
from pystanpfa.inference.pilot.modes import find_modes
from pystanpfa.inference.samplers import start_sampler
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.verdict import conclude
from pystanpfa.model import Model, Prior
from pystanpfa.results.assembly import record_of
from pystanpfa.results.rotation import alignment
from pystanpfa.storage.record import end_to_end

from .processes import cpu_seconds
from .results import Record
from .synthetic import simulate

SEED = 1


@cache
def warm_up(prior: Prior, samplers: tuple[str, ...] = ("gibbs", "nuts")) -> None:
    """Fit small data, so that this process has imported and compiled all that a fit needs."""
    for sampler, missing in product(samplers, (0.0, 0.2)):
        data = simulate(20, 4, 2, missing=missing).data
        fit, _ = timed_fit(data, Model(2, prior), sampler, draws=20)
    # A fit whose factors mix tries these.
    alignment.varimax(end_to_end(fit.draws["posterior"].dataset["loadings"].values))
    fit.rotate("realized")


def timed_fit(data: Data, model: Model, sampler: str, draws: int) -> tuple[Fit, float]:
    """A whole fit of 4 chains on one core, and its CPU seconds."""

    settings = Settings(seed=SEED, sampler=sampler, draws=draws, jobs=1)
    with single_threaded_blas():
        began = cpu_seconds()
        fit = fit_model(data, model, settings, Progress())
        return fit, cpu_seconds() - began


def timed_stages(data: Data, model: Model, sampler: str, *, chains: int, draws: int) -> Record:
    """The CPU seconds of each stage of a fit, and the sweeps or gradients of its draws."""

    settings = Settings(seed=SEED, sampler=sampler, chains=chains, draws=draws, jobs=1)
    seconds: dict[str, float] = {}

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        began = cpu_seconds()
        yield
        seconds[name] = cpu_seconds() - began

    with single_threaded_blas():
        with stage("pilot"):
            modes = find_modes(data, model, settings, Progress())
        with stage("warm-up"):
            started = start_sampler(data, model, settings, modes[0], Progress())
        with stage("sampling"):
            raw = started.extend(draws)
        with stage("results"):
            Fit(record_of(conclude(data, model, settings, raw, modes, started.name)))
    sweeps = chains * draws * getattr(started, "thin", 1)
    steps = int(raw.stats["n_steps"].sum()) if sampler == "nuts" else sweeps
    return {"seconds": seconds, "draws": chains * draws, "steps": steps}
