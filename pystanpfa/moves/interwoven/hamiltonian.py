"""A Hamiltonian move with the factors and the own evolution integrated out, and its tuning.

Where traits are few, one of them may pin a factor, and moves that condition on the factors crawl.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...base.arrays import Floats
from ...likelihood.spectrum import Rotated
from . import pools
from .metric import learned_dynamics, rotating_ends
from .state import Parameters, TraitPriors
from .surrogate import Quadratic
from .tables import OnTree, Sparse, Table
from .trajectory import ACCEPTANCE, LENGTH, N_ADAPTED, Dynamics, propose

if TYPE_CHECKING:
    from ...model.terms.loadings.moves import NormalLoadings

# With fewer taxa, a quadratic is far from the likelihood, and exact gradients are cheap anyway.
FEWEST_TAXA_FOR_QUADRATIC = 500
# Beside the quadratic, an exact trajectory now and then reaches the tails.
_MOVES_PER_EXACT = 200
_LEAST_GUIDED_ACCEPTANCE = 0.1
_MOVES_BEFORE_TRIAL = 60
_GUIDED_TRIAL = 30
_MOVES_WHEN_STUCK = 4
_POOLS_PER_CORRECTION = 25
_STATES_OF_METRIC = 12
_STATES_OF_CENTER = 80
# After this many warm-up moves, the metric is learned from that many of the states since the last.
_WINDOWS = {10: 1, 25: 2, 60: 5, 250: 8}
MOVES_TO_FIRST_TRAJECTORY = min(_WINDOWS)


class WarmUp:
    """The states of the warm-up, from which a metric is learned now and then."""

    def __init__(self) -> None:
        self._recent: list[Parameters] = []
        self._tuning = np.array([math.log(0.25), 0.0])
        self._n_watched = 0

    @property
    def moves_to_next_window(self) -> float:
        later = (end for end in _WINDOWS if end > self._n_watched)
        return min(later, default=math.inf) - self._n_watched

    def watch(self, state: Parameters) -> bool:
        """Note a state of the warm-up. True if it is then time to `learn`."""
        self._n_watched += 1
        if self._n_watched <= max(_WINDOWS):
            self._recent.append(Parameters(*(part.copy() for part in state)))
        return self._n_watched in _WINDOWS

    def take_window(self, present: Parameters) -> tuple[list[Parameters], list[Parameters]]:
        """The later states since the last window, and the few of them that give the metric."""
        late = self._recent[len(self._recent) // 3 :] or [present]
        count = min(len(late), _WINDOWS.get(self._n_watched, 1))
        self._recent = []
        return late, [late[-1 - round(i)] for i in np.linspace(0, len(late) - 1, count)]


class Hamiltonian(WarmUp):
    """Moves the loadings and both sds.

    With many taxa, most trajectories follow a quadratic that is fitted in the warm-up, and only
    their ends are judged by the exact likelihood.

    Args:
        counts: Each trait's number of observed cells.
        table_varies: Whether the likelihood changes much from one move to the next.

    Attributes:
        dynamics: None until the warm-up has learned them.
    """

    def __init__(
        self,
        priors: TraitPriors,
        loadings: NormalLoadings,
        counts: Floats,
        table_varies: bool,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        self._priors = priors
        self._loadings = loadings
        self._rng = rng
        self._order = np.argsort(-counts, kind="stable")
        self._table_varies = table_varies
        self._quadratic: Quadratic | None = None
        self._guided: list[bool] = []
        self._judged: list[tuple[Floats, Floats]] = []
        self.dynamics: Dynamics | None = None

    def learn(self, table: OnTree | Rotated, present: Parameters) -> None:
        late, states = self.take_window(present)
        if not isinstance(table, Rotated) and len(table.centered) >= FEWEST_TAXA_FOR_QUADRATIC:
            self._fit_quadratic(table, late)
            states = self._walked(states[0], _STATES_OF_METRIC)
        self._learn_dynamics(self._quadratic or table, states)

    def start_like(self, other: Hamiltonian, table: OnTree, state: Parameters) -> None:
        """Share the other's quadratic, which is fitted now if need be, since that is costly."""
        if other.dynamics is None:
            other.learn(table, state)
        assert other.dynamics
        self._quadratic = other._quadratic
        self._tuning[:] = other._tuning
        self.dynamics = other.dynamics._replace(tuning=self._tuning)

    def move(
        self, state: Parameters, table: OnTree | Rotated, adapt: bool, moves_root: bool = False
    ) -> None:
        """With `moves_root`, the table's means are its intercepts, which are drawn too."""
        if (adapt and self.watch(state)) or (moves_root and self.dynamics is None):
            self.learn(table, state)
        if self.dynamics is None:
            return
        is_stuck = (
            adapt
            and len(self._guided) >= _MOVES_WHEN_STUCK
            and not any(self._guided[-_MOVES_WHEN_STUCK:])
        )
        if not self._quadratic or is_stuck or self._rng.random() < 1 / _MOVES_PER_EXACT:
            self._follow_exactly(state, table, adapt)
        if isinstance(table, Rotated):
            return
        if self._quadratic:
            self._follow_quadratic(state, table, adapt, moves_root)
        elif moves_root:
            self._choose(state, table, pools.Pool.of(state, table), lambda _: 0.0, moves_root)

    def _follow_exactly(self, state: Parameters, table: OnTree | Rotated, adapt: bool) -> None:
        assert self.dynamics
        prior, log_weight = self._loadings.smooth(state.loadings)
        aim = ACCEPTANCE if adapt and not self._quadratic else 0.0
        gain, moved = propose(
            table, self.dynamics, self._priors, prior, state, LENGTH, aim, self._rng
        )
        if gain > -math.inf:
            gain += log_weight(moved.loadings) - log_weight(state.loadings)
        if gain > -self._rng.standard_exponential():
            self._take(state, moved)

    def _follow_quadratic(
        self, state: Parameters, table: OnTree, adapt: bool, moves_root: bool
    ) -> None:
        assert self._quadratic and self.dynamics
        quadratic = self._quadratic
        if self._table_varies:
            quadratic = quadratic.following(table.by_covariances)
        prior, log_weight = self._loadings.smooth(state.loadings)
        count = pools.size_for(table)
        pool = pools.walk(
            quadratic, self.dynamics, self._priors, prior, state, count, adapt, self._rng
        )
        has_moved, exact = self._choose(state, table, pool, log_weight, moves_root)
        if adapt:
            self._guided.append(has_moved)
            self._judged.append((pool.states, exact))
            if len(self._judged) % _POOLS_PER_CORRECTION == 0 and not self._table_varies:
                states, exact = map(np.array, zip(*self._judged, strict=True))
                found = pools.covariances(states)
                self._quadratic = self._quadratic.corrected(*found, exact)
            is_tried = self._n_watched > _MOVES_BEFORE_TRIAL and len(self._guided) > _GUIDED_TRIAL
            if is_tried and np.mean(self._guided) < _LEAST_GUIDED_ACCEPTANCE:
                self._quadratic = None

    def _choose(
        self,
        state: Parameters,
        table: OnTree,
        pool: pools.Pool,
        log_weight: Callable[[Floats], float],
        moves_root: bool,
    ) -> tuple[bool, Floats]:
        """Take one of the pool's states. Returns whether it is new, and each one's likelihood."""
        intercepts = None
        if moves_root:
            at_root = pools.exactly(table, pool.states)
            intercepts = pools.Intercepts.of(at_root, state.coefficients[0], self._priors)
            exact = at_root.log_likelihood + intercepts.log_integrals
        else:
            exact = pools.log_likelihoods(table, pool.states)
        weights = exact - pool.approximate + [log_weight(each[:-2]) for each in pool.states]
        index = pools.chosen(weights, pool.present, self._rng)
        if index != pool.present:
            self._take(state, pool.parameters(index, state.coefficients))
        if intercepts:
            state.coefficients[0] += intercepts.draw_change(index, self._rng)
        return index != pool.present, exact

    def _learn_dynamics(self, table: Table, states: list[Parameters]) -> None:
        self.dynamics = learned_dynamics(
            table,
            self._priors,
            lambda loadings: self._loadings.smooth(loadings)[0],
            self._loadings.free > 0,
            rotating_ends(len(self._loadings.free), self._loadings.n_rotating),
            states,
            self._tuning,
        )
        self._tuning[N_ADAPTED] = 0

    def _fit_quadratic(self, table: OnTree, late: list[Parameters]) -> None:
        """Its curvature is costly, so it is kept for as long as the states stay near."""
        center = _mean_covariances(late)
        if self._quadratic and not self._table_varies and not self._quadratic.is_far(*center):
            return
        self._quadratic = Quadratic.fitted(table.by_covariances, *center, self._order)
        self._learn_dynamics(self._quadratic, late[-1:])
        if not self._table_varies:
            # A few states give a poor centre. A walk on the quadratic itself gives a good one.
            center = _mean_covariances(self._walked(late[-1], _STATES_OF_CENTER))
            self._quadratic = Quadratic.fitted(table.by_covariances, *center, self._order)
        if isinstance(table, Sparse):
            # Traits that are seldom observed have the longest tails.
            self._quadratic = self._quadratic.widened()
        self._guided = []
        self._judged = []

    def _walked(self, state: Parameters, count: int) -> list[Parameters]:
        """States of a chain on the quadratic alone, which also tunes the step."""
        assert self._quadratic and self.dynamics
        prior = self._loadings.smooth(state.loadings)[0]
        pool = pools.walk(
            self._quadratic,
            self.dynamics,
            self._priors,
            prior,
            state,
            count,
            True,
            self._rng,
        )
        return [pool.parameters(index, state.coefficients) for index in range(count)]

    def _take(self, state: Parameters, moved: Parameters) -> None:
        state.loadings[:] = self._loadings.settled(moved.loadings, state.loadings)
        state.own_sd[:] = moved.own_sd
        state.noise_sd[:] = moved.noise_sd


def _mean_covariances(states: list[Parameters]) -> tuple[Floats, Floats]:
    lines = np.array([np.vstack([x.loadings, x.own_sd, x.noise_sd]) for x in states])
    evolution, noise = pools.covariances(lines)
    return evolution.mean(axis=0), noise.mean(axis=0)
