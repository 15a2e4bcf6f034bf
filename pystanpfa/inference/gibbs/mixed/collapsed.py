"""A Hamiltonian move with the factors and the own evolution integrated out, and its tuning.

Where traits are few, one of them may pin a factor, and moves that condition on the factors crawl.
"""

import math

import numpy as np

from ....arrays import Floats
from ....likelihood.scalar_passes import Edges
from ...draws import latent_indices
from .loadings import NormalLoadings
from .sparse import Pattern
from .state import State, TraitPriors
from .trajectory import Coordinates, Target, follow, log_density, unpacked

_ACCEPTANCE = 0.8
# How long a trajectory lasts on average, where 1 is the sd of a normal with the same curvature.
_DURATION = 2.0
_MOST_STEPS = 40
# After this many warm-up moves, the metric is learned from that many of the states since the last.
_WINDOWS = {10: 1, 25: 2, 60: 5, 250: 8}


class CollapsedMove:
    """Moves the loadings and both sds, given a complete table or the pattern of its gaps."""

    def __init__(
        self, priors: TraitPriors, loadings: NormalLoadings, rng: np.random.Generator
    ) -> None:
        self._priors, self._loadings, self._rng = priors, loadings, rng
        self._recent: list[tuple[Floats, Floats, Floats]] = []
        self._coordinates: Coordinates | None = None
        self._log_step, self._n_adapted, self._n_since_metric = math.log(0.25), 0, 0

    def move(
        self, state: State, centered: Floats, edges: Edges, pattern: Pattern | None, adapt: bool
    ) -> None:
        if adapt:
            self._n_adapted += 1
            self._recent.append((state.loadings.copy(), state.own_sd.copy(), state.noise_sd.copy()))
            if self._n_adapted in _WINDOWS:
                self._learn_metric(centered, edges, pattern)
            if self._n_adapted >= max(_WINDOWS):
                self._recent.clear()
        if self._coordinates is None:
            return
        prior, log_weight = self._loadings.smooth(state.loadings)
        frame = self._frame(state.loadings)
        prior = prior._replace(matrix=frame @ prior.matrix @ frame.T)
        target = Target(edges, centered, state.noise_sd, self._priors, prior, self._coordinates)
        position = self._position(frame @ state.loadings, state.own_sd, state.noise_sd)
        momentum = self._metric_root @ self._rng.standard_normal(len(position))
        step = math.exp(self._log_step)
        count = math.ceil(min(_DURATION / step, _MOST_STEPS) * self._rng.uniform(0.5, 1.5))
        step *= self._rng.uniform(0.6, 1.2)
        gain = follow(target, pattern, position, momentum, self._covariance, step, count)
        if adapt:
            self._n_since_metric += 1
            self._log_step += (math.exp(min(gain, 0)) - _ACCEPTANCE) / math.sqrt(
                self._n_since_metric
            )
        if gain > -math.inf:
            loadings, own_sd, noise_sd = unpacked(target, position)
            loadings = frame.T @ loadings
            gain += log_weight(loadings) - log_weight(state.loadings)
            if gain > -self._rng.standard_exponential():
                state.loadings[:] = self._loadings.settled(loadings, state.loadings)
                state.own_sd[:], state.noise_sd[:] = own_sd, noise_sd

    def _choose_anchors(self, loadings: Floats, own_sd: Floats, noise_sd: Floats) -> Coordinates:
        """Each row gets an anchor: a loading that is kept positive.

        Among the rows that rotate, those below an anchor are turned to 0, which removes the
        rotation.
        """
        size, n_traits = loadings.shape
        free, first = self._loadings.free > 0, size - self._loadings.n_rotating
        left, self._anchors = loadings / np.hypot(own_sd, noise_sd), np.empty(size, np.int64)
        for k in range(size):
            rest = slice(k, size if k >= first else k + 1)
            self._anchors[k] = j = np.where(free[k], (left[rest] ** 2).sum(axis=0), -1).argmax()
            if k >= first:
                left[rest] = np.linalg.qr(left[rest, j, None], mode="complete")[0].T @ left[rest]
                free[k + 1 :, j] = False
        rows, columns = (np.ascontiguousarray(index) for index in np.nonzero(free))
        walls = np.append(
            np.flatnonzero(columns == self._anchors[rows]), len(rows) + np.arange(n_traits)
        )
        powers = np.zeros(len(walls))
        powers[first:size] = np.arange(size - first)[::-1]
        return Coordinates(rows, columns, np.flatnonzero(self._priors.estimated), walls, powers)

    def _frame(self, loadings: Floats) -> Floats:
        """The rotation that takes the loadings to the anchors' frame."""
        frame, first = np.eye(len(loadings)), len(loadings) - self._loadings.n_rotating
        if self._loadings.n_rotating > 1:
            frame[first:, first:] = np.linalg.qr(loadings[first:, self._anchors[first:]])[0].T
        return frame * np.copysign(1, np.diag(frame @ loadings[:, self._anchors]))[:, None]

    def _position(self, framed: Floats, own_sd: Floats, noise_sd: Floats) -> Floats:
        at = self._coordinates
        assert at is not None
        return np.concatenate([framed[at.rows, at.columns], own_sd, np.log(noise_sd[at.noisy])])

    def _learn_metric(self, centered: Floats, edges: Edges, pattern: Pattern | None) -> None:
        """Use the mean curvature at some recent states, which finite differences give."""
        late = self._recent[len(self._recent) // 3 :]
        states = [late[-1 - i] for i in latent_indices(len(late), _WINDOWS[self._n_adapted])]
        self._coordinates = at = self._choose_anchors(*states[0])
        curvatures = []
        for loadings, own_sd, noise_sd in states:
            frame, prior = self._frame(loadings), self._loadings.smooth(loadings)[0]
            prior = prior._replace(matrix=frame @ prior.matrix @ frame.T)
            target = Target(edges, centered, noise_sd, self._priors, prior, at)
            position = self._position(frame @ loadings, own_sd, noise_sd)
            units = np.hypot(own_sd, noise_sd)
            steps = 1e-5 * np.concatenate([units[at.columns], units, np.ones(len(at.noisy))])
            gradients = np.zeros((len(position) + 1, len(position)))
            for nudge, gradient in zip([0, *np.diag(steps)], gradients, strict=True):
                log_density(target, pattern, position + nudge, gradient)
            curvatures.append((gradients[0] - gradients[1:]) / steps[:, None])
        curvature = np.nan_to_num(np.mean(curvatures, axis=0), posinf=0, neginf=0)
        unit = np.sqrt(np.abs(curvatures).mean(axis=0).diagonal())
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(unit, unit))
        sizes = np.maximum(np.abs(sizes), 1e-8)
        self._metric_root = unit[:, None] * axes * np.sqrt(sizes)
        root = axes / np.sqrt(sizes) / unit[:, None]
        self._covariance = root @ root.T
        self._recent, self._n_since_metric = [], 0
