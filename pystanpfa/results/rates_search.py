"""The search for clades and single branches whose rates clearly stand out.

"Clearly" allows for looking everywhere. Each of the many differences in log rate gets a band of so
many of its posterior sds, wide enough that all the bands hold at once in 95% of the draws. Only a
difference whose band excludes zero can be named, so the chance that any is named with the wrong
sign is at most 5%. All that follows that test can only strike candidates off.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..data.tree import Tree
from .rates_draws import RateDraws, spans_of

ERROR_RATE = 0.05
# With fewer, none could lie outside the bands.
FEWEST_DRAWS = 20
FEWEST_TIPS = 3
MOST_CLADES = 6
# A large tree has clades that differ clearly, but by too little to mention.
LEAST_RATIO = 1.5
# A branch stands out if it is clearly this many times as fast as the others of the least clade
# around it that has this many tips.
LEAST_JUMP = 2.0
_NEIGHBOURS = 8
_LEAST_SUPPORT = 0.5


class Bands(NamedTuple):
    """Each quantity's mean and sd, and the number of sds within which all of them lie at once."""

    mean: Floats
    sd: Floats
    width: float

    @property
    def signs(self) -> Floats:
        """1 or -1 where the band lies on that side of zero, and otherwise 0."""
        with np.errstate(invalid="ignore"):  # An endless band around a constant.
            return np.where(np.abs(self.mean) > self.width * self.sd, np.sign(self.mean), 0.0)


def bands(draws: Floats, width: float | None = None) -> Bands:
    """Those of (quantity, draw). A quantity that is NaN in too many draws has none."""
    n_draws = draws.shape[1]
    is_known = ~np.isnan(draws)
    known = is_known.sum(axis=1)
    count = np.where(known >= max(_LEAST_SUPPORT * n_draws, FEWEST_DRAWS), known, np.nan)
    mean = np.sum(draws, axis=1, where=is_known) / count
    offsets = np.abs(draws - mean[:, None])
    sd = np.sqrt(np.sum(offsets**2, axis=1, where=is_known) / (count - 1))
    if width is None:
        offsets /= np.where(sd > 0, sd, np.nan)[:, None]
        farthest = np.sort(np.fmax.reduce(offsets, axis=0, initial=0.0))
        # One more draw would rank above this one with a chance of at most the error rate.
        rank = math.ceil((1 - ERROR_RATE) * (n_draws + 1))
        width = _left_out(float(farthest[rank - 1]), n_draws) if rank <= n_draws else math.inf
    return Bands(mean, sd, width)


def _left_out(distance: float, n: int) -> float:
    """A draw's distance in sds, had it no part in the mean and sd. It matters with few draws."""
    spare = n - 1 - n * distance**2 / max(n - 1, 1)
    return distance * n / (n - 1) * math.sqrt((n - 2) / spare) if spare > 0 else math.inf


def jumps(draws: RateDraws) -> Floats:
    """For each branch that stands out from its neighbours, its log rate less theirs. Else NaN."""
    tree = draws.tree
    against = draws.against_neighbours(_neighbourhoods(tree))
    found = []
    for part in (against[: tree.n_tips], against[tree.n_tips :]):
        band = bands(part - math.log(LEAST_JUMP))
        found.append(np.where(band.signs > 0, band.mean + math.log(LEAST_JUMP), np.nan))
    return np.concatenate(found)


def _neighbourhoods(tree: Tree) -> Ints:
    around = tree.parent.tolist()
    around[-1] = tree.n_nodes - 1
    sizes = tree.clade_sizes.tolist()
    for node in range(tree.n_nodes - 2, -1, -1):
        if sizes[around[node]] < _NEIGHBOURS:
            around[node] = around[around[node]]
    return np.array(around)


@dataclass(frozen=True)
class _Split:
    """A clade within a region of the tree, and how much of the log rates' variance it explains."""

    gain: float
    node: int
    sign: float


class CladeSearch:
    """Cuts the tree as a regression tree is grown, at the clade that explains most each time.

    One fast clade also makes the clades around it look fast, those within it too, and all others
    slow. So a candidate must also differ clearly from what is left of its own region.
    """

    def __init__(self, draws: RateDraws, is_jump: Bools) -> None:
        tree = draws.tree
        self._draws = draws
        self._spans = spans_of(tree)
        # One wrong row would else make a small clade fast.
        self._usable = ~is_jump
        sizes = tree.clade_sizes
        nodes = np.flatnonzero((sizes >= FEWEST_TIPS) & (sizes < tree.n_tips))
        overall = bands(draws.against_rest(nodes))
        self._width = overall.width
        self._nodes = nodes[overall.signs != 0]
        self._signs = overall.signs[overall.signs != 0]

    def clades(self) -> list[tuple[int, bool]]:
        """Each clade's node and whether it is fast, the most telling first."""
        if not len(self._nodes):
            return []
        regions = [(self._best(self._usable, 0), self._usable, 0.0)]
        found: list[_Split] = []
        while len(found) < MOST_CLADES:
            regions.sort(key=lambda each: each[0].gain if each[0] else -1)
            split, region, sign = regions.pop()
            if split is None:
                break
            found.append(split)
            inside = self._spans.clade(split.node)
            for part, its_sign in ((region & inside, split.sign), (region & ~inside, sign)):
                regions.append((self._best(part, its_sign), part, its_sign))
        return [(x.node, x.sign > 0) for x in found if not self._is_redundant(x, found)]

    def _best(self, region: Bools, sign: float) -> _Split | None:
        """Within a clade that is named as fast, only a slow one is news, and the other way."""
        tree = self._draws.tree
        is_tip = np.arange(tree.n_nodes) < tree.n_tips
        tips_in, tips_out = self._spans.sums((region & is_tip).astype(float), self._nodes)
        wanted = (tips_in >= FEWEST_TIPS) & (tips_out > 0) & (self._signs != sign)
        nodes = self._nodes[wanted]
        signs = self._signs[wanted]
        if not len(nodes):
            return None
        band = bands(self._draws.against_rest(nodes, region), self._width)
        is_clear = (band.signs == signs) & (np.abs(band.mean) >= math.log(LEAST_RATIO))
        if not is_clear.any():
            return None
        inside, outside = self._spans.sums(tree.branch_lengths * region, nodes)
        gains = np.where(is_clear, inside * outside / (inside + outside) * band.mean**2, 0.0)
        # Two clades that make up the region explain the same, and then the smaller is named.
        best = np.flatnonzero(gains >= gains.max() * (1 - 1e-6))
        at = best[tree.clade_sizes[nodes[best]].argmin()]
        return _Split(float(gains[at]), int(nodes[at]), float(signs[at]))

    def _is_redundant(self, split: _Split, found: list[_Split]) -> bool:
        """Whether the least named clade around it says the same."""
        around = [x for x in found if x != split and self._spans.clade(x.node)[split.node]]
        return bool(around) and min(around, key=lambda x: x.node).sign == split.sign
