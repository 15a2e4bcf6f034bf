"""The step in which all evolution is integrated out. Its cost grows with the cube of the traits."""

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
    return form.n_factors > 0 and has_few_traits and not form.has_noise_multiplier


def is_sparse(data: Data) -> bool:
    """Whether missing cells are so many that the Hamiltonian move integrates them out."""
    return bool(1 - data.observed.mean() > SPARSE_SHARE)


class Collapsed(Move):
    """Fills in the table, moves the loadings and both sds on it, and draws the factors exactly.

    Args:
        hamiltonian: False leaves out the costly move, as most of the pilot's chains do.
        moves_process: Whether the process moves on that table too.
        tree_varies: Whether something outside the sweep changes the tree.

    Attributes:
        fills_in: Whether any cell is missing or inexact, and is not integrated out.
    """

    stage = Stage.COLLAPSED
    integrates_out = (Latent.OWN,)
    draws = (Latent.FACTORS, Latent.SHARED)

    def __init__(
        self, chain: Workspace, *, hamiltonian: bool, moves_process: bool, tree_varies: bool
    ) -> None:
        self._chain = chain
        self._moves_process = moves_process
        self._is_sparse = hamiltonian and is_sparse(chain.data)
        self._pattern_of = lru_cache(_PATTERNS_KEPT)(self._new_pattern)
        fills_in_missing = len(chain.cells.observed) > 1
        if self._is_sparse and not chain.process.moves:
            fills_in_missing = False
        self.fills_in = fills_in_missing or chain.errors is not None
        self.needs = (Latent.TIP_SCORES,)
        if self.fills_in:
            # What is filled in is drawn about the factors and the own evolution.
            self.needs = (Latent.TIP_SCORES, Latent.SHARED, Latent.OWN)
        if chain.errors is not None and chain.data.n_traits > _CHEAP_TRAITS and not moves_process:
            # The errors that it fills in hold it back, so it is not worth its cost in every sweep.
            self.period = 2
        self.updates = tuple(chain.process.values) if moves_process else ()
        self._hamiltonian = None
        self._spectrum = None
        is_fixed = not (tree_varies or chain.process.moves or chain.form.has_branch_multiplier)
        is_small = chain.data.n_taxa < hamiltonian_move.FEWEST_TAXA_FOR_QUADRATIC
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
        if self._moves_process:
            filled = Observations(centered + state.intercept)
            Density(chain, filled, None, integrates_factors=True).move_tree_and_process(adapt)
        pattern = self._pattern_of(chain.process.tree_key) if self._is_sparse else None
        if self._hamiltonian:
            self._hamiltonian.move(state.parameters, self._table(centered, pattern), adapt)
        factors.draw_exactly(chain.edges, pattern, centered, state, chain.rng)

    def _table(self, centered: Floats, pattern: Pattern | None) -> OnTree | Rotated:
        if self._spectrum:
            return Rotated(self._spectrum.variances, centered.T @ self._spectrum.vectors)
        if pattern:
            return Sparse(self._chain.edges, pattern, centered)
        return Complete(self._chain.edges, centered)

    def _new_pattern(self, tree_key: tuple[int, int]) -> Pattern:
        return Pattern.of(self._chain.edges.parent, self._chain.data.observed)
