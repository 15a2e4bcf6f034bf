"""The clades' part of the log rates: a Brownian motion that is seen, with noise, at every node."""

import math
from typing import NamedTuple

import numpy as np

from ....base.arrays import Floats, Ints
from ....likelihood.compiled import keep_loops_plain, kernel
from ....likelihood.normals import standard_normals


class Motion(NamedTuple):
    """`lengths` are in heights of the tree. Each node's message exp(h x - q x² / 2) is kept."""

    parent: Ints
    lengths: Floats
    q: Floats
    h: Floats


@kernel
def log_density(motion: Motion, sd: float, seen: Floats, precisions: Floats, by: float) -> float:
    """That of `seen`, whose precisions are these times `by`, without their own normalizers."""
    keep_loops_plain()
    parent, lengths, q, h = motion
    squares = 0.0
    for node in range(len(parent)):
        q[node] = by * precisions[node]
        h[node] = q[node] * seen[node]
        squares += h[node] * seen[node]
    product = 1.0
    for node in range(len(parent) - 1):
        added = sd * sd * lengths[node]
        spread = 1 + added * q[node]
        kept = 1 / spread
        q[parent[node]] += kept * q[node]
        h[parent[node]] += kept * h[node]
        squares -= added * kept * h[node] * h[node]
        product *= spread
        if product > 1e100:
            squares += math.log(product)
            product = 1.0
    return -(squares + math.log(product)) / 2


@kernel
def draw(motion: Motion, sd: float, rng: np.random.Generator) -> Floats:
    """The motion at every node, given the messages that `log_density` left."""
    keep_loops_plain()
    parent, lengths, q, h = motion
    drawn = standard_normals(1, len(parent), rng)[0]
    drawn[-1] = 0.0
    for node in range(len(parent) - 2, -1, -1):
        added = sd * sd * lengths[node]
        kept = 1 / (1 + added * q[node])
        noise = math.sqrt(added * kept) * drawn[node]
        drawn[node] = kept * (drawn[parent[node]] + added * h[node]) + noise
    return drawn
