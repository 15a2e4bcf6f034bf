"""The benchmarks whose cases each give one record."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from . import (
    arithmetic,
    full,
    imputation,
    landmarks,
    mixed,
    pca,
    rotations,
    rows,
    sample_size,
    samplers,
    tables,
    targets,
    trials,
)
from .results import Record


@dataclass(frozen=True)
class Suite:
    summary: str
    cases: Collection[str]
    quick: Collection[str]
    measure: Callable[[str], Record]
    row: Callable[[str, Record], tables.Row]
    page: str = "performance.md"


SUITES = {
    "targets": Suite(
        "Wall time and peak memory against their targets.",
        targets.CASES,
        targets.QUICK,
        targets.measure_case,
        tables.target_row,
    ),
    "samplers": Suite(
        'Gibbs, NUTS and what "auto" picks.',
        samplers.CASES,
        samplers.QUICK,
        samplers.measure_case,
        tables.sampler_row,
    ),
    "arithmetic": Suite(
        "One sweep and one gradient against their arithmetic, and the stages of a fit.",
        arithmetic.CASES,
        arithmetic.QUICK,
        arithmetic.measure_case,
        tables.arithmetic_row,
    ),
    "trials": Suite(
        "Both models' answers on simulated traits that evolve on their own.",
        trials.CASES,
        trials.QUICK,
        trials.measure_case,
        partial(tables.target_row, cases=trials.CASES),
        "mixed.md",
    ),
    "imputation": Suite(
        "Both models' errors on cells that are hidden from real data.",
        imputation.CASES,
        imputation.QUICK,
        imputation.measure_case,
        imputation.row,
        "mixed.md",
    ),
    "rphylopars": Suite(
        "Rphylopars on the same cells, if R has it.",
        imputation.CASES,
        imputation.QUICK,
        imputation.measure_peer,
        imputation.peer_row,
        "mixed.md",
    ),
    "mixed": Suite(
        "The mixed model's time and memory.",
        mixed.CASES,
        mixed.QUICK,
        mixed.measure_case,
        partial(tables.target_row, cases=mixed.CASES),
        "mixed.md",
    ),
    "full": Suite(
        "The time and memory of a fit with no options.",
        full.CASES,
        full.QUICK,
        full.measure_case,
        partial(tables.target_row, cases=full.CASES),
        "full.md",
    ),
    "full-imputation": Suite(
        "The full and the mixed model's intervals for cells that are hidden from real data.",
        imputation.CASES,
        imputation.QUICK,
        full.measure_imputation,
        full.imputation_row,
        "full.md",
    ),
    "landmarks": Suite(
        "From a raw TPS file to a report.",
        landmarks.CASES,
        landmarks.QUICK,
        landmarks.measure_case,
        partial(tables.target_row, cases=landmarks.CASES),
        "landmarks.md",
    ),
    "rotations": Suite(
        "What the rotations recover, what they do to noise, and fits with many factors.",
        rotations.CASES,
        rotations.QUICK,
        rotations.measure_case,
        partial(tables.target_row, cases=rotations.CASES),
        "rotations.md",
    ),
    "rows": Suite(
        "Covariates, individuals and known errors.",
        rows.CASES,
        rows.QUICK,
        rows.measure_case,
        partial(tables.target_row, cases=rows.CASES),
        "covariates.md",
    ),
    "pca": Suite(
        "Our factors beside phytools' phylogenetic PCA, if R has it.",
        pca.CASES,
        pca.QUICK,
        pca.measure_case,
        pca.row,
        "other-methods.md",
    ),
    "sample-size": Suite(
        "How often a factor is found, by the number of taxa.",
        sample_size.CASES,
        sample_size.QUICK,
        sample_size.measure_case,
        sample_size.row,
        "choosing.md",
    ),
}
