"""Finding factors that trade places from draw to draw, and how well each is identified."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.findings import CAUTION, Finding
from ..base.prose import joined
from ..data import Data
from ..model import Model
from ..model.identification import Identification
from .counting.in_draws import n_in_effect
from .draws import RawDraws

Pairs = tuple[tuple[int, int], ...]

LABEL_SWITCHING = "label_switching"
OTHER_PRIOR = "other_prior"
# The share of draws in which two factors have traded places, from which they count as switching.
_SWITCHING_SHARE = 0.02
# Matching keeps a pair within 45 degrees of its usual directions, even if it turns freely. It is
# then beyond 30 degrees in a third of the draws.
_WIDE_ANGLE = math.radians(30)
_WIDE_SHARE = 0.1


def switching_pairs(draws: RawDraws, data: Data, model: Model) -> Pairs:
    """Neighbouring factors, numbered from 1, that touch and trade places from draw to draw.

    Where the number of factors is learned, only those in effect count. They are the first.
    """
    identification = Identification(data, model)
    key = draws.values[identification.sorted_by]
    key = key if identification.sorted_by == "scale" else np.log(key)
    loadings = draws.values["loadings"]
    groups = identification.groups
    if model.learns_factors:
        count = n_in_effect(data, model, draws)
        groups = [[k for k in members if k < count] for members in groups]
    return touching_pairs(loadings, key, groups, model.prior.largest_ratio)


def touching_pairs(
    loadings: Floats, key: Floats, groups: Iterable[Sequence[int]], spacing: float = 1.0
) -> Pairs:
    """The same, for draws (chain, draw, ...) in which each group of factors is sorted by `key`."""
    pairs = []
    for members in groups:
        for k, m in pairwise(members):
            # Surplus factors that the prior has shrunk away have no direction to trade.
            if spacing < 1 and _reaches_zero(key[..., k]):
                continue
            # Under a spacing, two scales touch where they are as close as it allows.
            gap = np.abs(spacing * key[..., k] - key[..., m])
            if (
                _reaches_zero(gap)
                and _turned(loadings, [k, m], math.pi / 4)[0, 1] > _SWITCHING_SHARE
            ):
                pairs.append((k + 1, m + 1))
    return tuple(pairs)


def turning_pairs(loadings: Floats, groups: Iterable[Sequence[int]]) -> Pairs:
    """Any two factors that mix in draws that were matched to each other, and not sorted."""
    pairs = []
    for members in groups:
        turned = _turned(loadings, members, _WIDE_ANGLE)
        places = combinations(range(len(members)), 2)
        pairs += [(members[a] + 1, members[b] + 1) for a, b in places if turned[a, b] > _WIDE_SHARE]
    return tuple(pairs)


def mixing_groups(pairs: Pairs) -> list[list[int]]:
    """The sets of factors that these pairs connect."""
    groups: list[set[int]] = []
    for pair in map(set, pairs):
        merged = pair.union(*(group for group in groups if group & pair))
        groups = [group for group in groups if not group & pair] + [merged]
    return sorted(map(sorted, groups))


def agreement(loadings: Floats) -> Floats:
    """For each factor, the mean cosine between its loadings in two different draws."""
    count = loadings.shape[0] * loadings.shape[1]
    lengths = np.sqrt(np.einsum("cdkj,cdkj->cdk", loadings, loadings))
    total = np.einsum("cdk,cdkj->kj", 1 / np.maximum(lengths, 1e-150), loadings)
    if count < 2:
        return np.full(len(total), np.nan)
    return ((total**2).sum(axis=1) - (lengths > 0).sum(axis=(0, 1))) / (count * (count - 1))


def named(factors: Sequence[int]) -> str:
    """Such as "factor 2", "factors 2 and 3" or "factors 1 to 5"."""
    if len(factors) > 3 and factors[-1] - factors[0] == len(factors) - 1:
        return f"factors {factors[0]} to {factors[-1]}"
    noun = "factor" if len(factors) == 1 else "factors"
    return f"{noun} {joined([str(k) for k in factors])}"


class Advice(NamedTuple):
    """What to do about factors that mix: the sentence, and the names of the cures in it."""

    text: str
    cures: tuple[str, ...] = ()


def switching_finding(pairs: Pairs, advice: Advice, rotation: str = "svd") -> Finding:
    """The one finding on all the factors that mix."""
    groups = mixing_groups(pairs)
    first, *others = map(named, groups)
    after = "" if rotation == "svd" else f"even after the {rotation} rotation, "
    also = "".join(f", and so do {group}" for group in others)
    return Finding(
        kind=LABEL_SWITCHING,
        severity=CAUTION,
        figures={"groups": groups, "rotation": rotation},
        cures=advice.cures,
        text=f"Label switching: {after}{first} mix from draw to draw{also}. Each one's loadings "
        f"are an average over its group, so do not read it alone. {advice.text}",
    )


def prior_advice(model: Model) -> Advice:
    """The prior that may keep the factors apart."""
    if model.learns_factors:
        # The number of factors cannot be learned under another prior.
        return Advice("The correlations between traits do not depend on the labels.")
    cure = "the shrinkage prior (--prior shrinkage --spacing 0.9)"
    if model.prior.shrinks:
        cure = f"a lower spacing (--spacing {model.prior.further_apart().spacing:g})"
    text = f"You can try {cure}, which assumes that they differ in strength and may not part them."
    return Advice(text, (OTHER_PRIOR,))


def _reaches_zero(distance: Floats) -> bool:
    return bool(np.quantile(distance, 0.01) < distance.std())


def _turned(loadings: Floats, members: Sequence[int], angle: float) -> Floats:
    """For each two factors, the share of draws in which they turned this far in their plane."""
    every = max(loadings.shape[1] // 500, 1)
    draws = loadings[:, ::every]
    usual = np.array([draws[:, :, k].mean(axis=(0, 1)) for k in members])
    usual /= np.linalg.norm(usual, axis=1, keepdims=True)
    overlap = np.abs(np.stack([draws[:, :, k] @ usual.T for k in members], axis=2))
    own = np.einsum("cdkk->cdk", overlap)
    straight = math.tan(angle) ** 2 * own[..., None] * own[..., None, :]
    return (overlap * overlap.swapaxes(2, 3) > straight).mean(axis=(0, 1))
