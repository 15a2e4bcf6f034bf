"""Individuals with their own factors integrated out, at a cost of P³ for each taxon.

A taxon's rows then make one message, exp(c + h'z - z'Qz / 2), on its values z of all the traits.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats
from ..data import Data
from ..data.individuals import taxon_sums
from ..model import Draw
from . import passes
from .branches import Branches
from .conditional import Observations
from .rows import Rows, draw_scores


class Messages(NamedTuple):
    """Q, h and c, each with the taxa on its first axis."""

    q: Floats
    h: Floats
    c: Floats

    def widened(self, covariance: Floats) -> Messages:
        """The messages on a value from which z differs by a normal step with this covariance."""
        spread = np.eye(self.h.shape[1]) + self.q @ covariance
        both: Any = np.linalg.solve(spread, np.dstack([self.q, self.h]))
        q, h = both[..., :-1], both[..., -1]
        gained = (self.h[:, None] @ covariance @ h[..., None])[:, 0, 0]
        return Messages(q, h, self.c + (gained - np.linalg.slogdet(spread)[1]) / 2)

    def shifted(self, mean: Floats) -> Messages:
        """The messages on z less this mean (taxon, trait)."""
        h = self.h - (self.q @ mean[..., None])[..., 0]
        return Messages(self.q, h, self.c + ((self.h + h) * mean).sum(axis=1) / 2)


class IntegratedRows:
    """The rows of all taxa, at one draw.

    Args:
        cells: For the traits that belong to the taxon: their values less the covariates' effects.
    """

    def __init__(self, data: Data, rows: Rows, cells: Observations, draw: Draw) -> None:
        assert data.individuals
        self._data, self._cells, self._draw = data, cells, draw
        self._varies = varies = data.individuals.varies
        self._left = left_by_covariates(data, rows, draw) - draw.values["intercept"][varies]
        self._loadings = loadings = draw.values["within_loadings"][:, varies]
        variance = draw.values["within_sd"][varies] ** 2 + rows.errors
        self._weights = weights = rows.observed / variance
        weighted = weights[:, None] * loadings
        root = np.linalg.cholesky(np.eye(len(loadings)) + weighted @ loadings.T)
        white = np.linalg.solve(root, weighted)
        along = white @ self._left[..., None]
        twice = -(rows.observed * np.log(2 * np.pi * variance) + weights * self._left**2).sum(
            axis=1
        )
        twice += (along[..., 0] ** 2 - 2 * np.log(np.einsum("rkk->rk", root))).sum(axis=1)
        h = weights * self._left - (white * along).sum(axis=1)
        q = taxon_sums(weights, data.row_taxon)[..., None] * np.eye(varies.sum())
        for taxon, (start, stop) in enumerate(pairwise(rows.first.tolist())):
            stacked = white[start:stop].reshape(-1, q.shape[1])
            q[taxon] -= stacked.T @ stacked
        self._of_rows = Messages(q, *(taxon_sums(x, data.row_taxon) for x in (h, twice / 2)))

    def on_inherited(self, counted: Bools | bool = True) -> Messages:
        """On what each taxon inherits. Of its own traits, those that are `counted` take part."""
        draw, cells, varies = self._draw, self._cells, self._varies
        of_rows = self._of_rows.widened(np.diag(1 / draw.precision[varies]))
        seen = self._data.observed & ~varies & counted
        variance = 1 / draw.precision + self._data.error_variance
        left, weights = cells.values - draw.values["intercept"], seen / variance
        q, h = weights[..., None] * np.eye(len(varies)), weights * left
        c = of_rows.c - (seen * np.log(2 * np.pi * variance) + h * left).sum(axis=1) / 2
        q[:, varies[:, None] & varies] = of_rows.q.reshape(len(q), -1)
        h[:, varies] = of_rows.h
        return Messages(q, h, c)

    def log_likelihood(self, branches: Branches) -> float:
        """With the factors and the traits' own evolution integrated out too."""
        return self._upward(branches)[0]

    def draw_scores(self, branches: Branches, rng: np.random.Generator) -> Floats:
        """A joint draw of every individual's factors."""
        (_, steps, root), varies = self._upward(branches), self._varies
        normals = rng.standard_normal((len(branches.parent), len(root)))
        inherited = (
            passes.downward_draw(branches.parent, steps, normals)[: self._data.n_taxa] @ root
        )
        q, h, _ = self._of_rows.shifted(inherited[:, varies])
        precision = q + np.diag(self._draw.precision[varies])
        pulled = h[..., None] + np.linalg.cholesky(precision) @ rng.standard_normal((*h.shape, 1))
        of_taxa = inherited[:, varies] + np.linalg.solve(precision, pulled)[..., 0]
        left = self._left - of_taxa[self._data.row_taxon]
        return draw_scores(self._weights, left, self._loadings, rng)

    def _upward(self, branches: Branches) -> tuple[float, passes.Steps, Floats]:
        """The states are P factors, whose loadings are a square root of the traits' covariance."""
        draw, (q, h, c) = self._draw, self.on_inherited()
        root = np.linalg.qr(np.vstack([draw.loadings, np.diag(draw.values["own_sd"])]))[1]
        on_tree, (first, second) = branches.repeated(len(root)), np.tril_indices(len(root))
        tips = np.ascontiguousarray((root @ q @ root.T)[:, first, second]), h @ root.T
        steps = passes.steps_for(on_tree.parent, len(h), len(root))
        total = passes.upward(on_tree.parent, on_tree.variance, on_tree.pull, *tips, steps)
        return float(total + c.sum()), steps, root


def left_by_covariates(data: Data, rows: Rows, draw: Draw) -> Floats:
    """The rows' values less the covariates' effects."""
    assert data.individuals
    if not data.covariates:
        return rows.values
    return (
        rows.values - data.design.values @ draw.values["coefficients"][:, data.individuals.varies]
    )
