"""The first stage: the trees of the sequences alone.

It gives the fixed tree on which the pilot works and models are chosen, the trees from which the
joint chains start, and the support with which theirs is compared.
"""

import math

import numpy as np

from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...model import Phylogeny
from ..diagnostics import rhat_and_ess
from ..execution import Store, single_threaded_blas
from ..gibbs.side_by_side import SideBySide
from ..settings import Settings
from .chain import TreeChain
from .checkpoints import Checkpoint
from .clades import Clades, summary_tree

_WARMUP = 250
THIN = 3
_FIRST_DRAWS = 100
_MOST_DRAWS = 1500
# The verdict is on the second stage, so this one asks for less.
_MAX_RHAT = 1.05
_MIN_ESS = 100
_MAX_SPREAD = 0.125


class SequencesAlone:
    """Making it runs the stage, or goes on from what the store has of it.

    Attributes:
        chains: Where the chains stand at its end.
        parents: (chain, draw, node), without the first quarter of the draws.
        summary: Their maximum clade credibility tree.
        correlation_time: The sweeps per independent draw.
    """

    def __init__(
        self,
        data: Data,
        phylogeny: Phylogeny,
        settings: Settings,
        progress: Progress,
        store: Store | None,
    ) -> None:
        kept = Checkpoint(store, "sequences-alone")
        streams = [(Stream.SEQUENCES_ALONE, i, kept.n_draws) for i in range(settings.chains)]
        with single_threaded_blas():
            self.chains = [
                TreeChain(data, phylogeny, settings.rng(*stream), jitter=index > 0)
                for index, stream in enumerate(streams)
            ]
        kept.restore(self.chains)
        sampler = SideBySide(self.chains, settings.n_jobs, progress)
        if not kept.n_draws:
            warmup = _WARMUP if settings.warmup is None else settings.warmup
            sampler.warm_up(warmup, "Warming up on the sequences alone")
        sampler.thin = THIN
        cap = min(settings.draws or settings.max_draws or _MOST_DRAWS, _MOST_DRAWS)
        wanted = max(min(_FIRST_DRAWS, cap), kept.n_draws)
        while True:
            text = f"Sampling the sequences' trees to {wanted:,} draws a chain"
            progress.stage(text, (wanted - kept.n_draws) * settings.chains)
            kept.extend_to(wanted, sampler, self.chains)
            late = {name: x[:, wanted // 4 :] for name, x in kept.draws.values.items()}
            self.parents = late.pop("parents")
            heights = late.pop("heights")
            judged = np.concatenate([x.reshape(*x.shape[:2], -1) for x in late.values()], axis=2)
            rhat, ess = (np.nan_to_num(x, nan=1.0) for x in rhat_and_ess(judged))
            agrees = Clades(self.parents).spread.max() <= _MAX_SPREAD
            if wanted >= cap or (agrees and rhat.max() <= _MAX_RHAT and ess.min() >= _MIN_ESS):
                break
            wanted = min(50 * math.ceil(1.5 * wanted / 50), cap)
        self.correlation_time = THIN * judged[..., 0].size / float(ess.min())
        self.summary = summary_tree(self.parents, heights, data.taxa)
