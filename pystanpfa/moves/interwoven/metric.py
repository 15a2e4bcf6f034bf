"""The coordinates and the metric of the Hamiltonian move, from a few states of the warm-up."""

from collections.abc import Callable, Sequence

import numpy as np

from ...base.arrays import Bools, Floats, Ints
from .smooth_prior import SmoothPrior
from .state import Parameters, TraitPriors
from .tables import Table, value_and_slopes
from .trajectory import Coordinates, Dynamics, curvature, placed

_NUDGE = 1e-5
# Far below its pivot, a coordinate has no curvature, and yet stays within about two units.
_LEAST_CURVATURE = 0.25


def rotating_ends(n_factors: int, n_rotating: int) -> Ints:
    """`Coordinates.ends`, where this many of the last factors are free to rotate."""
    each = np.arange(n_factors)
    return np.where(each < n_factors - n_rotating, each + 1, n_factors)


def learned_dynamics(
    table: Table,
    priors: TraitPriors,
    prior_at: Callable[[Floats], SmoothPrior],
    free: Bools,
    ends: Ints,
    states: Sequence[Parameters],
    tuning: Floats,
) -> Dynamics:
    """The metric is the mean curvature at these states. The first gives the coordinates."""
    at = _coordinates(table, priors, free.copy(), ends, states)
    first = len(at.factors)
    curvatures = []
    for state in states:
        target, position = placed(at, priors, prior_at(state.loadings), state)
        units = np.append(
            np.hypot(state.own_sd, state.noise_sd)[at.traits], np.ones(len(at.pivots))
        )
        found = curvature(table, target, position, _NUDGE * units)
        is_low = 1 / (1 + np.exp(np.minimum(position[first:], 30)))
        found[first:, first:] += np.diag(_LEAST_CURVATURE * is_low)
        curvatures.append(np.nan_to_num(found, posinf=0, neginf=0))
    mean = np.mean(curvatures, axis=0)
    unit = np.sqrt(np.maximum(np.abs(curvatures).mean(axis=0).diagonal(), 1e-12))
    sizes, axes = np.linalg.eigh((mean + mean.T) / 2 / np.outer(unit, unit))
    sizes = np.maximum(np.abs(sizes), 1e-8)
    root = axes / np.sqrt(sizes) / unit[:, None]
    metric_root = np.ascontiguousarray((unit[:, None] * axes * np.sqrt(sizes)).T)
    return Dynamics(at, metric_root, root @ root.T, tuning)


def _coordinates(
    table: Table, priors: TraitPriors, free: Bools, ends: Ints, states: Sequence[Parameters]
) -> Coordinates:
    """Each factor's anchor is its largest loading, once the factors before it are taken out."""
    loadings, _, own_sd, noise_sd = states[0]
    size, n_traits = loadings.shape
    left = loadings / np.hypot(own_sd, noise_sd)
    anchors = np.empty(size, np.int64)
    for k in range(size):
        rest = slice(k, ends[k])
        j = np.where(free[k], (left[rest] ** 2).sum(axis=0), -1).argmax()
        anchors[k] = j
        if ends[k] > k + 1:
            left[rest] = np.linalg.qr(left[rest, j, None], mode="complete")[0].T @ left[rest]
            free[k + 1 : ends[k], j] = False
    factors, traits = (np.ascontiguousarray(index) for index in np.nonzero(free))
    walls = np.flatnonzero(traits == anchors[factors])
    powers = ends - 1.0 - np.arange(size)
    variances = np.append(np.arange(n_traits), n_traits + np.flatnonzero(priors.estimated))
    pivots = np.mean([_resolved(table, state, variances) for state in states[:2]], axis=0)
    return Coordinates(factors, traits, variances, pivots, anchors, ends, walls, powers)


def _resolved(table: Table, state: Parameters, variances: Ints) -> Floats:
    """The sd of each of these variances given all else, as its curvature suggests."""
    here = np.append(state.own_sd, state.noise_sd) ** 2
    whole = np.tile(state.own_sd**2 + state.noise_sd**2, 2)

    def slopes(at: Floats) -> Floats:
        sds = np.sqrt(at).reshape(2, -1)
        return value_and_slopes(table, state.loadings, sds[0], sds[1])[1][-2:].ravel()

    before = slopes(here)
    curvatures = np.empty(len(variances))
    for i, place in enumerate(variances.tolist()):
        nudged = here.copy()
        nudged[place] += _NUDGE * whole[place]
        curvatures[i] = abs(slopes(nudged)[place] - before[place]) / (_NUDGE * whole[place])
    return 1 / np.sqrt(np.fmax(curvatures, (100 * whole[variances]) ** -2))
