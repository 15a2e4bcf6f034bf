"""Converged mixed fits at K = 3, beside those of an earlier release, in one run.

Install that release in a virtual environment, run its `pystanpfa compile`, and then:

    python -m benchmarks.release ITS_PYTHON [DATA ...]

Each side fits each data set with three seeds on one core. A gain is the ratio of the geometric
means over the seeds. Start-up is importing, reading the files and loading the compiled code.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from pystanpfa.base.arrays import Floats
from pystanpfa.inference.diagnostics import mcse_of_mean, rhat_and_ess

from . import tables
from .inputs import real_arguments
from .mixed import correlations
from .processes import ROOT, measure
from .targets import fill_caches

DATA = ("anolis", "yeast", "mammals", "birds", "turtles", "snakes")
SEEDS = (1, 2, 3)
_LEAST_MEAN_GAIN = 5
_LEAST_GAIN = 2
_LONGEST = 1800
_GAINS = ("Gain", "With start-up", "Gain in ESS a minute")


class Side(NamedTuple):
    """Over the seeds. `rate` is the correlations' least ESS per CPU minute."""

    seconds: list[float]
    start_up: float
    rate: float
    converged: bool
    means: Floats
    errors: Floats


def measure_side(python: str, name: str, path: str) -> Side:
    source = real_arguments(name)[:2] if name == "anolis" else [name]
    with TemporaryDirectory() as folder:
        worker = Path(__file__).with_name("release_worker.py")
        command = [python, "-P", worker, folder, json.dumps([source, SEEDS])]
        one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        measure(command, limit=_LONGEST, environment={"PYTHONPATH": path, **one_thread})
        runs = [dict(np.load(Path(folder, f"{seed}.npz"))) for seed in SEEDS]
    rates = []
    means = []
    errors = []
    for run in runs:
        draws = correlations(run["loadings"], run["own_sd"])
        rates.append(60 * rhat_and_ess(draws)[1].min() / run["seconds"])
        means.append(draws.mean(axis=(0, 1)))
        errors.append(mcse_of_mean(draws))
    return Side(
        seconds=[float(run["seconds"]) for run in runs],
        start_up=float(runs[0]["start_up"]),
        rate=geometric_mean(rates),
        converged=all(run["converged"] for run in runs),
        means=np.mean(means, axis=0),
        errors=np.linalg.norm(errors, axis=0) / len(runs),
    )


def gains(old: Side, new: Side) -> tuple[float, float, float]:
    """In the order of `_GAINS`."""
    alone = [geometric_mean(side.seconds) for side in (old, new)]
    whole = [geometric_mean(x + side.start_up for x in side.seconds) for side in (old, new)]
    return alone[0] / alone[1], whole[0] / whole[1], new.rate / old.rate


def _row(name: str, old: Side, new: Side) -> tables.Row:
    row = {"Data": name}
    for label, side in (("Release, s", old), ("Now, s", new)):
        row[label] = " ".join(f"{seconds:.3g}" for seconds in side.seconds)
        if not side.converged:
            row[label] += " (not converged)"
    row |= {label: f"{gain:.2f}" for label, gain in zip(_GAINS, gains(old, new), strict=True)}
    z = np.abs(old.means - new.means) / np.hypot(old.errors, new.errors)
    return row | {"Correlations' largest z": f"{z.max():.1f} of {z.size:,}"}


def main(python: str, *names: str) -> None:
    fill_caches()
    found = []
    for name in names or DATA:
        old = measure_side(python, name, "")
        new = measure_side(sys.executable, name, str(ROOT))
        found.append(gains(old, new))
        print(tables.line(_row(name, old, new)), flush=True)
    for label, each in zip(_GAINS, zip(*found, strict=True), strict=True):
        mean = f"geometric mean {geometric_mean(each):.2f} (target {_LEAST_MEAN_GAIN})"
        print(f"{label}: {mean}, least {min(each):.2f} (target {_LEAST_GAIN})")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
