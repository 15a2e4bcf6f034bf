"""The data sets of the comparison with BEAST, and how BEAST is started and timed on each."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from pystanpfa import datasets
from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.errors import InputError
from pystanpfa.io.loader import load

from .synthetic import simulate

# BEAST's CPU seconds by (taxa, traits): enough for an ESS of 50 where that takes under a minute.
# With 1,000 traits and 500 taxa or more it would take hours, so those get enough for a bound.
BEAST_SECONDS = {
    (50, 10): 6, (50, 100): 6, (50, 1000): 6,
    (100, 10): 6, (100, 100): 12, (100, 1000): 30,
    (500, 10): 12, (500, 100): 50, (500, 1000): 20,
    (1000, 10): 35, (1000, 100): 45, (1000, 1000): 20,
}  # fmt: skip
# Java takes this long to compile BEAST's inner loops; until then it is up to 7 times slower.
BURN_IN_SECONDS = 10


@dataclass(frozen=True)
class Cell:
    """One data set and number of factors. `dataset` names a real one."""

    n_taxa: int
    n_traits: int
    n_factors: int
    beast_seconds: float
    burn_in_seconds: float = BURN_IN_SECONDS
    dataset: str | None = None

    @property
    def name(self) -> str:
        return self.dataset or f"{self.n_taxa}x{self.n_traits}x{self.n_factors}"

    def data(self) -> Data:
        if self.dataset:
            return real_data(self.dataset)
        return simulate(self.n_taxa, self.n_traits, self.n_factors).data

    def start(self) -> tuple[Floats, Floats]:
        """Loadings and precisions near the posterior, found without the samplers under test."""
        if self.dataset:
            _, norms, directions = np.linalg.svd(np.nan_to_num(self.data().values), False)
            loadings = (norms[:, None] * directions)[: self.n_factors] / np.sqrt(self.n_taxa)
            return loadings, np.full(self.n_traits, 2.0)
        truth = simulate(self.n_taxa, self.n_traits, self.n_factors)
        # Stretching a row and shrinking its factor fits as well, so the priors set the stretch.
        # It is BEAST's slowest direction: start at its mode, the root of a quadratic.
        square, excess = (truth.loadings**2).sum(axis=1), self.n_traits - self.n_taxa
        stretch = np.sqrt((excess + np.sqrt(excess**2 + 4 * square * self.n_taxa)) / (2 * square))
        return stretch[:, None] * truth.loadings, truth.precision


GRID = tuple(
    Cell(n, p, k, seconds) for ((n, p), seconds), k in product(BEAST_SECONDS.items(), (1, 2, 4))
)
REAL = (
    Cell(30, 10, 2, 6, dataset="aquilegia"),
    Cell(154, 82, 3, 20, dataset="yeast"),
    Cell(3691, 11, 3, 200, burn_in_seconds=25, dataset="mammals"),
)
CELLS = {cell.name: cell for cell in GRID + REAL}


# `datasets` cannot download these. They are from the repositories gilles-didier/cauphy (Mahler et
# al. 2013), revbayes/revbayes.github.io and picrust/picrust2 (Douglas et al. 2020).
_LOCAL = {
    "anolis": ("GA_Anolis_traits.csv", "GA_Anolis_MCC.tre"),
    "primates": ("primates_cont_traits.nex", "primates_tree.nex"),
    "prokaryotes": ("pheno.txt.gz", "pro_ref.tre"),
}


def local_files(name: str, traits: str, tree: str) -> tuple[Path, Path]:
    """The files of a data set that `datasets` does not download."""
    if not (folder := os.environ.get("PYSTANPFA_DATA")):
        raise InputError(f"set PYSTANPFA_DATA to a folder with {name}/{traits}.")
    return Path(folder, name, traits), Path(folder, name, tree)


def real_data(name: str) -> Data:
    """A published data set. Aquilegia has its binary traits only as "aquilegia_binary"."""
    if name == "prokaryotes":
        files = local_files(name, *_LOCAL[name])
        return load(*files, binary=load(*files).trait_names)
    if name in _LOCAL:
        return load(*local_files(name, *_LOCAL[name]))
    if name == "aquilegia":
        return datasets.load(name, exclude=datasets.fetch(name).options["binary"])
    return datasets.load(name.removesuffix("_binary"))


def fingerprint(data: Data) -> str:
    """Tells whether a stored result is of these data, whatever the order of the taxa."""
    values = np.nan_to_num(data.values[np.argsort(data.taxa)])
    # Adding zero turns -0.0 into 0.0.
    return hashlib.sha256((values.round(4) + 0.0).tobytes()).hexdigest()[:16]
