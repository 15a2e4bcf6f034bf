"""The moves on all that varies within taxa.

Given the individuals' own factors, the other moves see each taxon's individuals as a mean with a
known error. These moves keep those means and errors up to date.
"""

from typing import Any

import numpy as np

from ....base.arrays import Floats
from ....data.individuals import taxon_sums
from ....likelihood.individuals import draw_scores, individual_values, reduced
from ....moves.interwoven import factors, regression
from ....moves.interwoven.given_factors import PartlyCentredFactors
from ....moves.interwoven.state import State
from ....moves.interwoven.workspace import Workspace
from ....moves.kernels.state import Sums
from ....moves.sweep import Latent, Move, Stage
from ...distributions import LearnedCovariance
from ...units import trait_units
from ..loadings.moves import LearnedLoadings
from .kernels import SdPrior, cross_products, draw_sds


def moves_within_taxa(chain: Workspace, loadings_prior: LearnedCovariance) -> list[Move]:
    within = WithinTaxa(chain, loadings_prior)
    return [within, FactorsWithScores(chain, within)] if len(within.loadings) else [within]


class WithinTaxa(Move):
    """The parameters within taxa, given what the taxa inherit and with their noise integrated out.

    Its arrays are for the traits that vary within taxa, and in the chain's units.

    Attributes:
        scores: Individuals by factors.
        covariates, coefficients: Those that vary within taxa.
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
        self.individuals = arrays._replace(
            values=(arrays.values - chain.center[varies]) / self._scale * arrays.observed,
            errors=arrays.errors / self._scale**2,
        )
        self.covariates = data.design.values[:, data.design.varies]
        self._predictors = np.hstack([chain.cells.design[self._taxon], self.covariates])

        self.coefficients = np.zeros((self.covariates.shape[1], len(self.traits)))
        self._prior_mean = np.zeros(self.coefficients.shape)
        self._prior_precision = np.zeros(self.coefficients.shape)
        if len(self.coefficients):
            self.coefficients[:] = self._in_chain(chain.start["coefficients"][data.design.varies])
            self._prior_precision[:] = (chain.table["coefficients"].prior.sd * self._unit) ** -2
        self.loadings = self._in_chain(chain.start["within_loadings"])
        self.sd = self._in_chain(chain.start["within_sd"])
        of_sd = chain.table["within_sd"].prior
        self._sd_prior = SdPrior(
            of_sd.scale * self._unit, of_sd.floor * self._unit**2, float(of_sd.degrees)
        )
        free = np.ones(self.loadings.shape, bool)
        self._of_loadings = LearnedLoadings(free, len(free), loadings_prior, of_sd, chain.rng)
        self.scores = np.zeros((len(self._taxon), len(self.loadings)))
        self._draw_scores(reduced(self.individuals, self._left(), self.sd)[0])
        self.update_cells()

    def run(self, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        inherited = np.ascontiguousarray((state.means + state.shared + state.own)[:, self.traits])
        of_individuals = inherited[self._taxon]
        noise_sd = state.noise_sd[self.traits]
        multiplier = self._ones
        if chain.noise_multiplier is not None:
            multiplier = np.ascontiguousarray(chain.noise_multiplier[:, self.traits])
        if self.scores.size or self.covariates.size:
            self._draw_regressions(self.individuals.values - of_individuals, noise_sd, multiplier)
        means, variances = draw_sds(
            self.individuals,
            self._left() - of_individuals,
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
            normals = chain.rng.standard_normal(means.shape)
            noise = share * means + np.sqrt(share * variances) * normals
            self._draw_scores(inherited + noise)
            self._move_origin_and_basis()
        self.update_cells()

    def report(self, values: dict[str, Any]) -> None:
        values["within_loadings"] = self._for_all_traits(self.loadings)
        values["within_sd"] = self._for_all_traits(self.sd)
        if len(self.coefficients):
            varies = self._chain.data.design.varies
            values["coefficients"][varies] = self._for_all_traits(self.coefficients)

    def latent(self) -> dict[str, Floats]:
        return {"within_scores": self.scores} if self.scores.size else {}

    def update_cells(self) -> None:
        assert self._chain.errors is not None
        means, variances, _ = reduced(self.individuals, self._left(), self.sd)
        self._chain.cells.values[:, self.traits] = means
        self._chain.errors[:, self.traits] = variances

    def _in_chain(self, values: Floats) -> Floats:
        return np.ascontiguousarray(values[..., self.traits] / self._scale)

    def _for_all_traits(self, values: Floats) -> Floats:
        """Undo `_in_chain`."""
        whole = np.zeros((*values.shape[:-1], self._chain.data.n_traits))
        whole[..., self.traits] = values * self._scale
        return whole

    def _left(self) -> Floats:
        """What the covariates that vary within taxa, and the individuals' factors, leave."""
        return self._less_covariates() - np.dot(self.scores, self.loadings)

    def _less_covariates(self) -> Floats:
        # With one column, np.dot is several times as fast as the operator.
        return self.individuals.values - np.dot(self.covariates, self.coefficients)

    def _draw_regressions(self, left: Floats, noise_sd: Floats, multiplier: Floats) -> None:
        size = len(self.loadings)
        predictors = np.ascontiguousarray(np.hstack([self.scores, self.covariates]))
        table = cross_products(self.individuals, predictors, left, self.sd, noise_sd, multiplier)
        sums = regression.integrate(table, size, self._prior_mean, self._prior_precision)
        if size:
            # The loadings' prior is in units of the traits' sds.
            relative = self.loadings / self._unit
            in_those_units = Sums(sums.cross * self._unit, sums.second * self._unit**2)
            self._of_loadings.draw(in_those_units, relative)
            self.loadings[:] = relative * self._unit
        regression.draw_coefficients(table, self.loadings, self.coefficients, self._chain.rng)

    def _draw_scores(self, of_taxa: Floats) -> None:
        left = self._less_covariates() - of_taxa[self._taxon]
        weights = self.individuals.observed / (self.sd**2 + self.individuals.errors)
        self.scores[:] = draw_scores(weights, left, self.loadings, self._chain.rng)

    def _move_origin_and_basis(self) -> None:
        """Change the scores in ways that the coefficients, and then the loadings, undo."""
        chain = self._chain
        size = len(self.loadings)

        def stacked(of_taxa: Floats, of_individuals: Floats) -> Floats:
            return np.ascontiguousarray(np.vstack([of_taxa[:, self.traits], of_individuals]))

        coefficients = stacked(chain.state.coefficients, self.coefficients)
        both = np.hstack([self.scores, self._predictors])
        products = both.T @ both
        shifts = factors.draw_shifts(
            products,
            len(coefficients),
            self.loadings,
            coefficients,
            stacked(chain.priors.coefficient_mean, self._prior_mean),
            stacked(chain.priors.coefficient_precision, self._prior_precision),
            chain.rng,
        )
        n_of_taxa = len(chain.state.coefficients)
        chain.state.coefficients[:, self.traits] = coefficients[:n_of_taxa]
        self.coefficients[:] = coefficients[n_of_taxa:]
        chain.update_means()
        before = self.loadings / self._unit
        after = before.copy()
        of_scores = np.ascontiguousarray(products[:size, :size])
        self._of_loadings.change_basis(after, of_scores, len(both))
        undoing = np.linalg.solve(after @ after.T, after @ before.T).T
        self.scores[:] = (self.scores + self._predictors @ shifts) @ undoing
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

    def _draw(self, depth: float) -> None:
        chain = self._chain
        state = chain.state
        within = self._within
        taxon = chain.data.row_taxon
        n_evolving, n_traits = state.loadings.shape
        size = len(within.loadings)
        loadings = np.zeros((n_evolving + size, n_traits + size))
        loadings[:n_evolving, :n_traits] = state.loadings
        loadings[n_evolving:, within.traits] = within.loadings
        loadings[n_evolving:, n_traits:] = np.eye(size)
        before = taxon_sums(within.scores, taxon) / self._counts
        of_scores = before @ loadings[n_evolving:, :n_traits]
        zeros = np.zeros(before.shape)
        wider = State(
            loadings,
            state.coefficients,
            own_sd=np.append(state.own_sd, np.zeros(size)),
            noise_sd=np.append(state.noise_sd, np.ones(size)),
            factors=np.empty((len(before), len(loadings))),
            shared=np.hstack([state.shared + of_scores, zeros]),
            own=np.hstack([state.own, zeros]),
            means=np.hstack([state.means, zeros]),
        )
        values = np.hstack([chain.cells.values + of_scores, zeros])
        weights = np.hstack([chain.weights(), zeros + self._counts])
        factors.draw_partly_centred(
            chain.edges, values, weights, wider, n_evolving, depth, chain.rng
        )
        state.factors[:] = wider.factors[:, :n_evolving]
        state.own[:] = wider.own[:, :n_traits]
        state.shared[:] = state.factors @ state.loadings
        change = wider.factors[:, n_evolving:] - before
        within.scores += change[taxon]
        chain.cells.values[:] -= change @ loadings[n_evolving:, :n_traits] * chain.cells.observed
