"""The pilot where rates vary or traits share noise.

That the traits' covariance evolves, and that it is noise, can be two modes. So a short chain runs
from each, and the fit goes on from where the better one stopped.
"""

from dataclasses import replace

import numpy as np

from ...base.arrays import Floats
from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...likelihood.observations import Observations
from ...model import Draw, Mode, Model
from ...model.factor_counts import allows_any_covariance
from ...model.likelihood import Likelihood, integrated_cost
from ...model.survey import Survey, principal_loadings
from ...model.terms.discrete.scores import normal_scores, with_cutpoints, with_scored_traits
from ...model.terms.shared_noise.term import NOISE_LOADINGS
from ..execution import single_threaded_blas
from ..settings import Settings
from .interwoven_chain import InterwovenChain
from .interwoven_pilot import find_modes_by_chains
from .sorted_start import with_noise_sorted_out

_SWEEPS = 40
_LATE_STATES = 3
# Beyond this cost of one likelihood, the two runs cannot be compared.
_MOST_NANOSECONDS = 1e9
_SMALL = 0.1


def find_mode_from_rivals(
    data: Data,
    model: Model,
    settings: Settings,
    progress: Progress,
    *,
    max_starts: int = 32,
    guess: Mode | None = None,
) -> list[Mode]:
    """As `pilot.modes.find_modes`, but it gives one state of a chain."""
    plain = replace(model, shared_noise=False, branch_rates="constant", noise_factors=None)
    if guess is not None:
        of_plain = {*plain.parameters(data), "cutpoints"}
        guess = replace(guess, values={k: x for k, x in guess.values.items() if k in of_plain})
    # With factors to spare, none can be missed.
    max_starts = 1 if model.learns_factors else max_starts
    first = find_modes_by_chains(
        data, plain, settings, progress, max_starts=max_starts, guess=guess
    )[0]
    rng = settings.rng(Stream.PILOT, 1)
    scores, cutpoints = normal_scores(data, model.liability_precision)
    survey = Survey.of(Observations(scores), rng)
    scored = with_scored_traits(data.with_tree(first.tree))
    starts = [all_evolution(scored, model, first, survey)]
    has_noise_factors = model.shared_noise and len(starts[0][NOISE_LOADINGS])
    is_affordable = integrated_cost(data, model) <= _MOST_NANOSECONDS
    can_sort = model.n_factors and model.prior.n_rotating(model.n_factors) == model.n_factors
    if has_noise_factors and can_sort and settings.init is None and not allows_any_covariance(data):
        with single_threaded_blas():
            at = replace(first, tree=0).with_values(intercept=starts[0]["intercept"])
            chain = InterwovenChain(scored, plain, Observations(scores), at, rng, keeps_scores=True)
            on_tree = plain.branches(scored.tree, first.process_value)
            starts = [with_noise_sorted_out(starts[0], chain.factors(), on_tree)]
    elif has_noise_factors and is_affordable and settings.init is None:
        starts.append(all_noise(scored, starts[0], survey))
    progress.stage("Trying evolution against noise", len(starts) * _SWEEPS)
    is_judged = is_affordable and len(starts) > 1
    with single_threaded_blas():
        runs = [_run(scored, model, scores, x, is_judged, rng, progress) for x in starts]
    best = max(runs, key=lambda run: run.log_density)
    return [with_cutpoints(data, replace(best, tree=first.tree), cutpoints)]


def all_evolution(data: Data, model: Model, plain: Mode, survey: Survey) -> Mode:
    """A mode of the mixed model, with one rate on every branch and little shared noise."""
    values: dict[str, Floats] = {}
    for term in model.further_terms:
        values |= term.start(data, survey)
    values |= {name: x for name, x in plain.values.items() if name != "cutpoints"}
    values["intercept"] = np.where(data.discrete, survey.center, plain["intercept"])
    return Mode(values, plain.process_value)


def all_noise(data: Data, start: Mode, survey: Survey) -> Mode:
    """The same with little evolution, and noise along the table's principal components."""
    sd = np.sqrt(survey.variance)
    return start.with_values(
        loadings=_SMALL * start.loadings,
        own_sd=_SMALL * sd,
        precision=np.where(data.discrete, start.precision, 2 / survey.variance),
        intercept=survey.center,
        noise_loadings=principal_loadings(survey.centered, start[NOISE_LOADINGS], survey.variance),
    )


def _run(
    data: Data,
    model: Model,
    scores: Floats,
    start: Mode,
    is_judged: bool,
    rng: np.random.Generator,
    progress: Progress,
) -> Mode:
    """Where a short chain stops, with the mean likelihood of some of its last states."""
    seen = Observations(scores)
    chain = InterwovenChain(data, model, seen, start, rng, keeps_scores=True, hamiltonian=False)
    likelihood = Likelihood(data, model)
    liabilities = scores[data.liability_cells]
    total = 0.0
    for left in reversed(range(_SWEEPS)):
        chain.sweep.run(adapt=True)
        progress.advance()
        if is_judged and left < 3 * _LATE_STATES and left % 3 == 0:
            total += likelihood.integrated(Draw(chain.sampled_values(), liabilities))
    last = chain.sampled_values()
    values = {name: np.array(last[name]) for name in start.values}
    process_value = float(last.get(model.process.parameter, np.nan))
    return Mode(
        values, process_value if model.process.parameter else np.nan, 0, total / _LATE_STATES
    )
