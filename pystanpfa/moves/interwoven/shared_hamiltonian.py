"""The Hamiltonian move where traits share noise. It trades the loadings of evolution against
those of noise, with the factors and the scores both integrated out.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ...base.arrays import Floats
from . import hamiltonian
from .hamiltonian import WarmUp
from .metric import learned_dynamics, rotating_ends
from .shared_tables import Guided, SharedQuadratic, SharedTable
from .smooth_prior import SmoothPrior
from .state import Parameters
from .trajectory import ACCEPTANCE, LENGTH, LOG_STEP, N_ADAPTED, Dynamics, follow, propose
from .workspace import Workspace

if TYPE_CHECKING:
    from ...model.terms.shared_noise.moves import NoiseFactors

# In the units of `trajectory.py`, in which a quarter of an orbit takes about 1.6.
_DURATION = 2.0
_LONGEST_EXACT_STEP = 0.8
_MOST_EXACT_STEPS = 12
_MOST_STEPS_BETWEEN = 60
_ACCEPTANCE_ON_QUADRATIC = 0.9
_GUIDED_ACCEPTANCE = 0.7
_FIRST_TUNINGS = 20


class SharedHamiltonian(WarmUp):
    """Moves both kinds of loadings and both sds. With many taxa, a quadratic guides it."""

    def __init__(self, chain: Workspace, noise: NoiseFactors) -> None:
        super().__init__()
        self._chain = chain
        self._noise = noise
        self._size = len(chain.state.loadings)
        self._order = np.argsort(-chain.cells.counts, kind="stable")
        self._quadratic: SharedQuadratic | None = None
        self._dynamics: Dynamics | None = None
        self._exact_step = _LONGEST_EXACT_STEP / 2
        self._n_guided = 0

    def move(self, table: SharedTable, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        loadings = np.vstack([state.loadings, self._noise.loadings])
        present = state.parameters._replace(loadings=loadings)
        if adapt and self.watch(present):
            self._learn(table, present)
        if self._dynamics is None:
            return
        if self._quadratic:
            gain, moved = self._guided(table, present, adapt)
        else:
            gain, moved = self._propose(table, present, ACCEPTANCE if adapt else 0.0)
        if gain > -chain.rng.standard_exponential():
            state.loadings[:] = moved.loadings[: self._size]
            self._noise.loadings = moved.loadings[self._size :]
            state.own_sd[:] = moved.own_sd
            state.noise_sd[:] = moved.noise_sd

    def _propose(
        self, table: SharedTable | SharedQuadratic, present: Parameters, aim: float
    ) -> tuple[float, Parameters]:
        assert self._dynamics
        chain = self._chain
        prior = self._prior(present.loadings)
        return propose(table, self._dynamics, chain.priors, prior, present, LENGTH, aim, chain.rng)

    def _guided(
        self, table: SharedTable, present: Parameters, adapt: bool
    ) -> tuple[float, Parameters]:
        assert self._quadratic and self._dynamics
        chain = self._chain
        rng = chain.rng
        if adapt:
            self._propose(self._quadratic, present, _ACCEPTANCE_ON_QUADRATIC)
        small = math.exp(self._dynamics.tuning[LOG_STEP]) * rng.uniform(0.6, 1.2)
        period = int(np.clip(self._exact_step / small, 1, _MOST_STEPS_BETWEEN))
        step = min(small, self._exact_step)
        n_exact = math.ceil(_DURATION * rng.uniform(0.5, 1.5) / (period * step))
        count = period * min(n_exact, _MOST_EXACT_STEPS)
        guided = Guided(self._quadratic, table, period, np.zeros(1, np.int64))
        prior = self._prior(present.loadings)
        gain, moved = follow(guided, self._dynamics, chain.priors, prior, present, count, step, rng)
        if adapt:
            self._n_guided += 1
            excess = math.exp(min(gain, 0.0)) - _GUIDED_ACCEPTANCE
            self._exact_step *= math.exp(excess / math.sqrt(self._n_guided))
            self._exact_step = min(self._exact_step, _LONGEST_EXACT_STEP)
        return gain, moved

    def _prior(self, loadings: Floats) -> SmoothPrior:
        size = self._size
        first = self._chain.loadings.smooth(loadings[:size])[0]
        second = self._noise.prior.smooth(loadings[size:])[0]
        both = np.zeros((2, len(loadings), len(loadings)))
        both[:, :size, :size] = first.matrix, first.blocks
        both[:, size:, size:] = second.matrix, second.blocks
        return SmoothPrior(both[0], both[1], np.concatenate([first.degrees, second.degrees]))

    def _learn(self, table: SharedTable, present: Parameters) -> None:
        chain = self._chain
        late, states = self.take_window(present)
        if len(table.centered) >= hamiltonian.FEWEST_TAXA_FOR_QUADRATIC:
            self._quadratic = SharedQuadratic.fitted(table, *self._covariances(late), self._order)
            self._n_guided = 0
        of_noise = self._noise.prior
        ends = rotating_ends(self._size, chain.loadings.n_rotating)
        self._dynamics = learned_dynamics(
            self._quadratic or table,
            chain.priors,
            self._prior,
            np.vstack([chain.loadings.free, of_noise.free]) > 0,
            np.append(ends, np.full(len(of_noise.free), len(present.loadings))),
            states,
            self._tuning,
        )
        self._tuning[N_ADAPTED] = 0
        for _ in range(_FIRST_TUNINGS if self._quadratic else 0):
            assert self._quadratic
            self._propose(self._quadratic, present, _ACCEPTANCE_ON_QUADRATIC)

    def _covariances(self, states: list[Parameters]) -> tuple[Floats, Floats]:
        """The means of that of evolution and of that of the noise."""
        loadings = np.array([state.loadings for state in states])
        own = np.mean([state.own_sd**2 for state in states], axis=0)
        unshared = np.mean([state.noise_sd**2 for state in states], axis=0)
        evolution, noise = (
            np.einsum("skj,skm->jm", part, part) / len(states)
            for part in np.split(loadings, [self._size], axis=1)
        )
        return evolution + np.diag(own), noise + np.diag(unshared)
