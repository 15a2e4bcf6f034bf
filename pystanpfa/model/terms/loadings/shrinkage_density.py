"""The density of the shrinkage prior, and draws from it."""

import numpy as np
from scipy import stats

from ....base.arrays import Floats
from ....errors import InputError
from ...distributions import BATCH, accepted
from ...term import Values
from .priors import Multipliers

_MOST_UNORDERED = 12


def log_density(prior: Multipliers, spacing: float | None, values: Values) -> dict[str, Floats]:
    """Of the loadings' scales and of the free multipliers. The directions are uniform."""
    scales = np.linalg.svd(values["loadings"], compute_uv=False)
    if len(prior.shapes) and "multipliers" not in values:
        raise InputError(
            "the log prior needs the shrinkage prior's multipliers, which this older file does not "
            "hold. Fit again, or leave out log_prior=True."
        )
    free = values.get("multipliers", scales[..., :0])
    sds = _sds(prior, free)
    if spacing is None:
        of_scales = _in_any_order(stats.halfnorm.logpdf(scales[..., None], 0, sds[..., None, :]))
    else:
        of_scales = stats.halfnorm.logpdf(scales, 0, sds).sum(axis=-1)
    if not len(prior.shapes):
        return {"loadings": of_scales}
    of_free = stats.gamma.logpdf(free, prior.shapes, scale=1 / prior.rates)
    return {"loadings": of_scales, "multipliers": of_free.sum(axis=-1)}


def draw(
    prior: Multipliers, spacing: float | None, shape: tuple[int, int, int], rng: np.random.Generator
) -> dict[str, Floats]:
    """The loadings in this shape (draw, factor, trait), and the free multipliers."""
    count, size, _ = shape

    def batch() -> Floats:
        """The tries whose scales are in order: those scales, then the free multipliers."""
        free = rng.gamma(prior.shapes, 1 / prior.rates, (BATCH, len(prior.shapes)))
        scales = np.abs(rng.standard_normal((BATCH, size))) * _sds(prior, free)
        in_order = (scales[:, 1:] < (spacing or np.inf) * scales[:, :-1]).all(axis=1)
        return np.hstack([scales, free])[in_order]

    left, _, right = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    fault = (
        "the shrinkage prior's scales are too seldom in order to be drawn. Use a larger strength "
        "or spacing, or fewer factors"
    )
    drawn = accepted(batch, count, fault)
    return {"loadings": drawn[:, :size, None] * (left @ right), "multipliers": drawn[:, size:]}


def _sds(prior: Multipliers, free: Floats) -> Floats:
    """Each scale's prior sd, given the free multipliers."""
    every = free if prior.first is None else np.insert(free, 0, prior.first, axis=-1)
    return every.cumprod(axis=-1) ** -0.5


def _in_any_order(logs: Floats) -> Floats:
    """Sorting lost which scale had which prior, so sum (..., scale, prior) over all pairings."""
    size = logs.shape[-1]
    if size > _MOST_UNORDERED:
        raise InputError(
            f"the log prior of more than {_MOST_UNORDERED} unordered scales takes too long. Keep "
            "them in order with a spacing, or leave out log_prior=True."
        )
    # sums[used] pairs the first scales with the set of priors whose bits are in `used`.
    sums = [np.zeros(logs.shape[:-2])]
    for used in range(1, 2**size):
        priors = [k for k in range(size) if used >> k & 1]
        terms = [sums[used ^ 1 << k] + logs[..., len(priors) - 1, k] for k in priors]
        sums.append(np.logaddexp.reduce(terms))
    return sums[-1]
