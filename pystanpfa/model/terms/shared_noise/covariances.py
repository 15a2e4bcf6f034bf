"""The move of both covariances where each has one factor fewer than traits, and taxa are many."""

import numpy as np

from ....base.arrays import Floats
from ....likelihood import complete, scalar_passes
from ....moves.interwoven import hamiltonian
from ....moves.interwoven.collapsed import TableMove
from ....moves.interwoven.table_means import triangle_slots
from ....moves.interwoven.workspace import Workspace
from ....moves.sweep import Stage
from . import axes, ridges
from .ridges import RidgePrior


def can_move_covariances(chain: Workspace) -> bool:
    """Whether both covariances can be any, and the data outweigh their priors."""
    size = chain.data.n_traits - 1
    return (
        chain.data.n_taxa >= hamiltonian.FEWEST_TAXA_FOR_QUADRATIC
        and chain.likelihood.model.prior.is_learned
        and chain.loadings.n_rotating == chain.form.n_factors == size
        and chain.form.n_noise_factors == size
        and not chain.data.discrete.any()
    )


class AnyCovariances(TableMove):
    """It takes the place of a trajectory, which could not follow ridges that are so thin."""

    stage = Stage.COLLAPSED
    updates = ("loadings", "own_sd", "noise_loadings", "precision")

    def __init__(self, chain: Workspace) -> None:
        assert chain.shared_noise
        self._chain = chain
        self._noise = chain.shared_noise
        priors = chain.priors
        of_loadings = chain.loadings.smooth(chain.state.loadings)[0]
        of_noise = self._noise.prior.smooth(self._noise.loadings)[0]
        self._priors = (
            RidgePrior(
                of_loadings.matrix[0, 0],
                of_loadings.degrees[0],
                priors.own_scale,
                np.zeros(chain.data.n_traits),
                0.0,
                priors.degrees,
            ),
            RidgePrior(
                of_noise.matrix[0, 0],
                of_noise.degrees[0],
                priors.noise_scale,
                priors.noise_rate,
                priors.noise_power,
                priors.degrees,
            ),
        )

    def run_on(self, centered: Floats, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        rng = chain.rng
        size = chain.data.n_traits
        ratios, basis, _ = complete.diagonalized_with_shared_noise(
            state.loadings, state.own_sd, self._noise.loadings, state.noise_sd
        )
        # The moves take the axes in turn, so their order must not depend on the ratios.
        order = rng.permutation(size)
        basis = basis[:, order]
        loadings = np.array([state.loadings, self._noise.loadings])
        variances = np.array([state.own_sd, state.noise_sd]) ** 2
        shares = (np.linalg.svd(loadings)[2][:, -1] ** 2 * variances).cumsum(axis=1)
        both = axes.Covariances(
            loadings.swapaxes(1, 2) @ loadings + variances[:, None] * np.eye(size),
            variances,
            (shares < rng.random((2, 1)) * shares[:, -1:]).sum(axis=1),
            np.linalg.inv(basis),
            np.array([ratios[order], np.ones(size)]),
            np.empty(1),
            *self._priors,
            np.empty((2, size, size)),
            np.empty((2, size)),
            np.empty((size, size)),
        )
        rotated = centered @ basis
        axes.move_sizes(chain.edges, rotated, both, rng)
        axes.move_pairs(*self._products(rotated, both.sizes), both, rng)
        state.loadings[:] = self._split(both.whole[0], variances[0], self._priors[0])
        self._noise.loadings = self._split(both.whole[1], variances[1], self._priors[1])
        state.own_sd[:], state.noise_sd[:] = np.sqrt(variances)

    def _products(self, rotated: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """What `axes.move_pairs` needs of the table."""
        edges = self._chain.edges
        size = rotated.shape[1]
        ratios = sizes[0] / sizes[1]
        everywhere = np.ones((1, size))
        # The last rotated trait serves as every trait's values, so that no product is made twice.
        last = np.repeat(rotated[:, -1:], size, axis=1)
        others = np.ascontiguousarray(rotated[:, :-1])
        sums = scalar_passes.regression_sums(edges, everywhere, last, others, ratios) / sizes[1]
        products = np.ascontiguousarray(sums[triangle_slots(size)].transpose(2, 0, 1))
        log_dets = scalar_passes.log_terms(edges, everywhere, rotated, ratios)[0]
        return products, np.sqrt(sizes[1] * np.exp(log_dets / len(rotated)))

    def _split(self, covariance: Floats, variances: Floats, prior: RidgePrior) -> Floats:
        """Move along the ridge of this covariance, and return the loadings that are left."""
        rng = self._chain.rng
        ridges.slide(covariance, variances, prior, rng)
        sizes, directions = np.linalg.eigh(covariance - np.diag(variances))
        # The prior favours no rotation of the factors, and so neither may this.
        left, _, right = np.linalg.svd(rng.standard_normal((len(sizes) - 1,) * 2))
        return left @ right @ (directions * np.sqrt(np.abs(sizes))).T[1:]
