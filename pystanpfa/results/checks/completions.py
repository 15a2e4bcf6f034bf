"""A few draws of a fit, each completed with a draw of the factors.

If the model is right, one such draw is as good as the truth that made the data: its residuals are
independent normals, and its factors follow the process. The checks test that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Floats, Ints
from ...base.streams import ResultStream
from ...likelihood.conditioning import AnyConditional, cells_without_shared_noise, condition
from ...likelihood.gaussian import Gaussian
from ...likelihood.observations import Observations
from ...likelihood.own_evolution import OwnEvolution
from ...model.likelihood import Likelihood
from ...storage.record import Record
from ..conditionals import spread_positions

_USUAL_DRAWS = 8
_FEWEST_DRAWS = 2
# Larger data get fewer draws, each of which is a valid test. A model of factors alone, on one tree,
# is sampled so quickly that its checks can afford the fewest.
_MOST_CELLS = 2_000_000
_MOST_CELLS_IF_QUICK = 50_000


@dataclass(frozen=True, eq=False)
class Completion:
    """One draw of the parameters, with one of the factors at every node."""

    gaussian: Gaussian
    cells: Observations  # Less a draw of any noise that traits share.
    conditional: AnyConditional
    factors: Floats
    rng: np.random.Generator  # For whatever else a check needs drawn.

    @property
    def tip_factors(self) -> Floats:
        return self.factors[: len(self.cells.values)]

    @cached_property
    def fitted(self) -> Floats:
        """(taxon, trait): the factors times the loadings, plus any intercepts."""
        shared = self.tip_factors @ self.gaussian.loadings
        return shared if self.gaussian.intercept is None else shared + self.gaussian.intercept

    @cached_property
    def residuals(self) -> Observations:
        return self.cells.minus(self.fitted)

    @cached_property
    def tip_own(self) -> Floats:
        """(taxon, trait): a draw of each trait's own evolution, given the factors."""
        gaussian = self.gaussian
        assert gaussian.own_sd is not None
        own = OwnEvolution(self.residuals, gaussian.branches, gaussian.own_sd, gaussian.precision)
        return own.draw(self.rng)[: len(self.cells.values)]

    @cached_property
    def tip_moments(self) -> tuple[Floats, Floats]:
        """The means and covariances from which the tips' factors were drawn."""
        (mean, covariance) = self.conditional.moments()
        n_tips = len(self.cells.values)
        return mean[:n_tips], covariance[:n_tips]


def completions(record: Record) -> Iterator[Completion]:
    """The same few draws whenever it is called, spread over the chains and any trees."""
    likelihood = Likelihood(record.data, record.model)
    rng = record.rng(ResultStream.CHECKS)
    for chain, position in _chosen(record).tolist():
        gaussian = likelihood.gaussian(record.draws.at(chain, position))
        conditional = condition(gaussian)
        factors = conditional.draw(rng)
        cells = cells_without_shared_noise(gaussian, factors[: record.data.n_taxa], rng)
        yield Completion(gaussian, cells, conditional, factors, rng.spawn(1)[0])


def _chosen(record: Record) -> Ints:
    """Pairs of a chain and a position. No position is used twice, since it may fix the tree."""
    is_quick = record.form.traits_follow_factors and len(record.data.trees) == 1
    cells = _MOST_CELLS_IF_QUICK if is_quick else _MOST_CELLS
    count = int(np.clip(cells // record.data.measured.size, _FEWEST_DRAWS, _USUAL_DRAWS))
    n_chains = record.draws.n_chains
    positions = spread_positions(record, count * n_chains)
    return np.column_stack([np.arange(len(positions)) % n_chains, positions])
