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
from ...likelihood.branches import Branches
from ...likelihood.conditional import Observations
from ...model import Draw
from ...model.likelihood import AnyConditional, Likelihood
from ...storage.record import Record
from ..conditionals import spread_positions

_USUAL_DRAWS, _FEWEST_DRAWS = 8, 2
# Larger data get fewer draws, each of which is a valid test. The paper's model on one tree is
# sampled so quickly that its checks can afford the fewest.
_MOST_CELLS, _MOST_CELLS_IF_QUICK = 2_000_000, 50_000


@dataclass(frozen=True, eq=False)
class Completion:
    """One draw of the parameters, with one of the factors at every node."""

    draw: Draw
    cells: Observations
    branches: Branches
    conditional: AnyConditional
    factors: Floats

    @property
    def tip_factors(self) -> Floats:
        return self.factors[: len(self.cells.values)]

    @cached_property
    def fitted(self) -> Floats:
        """(taxon, trait): the factors times the loadings, plus any intercepts."""
        return self.tip_factors @ self.draw.loadings + self.draw.values.get("intercept", 0.0)

    @cached_property
    def residuals(self) -> Observations:
        return self.cells.minus(self.fitted)

    @cached_property
    def tip_moments(self) -> tuple[Floats, Floats]:
        """The means and covariances from which the tips' factors were drawn."""
        (mean, covariance), n_tips = self.conditional.moments(), len(self.cells.values)
        return mean[:n_tips], covariance[:n_tips]


def completions(record: Record) -> Iterator[Completion]:
    """The same few draws whenever it is called, spread over the chains and any trees."""
    likelihood, rng = Likelihood(record.data, record.model), record.rng(ResultStream.CHECKS)
    for chain, position in _chosen(record).tolist():
        draw = record.draws.at(chain, position)
        conditional = likelihood.at(draw)
        cells, branches = likelihood.cells(draw), likelihood.branches(draw)
        yield Completion(draw, cells, branches, conditional, conditional.draw(rng))


def _chosen(record: Record) -> Ints:
    """Pairs of a chain and a position. No position is used twice, since it may fix the tree."""
    is_quick = not record.model.mixed and len(record.data.trees) == 1
    cells = _MOST_CELLS_IF_QUICK if is_quick else _MOST_CELLS
    count = int(np.clip(cells // record.data.measured.size, _FEWEST_DRAWS, _USUAL_DRAWS))
    n_chains = record.draws.n_chains
    positions = spread_positions(record, count * n_chains)
    return np.column_stack([np.arange(len(positions)) % n_chains, positions])
