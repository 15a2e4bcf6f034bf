"""Chains that run on threads."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from threading import Event
from typing import Protocol

import numpy as np

from ...base.arrays import Floats
from ...base.progress import Progress
from ...model.parameters import DrawLayout, Parameter, has_loadings
from ...model.terms.own_evolution.term import split_is_identified
from ..draws import LATENT_DRAWS_PER_BLOCK, Pace, RawDraws, latent_indices, most_latent_draws
from ..execution import single_threaded_blas

_SECONDS_BETWEEN_REPORTS = 0.2
# Roughly. With thousands of traits, storing and diagnosing a draw takes longer than making it.
_SECONDS_TO_JUDGE_A_NUMBER = 5e-8
# Draws pass through the processor's cache on their way to each parameter's own array.
_NUMBERS_AT_ONCE = 100_000


class Chain(Protocol):
    layout: DrawLayout

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        """Fill `out` (draw, column) with draws that are `thin` sweeps apart."""

    def latent(self) -> dict[str, Floats]:
        """The latent values that are kept with some of the draws, by their names in `RawDraws`."""


class SideBySide:
    """Several chains of one kind.

    Attributes:
        thin: The sweeps in a draw: more where they are correlated, so that a draw is worth about
            as much on any data.
        correlation_time: The sweeps per independent draw, as the warm-up showed.
    """

    name = "gibbs"

    def __init__(self, chains: Sequence[Chain], n_jobs: int, progress: Progress) -> None:
        self._chains = chains
        self._progress = progress
        self._n_threads = min(n_jobs, len(chains))
        self._layout = chains[0].layout
        self.thin = 1
        self.correlation_time = 1.0
        self._seconds_per_sweep = 1.0
        self._is_measured = False

    @property
    def pace(self) -> Pace:
        if not self._is_measured:
            return Pace(0.0, None)
        turns = math.ceil(len(self._chains) / self._n_threads)
        worth = len(self._chains) * min(self.thin / self.correlation_time, 1.0)
        judging = _SECONDS_TO_JUDGE_A_NUMBER * self._layout.width * len(self._chains)
        return Pace(self._seconds_per_sweep * self.thin * turns + judging, worth)

    def extend(self, n_draws: int) -> RawDraws:
        n_chains = len(self._chains)
        width = self._layout.width
        first = self._chains[0].latent()
        n_latent = n_chains * sum(values.size for values in first.values())
        positions = latent_indices(
            n_draws, min(LATENT_DRAWS_PER_BLOCK, most_latent_draws(n_latent))
        )
        latent = {name: np.empty((n_chains, len(positions), *x.shape)) for name, x in first.items()}
        values = {
            name: np.empty((n_chains, n_draws, *x.shape[1:]), x.dtype)
            for name, x in self._layout.named(np.empty((0, width))).items()
        }
        kept_at = {at + 1: kept for kept, at in enumerate(positions.tolist()) if n_latent}
        longest = max(_NUMBERS_AT_ONCE // width, 1)
        ends = sorted({*range(0, n_draws, longest), *kept_at, n_draws})

        def fill(index: int, run: Callable[[Floats], None]) -> None:
            draws = np.zeros((min(longest, n_draws), width))
            for start, end in pairwise(ends):
                run(draws[: end - start])
                for name, drawn in self._layout.named(draws[: end - start]).items():
                    values[name][index, start:end] = drawn
                if end in kept_at:
                    for name, now in self._chains[index].latent().items():
                        latent[name][index, kept_at[end]] = now

        self._on_each_chain(fill, adapt=False)
        self._is_measured = True
        return RawDraws(values, {}, positions, latent.pop("liabilities"), {}, {}, **latent)

    def warm_up(self, n_sweeps: int, stage: str = "Warming up Gibbs") -> None:
        self._progress.stage(stage, n_sweeps * len(self._chains))
        watched: dict[int, Floats] = {}
        followed = [each for each in self._layout.parameters if each.is_watched]

        def fill(index: int, run: Callable[[Floats], None]) -> None:
            draws = np.empty((n_sweeps, self._layout.width))
            run(draws)
            late = self._layout.named(draws[n_sweeps // 3 :])
            watched[index] = np.column_stack(list(_all_watched(followed, late).values()))

        if n_sweeps:
            self._on_each_chain(fill, adapt=True)
        if n_sweeps >= 30:
            self.correlation_time = _correlation_time(
                np.array([watched[i] for i in sorted(watched)])
            )
            self._is_measured = True

    def _on_each_chain(
        self, fill: Callable[[int, Callable[[Floats], None]], None], *, adapt: bool
    ) -> None:
        """Call fill(chain's index, run) for each chain. `run` works in pieces, to show progress."""
        stop = Event()

        def work(index: int) -> None:
            def run(draws: Floats) -> None:
                while len(draws) and not stop.is_set():
                    seconds_per_draw = self._seconds_per_sweep * self.thin
                    count = min(len(draws), 1 + int(_SECONDS_BETWEEN_REPORTS / seconds_per_draw))
                    began = time.perf_counter()
                    self._chains[index].run(draws[:count], self.thin, adapt=adapt)
                    elapsed = time.perf_counter() - began
                    # A mean, since sweeps differ in cost. It soon forgets one that compiled.
                    n_sweeps = count * self.thin
                    mean = self._seconds_per_sweep
                    latest = max(elapsed, 1e-6) / n_sweeps
                    is_typical = mean / 3 < latest < 3 * mean
                    self._seconds_per_sweep = 0.8 * mean + 0.2 * latest if is_typical else latest
                    self._progress.advance(count)
                    draws = draws[count:]

            fill(index, run)

        with single_threaded_blas():
            if self._n_threads == 1:
                for index in range(len(self._chains)):
                    work(index)
                return
            with ThreadPoolExecutor(self._n_threads) as threads:
                try:
                    list(threads.map(work, range(len(self._chains))))
                finally:
                    stop.set()


def _all_watched(parameters: list[Parameter], draws: dict[str, Floats]) -> dict[str, Floats]:
    """Where loadings and sds can split a variance in many ways, only their sum is watched."""
    found = {each.name: _watched(each, draws[each.name]) for each in parameters}
    for sd in parameters:
        if (
            sd.completes
            and sd.completes in found
            and not split_is_identified(*draws[sd.completes].shape[:0:-1])
        ):
            found[sd.completes] += found.pop(sd.name) ** (-1 if sd.is_precision else 2)
    return found


def _watched(parameter: Parameter, draws: Floats) -> Floats:
    """(draw, quantity). Loadings are watched through a function that no rotation changes."""
    if has_loadings(parameter):
        return np.einsum("dkj,dkj->dj", draws, draws)
    return draws.reshape(len(draws), parameter.size)


def _correlation_time(draws: Floats) -> float:
    """For the slowest of (chain, draw, quantity), as if each were autoregressive of order one."""
    variance = (draws - draws[:1, :1]).var(axis=(0, 1))
    moving = variance > 0
    jumps = (np.diff(draws, axis=1) ** 2).mean(axis=(0, 1))
    return float((4 * variance[moving] / np.maximum(jumps[moving], 1e-300) - 1).max(initial=1.0))
