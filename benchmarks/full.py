"""The front door's time and memory, and its imputed values beside the mixed model's."""

from __future__ import annotations

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import pystanpfa as pfa
from pystanpfa.analysis import model_and_settings
from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.inference.execution import single_threaded_blas
from pystanpfa.inference.gibbs.interwoven_chain import InterwovenChain
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model import Mode
from pystanpfa.model.survey import Survey
from pystanpfa.simulation.trees import random_tree

from . import imputation, tables
from .results import Record
from .targets import Target, fit_of, median_seconds, real, sweep_growth, time_memory

_MISSED = 0.05
# The most that the interval score may be, over the mixed model's, and the masks for it.
_MOST_SCORE_RATIO = {"birds": 0.85, "mammals": 1.03}
_MASKS = {"aquilegia": 3, "anolis": 3, "primates": 2}
_SHORT_FIT: dict[str, Any] = {"chains": 1, "warmup": 300, "draws": 200, "seed": 1, "jobs": 1}


def time_sweep(n_taxa: int, n_traits: int) -> Record:
    """A sweep of the front door's model, on a complete table of plain noise."""
    rng = np.random.default_rng(1)
    data = Data.from_arrays(rng.normal(size=(n_taxa, n_traits)), random_tree(n_taxa, rng))
    model, _ = model_and_settings(data, None)
    seen = Observations(data.values)
    survey = Survey.of(seen, rng)
    start = {"loadings": rng.normal(0, 0.1, (model.n_factors, n_traits))}
    for term in model.terms_on(data):
        start |= term.start(data, survey)
    chain = InterwovenChain(data, model, seen, Mode(start), rng)
    draw = np.empty((1, chain.layout.width))
    with single_threaded_blas():
        # Some moves come only once in six sweeps.
        seconds = median_seconds(lambda: chain.run(draw, 6)) / 6
    n_bytes = 16 * data.values.nbytes
    return {"sweep": seconds, "bytes": n_bytes, **time_memory(n_bytes, data.tree.parent)}


def _front_door(name: str, title: str, seconds: float) -> Target:
    return Target(title, fit_of(real(name), "", seconds, 2000))


CASES = {
    "anolis": _front_door("anolis", "Anolis (100 x 12)", 15),
    "yeast": _front_door("yeast", "Yeast (154 x 82)", 60),
    "mammals": _front_door("mammals", "Mammals (3,691 x 11)", 180),
    "birds": _front_door("birds", "Birds (6,670 x 11)", 180),
    "turtles": _front_door("turtles", "Turtles (71 x 1,914)", 180),
    "taxa": Target(
        "A sweep of 50,000 x 11 against 5,000 x 11",
        sweep_growth(12, (5000, 11), (50_000, 11), timed=time_sweep),
    ),
}
QUICK = ("anolis",)


def measure_case(name: str) -> Record:
    with TemporaryDirectory() as folder:
        return CASES[name].measure(Path(folder))


def interval_score(truth: Floats, lower: Floats, upper: Floats) -> float:
    """Gneiting and Raftery's, for 95% intervals. Lower is better."""
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return float(np.mean(upper - lower + 2 / _MISSED * outside))


def _imputed(name: str, mask: int, n_factors: int | None, model: str) -> list[float]:
    data, hidden, truth = imputation.masked(name, mask)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = pfa.fit(data, n_factors, model=model, progress=False, **_SHORT_FIT)
    table = fit.impute()[["mean", "lower", "upper"]].to_numpy()
    mean, lower, upper = table[hidden[~data.observed]].T
    return [*imputation.scores(truth, mean, lower, upper), interval_score(truth, lower, upper)]


def measure_imputation(name: str) -> Record:
    masks = range(_MASKS.get(name, 1))
    return {
        "mixed": [_imputed(name, mask, imputation.CASES[name][0], "mixed") for mask in masks],
        "full": [_imputed(name, mask, None, "full") for mask in masks],
    }


def imputation_row(name: str, record: Record) -> tables.Row:
    mixed = np.mean(record["mixed"], axis=0)
    full = np.mean(record["full"], axis=0)
    ratio = full[2] / mixed[2]
    most = _MOST_SCORE_RATIO.get(name)
    is_calibrated = imputation.LEAST_INSIDE <= full[1] <= imputation.MOST_INSIDE
    return {
        "Data, K": f"{name.capitalize()}, {imputation.CASES[name][0]}",
        "Masks": str(len(record["full"])),
        "The mixed model": _cell(mixed),
        "The full model": _cell(full),
        "Ratio of the scores": f"{ratio:.2f}",
        "Target": f"{most:g}" if most else "",
        "Result": tables.verdict(ratio <= most and is_calibrated) if most else "",
    }


def _cell(figures: Floats) -> str:
    squares, inside, score = figures
    return f"{np.sqrt(squares):.3f}, {inside:.1%}, {score:.2f}"
