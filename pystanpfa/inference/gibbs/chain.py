"""One chain: its state, where it starts, and its next draws."""

import math
from itertools import pairwise

import numpy as np

from ...arrays import Floats
from ...data import Data
from ...likelihood.conditional import Observations
from ...model import Model, Multipliers
from ...model.identification import orthogonalized
from ...model.parameters import RowLayout
from ..draws import Mode
from ..pilot.row_prior import row_prior
from .process_moves import ProcessMoves
from .state import Levels, ShrinkageState, Traits
from .sweep import sweeps


class Chain:
    """One chain of the Gibbs sampler. It writes each draw as one row, in its `layout`."""

    def __init__(
        self, data: Data, model: Model, seen: Observations, mode: Mode, rng: np.random.Generator
    ) -> None:
        """`seen` has normal scores in place of levels. Chains share it where they only read it."""
        self.rng = rng
        self.seen = seen.with_cells(data.liability_cells, seen.values[data.liability_cells])
        free = model.free_loadings(data)
        self.traits = Traits(
            self.seen.values,
            self.seen.observed,
            self.seen.counts,
            self.seen.sum_squares,
            free.astype(float),
            (~data.discrete).astype(float),
            model.prior.loadings_precision,
            float(model.precision_prior.shape),
            float(model.precision_prior.rate),
        )
        self.zeros = None if free.all() else True
        self.levels = _levels(data, model, mode) if data.discrete.any() else None

        self.process = ProcessMoves(data, model, mode, self.seen, rng)

        # About twice as far from the mode as a draw would be, so that R-hat can tell.
        rows, _ = row_prior(data, model).at((mode.loadings**2).sum(axis=1))
        per_loading = rows * (data.n_traits if model.prior.shrinks else 1)
        factor_variance = self.process.factor_variance(mode.loadings, mode.precision)
        information = np.outer(factor_variance, seen.counts * mode.precision) + per_loading[:, None]
        self.loadings = np.ascontiguousarray(rng.normal(mode.loadings, 2 / information**0.5) * free)
        spread = 3 / np.sqrt(seen.counts + 4) * ~data.discrete
        self.precision = mode.precision * np.exp(rng.normal(0, spread))
        self.shrinking = None
        if multipliers := model.prior.multipliers(model.n_factors, data):
            self.shrinking = _shrinking(multipliers, model.prior.spacing, rows)
            self.loadings = _spaced(orthogonalized(self.loadings), self.shrinking.spacing)
        n_states = model.n_factors * (2 if model.process.has_optimum else 1)
        self._room = np.empty(max(tree.n_nodes for tree in data.trees) * n_states * (n_states + 2))
        self.layout = RowLayout(model.parameters(data).values())

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        """Fill the rows of `out` with draws that are `thin` sweeps apart."""
        if not self.process.moves:
            return self._sweeps(out, thin)
        for row in out:
            for _ in range(thin):
                self.process.move(self.loadings, self.precision, *self._scale_prior(), adapt=adapt)
                self._sweeps(row[None], 1)
            for name in self.process.values.keys() & self.layout.columns.keys():
                row[self.layout.columns[name]] = self.process.values[name]

    def _sweeps(self, out: Floats, thin: int) -> None:
        model = (self.traits, self.process.evolution, self.levels, self.shrinking, self.zeros)
        sweeps(len(out), thin, *model, self.loadings, self.precision, self._room, out, self.rng)

    def _scale_prior(self) -> tuple[float, float]:
        """Scaling all loadings by s has the prior s^power exp(-squares s^2 / 2), on log s."""
        squares = np.einsum("kj,kj->k", self.loadings, self.loadings)
        if self.shrinking is None:
            return self.traits.free.sum(), self.traits.loadings_precision * squares.sum()
        return len(squares), float(np.cumprod(self.shrinking.multipliers) @ squares)


def _levels(data: Data, model: Model, mode: Mode) -> Levels:
    columns = np.flatnonzero(data.discrete)
    which, rows = np.nonzero(data.observed[:, columns].T)
    n_cuts = [len(data.traits[j].levels) - 1 if j in data.cutpoint_slices else 0 for j in columns]
    return Levels(
        columns,
        np.searchsorted(which, np.arange(len(columns) + 1)),
        np.ascontiguousarray(rows),
        data.values[rows, columns[which]].astype(np.int64),
        np.cumsum([0, *n_cuts]),
        mode.cutpoints.copy(),
        model.cutpoint_sd**-2.0,
    )


def _shrinking(
    multipliers: Multipliers, spacing: float | None, precisions: Floats
) -> ShrinkageState:
    spacing = math.inf if spacing is None else float(spacing)
    start = precisions / np.append(1.0, precisions[:-1])
    return ShrinkageState(start, multipliers.shapes, multipliers.rates, spacing)


def _spaced(loadings: Floats, spacing: float) -> Floats:
    """Shrink orthogonal rows until each is inside the spacing."""
    for above, row in pairwise(loadings):
        row *= min(1.0, 0.95 * spacing * np.linalg.norm(above) / np.linalg.norm(row))
    return loadings
