"""Moves that are linear in traits, since each holds the factors or part of the rest fixed."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from ...base.arrays import Floats
from ...likelihood.scalar_passes import Edges
from ..kernels.state import Sums
from ..sweep import Latent, Move, Stage
from . import factors, regression, trait_sds
from .regression import Clades
from .state import State
from .workspace import Workspace

# In powers of ten: from the differences between close relatives to those between large clades.
_LOG_DEPTHS = (-1.5, 0.5)
_FACTOR_DRAWS = 2
# With more taxa and more cells, a pass over the whole tree waits for memory.
_MOST_TAXA_IN_ONE_PASS = 5000
_MOST_CELLS_IN_ONE_PASS = 400_000
_MOST_TIPS_OF_A_CLADE = 1000
# Among clades that are smaller on average, the calls would cost more than they save.
_FEWEST_TIPS_OF_CLADES = 150

_CLADES: WeakKeyDictionary[Workspace, tuple[Edges, Clades | None]] = WeakKeyDictionary()


def first_steps(counts: Floats, n_kinds: int) -> Floats:
    """(kind of proposal, trait): the steps of the sds, from which the warm-up tunes them."""
    return np.tile(8 / np.sqrt(counts + 16), (n_kinds, 1))


def _clades(chain: Workspace) -> Clades | None:
    """The chain's present tree in clades, if it is large enough to gain by that."""
    n_taxa = chain.data.n_taxa
    if n_taxa <= _MOST_TAXA_IN_ONE_PASS or chain.cells.values.size <= _MOST_CELLS_IN_ONE_PASS:
        return None
    if chain not in _CLADES or _CLADES[chain][0] is not chain.edges:
        most_clades = n_taxa // _FEWEST_TIPS_OF_CLADES
        clades = Clades.of(chain.edges, n_taxa, _MOST_TIPS_OF_A_CLADE, most_clades)
        _CLADES[chain] = chain.edges, clades
    return _CLADES[chain][1]


class _TraitSds(Move):
    stage = Stage.REGRESSIONS
    updates = ("own_sd", "precision")
    needs = (Latent.SHARED, Latent.TIP_SCORES)
    integrates_out = (Latent.OWN,)

    def __init__(self, chain: Workspace) -> None:
        self._chain = chain
        self._steps = first_steps(chain.cells.counts, 3)
        self._n_adapted = 0

    def _adaptation(self, adapt: bool) -> float:
        self._n_adapted += adapt
        return adapt / math.sqrt(self._n_adapted + 8)


class TraitSds(_TraitSds):
    """Each trait's own sd and noise sd."""

    def run(self, adapt: bool) -> None:
        chain = self._chain
        inputs = chain.cells, chain.priors, chain.state, self._steps[0], self._adaptation(adapt)
        if clades := _clades(chain):
            trait_sds.draw_sds_by_clades(clades, *inputs, chain.rng)
        else:
            trait_sds.draw_sds(chain.edges, *inputs, chain.rng)


class TraitSdsWithErrors(_TraitSds):
    """The same where cells have known errors."""

    def run(self, adapt: bool) -> None:
        chain = self._chain
        assert chain.errors is not None
        trait_sds.draw_sds_with_errors(
            chain.edges,
            chain.cells,
            chain.errors,
            chain.priors,
            chain.state,
            self._steps,
            self._adaptation(adapt),
            chain.rng,
        )


class Regressions(Move):
    """Each trait is a regression on the tree, which gives its loadings and its coefficients."""

    stage = Stage.REGRESSIONS
    updates = ("loadings", "multipliers", "intercept", "coefficients")
    needs = (Latent.FACTORS, Latent.TIP_SCORES)
    integrates_out = (Latent.OWN,)
    draws = (Latent.SHARED,)

    def __init__(self, chain: Workspace) -> None:
        self._chain = chain

    def run(self, adapt: bool) -> None:
        chain = self._chain
        state = chain.state
        sums, table = self._sums()
        turn = chain.loadings.draw(sums, state.loadings) if len(state.loadings) else None
        unturned = state.loadings if turn is None else turn.T @ state.loadings
        regression.draw_coefficients(table, unturned, state.coefficients, chain.rng)
        chain.update_means()
        if len(unturned):
            np.dot(state.factors, unturned, state.shared)
        if turn is not None:
            state.factors[:] = state.factors @ turn.T

    def _sums(self) -> tuple[Sums, Floats]:
        chain = self._chain
        values = chain.cells.values if chain.offset is None else chain.cells.values - chain.offset
        inputs = values, chain.weights(), chain.cells.design, chain.priors, chain.state
        if clades := _clades(chain):
            return regression.sums_by_clades(clades, *inputs)
        return regression.sums_given_factors(chain.edges, *inputs)


class OwnRedraw(Move):
    """Each trait's own evolution at the tips."""

    stage = Stage.OWN_EVOLUTION
    needs = (Latent.SHARED, Latent.TIP_SCORES)
    draws = (Latent.OWN,)
    is_redraw = True

    def __init__(self, chain: Workspace) -> None:
        self._chain = chain

    def run(self, adapt: bool) -> None:
        chain = self._chain
        inputs = chain.cells, chain.weights(), chain.state, chain.rng
        if clades := _clades(chain):
            regression.draw_own_by_clades(clades, *inputs)
        else:
            regression.draw_own(chain.edges, *inputs)


class Basis(Move):
    """The factors' origin against the intercepts, and then their basis against the loadings.

    The factors are not turned to follow, as they are drawn again before they are next needed.
    """

    stage = Stage.BASIS
    updates = ("loadings", "intercept", "coefficients")
    needs = (Latent.FACTORS, Latent.SHARED)
    integrates_out = (Latent.FACTORS,)

    def __init__(self, chain: Workspace) -> None:
        self._chain = chain

    def run(self, adapt: bool) -> None:
        chain = self._chain
        evolution = chain.process.evolution
        contrasts = factors.shift_origin(
            evolution, chain.cells.design, chain.priors, chain.state, chain.rng
        )
        chain.loadings.change_basis(chain.state.loadings, contrasts, evolution.n_contrasts)


class PartlyCentredFactors(Move):
    """The factors together with the own evolution. See `factors.draw_partly_centred`."""

    stage = Stage.FACTORS
    needs = (Latent.SHARED, Latent.OWN, Latent.TIP_SCORES)
    draws = (Latent.FACTORS, Latent.SHARED, Latent.OWN)

    def __init__(self, chain: Workspace) -> None:
        self._chain = chain

    def run(self, adapt: bool) -> None:
        self._draw(10 ** self._chain.rng.uniform(*_LOG_DEPTHS, _FACTOR_DRAWS))

    def _with_tip_factors(self, size: int) -> State:
        """A state with this many further factors, each of which is also seen as a further trait."""
        chain = self._chain
        n_evolving, n_traits = chain.state.loadings.shape
        shape = (chain.data.n_taxa, n_traits + size)
        loadings = np.zeros((n_evolving + size, n_traits + size))
        loadings[n_evolving:, n_traits:] = np.eye(size)
        return State(
            loadings=loadings,
            coefficients=chain.state.coefficients,
            own_sd=np.zeros(n_traits + size),
            noise_sd=np.ones(n_traits + size),
            factors=np.empty((chain.data.n_taxa, n_evolving + size)),
            shared=np.zeros(shape),
            own=np.zeros(shape),
            means=np.zeros(shape),
        )

    def _draw(self, depths: Floats) -> None:
        chain = self._chain
        values = chain.cells.values
        weights = chain.weights()
        size = len(chain.state.loadings)
        for depth in depths:
            factors.draw_partly_centred(
                chain.edges, values, weights, chain.state, size, depth, chain.rng
            )
