"""One candidate on one fold: the task that a worker runs, and how it scores the hidden cells."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..base.arrays import Bools, Floats
from ..base.progress import Progress
from ..data import Data
from ..inference.diagnostics import mcse_of_mean, rhat_and_ess
from ..inference.draws import RawDraws, Sampler, latent_indices
from ..inference.execution import Result, TaskProgress
from ..inference.retries import retry_divergent
from ..inference.samplers import start_sampler
from ..inference.search import search_modes
from ..inference.settings import Settings
from ..likelihood.conditioning import AnyConditional, condition
from ..likelihood.gaussian import Gaussian
from ..likelihood.with_own_evolution import SampledConditional
from ..model import Draw, Mode, Model
from ..model.likelihood import Likelihood, integrated_cost
from .categories import HiddenCategories

PILOT_STARTS = 8
BLOCK_DRAWS = 100
MOST_DRAWS = 5000
# With this many independent draws, a score's Monte Carlo error is about a tenth of its spread
# between folds.
LEAST_ESS = 100
MOST_R_HAT = 1.05
# Redrawing liabilities costs more than sampling, so fewer of a block's draws are scored.
_REDRAWS = 11
_FEWER_SCORED = 25
# Where one integrated likelihood costs more than the first, nothing is redrawn. Above
# the second, the hidden cells are scored given the sampled factors.
_QUICK_NANOSECONDS = 5e6
MOST_NANOSECONDS = 3e8


class Scorer:
    """Scores parameters, fitted to `data.hide(hidden)`, on the hidden cells."""

    def __init__(
        self,
        data: Data,
        hidden: Bools,
        model: Model,
        statistic: str,
        seed: int = 0,
        pools_levels: bool = False,
        pools_cells: bool = False,
    ) -> None:
        """With `pools_levels`, a hidden level's probability is its mean over all scored draws.

        With `pools_cells`, so is each hidden continuous cell's density, unless the data have
        individuals. A mean of logarithms would charge a model for every rate that it is unsure of.
        """
        self._rng = np.random.default_rng(seed)
        self._data = data
        self._statistic = statistic
        self._pools_levels = (pools_levels or pools_cells) and statistic == "clpd"
        self._pools_cells = pools_cells and statistic == "clpd" and not data.individuals
        self._hidden_continuous = hidden & ~data.discrete
        self._hidden_discrete = hidden & data.discrete
        self._categories = HiddenCategories(data, self._hidden_discrete)
        taxon, trait = np.nonzero(data.liability_cells & ~hidden)
        self._training_levels = taxon, trait, data.values[taxon, trait].astype(np.int64)
        self._training = Likelihood(data.hide(hidden), model)
        self._with_continuous = Likelihood(data.hide(self._hidden_discrete), model)

        # All thresholds lie in one vector: -inf, 0, +inf, then the ordinal cut points. Row j
        # lists where trait j's are, from the bottom of its first level to the top of its last.
        most = max(len(trait.levels) for trait in data.traits)
        self._edges = np.full((data.n_traits, max(most, 2) + 1), 2)
        self._edges[:, :2] = 0, 1
        for j, where in data.cutpoint_slices.items():
            self._edges[j, 1 : 1 + where.stop - where.start] = 3 + np.r_[where]
        self._n_cuts = np.array([len(trait.levels) - 1 for trait in data.traits])

        cost = integrated_cost(data, model) if statistic == "clpd" else 0.0
        self._integrates_factors = cost <= MOST_NANOSECONDS
        is_quick = cost < _QUICK_NANOSECONDS
        pooled = hidden if self._pools_cells else self._hidden_discrete
        self._n_pooled = int(pooled.sum()) if self._pools_levels else 0
        pooled_only = self._pools_levels and self._n_pooled == hidden.sum()
        self._n_redraws = _REDRAWS if len(taxon) and is_quick and not pooled_only else 0
        self._most_scored = BLOCK_DRAWS if is_quick and not self._n_redraws else _FEWER_SCORED

    def score_draws(self, raw: RawDraws, progress: Progress) -> Floats:
        """The parts of the score at draws whose latent values are kept: (chain, draw, part)."""
        scored = raw.latent_draws[latent_indices(len(raw.latent_draws), self._most_scored)]
        parts = []
        for draw in raw.each(scored):
            progress.advance(0)
            each = self._parts(draw, self._n_redraws)
            parts.append(each if self._pools_levels else each.sum(keepdims=True))
        return np.reshape(parts, (raw.n_chains, len(scored), -1))

    def totals(self, parts: Floats) -> Floats:
        """(chain, draw): numbers whose mean is the score, and whose spread gives its error."""
        levels, rest = np.split(parts, [self._n_pooled], axis=2)
        pooled = np.logaddexp.reduce(levels, axis=(0, 1)) - np.log(rest.shape[0] * rest.shape[1])
        # The logarithm of a mean, to first order in each of the terms.
        return (pooled + np.expm1(levels - pooled)).sum(axis=2) + rest.sum(axis=2)

    def score(self, draw: Draw, n_redraws: int = 0) -> float:
        """The statistic at one draw.

        The draw's liabilities are those of the training cells. They were not observed, so
        predictions are averaged over them and `n_redraws` further draws at the same parameters.
        """
        return float(self._parts(draw, n_redraws).sum())

    def _parts(self, draw: Draw, n_redraws: int) -> Floats:
        """Under CLPD, one for each hidden discrete cell, and then those of the continuous cells."""
        thresholds = np.append([-np.inf, 0.0, np.inf], draw.values.get("cutpoints", []))
        parts = []
        for redraw in range(n_redraws + 1):
            gaussian = self._training.gaussian(draw)
            rest = condition(gaussian)
            if self._statistic == "mse":
                parts.append(self._errors(rest, draw, thresholds))
            else:
                parts.append(self._log_chances(rest, draw, thresholds))
                if self._pools_cells:
                    parts[-1] = np.append(parts[-1], self._log_densities(rest, gaussian))
                elif self._hidden_continuous.any():
                    parts[-1] = np.append(parts[-1], self._log_density(rest, draw))
            if redraw < n_redraws:
                draw = self._redrawn(rest, draw, thresholds)
        if self._statistic == "mse":
            return np.mean(np.mean(parts, axis=0) ** 2, keepdims=True)
        return np.logaddexp.reduce(parts, axis=0) - np.log(len(parts))

    def _log_density(self, rest: AnyConditional, draw: Draw) -> float:
        """Of the hidden continuous cells together."""
        is_given_more = draw.factors is not None or draw.tip_scores is not None
        if not (is_given_more or self._data.individuals) or not self._integrates_factors:
            return self._with_continuous.at(draw).log_likelihood - rest.log_likelihood
        return self._with_continuous.integrated(draw) - self._training.integrated(draw)

    def _log_densities(self, rest: AnyConditional, gaussian: Gaussian) -> Floats:
        """Of each hidden continuous cell by itself."""
        mean, variance = rest.tip_moments()
        cells = self._hidden_continuous
        variance = (variance + gaussian.noise_variance + self._data.error_variance)[cells]
        squares = (self._data.values - mean)[cells] ** 2
        return -(squares / variance + np.log(2 * np.pi * variance)) / 2

    def _log_chances(self, rest: AnyConditional, draw: Draw, thresholds: Floats) -> Floats:
        """Of each hidden discrete cell's level."""
        if not self._hidden_discrete.any():
            return np.empty(0)
        edges, level, _ = self._z_of_edges(rest.tip_moments(), draw, thresholds)
        cell = np.arange(len(level))
        chances = log_normal_mass(edges[cell, level], edges[cell, level + 1])
        # A category is one observation, so only the level that the taxon has counts.
        grouped = self._categories.cells
        chances[grouped] = level[grouped] * self._categories.log_shares(edges[:, 1])
        return chances

    def _errors(self, rest: AnyConditional, draw: Draw, thresholds: Floats) -> Floats:
        moments = rest.tip_moments()
        errors = (moments[0] - self._data.values)[self._hidden_continuous]
        if self._hidden_discrete.any():
            edges, level, n_cuts = self._z_of_edges(moments, draw, thresholds)
            expected_level = ndtr(-edges[:, 1:]).sum(axis=1)
            shares = np.exp(self._categories.log_shares(edges[:, 1]))
            expected_level[self._categories.cells] = shares
            errors = np.append(errors, (expected_level - level) / n_cuts)
        return errors

    def _redrawn(self, rest: AnyConditional, draw: Draw, thresholds: Floats) -> Draw:
        """One Gibbs step: the factors, then the training liabilities within their levels."""
        taxon, trait, level = self._training_levels
        if isinstance(rest, SampledConditional) and draw.tip_scores is not None:
            factors, scores = rest.draw_latent(self._rng)
            draw = replace(draw, factors=factors, tip_scores=scores)
            rest = self._training.at(draw)
        factors, inherited = rest.draw_tips(self._rng)
        mean = inherited[taxon, trait]
        sd = draw.precision[trait] ** -0.5
        lower, upper = ((thresholds[self._edges[trait, level + up]] - mean) / sd for up in (0, 1))
        side = np.where(lower > 0, -1.0, 1.0)
        share = self._rng.random(len(mean))
        # The inverse distribution function, in logs and in the nearer tail.
        between = np.logaddexp(
            log_ndtr(side * lower) + np.log1p(-share), log_ndtr(side * upper) + np.log(share)
        )
        liabilities = mean + sd * side * ndtri_exp(between)
        return replace(
            draw, liabilities=liabilities, factors=None if draw.factors is None else factors
        )

    def _z_of_edges(
        self, moments: tuple[Floats, Floats], draw: Draw, thresholds: Floats
    ) -> tuple[Floats, np.ndarray, np.ndarray]:
        """For each hidden discrete cell: its thresholds as z-scores of its predicted liability,
        its level, and how many cut points its trait has."""
        taxon, trait = np.nonzero(self._hidden_discrete)
        mean, variance = (moment[taxon, trait] for moment in moments)
        sd = np.sqrt(variance + 1 / draw.precision[trait])
        z = (thresholds[self._edges[trait]] - mean[:, None]) / sd[:, None]
        return z, self._data.values[taxon, trait].astype(np.int64), self._n_cuts[trait]


def log_normal_mass(lower: Floats, upper: Floats) -> Floats:
    """log P(lower < Z < upper) for a standard normal Z, accurate far into either tail."""
    mirror = lower > 0
    near = log_ndtr(np.where(mirror, -lower, upper))
    far = log_ndtr(np.where(mirror, -upper, lower))
    return near + np.log(-np.expm1(far - near))


def pilot_model(model: Model) -> Model:
    """The model whose search for the best mode serves this one too: strengths share theirs."""
    if (strength := model.prior.strength_in_use) is None:
        return model
    # A climb can shrink a factor away but not bring one back, so the search shrinks least.
    return replace(model, prior=model.prior.with_strength(min(strength, 1.0)))


def search_fold(data: Data, hidden: Bools, model: Model, settings: Settings) -> Result:
    """The best mode that several starts find in the training cells, as arrays."""
    modes = search_modes(
        data.hide(hidden), model, settings, TaskProgress(), max_starts=PILOT_STARTS
    )
    return modes[0].to_arrays()


def fit_fold(
    data: Data,
    hidden: Bools,
    model: Model,
    settings: Settings,
    statistic: str,
    searched: Result | None = None,
    pools_levels: bool = False,
    pools_cells: bool = False,
) -> Result:
    """Fit the training cells, and go on drawing until the score on the hidden ones is known.

    `searched` is what `search_fold` gave for this fold's `pilot_model`, if that has been run.
    """
    progress = TaskProgress()
    training = data.hide(hidden)
    searched = searched or search_fold(data, hidden, pilot_model(model), settings)
    mode = Mode.from_arrays(searched)
    if model != pilot_model(model):
        mode = search_modes(training, model, settings, progress, max_starts=1, guess=mode)[0]
    scorer = Scorer(data, hidden, model, statistic, settings.seed, pools_levels, pools_cells)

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
        scores = scorer.totals(np.concatenate(blocks, axis=1))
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
