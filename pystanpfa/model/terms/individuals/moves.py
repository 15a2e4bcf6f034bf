"""The moves on all that varies within taxa.

Given the individuals' own factors, the other moves see each taxon's rows as a mean with a known
error. These moves keep those means and errors up to date.
"""

import math

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ....data.individuals import taxon_sums
from ....inference.draws import Mode
from ....likelihood.compiled import kernel
from ....likelihood.rows import Rows, draw_scores, reduced
from ....likelihood.scalar_passes import Edges
from ....moves.interwoven import factors, regression
from ....moves.interwoven.state import Cells, State, TraitPriors
from ....moves.interwoven.trait_sds import log_half_t, log_noise_prior
from ....moves.kernels.state import Sums
from ... import Model
from ...mixed import trait_units
from ..loadings.moves import LearnedLoadings

_N_PROPOSALS = 4


class IndividualMoves:
    """A chain's parameters within taxa, for the traits that vary there and in the chain's units.

    Attributes:
        scores: Rows by factors.
        coefficients: Those of the covariates that vary within taxa.
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        mode: Mode,
        units: tuple[Floats, Floats],
        cells: Cells,
        priors: TraitPriors,
        state: State,
        rng: np.random.Generator,
    ) -> None:
        """`units` has the centre and the scale that the chain has taken from each trait."""
        assert data.individuals and model.mixed
        assert mode.within_loadings is not None and mode.within_sd is not None
        self._data, self._cells, self._state, self._rng = data, cells, state, rng
        self._traits = traits = np.flatnonzero(data.individuals.varies)
        center, self._scale = (x[traits] for x in units)
        self._unit, rows = trait_units(data)[1][traits] / self._scale, Rows.of(data)
        values = (rows.values - center) / self._scale * rows.observed
        self.rows = rows._replace(values=values, errors=rows.errors / self._scale**2)
        self.covariates = data.design.values[:, data.design.varies]
        self._predictors = np.hstack([cells.design[data.row_taxon], self.covariates])

        mixed, size = model.mixed, len(mode.within_loadings)
        effects = np.zeros((0, data.n_traits)) if mode.coefficients is None else mode.coefficients
        self.coefficients, self.loadings, self.sd = (
            np.ascontiguousarray(x[..., traits] / self._scale)
            for x in (effects[data.design.varies], mode.within_loadings, mode.within_sd)
        )
        self._priors, self._mean = priors, np.zeros(self.coefficients.shape)
        self._precision = self._mean + (mixed.coefficient_sd * self._unit) ** -2
        self._sd_prior = np.array(
            [mixed.noise_scale * self._unit, mixed.noise_floor * self._unit**2]
        )
        free = np.ones((size, len(traits)), bool)
        self._prior = LearnedLoadings(free, Model(size, mixed=mixed), rng)
        self.scores = np.zeros((len(values), size))
        self._draw_scores(reduced(self.rows, self._left(), self.sd)[0])
        self.update_cells()

    def values(self) -> dict[str, Floats]:
        """The parameters in the data's units. The coefficients of the taxa's covariates are 0."""
        design, n_traits = self._data.design, self._data.n_traits
        coefficients = np.zeros((len(design.names), len(self._traits)))
        coefficients[design.varies] = self.coefficients
        parts = {
            "coefficients": coefficients,
            "within_loadings": self.loadings,
            "within_sd": self.sd,
        }
        whole = {name: np.zeros((*part.shape[:-1], n_traits)) for name, part in parts.items()}
        for name, part in parts.items():
            whole[name][..., self._traits] = part * self._scale
        return whole

    def draw(self) -> None:
        """Given what the taxa inherit, and with their noise integrated out."""
        state, traits, rng = self._state, self._traits, self._rng
        inherited = np.ascontiguousarray((state.means + state.shared + state.own)[:, traits])
        at_rows, noise_sd = inherited[self._data.row_taxon], state.noise_sd[traits]
        if self.scores.size or self.covariates.size:
            self._draw_regressions(self.rows.values - at_rows, noise_sd)
        left = self._left() - at_rows
        means, variances = draw_sds(
            self.rows, left, self._sd_prior, self._priors, traits, self.sd, noise_sd, rng
        )
        state.noise_sd[traits] = noise_sd
        if self.scores.size:
            share = noise_sd**2 / (noise_sd**2 + variances)
            noise = share * means + np.sqrt(share * variances) * rng.standard_normal(means.shape)
            self._draw_scores(inherited + noise)
            self._move_origin_and_basis()
        self.update_cells()

    def draw_with_factors(self, edges: Edges, weights: Floats, depth: float) -> None:
        """`draw_partly_centred`, with each taxon's mean scores as further factors.

        A taxon whose individuals are large and one that has evolved to be large look much alike,
        so these must move together. The scores' prior enters as an observation of 0.
        """
        state, taxon, counts = self._state, self._data.row_taxon, np.diff(self.rows.first)[:, None]
        (n_evolving, n_traits), size = state.loadings.shape, len(self.loadings)
        loadings = np.zeros((n_evolving + size, n_traits + size))
        loadings[:n_evolving, :n_traits] = state.loadings
        loadings[n_evolving:, self._traits] = self.loadings
        loadings[n_evolving:, n_traits:] = np.eye(size)
        before = taxon_sums(self.scores, taxon) / counts
        of_scores, zeros = before @ loadings[n_evolving:, :n_traits], np.zeros(before.shape)
        wider = State(
            loadings,
            state.coefficients,
            np.append(state.own_sd, np.zeros(size)),
            np.append(state.noise_sd, np.ones(size)),
            np.empty((len(before), len(loadings))),
            *(np.hstack([x, zeros]) for x in (state.shared + of_scores, state.own, state.means)),
        )
        table = (
            np.hstack([self._cells.values + of_scores, zeros]),
            np.hstack([weights, zeros + counts]),
        )
        factors.draw_partly_centred(edges, *table, wider, n_evolving, depth, self._rng)
        state.factors[:], state.own[:] = wider.factors[:, :n_evolving], wider.own[:, :n_traits]
        state.shared[:] = state.factors @ state.loadings
        change = wider.factors[:, n_evolving:] - before
        self.scores += change[taxon]
        self._cells.values[:] -= change @ loadings[n_evolving:, :n_traits] * self._cells.observed

    def update_cells(self) -> None:
        means, variances, _ = reduced(self.rows, self._left(), self.sd)
        self._cells.values[:, self._traits], self._cells.errors[:, self._traits] = means, variances

    def _left(self) -> Floats:
        """What the covariates that vary within taxa, and the individuals' factors, leave."""
        return self._less_covariates() - np.dot(self.scores, self.loadings)

    def _less_covariates(self) -> Floats:
        # With one column, np.dot is several times as fast as the operator.
        return self.rows.values - np.dot(self.covariates, self.coefficients)

    def _draw_regressions(self, left: Floats, noise_sd: Floats) -> None:
        predictors, size = np.hstack([self.scores, self.covariates]), len(self.loadings)
        table = cross_products(self.rows, np.ascontiguousarray(predictors), left, self.sd, noise_sd)
        sums = regression.integrate(table, size, self._mean, self._precision)
        if size:
            # The loadings' prior is in units of the traits' sds.
            relative = self.loadings / self._unit
            self._prior.draw(Sums(sums.cross * self._unit, sums.second * self._unit**2), relative)
            self.loadings[:] = relative * self._unit
        regression.draw_coefficients(table, self.loadings, self.coefficients, self._rng)

    def _draw_scores(self, of_taxa: Floats) -> None:
        left = self._less_covariates() - of_taxa[self._data.row_taxon]
        weights = self.rows.observed / (self.sd**2 + self.rows.errors)
        self.scores[:] = draw_scores(weights, left, self.loadings, self._rng)

    def _move_origin_and_basis(self) -> None:
        """Change the scores in ways that the coefficients, and then the loadings, undo."""
        state, traits, priors, size = self._state, self._traits, self._priors, len(self.loadings)
        coefficients, mean, precision = (
            np.ascontiguousarray(np.vstack([of_taxa[:, traits], of_rows]))
            for of_taxa, of_rows in (
                (state.coefficients, self.coefficients),
                (priors.coefficient_mean, self._mean),
                (priors.coefficient_precision, self._precision),
            )
        )
        both = np.hstack([self.scores, self._predictors])
        products, count = both.T @ both, len(coefficients)
        shifts = factors.draw_shifts(
            products, count, self.loadings, coefficients, mean, precision, self._rng
        )
        state.coefficients[:, traits], self.coefficients[:] = np.vsplit(
            coefficients, [len(state.coefficients)]
        )
        np.dot(self._cells.design, state.coefficients, state.means)
        before = self.loadings / self._unit
        after = before.copy()
        self._prior.change_basis(after, np.ascontiguousarray(products[:size, :size]), len(both))
        undoing = np.linalg.solve(after @ after.T, after @ before.T).T
        self.scores[:] = (self.scores + self._predictors @ shifts) @ undoing
        self.loadings[:] = after * self._unit


@kernel
def cross_products(
    rows: Rows, predictors: Floats, left: Floats, within_sd: Floats, noise_sd: Floats
) -> Floats:
    """The table for `regression.integrate`, where the rows of a taxon share its noise."""
    size, n_traits = predictors.shape[1] + 1, len(within_sd)
    table, sums = np.zeros((size * (size + 1) // 2, n_traits)), np.empty((size + 1, n_traits))
    columns, weight = np.empty((size, n_traits)), np.empty(n_traits)
    for taxon in range(len(rows.first) - 1):
        for j in range(n_traits):
            for k in range(size):
                sums[k, j] = 0.0
            sums[size, j] = 1 / (noise_sd[j] * noise_sd[j])
        for row in range(rows.first[taxon], rows.first[taxon + 1]):
            for j in range(n_traits):
                weight[j] = rows.observed[row, j] / (within_sd[j] ** 2 + rows.errors[row, j])
                sums[size, j] += weight[j]
            for k in range(size):
                for j in range(n_traits):
                    columns[k, j] = predictors[row, k] if k < size - 1 else left[row, j]
                    sums[k, j] += weight[j] * columns[k, j]
                for m in range(k + 1):
                    for j in range(n_traits):
                        table[k * (k + 1) // 2 + m, j] += weight[j] * columns[k, j] * columns[m, j]
        for k in range(size):
            for m in range(k + 1):
                for j in range(n_traits):
                    table[k * (k + 1) // 2 + m, j] -= sums[k, j] * sums[m, j] / sums[size, j]
    return table


@kernel
def draw_sds(
    rows: Rows,
    left: Floats,
    sd_prior: Floats,
    priors: TraitPriors,
    traits: np.ndarray,
    within_sd: Floats,
    noise_sd: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Move the sds of the noise within and between taxa. Returns `reduced` at the new ones.

    Where taxa have one row, only the sum of the two variances is known. So the last proposal
    keeps that sum.
    """
    n_traits, current = len(traits), np.empty(len(traits))
    scale = 2.4 / math.sqrt(2 * (len(left) - len(rows.first)) + 6)
    for proposal in range(_N_PROPOSALS + 1):
        within, between, gain = within_sd.copy(), noise_sd.copy(), np.zeros(n_traits)
        for j in range(n_traits if proposal else 0):
            step = scale * (1 + 0.33 * rng.standard_normal()) * (1 if rng.random() < 0.5 else -1)
            if proposal < _N_PROPOSALS:
                within[j], gain[j] = within[j] * math.exp(step), step
            else:
                cos, sin = math.cos(step), math.sin(step)
                within[j] = abs(cos * within_sd[j] + sin * noise_sd[j])
                between[j] = abs(cos * noise_sd[j] - sin * within_sd[j])
        means, variances, density = reduced(rows, left, within)
        product = np.ones(n_traits)  # One logarithm for many taxa.
        for taxon in range(len(means)):
            for j in range(n_traits):
                if variances[taxon, j]:
                    spread = variances[taxon, j] + between[j] * between[j]
                    density[j] -= means[taxon, j] ** 2 / spread / 2
                    product[j] *= spread
                    if not 1e-100 < product[j] < 1e100:
                        density[j], product[j] = density[j] - math.log(product[j]) / 2, 1.0
        for j in range(n_traits):
            density[j] += log_half_t(within[j], sd_prior[0, j], priors.degrees)
            density[j] += log_noise_prior(priors, traits[j], between[j])
            density[j] -= sd_prior[1, j] / (within[j] * within[j]) + math.log(product[j]) / 2
            if not proposal or density[j] - current[j] + gain[j] > -rng.standard_exponential():
                within_sd[j], noise_sd[j], current[j] = within[j], between[j], density[j]
    means, variances, _ = reduced(rows, left, within_sd)
    return means, variances
