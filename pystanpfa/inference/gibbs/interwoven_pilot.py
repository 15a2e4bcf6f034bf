"""A pilot of short chains from several starts, which are compared at their mean parameters.

Two runs are in different modes only if the likelihood dips between them. Discrete traits are
replaced by their normal scores.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import islice
from threading import Event
from typing import Any

import numpy as np

from ...base.arrays import Floats
from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...likelihood import scalar_passes
from ...likelihood.compiled import QuickGenerator
from ...likelihood.observations import Observations
from ...model import Mode, Model
from ...model.identification import Identification, orthogonalized
from ...model.survey import Survey, principal_loadings, random_loadings
from ...model.terms.discrete.scores import normal_scores, with_cutpoints, with_scored_traits
from ...moves.interwoven import regression
from ..execution import single_threaded_blas
from ..pilot import starts
from ..pilot.ascent import Point
from ..settings import Settings
from .interwoven_chain import InterwovenChain
from .judge import Judge, covariates_effects

_FIRST_STARTS = 6
_FIRST_SWEEPS = 30
# Where runs end in different modes, each goes on before they are ranked.
_LATER_SWEEPS = 60
_CONTENDERS = 4
_CELLS_AT_ONCE = 100_000
# Chains cross a dip of fewer log units than this freely.
_BARRIER = 5.0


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
    with single_threaded_blas(), ThreadPoolExecutor(_n_threads(settings)) as threads:
        on_each = threads.map if _n_threads(settings) > 1 else map
        pilot = _Pilot(data, model, settings, progress, on_each)
        try:
            return pilot.search(max_starts, guess)
        finally:
            pilot.is_stopped.set()
            threads.shutdown(cancel_futures=True)


def _n_threads(settings: Settings) -> int:
    """No more than the fit's own chains, for which there is memory."""
    return min(settings.n_jobs, settings.chains)


class _Pilot:
    def __init__(
        self,
        data: Data,
        model: Model,
        settings: Settings,
        progress: Progress,
        on_each: Callable[..., Iterator[Mode]],
    ) -> None:
        self._map = on_each
        # After Ctrl-C, the threads must not finish their runs.
        self.is_stopped = Event()
        self.data = data
        self.model = model
        self.init = settings.init
        self.progress = progress
        self.rng = settings.rng(Stream.PILOT)
        self.table = model.parameters(data)
        values, self.cutpoints = normal_scores(data, model.liability_precision)
        self.seen = Observations(values)
        self.survey = Survey.of(self.seen, self.rng)
        self.scored = with_scored_traits(data.with_tree(0))
        self.judge = Judge(data, model, values, self.rng)
        # On a large table, a run reports to the user between its sweeps.
        self._n_pieces = min(1 + values.size // _CELLS_AT_ONCE, _FIRST_SWEEPS)
        self.usual_start: dict[str, Floats] = {}
        for term in model.terms_on(data):
            self.usual_start |= term.start(data, self.survey)

    def search(self, max_starts: int, guess: Mode | None) -> list[Mode]:
        if self.init is not None or not self.model.n_factors:
            max_starts = 1
        n_first = min(_FIRST_STARTS, max_starts)
        self.progress.stage("Looking for modes", n_first)
        further = (self._random_start() for _ in range(max_starts - 1))
        first = [self._first_start(guess), *islice(further, n_first - 1)]
        runs = self._distinct(self._first_runs(first))
        if len(runs) > 1 and max_starts > n_first:
            self.progress.stage("Looking further, as modes compete", max_starts - n_first)
            runs = self._distinct(runs + self._first_runs(further))
        if max_starts > 1:
            runs = self._with_exchanges(runs)
        if len(runs) > 1:
            runs = self._distinct(self._runs(runs, _LATER_SWEEPS, hamiltonian=True))
        # A sample of the taxa can rank the runs, but not say how far apart they are.
        modes = runs if self.judge.sees_all_taxa else runs[:1]
        trees = range(len(self.data.trees))
        tree = max(trees, key=lambda index: self.judge.log_likelihood(modes[0], index))
        return [with_cutpoints(self.data, replace(x, tree=tree), self.cutpoints) for x in modes]

    def _with_exchanges(self, runs: list[Mode]) -> list[Mode]:
        for _ in range(self.model.n_factors):
            best = runs[0]
            runs = self._distinct(runs + self._first_runs(self._exchanges(best)))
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
            left = self.seen.minus(self.survey.center + covariates_effects(self.data, start))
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
        surprises = _surprises(self._chain(mode, self.rng))
        for missed in starts.missed_factors(surprises, self.seen.counts, self.rng):
            rest = np.sqrt(1 - missed**2)
            start = mode.with_values(
                loadings=np.vstack([kept, missed * unique]),
                own_sd=mode["own_sd"] * rest,
                precision=np.where(self.data.discrete, mode.precision, mode.precision / rest**2),
            )
            yield replace(start, n_starts=1)

    def _first_runs(self, starts: Iterable[Mode]) -> list[Mode]:
        in_frame = Identification(self.data, self.model).in_frame
        framed = (start.with_values(loadings=in_frame(start.loadings)) for start in starts)
        runs = []
        for run in self._runs(framed, _FIRST_SWEEPS):
            runs.append(run)
            self.progress.advance()
        return runs

    def _chain(
        self, start: Mode, rng: np.random.Generator, hamiltonian: bool = False
    ) -> InterwovenChain:
        inputs = self.scored, self.model, self.seen, start, rng
        return InterwovenChain(*inputs, keeps_scores=True, hamiltonian=hamiltonian)

    def _runs(
        self, starts: Iterable[Mode], n_sweeps: int, hamiltonian: bool = False
    ) -> Iterator[Mode]:
        """The mean of the second half of a short chain from each start, several at a time."""
        # Each has its own stream, so that the number of threads changes nothing.
        starts = list(starts)
        run = partial(self._run, n_sweeps=n_sweeps, hamiltonian=hamiltonian)
        return self._map(run, starts, self.rng.spawn(len(starts)))

    def _run(self, start: Mode, rng: np.random.Generator, n_sweeps: int, hamiltonian: bool) -> Mode:
        chain = self._chain(start, QuickGenerator(rng.bit_generator), hamiltonian)
        drawn = np.empty((n_sweeps, chain.layout.width))
        for piece in np.array_split(drawn, self._n_pieces):
            if self.is_stopped.is_set():
                return start
            self.progress.advance(0)
            chain.run(piece, 1, adapt=True)
        late = chain.layout.named(drawn[n_sweeps // 2 :])
        stacked = {name: late[name] for name in ("loadings", *self.usual_start)}
        return self._mean(start, stacked, late.get(self.model.process.parameter, np.nan))

    def _midway(self, one: Mode, other: Mode) -> Mode:
        stacked = {name: np.array([one[name], other[name]]) for name in one.values}
        return self._mean(one, stacked, [one.process_value, other.process_value])

    def _mean(self, start: Mode, stacked: dict[str, Floats], process_values: Any) -> Mode:
        """The point with the nearest covariances to the mean of those of these points."""
        values = {name: each.mean(axis=0) for name, each in stacked.items()}
        for name, each in stacked.items():
            if self.table[name].rotates:
                together = np.concatenate(each) / np.sqrt(len(each))
                values[name] = orthogonalized(together)[: each.shape[1]] * self.table[name].free
        own = (stacked["own_sd"] ** 2).mean(axis=0)
        noise = (1 / stacked["precision"]).mean(axis=0)
        values["loadings"] = self._mean_loadings(stacked["loadings"], own + noise)
        shared = (stacked["loadings"] ** 2).sum(axis=1).mean(axis=0)
        own += np.maximum(shared - (values["loadings"] ** 2).sum(axis=0), 0)
        values["own_sd"] = np.sqrt(own)
        values["precision"] = 1 / noise
        process_value = float(np.median(process_values))
        mean = replace(start, values=values, process_value=process_value)
        return replace(mean, log_density=self.judge.log_likelihood(mean))

    def _mean_loadings(self, each: Floats, unique_variance: Floats) -> Floats:
        size = self.model.n_factors
        if self.model.prior.constraint == "mask" or not size:
            return (each * np.sign((each * each[0]).sum(axis=2, keepdims=True))).mean(axis=0)
        factors = each.reshape(-1, self.data.n_traits) / np.sqrt(len(each))
        axes = np.linalg.eigh(factors / unique_variance @ factors.T)[1][:, -size:]
        return Identification(self.data, self.model).in_frame(axes.T @ factors)

    def _distinct(self, runs: Iterable[Mode]) -> list[Mode]:
        kept: list[Mode] = []
        left = sorted(runs, key=lambda run: -run.log_density)
        while left and len(kept) < _CONTENDERS:
            best, *others = left
            left = []
            midways = self._map(partial(self._midway, best), others)
            for run, midway in zip(others, midways, strict=True):
                if midway.log_density > run.log_density - _BARRIER:
                    best = replace(best, n_starts=best.n_starts + run.n_starts)
                else:
                    left.append(run)
            kept.append(best)
        return kept


def _surprises(started: InterwovenChain) -> Floats:
    """What the factors and the other tips leave of each cell, in a unit for each trait."""
    chain = started.workspace
    state = chain.state
    state.shared[:] = started.factors() @ state.loadings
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
