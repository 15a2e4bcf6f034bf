"""One chain: its state, where it starts, and its next draws."""

import math

import numpy as np

from ...base.arrays import Floats, Ints
from ...data import Data
from ...data.tree import Tree
from ...likelihood import passes
from ...likelihood.conditional import Observations
from ...model import Draw, Model
from ...model.likelihood import Likelihood
from ...model.parameters import RowLayout
from ...moves.kernels.basis import nested_rows
from ...moves.kernels.liabilities import draw_binary
from ...moves.kernels.probit import draw_probit_loadings
from ...moves.kernels.state import Traits
from ...moves.kernels.sweep import sweeps
from ...moves.process_steps import ProcessMoves
from ..draws import Mode
from ..pilot.row_prior import row_prior
from .starts import levels_of, shrinkage_state, spaced

# The step without liabilities costs about two sweeps. On fewer binary cells it costs many more.
PROBIT_PERIOD, LEAST_PROBIT_CELLS = 5, 20_000


class Chain:
    """One chain of the Gibbs sampler. It writes each draw as one row, in its `layout`.

    Attributes:
        overrelaxation: From 0, for plain draws, to below 1. See `regression`.
    """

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
            float(model.precision_gamma.shape),
            float(model.precision_gamma.rate),
        )
        self.zeros = None if free.all() else True
        self._nested = nested_rows(self.traits.free)
        self.levels = levels_of(data, model, mode)
        self._likelihood = Likelihood(data, model, self.seen)
        self.process = ProcessMoves(self._likelihood, mode, rng)

        # About twice as far from the mode as a draw would be, so that R-hat can tell.
        rows, _ = row_prior(data, model).at((mode.loadings**2).sum(axis=1))
        per_loading = rows * (data.n_traits if model.prior.shrinks else 1)
        factor_variance = self._factor_variance(mode)
        information = np.outer(factor_variance, seen.counts * mode.precision) + per_loading[:, None]
        self.loadings = np.ascontiguousarray(rng.normal(mode.loadings, 2 / information**0.5) * free)
        spread = 3 / np.sqrt(seen.counts + 4) * ~data.discrete
        self.precision = mode.precision * np.exp(rng.normal(0, spread))
        self.shrinking = None
        if multipliers := model.prior.multipliers(model.n_factors, data):
            self.shrinking = shrinkage_state(multipliers, model.prior.spacing, rows)
            self.loadings = spaced(self.loadings, self.shrinking.spacing)
        self.overrelaxation, self._n_sweeps = 0.0, 0
        binary = np.flatnonzero(self.levels.binary if self.levels else [])
        is_worthwhile = seen.counts[binary].sum() >= LEAST_PROBIT_CELLS and not self.shrinking
        self._probit_traits = binary if is_worthwhile else binary[:0]
        self._steps: tuple[Ints, passes.Steps] | None = None
        self.layout = RowLayout(model.parameters(data).values())

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        """Fill the rows of `out` with draws that are `thin` sweeps apart."""
        if not self.process.moves and not len(self._probit_traits):
            return self._sweeps(out, thin)
        for row in out:
            for _ in range(thin):
                if self.process.moves:
                    self.loadings *= self.process.move(self._log_density, adapt=adapt)
                self._n_sweeps += 1
                if len(self._probit_traits) and self._n_sweeps % PROBIT_PERIOD == 0:
                    self._draw_without_liabilities()
                self._sweeps(row[None], 1)
            for name in self.process.values.keys() & self.layout.columns.keys():
                row[self.layout.columns[name]] = self.process.values[name]

    def latent(self) -> dict[str, Floats]:
        """The latent values that are kept with some of the draws, by their names in `RawDraws`."""
        return {"liabilities": self.seen.values[self._likelihood.data.liability_cells]}

    def move_to(self, tree: Tree) -> None:
        """Take a binary tree that was drawn with the factors integrated out."""
        self.process.move_to(tree)

    def _sweeps(self, out: Floats, thin: int) -> None:
        evolution = self.process.evolution
        parent, n_states = evolution.parent, evolution.variance.shape[1]
        # On a large tree, the passes' space is slow to allocate anew.
        if not self._steps or self._steps[0] is not parent or self._steps[1].size != n_states:
            self._steps = parent, passes.steps_for(parent, len(self.seen.values), n_states)
        model = (self.traits, evolution, self.levels, self.shrinking, self.zeros, self._nested)
        state = (self.loadings, self.precision, self.overrelaxation)
        sweeps(len(out), thin, *model, *state, self._steps[1], out, self.rng)

    def _draw_without_liabilities(self) -> None:
        """The factors, then the binary traits' loadings, and then their liabilities."""
        assert self.levels
        traits, columns, rng = self.traits, self._probit_traits, self.rng
        draw = Draw({"loadings": self.loadings, "precision": self.precision, **self.process.values})
        factors = self._likelihood.at(draw).draw(rng)[: len(traits.values)].T.copy()
        self.loadings[:, columns] = draw_probit_loadings(
            traits.values.take(columns, axis=1),
            factors * math.sqrt(self._likelihood.model.liability_precision),
            self.loadings[:, columns],
            traits.free[:, columns],
            traits.loadings_precision,
            self.overrelaxation,
            rng,
        )
        means = np.zeros((1, len(self.precision))), factors, self.loadings
        draw_binary(traits, self.levels.binary, *means, self.precision, 0.0, rng)

    def _log_density(self, values: dict[str, float], scale: float) -> float:
        loadings = scale * self.loadings
        squares = np.einsum("kj,kj->k", loadings, loadings)
        if self.shrinking is None:
            power, penalty = self.traits.free.sum(), self.traits.loadings_precision * squares.sum()
        else:
            power, penalty = len(squares), np.cumprod(self.shrinking.multipliers) @ squares
        draw = Draw({"loadings": loadings, "precision": self.precision, **values})
        return float(self._likelihood.at(draw).log_likelihood + power * np.log(scale) - penalty / 2)

    def _factor_variance(self, mode: Mode) -> Floats:
        """Each factor's expected variance over the tips."""
        draw = Draw({"loadings": mode.loadings, "precision": mode.precision, **self.process.values})
        mean, covariance = (x[: len(self.seen.values)] for x in self._likelihood.at(draw).moments())
        return mean.var(axis=0) + np.minimum(np.diag(covariance.mean(axis=0)), 1.0)
