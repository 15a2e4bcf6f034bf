"""Moves that are a whole sweep each, for continuous traits on one tree under the usual prior.

They keep no latent value on the tree, so nothing else may stand in a sweep with them.
"""

from typing import Self

import numpy as np

from ...base.arrays import Floats
from ...likelihood import scalar_passes
from ...likelihood.spectrum import Spectrum
from ..sweep import Move, Stage
from . import factors, spectral
from .given_factors import first_steps
from .hamiltonian import Hamiltonian
from .sparse import Pattern
from .state import Parameters
from .tables import Complete, OnTree, Sparse
from .workspace import Workspace

# The proposals in a sweep for each trait's sds: given its loadings, and with them integrated out.
_PROPOSALS = 4
_PROPOSALS_BESIDE_HAMILTONIAN = 2
_MARGINAL_PROPOSALS = 1


class WholeSweep(Move):
    stage = Stage.COLLAPSED
    updates = ("loadings", "intercept", "coefficients", "own_sd", "precision")

    def __init__(self, chain: Workspace) -> None:
        self._chain = chain
        self._parameters = chain.state.parameters

    def run(self, adapt: bool) -> None:
        self.run_many(1, 1, adapt)

    def run_many(self, count: int, thin: int, adapt: bool) -> Parameters:
        """This many draws (draw, ...), which are `thin` sweeps apart."""
        loadings, coefficients, own_sd, _ = self._parameters
        lines = np.empty((count, len(loadings) + len(coefficients) + 2, len(own_sd)))
        self._fill(lines, thin, adapt)
        return Parameters.of_lines(lines, len(loadings))

    def draw_factors(self) -> None:
        """Put a draw of the tips' factors in the chain's state."""
        raise NotImplementedError

    def start_like(self, first: Self) -> None:
        """Share with the first chain whatever is costly to learn."""

    def _fill(self, lines: Floats, thin: int, adapt: bool) -> None:
        raise NotImplementedError

    def _new_hamiltonian(self) -> Hamiltonian:
        chain = self._chain
        return Hamiltonian(chain.priors, chain.loadings, chain.cells.counts, False, chain.rng)


class SpectralSweep(WholeSweep):
    """The steps of `spectral.py`, and a Hamiltonian move if asked, many sweeps to a call."""

    def __init__(self, chain: Workspace, hamiltonian: bool) -> None:
        super().__init__(chain)
        self._spectrum = Spectrum.of(chain.edges, chain.data.n_taxa)
        self._hamiltonian = self._new_hamiltonian() if hamiltonian else None
        self._steps = first_steps(chain.cells.counts, 2)
        self._n_adapted = 0
        self.take_cells(np.where(chain.data.observed, chain.cells.values, _guessed(chain)))

    def take_cells(self, values: Floats) -> None:
        """Go on with this table, which must have a value in every cell."""
        chain = self._chain
        variances, vectors = self._spectrum
        n_taxa, n_traits = values.shape
        no_factors = np.zeros((len(chain.state.loadings), n_taxa))
        predictors = np.vstack([no_factors, chain.cells.design.T @ vectors])
        trait, taxon = np.nonzero(~chain.data.observed.T)
        self._table = spectral.SpectralTable(
            variances=variances,
            vectors=vectors,
            values=vectors.T @ values,
            predictors=predictors,
            scores=predictors / np.sqrt(variances),
            first_missing=np.searchsorted(trait, np.arange(n_traits + 1)),
            missing_taxa=taxon.copy(),
            counts=np.full(n_traits, float(n_taxa)),
            n_proposals=_PROPOSALS_BESIDE_HAMILTONIAN if self._hamiltonian else _PROPOSALS,
            n_marginal=0 if self._hamiltonian else _MARGINAL_PROPOSALS,
            weights=np.empty(values.shape),
            left=np.empty(values.shape),
        )

    def draw_factors(self) -> None:
        chain = self._chain
        state = chain.state
        spectral.draw_factors(self._table, self._parameters, chain.rng)
        rotated = self._table.predictors[: len(state.loadings)]
        state.factors[:] = self._spectrum.vectors @ rotated.T

    def _fill(self, lines: Floats, thin: int, adapt: bool) -> None:
        hamiltonian = self._hamiltonian
        if not adapt or not hamiltonian:
            return self._sweeps(lines, thin, adapt)
        while len(lines):
            count = int(min(len(lines), hamiltonian.moves_to_next_window))
            self._sweeps(lines[:count], thin, adapt)
            for draw in lines[:count]:
                if hamiltonian.watch(Parameters.of_lines(draw, len(self._parameters.loadings))):
                    table = spectral.less_means(self._table, self._parameters)
                    hamiltonian.learn(table, self._parameters)
            lines = lines[count:]

    def _sweeps(self, lines: Floats, thin: int, adapt: bool) -> None:
        chain = self._chain
        spectral.sweeps(
            self._table,
            chain.priors,
            chain.loadings.smooth(self._parameters.loadings)[0],
            chain.loadings.nested,
            self._parameters,
            self._steps,
            self._n_adapted if adapt else -1,
            self._hamiltonian.dynamics if self._hamiltonian else None,
            thin,
            lines,
            chain.rng,
        )
        self._n_adapted += adapt * len(lines) * thin


class MarginalSweep(WholeSweep):
    """The Hamiltonian move alone, which then draws the intercepts at the root. For many taxa."""

    def __init__(self, chain: Workspace) -> None:
        super().__init__(chain)
        self._hamiltonian = self._new_hamiltonian()
        self._centered = np.empty(chain.cells.values.shape)
        self._pattern = None
        if not chain.data.observed.all():
            self._pattern = Pattern.of(chain.edges.parent, chain.data.observed)

    def draw_factors(self) -> None:
        chain = self._chain
        centered = self._table().centered
        factors.draw_exactly(
            chain.edges, self._pattern, centered, chain.state, chain.noise_loadings, chain.rng
        )

    def start_like(self, first: Self) -> None:
        self._hamiltonian.start_like(first._hamiltonian, self._table(), self._parameters)

    def _fill(self, lines: Floats, thin: int, adapt: bool) -> None:
        for draw in lines:
            for _ in range(thin):
                self._hamiltonian.move(self._parameters, self._table(), adapt, moves_root=True)
            draw[:] = np.vstack(self._parameters)

    def _table(self) -> OnTree:
        chain = self._chain
        np.subtract(chain.cells.values, chain.state.intercept, self._centered)
        if self._pattern:
            return Sparse(chain.edges, self._pattern, self._centered)
        return Complete(chain.edges, self._centered)


def _guessed(chain: Workspace) -> Floats:
    """Each cell's mean given the same trait in other taxa, from which missing cells start."""
    state = chain.state
    if chain.data.observed.all():
        return state.means
    ratio = (state.own_sd**2 + (state.loadings**2).sum(axis=0)) / state.noise_sd**2
    left = chain.cells.values - state.means
    inherited = scalar_passes.moments(chain.edges, chain.cells.observed, left, ratio, True)[0]
    return state.means + inherited[: len(left)]
