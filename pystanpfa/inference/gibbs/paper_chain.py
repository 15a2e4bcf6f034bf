"""One chain of the paper's model. Its tuned sweep is one move, for that one list of terms."""

import math
from typing import Any

import numpy as np

from ...base.arrays import Floats, Ints
from ...data import Data
from ...data.tree import Tree
from ...likelihood import passes
from ...likelihood.observations import Observations
from ...model import Draw, Mode, Model
from ...model.likelihood import Likelihood
from ...model.parameters import DrawLayout
from ...model.terms.discrete.moves import levels_of
from ...model.terms.loadings.moves import shrinkage_state, spaced
from ...model.terms.loadings.pilot_prior import factor_prior
from ...model.terms.process.moves import TreeAndProcess
from ...moves.kernels.basis import nested_rows
from ...moves.kernels.liabilities import draw_binary
from ...moves.kernels.probit import draw_probit_loadings
from ...moves.kernels.state import Traits
from ...moves.kernels.sweep import sweeps
from ...moves.sweep import Move, Stage, Sweep

# The step without liabilities costs about two sweeps. On fewer binary cells it costs many more.
PROBIT_PERIOD = 5
LEAST_PROBIT_CELLS = 20_000
_MOST_OVERRELAXATION = 0.85


class PaperChain:
    """It writes its draws in its `layout`. Each move draws the factors that it needs.

    Args:
        seen: The table, with normal scores in place of levels. Chains share what they only read.

    Attributes:
        overrelaxation: From 0, for plain draws, to below 1. See `moves.kernels.regression`.
    """

    def __init__(
        self, data: Data, model: Model, seen: Observations, mode: Mode, rng: np.random.Generator
    ) -> None:
        self.rng = rng
        self.seen = seen.with_cells(data.liability_cells, seen.values[data.liability_cells])
        self.traits = Traits(
            self.seen.values,
            self.seen.observed,
            self.seen.counts,
            self.seen.sum_squares,
            model.free_loadings(data).astype(float),
            (~data.discrete).astype(float),
            model.prior.loadings_precision,
            float(model.precision_gamma.shape),
            float(model.precision_gamma.rate),
        )
        self.levels = levels_of(data, model.cutpoint_sd, mode) if data.discrete.any() else None
        self.likelihood = Likelihood(data, model, self.seen)
        self.process = TreeAndProcess(self.likelihood, mode, rng, {})
        self.layout = DrawLayout(model.parameters(data).values())
        self.overrelaxation = 0.0
        self._start_near(mode)
        self._tuned = _TunedSweep(self)
        self.sweep = Sweep(self._moves())

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        """Fill `out` (draw, column) with draws that are `thin` sweeps apart."""
        if self.sweep.moves == [self._tuned]:
            return self._tuned.run_many(out, thin)
        for draw in out:
            for _ in range(thin):
                self.sweep.run(adapt)
            draw[:] = self._tuned.latest
            self.layout.write(draw, self.process.values)

    def latent(self) -> dict[str, Floats]:
        """The latent values that are kept with some of the draws, by their names in `RawDraws`."""
        return {"liabilities": self.seen.values[self.likelihood.data.liability_cells]}

    def move_to(self, tree: Tree) -> None:
        """Take a binary tree that was drawn with the factors integrated out."""
        self.process.move_to(tree)

    def start_like(self, first: Any) -> None:
        """It has nothing to share with the first chain."""

    def tune(self, correlation_time: float) -> None:
        """Overrelax by the slowest quantity's correlation between sweeps, r, which falls to r².

        That is also the correlation that the squares of quickly mixing quantities gain, so more
        would slow the widths of their intervals.
        """
        correlation = (correlation_time - 1) / (correlation_time + 1)
        self.overrelaxation = min(correlation, _MOST_OVERRELAXATION)

    def _moves(self) -> list[Move]:
        moves: list[Move] = [self._tuned]
        if self.process.moves:
            moves.append(_ProcessMove(self))
        if self.levels and not self.shrinking:
            binary = np.flatnonzero(self.levels.binary)
            if len(binary) and self.seen.counts[binary].sum() >= LEAST_PROBIT_CELLS:
                moves.append(_WithoutLiabilities(self, binary))
        return moves

    def _start_near(self, mode: Mode) -> None:
        """About twice as far from the mode as a draw would be, so that R-hat can tell."""
        data = self.likelihood.data
        model = self.likelihood.model
        counts = self.seen.counts
        of_factors, _ = factor_prior(data, model).at((mode.loadings**2).sum(axis=1))
        per_loading = of_factors * (data.n_traits if model.prior.shrinks else 1)
        information = np.outer(self._factor_variance(mode), counts * mode.precision)
        information += per_loading[:, None]
        drawn = self.rng.normal(mode.loadings, 2 / information**0.5)
        self.loadings = np.ascontiguousarray(drawn * self.traits.free)
        spread = 3 / np.sqrt(counts + 4) * ~data.discrete
        self.precision = mode.precision * np.exp(self.rng.normal(0, spread))
        self.shrinking = None
        if multipliers := model.prior.multipliers(model.n_factors, data):
            self.shrinking = shrinkage_state(multipliers, model.prior.spacing, of_factors)
            self.loadings = spaced(self.loadings, self.shrinking.spacing)

    def _factor_variance(self, mode: Mode) -> Floats:
        """Each factor's expected variance over the tips."""
        draw = Draw({**mode.values, **self.process.values})
        mean, covariance = (x[: len(self.seen.values)] for x in self.likelihood.at(draw).moments())
        return mean.var(axis=0) + np.minimum(np.diag(covariance.mean(axis=0)), 1.0)


class _TunedSweep(Move):
    """The factors, the liabilities, the loadings, the precisions and the basis, in one kernel.

    Attributes:
        latest: The draw that `run` made last.
    """

    stage = Stage.REGRESSIONS
    updates = ("loadings", "precision", "cutpoints", "multipliers")

    def __init__(self, chain: PaperChain) -> None:
        self._chain = chain
        self._zeros = None if chain.traits.free.all() else True
        self._nested = nested_rows(chain.traits.free)
        self._parent: Ints | None = None
        self._steps: passes.Steps | None = None
        self.latest = np.zeros(chain.layout.width)

    def run(self, adapt: bool) -> None:
        self.run_many(self.latest[None], 1)

    def run_many(self, out: Floats, thin: int) -> None:
        chain = self._chain
        evolution = chain.process.evolution
        n_states = evolution.variance.shape[1]
        # On a large tree, the passes' space is slow to allocate anew.
        if not self._steps or self._parent is not evolution.parent or self._steps.size != n_states:
            self._parent = evolution.parent
            self._steps = passes.steps_for(evolution.parent, len(chain.seen.values), n_states)
        sweeps(
            len(out),
            thin,
            chain.traits,
            evolution,
            chain.levels,
            chain.shrinking,
            self._zeros,
            self._nested,
            chain.loadings,
            chain.precision,
            chain.overrelaxation,
            self._steps,
            out,
            chain.rng,
        )


class _ProcessMove(Move):
    """The tree and the process's parameter, with the loadings' size following."""

    stage = Stage.INTEGRATED

    def __init__(self, chain: PaperChain) -> None:
        self._chain = chain
        self.updates = tuple(chain.process.values)

    def run(self, adapt: bool) -> None:
        self._chain.loadings *= self._chain.process.move(self._log_density, adapt=adapt)

    def _log_density(self, values: dict[str, float], scale: float) -> float:
        chain = self._chain
        loadings = scale * chain.loadings
        squares = np.einsum("kj,kj->k", loadings, loadings)
        if chain.shrinking is None:
            power = chain.traits.free.sum()
            penalty = chain.traits.loadings_precision * squares.sum()
        else:
            power = len(squares)
            penalty = np.cumprod(chain.shrinking.multipliers) @ squares
        draw = Draw({"loadings": loadings, "precision": chain.precision, **values})
        return float(chain.likelihood.at(draw).log_likelihood + power * np.log(scale) - penalty / 2)


class _WithoutLiabilities(Move):
    """Now and then: the factors, the binary traits' loadings, and then their liabilities."""

    stage = Stage.AFTER_INTEGRATED
    updates = ("loadings",)

    def __init__(self, chain: PaperChain, traits: Ints) -> None:
        self._chain = chain
        self._traits = traits
        self._n_sweeps = 0

    def run(self, adapt: bool) -> None:
        self._n_sweeps += 1
        if self._n_sweeps % PROBIT_PERIOD:
            return
        chain = self._chain
        assert chain.levels
        values = {"loadings": chain.loadings, "precision": chain.precision, **chain.process.values}
        at_nodes = chain.likelihood.at(Draw(values)).draw(chain.rng)
        factors = at_nodes[: len(chain.traits.values)].T.copy()
        chain.loadings[:, self._traits] = draw_probit_loadings(
            chain.traits.values.take(self._traits, axis=1),
            factors * math.sqrt(chain.likelihood.model.liability_precision),
            chain.loadings[:, self._traits],
            chain.traits.free[:, self._traits],
            chain.traits.loadings_precision,
            chain.overrelaxation,
            chain.rng,
        )
        no_offset = np.zeros((1, len(chain.precision)))
        draw_binary(
            chain.traits,
            chain.levels.binary,
            no_offset,
            factors,
            chain.loadings,
            chain.precision,
            0.0,
            chain.rng,
        )
