"""Our factors beside the axes of phytools' phylogenetic PCA, on real data."""

from __future__ import annotations

import warnings

import numpy as np

import pystanpfa as pfa

from . import peers, tables
from .cells import real_data
from .results import Record
from .rotations import QUIET, cosines, mean_loadings

# The number of factors. The data are complete, which phytools needs.
CASES = {"aquilegia": 2, "anolis": 3}
QUICK = ("aquilegia",)


def measure_case(name: str) -> Record:
    data, n_factors = real_data(name), CASES[name]
    variances, axes = peers.phyl_pca(data, limit=300)
    record: Record = {"shares": (variances / variances.sum())[:n_factors].tolist()}
    for model in ("paper", "mixed"):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            loadings = mean_loadings(pfa.fit(data, n_factors, model=model, **QUIET))
        record[model] = np.abs(np.diag(cosines(loadings, axes))).tolist()
    return record


def row(name: str, record: Record) -> tables.Row:
    def listed(key: str, form: str) -> str:
        return ", ".join(format(value, form) for value in record[key])

    return {
        "Data, K": f"{name.capitalize()}, {CASES[name]}",
        "Each axis's share in `phyl.pca`": listed("shares", ".0%"),
        "Cosines, the paper's model": listed("paper", ".2f"),
        "Cosines, the mixed model": listed("mixed", ".2f"),
    }
