"""How many taxa it takes to find a factor, over simulated data sets of several sizes."""

from __future__ import annotations

import warnings

import numpy as np

import pystanpfa as pfa

from . import tables
from .results import Record

N_SETS, N_TRAITS, N_SHARED = 20, 10, 5
# With an own sd of 1, these loadings correlate the traits that share the factor at 0.5, 0.2 and 0.
LOADINGS = {"strong": 1.0, "weak": 0.5, "none": 0.0}
CASES = {f"{kind}-{n}": (kind, n) for kind in LOADINGS for n in (15, 30, 60, 120, 240)}
QUICK = ("strong-15",)


def _correlation(kind: str) -> float:
    return LOADINGS[kind] ** 2 / (LOADINGS[kind] ** 2 + 1)


def _one_set(kind: str, n_taxa: int, seed: int) -> list[float]:
    """Whether the factor is found, then the means over the pairs of traits that share it."""
    data = pfa.simulate(
        n_taxa,
        model="mixed",
        loadings=[[LOADINGS[kind]] * N_SHARED + [0.0] * (N_TRAITS - N_SHARED)],
        own_sd=1.0,
        precision=0.3**-2,
        standardize="each",
        seed=seed,
    ).data
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = pfa.fit(data, 1, model="mixed", chains=2, draws=200, seed=1, progress=False, jobs=1)
    pairs = fit.correlations(data.trait_names[:N_SHARED])
    mean, lower, upper = pairs[["mean", "lower", "upper"]].to_numpy().T
    truth = _correlation(kind)
    by_pair = [mean, upper - lower, lower > 0, (lower <= truth) & (truth <= upper)]
    return [float(fit.n_effective_factors), *np.mean(by_pair, axis=1).tolist()]


def measure_case(name: str) -> Record:
    return {"sets": [_one_set(*CASES[name], seed) for seed in range(N_SETS)]}


def row(name: str, record: Record) -> tables.Row:
    kind, n_taxa = CASES[name]
    found, mean, width, detected, covered = np.mean(record["sets"], axis=0)
    n_sets = len(record["sets"])
    return {
        "True correlation": f"{_correlation(kind):.1f}",
        "Taxa": str(n_taxa),
        "Factor in effect": f"{round(found * n_sets)} of {n_sets}",
        "Mean estimate": f"{mean:.2f}",
        "Width of its interval": f"{width:.2f}",
        "Intervals above zero": f"{detected:.0%}",
        "Intervals that contain the truth": f"{covered:.0%}",
    }
