"""A Hamiltonian move with the factors and the own evolution integrated out, and its tuning.

Where traits are few, one of them may pin a factor, and moves that condition on the factors crawl.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...base.arrays import Floats
from ...likelihood import complete
from ...likelihood.scalar_passes import Edges
from . import sparse, surrogate
from .sparse import Pattern
from .state import State, TraitPriors
from .surrogate import Quadratic
from .trajectory import Coordinates, Target, follow, log_density, unpacked

if TYPE_CHECKING:
    from ...model.terms.loadings.moves import NormalLoadings

# With fewer taxa, a quadratic is far from the likelihood, and exact gradients are cheap anyway.
FEWEST_TAXA_FOR_QUADRATIC = 500
_ACCEPTANCE = 0.8
# How long a trajectory lasts on average, where 1 is the sd of a normal with the same curvature.
_DURATION = 2.0
_MOST_STEPS = 40
# Trajectories on the quadratic, as multiples of that. Exact ones, now and then, reach the tails.
_GUIDED_LENGTHS = (8, 4, 8, 1)
_MOVES_PER_EXACT = 10
_GUIDED_STEP = 0.5
_LEAST_GUIDED_ACCEPTANCE = 0.1
# After this many warm-up moves, the metric is learned from that many of the states since the last.
_WINDOWS = {10: 1, 25: 2, 60: 5, 250: 8}
MOVES_TO_FIRST_TRAJECTORY = min(_WINDOWS)

Parameters = tuple[Floats, Floats, Floats]  # The loadings, the own sds and the noise sds.


@dataclass(frozen=True, eq=False)
class Table:
    """The cells less their means, on a tree. Without a `pattern`, no cell is missing."""

    edges: Edges
    centered: Floats
    pattern: Pattern | None

    def log_likelihood(self, *parameters: Floats) -> float:
        if self.pattern is None:
            return complete.log_likelihood(self.edges, self.centered, *parameters)
        return sparse.log_likelihood(self.edges, self.pattern, self.centered, *parameters)

    def slopes(self, *parameters: Floats) -> tuple[Floats, Floats]:
        edges = self.edges
        pattern = self.pattern
        centered = self.centered
        if pattern is None:
            return complete.log_likelihood_and_slopes(edges, centered, *parameters)[1:]
        return sparse.log_likelihood_and_slopes(edges, pattern, centered, *parameters)[1:]


class Hamiltonian:
    """Moves the loadings and both sds.

    With many taxa, most trajectories follow a quadratic that is fitted in the warm-up, and only
    their ends are judged by the exact likelihood.

    Args:
        counts: Each trait's number of observed cells.
        table_varies: Whether the likelihood changes much from one move to the next.
    """

    def __init__(
        self,
        priors: TraitPriors,
        loadings: NormalLoadings,
        counts: Floats,
        table_varies: bool,
        rng: np.random.Generator,
    ) -> None:
        self._priors = priors
        self._loadings = loadings
        self._rng = rng
        self._order = np.argsort(-counts, kind="stable")
        self._table_varies = table_varies
        self._recent: list[Parameters] = []
        self._coordinates: Coordinates | None = None
        self._quadratic: Quadratic | None = None
        self._guided: list[bool] = []
        self._log_step = math.log(0.25)
        self._n_adapted = 0
        self._n_since_metric = 0

    def move(self, state: State, table: Table, adapt: bool) -> None:
        if adapt:
            self._n_adapted += 1
            self._recent.append((state.loadings.copy(), state.own_sd.copy(), state.noise_sd.copy()))
            if self._n_adapted in _WINDOWS:
                self._learn(table)
            if self._n_adapted >= max(_WINDOWS):
                self._recent.clear()
        if self._coordinates is None:
            return
        if self._quadratic:
            self._follow_quadratic(state, table, adapt)
        chance = 1 / (3 if adapt and self._n_adapted < 60 else _MOVES_PER_EXACT)
        if not self._quadratic or self._rng.random() < chance:
            step = math.exp(self._log_step)
            gain, moved = self._propose(state, table, None, step, 1, adapt)
            self._judge(state, gain, moved)

    def _follow_quadratic(self, state: State, table: Table, adapt: bool) -> None:
        assert self._quadratic
        quadratic = self._quadratic
        if self._table_varies:
            quadratic = quadratic.following(table.slopes)

        def error(*parameters: Floats) -> float:
            approximate = surrogate.log_likelihood_and_slopes(quadratic, *parameters)[0]
            return table.log_likelihood(*parameters) - approximate

        current = error(state.loadings, state.own_sd, state.noise_sd)
        step = _GUIDED_STEP * math.exp(self._log_step)
        for length in _GUIDED_LENGTHS:
            gain, moved = self._propose(state, table, quadratic, step, length, False)
            # Two stages, so that a trajectory that failed costs no exact likelihood.
            if gain > -self._rng.standard_exponential():
                tried = error(*moved)
                is_accepted = self._judge(state, tried - current, moved)
                current = tried if is_accepted else current
                if adapt:
                    self._guided.append(is_accepted)
        is_tried = adapt and self._n_adapted > 60 and len(self._guided) > 100
        if is_tried and np.mean(self._guided) < _LEAST_GUIDED_ACCEPTANCE:
            self._quadratic = None

    def _propose(
        self,
        state: State,
        table: Table,
        quadratic: Quadratic | None,
        step: float,
        length: int,
        adapt: bool,
    ) -> tuple[float, Parameters]:
        """The log of one trajectory's Metropolis ratio, and where it ended."""
        prior, log_weight = self._loadings.smooth(state.loadings)
        frame = self._frame(state.loadings)
        prior = prior._replace(matrix=frame @ prior.matrix @ frame.T)
        assert self._coordinates is not None
        target = Target(
            table.edges, table.centered, state.noise_sd, self._priors, prior, self._coordinates
        )
        position = self._position(frame @ state.loadings, state.own_sd, state.noise_sd)
        momentum = self._metric_root @ self._rng.standard_normal(len(position))
        count = length * min(_DURATION / step, _MOST_STEPS) * self._rng.uniform(0.5, 1.5)
        step *= self._rng.uniform(0.6, 1.2)
        pattern = None if quadratic else table.pattern
        gain = follow(
            target, pattern, quadratic, position, momentum, self._covariance, step, math.ceil(count)
        )
        if adapt:
            self._n_since_metric += 1
            damping = self._n_since_metric + (8 if self._quadratic else 0)
            self._log_step += (math.exp(min(gain, 0)) - _ACCEPTANCE) / math.sqrt(damping)
        loadings, own_sd, noise_sd = unpacked(target, position)
        if gain > -math.inf:
            loadings = frame.T @ loadings
            gain += log_weight(loadings) - log_weight(state.loadings)
        return gain, (loadings, own_sd, noise_sd)

    def _judge(self, state: State, gain: float, moved: Parameters) -> bool:
        if not gain > -self._rng.standard_exponential():
            return False
        state.loadings[:] = self._loadings.settled(moved[0], state.loadings)
        state.own_sd[:], state.noise_sd[:] = moved[1:]
        return True

    def _choose_anchors(self, loadings: Floats, own_sd: Floats, noise_sd: Floats) -> Coordinates:
        """Each factor gets an anchor: a loading that is kept positive.

        Among the factors that rotate, those below an anchor are turned to 0, which removes the
        rotation.
        """
        size, n_traits = loadings.shape
        free = self._loadings.free > 0
        first = size - self._loadings.n_rotating
        left = loadings / np.hypot(own_sd, noise_sd)
        self._anchors = np.empty(size, np.int64)
        for k in range(size):
            rest = slice(k, size if k >= first else k + 1)
            self._anchors[k] = j = np.where(free[k], (left[rest] ** 2).sum(axis=0), -1).argmax()
            if k >= first:
                left[rest] = np.linalg.qr(left[rest, j, None], mode="complete")[0].T @ left[rest]
                free[k + 1 :, j] = False
        factors, traits = (np.ascontiguousarray(index) for index in np.nonzero(free))
        walls = np.append(
            np.flatnonzero(traits == self._anchors[factors]), len(factors) + np.arange(n_traits)
        )
        powers = np.zeros(len(walls))
        powers[first:size] = np.arange(size - first)[::-1]
        return Coordinates(factors, traits, np.flatnonzero(self._priors.estimated), walls, powers)

    def _frame(self, loadings: Floats) -> Floats:
        """The rotation that takes the loadings to the anchors' frame."""
        frame = np.eye(len(loadings))
        first = len(loadings) - self._loadings.n_rotating
        if self._loadings.n_rotating > 1:
            frame[first:, first:] = np.linalg.qr(loadings[first:, self._anchors[first:]])[0].T
        return frame * np.copysign(1, np.diag(frame @ loadings[:, self._anchors]))[:, None]

    def _position(self, framed: Floats, own_sd: Floats, noise_sd: Floats) -> Floats:
        at = self._coordinates
        assert at is not None
        return np.concatenate([framed[at.factors, at.traits], own_sd, np.log(noise_sd[at.noisy])])

    def _learn(self, table: Table) -> None:
        late = self._recent[len(self._recent) // 3 :]
        if len(table.centered) >= FEWEST_TAXA_FOR_QUADRATIC:
            covariance = np.mean([x.T @ x + np.diag(own**2) for x, own, _ in late], axis=0)
            noise = np.mean([noise_sd**2 for *_, noise_sd in late], axis=0)
            self._quadratic = Quadratic.fitted(table.slopes, covariance, noise, self._order)
            self._guided = []
        self._learn_metric(table, late)

    def _learn_metric(self, table: Table, late: list[Parameters]) -> None:
        """Use the mean curvature at some of these states, which finite differences give."""
        pattern = None if self._quadratic else table.pattern
        count = min(len(late), _WINDOWS[self._n_adapted])
        states = [late[-1 - round(i)] for i in np.linspace(0, len(late) - 1, count)]
        self._coordinates = at = self._choose_anchors(*states[0])
        curvatures = []
        for loadings, own_sd, noise_sd in states:
            frame = self._frame(loadings)
            prior = self._loadings.smooth(loadings)[0]
            prior = prior._replace(matrix=frame @ prior.matrix @ frame.T)
            target = Target(table.edges, table.centered, noise_sd, self._priors, prior, at)
            position = self._position(frame @ loadings, own_sd, noise_sd)
            units = np.hypot(own_sd, noise_sd)
            steps = 1e-5 * np.concatenate([units[at.traits], units, np.ones(len(at.noisy))])
            gradients = np.zeros((len(position) + 1, len(position)))
            for nudge, gradient in zip([0, *np.diag(steps)], gradients, strict=True):
                log_density(target, pattern, self._quadratic, position + nudge, gradient)
            curvatures.append((gradients[0] - gradients[1:]) / steps[:, None])
        curvature = np.nan_to_num(np.mean(curvatures, axis=0), posinf=0, neginf=0)
        unit = np.sqrt(np.abs(curvatures).mean(axis=0).diagonal())
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(unit, unit))
        sizes = np.maximum(np.abs(sizes), 1e-8)
        self._metric_root = unit[:, None] * axes * np.sqrt(sizes)
        root = axes / np.sqrt(sizes) / unit[:, None]
        self._covariance = root @ root.T
        self._recent = []
        self._n_since_metric = 0
