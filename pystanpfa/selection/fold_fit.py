"""One candidate on one fold: the task that runs on a worker."""

from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats
from ..codec import from_arrays, to_arrays
from ..data import Data
from ..execution import Result, TaskProgress
from ..inference.diagnostics import mcse_of_mean, rhat_and_ess
from ..inference.draws import Mode, Sampler
from ..inference.pilot.modes import find_modes
from ..inference.retries import retry_divergent
from ..inference.samplers import start_sampler
from ..inference.settings import Settings
from ..model import Model
from ..progress import Progress
from .scores import Scorer

PILOT_STARTS = 8
BLOCK_DRAWS = 100
MOST_DRAWS = 5000
# With this many independent draws, a score's Monte Carlo error is about a tenth of its spread
# between folds.
LEAST_ESS = 100
MOST_R_HAT = 1.05


def pilot_model(model: Model) -> Model:
    """The model whose search for the best mode serves this one too: strengths share theirs."""
    if (strength := model.prior.strength_in_use) is None:
        return model
    # A climb can shrink a factor away but not bring one back, so the search shrinks least.
    return replace(model, prior=model.prior.with_strength(min(strength, 1.0)))


def search_fold(data: Data, hidden: Bools, model: Model, settings: Settings) -> Result:
    """The best mode that several starts find in the training cells, as arrays."""
    modes = find_modes(data.hide(hidden), model, settings, TaskProgress(), max_starts=PILOT_STARTS)
    return to_arrays(modes[0])


def fit_fold(
    data: Data,
    hidden: Bools,
    model: Model,
    settings: Settings,
    statistic: str,
    searched: Result | None = None,
) -> Result:
    """Fit the training cells, and go on drawing until the score on the hidden ones is known.

    `searched` is what `search_fold` gave for this fold's `pilot_model`, if that has been run.
    """
    progress, training = TaskProgress(), data.hide(hidden)
    searched = searched or search_fold(data, hidden, pilot_model(model), settings)
    mode = from_arrays(Mode, searched)
    if model != pilot_model(model):
        mode = find_modes(training, model, settings, progress, max_starts=1, guess=mode)[0]
    scorer = Scorer(data, hidden, model, statistic, settings.seed)

    def run(attempt: Settings) -> Result:
        sampler = start_sampler(training, model, attempt, mode, progress, brief=True)
        return _sampled_score(sampler, scorer, settings, progress)

    result, discarded = retry_divergent(settings, run, lambda made: int(made["divergences"]))
    return result | {"discarded": np.asarray(discarded)}


def _sampled_score(
    sampler: Sampler, scorer: Scorer, settings: Settings, progress: Progress
) -> Result:
    most = settings.draws or settings.max_draws or MOST_DRAWS
    blocks: list[Floats] = []
    drawn = divergences = 0
    while drawn < most:
        raw = sampler.extend(min(BLOCK_DRAWS, most - drawn))
        drawn += raw.n_draws
        divergences += raw.n_divergent
        blocks.append(scorer.score_draws(raw, progress))
        scores = np.concatenate(blocks, axis=1)
        r_hat, ess = rhat_and_ess(scores)
        mixed = bool(r_hat <= MOST_R_HAT and ess >= LEAST_ESS)
        if (mixed or divergences) and settings.draws is None:
            break
    summary = {
        "score": scores.mean(),
        "mcse": mcse_of_mean(scores),
        "r_hat": r_hat,
        "ess": ess,
        "draws": drawn,
        "divergences": divergences,
        "converged": mixed and not divergences,
    }
    return {name: np.asarray(value) for name, value in summary.items()}
