"""How well one draw of the parameters predicts a fold's hidden cells."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..arrays import Bools, Floats
from ..data import Data
from ..inference.draws import RawDraws, latent_indices
from ..likelihood.branches import Branches, branches
from ..likelihood.conditional import Conditional, Observations
from ..model import Model
from ..progress import Progress

# Redrawing liabilities costs more than sampling, so fewer of a block's draws are scored.
_REDRAWS = 11
_SCORED_WITH_REDRAWS = 25


class Scorer:
    """Scores parameters, fitted to `data.hide(hidden)`, on the hidden cells."""

    def __init__(
        self, data: Data, hidden: Bools, model: Model, statistic: str, seed: int = 0
    ) -> None:
        self._rng = np.random.default_rng(seed)
        self._data, self._model, self._statistic = data, model, statistic
        self._hidden_continuous = hidden & ~data.discrete
        self._hidden_discrete = hidden & data.discrete
        self._liability_cells = data.liability_cells & ~hidden
        taxon, trait = np.nonzero(self._liability_cells)
        self._training_levels = taxon, trait, data.values[taxon, trait].astype(np.int64)
        self._training = Observations(np.where(hidden, np.nan, data.values))
        self._with_continuous = Observations(np.where(self._hidden_discrete, np.nan, data.values))
        self._fixed_branches: dict[int, Branches] = {}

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
        values, parameter = raw.values, self._model.process.parameter
        n_latent, n_redraws = len(raw.latent_draws), _REDRAWS if raw.liabilities.size else 0
        scored = latent_indices(n_latent, _SCORED_WITH_REDRAWS if n_redraws else n_latent)
        scores = np.empty((raw.n_chains, len(scored)))
        for chain, place in np.ndindex(scores.shape):
            progress.advance(0)
            at = chain, raw.latent_draws[scored[place]]
            scores[chain, place] = self.score(
                values["loadings"][at],
                values["precision"][at],
                process_value=values[parameter][at] if parameter else None,
                tree=int(values["tree"][at]) if "tree" in values else 0,
                cutpoints=values["cutpoints"][at] if "cutpoints" in values else None,
                liabilities=raw.liabilities[chain, scored[place]],
                n_redraws=n_redraws,
            )
        return scores

    def score(
        self,
        loadings: Floats,
        precision: Floats,
        *,
        process_value: float | Floats | None = None,
        tree: int = 0,
        cutpoints: Floats | None = None,
        liabilities: Floats | None = None,
        n_redraws: int = 0,
    ) -> float:
        """The statistic at these parameters.

        `liabilities` are those of the training cells. They were not observed, so predictions are
        averaged over them and `n_redraws` further draws of them, at the same parameters.
        """
        process = self._branches(tree, process_value)
        thresholds = np.append([-np.inf, 0.0, np.inf], [] if cutpoints is None else cutpoints)
        drawn = np.empty(0) if liabilities is None else liabilities

        def given(observations: Observations) -> Conditional:
            observations = observations.with_cells(self._liability_cells, drawn)
            return Conditional(observations, process, loadings, precision)

        parts = []
        for redraw in range(n_redraws + 1):
            rest = given(self._training)
            if self._statistic == "mse":
                parts.append(self._errors(rest, loadings, precision, thresholds))
            else:
                parts.append(self._log_chances(rest, loadings, precision, thresholds))
                if self._hidden_continuous.any():
                    jointly = given(self._with_continuous).log_likelihood - rest.log_likelihood
                    parts[-1] = np.append(parts[-1], jointly)
            if redraw < n_redraws:
                drawn = self._redrawn(rest, loadings, precision, thresholds)
        if self._statistic == "mse":
            return float(np.mean(np.mean(parts, axis=0) ** 2))
        return float((np.logaddexp.reduce(parts, axis=0) - np.log(len(parts))).sum())

    def _log_chances(
        self, rest: Conditional, loadings: Floats, precision: Floats, thresholds: Floats
    ) -> Floats:
        """Of each hidden discrete cell's level."""
        if not self._hidden_discrete.any():
            return np.empty(0)
        edges, level, _ = self._z_of_edges(rest.moments(), loadings, precision, thresholds)
        cell = np.arange(len(level))
        return log_normal_mass(edges[cell, level], edges[cell, level + 1])

    def _errors(
        self, rest: Conditional, loadings: Floats, precision: Floats, thresholds: Floats
    ) -> Floats:
        moments = rest.moments()
        predicted = moments[0][: self._data.n_taxa] @ loadings
        errors = (predicted - self._data.values)[self._hidden_continuous]
        if self._hidden_discrete.any():
            edges, level, n_cuts = self._z_of_edges(moments, loadings, precision, thresholds)
            expected_level = ndtr(-edges[:, 1:]).sum(axis=1)
            errors = np.append(errors, (expected_level - level) / n_cuts)
        return errors

    def _redrawn(
        self, rest: Conditional, loadings: Floats, precision: Floats, thresholds: Floats
    ) -> Floats:
        """One Gibbs step: the factors, then the training liabilities within their levels."""
        taxon, trait, level = self._training_levels
        mean = np.einsum("ck,kc->c", rest.draw(self._rng)[taxon], loadings[:, trait])
        sd = precision[trait] ** -0.5
        lower, upper = ((thresholds[self._edges[trait, level + up]] - mean) / sd for up in (0, 1))
        side = np.where(lower > 0, -1.0, 1.0)
        share = self._rng.random(len(mean))
        # The inverse distribution function, in logs and in the nearer tail.
        between = np.logaddexp(
            log_ndtr(side * lower) + np.log1p(-share), log_ndtr(side * upper) + np.log(share)
        )
        return mean + sd * side * ndtri_exp(between)

    def _z_of_edges(
        self,
        moments: tuple[Floats, Floats],
        loadings: Floats,
        precision: Floats,
        thresholds: Floats,
    ) -> tuple[Floats, np.ndarray, np.ndarray]:
        """For each hidden discrete cell: its thresholds as z-scores of its predicted liability,
        its level, and how many cut points its trait has."""
        taxon, trait = np.nonzero(self._hidden_discrete)
        column = loadings.T[trait]
        mean = np.einsum("ck,ck->c", moments[0][taxon], column)
        variance = np.einsum("ck,ckl,cl->c", column, moments[1][taxon], column)
        sd = np.sqrt(variance + 1 / precision[trait])
        z = (thresholds[self._edges[trait]] - mean[:, None]) / sd[:, None]
        return z, self._data.values[taxon, trait].astype(np.int64), self._n_cuts[trait]

    def _branches(self, tree: int, value: float | Floats | None) -> Branches:
        if value is not None:
            return branches(self._data.trees[tree], self._model, value)
        if tree not in self._fixed_branches:
            self._fixed_branches[tree] = branches(self._data.trees[tree], self._model)
        return self._fixed_branches[tree]


def log_normal_mass(lower: Floats, upper: Floats) -> Floats:
    """log P(lower < Z < upper) for a standard normal Z, accurate far into either tail."""
    mirror = lower > 0
    near = log_ndtr(np.where(mirror, -lower, upper))
    far = log_ndtr(np.where(mirror, -upper, lower))
    return near + np.log(-np.expm1(far - near))
