"""Whether the mixed model's answers are right, over many simulated data sets on the Anolis tree."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import pystanpfa as pfa
from pystanpfa.data import Data
from pystanpfa.selection.result import rivals

from .cells import real_data
from .results import Record
from .targets import Target, figure

N_SETS = 20
QUIET: dict[str, Any] = {"seed": 1, "progress": False, "jobs": 1}


def simulated(seed: int, n_shared: int, **options: Any) -> pfa.Simulation:
    """Ten traits with own sd 1 and noise sd 0.3, of which some have a loading of 1 on a factor."""
    loadings = [[1.0] * n_shared + [0.0] * (10 - n_shared)]
    truth: dict[str, Any] = {"loadings": loadings, "own_sd": 1.0, "precision": 0.3**-2} | options
    return pfa.simulate(
        real_data("anolis").tree, model="mixed", standardize="each", seed=seed, **truth
    )


def _correlations(n_shared: int, model: str) -> Record:
    truth = np.where(np.triu_indices(10, 1)[1] < n_shared, 0.5, 0.0)
    fits = [
        pfa.fit(simulated(seed, n_shared).data, 2, model=model, **QUIET) for seed in range(N_SETS)
    ]
    mean, lower, upper = np.array(
        [fit.correlations()[["mean", "lower", "upper"]] for fit in fits]
    ).T
    error, missed = np.abs(mean.T - truth), (truth < lower.T) | (truth > upper.T)
    limits = (10, 0.1, 0.15) if model == "mixed" else (None,) * 3
    figures = [
        figure("intervals that miss", 100 * missed.mean(), "%", limits[0]),
        figure("mean error", error.mean(), "", limits[1]),
    ]
    if n_shared:
        figures.append(figure("on the correlated pairs", error[:, truth > 0].mean(), "", limits[2]))
    return {"figures": figures, "converged": all(fit.converged for fit in fits)}


def _choices(counts: range, n_sets: int, *truth: Any, **options: Any) -> list[pfa.Selection]:
    sets = (simulated(seed, *truth, **options).data for seed in range(n_sets))
    return [pfa.select(data, counts, model="mixed", **QUIET) for data in sets]


def _choosing_none() -> Record:
    choices = _choices(range(3), N_SETS, 0)
    clear = sum(bool(x.best.n_factors) and 0 not in rivals(x.table) for x in choices)
    figures = [
        figure("a factor clearly preferred in", clear, f"of {N_SETS}", 2),
        figure("none best in", sum(not x.best.n_factors for x in choices), f"of {N_SETS}"),
    ]
    return {"figures": figures}


def _choosing_with_binary_traits() -> Record:
    loadings = 2 * np.kron(np.eye(2), np.ones(5))
    choices = _choices(range(4), 10, 0, loadings=loadings, binary=10, intercept=0)
    found = np.array([choice.best.n_factors for choice in choices])
    counts = {"fewer": found < 2, "two": found == 2, "more": found > 2}
    clear = [x.best.n_factors > 2 and 2 not in rivals(x.table) for x in choices]
    counts["clearly more"] = np.array(clear)
    return {"figures": [figure(f"{name} in", int(x.sum()), "of 10") for name, x in counts.items()]}


def _rare_trait(model: str) -> Record:
    imputed = []
    for seed in range(N_SETS):
        data, rng = simulated(seed, 5).data, np.random.default_rng(seed)
        values = data.measured.copy()
        values[:, -1] = rng.permutation(np.r_[np.ones(8), np.zeros(72), np.full(20, np.nan)])
        traits = (*data.traits[:-1], replace(data.traits[-1], kind="binary", levels=("0", "1")))
        rare = Data.from_arrays(values, data.tree, traits)
        imputed.append(pfa.fit(rare, 2, model=model, draws=250, **QUIET).impute()["mean"].mean())
    summaries = {"mean": np.mean(imputed), "least": min(imputed), "most": max(imputed)}
    return {"figures": [figure(name, 100 * x, "%") for name, x in summaries.items()]}


def _case(title: str, measure: Callable[..., Record], *arguments: Any) -> Target:
    return Target(title, lambda _: measure(*arguments))


_NAMES = {"mixed": "mixed", "paper": "the paper's"}
CASES = {
    f"{kind}-{model}": _case(f"{title}: {name}", measure, *arguments, model)
    for kind, title, measure, arguments in (
        ("independent", "Correlations of independent traits", _correlations, [0]),
        ("shared", "Correlations where five traits share a factor", _correlations, [5]),
        ("rare", "Imputed frequency of a trait that a tenth have", _rare_trait, []),
    )
    for model, name in _NAMES.items()
} | {
    "choosing-none": _case("Choosing 0 to 2 factors for independent traits", _choosing_none),
    "choosing-binary": _case(
        "Choosing 0 to 3 factors for binary traits that have two", _choosing_with_binary_traits
    ),
}
QUICK = ("independent-*",)


def measure_case(name: str) -> Record:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return CASES[name].measure(Path())
