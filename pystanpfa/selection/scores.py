"""One candidate on one fold: the task that a worker runs, and how it scores the hidden cells."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..arrays import Bools, Floats
from ..codec import from_arrays, to_arrays
from ..data import Data
from ..execution import Result, TaskProgress
from ..inference.diagnostics import mcse_of_mean, rhat_and_ess
from ..inference.draws import Mode, RawDraws, Sampler, latent_indices
from ..inference.retries import retry_divergent
from ..inference.samplers import start_sampler
from ..inference.search import search_modes
from ..inference.settings import Settings
from ..likelihood.inputs import AnyConditional, Likelihood
from ..model import Draw, Model
from ..progress import Progress

PILOT_STARTS = 8
BLOCK_DRAWS = 100
MOST_DRAWS = 5000
# With this many independent draws, a score's Monte Carlo error is about a tenth of its spread
# between folds.
LEAST_ESS = 100
MOST_R_HAT = 1.05
# Redrawing liabilities costs more than sampling, so fewer of a block's draws are scored.
_REDRAWS = 11
_SCORED_WITH_REDRAWS = 25


class Scorer:
    """Scores parameters, fitted to `data.hide(hidden)`, on the hidden cells."""

    def __init__(
        self, data: Data, hidden: Bools, model: Model, statistic: str, seed: int = 0
    ) -> None:
        self._rng = np.random.default_rng(seed)
        self._data, self._statistic = data, statistic
        self._hidden_continuous = hidden & ~data.discrete
        self._hidden_discrete = hidden & data.discrete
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

    def score_draws(self, raw: RawDraws, progress: Progress) -> Floats:
        """The score at draws whose liabilities are kept: (chain, scored draw)."""
        n_latent, n_redraws = len(raw.latent_draws), _REDRAWS if raw.liabilities.size else 0
        scored = latent_indices(n_latent, _SCORED_WITH_REDRAWS if n_redraws else n_latent)
        scores = []
        for draw in raw.each(raw.latent_draws[scored]):
            progress.advance(0)
            scores.append(self.score(draw, n_redraws))
        return np.reshape(scores, (raw.n_chains, -1))

    def score(self, draw: Draw, n_redraws: int = 0) -> float:
        """The statistic at one draw.

        The draw's liabilities are those of the training cells. They were not observed, so
        predictions are averaged over them and `n_redraws` further draws at the same parameters.
        """
        thresholds = np.append([-np.inf, 0.0, np.inf], draw.values.get("cutpoints", []))
        parts = []
        for redraw in range(n_redraws + 1):
            rest = self._training.at(draw)
            if self._statistic == "mse":
                parts.append(self._errors(rest, draw, thresholds))
            else:
                parts.append(self._log_chances(rest, draw, thresholds))
                if self._hidden_continuous.any():
                    jointly = self._with_continuous.at(draw).log_likelihood - rest.log_likelihood
                    parts[-1] = np.append(parts[-1], jointly)
            if redraw < n_redraws:
                draw = replace(draw, liabilities=self._redrawn(rest, draw, thresholds))
        if self._statistic == "mse":
            return float(np.mean(np.mean(parts, axis=0) ** 2))
        return float((np.logaddexp.reduce(parts, axis=0) - np.log(len(parts))).sum())

    def _log_chances(self, rest: AnyConditional, draw: Draw, thresholds: Floats) -> Floats:
        """Of each hidden discrete cell's level."""
        if not self._hidden_discrete.any():
            return np.empty(0)
        edges, level, _ = self._z_of_edges(rest.moments(), draw, thresholds)
        cell = np.arange(len(level))
        return log_normal_mass(edges[cell, level], edges[cell, level + 1])

    def _errors(self, rest: AnyConditional, draw: Draw, thresholds: Floats) -> Floats:
        moments = rest.moments()
        predicted = moments[0][: self._data.n_taxa] @ draw.loadings
        errors = (predicted - self._data.values)[self._hidden_continuous]
        if self._hidden_discrete.any():
            edges, level, n_cuts = self._z_of_edges(moments, draw, thresholds)
            expected_level = ndtr(-edges[:, 1:]).sum(axis=1)
            errors = np.append(errors, (expected_level - level) / n_cuts)
        return errors

    def _redrawn(self, rest: AnyConditional, draw: Draw, thresholds: Floats) -> Floats:
        """One Gibbs step: the factors, then the training liabilities within their levels."""
        taxon, trait, level = self._training_levels
        mean = np.einsum("ck,kc->c", rest.draw(self._rng)[taxon], draw.loadings[:, trait])
        sd = draw.precision[trait] ** -0.5
        lower, upper = ((thresholds[self._edges[trait, level + up]] - mean) / sd for up in (0, 1))
        side = np.where(lower > 0, -1.0, 1.0)
        share = self._rng.random(len(mean))
        # The inverse distribution function, in logs and in the nearer tail.
        between = np.logaddexp(
            log_ndtr(side * lower) + np.log1p(-share), log_ndtr(side * upper) + np.log(share)
        )
        return mean + sd * side * ndtri_exp(between)

    def _z_of_edges(
        self, moments: tuple[Floats, Floats], draw: Draw, thresholds: Floats
    ) -> tuple[Floats, np.ndarray, np.ndarray]:
        """For each hidden discrete cell: its thresholds as z-scores of its predicted liability,
        its level, and how many cut points its trait has."""
        taxon, trait = np.nonzero(self._hidden_discrete)
        column = draw.loadings.T[trait]
        mean = np.einsum("ck,ck->c", moments[0][taxon], column)
        variance = np.einsum("ck,ckl,cl->c", column, moments[1][taxon], column)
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
        mode = search_modes(training, model, settings, progress, max_starts=1, guess=mode)[0]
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
