"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), and intervals.

They equal ArviZ's. They are compiled because a fit may have 100,000 quantities, which would take
ArviZ far longer to diagnose than they took to sample.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from ..base.arrays import Floats, Ints
from ..likelihood.compiled import helper, keep_loops_plain, kernel
from ..likelihood.lanes import WIDTH, first_lanes, load_part, store_part, total

_QUANTITIES_AT_ONCE = 32
_NUMBERS_AT_ONCE = 32_000
_NUMBERS_IN_A_PART = 100_000
# The R-hat of a chain's own labels rests on half of the draws, so it counts only above this.
_GROSS_RHAT = 1.1


def rhat_and_ess(draws: Floats, n_threads: int = 1) -> tuple[Floats, Floats]:
    """Of each quantity in (chain, draw, ...). NaN if constant, not finite, or too short."""
    count = math.prod(draws.shape[2:])
    # Many parts, so that Ctrl-C need not wait long for those that have begun.
    n_parts = min(draws.size // _NUMBERS_IN_A_PART, count // _QUANTITIES_AT_ONCE)
    if n_threads > 1 and n_parts > 1:
        columns = draws.reshape(*draws.shape[:2], -1)
        with ThreadPoolExecutor(n_threads) as threads:
            parts = list(threads.map(rhat_and_ess, np.array_split(columns, n_parts, axis=2)))
        rhat, ess = np.concatenate(parts, axis=1).reshape(2, *draws.shape[2:])
        return rhat, ess
    rhat, ess = np.full((2, count), np.nan)
    if draws.shape[1] >= 4:
        for where, split in _split_blocks(draws):
            flat = split.reshape(len(split), -1)
            flat[~np.isfinite(flat).all(axis=1)] = 0
            scores = _normal_scores(flat.shape[1])
            # A few at a time stay in the processor's cache from their sorting to their ESS.
            step = max(_NUMBERS_AT_ONCE // flat.shape[1], 1)
            for some in (slice(at, at + step) for at in range(0, len(flat), step)):
                figures = rhat[where][some], ess[where][some]
                _diagnose(flat[some], _order(flat[some]), scores, split.shape[1], *figures)
    return rhat.reshape(draws.shape[2:]), ess.reshape(draws.shape[2:])


def label_rhat_and_ess(labels: Ints) -> tuple[Floats, Floats]:
    """Of one label in (chain, draw), such as a tree's index, whatever the labels' numbering.

    The variances and autocovariances are summed over the labels' indicators, so two labels give
    the usual figures. Chains that all keep to one label agree: R-hat is 1, and every draw counts.
    """
    length = labels.shape[1] // 2
    if length < 2:
        return np.array(np.nan), np.array(np.nan)
    halves = np.concatenate([labels[:, :length], labels[:, -length:]])
    if (halves == halves[0, 0]).all():
        return np.array(1.0), np.array(float(halves.size))
    shares = np.array([np.bincount(x, minlength=halves.max() + 1) for x in halves]) / length
    within, pooled = _indicator_variances(shares, length)
    # Centring an indicator takes these from each of the two draws in a product.
    centring = np.take_along_axis(shares, halves, 1) - (shares**2).sum(axis=1, keepdims=True) / 2
    centring = centring.sum(axis=0)

    def correlation(lag: int) -> float:
        matches = np.count_nonzero(halves[:, lag:] == halves[:, : length - lag])
        covariance = (matches - centring[lag:].sum() - centring[: length - lag].sum()) / halves.size
        return 1 - (within - covariance) / pooled if lag else 1.0

    time = -1.0
    least = math.inf
    for lag in range(0, length, 2):
        even = correlation(lag)
        odd = correlation(lag + 1)
        if not even + odd > 0 or lag >= length - 4:
            time += even if even > 0 or even + odd >= 0 else 0.0
            break
        least = min(least, even + odd)
        time += 2 * least
    rhat = math.sqrt(pooled / within)
    apart = _own_labels_rhat(shares, length)
    ess = halves.size / max(time, 1 / math.log10(halves.size))
    return np.array(max(rhat, apart) if apart > _GROSS_RHAT else rhat), np.array(ess)


def _indicator_variances(shares: Floats, length: int) -> tuple[float, float]:
    """`_variances`, summed over labels, from each chain's share of each label."""
    spread = float((shares * (1 - shares)).sum(axis=1).mean())
    # The floor is less than one stray draw would give, and keeps R-hat finite if no chain moves.
    within = max(spread * length / (length - 1), 1 / (length * len(shares)))
    return within, spread + float(shares.var(axis=0, ddof=1).sum())


def _own_labels_rhat(shares: Floats, length: int) -> float:
    """The largest R-hat, in the second halves, of being among the labels that a chain favoured.

    Chains that each roam among many labels of their own differ little on any single label.
    """
    early, late = np.split(shares, 2)
    worst = 0.0
    for favoured in early > early.mean(axis=0) if len(early) > 1 else ():
        inside = late @ favoured
        within, pooled = _indicator_variances(np.column_stack([inside, 1 - inside]), length)
        worst = max(worst, math.sqrt(max(pooled, 0.0) / within))
    return worst


def mcse_of_mean(draws: Floats) -> Floats:
    """The Monte Carlo standard error of the mean of each quantity in (chain, draw, ...)."""
    ess = np.full(math.prod(draws.shape[2:]), np.nan)
    if draws.shape[1] >= 4:
        for where, split in _split_blocks(draws):
            ess[where] = [_ess(chains) for chains in split]
    sd = draws.std(axis=(0, 1), ddof=min(1, draws.shape[0] * draws.shape[1] - 1))
    return np.where(sd == 0, 0.0, sd / np.sqrt(ess.reshape(draws.shape[2:])))


def hpd(draws: Floats, axis: int = 0, mass: float = 0.95) -> tuple[Floats, Floats]:
    """The shortest interval that holds this share of the draws along an axis."""
    ordered = np.array(np.moveaxis(draws, axis, -1), order="C")
    ordered.sort()
    count = ordered.shape[-1]
    span = min(int(mass * count), count - 1)
    start = (ordered[..., span:] - ordered[..., : count - span]).argmin(axis=-1)[..., None]
    lower, upper = (np.take_along_axis(ordered, start + end, -1)[..., 0] for end in (0, span))
    return lower, upper


def _split_blocks(draws: Floats) -> Iterator[tuple[slice, Floats]]:
    """A few quantities at a time, as (quantity, half chain, draw)."""
    n_chains, n_draws = draws.shape[:2]
    columns = draws.reshape(n_chains, n_draws, -1)
    half = n_draws // 2
    for start in range(0, columns.shape[2], _QUANTITIES_AT_ONCE):
        where = slice(start, start + _QUANTITIES_AT_ONCE)
        # Gathering the columns first keeps the transposition in the processor's cache.
        split = np.empty((columns[:, :, where].shape[2], 2 * n_chains, half))
        for chain, block in enumerate(columns[:, :, where]):
            split[:, chain] = np.ascontiguousarray(block[:half]).T
            split[:, n_chains + chain] = np.ascontiguousarray(block[-half:]).T
        yield where, split


def _order(series: Floats) -> Ints:
    """Nearly argsort, several times faster: sort values whose last bits hold their positions.

    Values that differ only in those bits may come in the wrong order; `_diagnose` mends that.
    """
    mask = (1 << series.shape[1].bit_length()) - 1
    # Floats that are not negative sort as their bits do.
    keys = (series - series.min(axis=1, keepdims=True)).view(np.int64)
    keys &= ~mask & (2**63 - 1)
    keys |= np.arange(series.shape[1])
    keys.sort()
    keys &= mask
    return keys


@lru_cache(maxsize=2)
def _normal_scores(count: int) -> Floats:
    """For the ranks 1, 1.5, 2 and so on: ties share their mean rank."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


@kernel
def _diagnose(
    series: Floats, orders: Ints, scores: Floats, n_chains: int, rhat: Floats, ess: Floats
) -> None:
    keep_loops_plain()
    count = series.shape[1]
    one = np.uint64(1)
    ordered = np.empty(count)
    folded = np.empty(count)
    folded_order = np.empty(count, np.int64)
    ranked = np.empty(count)
    chains = ranked.reshape((n_chains, count // n_chains))
    for quantity in range(len(series)):
        order = orders[quantity]
        is_ascending = True
        before = -math.inf
        for i in range(count):
            source = np.uint64(order[i])
            ordered[i], ranked[source] = series[quantity, source], scores[np.uint64(2 * i)]
            is_ascending = is_ascending & (before < ordered[i])
            before = ordered[i]
        for i in range(0 if is_ascending else count):
            at = np.uint64(i)
            value = ordered[i]
            place = order[i]
            while at and value < ordered[at - one]:
                ordered[at], order[at] = ordered[at - one], order[at - one]
                at -= one
            ordered[at], order[at] = value, place
        if ordered[0] == ordered[-1]:
            continue
        if not is_ascending:
            _score(ordered, order, scores, ranked)
        within, pooled = _centre(chains)
        bulk = math.sqrt(pooled / within)
        ess[quantity] = _of_centred(chains, within, pooled)

        # The distances from the median are two sorted runs, so merging sorts them. Merged from both
        # ends at once, neither run can be used up, and two steps need not wait for each other.
        half = np.uint64(count // 2)
        left = half - one
        right = half
        low = np.uint64(0)
        high = np.uint64(count - 1)
        median = (ordered[left] + ordered[right]) / 2
        for i in range(count // 2):
            below = median - ordered[left]
            above = ordered[right] - median
            goes_left = np.uint64(below <= above)
            folded[i] = below if goes_left else above
            folded_order[i] = order[right - goes_left * (right - left)]
            left = left - goes_left
            right = right + one - goes_left
            below = median - ordered[low]
            above = ordered[high] - median
            goes_low = np.uint64(below > above)
            last = np.uint64(count - 1 - i)
            folded[last] = below if goes_low else above
            folded_order[last] = order[high - goes_low * (high - low)]
            low = low + goes_low
            high = high + goes_low - one
        _score(folded, folded_order, scores, ranked)
        within, pooled = _centre(chains)
        tail = math.sqrt(pooled / within)
        rhat[quantity] = tail if tail > bulk else bulk


@helper
def _score(ordered: Floats, order: Ints, scores: Floats, out: Floats) -> None:
    keep_loops_plain()
    first = 0
    for i in range(len(order)):
        out[np.uint64(order[i])] = scores[np.uint64(2 * i)]
        if i + 1 == len(order) or ordered[np.uint64(i + 1)] != ordered[i]:
            for tied in range(first, i + 1 if i > first else first):
                out[order[tied]] = scores[first + i]
            first = i + 1


@helper
def _centre(chains: Floats) -> tuple[float, float]:
    """Centre each chain in place. Returns the mean variance within them, and the pooled one."""
    keep_loops_plain()
    (n_chains, length) = chains.shape
    origin = chains[0, 0]
    squares = first_lanes(0)
    of_means = 0.0
    mean_squares = 0.0
    for c in range(n_chains):
        sums = first_lanes(0)
        for i in range(0, length, WIDTH):
            sums += load_part(chains, c, i)
        mean = total(sums) / length
        of_means += mean - origin
        mean_squares += (mean - origin) * (mean - origin)
        for i in range(0, length, WIDTH):
            centred = (load_part(chains, c, i) - mean) * first_lanes(length - i)
            store_part(chains, c, i, centred)
            squares += centred * centred
    between = (mean_squares - of_means * of_means / n_chains) / (n_chains - 1)
    return total(squares) / (n_chains * (length - 1)), total(squares) / chains.size + between


@kernel
def _ess(chains: Floats) -> float:
    """Centres the chains in place."""
    within, pooled = _centre(chains)
    return _of_centred(chains, within, pooled)


@helper
def _of_centred(chains: Floats, within: float, pooled: float) -> float:
    """The ESS, by Geyer's initial monotone sequence."""
    keep_loops_plain()
    n_chains, length = chains.shape
    time = -1.0
    least = math.inf
    for lag in range(0, length, 2):
        evens = odds = first_lanes(0)
        for c in range(n_chains):
            for i in range(0, length - lag, WIDTH):
                early = load_part(chains, c, i)
                evens += early * load_part(chains, c, i + lag)
                odds += early * load_part(chains, c, i + lag + 1)
        even = 1 - (within - total(evens) / chains.size) / pooled if lag else 1.0
        odd = 1 - (within - total(odds) / chains.size) / pooled
        if not even + odd > 0 or lag >= length - 4:
            time += even if even > 0 or even + odd >= 0 else 0.0
            break
        least = min(least, even + odd)
        time += 2 * least
    return chains.size / max(time, 1 / math.log10(chains.size))
