"""The two kinds of Gibbs chain, with all that differs between them. One function chooses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ...data import Data
from ...likelihood import passes
from ...model import Mode, Model
from ...model.likelihood import form_of
from ...model.presets import PAPER
from ...moves.interwoven import spectral
from ...moves.interwoven.collapsed import can_collapse, is_sparse
from ...moves.interwoven.regression import draw_own
from ...moves.interwoven.whole_sweeps import SpectralSweep
from ..pilot.modes import find_modes
from .interwoven_chain import InterwovenChain
from .interwoven_pilot import find_modes_by_chains
from .interwoven_sweep import whole_sweep_for
from .paper_chain import PaperChain
from .rival_starts import find_mode_from_rivals

_WIDE_DRAW = 3000
# With this many numbers in a draw, the paper's quick sweeps are cheaper than the draws' memory.
_VERY_WIDE_DRAW = 15_000


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A kind of chain.

    Attributes:
        find_modes: Its pilot, which NUTS starts from too.
        draws_per_time: Gives, for the numbers in a draw, the draws to keep per correlation time.
        most_thinning: The most sweeps in a draw.
        wide_draw: With more numbers in a draw, the first look at convergence comes later.
        looks_often: Whether its draws cost so much more than their diagnostics that a fit had
            better judge them often than make too many.
        copies_of_cells: How many copies of the table each chain holds.
        rivals_nuts: Whether NUTS can be the faster. Where not, Stan's program is only a reference.
        first_kernels: Every fit uses one of these early, and only the first has to compile it.
        rehearsal: Gives the key, in `REHEARSALS`, of what such a fit compiles last.
        sampling: Gives its name in a methods paragraph, given a way to cite.
        integrated: What that paragraph says that Stan integrates out.
    """

    chain: type[PaperChain] | type[InterwovenChain]
    find_modes: Callable[..., list[Mode]]
    draws_per_time: Callable[[int], float]
    wide_draw: int
    most_thinning: int = 25
    looks_often: bool
    copies_of_cells: int
    rivals_nuts: bool
    first_kernels: tuple[Any, ...]
    rehearsal: Callable[[Data, Model], str]
    sampling: Callable[[Callable[[str], str]], str]
    integrated: str


def _interwoven_draws_per_time(width: int) -> float:
    if width > _VERY_WIDE_DRAW:
        # Such draws fill memory, and weak factors drift more slowly than a warm-up can show.
        return 1
    # The warm-up overstates the time of the slowest of thousands of quantities, about threefold.
    return 6 if width > _WIDE_DRAW else 2


def _interwoven_rehearsal(data: Data, model: Model) -> str:
    is_spectral = whole_sweep_for(data, model) is SpectralSweep
    if not can_collapse(data, form_of(data, model)):
        return "wide" if is_spectral else "many"
    if is_spectral:
        return "spectral"
    return "sparse" if is_sparse(data) else "few"


_PAPERS = Scheme(
    chain=PaperChain,
    find_modes=find_modes,
    draws_per_time=lambda width: 2 / 3 if width > _VERY_WIDE_DRAW else 4,
    wide_draw=_VERY_WIDE_DRAW,
    looks_often=False,
    copies_of_cells=0,
    rivals_nuts=True,
    first_kernels=(passes.tip_messages,),
    rehearsal=lambda data, model: "paper",
    sampling=lambda cite: (
        f"a Gibbs sampler that draws all factors jointly ({cite('method')}), with moves that "
        f"transform factors and loadings together ({cite('moves')})"
    ),
    integrated="the factors",
)
_INTERWOVEN = Scheme(
    chain=InterwovenChain,
    find_modes=find_modes_by_chains,
    draws_per_time=_interwoven_draws_per_time,
    wide_draw=_WIDE_DRAW,
    looks_often=True,
    copies_of_cells=9,
    rivals_nuts=False,
    first_kernels=(draw_own, spectral.sweeps),
    rehearsal=_interwoven_rehearsal,
    sampling=lambda cite: (
        "a Markov chain that alternates Gibbs and Metropolis steps under several "
        f"parameterisations ({cite('interweaving')})"
    ),
    integrated="all evolution",
)
# Its sweeps are dear, so a fit that cannot converge must reach its cap on draws sooner.
_WITH_RIVALS = replace(_INTERWOVEN, find_modes=find_mode_from_rivals, most_thinning=4)


def scheme_for(model: Model) -> Scheme:
    """The paper's tuned sweep serves the paper's list of terms, and no other."""
    if model.preset is PAPER:
        return _PAPERS
    return _WITH_RIVALS if model.shared_noise or model.has_rates else _INTERWOVEN
