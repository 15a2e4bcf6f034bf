"""Tiny fits of every kind, which between them make Numba compile all that a fit can need."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..analysis import fit
from ..base.progress import Progress
from ..data import Data
from ..data.sequences import Sequences
from ..inference.gibbs.paper_chain import LEAST_PROBIT_CELLS
from ..model import Independent, Shrinkage
from ..moves.interwoven.hamiltonian import FEWEST_TAXA_FOR_QUADRATIC
from ..report.outputs import result_tables
from ..selection.cross_validation import select
from ..simulation import simulate

_TAXA = 20
# The Gibbs sweep is compiled anew for each of these, with and without discrete traits.
_PRIORS = (Independent(), Independent("triangular"), Shrinkage(), Independent("hybrid"))
_BRIEF: dict[str, Any] = {"chains": 1, "draws": 10, "seed": 1, "jobs": 1, "progress": False}


def compile_all(progress: Progress) -> None:
    """Make each of the fits and its tables, and compare a few models."""
    cases = list(_cases())
    progress.stage("Compiling", len(cases) + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for data, options in cases:
            made = fit(data, **{"n_factors": 2, "sampler": "gibbs", **options, **_BRIEF})
            list(result_tables(made, imputations=1))
            progress.advance()
        fit(_data(5, 0.1), 2, **_BRIEF).rotate("realized")
        select(_data(5, 0.1, ordinal=1), 1, model=["paper", "mixed", "full"], folds=2, **_BRIEF)
        progress.advance()


def _cases() -> Iterator[tuple[Data, dict[str, Any]]]:
    for prior, n_discrete in product(_PRIORS, (0, 1)):
        yield _data(5, 0.1, ordinal=n_discrete), {"prior": prior}
    # The mixed model has other moves for complete tables, many missing cells and many traits.
    for prior, size in zip(_PRIORS, ((5, 0.1), (5, 0.6), (35, 0.1), (5, 0.0)), strict=True):
        yield _data(*size, ordinal=1), {"model": "mixed", "prior": prior, "process": "ou"}
    for n_traits in (5, 35):
        yield _data(n_traits, 0.1), {"model": "mixed", "warmup": 12}
    # Both models have a move that only large tables get.
    for missing in (0.0, 0.6):
        large = _data(5, missing, n_taxa=FEWEST_TAXA_FOR_QUADRATIC, ordinal=int(not missing))
        yield large, {"model": "mixed", "warmup": 12}
    yield from _of_the_front_door()
    yield _data(50, 0.0, n_taxa=LEAST_PROBIT_CELLS // 50, binary=50), {"warmup": 0}
    yield _data(5, 0.1, covariates=1, individuals=2), {}
    states = 1 << np.random.default_rng(1).integers(4, size=(_TAXA, 20))
    yield replace(_data(5, 0.1), sequences=Sequences(states)), {"warmup": 5}


def _of_the_front_door() -> Iterator[tuple[Data, dict[str, Any]]]:
    """Its moves differ for complete tables, many missing cells, many traits and many taxa."""
    options = {"n_factors": None, "warmup": 12}
    for size in ((5, 0.0), (5, 0.6), (35, 0.1)):
        yield _data(*size), options
    yield _data(5, 0.1, ordinal=1), options | {"process": "ou"}
    yield _data(5, 0.1, covariates=1, individuals=2), options
    for missing in (0.0, 0.6):
        yield _data(5, missing, n_taxa=FEWEST_TAXA_FOR_QUADRATIC), options


def _data(n_traits: int, missing: float, n_taxa: int = _TAXA, **options: Any) -> Data:
    return simulate(n_taxa, n_traits, missing=missing, seed=1, **options).data
