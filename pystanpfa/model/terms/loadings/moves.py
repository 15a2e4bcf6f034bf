"""The moves of the loadings that depend on their prior: one class for each kind of prior."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ....base.arrays import Bools, Floats
from ....data import Data
from ....moves.interwoven.scaling import NO_SCALE, ScalePrior
from ....moves.interwoven.smooth_prior import (
    SmoothPrior,
    change_learned_basis,
    draw_column_precision,
)
from ....moves.kernels import basis, matrices, regression, shrinkage
from ....moves.kernels.state import ShrinkageState, Sums
from ...distributions import HalfStudentT, LearnedCovariance
from ...identification import orthogonalized
from .pilot_prior import ShrinkingFactors
from .priors import Multipliers
from .term import Loadings


class NormalLoadings:
    """Loadings with a fixed sd. The other priors change some of these moves.

    Attributes:
        free: 1 where a loading is free.
        nested: As `basis.nested_rows` gives it.
        n_rotating: How many of the last factors the prior leaves free to rotate.
    """

    def __init__(
        self, free: Bools, n_rotating: int, precision: float, rng: np.random.Generator
    ) -> None:
        size, n_traits = free.shape
        self.free = free.astype(float)
        self.n_rotating = n_rotating
        self._rng = rng
        self._has_zeros = not free.all()
        self.nested = basis.nested_rows(self.free)
        self._ones = np.ones(n_traits)
        self._prior = SmoothPrior(precision * np.eye(size), np.zeros((size, size)), np.zeros(size))

    def hyperparameters(self) -> dict[str, Floats]:
        """Those of the prior's own parameters that are stored."""
        return {}

    def start(self, loadings: Floats) -> Floats:
        """Loadings that the prior allows, near these."""
        return np.ascontiguousarray(loadings * self.free)

    def draw(self, sums: Sums, loadings: Floats) -> Floats | None:
        """Draw the loadings in place, given sums that are weighted by the cells' precisions.

        Returns the rotation that the factors must then follow, if there is one.
        """
        precision = self.column_precision(loadings)
        assert precision is not None
        regression.draw_loadings(sums, self._ones, self.free, precision, loadings, 0.0, self._rng)
        if not self._has_zeros:
            return None
        return basis.turn_against_zeros(
            self.free, self.nested, sums, loadings, self._ones, precision, self._rng
        )

    def column_precision(self, loadings: Floats) -> Floats | None:
        """A draw of the precision of the normal prior of each column, if they have one."""
        return self._prior.matrix

    def change_basis(self, loadings: Floats, contrasts: Floats, n_contrasts: int) -> None:
        """Change the loadings in place, in a way that the factors can undo."""
        precision = self._prior.matrix[0, 0]
        basis.change_basis(loadings, precision, self.nested, contrasts, n_contrasts, 0.0, self._rng)

    def scale_prior(self, loadings: Floats) -> ScalePrior:
        """The prior of multiples of the loadings, with the Jacobian of that change."""
        squares = (self._prior.matrix @ loadings * loadings).sum()
        return NO_SCALE._replace(power=float(self.free.sum()), squares=float(squares))

    def smooth(self, loadings: Floats) -> tuple[SmoothPrior, Callable[[Floats], float]]:
        """A smooth prior to move under, and the log weight that corrects it to the true one."""
        return self._prior, lambda _: 0.0

    def settled(self, moved: Floats, before: Floats) -> Floats:
        """Loadings that were moved under that prior, in the form that the other moves need."""
        return moved


class LearnedLoadings(NormalLoadings):
    """Normal columns, with a covariance for the factors that rotate and an sd for each other.

    The half-Student-t prior of a factor's sd is a gamma mixture of Wishart priors of size 1.
    """

    def __init__(
        self,
        free: Bools,
        n_rotating: int,
        covariance: LearnedCovariance,
        sd: HalfStudentT,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(free, n_rotating, 0.0, rng)
        size = len(free)
        rotates = np.arange(size) >= size - n_rotating
        self._sd = sd
        self._alone = np.flatnonzero(~rotates)
        self._prior = SmoothPrior(
            covariance.scale * np.eye(size),
            np.maximum(np.outer(rotates, rotates), np.eye(size)),
            np.where(rotates, n_rotating + 1, sd.degrees) + self.free.sum(axis=1),
        )

    def column_precision(self, loadings: Floats) -> Floats:
        precision = draw_column_precision(self._prior, loadings, self._rng)
        if len(alone := self._alone):
            degrees = self._sd.degrees
            scale = self._sd.scale
            rate = degrees * precision[alone, alone] + scale**-2
            mixing = self._rng.gamma((degrees + 1) / 2, 1 / rate)
            self._prior.matrix[alone, alone] = 2 * degrees * mixing
        return precision

    def change_basis(self, loadings: Floats, contrasts: Floats, n_contrasts: int) -> None:
        change_learned_basis(self._prior, self.nested, loadings, contrasts, n_contrasts, self._rng)

    def scale_prior(self, loadings: Floats) -> ScalePrior:
        relative = loadings / np.sqrt(self._prior.matrix.diagonal())[:, None]
        alone, rotating = np.split(relative, [len(self._alone)])
        sizes = np.append((alone**2).sum(axis=1), np.linalg.eigvalsh(rotating @ rotating.T))
        return ScalePrior(float(self.free.sum()), 0.0, np.maximum(sizes, 0.0), self._prior.degrees)


class ShrinkingLoadings(NormalLoadings):
    """The shrinkage prior. Between moves the factors are orthogonal."""

    def __init__(
        self, free: Bools, multipliers: Multipliers, spacing: float | None, rng: np.random.Generator
    ) -> None:
        super().__init__(free, len(free), 0.0, rng)
        self._multipliers = multipliers
        self._spacing = spacing

    def hyperparameters(self) -> dict[str, Floats]:
        n_fixed = len(self.free) - len(self._multipliers.shapes)
        return {"multipliers": self._state.multipliers[n_fixed:]}

    def start(self, loadings: Floats) -> Floats:
        squares = (orthogonalized(loadings) ** 2).sum(axis=1)
        precisions, _ = ShrinkingFactors(self._multipliers).at(squares)
        self._state = shrinkage_state(self._multipliers, self._spacing, precisions)
        return spaced(loadings, self._state.spacing)

    def draw(self, sums: Sums, loadings: Floats) -> Floats:
        state = self._state
        rng = self._rng
        shrinkage.draw_scales(state, sums, loadings, self._ones, rng)
        turn = shrinkage.draw_directions(state, sums, self.free, loadings, self._ones, rng)
        loadings[:] = turn @ loadings
        return turn

    def column_precision(self, loadings: Floats) -> None:
        return None

    def change_basis(self, loadings: Floats, contrasts: Floats, n_contrasts: int) -> None:
        shrinkage.change_basis(self._state, loadings, contrasts, n_contrasts, self._rng)

    def scale_prior(self, loadings: Floats) -> ScalePrior:
        squares = np.cumprod(self._state.multipliers) @ (loadings**2).sum(axis=1)
        return NO_SCALE._replace(power=float(len(loadings)), squares=float(squares))

    def smooth(self, loadings: Floats) -> tuple[SmoothPrior, Callable[[Floats], float]]:
        omega, tau, _ = shrinkage.draw_omega(self._state, loadings, self._rng)
        rest = (omega, tau, self._state.spacing, loadings.shape[1])
        return self._prior._replace(matrix=omega), lambda x: shrinkage.log_weight(x @ x.T, *rest)

    def settled(self, moved: Floats, before: Floats) -> Floats:
        rank = (-shrinkage.row_norms(before)).argsort().argsort()
        return matrices.eigen(moved @ moved.T)[1][rank] @ moved


def loadings_moves(term: Loadings, data: Data, rng: np.random.Generator) -> NormalLoadings:
    """The moves that suit the term's prior."""
    prior = term.prior
    free = term.free(data)
    if multipliers := prior.multipliers(term.n_factors, data):
        return ShrinkingLoadings(free, multipliers, prior.spacing, rng)
    n_rotating = prior.n_rotating(term.n_factors)
    if not prior.is_learned:
        return NormalLoadings(free, n_rotating, prior.loadings_precision, rng)
    assert term.learning
    return LearnedLoadings(free, n_rotating, term.learning.covariance, term.learning.sd, rng)


def shrinkage_state(
    multipliers: Multipliers, spacing: float | None, precisions: Floats
) -> ShrinkageState:
    """The shrinkage prior, with the multipliers that give the scales these precisions."""
    spacing = math.inf if spacing is None else float(spacing)
    start = precisions / np.append(1.0, precisions[:-1])
    return ShrinkageState(start, multipliers.shapes, multipliers.rates, spacing)


def spaced(loadings: Floats, spacing: float) -> Floats:
    """The loadings made orthogonal, with each factor shrunk until it is inside the spacing."""
    loadings = orthogonalized(loadings)
    for above, factor in pairwise(loadings):
        factor *= min(1.0, 0.95 * spacing * np.linalg.norm(above) / np.linalg.norm(factor))
    return loadings
