"""Finding neighbouring factors that trade places from draw to draw."""

from itertools import pairwise

import numpy as np

from ..arrays import Floats
from ..data import Data
from ..model import Model
from ..model.identification import Identification
from .draws import RawDraws

# The share of draws in which two factors have traded places, from which they count as switching.
_SWITCHING_SHARE = 0.02


def switching_pairs(draws: RawDraws, data: Data, model: Model) -> tuple[tuple[int, int], ...]:
    """Neighbouring factors, numbered from 1, that touch and trade places from draw to draw."""
    identification = Identification(data, model)
    loadings, spacing = draws.values["loadings"], model.prior.largest_ratio
    key = draws.values[identification.sorted_by]
    key = key if identification.sorted_by == "scale" else np.log(key)
    pairs = []
    for rows in identification.groups:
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
