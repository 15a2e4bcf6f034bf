"""The least ESS of the loadings per CPU minute: ours, BEAST's and the paper's."""

from __future__ import annotations

import csv
import math
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import median

import pystanpfa as pfa
from pystanpfa.model import Model

from .agreement import TRUSTED_ESS, Agreement, compare, identified, invariants, least_ess
from .beast import run_beast
from .cells import CELLS, Cell, fingerprint
from .fits import timed_fit, warm_up
from .results import Record, Results

DRAWS = 2000
# Shorter fits are timed three times, with the same seed.
_BRIEF_SECONDS = 10
QUICK = ("50x10x1", "50x100x2", "100x10x4", "shrinkage-50x10x2")
# The settings behind the paper's shrinkage column.
PAPER_SHRINKAGE = pfa.Shrinkage(strength=20, spacing=1.0)
SHRINKAGE = {
    f"shrinkage-{name}": CELLS[name]
    for name in ("50x10x2", "100x100x2", "100x1000x2", "500x10x4", "500x100x4", "1000x100x1")
}
CASES = CELLS | SHRINKAGE
LEAST_RATIO = {"aquilegia": 20, "yeast": 200, "mammals": 500}
LEAST_RATIO_OF_A_CELL = 150
LEAST_MEAN_RATIO = 700  # With BEAST's short chains credited an ESS of 50.


@dataclass(frozen=True)
class Comparison:
    """One case, as far as it is measured. Rates are the least ESS per CPU minute.

    `beast_ess` is None where `beast` is the paper's figure, from another machine.
    """

    name: str
    ours: float | None
    sampler: str | None
    beast: float | None
    beast_ess: float | None
    agreement: Agreement | None

    @property
    def cell(self) -> Cell:
        return CASES[self.name]

    @property
    def ratio(self) -> float | None:
        return self.ours / self.beast if self.ours and self.beast else None

    @property
    def is_bound(self) -> bool:
        return self.beast_ess is not None and self.beast_ess < TRUSTED_ESS


def measure_beast(cell: Cell, results: Results, class_path: str, time_factor: float) -> None:
    """Run BEAST and keep its draws, so that they can be judged again without it."""
    data = cell.data()
    chain = run_beast(
        class_path,
        data,
        cell.start(),
        burn_in=cell.burn_in_seconds * max(time_factor, 1),
        seconds=cell.beast_seconds * time_factor,
    )
    ours = pfa.log_likelihood(data, chain.loadings[-1], chain.precision[-1])
    if not math.isclose(ours, chain.log_likelihood[-1], rel_tol=1e-6):
        raise pfa.InputError(
            f"at its last draw BEAST's log-likelihood is {chain.log_likelihood[-1]} and ours is "
            f"{ours}, so it is fitting another model. Use BEAST X 10.5 or later."
        )
    record = {
        "data": fingerprint(data),
        "cpu_seconds": chain.cpu_seconds,
        "states": chain.states,
        "version": chain.version,
    }
    results.put(
        "beast",
        cell.name,
        record,
        loadings=chain.loadings,
        precision=chain.precision,
        log_likelihood=chain.log_likelihood,
    )


def measure_ours(name: str, results: Results) -> None:
    """Time a whole default fit. Of its draws, keep what the comparison with BEAST needs."""
    cell = CASES[name]
    data = cell.data()
    prior = PAPER_SHRINKAGE if name in SHRINKAGE else pfa.Independent()
    warm_up(prior)
    once = partial(timed_fit, data, Model(cell.n_factors, prior), "auto", DRAWS)
    fit, seconds = once()
    if seconds < _BRIEF_SECONDS:
        seconds = median([seconds, once()[1], once()[1]])
    posterior = fit.draws["posterior"].dataset
    loadings, precision = posterior["loadings"].values, posterior["precision"].values
    record = {
        "data": fingerprint(data),
        "cpu_seconds": seconds,
        "ess": least_ess(loadings),
        "sampler": fit.settings["sampler"],
    }
    results.put("ours", name, record, **invariants(loadings, precision))


def comparison(name: str, results: Results) -> Comparison:
    """Set our stored result beside BEAST's or, failing that, the paper's."""
    ours, beast = results.get("ours", name), results.get("beast", name)
    rate, sampler = (_rate(ours["ess"], ours), ours["sampler"]) if ours else (None, None)
    if beast is None:
        return Comparison(name, rate, sampler, paper_figures().get(name), None, None)
    if ours and ours["data"] != beast["data"]:
        raise pfa.InputError(
            f"{name}: the two stored results are of different data. Measure both again with "
            "--again and --again-beast."
        )
    draws = results.arrays("beast", name)
    loadings, precision = draws["loadings"][None], draws["precision"][None]
    ess = least_ess(identified(loadings))
    agreement = None
    if ours:
        agreement = compare(results.arrays("ours", name), invariants(loadings, precision))
    return Comparison(name, rate, sampler, _rate(ess, beast), ess, agreement)


@cache
def paper_figures() -> dict[str, float]:
    """The least ESS per minute in Hassler et al. (2022), on the authors' machine, by case."""
    figures = {}
    with Path(__file__).with_name("paper_efficiency.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            name = f"{row['N']}x{row['P']}x{row['K']}"
            figures[name] = float(row["joint_gibbs"])
            figures[f"shrinkage-{name}"] = float(row["shrinkage"])
    return figures


def _rate(ess: float, record: Record) -> float:
    return 60 * ess / record["cpu_seconds"]
