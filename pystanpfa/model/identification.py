"""Fixing what the likelihood leaves free: rotations, the order of the factors, and signs."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Bools, Floats
from ..data import Data

if TYPE_CHECKING:
    from .specification import Model

_NUMBERS_AT_ONCE = 100_000


class Identification:
    """Which changes of the factors leave a model's posterior as it is, and how each is fixed.

    Nothing is fixed for a user's program in which rotations matter, not even the signs.

    Attributes:
        free: Factors by traits: false where the constraint holds a loading at zero.
        groups: The sets of two or more factors that can trade places: those with the same zeros.
        rotates: Whether those can also be rotated. Factors that evolve differently cannot.
        sorted_by: The parameter that orders each group: "scale", descending, or that of the
            process, ascending.
        n_rotating: How many of the last factors Stan samples in coordinates with no rotation.
    """

    def __init__(self, data: Data, model: Model) -> None:
        self._data = data
        self._model = model
        self.free = model.free_loadings(data)
        self.groups = same_zeros(self.free) if model.rotation_invariant else []
        self.rotates = model.rotation_invariant and not model.per_factor_process
        by_process = model.per_factor_process and not model.prior.shrinks
        self.sorted_by = model.process.parameter if by_process else "scale"
        self.n_rotating = model.prior.n_rotating(model.n_factors) if self.rotates else 0

    def left_free(self) -> list[int]:
        """The factors in a rotation that a mask allows and that nothing here removes."""
        return freely_rotating(self.free) if self.rotates else []

    def process_ranks(self) -> list[tuple[int, int]]:
        """Each factor's place, from 1, among those sorted with it by the process, and their number.

        A factor that is not sorted in that way has (1, 1).
        """
        ranks = [(1, 1)] * len(self.free)
        if self.sorted_by == "scale":
            return ranks
        for factors in self.groups:
            for rank, k in enumerate(factors, 1):
                ranks[k] = (rank, len(factors))
        return ranks

    def fix(self, values: Mapping[str, Floats]) -> Floats:
        """Identify draws (chain, draw, ...) in place. Returns the rotation of each, L to R L."""
        loadings = values["loadings"]
        size = len(self.free)
        rotation = np.tile(np.eye(size), (*loadings.shape[:2], 1, 1))
        if not self._model.rotation_invariant:
            return rotation
        if self.groups:
            squares = loadings @ loadings.swapaxes(-1, -2)
            by_scale = self.sorted_by == "scale"
            key = -np.einsum("...kk->...k", squares) if by_scale else values[self.sorted_by]
            for factors in self.groups:
                block: tuple[Any, ...] = (..., *np.ix_(factors, factors))
                if self.rotates:
                    rotation[block] = principal_axes(squares[block])
                else:
                    rotation[block] = np.eye(len(factors))[key[..., factors].argsort(axis=-1)]
            self.rotate(values, rotation)
        signs = _anchor_signs(loadings, self.free)[..., None]
        loadings *= signs
        loadings[..., ~self.free] = 0.0
        return signs * rotation

    def rotate(self, values: Mapping[str, Floats], rotation: Floats) -> None:
        """Apply each draw's rotation, in place, to every parameter that follows the factors."""
        for name, parameter in self._model.parameters(self._data).items():
            if parameter.follows_factors == "rotated":
                for piece in _pieces(values[name]):
                    values[name][piece] = rotation[piece] @ values[name][piece]
            elif parameter.follows_factors == "sorted":
                order = np.abs(rotation).argmax(axis=-1)
                values[name][:] = np.take_along_axis(values[name], order, axis=-1)

    def in_frame(self, loadings: Floats) -> Floats:
        """One matrix, rotated to obey the constraint, with each factor's largest entry positive."""
        if self._model.prior.constraint in ("triangular", "hybrid"):
            frame, _ = np.linalg.qr(loadings[:, ~self.free.all(axis=0)], mode="complete")
            loadings = frame.T @ loadings
        loadings = loadings * self.free
        for factors in same_zeros(self.free):
            loadings[factors] = orthogonalized(loadings[factors])
        largest = np.take_along_axis(loadings, np.abs(loadings).argmax(axis=1)[:, None], axis=1)
        return np.where(largest < 0, -loadings, loadings)


def fix_rotating(loadings: Floats, free: Bools | bool) -> Floats:
    """`Identification.fix` for a parameter that `rotates`, such as the loadings within taxa."""
    rotation = principal_axes(loadings @ loadings.swapaxes(-1, -2))
    loadings[:] = rotation @ loadings
    signs = _anchor_signs(loadings, np.broadcast_to(free, loadings.shape[2:]))[..., None]
    loadings *= signs
    return signs * rotation


def orthogonalized(loadings: Floats) -> Floats:
    """For L = U S V, the matrix S V, with S descending."""
    return principal_axes(loadings @ loadings.T) @ loadings


def freely_rotating(free: Bools) -> list[int]:
    """The factors in a rotation that keeps every zero and that `Identification` does not remove.

    A small rotation adds A L to the loadings L, with A antisymmetric. Each zero that must stay is
    one linear equation in A, so the free rotations are the null space of those equations.
    """
    pairs = [(k, m) for k, m in combinations(range(len(free)), 2) if (free[k] != free[m]).any()]
    if not pairs:
        return []
    from scipy.linalg import null_space, orth
    from scipy.optimize import linear_sum_assignment

    # Almost all loadings give the same answer. One large loading for each factor keeps the
    # equations well conditioned, as a random triangular matrix is not.
    loadings = np.random.default_rng(0).normal(size=free.shape)
    loadings[linear_sum_assignment(free, maximize=True)] += len(free)
    loadings *= free
    first, second = np.array(pairs).T
    equations = []
    for k in np.flatnonzero(~free.all(axis=1)):
        columns = orth(loadings[:, ~free[k]]).T
        equations.append(columns[:, second] * (first == k) - columns[:, first] * (second == k))
    moving = np.linalg.norm(null_space(np.vstack(equations), rcond=1e-10), axis=1) > 1e-6
    return sorted({*first[moving].tolist(), *second[moving].tolist()})


def principal_axes(squares: Floats) -> Floats:
    """The eigenvectors of each matrix as factors, the largest eigenvalue's first."""
    if squares.shape[-1] == 2:  # For thousands of draws, LAPACK takes ten times as long.
        angle = np.arctan2(2 * squares[..., 1, 0], squares[..., 0, 0] - squares[..., 1, 1]) / 2
        cos = np.cos(angle)
        sin = np.sin(angle)
        return np.stack([cos, sin, -sin, cos], axis=-1).reshape(squares.shape)
    return np.linalg.eigh(squares)[1][..., ::-1].swapaxes(-1, -2)


def same_zeros(free: Bools) -> list[list[int]]:
    """The sets of two or more factors that are held at zero in the same places."""
    groups: dict[bytes, list[int]] = {}
    for k, pattern in enumerate(free):
        groups.setdefault(pattern.tobytes(), []).append(k)
    return [factors for factors in groups.values() if len(factors) > 1]


def _pieces(draws: Floats) -> list[tuple[int, slice]]:
    """Indices that cut (chain, draw, ...) into parts that are small enough to copy."""
    step = max(_NUMBERS_AT_ONCE // max(draws[0, 0].size, 1), 1)
    starts = range(0, draws.shape[1], step)
    return [(chain, slice(at, at + step)) for chain in range(len(draws)) for at in starts]


def _anchor_signs(loadings: Floats, free: Bools) -> Floats:
    """In each draw, the sign of each factor's loading with the largest mean(|L|) / sd(|L|)."""
    size, squares = np.zeros((2, *free.shape))
    for piece in _pieces(loadings):
        size += np.abs(loadings[piece]).sum(axis=0)
        squares += np.einsum("dkj,dkj->kj", loadings[piece], loadings[piece])
    # This ratio rises with mean / sd, and has no difference in which digits cancel.
    steadiness = np.divide(size**2, squares, out=np.zeros(free.shape), where=free & (squares > 0))
    return np.where(loadings[..., np.arange(len(free)), steadiness.argmax(axis=1)] < 0, -1.0, 1.0)
