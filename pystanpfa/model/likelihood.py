"""From data, a model and a draw to the passes' inputs. All but the compiled sweeps come here."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..data import Data
from ..data.tree import Tree
from ..likelihood import marginal
from ..likelihood.branches import Branches, branches, rooted
from ..likelihood.conditional import Conditional, Observations
from ..likelihood.mixed import ExactConditional, SampledConditional, rng_of
from ..likelihood.rows import Rows, reduced
from ..likelihood.taxon_messages import IntegratedRows, left_by_covariates
from . import Draw, Model

# Enough to keep a chain's present branches while it tries a few others.
_BRANCHES_KEPT = 8
# Up to this many factors and traits together, the mixed model's exact passes are quick enough.
MOST_EXACT_STATES = 20

AnyConditional = Conditional | ExactConditional | SampledConditional


def is_exact(data: Data, model: Model) -> bool:
    """Whether draws of this model are conditioned on without the factors that were sampled."""
    size = model.n_factors
    if not model.mixed or not size or size + data.n_traits <= MOST_EXACT_STATES:
        return True
    # Sampled factors are equal at tips that have no distance between them, and so would rule out
    # every tree in which other tips have none.
    joint = len(data.trees) > 1 and model.trees == "joint"
    return joint and any((tree.branch_lengths[: tree.n_tips] == 0).any() for tree in data.trees)


def integrated_cost(data: Data, model: Model) -> float:
    """Roughly, the nanoseconds that `Likelihood.integrated` takes. 0 for the paper's model."""
    if not model.mixed:
        return 0.0
    if size := model.mixed.n_within_factors(data):
        return 2.0 * data.n_taxa * (data.n_traits + 8) ** 3 + 50.0 * size * data.row_values.size
    return marginal.cost(data.n_taxa, data.n_traits, model.n_factors, False)


class Likelihood:
    """A model on some data, ready to be evaluated at any draw.

    Args:
        observations: What stands in for `data.values`. It may have further rows, for more tips.
        branches_of: Gives the branches for a tree's index and the process's value, in place of
            those of the data's own trees.
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        observations: Observations | None = None,
        branches_of: Callable[[int, Any], Branches] | None = None,
    ) -> None:
        self.data, self.model = data, model
        self.observations = observations or Observations(data.values, data.error_variance)
        self._rows = Rows.of(data) if data.individuals else None
        self._liability_cells = np.nonzero(data.liability_cells)
        build = branches_of or (lambda tree, value: branches(data.trees[tree], model, value))
        self._branches_at = lru_cache(_BRANCHES_KEPT)(build)

    def move_to(self, tree: Tree) -> None:
        """From now on, take this tree in place of the data's."""
        self._branches_at = lru_cache(_BRANCHES_KEPT)(lambda _, x: branches(tree, self.model, x))

    def at(self, draw: Draw) -> AnyConditional:
        """The log-likelihood, and the factors and traits at every node given the data."""
        cells, on_tree = self.cells(draw), self.branches(draw)
        if not self.model.mixed:
            return Conditional(cells, on_tree, draw.loadings, draw.precision)
        if not self.model.n_factors or draw.factors is not None:
            return SampledConditional(cells, on_tree, draw)
        return ExactConditional(cells, on_tree, draw)

    def cells(self, draw: Draw) -> Observations:
        """The observations, as the draw makes them.

        Liabilities take the place of levels, and the covariates' effects are subtracted. Given
        `within_scores`, individuals become means with known errors.
        """
        seen, data = self._of_taxa(draw), self.data
        if self._rows is None or data.individuals is None:
            return seen
        varies, left = data.individuals.varies, left_by_covariates(data, self._rows, draw)
        left = left - self.within_scores(draw) @ draw.values["within_loadings"][:, varies]
        means, variances, log_densities = reduced(
            self._rows, left, draw.values["within_sd"][varies]
        )
        return seen.with_means(varies, means, variances, float(log_densities.sum()))

    def within_scores(self, draw: Draw) -> Floats:
        """The individuals' factors that were kept with the draw, or else a draw of them."""
        if draw.within_scores is not None:
            return draw.within_scores
        if not len(draw.values["within_loadings"]):
            return np.empty((len(self.data.row_taxon), 0))
        return self.integrated_rows(draw).draw_scores(self.branches(draw), rng_of(draw, 2))

    def integrated_rows(self, draw: Draw) -> IntegratedRows:
        """The individuals with their factors integrated out."""
        assert self._rows is not None
        return IntegratedRows(self.data, self._rows, self._of_taxa(draw), draw)

    def integrated(self, draw: Draw) -> float:
        """The log-likelihood with all latent values but liabilities integrated out."""
        if self._rows is not None and len(draw.values["within_loadings"]):
            return self.integrated_rows(draw).log_likelihood(self.branches(draw))
        if self.model.mixed:
            return marginal.log_likelihood(self.cells(draw), self.branches(draw), draw)
        return self.at(draw).log_likelihood

    def _of_taxa(self, draw: Draw) -> Observations:
        seen = self.observations.with_cells(self._liability_cells, draw.liabilities)
        if not self.data.covariates:
            return seen
        return seen.with_offset(self.data.design.of_taxa @ draw.values["coefficients"])

    def branches(self, draw: Draw) -> Branches:
        """What the draw's process does along each branch of the draw's tree."""
        if draw.branches:
            tree = self.data.trees[draw.tree]
            # Trees with fewer nodes than others in their sample are padded.
            variance, pull = (draw.branches[x][: tree.n_nodes] for x in ("variance", "pull"))
            return rooted(tree, self.model, variance, pull)
        value: Any = np.asarray(draw.values.get(self.model.process.parameter))[()]
        return self._branches_at(draw.tree, tuple(np.ravel(value)) if np.ndim(value) else value)
