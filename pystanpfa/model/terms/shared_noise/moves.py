"""The moves of shared noise that are linear in traits. The other moves see it as an offset."""

import numpy as np

from ....base.arrays import Floats
from ....moves.interwoven import factors, regression
from ....moves.interwoven.collapsed import can_collapse
from ....moves.interwoven.given_factors import PartlyCentredFactors
from ....moves.interwoven.workspace import Workspace
from ....moves.kernels.state import Sums
from ....moves.sweep import Latent, Move, Stage
from ...distributions import HalfStudentT, LearnedCovariance
from ...units import trait_units
from ..loadings.moves import LearnedLoadings
from . import trade
from .covariances import AnyCovariances, can_move_covariances
from .term import NOISE_LOADINGS


class NoiseFactors:
    """A chain's shared noise. Call `Workspace.refresh_cells` once it has been changed.

    Attributes:
        scores: (taxon, factor).
        prior: The moves that depend on the prior, for loadings in units of the traits' sds.
        unit: Those sds, in the chain's units.
    """

    def __init__(self, chain: Workspace, prior: LearnedCovariance) -> None:
        assert chain.tip_scores is not None
        self._in_data_units = chain.further[NOISE_LOADINGS]
        self._scale = chain.scale
        size = len(self._in_data_units)
        self.scores = chain.tip_scores[:, :size]
        self.unit = trait_units(chain.data)[1] / chain.scale
        free = np.ones(self._in_data_units.shape, bool)
        self.prior = LearnedLoadings(free, size, prior, HalfStudentT(1.0, 1.0), chain.rng)

    @property
    def loadings(self) -> Floats:
        """A copy, in the chain's units."""
        return self._in_data_units / self._scale

    @loadings.setter
    def loadings(self, loadings: Floats) -> None:
        np.multiply(loadings, self._scale, self._in_data_units)

    def added(self) -> Floats:
        """(taxon, trait)."""
        return self.scores @ self.loadings


def moves_of_shared_noise(chain: Workspace, prior: LearnedCovariance) -> list[Move]:
    noise = chain.shared_noise = NoiseFactors(chain, prior)
    moves: list[Move] = [NoiseRegressions(chain, noise), NoiseBasis(chain, noise)]
    rotates_freely = chain.loadings.n_rotating == len(chain.state.loadings) > 0
    if rotates_freely and chain.likelihood.model.prior.is_learned:
        moves.append(Trade(chain, noise))
    if can_collapse(chain.data, chain.form) and can_move_covariances(chain):
        moves.append(AnyCovariances(chain))
    return [*moves, FactorsWithNoise(chain, noise)]


class _OnNoise(Move):
    updates = (NOISE_LOADINGS,)

    def __init__(self, chain: Workspace, noise: NoiseFactors) -> None:
        self._chain = chain
        self._noise = noise


class NoiseRegressions(_OnNoise):
    """Each trait is a regression on the scores, with its own evolution integrated out."""

    stage = Stage.REGRESSIONS
    needs = (Latent.SHARED, Latent.TIP_SCORES)
    integrates_out = (Latent.OWN,)

    def run(self, adapt: bool) -> None:
        chain = self._chain
        noise = self._noise
        state = chain.state
        relative = noise.loadings / noise.unit
        values = chain.cells.values - state.shared
        if chain.form.has_mean or chain.form.has_other_tip_factors:
            assert chain.offset is not None
            values -= chain.offset - noise.added()
        on_scores = state._replace(loadings=relative, factors=np.ascontiguousarray(noise.scores))
        sums, table = regression.sums_given_factors(
            chain.edges, values, chain.weights(), chain.cells.design, chain.priors, on_scores
        )
        noise.prior.draw(Sums(sums.cross * noise.unit, sums.second * noise.unit**2), relative)
        noise.loadings = relative * noise.unit
        regression.draw_coefficients(table, noise.loadings, state.coefficients, chain.rng)
        chain.refresh_cells()


class NoiseBasis(_OnNoise):
    """The scores' origin against the intercepts and covariates, and their basis."""

    stage = Stage.BASIS
    needs = (Latent.TIP_SCORES,)

    def run(self, adapt: bool) -> None:
        chain = self._chain
        noise = self._noise
        design = chain.cells.design
        size = noise.scores.shape[1]
        predictors = np.hstack([noise.scores, design])
        products = predictors.T @ predictors
        shifts = factors.draw_shifts(
            products,
            design.shape[1],
            noise.loadings,
            chain.state.coefficients,
            chain.priors.coefficient_mean,
            chain.priors.coefficient_precision,
            chain.rng,
        )
        before = noise.loadings / noise.unit
        after = before.copy()
        noise.prior.change_basis(after, products[:size, :size].copy(), len(design))
        undoing = np.linalg.solve(after @ after.T, after @ before.T)
        noise.scores[:] = (noise.scores + design @ shifts) @ undoing.T
        noise.loadings = after * noise.unit
        chain.refresh_cells()


class Trade(_OnNoise):
    """Whether a factor evolves or is noise can be a pair of modes. This moves between them."""

    stage = Stage.BASIS
    needs = (Latent.FACTORS, Latent.SHARED, Latent.TIP_SCORES)

    def run(self, adapt: bool) -> None:
        chain = self._chain
        noise = self._noise
        state = chain.state
        evolution = chain.process.evolution
        if evolution.n_contrasts < len(state.factors):
            return  # Tips with no distance between them must keep equal factors.
        size = len(state.loadings)
        loadings = np.vstack([state.loadings, noise.loadings])
        scores = np.hstack([state.factors, noise.scores])
        precisions = np.empty(len(loadings))
        axes = np.zeros((len(loadings), len(loadings)))
        for part, prior in ((slice(size), chain.loadings), (slice(size, None), noise.prior)):
            precision = prior.column_precision(loadings[part])
            assert precision is not None
            precisions[part], axes[part, part] = np.linalg.eigh(precision)
        to_white = axes / np.sqrt(precisions)
        from_white = (axes * np.sqrt(precisions)).T
        white = scores @ to_white
        loadings = from_white @ loadings
        on_tree = factors.contrasts_of(evolution, white)
        products = np.array([on_tree, white.T @ white, loadings @ loadings.T])
        of_loadings, of_scores = trade.draw_change(products, precisions, size, chain.rng)
        loadings = to_white @ of_loadings @ loadings
        scores = white @ (of_scores.T @ from_white)
        state.loadings[:] = loadings[:size]
        state.factors[:] = scores[:, :size]
        np.dot(state.factors, state.loadings, state.shared)
        noise.loadings = loadings[size:]
        noise.scores[:] = scores[:, size:]
        chain.refresh_cells()


class FactorsWithNoise(PartlyCentredFactors):
    """The factors and the scores in one draw, since each can stand in for the other."""

    needs = (Latent.SHARED, Latent.OWN, Latent.TIP_SCORES)

    def __init__(self, chain: Workspace, noise: NoiseFactors) -> None:
        super().__init__(chain)
        self._noise = noise
        size = noise.scores.shape[1]
        shape = (chain.data.n_taxa, chain.data.n_traits + size)
        # The scores' prior enters as further traits, which are observed to be 0.
        self._values = np.zeros(shape)
        self._weights = np.ones((len(chain.weights()), shape[1]))
        self._wider = self._with_tip_factors(size)

    def _draw(self, depths: Floats) -> None:
        chain = self._chain
        noise = self._noise
        state = chain.state
        wider = self._wider
        n_evolving, n_traits = state.loadings.shape
        weights = chain.weights()
        added = noise.added()
        for wide, narrow in (
            (wider.loadings, np.vstack([state.loadings, noise.loadings])),
            (wider.own_sd, state.own_sd),
            (wider.noise_sd, state.noise_sd),
            (wider.shared, state.shared + added),
            (wider.own, state.own),
            (wider.means, state.means - added),
            (self._values, chain.cells.values),
            (self._weights, weights),
        ):
            wide[..., :n_traits] = narrow
        for depth in depths:
            factors.draw_partly_centred(
                chain.edges, self._values, self._weights, wider, n_evolving, depth, chain.rng
            )
        state.factors[:] = wider.factors[:, :n_evolving]
        state.own[:] = wider.own[:, :n_traits]
        np.dot(state.factors, state.loadings, state.shared)
        noise.scores[:] = wider.factors[:, n_evolving:]
        if chain.process.evolution.n_contrasts < len(added):
            # That draw cannot change how the scores differ between tips at no distance.
            self._draw_scores(weights, wider.means[:, :n_traits])
        chain.refresh_cells()

    def _draw_scores(self, weights: Floats, means: Floats) -> None:
        chain = self._chain
        state = chain.state
        loadings = self._noise.loadings
        precisions = weights / state.noise_sd**2
        left = chain.cells.values - means - state.shared - state.own
        curvature = np.eye(len(loadings)) + (precisions[:, None] * loadings) @ loadings.T
        root = np.linalg.inv(np.linalg.cholesky(curvature))
        white = root @ ((precisions * left) @ loadings.T)[..., None]
        white += chain.rng.standard_normal(white.shape)
        self._noise.scores[:] = (root.swapaxes(1, 2) @ white)[..., 0]
