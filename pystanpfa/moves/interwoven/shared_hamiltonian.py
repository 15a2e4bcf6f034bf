"""The Hamiltonian move where traits share noise, or many taxa have rates that vary.

It trades the loadings of evolution against those of noise, with all scores integrated out.
"""

from __future__ import annotations

import math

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

    def __init__(self, chain: Workspace) -> None:
        super().__init__()
        self._chain = chain
        self._size = len(chain.state.loadings)
        self._order = np.argsort(-chain.cells.counts, kind="stable")
        self._quadratic: SharedQuadratic | None = None
        self._dynamics: Dynamics | None = None
        self._exact_step = _LONGEST_EXACT_STEP / 2
        self._n_guided = 0

    def move(self, table: SharedTable, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        loadings = np.vstack([state.loadings, chain.noise_loadings])
        present = state.parameters._replace(loadings=loadings)
        if adapt and self.watch(self._multiplied(present, self._pace() ** 0.5)):
            self._learn(table, present)
        if self._dynamics is None:
            return
        if self._quadratic:
            gain, moved = self._guided(table, present, adapt)
        else:
            gain, moved = self._propose(table, present, ACCEPTANCE if adapt else 0.0)
        if gain > -chain.rng.standard_exponential():
            state.loadings[:] = moved.loadings[: self._size]
            if chain.shared_noise:
                chain.shared_noise.loadings = moved.loadings[self._size :]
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
        quadratic = _with_evolution_multiplied(self._quadratic, 1 / self._pace()).following(table)
        if adapt:
            self._propose(quadratic, present, _ACCEPTANCE_ON_QUADRATIC)
        small = math.exp(self._dynamics.tuning[LOG_STEP]) * rng.uniform(0.6, 1.2)
        period = int(np.clip(self._exact_step / small, 1, _MOST_STEPS_BETWEEN))
        step = min(small, self._exact_step)
        n_exact = math.ceil(_DURATION * rng.uniform(0.5, 1.5) / (period * step))
        count = period * min(n_exact, _MOST_EXACT_STEPS)
        guided = Guided(quadratic, table, period, np.zeros(1, np.int64))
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
        if not self._chain.shared_noise:
            return first
        second = self._chain.shared_noise.prior.smooth(loadings[size:])[0]
        both = np.zeros((2, len(loadings), len(loadings)))
        both[:, :size, :size] = first.matrix, first.blocks
        both[:, size:, size:] = second.matrix, second.blocks
        return SmoothPrior(both[0], both[1], np.concatenate([first.degrees, second.degrees]))

    def _learn(self, table: SharedTable, present: Parameters) -> None:
        chain = self._chain
        late, states = (
            [self._multiplied(x, self._pace() ** -0.5) for x in part]
            for part in self.take_window(present)
        )
        fitted = None
        if len(table.centered) >= hamiltonian.FEWEST_TAXA_FOR_QUADRATIC:
            evolution, noise = self._covariances(late)
            fitted = SharedQuadratic.fitted(table, evolution, noise, self._order)
            self._quadratic = _with_evolution_multiplied(fitted, self._pace())
            self._n_guided = 0
        of_noise = np.ones(chain.noise_loadings.shape)
        ends = rotating_ends(self._size, chain.loadings.n_rotating)
        self._dynamics = learned_dynamics(
            fitted or table,
            chain.priors,
            self._prior,
            np.vstack([chain.loadings.free, of_noise]) > 0,
            np.append(ends, np.full(len(of_noise), len(present.loadings))),
            states,
            self._tuning,
        )
        self._tuning[N_ADAPTED] = 0
        for _ in range(_FIRST_TUNINGS if fitted else 0):
            assert fitted
            self._propose(fitted, present, _ACCEPTANCE_ON_QUADRATIC)

    def _pace(self) -> float:
        """A typical branch's variance. The data fix only this times the covariance of evolution."""
        return math.exp(self._chain.process.evolution.mean_log_variance)

    def _multiplied(self, state: Parameters, by: float) -> Parameters:
        """With the sds of evolution multiplied."""
        loadings = state.loadings.copy()
        loadings[: self._size] *= by
        return state._replace(loadings=loadings, own_sd=state.own_sd * by)

    def _covariances(self, states: list[Parameters]) -> tuple[Floats, Floats]:
        """The means of that of evolution and of that of the noise."""
        size = self._size
        evolution = [x.loadings[:size].T @ x.loadings[:size] + np.diag(x.own_sd**2) for x in states]
        noise = [x.loadings[size:].T @ x.loadings[size:] + np.diag(x.noise_sd**2) for x in states]
        return np.mean(evolution, axis=0), np.mean(noise, axis=0)


def _with_evolution_multiplied(shared: SharedQuadratic, by: float) -> SharedQuadratic:
    """The quadratic for branches that are this many times as short."""
    quadratic = shared.quadratic
    each = np.arange(len(quadratic.order))
    stretch = np.ones(len(quadratic.center))
    stretch[each * (each + 3) // 2] = by ** (-1 / 3)
    changed = quadratic._replace(
        center=quadratic.center * stretch,
        slope=quadratic.slope / stretch,
        curvature=quadratic.curvature / np.outer(stretch, stretch),
    )
    return shared._replace(quadratic=changed)
