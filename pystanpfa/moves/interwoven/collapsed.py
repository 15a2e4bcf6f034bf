"""The step in which all evolution is integrated out. Its cost grows with the cube of the traits."""

from collections.abc import Sequence
from functools import lru_cache

from ...base.arrays import Floats
from ...data import Data
from ...likelihood.conditioning import Form
from ...likelihood.observations import Observations
from ...likelihood.spectrum import Rotated, Spectrum
from ..sweep import Latent, Move, Stage
from . import factors
from . import hamiltonian as hamiltonian_move
from .hamiltonian import Hamiltonian
from .integrated import Density
from .shared_hamiltonian import SharedHamiltonian
from .shared_tables import SharedComplete, SharedSparse, SharedTable
from .sparse import Pattern
from .tables import Complete, OnTree, Sparse
from .workspace import Workspace

MOST_COLLAPSED_TRAITS = 30
# With a larger share of the cells missing, filling them in would pin the parameters.
SPARSE_SHARE = 0.35
_CHEAP_TRAITS = 12
_PATTERNS_KEPT = 4


def can_collapse(data: Data, form: Form) -> bool:
    """It needs few traits, and one variance of noise for each of them."""
    has_few_traits = data.n_traits <= MOST_COLLAPSED_TRAITS
    return (
        form.n_factors + form.n_noise_factors > 0
        and has_few_traits
        and not form.has_noise_multiplier
    )


def is_sparse(data: Data) -> bool:
    """Whether missing cells are so many that the Hamiltonian move integrates them out."""
    return bool(1 - data.observed.mean() > SPARSE_SHARE)


class TableMove(Move):
    """A move that is made on the table that `Collapsed` fills in, where a sweep has that."""

    def run_on(self, centered: Floats, adapt: bool) -> None:
        """`run`, given that table less its means, which still holds any shared noise."""
        raise NotImplementedError


class Collapsed(Move):
    """Fills in the table, moves the loadings and both sds on it, and draws the factors exactly.

    Args:
        hamiltonian: False leaves out the costly move, as most of the pilot's chains do.
        moves_process: Whether the process moves on that table too.
        tree_varies: Whether something outside the sweep changes the tree.
        on_table: Further moves to make on it.

    Attributes:
        fills_in: Whether any cell is missing or inexact, and is not integrated out.
    """

    stage = Stage.COLLAPSED
    integrates_out = (Latent.OWN,)
    draws = (Latent.FACTORS, Latent.SHARED)

    def __init__(
        self,
        chain: Workspace,
        *,
        hamiltonian: bool,
        moves_process: bool,
        tree_varies: bool,
        on_table: Sequence[TableMove] = (),
    ) -> None:
        self._chain = chain
        self._moves_process = moves_process
        self._on_table = on_table
        self._is_sparse = hamiltonian and is_sparse(chain.data)
        self._pattern_of = lru_cache(_PATTERNS_KEPT)(self._new_pattern)
        has_missing = not chain.data.observed.all()
        # With shared noise the latent values all but fix a cell, so a filled one would stay.
        self._skips_missing = self._is_sparse or (has_missing and chain.shared_noise is not None)
        fills_in_missing = len(chain.cells.observed) > 1
        if self._skips_missing and (chain.shared_noise or not chain.process.moves):
            fills_in_missing = False
        self.fills_in = fills_in_missing or chain.errors is not None
        self.needs = (Latent.TIP_SCORES,)
        if self.fills_in or (has_missing and (on_table or chain.shared_noise)):
            # What is filled in is drawn about the factors and the own evolution.
            self.needs = (Latent.TIP_SCORES, Latent.SHARED, Latent.OWN)
        if chain.errors is not None and chain.data.n_traits > _CHEAP_TRAITS and not moves_process:
            # The errors that it fills in hold it back, so it is not worth its cost in every sweep.
            self.period = 2
        self.updates = tuple(chain.process.values) if moves_process else ()
        self.updates = (*self.updates, *(name for move in on_table for name in move.updates))
        self._hamiltonian = None
        self._with_noise = None
        self._spectrum = None
        is_fixed = not (tree_varies or chain.process.moves or chain.form.has_branch_multiplier)
        is_small = chain.data.n_taxa < hamiltonian_move.FEWEST_TAXA_FOR_QUADRATIC
        # Other priors of the loadings are not in the units of those of the noise.
        is_learned = chain.likelihood.model.prior.is_learned
        has_many_rates = chain.likelihood.model.has_rates and not is_small and is_learned
        if chain.shared_noise or has_many_rates:
            if hamiltonian and is_learned and "loadings" not in self.updates:
                self._with_noise = SharedHamiltonian(chain)
            return
        if hamiltonian and is_fixed and is_small and not self._is_sparse:
            self._spectrum = Spectrum.of(chain.edges, chain.data.n_taxa)
        if hamiltonian:
            self.updates = (*self.updates, "loadings", "own_sd", "precision")
            table_varies = (
                self.fills_in
                or tree_varies
                or chain.process.moves
                or bool(chain.further)
                or bool(chain.data.discrete.any())
            )
            self._hamiltonian = Hamiltonian(
                chain.priors, chain.loadings, chain.cells.counts, table_varies, chain.rng
            )

    def run(self, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        centered = factors.filled_in(chain.cells.values, chain.weights(), state, chain.rng)
        if chain.shared_noise:
            centered += chain.shared_noise.added()
        if self._moves_process:
            filled = Observations(centered + state.intercept)
            Density(chain, filled, None, integrates_factors=True).move_tree_and_process(adapt)
        for move in self._on_table:
            move.run_on(centered, adapt)
        pattern = self._pattern_of(chain.process.tree_key) if self._skips_missing else None
        if self._hamiltonian:
            self._hamiltonian.move(state.parameters, self._table(centered, pattern), adapt)
        if self._with_noise:
            self._with_noise.move(self._shared_table(centered, pattern), adapt)
        scores = factors.draw_exactly(
            chain.edges, pattern, centered, state, chain.noise_loadings, chain.rng
        )
        if chain.shared_noise:
            chain.shared_noise.scores[:] = scores
            chain.refresh_cells()

    def _shared_table(self, centered: Floats, pattern: Pattern | None) -> SharedTable:
        size = len(self._chain.state.loadings)
        if pattern and self._is_sparse:
            return SharedSparse(self._chain.edges, pattern, centered, size)
        return SharedComplete(self._chain.edges, centered, size)

    def _table(self, centered: Floats, pattern: Pattern | None) -> OnTree | Rotated:
        if self._spectrum:
            return Rotated(self._spectrum.variances, centered.T @ self._spectrum.vectors)
        if pattern:
            return Sparse(self._chain.edges, pattern, centered)
        return Complete(self._chain.edges, centered)

    def _new_pattern(self, tree_key: tuple[int, int]) -> Pattern:
        return Pattern.of(self._chain.edges.parent, self._chain.data.observed)
