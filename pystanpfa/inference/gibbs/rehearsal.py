"""The last steps of each kind of sweep on a tiny table, so that Numba compiles them.

Each kernel is called with arguments of the types that a fit gives it.
"""

import numpy as np

from ...data import Data
from ...data.tree import Tree
from ...likelihood import contrasts, scalar_passes
from ...likelihood.observations import Observations
from ...likelihood.spectrum import Rotated
from ...model import Mixed, Mode, Model
from ...moves.interwoven.collapsed import Collapsed
from ...moves.interwoven.factors import draw_shifts
from ...moves.interwoven.given_factors import Basis
from ...moves.interwoven.hamiltonian import MOVES_TO_FIRST_TRAJECTORY, Hamiltonian
from ...moves.interwoven.smooth_prior import change_learned_basis
from ...moves.interwoven.workspace import Workspace
from ...moves.kernels import basis, regression
from ...moves.kernels.state import Sums, Traits
from .interwoven_chain import new_workspace

_TAXA = 12
_TRAITS = 3


def _tuned_sweep() -> None:
    """From its end backwards, since the fit compiles it from its start."""
    rng = np.random.default_rng(0)
    vector = np.ones(1)
    matrix = np.ones((1, 1))
    traits = Traits(matrix, matrix, vector, vector, matrix, vector, 1.0, 1.0, 1.0)
    sums = Sums(matrix, matrix)
    basis.change_basis(matrix.copy(), 1.0, matrix, matrix.copy(), 1, 0.0, rng)
    regression.draw_precisions(traits, vector, vector.copy(), 0.0, rng)
    regression.residual_squares(sums, vector, matrix)
    regression.draw_loadings(sums, vector, matrix, matrix, matrix.copy(), 0.0, rng)
    contrasts.contrasts_by_node(np.array([1, -1]), np.ones((2, 4)), matrix, 1, 1)
    edges = scalar_passes.Edges(np.array([1, -1]), np.ones(2), np.ones(2))
    scalar_passes.log_terms(edges, matrix, matrix, vector)


def _collapsed(n_incomplete: int) -> None:
    chain = _tiny_chain(n_incomplete)
    move = Collapsed(chain, hamiltonian=True, moves_process=False, tree_varies=False)
    for _ in range(MOVES_TO_FIRST_TRAJECTORY):
        move.run(adapt=True)


def _end_of_spectral_sweep() -> None:
    chain = _tiny_chain(0)
    loadings, coefficients, _, _ = chain.state.parameters
    priors = chain.priors
    prior = chain.loadings.smooth(loadings)[0]
    change_learned_basis(prior, chain.loadings.nested, loadings, np.eye(2), _TAXA, chain.rng)
    of_means = priors.coefficient_mean, priors.coefficient_precision
    draw_shifts(np.eye(3), 1, loadings, coefficients, *of_means, chain.rng)


def _spectral() -> None:
    _end_of_spectral_sweep()
    chain = _tiny_chain(0)
    table = Rotated(np.ones(_TAXA), chain.cells.values.T.copy())
    move = Hamiltonian(chain.priors, chain.loadings, chain.cells.counts, False, chain.rng)
    for _ in range(MOVES_TO_FIRST_TRAJECTORY):
        move.move(chain.state.parameters, table, adapt=True)


def _tiny_chain(n_incomplete: int) -> Workspace:
    """Its latent values are not settled, as a fit compiles those steps first."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(_TAXA, _TRAITS))
    values[:n_incomplete, 1:] = np.nan
    parent = np.append(np.full(_TAXA, _TAXA), -1)
    lengths = np.append(np.ones(_TAXA), 0.0)
    data = Data.from_arrays(values, Tree(parent, lengths, tuple(map(str, range(_TAXA)))))
    start = {
        "loadings": np.eye(2, _TRAITS),
        "precision": np.ones(_TRAITS),
        "intercept": np.zeros(_TRAITS),
        "own_sd": np.ones(_TRAITS),
    }
    model = Model(2, mixed=Mixed())
    chain = new_workspace(data, model, Observations(data.values), Mode(start), rng)
    chain.state.factors[:] = rng.normal(size=chain.state.factors.shape)
    return chain


REHEARSALS = {
    "paper": _tuned_sweep,
    "many": lambda: Basis(_tiny_chain(0)).run(adapt=True),
    "spectral": _spectral,
    "wide": _end_of_spectral_sweep,
    "few": lambda: _collapsed(0),
    "sparse": lambda: _collapsed(_TAXA * 2 // 3),
}
