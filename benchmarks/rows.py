"""Covariates, individuals and known errors: whether the answers are right, and their time."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.progress import Progress
from pystanpfa.data import Data
from pystanpfa.inference.execution import single_threaded_blas
from pystanpfa.inference.gibbs.interwoven_chain import InterwovenChain
from pystanpfa.inference.search import search_modes
from pystanpfa.inference.settings import Settings
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model import Model

from .cells import local_files, real_data
from .results import Record
from .targets import Target, figure, whole_fit_of

_COVARIATE_SETS, _SIZE_SETS = 100, 20
_SHORT: dict[str, Any] = {"chains": 2, "draws": 300, "seed": 1, "progress": False, "jobs": 1}
_SNAKES = ["--individuals", "--covariates", "Habit,sex", "--log", "all"]


def _fitted(data: Data, n_factors: int, **options: Any) -> pfa.Fit:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return pfa.fit(data, n_factors, model="mixed", **(_SHORT | options))


def _coverage(folder: Path) -> Record:
    tree, held = real_data("anolis").tree, []
    for seed in range(_COVARIATE_SETS):
        effects = np.random.default_rng(seed).normal(0, 0.5, (2, 10)) * [[0], [1]]
        truth = pfa.simulate(
            tree, 10, 1, covariates=2, coefficients=effects, standardize="each", seed=seed
        )
        table = _fitted(truth.data, 1).coefficients()
        held.append((table["lower"] <= effects.ravel()) & (effects.ravel() <= table["upper"]))
    none, some = 100 * np.reshape(held, (-1, 2, 10)).mean(axis=(0, 2))
    return {"figures": [figure("with no effect", none, "%"), figure("with one", some, "%")]}


def _size_factor(how: str, folder: Path) -> Record:
    tree, found, correlations = real_data("anolis").tree, 0, []
    sizes = {"individuals": 3, "within_loadings": 1, "own_sd": 1, "precision": 25}
    for seed in range(_SIZE_SETS):
        data = pfa.simulate(tree, 8, 0, **sizes, standardize="each", seed=seed).data  # type: ignore[arg-type]
        fit = _fitted(data.averaged() if how == "average" else data, 1)
        found += fit.n_effective_factors
        correlations.append(fit.correlations()["mean"].mean())
    figures = [
        figure("a factor in effect in", found, f"of {_SIZE_SETS}"),
        figure("mean correlation", float(np.mean(correlations)), ""),
    ]
    return {"figures": figures}


def _lizards(folder: Path) -> Record:
    files = local_files("lizards", "max_bf.csv", "lepidosaur-tree-plus.nex")
    data = pfa.load(*files, columns="max_bf", covariates="max_svl", log="all")
    fit = _fitted(data, 0, chains=4, draws=2000)
    slope = fit.coefficients().iloc[0]
    signal = fit.variance_shares().query("measure == 'signal'")["mean"].item()
    values = {"slope": slope["mean"], "sd": slope["sd"], "signal": signal}
    return {"figures": [figure(name, value, "") for name, value in values.items()]}


def _snakes(folder: Path) -> list[str]:
    files = pfa.datasets.fetch("snakes")
    codes = [word for code in files.options["na"] for word in ("--na", code)]
    return [str(files.traits), str(files.tree), *_SNAKES, *codes]


def _sweeper(n_individuals: int) -> Callable[[], float]:
    options: dict[str, Any] = {"covariates": 2, "se": 0.1, "missing": 0.1, "seed": 1}
    data = pfa.simulate(200, 10, 3, individuals=n_individuals, **options).data
    model = Model(3, mixed=pfa.Mixed())
    mode = search_modes(data, model, Settings(seed=1), Progress(), max_starts=1)[0]
    chain = InterwovenChain(data, model, Observations(data.values), mode, np.random.default_rng(1))
    chain.run(np.empty((80, chain.layout.width)), 1, adapt=True)

    def timed() -> float:
        began = time.process_time()
        chain.run(np.empty((10, chain.layout.width)), 1)
        return (time.process_time() - began) / 10

    return timed


def _growth(folder: Path) -> Record:
    with single_threaded_blas():
        few, many = _sweeper(10), _sweeper(100)
        pairs = [(few(), many()) for _ in range(9)]
    ratio, seconds = median(b / a for a, b in pairs), median(b for _, b in pairs)
    return {"figures": [figure("", ratio, "times", 12), figure("at", 1000 * seconds, "ms")]}


CASES = {
    "lizards": Target(
        "Log bite force on log length in 161 lizards (published: 2.570, 0.127 and 0.95)", _lizards
    ),
    "coverage": Target(
        f"95% intervals that hold a covariate's true effect, of {10 * _COVARIATE_SETS:,} each",
        _coverage,
    ),
    "individuals": Target(
        "Size within taxa, with `--individuals`", partial(_size_factor, "individuals")
    ),
    "average": Target("The same data with `--average`", partial(_size_factor, "average")),
    "snakes": Target(
        "The snakes (1,225 x 22), K = 3, from the files to the report",
        whole_fit_of(_snakes, "--factors 3", 60, 2000),
    ),
    "growth": Target("A sweep of 20,000 rows against 2,000, on 200 taxa", _growth),
}
QUICK = ("lizards",)


def measure_case(name: str) -> Record:
    _fitted(pfa.simulate(20, 4, 1, covariates=1, individuals=2, seed=1).data, 1, draws=20)
    with TemporaryDirectory() as folder:
        return CASES[name].measure(Path(folder))
