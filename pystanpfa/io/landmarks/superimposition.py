"""Generalised Procrustes analysis (Gower 1975; Rohlf and Slice 1990), with missing landmarks.

Shapes are arrays of specimens by landmarks by axes, with NaN for a missing landmark.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Bools, Floats

FEWEST_LANDMARKS = 3
_TOLERANCE = 1e-12
_MOST_ROUNDS = 2_000


class Superimposition(NamedTuple):
    """Aligned shapes. A specimen that cannot be tied to the others is NaN throughout.

    Attributes:
        sizes: Centroid sizes, in the units of the input.
        consensus: The mean shape, centred and of size 1.
    """

    shapes: Floats
    sizes: Floats
    consensus: Floats


def superimpose(shapes: Floats) -> Superimposition:
    """Centre the shapes, scale them to size 1, and turn them onto their mean, with no mirroring.

    A specimen with missing landmarks is placed by those that it has: they get the centre and the
    size that the same landmarks have in the consensus. Nothing is filled in.
    """
    consensus = _first_consensus(shapes)
    for _ in range(_MOST_ROUNDS):
        aligned, sizes = _fitted(shapes, consensus)
        previous = consensus
        consensus = _unit(_mean(aligned))
        if not np.any(np.abs(consensus - previous) > _TOLERANCE):
            break
    return Superimposition(aligned, sizes, consensus)


def on_principal_axes(result: Superimposition) -> Superimposition:
    """Lay the consensus along the axes, so that the order of the specimens does not matter."""
    points = result.consensus[~np.isnan(result.consensus[:, 0])]
    axes = np.linalg.eigh(points.T @ points)[1][:, ::-1]
    # The first landmark that is clearly off the middle goes to the negative side.
    along = points @ axes
    first = (np.abs(along) >= 0.3 * np.abs(along).max(axis=0)).argmax(axis=0)
    axes = axes * np.where(along[first, range(len(axes))] > 0, -1, 1)
    axes[:, -1] *= np.sign(np.linalg.det(axes))
    return Superimposition(result.shapes @ axes, result.sizes, result.consensus @ axes)


def distances(shapes: Floats, consensus: Floats) -> Floats:
    """How far each shape is from the consensus when fitted to it, as if it had every landmark."""
    squares = ((_fitted(shapes, consensus)[0] - consensus) ** 2).sum(axis=2)
    return np.sqrt(_mean(squares.T) * len(consensus))


def _first_consensus(shapes: Floats) -> Floats:
    """The fullest specimen, extended by the landmarks of those that can be fitted to it."""
    seen = ~np.isnan(shapes[:, :, 0])
    has_extent = _centred(shapes, seen)[2] > 0
    consensus = _unit(shapes[np.argmax(seen.sum(axis=1) * has_extent)])
    while np.isnan(consensus).any():
        wider = np.where(np.isnan(consensus), _mean(_fitted(shapes, consensus)[0]), consensus)
        if np.isnan(wider).sum() == np.isnan(consensus).sum():
            break
        consensus = wider
    return _unit(consensus)


def _fitted(shapes: Floats, consensus: Floats) -> tuple[Floats, Floats]:
    """Each shape fitted to the consensus by the landmarks that both have, and its size."""
    shared = ~np.isnan(shapes[:, :, 0] + consensus[:, 0])
    own, own_center, own_size = _centred(shapes, shared)
    target, center, size = _centred(consensus[None], shared)
    left, _, right = np.linalg.svd(own.transpose(0, 2, 1) @ target)
    left[:, :, -1] *= np.sign(np.linalg.det(left @ right))[:, None]
    is_tied = (shared.sum(axis=1) >= FEWEST_LANDMARKS) & (own_size > 0) & (size > 0)
    sizes = np.divide(own_size, size, out=np.full(len(shapes), np.nan), where=is_tied)
    return (shapes - own_center) @ (left @ right) / sizes[:, None, None] + center, sizes


def _centred(shapes: Floats, used: Bools) -> tuple[Floats, Floats, Floats]:
    """The landmarks used less their centre, with 0 for the others; that centre; and their size."""
    points = np.where(used[:, :, None], shapes, 0.0)
    center = points.sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=1), 1)[:, None, None]
    centred = (points - center) * used[:, :, None]
    size = np.linalg.norm(centred, axis=(1, 2))
    # Points that coincide are left a size of rounding error.
    return centred, center, size * (size > 1e-12 * np.abs(center).max(axis=(1, 2)))


def _mean(values: Floats) -> Floats:
    """Over the first axis, and NaN without a warning where there is no value."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)


def _unit(shape: Floats) -> Floats:
    centred = shape - _mean(shape)
    return centred / (np.sqrt(np.nansum(centred**2)) or np.nan)
