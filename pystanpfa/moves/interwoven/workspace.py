"""All that the moves of one chain share."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...errors import InputError, listed
from ...likelihood.conditioning import Form
from ...likelihood.draw import Draw
from ...likelihood.gaussian import Gaussian
from ...likelihood.observations import Observations
from ...likelihood.scalar_passes import Edges
from . import regression
from .state import Cells, State, TraitPriors

if TYPE_CHECKING:
    from ...model import Mode, Parameter
    from ...model.likelihood import Likelihood
    from ...model.terms.loadings.moves import NormalLoadings
    from ...model.terms.process.moves import TreeAndProcess
    from ...model.terms.shared_noise.moves import NoiseFactors


@dataclass(eq=False, kw_only=True)
class Workspace:
    """The chain works on traits less `center`, over `scale`. Those are the chain's units.

    The further terms reach the tuned moves as arrays alone: `offset`, the weights of `cells`, and
    `edges`. So a new term needs no new kernel. Call `refresh` once their parameters have moved.

    Attributes:
        table: The model's parameters.
        start: Where the chain began.
        keeps_scores: Whether normal scores stay in place of liabilities, as in the pilot.
        seen: It shares its values with `cells`.
        errors: The variance of each cell's known error, which for individuals is their mean's.
        loadings: The moves that depend on the loadings' prior.
        further: The further terms' parameters, in the data's units.
        tip_scores: (taxon, score), if the description has loadings at the tips.
        offset: What the further terms add to each cell, if they add anything.
        noise_multiplier: What they multiply the variance of each cell's noise by, likewise.
        shared_noise: The built-in term's part of those scores, with its loadings.
    """

    data: Data
    form: Form
    table: dict[str, Parameter]
    likelihood: Likelihood
    start: Mode
    keeps_scores: bool
    rng: np.random.Generator
    center: Floats
    scale: Floats
    seen: Observations
    cells: Cells
    errors: Floats | None
    priors: TraitPriors
    state: State
    loadings: NormalLoadings
    process: TreeAndProcess
    further: dict[str, Floats]
    tip_scores: Floats | None
    offset: Floats | None = None
    noise_multiplier: Floats | None = None
    shared_noise: NoiseFactors | None = None
    edges: Edges = field(init=False)

    def __post_init__(self) -> None:
        self.refresh()

    @property
    def noise_loadings(self) -> Floats:
        """Those of `shared_noise`, or else none."""
        return self.shared_noise.loadings if self.shared_noise else self.state.loadings[:0]

    def weights(self) -> Floats:
        """Each cell's precision, as a share of that of its trait's noise."""
        if self.errors is None:
            return self.cells.weights
        return regression.with_errors(self.cells.weights, self.errors, self.state.noise_sd)

    def update_means(self) -> None:
        np.dot(self.cells.design, self.state.coefficients, self.state.means)
        if self.offset is not None:
            self.state.means[:] += self.offset

    def refresh(self) -> None:
        """Follow a change of the tree, the process, the further terms or the tips' scores."""
        if self.likelihood.model.further_terms:
            self.process.refresh()
            self.refresh_cells()
        evolution = self.process.evolution
        variance = evolution.variance[:, 0].copy()
        self.edges = Edges(evolution.parent, variance, evolution.pull[:, 0].copy())

    def refresh_cells(self) -> None:
        """The part of `refresh` that is enough if no branch has changed."""
        parts = self._further_parts(self.process.values)
        self.offset = parts.tip_mean
        if parts.tip_loadings is not None:
            assert self.tip_scores is not None
            shared_noise = self.tip_scores @ parts.tip_loadings
            self.offset = shared_noise if self.offset is None else self.offset + shared_noise
        self.update_means()
        self.noise_multiplier = parts.noise_multiplier
        if parts.noise_multiplier is not None:
            self.cells.weights[:] = self.cells.observed / parts.noise_multiplier

    def cells_less_covariates(self) -> Observations:
        """The cells less the covariates' effects, for `gaussian`."""
        effects = self.state.means - self.state.intercept
        return self.seen.minus(effects if self.offset is None else effects - self.offset)

    def gaussian(
        self, cells: Observations, errors: Floats | None, on_tree: dict[str, Any]
    ) -> Gaussian:
        """The description of these cells at the present state, in the chain's units.

        `on_tree` has the tree and the process's value.
        """
        described = self._further_parts(on_tree)
        described.observations = cells
        described.error_variance = errors
        described.loadings = self.state.loadings
        described.own_sd = self.state.own_sd
        described.precision = self.state.noise_sd**-2
        described.intercept = self.state.intercept
        return described

    def _further_parts(self, on_tree: dict[str, Any]) -> Gaussian:
        described = self.likelihood.further(Draw(self.further | on_tree))
        if not self.form.admits(described):
            names = listed(term.name for term in self.likelihood.model.further_terms)
            raise InputError(
                f"the `contribute` of {names} made other calls at one draw than at its start. "
                "Make the same calls at every draw, if need be with a mean of 0 or a multiplier "
                "of 1."
            )
        if described.tip_mean is not None:
            described.tip_mean = described.tip_mean / self.scale
        if described.tip_loadings is not None:
            described.tip_loadings = described.tip_loadings / self.scale
        return described
