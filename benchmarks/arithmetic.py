"""Where a fit's time goes, and how far one sweep and one gradient are from their arithmetic."""

from __future__ import annotations

import time
from functools import cache

import numpy as np

import pystanpfa as pfa
from pystanpfa.data import Data
from pystanpfa.inference.execution import single_threaded_blas
from pystanpfa.model import Model

from .cells import CELLS
from .fits import timed_stages, warm_up
from .results import Record

# The data, the sampler, and the draws of each of 4 chains.
CASES = {
    "sweep-50x10x1": ("50x10x1", "gibbs", 1000),
    "sweep-yeast": ("yeast", "gibbs", 1000),
    "sweep-mammals": ("mammals", "gibbs", 500),
    "sweep-1000x1000x4": ("1000x1000x4", "gibbs", 500),
    "gradient-50x10x1": ("50x10x1", "nuts", 1000),
    "gradient-yeast": ("yeast", "nuts", 250),
    "gradient-1000x10x4": ("1000x10x4", "nuts", 250),
    "gradient-mammals": ("mammals", "nuts", 100),
}
QUICK = ("sweep-50x10x1", "gradient-50x10x1")


def likelihood_flops(data: Data, k: int) -> int:
    """One upward pass: the tips' messages, then K rank-one updates of a triangle a branch."""
    cells = int(data.observed.sum())
    missing = data.observed.size - cells
    tips = 2 * k * cells + k * (k + 1) * (data.n_traits + min(cells, missing))
    return tips + data.tree.n_nodes * k * (k * (k + 1) + 4 * k + 6)


def sweep_flops(data: Data, k: int) -> int:
    """The pass up, the draw on the way down, and each trait's regression cost about alike."""
    return 2 * likelihood_flops(data, k) + data.n_traits * (k**3 // 3 + 4 * k**2)


def gradient_flops(data: Data, k: int) -> int:
    """Reverse-mode differentiation adds about two operations for each one."""
    return 3 * likelihood_flops(data, k)


@cache
def peak_flops() -> float:
    """Operations a second of one core, in a large matrix product: the most that it can do."""
    size = 800
    matrix, times = np.random.default_rng(0).normal(size=(size, size)), []
    other = matrix.copy()
    with single_threaded_blas():
        for _ in range(5):
            began = time.process_time()
            np.matmul(matrix, other)
            times.append(time.process_time() - began)
    return 2 * size**3 / min(times)


def measure_case(name: str) -> Record:
    """A step is a sweep or a leapfrog step, timed inside the sampler with all its overheads."""
    cell_name, sampler, draws = CASES[name]
    cell = CELLS[cell_name]
    data = cell.data()
    warm_up(pfa.Independent(), (sampler,))
    stages = timed_stages(data, Model(cell.n_factors), sampler, chains=4, draws=draws)
    count = gradient_flops if sampler == "nuts" else sweep_flops
    return stages | {
        "step_seconds": stages["seconds"]["sampling"] / stages["steps"],
        "flops": count(data, cell.n_factors),
        "peak_flops": peak_flops(),
    }
