"""Sampling the tree with the factors, until both can be trusted or the cap is reached."""

import math
from dataclasses import replace

import numpy as np

from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...model import Mode, Model
from ..budget import FIRST_DRAWS, most_draws
from ..draws import RawDraws
from ..execution import Store
from ..forecast import forecast
from ..gibbs import GibbsSampler
from ..gibbs.side_by_side import SideBySide
from ..run import growth
from ..search import search_modes
from ..settings import Settings
from ..verdict import Outcome, conclude
from .alone import THIN, SequencesAlone
from .checkpoints import Checkpoint
from .clades import Clades, clade_name, summary_tree
from .joint import JointChain
from .time_tree import as_tree

_WARMUP = 100
# Every draw keeps its tree.
_MOST_DRAWS = 3000
_MOST_REPEATS = _MOST_THINNING = 25
# Beside these sweeps the diagnostics cost nothing, so look often and do not overshoot.
_MOST_GROWTH = 1.15


def sample_with_tree(
    data: Data, model: Model, settings: Settings, progress: Progress, store: Store | None
) -> Outcome:
    """The sequences alone, then the traits on their summary tree, then both together."""
    assert model.phylogeny
    alone = SequencesAlone(data, model.phylogeny, settings, progress, store)
    fixed = data.on_fixed_tree(alone.summary)
    modes = search_modes(fixed, model, settings, progress)
    kept = Checkpoint(store, "with-sequences")
    kept.restore(alone.chains)
    # A run that is resumed must not use the same random numbers again.
    rng = settings.rng(Stream.WITH_SEQUENCES, kept.n_draws)
    own = replace(settings, seed=int(rng.integers(2**31 - 1)))
    traits = GibbsSampler(fixed, model, own, modes[0], progress)
    repeats = int(np.clip(traits.correlation_time, 1, _MOST_REPEATS))
    chains = []
    for of_tree, of_traits in zip(alone.chains, traits.chains, strict=True):
        of_tree.rng = of_traits.rng
        chains.append(JointChain(data, model, of_tree, of_traits, repeats))
    sampler = SideBySide(chains, settings.n_jobs, progress)
    warmup = _WARMUP if settings.warmup is None else settings.warmup
    sampler.warm_up(warmup, "Warming up on the sequences and the traits")
    slowest = max(alone.correlation_time, traits.correlation_time / repeats)
    sampler.thin = int(np.clip(slowest / 4, THIN, _MOST_THINNING))

    cap = (
        settings.draws or settings.max_draws or min(most_draws(data, model, settings), _MOST_DRAWS)
    )
    wanted = max(settings.draws or min(FIRST_DRAWS, cap), kept.n_draws)
    # The tree's root can take far longer to mix than anything that the warm-up watches.
    pace = sampler.pace._replace(effective_draws=None)
    progress.say(forecast(pace, wanted - kept.n_draws, cap - kept.n_draws))
    while True:
        text = f"Sampling the tree and the factors to {wanted:,} draws a chain"
        progress.stage(text, (wanted - kept.n_draws) * settings.chains)
        kept.extend_to(wanted, sampler, alone.chains)
        outcome = _judged(data, model, settings, kept.draws, modes)
        if outcome.converged or wanted >= cap:
            return replace(_with_trees(outcome, kept.draws), trees_alone=alone.parents)
        wanted = min(25 * math.ceil(wanted * min(growth(outcome), _MOST_GROWTH) / 25), cap)


def _judged(
    data: Data, model: Model, settings: Settings, raw: RawDraws, modes: list[Mode]
) -> Outcome:
    values = {name: x for name, x in raw.values.items() if name not in ("parents", "heights")}
    outcome = conclude(data, model, settings, replace(raw, values=values), modes, SideBySide.name)
    clades = Clades(raw.values["parents"])
    worst = int(clades.spread.argmax())
    taxa = clade_name([data.taxa[tip] for tip in clades.tips(worst)], data.taxa)
    return replace(outcome, clade_spread=(float(clades.spread[worst]), taxa))


def _with_trees(outcome: Outcome, raw: RawDraws) -> Outcome:
    """As a fit to a sample that the traits have weighed: the summary, then one tree a draw."""
    parents = raw.values["parents"]
    heights = raw.values["heights"]
    taxa = outcome.data.taxa
    drawn = (
        as_tree(parents[at], heights[at], taxa, f"chain_{at[0] + 1}_draw_{at[1] + 1}")
        for at in np.ndindex(parents.shape[:2])
    )
    trees = (summary_tree(parents, heights, taxa), *drawn)
    index = np.arange(1, len(trees)).reshape(parents.shape[:2])
    return replace(
        outcome,
        data=replace(outcome.data, trees=trees, source_trees=trees),
        model=replace(outcome.model, trees="joint"),
        draws=replace(outcome.draws, values=outcome.draws.values | {"tree": index}),
    )
