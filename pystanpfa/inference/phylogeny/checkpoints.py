"""Sampling in blocks, with the chains and their draws saved often enough to survive a kill."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.codec import from_arrays, to_arrays
from ...model.terms.trees.prior import RATES_LOG_PRIOR
from ..draws import RawDraws
from ..execution import Result, Store
from ..gibbs.side_by_side import SideBySide
from .chain import TreeChain

_BLOCK = 25
_SECONDS_BETWEEN_SAVES = 20.0


class Checkpoint:
    """The draws of one stage, which begin as those that the store has under `key`."""

    def __init__(self, store: Store | None, key: str) -> None:
        self._store = store
        self._key = key
        self._saved_at = time.monotonic()
        self._saved = (store.get(key) if store else None) or {}
        self._blocks = [from_arrays(RawDraws, self._part("draws"))] if self._saved else []

    @property
    def n_draws(self) -> int:
        return sum(block.n_draws for block in self._blocks)

    @property
    def draws(self) -> RawDraws:
        self._blocks = [RawDraws.join(self._blocks)]
        return self._blocks[0]

    def restore(self, chains: Sequence[TreeChain]) -> None:
        """Put the chains where they were, if they were saved."""
        if not self._saved:
            return
        for index, chain in enumerate(chains):
            chain.restore(self._part(f"chain{index}"))

    def extend_to(self, wanted: int, sampler: SideBySide, chains: Sequence[TreeChain]) -> None:
        while (more := min(wanted - self.n_draws, _BLOCK)) > 0:
            self._blocks.append(_next_block(more, sampler, chains))
            is_due = time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES
            if self._store and (is_due or self.n_draws == wanted):
                parts = {f"chain{index}": chain.state() for index, chain in enumerate(chains)}
                parts["draws"] = to_arrays(self.draws)
                named = {f"{part}:{k}": x for part in parts for k, x in parts[part].items()}
                self._store.put(self._key, named)
                self._saved_at = time.monotonic()

    def _part(self, name: str) -> Result:
        pairs = ((key.partition(":"), array) for key, array in self._saved.items())
        return {key: np.asarray(array) for (part, _, key), array in pairs if part == name}


def _next_block(n_draws: int, sampler: SideBySide, chains: Sequence[TreeChain]) -> RawDraws:
    """Joining drops its statistic if the run began in a version that did not record it."""
    for chain in chains:
        chain.rate_densities.clear()
    block = sampler.extend(n_draws)
    if not chains[0].prior.is_relaxed:
        return block
    densities = np.array([chain.rate_densities for chain in chains])
    return replace(block, stats={RATES_LOG_PRIOR: densities})
