"""How to sample, as opposed to what."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.streams import Stream
from ..errors import InputError, unknown_name
from ..model import check_count
from .stan.source import read_program

SAMPLERS = ("auto", "nuts", "gibbs")
ENGINES = ("embedded", "cmdstan")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The sampler's options. `fit` documents them."""

    seed: int
    sampler: str = "auto"
    engine: str = "embedded"
    chains: int = 4
    draws: int | None = None
    max_draws: int | None = None
    warmup: int | None = None
    target_accept: float | None = None
    jobs: int | None = None
    init: Mapping[str, Any] | None = None
    program: str | os.PathLike[str] | None = None
    extra_data: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise unknown_name("sampler", self.sampler, SAMPLERS)
        if self.engine not in ENGINES:
            raise unknown_name("engine", self.engine, ENGINES)
        check_count("the seed", self.seed, least=0)
        check_count("the number of chains", self.chains)
        for name, least in (("draws", 1), ("max_draws", 1), ("warmup", 0), ("jobs", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise InputError(
                f"target_accept is {self.target_accept!r}. Give a value between 0 and 1, "
                "such as 0.95."
            )
        if self.extra_data and self.program is None:
            raise InputError("extra_data is for a Stan program of your own. Give program= too.")
        if isinstance(self.program, str | os.PathLike) and os.path.isfile(self.program):
            # Workers get the text, as they may lack the file. A fault is reported before the fit.
            with suppress(InputError):
                object.__setattr__(self, "program", read_program(self.program))

    @property
    def n_jobs(self) -> int:
        """How many cores to use: `jobs`, or all that this process may."""
        return self.jobs or available_cores()

    @property
    def stan_seed(self) -> int:
        """The seed that fixes a program's random `transformed data`, for the whole of a fit."""
        return int(self.rng(Stream.EXPORT).integers(2**31 - 1))

    def rng(self, *stream: int) -> np.random.Generator:
        """The random stream that these numbers name, the same whatever `jobs` is."""
        return np.random.default_rng(np.random.SeedSequence(int(self.seed), spawn_key=stream))


def available_cores() -> int:
    """The cores that this process may run on, which a batch system may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def fresh_seed() -> int:
    """A seed for a run that was given none. It is stored, so the run can be repeated."""
    return int(np.random.default_rng().integers(2**31 - 1))
