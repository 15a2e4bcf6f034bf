"""What a model says of the data at one draw. All that computes with a draw reads only this.

A taxon's values, or the latent values that a family turns into its observed ones, are

    intercept + mean + factors @ loadings + own evolution + scores @ tip_loadings + noise + error

The factors and each trait's own evolution follow the `branches`. The scores are standard normal,
and are not inherited. A model has only some of these parts, and the others are None.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Bools, Floats
from .branches import Branches
from .draw import Draw
from .individuals import IndividualValues, individual_values, reduced
from .observations import Observations
from .taxon_messages import IntegratedIndividuals

if TYPE_CHECKING:
    from ..data import Data
    from ..data.tree import Tree


class Within(NamedTuple):
    """How the individuals of a taxon differ: by factors with these loadings, and by noise."""

    loadings: Floats
    sd: Floats


class Gaussian:
    """It begins as a process on a tree, and each of the model's terms adds its own part.

    Attributes:
        observations: The table, with latent values in the cells that are seen through a family.
        branches: Each branch's variance and pull.
        process_value: The process's parameter, such as the half-life, if it has one.
        loadings: (factor, trait).
        precision: That of each trait's noise.
        intercept: Each trait's value at the root, or its optimum.
        own_sd: The sd of each trait's own evolution.
        tip_mean, inner_mean: What is added to the intercept at the tips, and at the other nodes.
        noise_multiplier: (taxon, trait): the variance of each cell's noise, over its trait's.
        branch_multiplier: What each branch's variance has been multiplied by.
        tip_loadings: (score, trait).
        error_variance: (taxon, trait): that of each cell's known error.
        within: The parameters of the individuals.
        individual_mean: (individual, trait): how far each is expected to lie from its taxon.
    """

    loadings: Floats
    precision: Floats
    intercept: Floats | None = None
    own_sd: Floats | None = None
    tip_mean: Floats | None = None
    inner_mean: Floats | None = None
    noise_multiplier: Floats | None = None
    branch_multiplier: Floats | None = None
    tip_loadings: Floats | None = None
    error_variance: Floats | None = None
    within: Within | None = None
    individual_mean: Floats | None = None

    def __init__(
        self,
        data: Data,
        observations: Observations,
        branches: Branches,
        draw: Draw,
        process_value: Any = None,
    ) -> None:
        self.data = data
        self.observations = observations
        self.branches = branches
        self.draw = draw
        self.process_value = process_value

    @property
    def tree(self) -> Tree:
        """The draw's tree."""
        return self.data.trees[self.draw.tree]

    def add_mean(self, mean: ArrayLike) -> None:
        """Add (taxon, trait) to the tips' means, or (node, trait) to every node's."""
        given = np.asarray(mean, dtype=float)
        n_taxa = self.data.n_taxa
        n_nodes = len(self.branches.parent)
        if given.ndim == 2 and len(given) == n_nodes:
            given = np.broadcast_to(given, (n_nodes, self.data.n_traits))
            self.inner_mean = _sum(self.inner_mean, given[n_taxa:])
            given = given[:n_taxa]
        self.tip_mean = _sum(self.tip_mean, self._for_each_cell(given))

    def multiply_noise(self, multiplier: ArrayLike) -> None:
        """Multiply the variance of each cell's noise (taxon, trait). A liability's stays fixed."""
        each = np.where(self.data.discrete, 1.0, self._for_each_cell(multiplier))
        self.noise_multiplier = _product(self.noise_multiplier, each)

    def multiply_branches(self, multiplier: ArrayLike) -> None:
        """Multiply the variance that the branch above each node of `tree` adds."""
        each = np.broadcast_to(np.asarray(multiplier, dtype=float), self.branches.parent.shape)
        self.branch_multiplier = _product(self.branch_multiplier, each)
        self.branches = self.branches.multiplied(each)

    def add_tip_loadings(self, loadings: ArrayLike) -> None:
        """Add noise that the traits of one taxon share, with these loadings (score, trait)."""
        given = np.atleast_2d(np.asarray(loadings, dtype=float))
        earlier = np.empty((0, self.data.n_traits))
        if self.tip_loadings is not None:
            earlier = self.tip_loadings
        self.tip_loadings = np.vstack([earlier, given])

    def see_through_family(self, cells: Bools, latent: Floats) -> None:
        """Put latent values in these cells, read taxon by taxon, in place of what was observed."""
        self.observations = self.observations.with_cells(np.nonzero(cells), latent)

    def add_individuals(self, loadings: Floats, sd: Floats) -> None:
        """Let a taxon's individuals differ by factors with these loadings, and by noise."""
        self.within = Within(loadings, sd)

    @property
    def n_tip_factors(self) -> int:
        return 0 if self.tip_loadings is None else len(self.tip_loadings)

    @property
    def noise_variance(self) -> Floats:
        """That of the independent noise, without known errors: by trait, or (taxon, trait)."""
        if self.noise_multiplier is None:
            return 1 / self.precision
        return self.noise_multiplier / self.precision

    @property
    def typical_noise_variance(self) -> Floats:
        """By trait: that of all the noise, shared or not, on average over the taxa."""
        variance = np.atleast_2d(self.noise_variance).mean(axis=0)
        if self.tip_loadings is None:
            return variance
        return variance + (self.tip_loadings**2).sum(axis=0)

    def noise_at_nodes(self) -> Floats:
        """(node, trait): the variance of the noise that the traits' conditionals leave out.

        At a tip they hold the shared noise already. An ancestor has a typical taxon's noise.
        """
        noise = np.tile(self.typical_noise_variance, (len(self.branches.parent), 1))
        noise[: len(self.observations.values)] = self.noise_variance
        return noise

    @cached_property
    def taxon_cells(self) -> Observations:
        """The taxa's own cells, less the mean but not the intercept, each with its variance."""
        seen = self.observations
        if self.tip_mean is not None:
            seen = seen.with_offset(self.tip_mean)
        if self.error_variance is not None:
            seen = seen.with_errors(self.error_variance)
        if self.noise_multiplier is not None:
            seen = seen.with_multiplier(self.noise_multiplier)
        return seen

    @cached_property
    def cells(self) -> Observations:
        """`taxon_cells`. Given `within_scores`, individuals become means with known errors."""
        if self.within is None:
            return self.taxon_cells
        varies = self.individuals.varies
        means, variances, terms = reduced(
            self.individuals.arrays, self.left_by_scores, self.within.sd[varies]
        )
        return self.taxon_cells.with_means(varies, means, variances, -float(terms[:2].sum()) / 2)

    @property
    def individuals(self) -> IndividualValues:
        return individual_values(self.data)

    @cached_property
    def left_by_means(self) -> Floats:
        """The individuals' values less their means, but not less the intercept."""
        varies = self.individuals.varies
        left = self.individuals.arrays.values
        if self.tip_mean is not None:
            left = left - self.tip_mean[:, varies][self.data.row_taxon]
        if self.individual_mean is not None:
            left = left - self.individual_mean[:, varies]
        return left

    @cached_property
    def left_by_scores(self) -> Floats:
        """Those, less what the individuals' own factors add."""
        assert self.within is not None
        loadings = self.within.loadings[:, self.individuals.varies]
        return self.left_by_means - self.within_scores @ loadings

    @cached_property
    def within_scores(self) -> Floats:
        """The individuals' factors that were kept with the draw, or else a draw of them."""
        assert self.within is not None
        if self.draw.within_scores is not None:
            return self.draw.within_scores
        if not len(self.within.loadings):
            return np.empty((len(self.data.row_taxon), 0))
        return IntegratedIndividuals(self).draw_scores(self.rng(2))

    def states(self, evolving: Floats) -> tuple[Floats, Branches]:
        """The loadings and the branches of independent states: these, and then the tips' scores."""
        on_tree = self.branches.repeated(len(evolving))
        if self.tip_loadings is None:
            return evolving, on_tree
        on_tree = on_tree.with_tip_states(len(self.tip_loadings), len(self.observations.values))
        return np.vstack([evolving, self.tip_loadings]), on_tree

    def with_node_means(self, at_nodes: Floats) -> Floats:
        """Add the mean, but not the intercept, to (node, trait) in place."""
        if self.tip_mean is not None:
            at_nodes[: len(self.tip_mean)] += self.tip_mean
        if self.inner_mean is not None:
            at_nodes[-len(self.inner_mean) :] += self.inner_mean
        return at_nodes

    def rng(self, stream: int) -> np.random.Generator:
        """A draw seeds its own random numbers, so they do not depend on the order of the calls."""
        seed = np.frombuffer(np.asarray(self.own_sd).tobytes(), np.uint32)[:16]
        return np.random.default_rng([stream, *seed])

    def _for_each_cell(self, given: ArrayLike) -> Floats:
        return np.broadcast_to(np.asarray(given, dtype=float), self.data.measured.shape)


def _sum(earlier: Floats | None, given: Floats) -> Floats:
    return given if earlier is None else earlier + given


def _product(earlier: Floats | None, given: Floats) -> Floats:
    return given if earlier is None else earlier * given
