"""Choosing a chain's moves. No single conditioning mixes, so a sweep interweaves several.

1. The tree, the process and any parameter with no move of its own are moved on the likelihood.
2. Given the factors, each trait is a regression on the tree: its sds, loadings and coefficients are
   drawn with its own evolution integrated out, and then that evolution.
3. The liabilities are drawn, the factors' origin and basis, and all that varies within taxa.
4. The factors are drawn together with the own evolution.
5. Where traits are few, the loadings and sds are moved with all evolution integrated out. The
   missing cells are filled in for this or, if they are many, integrated out too.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...likelihood import spectrum
from ...model import Model, Parameter, Term
from ...model.likelihood import form_of
from ...model.term import overrides
from ...moves.interwoven import hamiltonian as hamiltonian_move
from ...moves.interwoven.collapsed import Collapsed, TableMove, can_collapse, is_sparse
from ...moves.interwoven.given_factors import (
    Basis,
    OwnRedraw,
    PartlyCentredFactors,
    Regressions,
    TraitSds,
    TraitSdsWithErrors,
)
from ...moves.interwoven.integrated import ExactRedraw, GeneralMove, ProcessMove
from ...moves.interwoven.table_means import TableMeans
from ...moves.interwoven.whole_sweeps import MarginalSweep, SpectralSweep, WholeSweep
from ...moves.interwoven.workspace import Workspace
from ...moves.sweep import Latent, Move, Stage, Sweep

# Beyond these shares, missing cells that are drawn one at a time would hold the chain back.
_MOST_MISSING = 0.15
_MOST_MISSING_OF_A_TRAIT = 0.5
# With more traits, the exact passes cost too much unless many cells are missing or none is.
_MOST_DENSE_TRAITS = 16
_MOST_JOINT_COEFFICIENTS = 200
_PERIOD_BESIDE_COLLAPSED = 6


def whole_sweep_for(data: Data, model: Model) -> type[WholeSweep] | None:
    """The one move that can be the whole sweep, if the model has nothing that it leaves out."""
    is_plain = (
        model.prior.is_learned
        and model.prior.n_rotating(model.n_factors) == model.n_factors
        and not model.further_terms
        and not model.process.parameter
        and not model.phylogeny
        and len(data.trees) == 1
        and not data.discrete.any()
        and not data.individuals
        and data.errors is None
    )
    if not is_plain:
        return None
    missing = 1 - data.observed.mean(axis=0)
    has_few_missing = missing.mean() <= _MOST_MISSING and missing.max() <= _MOST_MISSING_OF_A_TRAIT
    if data.n_taxa <= spectrum.MOST_TAXA and has_few_missing:
        return SpectralSweep
    is_large = data.n_taxa >= hamiltonian_move.FEWEST_TAXA_FOR_QUADRATIC
    is_cheap = data.observed.all() or is_sparse(data) or data.n_traits <= _MOST_DENSE_TRAITS
    has_root = model.process.is_brownian and not data.covariates
    if is_large and is_cheap and has_root and can_collapse(data, form_of(data, model)):
        return MarginalSweep
    return None


def whole_sweep(
    kind: type[WholeSweep] | None, chain: Workspace, hamiltonian: bool
) -> WholeSweep | None:
    """That move. Without the `hamiltonian`, a marginal sweep would have nothing left."""
    if kind is SpectralSweep:
        return SpectralSweep(chain, hamiltonian and can_collapse(chain.data, chain.form))
    return MarginalSweep(chain) if kind and hamiltonian else None


def built_sweep(
    chain: Workspace, model: Model, is_exact: bool, hamiltonian: bool
) -> tuple[Sweep, list[Move]]:
    """The sweep, and its ways to draw the factors given part of the own evolution."""
    of_terms = [move for term in model.terms_on(chain.data) for move in term.moves(chain)]
    moves = [move for move in of_terms if move.stage != Stage.FACTORS]
    moves.append(TraitSds(chain) if chain.errors is None else TraitSdsWithErrors(chain))
    moves += [Regressions(chain), OwnRedraw(chain)]
    if model.n_factors:
        moves.append(Basis(chain))

    on_table = [move for move in moves if isinstance(move, TableMove)]
    is_lean = hamiltonian and _needs_only_collapsed(chain, model)
    if is_lean:
        on_table.append(TableMeans(chain))
    collapsed = _collapsed(chain, model, hamiltonian, on_table)
    if is_lean:
        for move in moves:
            move.period = 1 if move.is_redraw else _PERIOD_BESIDE_COLLAPSED
    if collapsed:
        moves = [*(move for move in moves if move not in on_table), collapsed]
    # The terms' own draws of the factors take the place of the usual one.
    factor_draws = [move for move in of_terms if move.stage == Stage.FACTORS]
    if not factor_draws and model.n_factors:
        factor_draws = [PartlyCentredFactors(chain)]
    # The collapsed move draws the factors by itself, but mixes slowly in what it fills in.
    if not collapsed or collapsed.fills_in:
        moves += factor_draws

    updated = {name for move in moves for name in move.updates}
    if chain.process.moves and "tree" not in updated:
        moves.append(ProcessMove(chain, is_exact))
    moves += _general_moves(chain, model, is_exact, updated)
    if is_exact:
        moves.append(ExactRedraw(chain))
    return Sweep(moves, _latent(chain), (Latent.FACTORS, Latent.SHARED)), factor_draws


def _needs_only_collapsed(chain: Workspace, model: Model) -> bool:
    """Whether that step can move every parameter, so that the others add little for their cost."""
    data = chain.data
    return (
        chain.shared_noise is not None
        and can_collapse(data, chain.form)
        and model.prior.is_learned
        and not model.terms
        and not data.discrete.any()
        and chain.errors is None
        and chain.state.coefficients.size <= _MOST_JOINT_COEFFICIENTS
    )


def _collapsed(
    chain: Workspace, model: Model, hamiltonian: bool, on_table: list[TableMove]
) -> Collapsed | None:
    if not can_collapse(chain.data, chain.form):
        return None
    # The table that it fills in holds the means fixed, and a user's term's may follow the process.
    is_alone = len(chain.data.trees) == 1 and not model.terms
    return Collapsed(
        chain,
        hamiltonian=hamiltonian,
        moves_process=chain.process.moves and is_alone,
        tree_varies=model.phylogeny is not None,
        on_table=on_table,
    )


def _general_moves(
    chain: Workspace, model: Model, is_exact: bool, updated: set[str]
) -> Iterator[Move]:
    for term in model.terms:
        for each in term.parameters(chain.data):
            if each.name not in updated and each.size and np.any(each.free):
                yield GeneralMove(chain, is_exact, each, _log_prior(term, each, chain.data))


def _log_prior(
    term: Term, parameter: Parameter, data: Data
) -> Callable[[dict[str, Floats]], float]:
    """All of the term's log prior that depends on this parameter."""
    if not overrides(term, "log_prior"):
        # SciPy takes longer to make a distribution anew than the likelihood takes.
        return lambda values: float(parameter.log_prior(values[parameter.name]))
    return lambda values: float(sum(term.log_prior(data, values).values()))


def _latent(chain: Workspace) -> list[Latent]:
    latent = [Latent.OWN]
    if chain.form.n_factors:
        latent += [Latent.FACTORS, Latent.SHARED]
    if chain.form.n_tip_factors:
        latent.append(Latent.TIP_SCORES)
    return latent
