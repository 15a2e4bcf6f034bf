"""A pilot of short chains from several starts, which are compared at their mean parameters.

Two runs are in different modes only if the likelihood dips between them. Discrete traits are
replaced by their normal scores.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ...base.arrays import Floats
from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...data.individuals import taxon_sums
from ...likelihood import marginal, scalar_passes
from ...likelihood.gaussian import Gaussian
from ...likelihood.observations import Observations
from ...model import Draw, Mode, Model
from ...model.identification import Identification, orthogonalized
from ...model.likelihood import Likelihood, integrated_cost
from ...model.survey import Survey, principal_loadings, random_loadings
from ...model.terms.discrete.scores import normal_scores
from ...moves.interwoven import regression
from ...moves.interwoven.workspace import Workspace
from ..execution import single_threaded_blas
from ..pilot import starts
from ..pilot.ascent import Point
from ..settings import Settings
from .interwoven_chain import InterwovenChain

_FIRST_STARTS = 6
_FIRST_SWEEPS = 30
# Where runs end in different modes, each goes on before they are ranked.
_LATER_SWEEPS = 60
_CONTENDERS = 4
# Chains cross a dip of fewer log units than this freely.
_BARRIER = 5.0
# Beyond this cost of one likelihood, runs are compared on a sample of the taxa.
_MOST_NANOSECONDS = 5e8


def find_modes_by_chains(
    data: Data,
    model: Model,
    settings: Settings,
    progress: Progress,
    *,
    max_starts: int = 32,
    guess: Mode | None = None,
) -> list[Mode]:
    """As `pilot.modes.find_modes`."""
    with single_threaded_blas():
        return _Pilot(data, model, settings, progress).search(max_starts, guess)


class _Pilot:
    def __init__(self, data: Data, model: Model, settings: Settings, progress: Progress) -> None:
        self.data = data
        self.model = model
        self.init = settings.init
        self.progress = progress
        self.rng = settings.rng(Stream.PILOT)
        self.table = model.parameters(data)
        values, self.cutpoints = normal_scores(data, model.liability_precision)
        self.seen = Observations(values)
        self.survey = Survey.of(self.seen, self.rng)
        # The normal scores of an ordinal trait need an intercept, as those of a binary one do.
        traits = tuple(
            replace(x, kind="binary", category=None) if x.levels else x for x in data.traits
        )
        self.scored = replace(data.with_tree(0), traits=traits)
        self.judge = _Judge(data, model, values, self.rng)
        self.usual_start: dict[str, Floats] = {}
        for term in model.terms_on(data):
            self.usual_start |= term.start(data, self.survey)

    def search(self, max_starts: int, guess: Mode | None) -> list[Mode]:
        if self.init is not None or not self.model.n_factors:
            max_starts = 1
        n_first = min(_FIRST_STARTS, max_starts)
        self.progress.stage("Looking for modes", n_first)
        further = (self._start(self._random_start()) for _ in range(max_starts - 1))
        first = self._start(self._first_start(guess))
        runs = self._distinct([first, *islice(further, n_first - 1)])
        if len(runs) > 1 and max_starts > n_first:
            self.progress.stage("Looking further, as modes compete", max_starts - n_first)
            runs = self._distinct([*runs, *further])
        if max_starts > 1:
            runs = self._with_exchanges(runs)
        if len(runs) > 1:
            runs = self._distinct([self._run(x, _LATER_SWEEPS, hamiltonian=True) for x in runs])
        # A sample of the taxa can rank the runs, but not say how far apart they are.
        modes = runs if self.judge.sees_all_taxa else runs[:1]
        trees = range(len(self.data.trees))
        tree = max(trees, key=lambda index: self.judge.log_likelihood(modes[0], index))
        return [self._with_cutpoints(replace(mode, tree=tree)) for mode in modes]

    def _with_exchanges(self, runs: list[Mode]) -> list[Mode]:
        for _ in range(self.model.n_factors):
            best = runs[0]
            runs = self._distinct(runs + [self._start(x) for x in self._exchanges(best)])
            if runs[0].log_density < best.log_density + _BARRIER:
                break
        return runs

    def _random_start(self) -> Mode:
        process = self.model.process
        value = process.constrained(process.prior_mode()) if process.parameter else np.nan
        loadings = random_loadings(self.survey.variance / 4, self.model.n_factors, self.rng)
        return Mode({"loadings": loadings, **self.usual_start}, value, log_density=-np.inf)

    def _first_start(self, guess: Mode | None) -> Mode:
        start = self._random_start()
        size = self.model.n_factors
        if guess is not None:
            loadings = np.concatenate([guess.loadings, 0.3 * start.loadings])[:size]
            start = guess.with_values(loadings=loadings, intercept=self.survey.center)
            start = replace(start, tree=0, n_starts=1)
        elif size:
            left = self.seen.minus(self.survey.center + _covariates_effects(self.data, start))
            loadings = principal_loadings(left, start.loadings, self.survey.variance)
            start = start.with_values(loadings=loadings)
        if self.init is None:
            return start
        given = starts.given_start(self.data, self.init, Point(start.loadings, start.precision))
        precision = np.where(self.data.discrete, start.precision, given.precision)
        return start.with_values(loadings=given.loadings, precision=precision)

    def _exchanges(self, mode: Mode) -> Iterator[Mode]:
        """Starts in which the weakest factor gives way to one that may have been missed."""
        unique = np.sqrt(mode["own_sd"] ** 2 + 1 / mode.precision)
        kept = orthogonalized(mode.loadings / unique)[:-1] * unique
        surprises = _surprises(self._chain(mode).workspace)
        for missed in starts.missed_factors(surprises, self.seen.counts, self.rng):
            rest = np.sqrt(1 - missed**2)
            start = mode.with_values(
                loadings=np.vstack([kept, missed * unique]),
                own_sd=mode["own_sd"] * rest,
                precision=np.where(self.data.discrete, mode.precision, mode.precision / rest**2),
            )
            yield replace(start, n_starts=1)

    def _start(self, start: Mode) -> Mode:
        framed = Identification(self.data, self.model).in_frame(start.loadings)
        run = self._run(start.with_values(loadings=framed), _FIRST_SWEEPS)
        self.progress.advance()
        return run

    def _chain(self, start: Mode, hamiltonian: bool = False) -> InterwovenChain:
        return InterwovenChain(
            self.scored,
            self.model,
            self.seen,
            start,
            self.rng,
            keeps_scores=True,
            hamiltonian=hamiltonian,
        )

    def _run(self, start: Mode, n_sweeps: int, hamiltonian: bool = False) -> Mode:
        """The mean of the second half of a short chain."""
        chain = self._chain(start, hamiltonian)
        parameter = self.model.process.parameter
        points = []
        for _ in range(n_sweeps):
            self.progress.advance(0)
            chain.sweep.run(adapt=True)
            values = chain.values()
            moved = {name: values[name] for name in ("loadings", *self.usual_start)}
            value = values[parameter] if parameter else np.nan
            points.append(replace(start, values=moved, process_value=value))
        return self._mean(points[n_sweeps // 2 :])

    def _mean(self, points: list[Mode]) -> Mode:
        """The point with the nearest covariances to the mean of theirs."""
        stacked = {name: np.array([point[name] for point in points]) for name in points[0].values}
        values = {name: each.mean(axis=0) for name, each in stacked.items()}
        for name, each in stacked.items():
            if self.table[name].rotates:
                together = np.concatenate(each) / np.sqrt(len(points))
                values[name] = orthogonalized(together)[: each.shape[1]] * self.table[name].free
        own = (stacked["own_sd"] ** 2).mean(axis=0)
        noise = (1 / stacked["precision"]).mean(axis=0)
        values["loadings"] = self._mean_loadings(stacked["loadings"], own + noise)
        shared = (stacked["loadings"] ** 2).sum(axis=1).mean(axis=0)
        own += np.maximum(shared - (values["loadings"] ** 2).sum(axis=0), 0)
        values["own_sd"] = np.sqrt(own)
        values["precision"] = 1 / noise
        process_value = float(np.median([point.process_value for point in points]))
        mean = replace(points[0], values=values, process_value=process_value)
        return replace(mean, log_density=self.judge.log_likelihood(mean))

    def _mean_loadings(self, each: Floats, unique_variance: Floats) -> Floats:
        size = self.model.n_factors
        if self.model.prior.constraint == "mask" or not size:
            return (each * np.sign((each * each[0]).sum(axis=2, keepdims=True))).mean(axis=0)
        factors = each.reshape(-1, self.data.n_traits) / np.sqrt(len(each))
        axes = np.linalg.eigh(factors / unique_variance @ factors.T)[1][:, -size:]
        return Identification(self.data, self.model).in_frame(axes.T @ factors)

    def _distinct(self, runs: list[Mode]) -> list[Mode]:
        kept: list[Mode] = []
        for run in sorted(runs, key=lambda run: -run.log_density):
            for index, better in enumerate(kept):
                if self._mean([better, run]).log_density > run.log_density - _BARRIER:
                    kept[index] = replace(better, n_starts=better.n_starts + run.n_starts)
                    break
            else:
                if len(kept) < _CONTENDERS:
                    kept.append(run)
        return kept

    def _with_cutpoints(self, mode: Mode) -> Mode:
        """An ordinal trait's intercept goes into its cut points."""
        cutpoints = self.cutpoints.copy()
        intercept = np.array(mode["intercept"])
        for j, where in self.data.cutpoint_slices.items():
            cutpoints[where] -= intercept[j]
            intercept[j] = 0.0
        return mode.with_values(cutpoints=cutpoints, intercept=intercept)


class _Judge:
    """The likelihood of a mode: exact where that is affordable, and else of a sample of the taxa.

    Args:
        values: The table, with normal scores in place of levels.
    """

    def __init__(self, data: Data, model: Model, values: Floats, rng: np.random.Generator) -> None:
        self._data = data
        self._model = model
        self._values = values
        is_complete = data.observed.all() and not data.individuals and data.errors is None
        count = data.n_taxa
        # A further term describes these taxa on these trees, and so cannot be judged on a sample.
        while count > 2 and not model.further_terms:
            cost = marginal.cost(count, data.n_traits, model.n_factors, is_complete)
            if cost <= _MOST_NANOSECONDS:
                break
            count = int(0.8 * count)
        self._taxa = np.sort(rng.permutation(data.n_taxa)[: max(count, 2)])
        self.sees_all_taxa = len(self._taxa) == data.n_taxa
        self._first_tree = data.tree.prune([data.taxa[i] for i in self._taxa])
        is_affordable = count == data.n_taxa and integrated_cost(data, model) <= _MOST_NANOSECONDS
        self._exact = None
        if model.further_terms or (data.individuals and is_affordable):
            self._exact = Likelihood(data, model)

    def log_likelihood(self, mode: Mode, tree: int = 0) -> float:
        data = self._data
        draw = Draw(
            {**mode.values, "tree": tree, self._model.process.parameter: mode.process_value}
        )
        if self._exact:
            return self._exact.integrated(
                replace(draw, liabilities=self._values[data.liability_cells])
            )
        whole = data.trees[tree]
        pruned = whole.prune(self._first_tree.tip_names) if tree else self._first_tree
        on_tree = self._model.branches(pruned, mode.process_value, height=whole.height)
        left = self._values[self._taxa] - _covariates_effects(data, mode)[self._taxa]
        cells = Observations(left, self._error_variance(mode)[self._taxa])
        gaussian = Gaussian(data, cells, on_tree, draw)
        gaussian.loadings = mode.loadings
        gaussian.precision = mode.precision
        gaussian.intercept = mode["intercept"]
        gaussian.own_sd = mode["own_sd"]
        return marginal.log_likelihood(cells, gaussian)

    def _error_variance(self, mode: Mode) -> Floats:
        data = self._data
        if not data.individuals:
            return data.error_variance
        # Too large for the exact likelihood, so the traits' means are taken to err separately.
        counts = taxon_sums(1.0 * ~np.isnan(data.row_values), data.row_taxon)
        within = mode["within_sd"] ** 2 + (mode["within_loadings"] ** 2).sum(axis=0)
        return data.error_variance + within / np.maximum(counts, 1)


def _covariates_effects(data: Data, mode: Mode) -> Floats:
    if not data.covariates:
        return np.broadcast_to(0.0, data.values.shape)
    return data.design.of_taxa @ mode["coefficients"]


def _surprises(chain: Workspace) -> Floats:
    """What the factors and the other tips leave of each cell, in a unit for each trait."""
    state = chain.state
    observed = chain.cells.observed
    ratio = np.median(regression.ratios(state))  # One for all, so that equal traits stay equal.

    def unexpected(values: Floats, seen: Floats) -> Floats:
        ratios = np.full(seen.shape[1], ratio)
        expected = scalar_passes.moments(chain.edges, seen, values, ratios, True)[0]
        return values - expected[: len(values)]

    left = unexpected(regression.residuals(chain.cells, state), observed) * observed
    # The loadings and intercepts are one draw, so some of the factors is still in what is left.
    predictors = regression.side_by_side(state.factors, chain.cells.design)
    axes = np.linalg.qr(unexpected(predictors, np.ones((1, predictors.shape[1]))))[0]
    return (left - axes @ (axes.T @ left)) * observed
