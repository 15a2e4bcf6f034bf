"""The moves of the loadings that depend on their prior: one class for each kind of prior."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....base.arrays import Bools, Floats
from ....data import Data
from ....inference.gibbs.starts import shrinkage_state, spaced
from ....inference.pilot.row_prior import row_prior
from ....likelihood.compiled import kernel
from ....likelihood.products import product, row_products
from ....moves.kernels import basis, matrices, regression, shrinkage
from ....moves.kernels.state import Sums
from ... import Model
from ...identification import orthogonalized


class SmoothPrior(NamedTuple):
    """A prior of the loadings that has a gradient.

    Where `blocks` is all 0, the columns are normal with the precision `matrix`. Otherwise it has 1
    for each pair of rows that share a learned covariance, and the density is the product over those
    blocks of det(matrix + L L')^(-degrees / 2).
    """

    matrix: Floats
    blocks: Floats
    degrees: Floats


@kernel
def log_prior_and_pull(prior: SmoothPrior, loadings: Floats) -> tuple[float, Floats]:
    """The log density, and the matrix M for which its gradient is -M L."""
    size, gram, total = len(loadings), row_products(loadings, loadings), 0.0
    if not prior.blocks[0, 0]:
        for k in range(size):
            for m in range(size):
                total -= prior.matrix[k, m] * gram[k, m] / 2
        return total, prior.matrix
    root, pull = _block_root(prior, gram), np.zeros((size, size))
    for k in range(size):
        total += prior.degrees[k] * math.log(root[k, k])
        for m in range(size):
            for n in range(size):
                pull[m, n] += prior.degrees[k] * root[k, m] * root[k, n]
    return total, pull


@kernel
def _block_root(prior: SmoothPrior, gram: Floats) -> Floats:
    for k in range(len(gram)):
        for m in range(len(gram)):
            gram[k, m] = prior.matrix[k, m] + prior.blocks[k, m] * gram[k, m]
    return matrices.inverse_root(gram)


@kernel
def _draw_column_precision(
    prior: SmoothPrior, loadings: Floats, rng: np.random.Generator
) -> Floats:
    """A Wishart matrix for each block, by Bartlett's decomposition."""
    size, root = len(loadings), _block_root(prior, row_products(loadings, loadings))
    factor = np.zeros((size, size))
    for k in range(size):
        for m in range(k + 1):
            if prior.blocks[k, m]:
                earlier = 0.0
                for n in range(k):
                    earlier += prior.blocks[k, n]
                drawn = rng.standard_normal()
                if m == k:
                    drawn = math.sqrt(2 * rng.standard_gamma((prior.degrees[k] - earlier) / 2))
                for n in range(size):
                    factor[n, m] += root[k, n] * drawn
    return row_products(factor, factor)


@kernel
def _change_learned_basis(
    prior: SmoothPrior,
    nested: Floats,
    loadings: Floats,
    contrasts: Floats,
    n_contrasts: int,
    rng: np.random.Generator,
) -> None:
    """`basis.change_basis`, with the learned covariance of each block changing along with it."""
    size, precision = len(loadings), _draw_column_precision(prior, loadings, rng)
    gram, change = row_products(loadings, loadings), matrices.scaled_identity(size, 1.0)
    for k in range(size):
        for m in range(size):
            if m == k or nested[k, m]:
                continue
            if prior.blocks[k, m]:
                curvature = contrasts[k, k] + prior.matrix[k, k] * precision[k, k]
                slope = contrasts[k, m] + prior.matrix[k, k] * precision[k, m]
            else:
                curvature, slope = contrasts[k, k] + precision[k, k] * gram[m, m], contrasts[k, m]
                for n in range(size):
                    slope -= precision[k, n] * gram[n, m]
            added = slope / curvature + rng.standard_normal() / math.sqrt(curvature)
            matrices.mix_rows(change, k, m, 1.0, added, 0.0, 1.0)
            matrices.mix_both(gram, k, m, 1.0, added, 0.0, 1.0)
            matrices.mix_both(contrasts, k, m, 1.0, 0.0, -added, 1.0)
            if prior.blocks[k, m]:
                matrices.mix_both(precision, k, m, 1.0, 0.0, -added, 1.0)
        count = n_contrasts + prior.degrees[k] - nested[k, k]
        squares = contrasts[k, k] + prior.matrix[k, k] * precision[k, k]
        by = math.sqrt(squares / (2 * rng.standard_gamma(count / 2)))
        matrices.scale_row(change, k, by)
        matrices.scale_both(gram, k, by)
        matrices.scale_both(contrasts, k, 1 / by)
        matrices.scale_both(precision, k, 1 / by)
    matrices.assign(loadings, product(change, loadings))


class NormalLoadings:
    """Loadings with a fixed sd. The other priors change some of these moves.

    Attributes:
        free: 1 where a loading is free.
        n_rotating: How many of the last rows the prior leaves free to rotate.
        multipliers: Those of the shrinkage prior that are stored.
    """

    def __init__(self, free: Bools, model: Model, rng: np.random.Generator) -> None:
        size, self._rng, self.free = model.n_factors, rng, free.astype(float)
        self.n_rotating = model.prior.n_rotating(size)
        self.multipliers, self._has_zeros = np.empty(0), not self.free.all()
        self._nested, self._ones = basis.nested_rows(self.free), np.ones(free.shape[1])
        matrix = model.prior.loadings_precision * np.eye(size)
        self._prior = SmoothPrior(matrix, np.zeros((size, size)), np.zeros(size))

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
            self.free, self._nested, sums, loadings, self._ones, precision, self._rng
        )

    def column_precision(self, loadings: Floats) -> Floats | None:
        """A draw of the precision of the normal prior of each column, if they have one."""
        return self._prior.matrix

    def change_basis(self, loadings: Floats, contrasts: Floats, n_contrasts: int) -> None:
        """Change the loadings in place, in a way that the factors can undo."""
        precision = self._prior.matrix[0, 0]
        basis.change_basis(
            loadings, precision, self._nested, contrasts, n_contrasts, 0.0, self._rng
        )

    def log_scaled(self, loadings: Floats, scale: float) -> float:
        """The log prior of the loadings times `scale`, with the Jacobian of that change."""
        density = log_prior_and_pull(self._prior, scale * loadings)[0]
        return density + float(self.free.sum()) * math.log(scale)

    def smooth(self, loadings: Floats) -> tuple[SmoothPrior, Callable[[Floats], float]]:
        """A smooth prior to move under, and the log weight that corrects it to the true one."""
        return self._prior, lambda _: 0.0

    def settled(self, moved: Floats, before: Floats) -> Floats:
        """Loadings that were moved under that prior, in the form that the other moves need."""
        return moved


class LearnedLoadings(NormalLoadings):
    """Normal columns, with a covariance for the rows that rotate and an sd for each other row.

    The half-Student-t prior of a row's sd is a gamma mixture of Wishart priors of size 1.
    """

    def __init__(self, free: Bools, model: Model, rng: np.random.Generator) -> None:
        super().__init__(free, model, rng)
        assert model.mixed
        self._mixed, size = model.mixed, model.n_factors
        rotates = np.arange(size) >= size - self.n_rotating
        self._alone = np.flatnonzero(~rotates)
        self._prior = SmoothPrior(
            self._mixed.wishart_scale * np.eye(size),
            np.maximum(np.outer(rotates, rotates), np.eye(size)),
            np.where(rotates, self.n_rotating + 1, self._mixed.degrees) + self.free.sum(axis=1),
        )

    def column_precision(self, loadings: Floats) -> Floats:
        precision = _draw_column_precision(self._prior, loadings, self._rng)
        if len(alone := self._alone):
            degrees, scale = self._mixed.degrees, self._mixed.row_scale
            rate = degrees * precision[alone, alone] + scale**-2
            mixing = self._rng.gamma((degrees + 1) / 2, 1 / rate)
            self._prior.matrix[alone, alone] = 2 * degrees * mixing
        return precision

    def change_basis(self, loadings: Floats, contrasts: Floats, n_contrasts: int) -> None:
        _change_learned_basis(
            self._prior, self._nested, loadings, contrasts, n_contrasts, self._rng
        )


class ShrinkingLoadings(NormalLoadings):
    """The shrinkage prior. Between moves the rows are orthogonal."""

    def __init__(self, data: Data, model: Model, rng: np.random.Generator) -> None:
        super().__init__(model.free_loadings(data), model, rng)
        self.n_rotating, self._data, self._model = model.n_factors, data, model

    def start(self, loadings: Floats) -> Floats:
        data, model = self._data, self._model
        multipliers = model.prior.multipliers(model.n_factors, data)
        assert multipliers
        rows, _ = row_prior(data, model).at((orthogonalized(loadings) ** 2).sum(axis=1))
        self._state = shrinkage_state(multipliers, model.prior.spacing, rows)
        self.multipliers = self._state.multipliers[model.n_factors - len(multipliers.shapes) :]
        return spaced(loadings, self._state.spacing)

    def draw(self, sums: Sums, loadings: Floats) -> Floats:
        state, rng = self._state, self._rng
        shrinkage.draw_scales(state, sums, loadings, self._ones, rng)
        turn = shrinkage.draw_directions(state, sums, self.free, loadings, self._ones, rng)
        loadings[:] = turn @ loadings
        return turn

    def column_precision(self, loadings: Floats) -> None:
        return None

    def change_basis(self, loadings: Floats, contrasts: Floats, n_contrasts: int) -> None:
        shrinkage.change_basis(self._state, loadings, contrasts, n_contrasts, self._rng)

    def log_scaled(self, loadings: Floats, scale: float) -> float:
        squares = np.cumprod(self._state.multipliers) @ (loadings**2).sum(axis=1)
        return len(loadings) * math.log(scale) - scale**2 * float(squares) / 2

    def smooth(self, loadings: Floats) -> tuple[SmoothPrior, Callable[[Floats], float]]:
        omega, tau, _ = shrinkage.draw_omega(self._state, loadings, self._rng)
        rest = (omega, tau, self._state.spacing, loadings.shape[1])
        return self._prior._replace(matrix=omega), lambda x: shrinkage.log_weight(x @ x.T, *rest)

    def settled(self, moved: Floats, before: Floats) -> Floats:
        rank = (-shrinkage.row_norms(before)).argsort().argsort()
        return matrices.eigen(moved @ moved.T)[1][rank] @ moved


def loadings_moves(data: Data, model: Model, rng: np.random.Generator) -> NormalLoadings:
    """The moves that suit the model's prior."""
    if model.prior.shrinks:
        return ShrinkingLoadings(data, model, rng)
    kind = LearnedLoadings if model.prior.is_learned else NormalLoadings
    return kind(model.free_loadings(data), model, rng)
