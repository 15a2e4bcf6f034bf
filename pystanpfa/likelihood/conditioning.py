"""From a draw's Gaussian description to its likelihood and its latent values.

The way is chosen by the parts that the description has, and by what each way would cost.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats
from . import marginal
from .by_traits import TraitConditional
from .conditional import Conditional
from .gaussian import Gaussian
from .observations import Observations
from .own_evolution import OwnEvolution
from .taxon_messages import IntegratedIndividuals
from .with_own_evolution import ExactConditional, SampledConditional, exactly

# Up to this many factors and traits together, the exact passes are quick enough.
MOST_EXACT_STATES = 20

AnyConditional = Conditional | ExactConditional | TraitConditional | SampledConditional


@dataclass(frozen=True)
class Form:
    """Which parts a model's Gaussian description has on some data. It is the same at every draw."""

    n_factors: int
    has_own_evolution: bool
    n_within_factors: int
    has_mean: bool = False
    has_noise_multiplier: bool = False
    has_branch_multiplier: bool = False
    n_tip_factors: int = 0
    n_noise_factors: int = 0  # The first of those, which have tuned moves of their own.

    @property
    def has_other_tip_factors(self) -> bool:
        """Whether some of the tips' scores can only be drawn with all else integrated out."""
        return self.n_tip_factors > self.n_noise_factors

    @property
    def traits_follow_factors(self) -> bool:
        """Whether all that a node inherits is its factors times the loadings."""
        return not self.has_own_evolution and not self.has_mean

    @property
    def has_uneven_noise(self) -> bool:
        """Whether the traits' precisions leave part of the noise unsaid."""
        return self.has_noise_multiplier or self.n_tip_factors > 0

    def admits(self, gaussian: Gaussian) -> bool:
        """Whether a description has the parts for which the moves were chosen."""
        return (
            (self.has_mean or gaussian.tip_mean is None)
            and self.has_noise_multiplier == (gaussian.noise_multiplier is not None)
            and self.has_branch_multiplier == (gaussian.branch_multiplier is not None)
            and self.n_tip_factors == gaussian.n_tip_factors
        )


def condition(gaussian: Gaussian) -> AnyConditional:
    """The log-likelihood, and the factors and traits at every node given the data."""
    cells = gaussian.cells
    if gaussian.own_sd is None:
        return Conditional(cells, gaussian.branches, gaussian.loadings, gaussian.precision)
    draw = gaussian.draw
    knows_factors = draw.factors is not None or not len(gaussian.loadings)
    if knows_factors and gaussian.tip_loadings is None:
        return SampledConditional(cells, gaussian, draw.factors)
    if knows_factors and _knows_scores(gaussian):
        return SampledConditional(cells, gaussian, draw.factors, draw.tip_scores)
    return exactly(cells, gaussian)


def _knows_scores(gaussian: Gaussian) -> bool:
    scores = gaussian.draw.tip_scores
    return scores is not None and scores.shape[1] == gaussian.n_tip_factors


def integrated(gaussian: Gaussian) -> float:
    """The log-likelihood, with all latent values integrated out but those of the cells."""
    if gaussian.own_sd is None:
        return condition(gaussian).log_likelihood
    if gaussian.within is not None and len(gaussian.within.loadings):
        return IntegratedIndividuals(gaussian).log_likelihood()
    return marginal.log_likelihood(gaussian.cells, gaussian)


def cells_without_shared_noise(
    gaussian: Gaussian, factors: Floats, rng: np.random.Generator
) -> Observations:
    """The cells less a draw of any noise that traits share, given the tips' factors.

    Those must be the draw's own, or a `draw` of its `condition`. Both go with any scores it kept.
    """
    if gaussian.tip_loadings is None:
        return gaussian.cells
    scores = gaussian.draw.tip_scores
    if scores is None or not _knows_scores(gaussian):
        scores = exactly(gaussian.cells, gaussian, factors).draw_latent(rng)[1]
    return gaussian.cells.minus(scores @ gaussian.tip_loadings)


def draw_taxa(gaussian: Gaussian, rng: np.random.Generator) -> Floats:
    """(taxon, trait): new values, with their noise but no known error. They ignore the data."""
    shape = gaussian.observations.values.shape
    # With no cell observed, the passes draw from the process itself.
    nothing = Observations(np.full(shape, np.nan))
    ones = np.ones(shape[1])
    values = rng.standard_normal(shape) * np.sqrt(gaussian.noise_variance)
    if size := len(gaussian.loadings):
        on_tree = gaussian.branches
        if on_tree.n_factors != size:
            on_tree = on_tree.repeated(size)
        values += Conditional(nothing, on_tree, gaussian.loadings, ones).draw_tips(rng)[1]
    if gaussian.own_sd is not None:
        own = OwnEvolution(nothing, gaussian.branches, gaussian.own_sd, ones)
        values += own.draw(rng)[: shape[0]]
    if gaussian.tip_loadings is not None:
        scores = rng.standard_normal((shape[0], len(gaussian.tip_loadings)))
        values += scores @ gaussian.tip_loadings
    for mean in (gaussian.intercept, gaussian.tip_mean):
        if mean is not None:
            values += mean
    return values


def is_affordable_exactly(form: Form, n_traits: int) -> bool:
    """Whether draws are conditioned on without the factors that were sampled with them."""
    if not form.has_own_evolution or form.has_other_tip_factors:
        return True
    if form.n_noise_factors:
        return n_traits <= MOST_EXACT_STATES
    if not form.n_factors:
        return True
    return form.n_factors + n_traits <= MOST_EXACT_STATES


def integration_cost(form: Form, n_taxa: int, n_traits: int, n_individuals: int) -> float:
    """Roughly, the nanoseconds that `integrated` takes. 0 where it is only one plain pass."""
    if not form.has_own_evolution:
        return 0.0
    if form.n_within_factors:
        of_individuals = 50.0 * form.n_within_factors * n_individuals * n_traits
        return 2.0 * n_taxa * (n_traits + form.n_tip_factors + 8) ** 3 + of_individuals
    return marginal.cost(n_taxa, n_traits, form.n_factors, False, form.n_tip_factors)
