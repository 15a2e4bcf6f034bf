"""Several Gibbs chains, warmed up and run side by side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...likelihood.compiled import QuickGenerator
from ...likelihood.observations import Observations
from ...model import Mode, Model
from ...model.terms.discrete.scores import normal_scores
from ..execution import single_threaded_blas
from ..settings import Settings
from .schemes import scheme_for
from .side_by_side import SideBySide

_WARMUP = 100
_SWEEPS_ON_FIRST_TREE = 20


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
        seen = Observations(normal_scores(data, model.liability_precision)[0])
        scheme = scheme_for(model)
        streams = (settings.rng(Stream.GIBBS, chain) for chain in range(len(start)))
        with single_threaded_blas():
            self.chains = [
                scheme.chain(data, model, seen, state, QuickGenerator(rng.bit_generator))
                for state, rng in zip(start, streams, strict=True)
            ]
            for chain in self.chains[1:]:
                chain.start_like(self.chains[0])
        # The starting values suit the pilot's tree, and would draw every chain straight back to it.
        held = _SWEEPS_ON_FIRST_TREE if settings.warmup is None else settings.warmup // 5
        for chain in self.chains:
            chain.process.held_moves = min(held, _SWEEPS_ON_FIRST_TREE)
        super().__init__(self.chains, settings.n_jobs, progress)
        self.warm_up(_WARMUP if settings.warmup is None else settings.warmup)
        for chain in self.chains:
            chain.tune(self.correlation_time)
        is_slow = self.correlation_time > _WARMUP / 10 or self.chains[0].process.moves
        if settings.warmup is None and is_slow:
            self.warm_up(int(np.clip(20 * self.correlation_time, 3 * _WARMUP, 20 * _WARMUP)))
        draws_per_time = scheme.draws_per_time(self._layout.width)
        self.thin = int(np.clip(self.correlation_time // draws_per_time, 1, scheme.most_thinning))


def _first_trees(n_trees: int, best: int, settings: Settings) -> list[int]:
    """The pilot's tree and then others at random, none twice until all have been used."""
    others = settings.rng(Stream.GIBBS, 0, 1).permutation(np.delete(np.arange(n_trees), best))
    return np.resize(np.append(best, others), settings.chains).tolist()
