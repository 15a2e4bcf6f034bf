"""Several Gibbs chains, warmed up and run side by side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...likelihood.conditional import Observations
from ...model import Model
from ..draws import Mode
from ..execution import single_threaded_blas
from ..pilot.starts import normal_scores
from ..settings import Settings
from .interwoven_chain import MixedChain
from .paper_chain import Chain
from .side_by_side import SideBySide

_WARMUP = 100
_SWEEPS_ON_FIRST_TREE = 20
_MOST_THINNING = 25
_MOST_OVERRELAXATION = 0.85
_WIDE_DRAW = 3000
# With this many numbers in a draw, the paper's quick sweeps are cheaper than the draws' memory.
VERY_WIDE_DRAW = 15_000


def supports(model: Model, settings: Settings) -> bool:
    """Whether Gibbs can sample this model. Stan can sample them all."""
    return settings.program is None and not model.per_factor_process


class GibbsSampler(SideBySide):
    """The joint Gibbs sampler with moves on the factors' basis."""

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
        seen = Observations(normal_scores(data, model)[0])
        kind = MixedChain if model.mixed else Chain
        with single_threaded_blas():
            self.chains: list[Chain | MixedChain] = [
                kind(data, model, seen, state, settings.rng(Stream.GIBBS, chain))
                for chain, state in enumerate(start)
            ]
        # The starting values suit the pilot's tree, and would draw every chain straight back to it.
        held = _SWEEPS_ON_FIRST_TREE if settings.warmup is None else settings.warmup // 5
        for chain in self.chains:
            chain.process.held_moves = min(held, _SWEEPS_ON_FIRST_TREE)
        super().__init__(self.chains, settings.n_jobs, progress)
        if settings.warmup is not None:
            self.warm_up(settings.warmup)
            self._overrelax()
        else:
            self.warm_up(_WARMUP)
            self._overrelax()
            if self.correlation_time > _WARMUP / 10 or self.chains[0].process.moves:
                self.warm_up(int(np.clip(20 * self.correlation_time, 3 * _WARMUP, 20 * _WARMUP)))
        # With many traits, the mixed model needs so many sweeps that its draws would fill memory.
        draws_per_time: float = 2 if model.mixed and self._layout.width > _WIDE_DRAW else 4
        if not model.mixed and self._layout.width > VERY_WIDE_DRAW:
            draws_per_time = 2 / 3
        self.thin = int(np.clip(self.correlation_time // draws_per_time, 1, _MOST_THINNING))

    def _overrelax(self) -> None:
        """By the slowest quantity's correlation between sweeps, r, which then falls to r².

        That is also the correlation that the squares of quickly mixing quantities gain, so more
        would slow the widths of their intervals.
        """
        correlation = (self.correlation_time - 1) / (self.correlation_time + 1)
        for chain in self.chains:
            if isinstance(chain, Chain):
                chain.overrelaxation = min(correlation, _MOST_OVERRELAXATION)


def _first_trees(n_trees: int, best: int, settings: Settings) -> list[int]:
    """The pilot's tree and then others at random, none twice until all have been used."""
    others = settings.rng(Stream.GIBBS, 0, 1).permutation(np.delete(np.arange(n_trees), best))
    return np.resize(np.append(best, others), settings.chains).tolist()
