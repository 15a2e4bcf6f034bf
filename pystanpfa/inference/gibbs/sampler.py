"""Several Gibbs chains, warmed up and run side by side."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from threading import Event

import numpy as np

from ...arrays import Floats
from ...data import Data
from ...execution import single_threaded_blas
from ...likelihood.conditional import Observations
from ...model import Model
from ...progress import Progress
from ...streams import Stream
from ..draws import Mode, RawDraws, latent_indices
from ..pilot.starts import normal_scores
from ..settings import Settings
from .chain import Chain
from .mixed.chain import MixedChain

_WARMUP = 100
_SWEEPS_ON_FIRST_TREE = 20
_SECONDS_BETWEEN_REPORTS = 0.2
_MOST_THINNING = 25
_WIDE_DRAW = 3000
# With this many numbers in a draw, the paper's quick sweeps are cheaper than the draws' memory.
VERY_WIDE_DRAW = 15_000


def supports(model: Model, settings: Settings) -> bool:
    """Whether Gibbs can sample this model. Stan can sample them all."""
    return settings.program is None and not model.per_factor_process


class GibbsSampler:
    """The joint Gibbs sampler with moves on the factors' basis.

    Attributes:
        thin: The sweeps in a draw: more where they are correlated, so that a draw is worth about
            as much on any data.
        correlation_time: The sweeps per independent draw, as the warm-up showed.
    """

    name = "gibbs"

    def __init__(
        self,
        data: Data,
        model: Model,
        settings: Settings,
        start: Mode | Sequence[Mode],
        progress: Progress,
    ) -> None:
        """`start` is the pilot's mode, or a state for each chain to go on from."""
        if isinstance(start, Mode):
            trees = _first_trees(len(data.trees), start.tree, settings)
            start = [replace(start, tree=tree) for tree in trees]
        self._progress = progress
        self._n_threads = min(settings.n_jobs, settings.chains)
        seen = Observations(normal_scores(data, model)[0])
        kind = MixedChain if model.mixed else Chain
        with single_threaded_blas():
            self._chains = [
                kind(data, model, seen, state, settings.rng(Stream.GIBBS, chain))
                for chain, state in enumerate(start)
            ]
        # The starting values suit the pilot's tree, and would draw every chain straight back to it.
        held = _SWEEPS_ON_FIRST_TREE if settings.warmup is None else settings.warmup // 5
        for chain in self._chains:
            chain.process.held_moves = min(held, _SWEEPS_ON_FIRST_TREE)
        self._layout = self._chains[0].layout
        self.thin, self.correlation_time = 1, 1.0
        self._seconds_per_sweep = 1.0
        if settings.warmup is not None:
            self._warm_up(settings.warmup)
        else:
            self._warm_up(_WARMUP)
            if self.correlation_time > _WARMUP / 10 or self._chains[0].process.moves:
                self._warm_up(int(np.clip(20 * self.correlation_time, 3 * _WARMUP, 20 * _WARMUP)))
        # With many traits, the mixed model needs so many sweeps that its draws would fill memory.
        draws_per_time: float = 2 if model.mixed and self._layout.width > _WIDE_DRAW else 4
        if not model.mixed and self._layout.width > VERY_WIDE_DRAW:
            draws_per_time = 2 / 3
        self.thin = int(np.clip(self.correlation_time // draws_per_time, 1, _MOST_THINNING))

    def extend(self, n_draws: int) -> RawDraws:
        positions = latent_indices(n_draws)
        rows = np.empty((len(self._chains), n_draws, self._layout.width))
        latent = {
            name: np.empty((len(self._chains), len(positions), *values.shape))
            for name, values in self._chains[0].latent().items()
        }

        def fill(index: int, run: Callable[[Floats], None]) -> None:
            if not any(array.size for array in latent.values()):
                return run(rows[index])
            ends = (positions + 1).tolist()
            for kept, (start, end) in enumerate(pairwise([0, *ends])):
                run(rows[index, start:end])
                for name, values in self._chains[index].latent().items():
                    latent[name][index, kept] = values

        self._on_each_chain(fill, adapt=False)
        liabilities = latent.pop("liabilities")
        # Left as views of the rows, the loadings would be copied once more by whatever saves them.
        values = {name: np.ascontiguousarray(x) for name, x in self._layout.named(rows).items()}
        return RawDraws(values, {}, positions, liabilities, {}, {}, **latent)

    def _warm_up(self, n_sweeps: int) -> None:
        self._progress.stage("Warming up Gibbs", n_sweeps * len(self._chains))
        watched: list[Floats] = [np.empty(0)] * len(self._chains)

        def fill(index: int, run: Callable[[Floats], None]) -> None:
            rows = np.empty((n_sweeps, self._layout.width))
            run(rows)
            late = self._layout.named(rows[n_sweeps // 3 :])
            # The loadings are watched through a function that no rotation changes.
            for name in late.keys() & {"loadings", "within_loadings"}:
                late[name] = np.einsum("dkj,dkj->dj", late[name], late[name])
            late.pop("multipliers", None)
            watched[index] = np.column_stack([x.reshape(len(x), x[0].size) for x in late.values()])

        if n_sweeps:
            self._on_each_chain(fill, adapt=True)
        if n_sweeps >= 30:
            self.correlation_time = _correlation_time(np.array(watched))

    def _on_each_chain(
        self, fill: Callable[[int, Callable[[Floats], None]], None], *, adapt: bool
    ) -> None:
        """Call fill(chain's index, run) for each chain. `run` works in pieces, to show progress."""
        stop = Event()

        def work(index: int) -> None:
            def run(rows: Floats) -> None:
                while len(rows) and not stop.is_set():
                    seconds_per_draw = self._seconds_per_sweep * self.thin
                    count = min(len(rows), 1 + int(_SECONDS_BETWEEN_REPORTS / seconds_per_draw))
                    began = time.perf_counter()
                    self._chains[index].run(rows[:count], self.thin, adapt=adapt)
                    elapsed = time.perf_counter() - began
                    self._seconds_per_sweep = max(elapsed, 1e-6) / (count * self.thin)
                    self._progress.advance(count)
                    rows = rows[count:]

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


def _first_trees(n_trees: int, best: int, settings: Settings) -> list[int]:
    """The pilot's tree and then others at random, none twice until all have been used."""
    others = settings.rng(Stream.GIBBS, 0, 1).permutation(np.delete(np.arange(n_trees), best))
    return np.resize(np.append(best, others), settings.chains).tolist()


def _correlation_time(draws: Floats) -> float:
    """For the slowest of (chain, draw, quantity), as if each were autoregressive of order one."""
    variance = (draws - draws[:1, :1]).var(axis=(0, 1))
    moving = variance > 0
    jumps = (np.diff(draws, axis=1) ** 2).mean(axis=(0, 1))
    return float((4 * variance[moving] / np.maximum(jumps[moving], 1e-300) - 1).max(initial=1.0))
