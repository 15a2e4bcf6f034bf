"""Turning factors of evolution into factors of noise, and back, with no taxon's value changed."""

import math

import numpy as np

from ....base.arrays import Floats
from ....likelihood.compiled import helper, keep_loops_plain, kernel
from ....moves.kernels import matrices


@kernel
def draw_change(
    products: Floats, precisions: Floats, n_evolving: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """What to multiply standard normal loadings by, and what the scores then need.

    The first scores evolve and the others do not, each with its precision. `products` has their
    cross-products in the metrics of those two priors, and then the loadings'. It is changed.
    """
    keep_loops_plain()
    size = len(precisions)
    of_loadings = matrices.scaled_identity(size, 1.0)
    of_scores = matrices.scaled_identity(size, 1.0)
    for k in range(n_evolving):
        for m in range(n_evolving, size):
            angle = _draw_angle(products[0], products[1], precisions, k, m, rng)
            cos = math.cos(angle)
            sin = math.sin(angle)
            _mix(products, of_loadings, of_scores, k, m, cos, sin, -sin, cos)
            for metric in range(2):
                # One score gains a multiple of the other, whose loadings give up as much.
                taker, giver = (m, k) if metric else (k, m)
                of_prior = precisions[taker] * products[metric, giver]
                curvature = of_prior[giver] + products[2, taker, taker]
                added = (products[2, k, m] - of_prior[taker]) / curvature
                added += rng.standard_normal() / math.sqrt(curvature)
                _mix(products, of_loadings, of_scores, taker, giver, 1.0, added, 0.0, 1.0)
    return of_loadings, of_scores


@helper
def _draw_angle(
    on_tree: Floats, at_tips: Floats, precisions: Floats, k: int, m: int, rng: np.random.Generator
) -> float:
    """By slice sampling. Its log density is along * cos(2 angle) + across * sin(2 angle)."""
    along = precisions[k] * (on_tree[m, m] - on_tree[k, k]) / 4
    along += precisions[m] * (at_tips[k, k] - at_tips[m, m]) / 4
    across = (precisions[m] * at_tips[k, m] - precisions[k] * on_tree[k, m]) / 2
    level = along - rng.standard_exponential()
    half = math.acos(max(level / math.hypot(along, across), -1.0))
    return (math.atan2(across, along) + half * (2 * rng.random() - 1)) / 2


@helper
def _mix(
    products: Floats,
    of_loadings: Floats,
    of_scores: Floats,
    k: int,
    m: int,
    a: float,
    b: float,
    c: float,
    d: float,
) -> None:
    """Replace two scores by [[a, b], [c, d]] times them. Its determinant must be 1."""
    matrices.mix_both(products[0], k, m, a, b, c, d)
    matrices.mix_both(products[1], k, m, a, b, c, d)
    matrices.mix_rows(of_scores, k, m, a, b, c, d)
    matrices.mix_both(products[2], k, m, d, -c, -b, a)
    matrices.mix_rows(of_loadings, k, m, d, -c, -b, a)
