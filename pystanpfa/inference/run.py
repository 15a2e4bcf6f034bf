"""Sampling until the draws can be trusted, or the cap is reached."""

import math
from dataclasses import replace

from ..base.progress import Progress
from ..data import Data
from ..model import Mode, Model
from .budget import first_draws, most_draws
from .draws import RawDraws
from .forecast import extension, forecast
from .gibbs.schemes import scheme_for
from .retries import retry_divergent
from .samplers import start_sampler
from .search import search_modes
from .settings import Settings
from .verdict import MAX_CLADE_SPREAD, MAX_RHAT, MIN_ESS, Outcome, conclude

_MANY_TAXA = 1000


def sample(data: Data, model: Model, settings: Settings, progress: Progress) -> Outcome:
    """The pilot, then the draws that were asked for or, if none were, as many as it takes."""
    modes = search_modes(data, model, settings, progress)
    outcome, discarded = retry_divergent(
        settings,
        lambda attempt: _run(data, model, attempt, modes, progress),
        lambda outcome: outcome.n_divergent,
    )
    return replace(outcome, settings=settings, discarded=(discarded,))


def _run(
    data: Data, model: Model, settings: Settings, modes: list[Mode], progress: Progress
) -> Outcome:
    sampler = start_sampler(data, model, settings, modes[0], progress)
    cap = settings.draws or most_draws(data, model, settings)
    wanted = settings.draws or min(first_draws(data, model, settings), cap)
    progress.say(forecast(sampler.pace, wanted, cap))
    blocks: list[RawDraws] = []
    while True:
        more = wanted - sum(block.n_draws for block in blocks)
        text = f"Sampling {'on ' if blocks else ''}to {wanted:,} draws a chain ({sampler.name})"
        progress.stage(text, more * settings.chains)
        blocks = [RawDraws.join([*blocks, sampler.extend(more)], sparing=True)]
        outcome = conclude(data, model, settings, blocks[0], modes, sampler.name)
        if outcome.converged or outcome.n_divergent or wanted >= cap:
            return outcome
        made = wanted
        wanted = min(50 * math.ceil(wanted * growth(outcome) / 50), cap)
        progress.say(extension(sampler.pace, made, outcome.least_ess[0], wanted, cap))
        del outcome  # It holds the latent values that the next join replaces.


def growth(outcome: Outcome) -> float:
    """How many times the draws should suffice: ESS grows with them, and R-hat - 1 shrinks."""
    by_ess = MIN_ESS / max(outcome.least_ess[0], 1.0)
    by_rhat = (outcome.worst_rhat[0] - 1) / (MAX_RHAT - 1)
    by_rhat = max(by_rhat, (outcome.clade_spread[0] / MAX_CLADE_SPREAD) ** 2)
    looks_often = scheme_for(outcome.model).looks_often
    if looks_often or outcome.sampler == "nuts" or outcome.data.n_taxa >= _MANY_TAXA:
        # Beside such draws the diagnostics cost nothing, so look often and do not overshoot.
        return min(max(by_ess, 1.2), 3.0)
    return min(max(1.15 * by_ess, 1.15 * by_rhat, 1.3), 3.0)
