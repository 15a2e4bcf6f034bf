"""Pools of states: a walk on the quadratic through the present state, and their exact likelihoods.

The present state takes a random place in the walk, so choosing among the states by their weights
keeps the posterior (Neal 2004).
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...likelihood import complete, scalar_passes
from ...likelihood.compiled import borrowed, keep_loops_plain, kernel
from ...likelihood.lanes import WIDTH
from ...likelihood.scalar_passes import Edges
from ..kernels import matrices
from . import pruning
from .smooth_prior import SmoothPrior
from .state import Parameters, TraitPriors
from .surrogate import Quadratic
from .tables import Complete, OnTree, Sparse, value_and_slopes
from .trajectory import Dynamics, propose

# A pool has fewer states where each costs a pass of its own.
_ONE_BY_ONE = 3
# Trajectories on the quadratic are cheap, so they take small steps, and several lead to each state.
_ACCEPTANCE = 0.9
_TRAJECTORIES = 2
_LENGTH = 1.5


class Pool(NamedTuple):
    """`states` is (state, line, trait), with the loadings and then the own sds and the noise's."""

    states: Floats
    approximate: Floats
    present: int

    @classmethod
    def of(cls, state: Parameters, table: OnTree) -> "Pool":
        """A pool in which every state is this one."""
        count = size_for(table)
        lines = np.vstack([state.loadings, state.own_sd, state.noise_sd])
        return cls(np.tile(lines, (count, 1, 1)), np.zeros(count), 0)

    def parameters(self, index: int, coefficients: Floats) -> Parameters:
        state = self.states[index]
        return Parameters(state[:-2], coefficients, state[-2], state[-1])


class Exact(NamedTuple):
    """Each state's log-likelihood, and the message exp(h'z - z'Qz / 2) that the root receives."""

    log_likelihood: Floats
    q: Floats
    h: Floats


class Intercepts(NamedTuple):
    """For each state, the normal distribution of a change in the intercepts.

    Where no branch has a pull, such a change is a value at the root.

    Attributes:
        log_integrals: What integrating it out adds to each log-likelihood.
    """

    root: Floats
    white: Floats
    log_integrals: Floats

    @classmethod
    def of(cls, exact: Exact, present: Floats, priors: TraitPriors) -> "Intercepts":
        precision = priors.coefficient_precision[0]
        root = np.linalg.cholesky(exact.q + np.diag(precision))
        slope = exact.h - precision * (present - priors.coefficient_mean[0])
        white = np.linalg.solve(root, slope[..., None])[..., 0]
        log_det = np.log(np.einsum("sjj->sj", root)).sum(axis=1)
        return cls(root, white, (white**2).sum(axis=1) / 2 - log_det)

    def draw_change(self, index: int, rng: np.random.Generator) -> Floats:
        white = self.white[index] + rng.standard_normal(self.white.shape[1])
        return np.linalg.solve(self.root[index].T, white)


def size_for(table: OnTree) -> int:
    is_in_lanes = isinstance(table, Sparse) and not has_pull(table.edges)
    return WIDTH if is_in_lanes else _ONE_BY_ONE


@kernel
def walk(
    quadratic: Quadratic,
    dynamics: Dynamics,
    priors: TraitPriors,
    prior: SmoothPrior,
    parameters: Parameters,
    count: int,
    adapt: bool,
    rng: np.random.Generator,
) -> Pool:
    keep_loops_plain()
    quadratic = borrowed(quadratic)
    dynamics = borrowed(dynamics)
    priors = borrowed(priors)
    prior = borrowed(prior)
    rng = borrowed(rng)
    size, n_traits = parameters.loadings.shape
    states = np.empty((count, size + 2, n_traits))
    approximate = np.empty(count)
    present = int(count * rng.random())
    aim = _ACCEPTANCE if adapt else 0.0
    now = parameters
    for index in range(count):
        if index == present + 1:
            now = parameters
        for _ in range(_TRAJECTORIES if index else 0):
            gain, moved = propose(quadratic, dynamics, priors, prior, now, _LENGTH, aim, rng)
            if gain > -rng.standard_exponential():
                now = moved
        # Backwards from the present state, and then forwards.
        place = present - index if index <= present else index
        matrices.assign(states[place], now.loadings)
        for j in range(n_traits):
            states[place, size, j] = now.own_sd[j]
            states[place, size + 1, j] = now.noise_sd[j]
        approximate[place] = value_and_slopes(quadratic, now.loadings, now.own_sd, now.noise_sd)[0]
    return Pool(states, approximate, present)


def chosen(log_weights: Floats, present: int, rng: np.random.Generator) -> int:
    """Another state is proposed by its weight, which leaves more often than a plain draw does."""
    weights = np.exp(np.nan_to_num(log_weights - np.nanmax(log_weights), nan=-math.inf))
    others = weights.copy()
    others[present] = 0.0
    sums = others.cumsum()
    # A share of a subnormal sum could round up to all of it.
    if not sums[-1] > np.finfo(float).tiny:
        return present
    tried = int(np.searchsorted(sums, rng.random() * sums[-1], side="right"))
    weights[tried] = 0.0
    return tried if rng.random() * weights.sum() < sums[-1] else present


def exactly(table: OnTree, states: Floats) -> Exact:
    """Up to a constant, with the root at 0. No branch of a sparse table may have a pull."""
    return _of_complete(table, states) if isinstance(table, Complete) else _of_sparse(table, states)


def log_likelihoods(table: OnTree, states: Floats) -> Floats:
    """The same for any process, without the root's message."""
    if isinstance(table, Sparse) and has_pull(table.edges):
        return np.array([table.log_likelihood(x[:-2], x[-2], x[-1]) for x in states])
    return exactly(table, states).log_likelihood


def has_pull(edges: Edges) -> bool:
    return bool((edges.pull[:-1] != 1).any())


def covariances(states: Floats) -> tuple[Floats, Floats]:
    """Each state's evolutionary covariance, and the variances of its noise."""
    loadings = states[..., :-2, :]
    own = states[..., -2:-1, :] ** 2 * np.eye(states.shape[-1])
    return loadings.swapaxes(-1, -2) @ loadings + own, states[..., -1, :] ** 2


def _of_complete(table: Complete, states: Floats) -> Exact:
    ratios, bases = zip(*(complete.diagonalized(x[:-2], x[-2], x[-1]) for x in states), strict=True)
    rotated = table.centered @ np.hstack(bases)
    everywhere = np.ones((1, rotated.shape[1]))
    terms = scalar_passes.log_terms(table.edges, everywhere, rotated, np.concatenate(ratios))
    log_det, squares, q, h = terms.reshape(4, len(states), -1)
    totals = -len(rotated) * np.log(states[:, -1]).sum(axis=1) - (log_det + squares).sum(axis=1) / 2
    basis = np.array(bases)
    return Exact(totals, basis * q[:, None] @ basis.swapaxes(1, 2), (basis @ h[..., None])[..., 0])


def _of_sparse(table: Sparse, states: Floats) -> Exact:
    n_traits = states.shape[2]
    evolution, noise = covariances(states)
    by_lane = np.vstack([evolution.reshape(WIDTH, -1).T, noise.T])
    totals, message = pruning.to_root(*table, np.ascontiguousarray(by_lane))
    below = table.pattern.traits[table.pattern.first[-2] :]
    lower = np.maximum.outer(below, below) * n_traits + np.minimum.outer(below, below)
    spread = message[lower].transpose(2, 0, 1)
    mean = np.zeros((WIDTH, n_traits))
    mean[:, below] = message[n_traits**2 + below].T
    q = np.zeros((WIDTH, n_traits, n_traits))
    q[:, below[:, None], below] = np.linalg.inv(spread)
    h = (q @ mean[..., None])[..., 0]
    return Exact(totals[0] - (np.linalg.slogdet(spread)[1] + (h * mean).sum(axis=1)) / 2, q, h)
