"""The moves on all that varies within taxa.

Given the individuals' own factors, the other moves see each taxon's individuals as a mean with a
known error. These moves keep those means and errors up to date.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ....base.arrays import Floats
from ....likelihood.individuals import individual_values, reduced
from ....likelihood.normals import standard_normals
from ....likelihood.products import row_products
from ....moves.interwoven import factors, regression
from ....moves.interwoven.given_factors import PartlyCentredFactors
from ....moves.interwoven.workspace import Workspace
from ....moves.kernels import matrices
from ....moves.kernels.state import Sums
from ....moves.sweep import Latent, Move, Stage
from ...distributions import LearnedCovariance
from ...units import trait_units
from ..loadings.moves import LearnedLoadings
from . import kernels, ridge
from .kernels import SdPrior

# With this many to a taxon, the moves within taxa are the dearest and mix the quickest.
_MANY_INDIVIDUALS = 4


def moves_within_taxa(chain: Workspace, loadings_prior: LearnedCovariance) -> list[Move]:
    within = WithinTaxa(chain, loadings_prior)
    return [within, FactorsWithScores(chain, within)] if len(within.loadings) else [within]


class WithinTaxa(Move):
    """The parameters within taxa, given what the taxa inherit and with their noise integrated out.

    Its arrays are for the traits that vary within taxa, and in the chain's units.

    Attributes:
        scores, covariates: (factor or covariate, individual). The covariates are those that vary
            within taxa.
        loadings, coefficients: Their effects on the traits.
    """

    stage = Stage.WITHIN_TAXA
    updates = ("within_loadings", "within_sd", "coefficients", "precision")
    needs = (Latent.SHARED, Latent.OWN, Latent.TIP_SCORES)

    def __init__(self, chain: Workspace, loadings_prior: LearnedCovariance) -> None:
        data = chain.data
        arrays, varies = individual_values(data)
        self._chain = chain
        self._taxon = data.row_taxon
        self.traits = np.flatnonzero(varies)
        self._scale = chain.scale[varies]
        self._unit = trait_units(data)[1][varies] / self._scale
        self._ones = np.ones((data.n_taxa, len(self.traits)))
        self._zeros = np.zeros(self._ones.shape)
        self.individuals = arrays._replace(
            values=(arrays.values - chain.center[varies]) / self._scale * arrays.observed,
            errors=arrays.errors / self._scale**2,
        )
        self._has_errors = bool(arrays.errors.any())
        size = len(chain.start["within_loadings"])
        of_individuals = data.design.values[:, data.design.varies]
        # The scores, those covariates, and then the taxon's own predictors.
        of_taxa = chain.cells.design[self._taxon]
        self._all = np.hstack(
            [np.zeros((len(self._taxon), size)), of_individuals, of_taxa]
        ).T.copy()
        self._predictors = self._all[: size + of_individuals.shape[1]]
        self.scores, self.covariates = np.split(self._predictors, [size])
        self._effects = np.zeros((len(self._predictors), len(self.traits)))
        self.loadings, self.coefficients = np.split(self._effects, [size])
        self._prior_mean = np.zeros(self.coefficients.shape)
        self._prior_precision = np.zeros(self.coefficients.shape)
        if len(self.coefficients):
            self.coefficients[:] = self._in_chain(chain.start["coefficients"][data.design.varies])
            self._prior_precision[:] = (chain.table["coefficients"].prior.sd * self._unit) ** -2
        self.loadings[:] = self._in_chain(chain.start["within_loadings"])
        self.sd = self._in_chain(chain.start["within_sd"])
        of_sd = chain.table["within_sd"].prior
        self._sd_prior = SdPrior(
            of_sd.scale * self._unit, of_sd.floor * self._unit**2, float(of_sd.degrees)
        )
        free = np.ones(self.loadings.shape, bool)
        self._of_loadings = LearnedLoadings(free, len(free), loadings_prior, of_sd, chain.rng)
        self._priors = loadings_prior, replace(of_sd, unit=1.0)
        self._has_ridge = size > 0 and size == len(self.traits) - 1
        if not self._has_ridge and len(self._taxon) >= _MANY_INDIVIDUALS * data.n_taxa:
            self.period = 2
        if size:
            self._draw_scores(reduced(self.individuals, self._left(self._zeros), self.sd)[0])
        self.update_cells()

    def run(self, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        inherited = (state.means + state.shared + state.own).take(self.traits, axis=1)
        noise_sd = state.noise_sd[self.traits]
        multiplier = self._ones
        if chain.noise_multiplier is not None:
            multiplier = chain.noise_multiplier.take(self.traits, axis=1)
        if len(self._predictors):
            self._draw_regressions(inherited, multiplier * noise_sd**2)
        means, variances = kernels.draw_sds(
            self.individuals,
            self._has_errors,
            self._left(inherited),
            self._sd_prior,
            chain.priors,
            self.traits,
            self.sd,
            noise_sd,
            multiplier,
            chain.rng,
        )
        state.noise_sd[self.traits] = noise_sd
        if self.scores.size:
            between = multiplier * noise_sd**2
            share = between / (between + variances)
            normals = standard_normals(len(means), len(self.traits), chain.rng)
            of_taxa = inherited + share * means + np.sqrt(share * variances) * normals
            if self._has_ridge:
                ridge.slide(self.loadings, self.sd, self._log_prior, chain.rng)
            self._draw_scores(of_taxa)
            self._move_origin_and_basis()
        self.update_cells()

    def report(self, values: dict[str, Any]) -> None:
        values["within_loadings"] = self._for_all_traits(self.loadings)
        values["within_sd"] = self._for_all_traits(self.sd)
        if len(self.coefficients):
            varies = self._chain.data.design.varies
            values["coefficients"][varies] = self._for_all_traits(self.coefficients)

    def latent(self) -> dict[str, Floats]:
        return {"within_scores": self.scores.T} if self.scores.size else {}

    def update_cells(self) -> None:
        assert self._chain.errors is not None
        means, variances, _ = reduced(self.individuals, self._left(self._zeros), self.sd)
        self._chain.cells.values[:, self.traits] = means
        self._chain.errors[:, self.traits] = variances

    def _log_prior(self, loadings: Floats, sd: Floats) -> float:
        of_loadings, of_sd = self._priors
        return float(
            of_loadings.logpdf(loadings / self._unit) + of_sd.logpdf(sd / self._unit).sum()
        )

    def _in_chain(self, values: Floats) -> Floats:
        return np.ascontiguousarray(values[..., self.traits] / self._scale)

    def _for_all_traits(self, values: Floats) -> Floats:
        """Undo `_in_chain`."""
        whole = np.zeros((*values.shape[:-1], self._chain.data.n_traits))
        whole[..., self.traits] = values * self._scale
        return whole

    def _left(self, of_taxa: Floats, first: int = 0) -> Floats:
        """What these values of the taxa leave, with the predictors from `first` on."""
        effects = self._effects[first:]
        return kernels.left_by(self.individuals, of_taxa, self._predictors[first:], effects)

    def _draw_regressions(self, inherited: Floats, between: Floats) -> None:
        size = len(self.loadings)
        left = self._left(inherited, len(self._predictors))
        table = kernels.cross_products(self.individuals, self._predictors, left, self.sd, between)
        sums = regression.integrate(table, size, self._prior_mean, self._prior_precision)
        if size:
            # The loadings' prior is in units of the traits' sds.
            relative = self.loadings / self._unit
            in_those_units = Sums(sums.cross * self._unit, sums.second * self._unit**2)
            self._of_loadings.draw(in_those_units, relative)
            self.loadings[:] = relative * self._unit
        regression.draw_coefficients(table, self.loadings, self.coefficients, self._chain.rng)

    def _draw_scores(self, of_taxa: Floats) -> None:
        left = self._left(of_taxa, len(self.scores))
        rng = self._chain.rng
        kernels.draw_scores(self.individuals, left, self.loadings, self.sd, self.scores, rng)

    def _move_origin_and_basis(self) -> None:
        """Change the scores in ways that the coefficients, and then the loadings, undo."""
        chain = self._chain
        size = len(self.loadings)

        def stacked(of_taxa: Floats, of_individuals: Floats) -> Floats:
            return np.concatenate([of_individuals, of_taxa.take(self.traits, axis=1)])

        coefficients = stacked(chain.state.coefficients, self.coefficients)
        products = row_products(self._all, self._all)
        shifts = factors.draw_shifts(
            products,
            len(coefficients),
            self.loadings,
            coefficients,
            stacked(chain.priors.coefficient_mean, self._prior_mean),
            stacked(chain.priors.coefficient_precision, self._prior_precision),
            chain.rng,
        )
        self.coefficients[:] = coefficients[: len(self.coefficients)]
        chain.state.coefficients[:, self.traits] = coefficients[len(self.coefficients) :]
        chain.update_means()
        before = self.loadings / self._unit
        after = before.copy()
        of_scores = np.ascontiguousarray(products[:size, :size])
        self._of_loadings.change_basis(after, of_scores, len(self._taxon))
        root = matrices.inverse_root(row_products(after, after))
        undoing = np.dot(root.T, np.dot(root, row_products(after, before)))
        self.scores[:] = np.dot(undoing, self.scores + np.dot(shifts.T, self._all[size:]))
        self.loadings[:] = after * self._unit


class FactorsWithScores(PartlyCentredFactors):
    """The same draw, with each taxon's mean scores as further factors.

    A taxon whose individuals are large and one that has evolved to be large look much alike, so
    these must move together. The scores' prior enters as an observation of 0.
    """

    def __init__(self, chain: Workspace, within: WithinTaxa) -> None:
        super().__init__(chain)
        self._within = within
        self._counts = np.diff(within.individuals.first)[:, None]
        size = len(within.loadings)
        shape = (chain.data.n_taxa, chain.data.n_traits + size)
        self._values = np.zeros(shape)
        self._weights = np.zeros(shape) + self._counts
        self._wider = self._with_tip_factors(size)

    def _draw(self, depths: Floats) -> None:
        chain = self._chain
        state = chain.state
        within = self._within
        n_evolving, n_traits = state.loadings.shape
        wider = self._wider
        wider.loadings[:n_evolving, :n_traits] = state.loadings
        wider.loadings[n_evolving:, within.traits] = within.loadings
        of_scores = wider.loadings[n_evolving:, :n_traits]
        before = (
            np.add.reduceat(within.scores, within.individuals.first[:-1], axis=1).T / self._counts
        )
        added = np.dot(before, of_scores)
        for wide, narrow in (
            (wider.own_sd, state.own_sd),
            (wider.noise_sd, state.noise_sd),
            (wider.shared, state.shared + added),
            (wider.own, state.own),
            (wider.means, state.means),
            (self._values, chain.cells.values + added),
            (self._weights, chain.weights()),
        ):
            wide[..., :n_traits] = narrow
        for depth in depths:
            factors.draw_partly_centred(
                chain.edges, self._values, self._weights, wider, n_evolving, depth, chain.rng
            )
        state.factors[:] = wider.factors[:, :n_evolving]
        state.own[:] = wider.own[:, :n_traits]
        np.dot(state.factors, state.loadings, state.shared)
        change = wider.factors[:, n_evolving:] - before
        within.scores += change.T.take(chain.data.row_taxon, axis=1)
        chain.cells.values[:] -= np.dot(change, of_scores) * chain.cells.observed
