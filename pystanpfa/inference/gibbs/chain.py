"""One chain: its state, where it starts, and its next draws."""

import numpy as np

from ...arrays import Floats
from ...data import Data
from ...likelihood.conditional import Observations
from ...likelihood.inputs import Likelihood
from ...model import Draw, Model
from ...model.parameters import RowLayout
from ...tree import Tree
from ..draws import Mode
from ..pilot.row_prior import row_prior
from .process_moves import ProcessMoves
from .starts import levels_of, shrinkage_state, spaced
from .state import Traits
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
            float(model.precision_gamma.shape),
            float(model.precision_gamma.rate),
        )
        self.zeros = None if free.all() else True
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
        n_states = model.n_factors * (2 if model.process.has_optimum else 1)
        self._room = np.empty(max(tree.n_nodes for tree in data.trees) * n_states * (n_states + 2))
        self.layout = RowLayout(model.parameters(data).values())

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        """Fill the rows of `out` with draws that are `thin` sweeps apart."""
        if not self.process.moves:
            return self._sweeps(out, thin)
        for row in out:
            for _ in range(thin):
                self.loadings *= self.process.move(self._log_density, adapt=adapt)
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
        model = (self.traits, self.process.evolution, self.levels, self.shrinking, self.zeros)
        sweeps(len(out), thin, *model, self.loadings, self.precision, self._room, out, self.rng)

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
