"""Rphylopars, MCMCglmm and phytools on our data, where `Rscript` is on the PATH and has them."""

from __future__ import annotations

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.errors import InputError

from .inputs import write_inputs
from .processes import measure

_START = """
arguments <- commandArgs(TRUE)
suppressMessages(library({package}))
traits <- read.csv(arguments[1])
names(traits) <- c("species", paste0("y", seq_len(ncol(traits) - 1)))
tree <- ape::read.tree(arguments[2])
keep <- function(x) write.table(x, arguments[3], row.names = FALSE, col.names = FALSE)
set.seed(1)
"""
_RPHYLOPARS = """
fitted <- phylopars(traits, tree, skip_optim = {skip_optim})
keep(cbind(fitted$anc_recon[traits$species, ], fitted$anc_var[traits$species, ]))
"""
# Every pair of traits has a covariance of its own, and each trait has its noise.
_MCMCGLMM = """
p <- ncol(traits) - 1
traits$animal <- traits$species
response <- as.formula(paste0("cbind(", paste0("y", 1:p, collapse = ", "), ") ~ trait - 1"))
prior <- list(G = list(G1 = list(V = diag(0.01, p), nu = p)), R = list(V = diag(p), nu = 0.002))
began <- proc.time()
fitted <- MCMCglmm(response, random = ~ us(trait):animal, rcov = ~ idh(trait):units,
  family = rep("gaussian", p), pedigree = tree, prior = prior, data = traits,
  nitt = {iterations}, burnin = {iterations} %/% 10, thin = 2, verbose = FALSE)
keep(cbind(sum((proc.time() - began)[1:2]), fitted$VCV[, 1:(p * p)]))
"""
_PHYL_PCA = """
values <- scale(as.matrix(traits[-1]))
rownames(values) <- traits$species
fitted <- phyl.pca(tree, values, method = "BM", mode = "cov")
keep(cbind(diag(fitted$Eval), t(fitted$Evec)))
"""


def phyl_pca(data: Data, *, limit: float) -> tuple[Floats, Floats]:
    """The variances, and the axes as rows, of the standardised traits under Brownian motion."""
    rows = _run("phytools", _PHYL_PCA, data, limit)
    return rows[:, 0], rows[:, 1:]


def rphylopars(data: Data, *, skip_optim: bool, limit: float) -> tuple[Floats, Floats]:
    """The mean and sd of every cell under Brownian motion, on the scale of `data.measured`."""
    code = _RPHYLOPARS.format(skip_optim=str(skip_optim).upper())
    mean, variance = np.split(_run("Rphylopars", code, data, limit), 2, axis=1)
    return mean, np.sqrt(np.maximum(variance, 0))


def mcmcglmm(data: Data, iterations: int, limit: float) -> tuple[Floats, float]:
    """One chain of the evolutionary covariance (draw, trait, trait), and its CPU seconds."""
    rows = _run("MCMCglmm", _MCMCGLMM.format(iterations=iterations), data, limit)
    return rows[:, 1:].reshape(len(rows), data.n_traits, -1), float(rows[0, 0])


def _run(package: str, code: str, data: Data, limit: float) -> Floats:
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise InputError(
            f"there is no R with {package}. conda-forge has it as r-{package.lower()}."
        )
    with TemporaryDirectory() as name:
        script, result = Path(name, "peer.R"), Path(name, "result.txt")
        script.write_text(_START.format(package=package) + code, encoding="utf-8")
        files = write_inputs(data, Path(name))
        measure(["Rscript", script, *files, result], limit=limit)
        return np.genfromtxt(result, ndmin=2)
