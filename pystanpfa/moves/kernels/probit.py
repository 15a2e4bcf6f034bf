"""The loadings of binary traits given the factors, with the liabilities integrated out.

Every taxon's liability holds such a trait's loadings in place, although only the taxa near the
threshold say anything about them. Without the liabilities, each trait is a probit regression.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import keep_loops_plain, kernel
from ...likelihood.lanes import WIDTH, load_part, store_part, where_above
from ...likelihood.products import product
from ...likelihood.special import FARTHEST, bell, log, tail_over_bell

_PLAIN_SHARE = 0.2


class _Newton(NamedTuple):
    """For each trait: its log density, and the normal that matches its slope and curvature."""

    log_density: Floats
    center: Floats
    root: Floats  # The Cholesky factor of the precision.


def draw_probit_loadings(
    liabilities: Floats,
    factors: Floats,
    loadings: Floats,
    free: Floats,
    prior_precision: float,
    overrelaxation: float,
    rng: np.random.Generator,
) -> Floats:
    """New loadings, by a Metropolis step for each trait. The liabilities must then be drawn anew.

    Args:
        liabilities: (taxon, trait). Only their signs are read, and 0 is missing.
        factors: (factor, taxon), in sds of the liabilities' noise.
    """
    size, by_taxon = len(factors), np.ascontiguousarray(factors.T)
    first, second = np.tril_indices(size)
    pairs, free = factors[first] * factors[second], free.T

    def newton(at: Floats) -> _Newton:
        slopes = product(by_taxon, np.ascontiguousarray(at.T))
        log_likelihood, curvatures = _cell_terms(liabilities, slopes)
        precision = np.empty((len(at), size, size))
        precision[:, first, second] = precision[:, second, first] = product(pairs, curvatures).T
        precision = precision * free[:, None] * free[..., None] + prior_precision * np.eye(size)
        slope = product(factors, slopes).T * free - prior_precision * at
        return _Newton(
            log_likelihood - prior_precision * (at**2).sum(axis=1) / 2,
            at + np.linalg.solve(precision, slope[..., None])[..., 0],
            np.asarray(np.linalg.cholesky(precision), float),
        )

    def log_proposal(normal: _Newton, start: Floats, end: Floats) -> Floats:
        step = end - normal.center + lean * (start - normal.center)
        white = np.einsum("jkm,jk->jm", normal.root, step) / fresh
        return np.log(np.einsum("jkk->jk", normal.root)).sum(axis=1) - (white**2).sum(axis=1) / 2

    # Where the posterior is skewed, overrelaxed proposals alone can be refused for a long time.
    lean = overrelaxation * (rng.random((len(free), 1)) > _PLAIN_SHARE)
    old, fresh = loadings.T, np.sqrt(1 - lean**2)
    here, noise = newton(old), (rng.standard_normal(old.shape) * free)[..., None]
    new = here.center - lean * (old - here.center)
    new += fresh * np.linalg.solve(here.root.swapaxes(1, 2), noise)[..., 0]
    there = newton(new)
    gain = there.log_density + log_proposal(there, new, old)
    gain -= here.log_density + log_proposal(here, old, new)
    return np.where(gain > -rng.standard_exponential(len(old)), new.T, loadings)


@kernel
def _cell_terms(liabilities: Floats, means: Floats) -> tuple[Floats, Floats]:
    """Each trait's log-likelihood and each cell's curvature. Its slope takes its mean's place.

    The log-likelihood is NaN if a cell's chance is too small for a float, which refuses the step.
    """
    keep_loops_plain()
    n_tips, n_traits = means.shape
    totals, curvatures = np.zeros(n_traits), np.empty((n_tips, n_traits))
    for tip in range(n_tips):
        # Two loops, since the processor can overlap only short ones.
        for start in range(0, n_traits, WIDTH):
            store_part(curvatures, tip, start, tail_over_bell(load_part(means, tip, start)))
        for start in range(0, n_traits, WIDTH):
            value = load_part(liabilities, tip, start)
            side = where_above(value, 0.0, 1.0, where_above(0.0, value, -1.0, 0.0))
            margin = side * load_part(means, tip, start)
            height = bell(margin)
            tail = height * load_part(curvatures, tip, start)
            chance = where_above(margin, 0.0, 1.0 - tail, tail)
            slope = side * height * (1 / math.sqrt(2 * math.pi)) / chance
            store_part(means, tip, start, slope)
            is_lost = where_above(-FARTHEST, margin, 1.0, 0.0)
            curvature = slope * (slope + side * margin)
            store_part(curvatures, tip, start, where_above(is_lost, 0.0, 1.0, curvature))
            term = where_above(is_lost, 0.0, math.nan, side * side * log(chance))
            store_part(totals, 0, start, load_part(totals, 0, start) + term)
    return totals, curvatures
