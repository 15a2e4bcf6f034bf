"""Equal mixtures of normals, such as a latent value has over the draws of the parameters."""

import numpy as np

from ..base.arrays import Floats
from .compiled import keep_loops_plain, kernel
from .lanes import WIDTH, load_part, store_part, where_above
from .special import bell, tail_over_bell


@kernel
def share_and_height(x: Floats, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """For each column of (draw, quantity): the share below x, and the density times sqrt(2 pi)."""
    keep_loops_plain()
    shares = np.empty(len(x))
    heights = np.empty(len(x))
    weight = 1 / len(mean)
    for i in range(len(x)):
        shares[i] = heights[i] = 0.0
    for draw in range(len(mean)):
        for start in range(0, len(x), WIDTH):
            per_sd = 1.0 / load_part(sd, draw, start)
            z = (load_part(x, 0, start) - load_part(mean, draw, start)) * per_sd
            height = weight * bell(z)
            tail = height * tail_over_bell(z)
            share = where_above(z, 0.0, weight - tail, tail)
            store_part(shares, 0, start, load_part(shares, 0, start) + share)
            store_part(heights, 0, start, load_part(heights, 0, start) + height * per_sd)
    return shares, heights
