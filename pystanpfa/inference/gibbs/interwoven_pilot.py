"""The mixed model's pilot: short chains from several starts, compared at their mean parameters.

Two runs are in different modes only if the likelihood dips between them. Discrete traits are
replaced by their normal scores.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ...base.arrays import Floats
from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...data.individuals import taxon_sums
from ...likelihood import marginal
from ...likelihood.branches import branches
from ...likelihood.conditional import Observations
from ...model import Draw, Model
from ...model.identification import Identification, orthogonalized
from ...model.likelihood import Likelihood, integrated_cost
from ...model.mixed import trait_units
from ..draws import Mode
from ..execution import single_threaded_blas
from ..pilot import starts
from ..pilot.ascent import Point
from ..settings import Settings
from .interwoven_chain import MixedChain

_FIRST_STARTS = 6
# Where runs end in different modes, each goes on before they are ranked.
_FIRST_SWEEPS, _LATER_SWEEPS = 30, 60
_CONTENDERS = 4
# Chains cross a dip of fewer log units than this freely.
_BARRIER = 5.0
# Beyond this cost of one likelihood, runs are compared on a sample of the taxa.
_MOST_NANOSECONDS = 5e8


def find_mixed_modes(
    data: Data,
    model: Model,
    settings: Settings,
    progress: Progress,
    max_starts: int,
    guess: Mode | None,
) -> list[Mode]:
    """`find_modes` for the mixed model."""
    with single_threaded_blas():
        return _Pilot(data, model, settings, progress).search(max_starts, guess)


def _rough_terms(
    data: Data, model: Model, centered: Observations, rng: np.random.Generator
) -> dict[str, Any]:
    """Starts for the coefficients and for the parameters within taxa, which ignore the tree."""
    assert model.mixed
    rough, design = {}, data.design
    if data.covariates:
        columns = (design.of_taxa - design.of_taxa.mean(axis=0)) * ~design.varies
        gram = columns.T @ columns + np.eye(len(design.names))
        rough["coefficients"] = np.linalg.solve(gram, columns.T @ centered.values)
    if data.individuals:
        varies, size = data.individuals.varies, model.mixed.n_within_factors(data)
        deviations = Observations((data.row_values - data.values[data.row_taxon]) * varies)
        variance = np.maximum(starts.trait_variances(deviations), 1e-3 * trait_units(data)[1] ** 2)
        random = starts.random_loadings(variance, size, rng)
        loadings = starts.principal_loadings(deviations, random, variance) if size else random
        rough |= {"within_loadings": loadings * varies, "within_sd": np.sqrt(variance / 2) * varies}
    return rough


class _Pilot:
    def __init__(self, data: Data, model: Model, settings: Settings, progress: Progress) -> None:
        self.data, self.model, self.init, self.progress = data, model, settings.init, progress
        self.rng = settings.rng(Stream.PILOT)
        values, self.cutpoints = starts.normal_scores(data, model)
        self.seen = Observations(values)
        self.variance = starts.trait_variances(self.seen)
        self.center = self.seen.values.sum(axis=0) / np.maximum(self.seen.counts, 1)
        # The normal scores of an ordinal trait need an intercept, as those of a binary one do.
        traits = tuple(
            replace(x, kind="binary", category=None) if x.levels else x for x in data.traits
        )
        self.scored = replace(data.with_tree(0), traits=traits)
        is_complete = data.observed.all() and not data.individuals and data.errors is None
        count, rest = data.n_taxa, (data.n_traits, model.n_factors, is_complete)
        while marginal.cost(count, *rest) > _MOST_NANOSECONDS and count > 2:
            count = int(0.8 * count)
        self.judges = np.sort(self.rng.permutation(data.n_taxa)[: max(count, 2)])
        self.judged = values[self.judges]
        self.rough = _rough_terms(data, model, self.seen.minus(self.center), self.rng)
        is_affordable = integrated_cost(data, model) <= _MOST_NANOSECONDS and count == data.n_taxa
        self.exact = Likelihood(data, model) if data.individuals and is_affordable else None
        self.first_tree = data.tree.prune([data.taxa[i] for i in self.judges])

    def search(self, max_starts: int, guess: Mode | None) -> list[Mode]:
        if self.init is not None or not self.model.n_factors:
            max_starts = 1
        n_first = min(_FIRST_STARTS, max_starts)
        self.progress.stage("Looking for modes", n_first)
        further = (self._start(self._random_start()) for _ in range(max_starts - 1))
        runs = self._distinct(
            [self._start(self._first_start(guess)), *islice(further, n_first - 1)]
        )
        if len(runs) > 1 and max_starts > n_first:
            self.progress.stage("Looking further, as modes compete", max_starts - n_first)
            runs = self._distinct([*runs, *further])
        for _ in range(self.model.n_factors if max_starts > 1 else 0):
            best = runs[0]
            runs = self._distinct(runs + [self._start(x) for x in self._exchanges(best)])
            if runs[0].log_density < best.log_density + _BARRIER:
                break
        if len(runs) > 1:
            runs = self._distinct([self._run(x, _LATER_SWEEPS, hamiltonian=True) for x in runs])
        # A sample of the taxa can rank the runs, but not say how far apart they are.
        modes = runs if len(self.judges) == self.data.n_taxa else runs[:1]
        tree = max(range(len(self.data.trees)), key=lambda i: self._log_likelihood(modes[0], i))
        return [self._with_cutpoints(replace(mode, tree=tree)) for mode in modes]

    def _random_start(self) -> Mode:
        process = self.model.process
        value = process.constrained(process.prior_mode()) if process.parameter else np.nan
        return Mode(
            loadings=starts.random_loadings(self.variance / 4, self.model.n_factors, self.rng),
            precision=np.where(
                self.data.discrete, self.model.liability_precision, 4 / self.variance
            ),
            cutpoints=np.empty(0),
            process_value=value,
            tree=0,
            log_density=-np.inf,
            intercept=self.center,
            own_sd=np.sqrt(self.variance / 2),
            **self.rough,
        )

    def _first_start(self, guess: Mode | None) -> Mode:
        start, size = self._random_start(), self.model.n_factors
        if guess is not None:
            loadings = np.concatenate([guess.loadings, 0.3 * start.loadings])[:size]
            start = replace(guess, loadings=loadings, intercept=self.center, tree=0, n_starts=1)
        elif size:
            left = self.seen.minus(self.center + self._effects(start))
            loadings = starts.principal_loadings(left, start.loadings, self.variance)
            start = replace(start, loadings=loadings)
        if self.init is None:
            return start
        given = starts.given_start(self.data, self.init, Point(start.loadings, start.precision))
        precision = np.where(self.data.discrete, start.precision, given.precision)
        return replace(start, loadings=given.loadings, precision=precision)

    def _exchanges(self, mode: Mode) -> Iterator[Mode]:
        """Starts in which the weakest factor gives way to one that may have been missed."""
        assert mode.own_sd is not None
        unique = np.sqrt(mode.own_sd**2 + 1 / mode.precision)
        kept = orthogonalized(mode.loadings / unique)[:-1] * unique
        for row in starts.missed_factors(self._chain(mode).surprises(), self.seen.counts, self.rng):
            rest = np.sqrt(1 - row**2)
            precision = np.where(self.data.discrete, mode.precision, mode.precision / rest**2)
            loadings = np.vstack([kept, row * unique])
            yield replace(
                mode, loadings=loadings, own_sd=mode.own_sd * rest, precision=precision, n_starts=1
            )

    def _start(self, start: Mode) -> Mode:
        framed = Identification(self.data, self.model).in_frame(start.loadings)
        run = self._run(replace(start, loadings=framed), _FIRST_SWEEPS)
        self.progress.advance()
        return run

    def _chain(self, start: Mode, hamiltonian: bool = False) -> MixedChain:
        inputs = self.scored, self.model, self.seen, start, self.rng
        return MixedChain(*inputs, liabilities=False, hamiltonian=hamiltonian)

    def _run(self, start: Mode, n_sweeps: int, hamiltonian: bool = False) -> Mode:
        """The mean of the second half of a short chain."""
        chain, points, parameter = self._chain(start, hamiltonian), [], self.model.process.parameter
        names = ["loadings", "precision", "intercept", "own_sd", *self.rough]
        for _ in range(n_sweeps):
            self.progress.advance(0)
            chain.sweep(adapt=True)
            values = chain.values()
            moved = {x: values[x] for x in names}
            points.append(
                replace(start, **moved, process_value=values[parameter] if parameter else np.nan)
            )
        return self._mean(points[n_sweeps // 2 :])

    def _mean(self, points: list[Mode]) -> Mode:
        """The point with the nearest covariances to the mean of theirs."""

        def stacked(name: str) -> np.ndarray:
            return np.array([getattr(point, name) for point in points])

        each, size = stacked("loadings"), self.model.n_factors
        own, noise = (stacked("own_sd") ** 2).mean(axis=0), (1 / stacked("precision")).mean(axis=0)
        if self.model.prior.constraint == "mask" or not size:
            loadings = (each * np.sign((each * each[0]).sum(axis=2, keepdims=True))).mean(axis=0)
        else:
            rows = each.reshape(-1, len(own)) / np.sqrt(len(each))
            axes = np.linalg.eigh(rows / (own + noise) @ rows.T)[1][:, -size:]
            loadings = Identification(self.data, self.model).in_frame(axes.T @ rows)
        own += np.maximum((each**2).sum(axis=1).mean(axis=0) - (loadings**2).sum(axis=0), 0)
        others = {name: stacked(name).mean(axis=0) for name in self.rough}
        if "within_loadings" in others:
            rows = np.concatenate(stacked("within_loadings")) / np.sqrt(len(points))
            others["within_loadings"] = orthogonalized(rows)[: len(others["within_loadings"])]
        mean = replace(
            points[0],
            **others,
            loadings=loadings,
            precision=1 / noise,
            intercept=stacked("intercept").mean(axis=0),
            own_sd=np.sqrt(own),
            process_value=float(np.median(stacked("process_value"))),
        )
        return replace(mean, log_density=self._log_likelihood(mean))

    def _log_likelihood(self, mode: Mode, tree: int = 0) -> float:
        if self.exact:
            values = vars(mode) | {"tree": tree, self.model.process.parameter: mode.process_value}
            return self.exact.integrated(Draw(values, self.seen.values[self.data.liability_cells]))
        whole = self.data.trees[tree]
        pruned = whole.prune(self.first_tree.tip_names) if tree else self.first_tree
        on_tree = branches(pruned, self.model, mode.process_value, height=whole.height)
        errors = self.data.error_variance
        if mode.within_sd is not None and mode.within_loadings is not None:
            # Too large for the exact likelihood, so the traits' means are taken to err separately.
            counts = taxon_sums(1.0 * ~np.isnan(self.data.row_values), self.data.row_taxon)
            within = mode.within_sd**2 + (mode.within_loadings**2).sum(axis=0)
            errors = errors + within / np.maximum(counts, 1)
        left = Observations(self.judged - self._effects(mode)[self.judges], errors[self.judges])
        return marginal.log_likelihood(left, on_tree, Draw(vars(mode)))

    def _effects(self, mode: Mode) -> Floats:
        """What the covariates add to each cell."""
        if mode.coefficients is None:
            return np.broadcast_to(0.0, self.data.values.shape)
        return self.data.design.of_taxa @ mode.coefficients

    def _distinct(self, runs: list[Mode]) -> list[Mode]:
        kept: list[Mode] = []
        for run in sorted(runs, key=lambda run: -run.log_density):
            for index, better in enumerate(kept):
                if self._mean([better, run]).log_density > run.log_density - _BARRIER:
                    kept[index] = replace(better, n_starts=better.n_starts + run.n_starts)
                    break
            else:
                kept += [run] * (len(kept) < _CONTENDERS)
        return kept

    def _with_cutpoints(self, mode: Mode) -> Mode:
        """An ordinal trait's intercept goes into its cut points."""
        cutpoints, intercept = self.cutpoints.copy(), np.array(mode.intercept)
        for j, where in self.data.cutpoint_slices.items():
            cutpoints[where] -= intercept[j]
            intercept[j] = 0.0
        return replace(mode, cutpoints=cutpoints, intercept=intercept)
