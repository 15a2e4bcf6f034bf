"""Turning factors of evolution into factors of noise, and back, with no taxon's value changed."""

import math

import numpy as np

from ....base.arrays import Floats
from ....likelihood.compiled import keep_loops_plain, kernel
from ....moves.kernels import matrices


@kernel
def draw_rotation(
    on_tree: Floats, at_tips: Floats, precisions: Floats, n_evolving: int, rng: np.random.Generator
) -> Floats:
    """A rotation of scores whose loadings are standard normal, which it therefore leaves as likely.

    The first scores evolve and the others do not, each with its precision. `on_tree` and `at_tips`
    have the cross-products of all of them in the metrics of those two priors, and are changed.
    """
    keep_loops_plain()
    size = len(precisions)
    rotation = matrices.scaled_identity(size, 1.0)
    for k in range(n_evolving):
        for m in range(n_evolving, size):
            # The log density of an angle is along * cos(2 angle) + across * sin(2 angle).
            along = precisions[k] * (on_tree[m, m] - on_tree[k, k]) / 4
            along += precisions[m] * (at_tips[k, k] - at_tips[m, m]) / 4
            across = (precisions[m] * at_tips[k, m] - precisions[k] * on_tree[k, m]) / 2
            level = along - rng.standard_exponential()
            half = math.acos(max(level / math.hypot(along, across), -1.0))
            angle = (math.atan2(across, along) + half * (2 * rng.random() - 1)) / 2
            cos = math.cos(angle)
            sin = math.sin(angle)
            matrices.mix_both(on_tree, k, m, cos, sin, -sin, cos)
            matrices.mix_both(at_tips, k, m, cos, sin, -sin, cos)
            matrices.mix_rows(rotation, k, m, cos, sin, -sin, cos)
    return rotation
