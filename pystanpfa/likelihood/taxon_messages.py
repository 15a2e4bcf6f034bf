"""Individuals with their own factors integrated out, at a cost of P³ for each taxon.

A taxon's individuals then make one message, exp(c + h'z - z'Qz / 2), on its values z of all traits.
"""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats
from ..data.individuals import taxon_sums
from . import passes
from .individuals import draw_scores

if TYPE_CHECKING:
    from .gaussian import Gaussian


class Messages(NamedTuple):
    """Q, h and c, each with the taxa on its first axis."""

    q: Floats
    h: Floats
    c: Floats

    def widened(self, covariance: Floats) -> Messages:
        """The messages on a value from which z differs by a normal step with this covariance."""
        spread = np.eye(self.h.shape[1]) + self.q @ covariance
        both: Any = np.linalg.solve(spread, np.dstack([self.q, self.h]))
        q = both[..., :-1]
        h = both[..., -1]
        gained = (self.h[:, None] @ covariance @ h[..., None])[:, 0, 0]
        return Messages(q, h, self.c + (gained - np.linalg.slogdet(spread)[1]) / 2)

    def shifted(self, mean: Floats) -> Messages:
        """The messages on z less this mean (taxon, trait)."""
        h = self.h - (self.q @ mean[..., None])[..., 0]
        return Messages(self.q, h, self.c + ((self.h + h) * mean).sum(axis=1) / 2)


class IntegratedIndividuals:
    """The individuals of all taxa, at one draw."""

    def __init__(self, gaussian: Gaussian) -> None:
        assert gaussian.within is not None and gaussian.intercept is not None
        self._gaussian = gaussian
        self._taxon = gaussian.data.row_taxon
        self._varies = gaussian.individuals.varies
        self._left = gaussian.left_by_means - gaussian.intercept[self._varies]
        self._loadings = gaussian.within.loadings[:, self._varies]
        arrays = gaussian.individuals.arrays
        variance = gaussian.within.sd[self._varies] ** 2 + arrays.errors
        self._weights = arrays.observed / variance

        weighted = self._weights[:, None] * self._loadings
        root = np.linalg.cholesky(np.eye(len(self._loadings)) + weighted @ self._loadings.T)
        white = np.linalg.solve(root, weighted)
        along = white @ self._left[..., None]
        alone = arrays.observed * np.log(2 * np.pi * variance) + self._weights * self._left**2
        twice = -alone.sum(axis=1)
        twice += (along[..., 0] ** 2 - 2 * np.log(np.einsum("rkk->rk", root))).sum(axis=1)
        h = self._weights * self._left - (white * along).sum(axis=1)
        q = _diagonal(taxon_sums(self._weights, self._taxon))
        for taxon, (start, stop) in enumerate(pairwise(arrays.first.tolist())):
            stacked = white[start:stop].reshape(-1, q.shape[1])
            q[taxon] -= stacked.T @ stacked
        self._on_taxa = Messages(q, taxon_sums(h, self._taxon), taxon_sums(twice / 2, self._taxon))

    def on_inherited(self, counted: Bools | bool = True) -> Messages:
        """On each taxon less its independent noise. Its own traits take part if `counted`."""
        gaussian = self._gaussian
        assert gaussian.intercept is not None
        varies = self._varies
        of_individuals = self._on_taxa.widened(_diagonal(gaussian.noise_variance[..., varies]))
        seen = gaussian.data.observed & ~varies & counted
        variance = gaussian.taxon_cells.noise_variance(gaussian.precision)
        left = gaussian.taxon_cells.values - gaussian.intercept
        weights = seen / variance
        q = _diagonal(weights)
        h = weights * left
        c = of_individuals.c - (seen * np.log(2 * np.pi * variance) + h * left).sum(axis=1) / 2
        q[:, varies[:, None] & varies] = of_individuals.q.reshape(len(q), -1)
        h[:, varies] = of_individuals.h
        return Messages(q, h, c)

    def log_likelihood(self) -> float:
        """With the factors and the traits' own evolution integrated out too."""
        return self._upward()[0]

    def draw_scores(self, rng: np.random.Generator) -> Floats:
        """A joint draw of every individual's factors."""
        _, steps, loadings = self._upward()
        parent = self._gaussian.branches.parent
        states = passes.downward_draw(parent, steps, rng.standard_normal((len(parent), steps.size)))
        inherited = (states[: self._gaussian.data.n_taxa] @ loadings)[:, self._varies]
        q, h, _ = self._on_taxa.shifted(inherited)
        precision = q + _diagonal(1 / self._gaussian.noise_variance[..., self._varies])
        pulled = h[..., None] + np.linalg.cholesky(precision) @ rng.standard_normal((*h.shape, 1))
        of_taxa = inherited + np.linalg.solve(precision, pulled)[..., 0]
        return draw_scores(self._weights, self._left - of_taxa[self._taxon], self._loadings, rng)

    def _upward(self) -> tuple[float, passes.Steps, Floats]:
        """P factors stand for all evolution. Their loadings are a square root of its covariance."""
        gaussian = self._gaussian
        assert gaussian.own_sd is not None
        q, h, c = self.on_inherited()
        root = np.linalg.qr(np.vstack([gaussian.loadings, np.diag(gaussian.own_sd)]))[1]
        loadings, on_tree = gaussian.states(root)
        first, second = np.tril_indices(len(loadings))
        tip_q = np.ascontiguousarray((loadings @ q @ loadings.T)[:, first, second])
        tip_h = h @ loadings.T
        steps = passes.steps_for(on_tree.parent, len(h), len(loadings))
        total = passes.upward(on_tree.parent, on_tree.variance, on_tree.pull, tip_q, tip_h, steps)
        return float(total + c.sum()), steps, loadings


def _diagonal(entries: Floats) -> Floats:
    """A diagonal matrix for each vector along the last axis."""
    return entries[..., None] * np.eye(entries.shape[-1])
