"""What the traits say of the tree, in a form that a kernel can evaluate on any tree."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...likelihood import passes, scalar_passes
from ...likelihood.compiled import kernel
from ...likelihood.scalar_passes import Edges
from .time_tree import TimeTree, in_order

# Known factors are taken as traits whose noise has this share of their variance.
_KNOWN = 1e-14


class Evidence(NamedTuple):
    """Under the paper's model, the tips' messages. Under the mixed model, independent columns.

    Attributes:
        tip_q, tip_h: As `passes.upward` takes them.
        weights, values, ratio: As `scalar_passes.log_terms` takes them.
        precision: Of each column's noise.
        warp, share: The process, as its `time_warp` gives it.
    """

    tip_q: Floats
    tip_h: Floats
    root_variance: float
    weights: Floats
    values: Floats
    ratio: Floats
    precision: Floats
    warp: float = 0.0
    share: float = 1.0

    @classmethod
    def none(cls) -> "Evidence":
        table = np.empty((0, 0))
        row = np.empty(0)
        return cls(table, table, 0.0, table, table, row, row)

    @classmethod
    def of_messages(cls, tip_q: Floats, tip_h: Floats, root_variance: float) -> "Evidence":
        """With the factors integrated out."""
        return cls.none()._replace(tip_q=tip_q, tip_h=tip_h, root_variance=root_variance)

    @classmethod
    def given_factors(
        cls, factors: Floats, residuals: Floats, weights: Floats, own_sd: Floats, noise_sd: Floats
    ) -> "Evidence":
        """With each trait's own evolution integrated out of what the factors leave."""
        known = np.full(factors.shape[1], 1 / _KNOWN)
        return cls.none()._replace(
            weights=np.hstack([np.ones((len(weights), len(known))), weights]),
            values=np.hstack([factors, residuals]),
            ratio=np.append(known, (own_sd / noise_sd) ** 2),
            precision=np.append(known, noise_sd**-2.0),
        )


@kernel
def log_likelihood(evidence: Evidence, tree: TimeTree) -> float:
    """On the tree divided by its height, up to a constant."""
    size = evidence.tip_h.shape[1]
    if not size and not len(evidence.ratio):
        return 0.0
    parent, height = in_order(tree)
    n_nodes = len(parent)
    reached = np.ones(n_nodes)
    added = np.empty(n_nodes)
    for node in range(n_nodes - len(tree.order), n_nodes):
        reached[node] = evidence.share * _warped(1 - height[node] / height[-1], evidence.warp)
    for node in range(n_nodes - 1):
        added[node] = max(reached[node] - reached[parent[node]], 0.0)
    added[-1] = evidence.root_variance
    if size:
        variance = np.empty((n_nodes, size))
        steps = passes.steps_for(parent, len(evidence.tip_h), size)
        for node in range(n_nodes):
            for k in range(size):
                variance[node, k] = added[node]
        pull = np.ones((n_nodes, size))
        return passes.upward(parent, variance, pull, evidence.tip_q, evidence.tip_h, steps)
    edges = Edges(parent, added, np.ones(n_nodes))
    total = 0.0
    terms = scalar_passes.log_terms(edges, evidence.weights, evidence.values, evidence.ratio)
    for column in range(len(evidence.ratio)):
        total -= (terms[0, column] + evidence.precision[column] * terms[1, column]) / 2
    return total


@kernel
def _warped(depth: float, warp: float) -> float:
    if abs(warp) < 1e-100:
        return depth
    # Written so that no exponential has a large positive argument.
    early = math.expm1(-abs(warp) * depth) / math.expm1(-abs(warp))
    return early * math.exp(warp * (depth - 1)) if warp > 0 else early
