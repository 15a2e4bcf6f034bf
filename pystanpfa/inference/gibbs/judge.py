"""The likelihood by which the pilot of short chains compares its runs."""

from dataclasses import replace

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...data.individuals import taxon_sums
from ...likelihood import marginal, spectrum
from ...likelihood.gaussian import Gaussian
from ...likelihood.observations import Observations
from ...likelihood.scalar_passes import Edges
from ...likelihood.spectrum import Spectrum
from ...model import Draw, Mode, Model
from ...model.likelihood import Likelihood, integrated_cost
from ...moves.interwoven.whole_sweeps import SpectralSweep
from .interwoven_sweep import whole_sweep_for

# Beyond this cost of one likelihood, runs are compared on a sample of the taxa.
_MOST_NANOSECONDS = 5e8
# With more, it is quicker to pass over the tree than to rotate the table.
_MOST_MISSING_CELLS = 1000


class Judge:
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
        self._spectrum = None
        n_missing = (~data.observed).sum()
        if whole_sweep_for(data, model) is SpectralSweep and n_missing <= _MOST_MISSING_CELLS:
            self._spectrum = Spectrum.of(Edges.of(model.branches(data.tree)), data.n_taxa)
            self.sees_all_taxa = True

    def log_likelihood(self, mode: Mode, tree: int = 0) -> float:
        data = self._data
        draw = Draw(
            {**mode.values, "tree": tree, self._model.process.parameter: mode.process_value}
        )
        if self._exact:
            return self._exact.integrated(
                replace(draw, liabilities=self._values[data.liability_cells])
            )
        if self._spectrum:
            left = self._values - mode["intercept"] - covariates_effects(data, mode)
            sds = mode["own_sd"], mode.precision**-0.5
            centered = np.where(data.observed, left, 0.0)
            return spectrum.log_likelihood(
                self._spectrum, centered, ~data.observed, mode.loadings, *sds
            )
        whole = data.trees[tree]
        pruned = whole.prune(self._first_tree.tip_names) if tree else self._first_tree
        on_tree = self._model.branches(pruned, mode.process_value, height=whole.height)
        left = self._values[self._taxa] - covariates_effects(data, mode)[self._taxa]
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


def covariates_effects(data: Data, mode: Mode) -> Floats:
    if not data.covariates:
        return np.broadcast_to(0.0, data.values.shape)
    return data.design.of_taxa @ mode["coefficients"]
