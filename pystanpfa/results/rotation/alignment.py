"""Turning draws of the loadings towards each other, or towards a simple structure.

Loadings are (draw, factor, trait). Each function returns a basis (draw, factor, factor): the new
loadings are that matrix times the old.
"""

import math
from collections.abc import Callable

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import kernel
from ...model.identification import principal_axes

_MOST_ROUNDS = 100
# A change in the mean, as a share of its size, that is far below its Monte Carlo error.
_SETTLED = 1e-5
_MOST_SWEEPS = 200
_SETTLED_ANGLE = 1e-4


def procrustes(loadings: Floats) -> Floats:
    """Each draw as near to the mean of all as a rotation brings it, iterated.

    That leaves one rotation of all the draws free. It is spent on making the mean's factors
    orthogonal, the longest first, so that the result does not depend on where the iteration began.
    """
    basis, mean = _iterated(
        loadings, _unchanged(loadings), loadings.mean(axis=0), _nearest_rotation
    )
    return principal_axes(mean @ mean.T) @ basis


def permutation(loadings: Floats) -> Floats:
    """Each draw as near to the mean of all as reordering and flipping its factors brings it."""
    return _matched(loadings, _unchanged(loadings), loadings.mean(axis=0))


def varimax(loadings: Floats) -> Floats:
    """Each draw at a maximum of Kaiser's raw criterion, and then matched to the others."""
    basis = procrustes(loadings)
    mean = _mean(loadings, basis)
    # Starting from the mean's own optimum keeps the draws at the same one of several maxima.
    common = np.eye(len(mean))
    _climb_varimax(mean, common)
    basis = np.ascontiguousarray(common @ basis)
    for draw, turn in zip(loadings, basis, strict=True):
        _climb_varimax(turn @ draw, turn)
    return _matched(loadings, basis, mean)


def with_matched_signs(loadings: Floats, basis: Floats) -> Floats:
    """This basis, with each factor of each draw flipped to agree with that factor's mean."""
    return _iterated(loadings, basis, basis[0] @ loadings[0], _nearest_signs)[0]


def _matched(loadings: Floats, start: Floats, reference: Floats) -> Floats:
    basis, mean = _iterated(loadings, start, reference, _nearest_permutation)
    return basis[:, np.argsort(-(mean**2).sum(axis=1), kind="stable")]


def _iterated(
    loadings: Floats, start: Floats, mean: Floats, nearest: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """The basis and the mean. `nearest` gets the products (draw, mean's factor, own factor)."""
    for _ in range(_MOST_ROUNDS):
        products = (loadings.reshape(-1, mean.shape[1]) @ mean.T).reshape(start.shape)
        basis = nearest((start @ products).swapaxes(1, 2)) @ start
        before = mean
        mean = _mean(loadings, basis)
        if np.linalg.norm(mean - before) <= _SETTLED * np.linalg.norm(mean):
            break
    return basis, mean


def _unchanged(loadings: Floats) -> Floats:
    return np.tile(np.eye(loadings.shape[1]), (len(loadings), 1, 1))


def _mean(loadings: Floats, basis: Floats) -> Floats:
    weights = basis.swapaxes(0, 1).reshape(basis.shape[1], -1)
    return weights @ loadings.reshape(-1, loadings.shape[2]) / len(loadings)


def _nearest_rotation(products: Floats) -> Floats:
    left, _, right = np.linalg.svd(products)
    return left @ right


def _nearest_permutation(products: Floats) -> Floats:
    from scipy.optimize import linear_sum_assignment

    order = [linear_sum_assignment(each, maximize=True)[1] for each in np.abs(products)]
    return np.eye(products.shape[1])[order] * np.where(products < 0, -1.0, 1.0)


def _nearest_signs(products: Floats) -> Floats:
    return np.eye(products.shape[1]) * np.where(products < 0, -1.0, 1.0)


@kernel
def _climb_varimax(loadings: Floats, basis: Floats) -> None:
    """Turn two factors at a time by their best angle (Kaiser 1958), in both matrices, in place."""
    size, n_traits = loadings.shape
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for k in range(size):
            for m in range(k):
                gaps = products = real = imaginary = 0.0
                for j in range(n_traits):
                    x = loadings[k, j]
                    y = loadings[m, j]
                    gap = x * x - y * y
                    product = 2 * x * y
                    gaps += gap
                    products += product
                    real += gap * gap - product * product
                    imaginary += 2 * gap * product
                real -= (gaps * gaps - products * products) / n_traits
                imaginary -= 2 * gaps * products / n_traits
                angle = math.atan2(imaginary, real) / 4
                largest = max(largest, abs(angle))
                cos = math.cos(angle)
                sin = math.sin(angle)
                _turn(loadings[k], loadings[m], cos, sin)
                _turn(basis[k], basis[m], cos, sin)
        if largest < _SETTLED_ANGLE:
            break


@kernel
def _turn(one: Floats, other: Floats, cos: float, sin: float) -> None:
    for j in range(len(one)):
        one[j], other[j] = cos * one[j] + sin * other[j], cos * other[j] - sin * one[j]
