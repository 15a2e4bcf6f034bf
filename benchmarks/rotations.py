"""What the rotations recover, what aligning does to noise, and fits with many factors."""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.results.rotation import ROTATIONS

from .cells import real_data
from .results import Record
from .targets import Target, figure, fit_of, real

N_SETS = 20
QUIET: dict[str, Any] = {"seed": 1, "progress": False, "jobs": 1}
SIMPLE: Floats = np.eye(3).repeat(5, axis=1)
ONE_FACTOR = np.array([[1.0] * 6 + [0.0] * 6])


def mean_loadings(fit: pfa.Fit, column: str = "mean") -> Floats:
    return fit.loadings()[column].to_numpy().reshape(fit.model.n_factors, -1)


def cosines(one: Floats, other: Floats) -> Floats:
    """Between each row of one matrix and each of the other."""
    one, other = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (one, other))
    return one @ other.T


def phylogenetic_pca(data: Data) -> Floats:
    """The axes, as rows, of the traits' covariance by generalised least squares."""
    tree = data.tree
    below = np.eye(tree.n_nodes, tree.n_tips)
    for node, parent in enumerate(tree.parent[:-1]):
        below[parent] += below[node]
    shared_paths = below[:-1].T @ (tree.branch_lengths[:-1, None] * below[:-1])
    whitening = np.linalg.inv(np.linalg.cholesky(shared_paths))
    ones, values = whitening.sum(axis=1), whitening @ data.values
    centred = values - np.outer(ones, ones @ values) / (ones @ ones)
    return np.linalg.svd(centred, full_matrices=False)[2]


def _turtles(_: Path) -> Record:
    data = real_data("turtles")
    fit = pfa.fit(data, 10, **QUIET)
    rotated = fit.rotate("realized")
    before, after = (x.identification()["agreement"].to_numpy() for x in (fit, rotated))
    to_pca = np.abs(np.diag(cosines(mean_loadings(rotated)[:3], phylogenetic_pca(data)[:3])))
    figures = [
        figure("best agreement unrotated", before.max(), ""),
        figure("1 - least agreement of the first four", 1 - after[:4].min(), "", 0.2),
        figure("1 - least cosine with PCA of the first three", 1 - to_pca.min(), "", 0.2),
    ]
    return {"figures": figures, "converged": rotated.converged}


def recovery(fit: pfa.Fit, truth: Floats) -> tuple[Floats, float]:
    """Each true factor's cosine with its match, and the share of loadings in their intervals."""
    from scipy.optimize import linear_sum_assignment

    between = cosines(mean_loadings(fit), truth)
    ours, theirs = linear_sum_assignment(np.abs(between), maximize=True)
    matched = truth[theirs] * np.sign(between[ours, theirs])[:, None]
    lower, upper = (mean_loadings(fit, name)[ours] for name in ("lower", "upper"))
    return np.abs(between[ours, theirs]), float(np.mean((lower <= matched) & (matched <= upper)))


def _simulated(model: str, loadings: Floats, seed: int) -> Data:
    own: dict[str, Any] = {"own_sd": 0.5} if model == "mixed" else {}
    return pfa.simulate(100, model=model, loadings=loadings, precision=4.0, seed=seed, **own).data


def _simple_structure(model: str, _: Path) -> Record:
    fits = [pfa.fit(_simulated(model, SIMPLE, x), 3, model=model, **QUIET) for x in range(N_SETS)]
    rotated = [fit.rotate("varimax") for fit in fits]
    found, held = zip(*(recovery(fit, SIMPLE) for fit in rotated), strict=True)
    advised = [any("--rotate varimax" in x for x in fit.warnings) for fit in fits if fit.switching]
    figures = [
        figure("1 - least cosine", 1 - np.min(found), "", 0.05),
        figure("intervals that miss", 100 * (1 - np.mean(held)), "%", 10),
        figure("all three in effect in", sum(x.n_effective_factors == 3 for x in fits), "sets"),
        figure("varimax advised in", sum(advised), f"of {len(advised)} that mix"),
    ]
    return {"figures": figures, "converged": all(fit.converged for fit in rotated)}


def _noise(model: str, n_true: int, n_traits: int, _: Path) -> Record:
    """Three factors for data that have none, or one. What follows the true ones is noise."""
    raised, false, clear, widths = 0, 0, np.zeros(len(ROTATIONS)), np.zeros(len(ROTATIONS))
    for seed in range(N_SETS):
        truth = np.resize(ONE_FACTOR, (1, n_traits)) * n_true
        fit = pfa.fit(_simulated(model, truth, seed), 3, model=model, **QUIET)
        false += fit.n_effective_factors > n_true
        for i, rotated in enumerate(map(fit.rotate, ROTATIONS)):
            raised += rotated.n_effective_factors > fit.n_effective_factors
            table = rotated.loadings("both").query(f"factor > {n_true}")
            clear[i] += ((table["lower"] > 0) | (table["upper"] < 0)).mean() / N_SETS
            widths[i] += (table["upper"] - table["lower"]).mean()
    figures = [
        figure("rotations that raise the count", raised, "", 0),
        figure("a false factor in effect in", false, f"of {N_SETS}"),
    ]
    for how, share, width in zip(ROTATIONS, clear, widths / widths[0], strict=True):
        figures += [figure(f"{how}: exclude zero", 100 * share, "%"), figure("width", width, "")]
    return {"figures": figures}


_NAMES = {"paper": "the paper's model", "mixed": "the mixed model"}
CASES = {
    "turtles-realized": Target("Turtles, K = 10: the realized factors", _turtles),
    "turtles-20": Target("Turtles, K = 20", fit_of(real("turtles"), "--factors 20", 180, 2000)),
    "turtles-20-mixed": Target(
        "Turtles, K = 20, the mixed model",
        fit_of(real("turtles"), "--factors 20 --model mixed", 1800),
    ),
}
for _model, _name in _NAMES.items():
    CASES |= {
        f"varimax-{_model}": Target(
            f"Varimax on three equal factors: {_name}", partial(_simple_structure, _model)
        ),
        f"none-{_model}": Target(f"No shared factor: {_name}", partial(_noise, _model, 0, 12)),
        f"surplus-{_model}": Target(
            f"Two surplus factors: {_name}", partial(_noise, _model, 1, 12)
        ),
    }
CASES["none-wide"] = Target(
    "No shared factor in 200 traits: the paper's model", partial(_noise, "paper", 0, 200)
)
QUICK = ("varimax-paper",)


def measure_case(name: str) -> Record:
    ignoring = warnings.catch_warnings(action="ignore", category=UserWarning)
    with ignoring, TemporaryDirectory() as folder:
        return CASES[name].measure(Path(folder))
