"""Fixing what the likelihood leaves free: rotations, the order of factors, and signs."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..arrays import Bools, Floats
from ..data import Data
from ..model import Model
from ..model.identification import exchangeable_rows, orthogonalize
from .draws import RawDraws

_NUMBERS_AT_ONCE = 100_000
# The share of draws in which two factors have traded places, from which they count as switching.
_SWITCHING_SHARE = 0.02


def identify(raw: RawDraws, data: Data, model: Model) -> RawDraws:
    """The draws rotated and sign-fixed, with their scales. `raw`'s arrays are changed in place.

    A model that is not invariant to rotation is left as sampled, signs included.
    """
    loadings, free = raw.values["loadings"], model.free_loadings(data)
    if model.rotation_invariant:
        if model.per_factor_process:
            _order_factors(raw, model, free)
        else:
            for piece in _pieces(loadings):
                orthogonalize(piece, free)
        _fix_signs(loadings, free)
    scale = np.sqrt(np.einsum("cdkj,cdkj->cdk", loadings, loadings))
    return replace(raw, values=raw.values | {"scale": scale})


def _pieces(loadings: Floats) -> list[Floats]:
    """Views of (draw, factor, trait) that are small enough for temporary copies."""
    step = max(_NUMBERS_AT_ONCE // loadings[0, 0].size, 1)
    return [chain[at : at + step] for chain in loadings for at in range(0, len(chain), step)]


def _order_factors(raw: RawDraws, model: Model, free: Bools) -> None:
    """By ascending half-life; under shrinkage, whose factors the prior tells apart, by scale."""
    loadings, half_life = raw.values["loadings"], raw.values["half_life"]
    by_scale = model.prior.shrinks
    key = -np.linalg.norm(loadings, axis=-1) if by_scale else half_life
    order = np.broadcast_to(np.arange(model.n_factors), key.shape).copy()
    for rows in exchangeable_rows(free):
        order[..., rows] = np.array(rows)[key[..., rows].argsort(axis=-1)]
    loadings[:] = np.take_along_axis(loadings, order[..., None], axis=2)
    half_life[:] = np.take_along_axis(half_life, order, axis=2)
    for array in raw.branches.values():
        array[:] = np.take_along_axis(array, order[:, raw.latent_draws, None, :], axis=3)


def _fix_signs(loadings: Floats, free: Bools) -> None:
    """Make positive the loading with the largest mean(|L|) / sd(|L|) on each factor."""
    pieces = _pieces(loadings)
    size = sum(np.abs(piece).sum(axis=0) for piece in pieces)
    squares = sum(np.einsum("dkj,dkj->kj", piece, piece) for piece in pieces)
    # This ratio rises with mean / sd, and has no difference in which digits cancel.
    steadiness = np.divide(size**2, squares, out=np.zeros(free.shape), where=free & (squares > 0))
    anchors = steadiness.argmax(axis=1)
    for piece in pieces:
        piece *= np.where(piece[:, np.arange(len(free)), anchors] < 0, -1.0, 1.0)[..., None]
    loadings[..., ~free] = 0.0


def switching_pairs(draws: RawDraws, data: Data, model: Model) -> tuple[tuple[int, int], ...]:
    """Neighbouring factors, numbered from 1, that touch and trade places from draw to draw."""
    if not model.rotation_invariant:
        return ()
    loadings, spacing = draws.values["loadings"], model.prior.largest_ratio
    by_half_life = model.per_factor_process and not model.prior.shrinks
    key = np.log(draws.values["half_life"]) if by_half_life else draws.values["scale"]
    pairs = []
    for rows in exchangeable_rows(model.free_loadings(data)):
        for k, m in pairwise(rows):
            # Surplus factors that the prior has shrunk away have no direction to trade.
            if spacing < 1 and _reaches_zero(key[..., k]):
                continue
            # Under a spacing, two scales touch where they are as close as it allows.
            gap = np.abs(spacing * key[..., k] - key[..., m])
            if _reaches_zero(gap) and _traded(loadings, k, m) > _SWITCHING_SHARE:
                pairs.append((k + 1, m + 1))
    return tuple(pairs)


def _reaches_zero(distance: Floats) -> bool:
    return bool(np.quantile(distance, 0.01) < distance.std())


def _traded(loadings: Floats, k: int, m: int) -> float:
    """The share of draws in which two factors each lie nearer the other's usual direction."""
    every = max(loadings.shape[1] // 500, 1)
    pair = loadings[:, ::every, [k, m]].reshape(-1, 2, loadings.shape[-1])
    usual = pair.mean(axis=0)
    usual /= np.linalg.norm(usual, axis=1, keepdims=True)
    overlap = np.abs(pair @ usual.T)
    return float(np.mean(overlap[:, 0, 1] * overlap[:, 1, 0] > overlap[:, 0, 0] * overlap[:, 1, 1]))
