"""One chain of the mixed model. No single conditioning mixes, so a sweep interweaves several.

1. Given the factors, each trait is a regression on the tree: its sds, loadings and coefficients are
   drawn with its own evolution integrated out, and then that evolution.
2. The liabilities are drawn, the factors' origin and basis, and all that varies within taxa.
3. The factors are drawn together with the own evolution.
4. Where traits are few, the loadings and sds are moved with all evolution integrated out. The
   missing cells are filled in for this or, if they are many, integrated out too.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...data.tree import Tree
from ...likelihood import scalar_passes
from ...likelihood.conditional import Observations
from ...likelihood.mixed import ExactConditional
from ...likelihood.scalar_passes import Edges
from ...model import Draw, Model
from ...model.likelihood import Likelihood, is_exact
from ...model.mixed import trait_units
from ...model.parameters import RowLayout
from ...model.terms.discrete.moves import DiscreteTraits
from ...model.terms.individuals.moves import IndividualMoves
from ...model.terms.loadings.moves import loadings_moves
from ...moves.interwoven import factors, process, regression, trait_sds
from ...moves.interwoven.collapsed import CollapsedMove, Table
from ...moves.interwoven.sparse import Pattern
from ...moves.interwoven.state import Cells, State, TraitPriors
from ...moves.kernels.state import Evolution
from ...moves.process_steps import ProcessMoves
from ..draws import Mode
from .starts import levels_of

MOST_COLLAPSED_TRAITS = 30
# With a larger share of the cells missing, filling them in would pin the parameters.
SPARSE_SHARE = 0.35
_PATTERNS_KEPT = 4
_SETTLING_DRAWS = 5
_FACTOR_DRAWS = 2
# In powers of ten: from the differences between close relatives to those between large clades.
_LOG_DEPTHS = (-1.5, 0.5)


class MixedChain:
    """It works on traits that are centred and scaled, and writes draws in the data's own units."""

    def __init__(
        self,
        data: Data,
        model: Model,
        seen: Observations,
        mode: Mode,
        rng: np.random.Generator,
        *,
        liabilities: bool = True,
        hamiltonian: bool = True,
    ) -> None:
        """`seen` has normal scores in place of levels.

        The pilot's chains keep those scores and draw no `liabilities`, and most do without the
        costly `hamiltonian` move.
        """
        assert mode.intercept is not None and mode.own_sd is not None
        self.rng, self._data, size = rng, data, model.n_factors
        self._is_few = has_few_traits(data, model)
        self._is_sparse = hamiltonian and is_sparse(data)
        self._pattern_of = lru_cache(_PATTERNS_KEPT)(
            lambda _: Pattern.of(self._edges.parent, data.observed)
        )
        self._is_exact = is_exact(data, model)
        self._center, unit = trait_units(data)
        self._scale = unit if model.prior.is_learned else np.ones(data.n_traits)
        self.seen = seen.minus(self._center)
        self.seen.values /= self._scale
        self.levels = levels_of(data, model, mode)
        self.layout = RowLayout(model.parameters(data).values())
        self._priors = TraitPriors.of(data, model, self._scale)
        self._likelihood = Likelihood(data, model, self.seen)
        self.process = ProcessMoves(self._likelihood, mode, rng)
        self._edges = _edges_of(self.process.evolution)
        self._loadings = loadings_moves(data, model, rng)
        self._collapsed, has_errors = None, bool(data.individuals) or data.errors is not None
        if hamiltonian:
            is_filled_in = not self._is_sparse and not data.observed.all()
            varies = is_filled_in or has_errors or self.process.moves or bool(data.discrete.any())
            varies |= model.phylogeny is not None
            self._collapsed = CollapsedMove(self._priors, self._loadings, seen.counts, varies, rng)
        errors = np.ascontiguousarray(
            data.error_variance[: data.n_taxa * has_errors] / self._scale**2
        )
        self._of_taxa = ~data.design.varies
        design = regression.side_by_side(
            np.ones((data.n_taxa, 1)), np.ascontiguousarray(data.design.of_taxa[:, self._of_taxa])
        )
        self._cells = Cells(self.seen.values, self.seen.observed, self.seen.counts, errors, design)
        self._steps, self._n_adapted = np.tile(8 / np.sqrt(self.seen.counts + 16), (2, 1)), 0

        tips = np.zeros(data.values.shape)
        effects = () if mode.coefficients is None else mode.coefficients[self._of_taxa]
        coefficients = np.vstack([mode.intercept - self._center, *effects]) / self._scale
        self.state = State(
            self._loadings.start(mode.loadings / self._scale),
            coefficients,
            mode.own_sd / self._scale,
            mode.precision**-0.5 / self._scale,
            np.zeros((data.n_taxa, size)),
            tips,
            tips.copy(),
            design @ coefficients,
        )
        self.individuals = self.discrete = None
        if data.individuals:
            units = self._center, self._scale
            self.individuals = IndividualMoves(
                data, model, mode, units, self._cells, self._priors, self.state, rng
            )
        if self.levels and liabilities:
            self.discrete = DiscreteTraits(self.levels, self._cells, self._priors, self.state)
        if size:
            self._settle()

    def _settle(self) -> None:
        """Let the latent values catch up with the parameters, which would else leave their mode."""
        state = self.state
        # At first all that each trait inherits is put down to the factors.
        whole = np.sqrt(state.own_sd**2 + (state.loadings**2).sum(axis=0))
        regression.draw_own(self._edges, self._cells, state._replace(own_sd=whole), self.rng)
        state.shared[:], state.own[:] = state.own, 0.0
        for _ in range(_SETTLING_DRAWS):
            self._draw_factors()
            regression.draw_own(self._edges, self._cells, state, self.rng)

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        """Fill the rows of `out` with draws that are `thin` sweeps apart."""
        for row in out:
            for _ in range(thin):
                self.sweep(adapt)
            for name, values in self.values().items():
                if name in self.layout.columns:
                    row[self.layout.columns[name]] = np.ravel(values)

    def values(self) -> dict[str, Any]:
        """The present parameters, by their names in `Model.parameters`."""
        state, scale = self.state, self._scale
        of_rows = self.individuals.values() if self.individuals else {}
        coefficients = of_rows.pop("coefficients", np.zeros((len(self._of_taxa), len(scale))))
        coefficients[self._of_taxa] = state.coefficients[1:] * scale
        return {
            **of_rows,
            "coefficients": coefficients,
            "loadings": state.loadings * scale,
            "precision": (state.noise_sd * scale) ** -2,
            "intercept": state.intercept * scale + self._center,
            "own_sd": state.own_sd * scale,
            "cutpoints": np.empty(0) if self.levels is None else self.levels.cutpoints,
            "multipliers": self._loadings.multipliers,
            **self.process.values,
        }

    def latent(self) -> dict[str, Floats]:
        """The latent values that are kept with some of the draws, by their names in `RawDraws`."""
        kept = {"liabilities": self.seen.values[self._data.liability_cells]}
        if self.individuals and self.individuals.scores.size:
            kept["within_scores"] = self.individuals.scores
        return kept if self._is_exact else kept | {"factors": self.state.factors}

    def move_to(self, tree: Tree) -> None:
        """Take a tree that was drawn given the factors, with the own evolution integrated out."""
        self.process.move_to(tree)
        self._edges = _edges_of(self.process.evolution)
        self._pattern_of.cache_clear()

    def left_by_factors(self) -> tuple[Floats, Floats]:
        """What the means and the factors leave of each cell, and the cells' weights."""
        weights = regression.weights(self._cells, self.state.noise_sd)
        return regression.residuals(self._cells, self.state), weights

    def surprises(self) -> Floats:
        """What the factors and the other tips leave of each cell, in a unit for each trait."""
        state, observed = self.state, self._cells.observed
        ratio = np.median(regression.ratios(state))  # One for all, so that equal traits stay equal.

        def unexpected(values: Floats, seen: Floats) -> Floats:
            ratios = np.full(seen.shape[1], ratio)
            expected = scalar_passes.moments(self._edges, seen, values, ratios, True)[0]
            return values - expected[: len(values)]

        left = unexpected(regression.residuals(self._cells, state), observed) * observed
        # The loadings and intercepts are one draw, so some of the factors is still in what is left.
        predictors = regression.side_by_side(state.factors, self._cells.design)
        axes = np.linalg.qr(unexpected(predictors, np.ones((1, predictors.shape[1]))))[0]
        return (left - axes @ (axes.T @ left)) * observed

    def sweep(self, adapt: bool) -> None:
        state, size = self.state, len(self.state.loadings)
        # The last step draws the factors by itself, but what it fills in depends on the others.
        fills_in = len(self._cells.observed) > 1 and (self.process.moves or not self._is_sparse)
        needs_own = size and (fills_in or len(self._cells.errors) or not self._is_few)
        if self.process.moves and not (self._is_few and len(self._data.trees) == 1):
            self._move_tree_and_process(adapt)
        self._draw_regressions(adapt)
        if needs_own or self.discrete or self.individuals:
            regression.draw_own(self._edges, self._cells, state, self.rng)
        if self.discrete:
            self.discrete.draw(self._loadings, self.rng)
        if size:
            self._move_basis()
        if self.discrete:
            self.discrete.absorb_intercepts()
        if self.individuals:
            self.individuals.draw()
        for _ in range(_FACTOR_DRAWS if needs_own or self.individuals else 0):
            self._draw_factors()
        if self._is_few:
            self._move_collapsed(adapt)

    def _draw_regressions(self, adapt: bool) -> None:
        state, inputs = self.state, (self._edges, self._cells, self._priors, self.state)
        self._n_adapted += adapt
        adaptation = adapt / math.sqrt(self._n_adapted + 8)
        if len(self._cells.errors):
            trait_sds.draw_sds_with_errors(*inputs, self._steps, adaptation, self.rng)
        else:
            trait_sds.draw_sds(*inputs, self._steps[0], adaptation, self.rng)
        sums, table = regression.sums_given_factors(*inputs)
        turn = self._loadings.draw(sums, state.loadings) if len(state.loadings) else None
        unturned = state.loadings if turn is None else turn.T @ state.loadings
        regression.draw_coefficients(table, unturned, state.coefficients, self.rng)
        np.dot(self._cells.design, state.coefficients, state.means)
        if len(unturned):
            np.dot(state.factors, unturned, state.shared)
        if turn is not None:
            state.factors[:] = state.factors @ turn.T

    def _move_basis(self) -> None:
        evolution, design = self.process.evolution, self._cells.design
        contrasts = factors.shift_origin(evolution, design, self._priors, self.state, self.rng)
        self._loadings.change_basis(self.state.loadings, contrasts, evolution.n_contrasts)

    def _draw_factors(self) -> None:
        depth = 10 ** self.rng.uniform(*_LOG_DEPTHS)
        state, weights = self.state, regression.weights(self._cells, self.state.noise_sd)
        if self.individuals and self.individuals.scores.size:
            self.individuals.draw_with_factors(self._edges, weights, depth)
        elif size := len(state.loadings):
            inputs = self._edges, self._cells.values, weights, state, size, depth
            factors.draw_partly_centred(*inputs, self.rng)

    def _move_collapsed(self, adapt: bool) -> None:
        state, pattern = self.state, None
        centered = factors.filled_in(self._cells, state, self.rng)
        if self.process.moves and len(self._data.trees) == 1:
            self._move_process(Observations(centered + state.intercept), True, adapt)
        if self._is_sparse:
            pattern = self._pattern_of(self.process.tree)
        if self._collapsed:
            self._collapsed.move(state, Table(self._edges, centered, pattern), adapt)
        factors.draw_exactly(self._edges, pattern, centered, state, self.rng)

    def _move_process(self, seen: Observations, is_integrated: bool, adapt: bool) -> None:
        """With the factors integrated out of these observations, or given the factors."""
        state, inputs = self.state, (self.state, self._likelihood, seen, self._priors)
        if is_integrated:
            density = process.integrating_factors(*inputs, self._loadings)
        else:
            density = process.given_factors(*inputs, self.process)
        scale = self.process.move(density, adapt=adapt)
        state.own_sd[:] *= scale
        state.loadings[:] *= scale if is_integrated else 1.0
        self._edges = _edges_of(self.process.evolution)

    def _move_tree_and_process(self, adapt: bool) -> None:
        state, is_integrated = self.state, self._is_exact
        seen = self.seen.minus(state.means - state.intercept)
        seen.errors = self._cells.errors if len(self._cells.errors) else None
        self._move_process(seen, is_integrated, adapt)
        if is_integrated and len(state.loadings):
            draw = Draw(state.parameters() | self.process.values)
            conditional = ExactConditional(seen, self._likelihood.branches(draw), draw)
            state.factors[:] = conditional.draw(self.rng)[: self._data.n_taxa]
            state.shared[:] = state.factors @ state.loadings


def has_few_traits(data: Data, model: Model) -> bool:
    """Whether a sweep ends with the step in which all evolution is integrated out."""
    return model.n_factors > 0 and data.n_traits <= MOST_COLLAPSED_TRAITS


def is_sparse(data: Data) -> bool:
    """Whether missing cells are so many that the Hamiltonian move integrates them out."""
    return bool(1 - data.observed.mean() > SPARSE_SHARE)


def _edges_of(evolution: Evolution) -> Edges:
    return Edges(evolution.parent, evolution.variance[:, 0].copy(), evolution.pull[:, 0].copy())
