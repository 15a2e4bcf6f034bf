"""The mixed model's time and memory, and its efficiency beside MCMCglmm."""

from __future__ import annotations

import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.inference.diagnostics import rhat_and_ess
from pystanpfa.inference.execution import single_threaded_blas
from pystanpfa.inference.gibbs.interwoven_chain import InterwovenChain
from pystanpfa.inference.gibbs.schemes import scheme_for
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model import Mode, Model
from pystanpfa.simulation.trees import random_tree

from . import peers
from .cells import real_data
from .fits import timed_fit
from .results import Record
from .targets import (
    LONGEST_CALL,
    Target,
    figure,
    fit_of,
    median_seconds,
    real,
    sweep_growth,
    time_memory,
)

_LEAST_RATIO = 200
_SEEDS = (1, 2, 3)
_MCMCGLMM_ITERATIONS = 20_000
_MODEL = Model(3, mixed=pfa.Mixed())


def correlations(loadings: Floats, own_sd: Floats) -> Floats:
    """(chain, draw, pair of traits)."""
    unit = loadings / np.sqrt((loadings**2).sum(axis=2) + own_sd**2)[:, :, None]
    first, second = np.triu_indices(own_sd.shape[2], 1)
    return (unit.swapaxes(2, 3) @ unit)[..., first, second]


def _converged(data: Data, seed: int, jobs: int = 1) -> tuple[pfa.Fit, float, float]:
    """A default fit, with its CPU seconds and its wall seconds."""
    cpu = time.process_time()
    wall = time.perf_counter()
    with single_threaded_blas(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = pfa.fit(data, 3, model="mixed", seed=seed, jobs=jobs, progress=False)
    return fit, time.process_time() - cpu, time.perf_counter() - wall


def _against_mcmcglmm(folder: Path) -> Record:
    anolis = real_data("anolis")
    data = Data.from_arrays(anolis.values, anolis.tree)  # Both sides get standardised traits.
    theirs, their_seconds = peers.mcmcglmm(data, _MCMCGLMM_ITERATIONS, LONGEST_CALL)
    sd = np.sqrt(np.einsum("djj->dj", theirs))
    first, second = np.triu_indices(data.n_traits, 1)
    theirs = theirs[:, first, second] / sd[:, first] / sd[:, second]
    their_rate = 60 * rhat_and_ess(theirs[None])[1].min() / their_seconds

    def rate(fit: pfa.Fit, seconds: float) -> float:
        draws = (fit.draws["posterior"][name].to_numpy() for name in ("loadings", "own_sd"))
        return float(60 * rhat_and_ess(correlations(*draws))[1].min() / seconds)

    _converged(data, 1)
    long = rate(*timed_fit(data, _MODEL, "gibbs", draws=2000))
    short = geometric_mean(rate(*_converged(data, seed)[:2]) for seed in _SEEDS)
    figures = [
        figure("pystanpfa, 2,000 draws a chain", long, ""),
        figure("stopping once converged", short, ""),
        figure("MCMCglmm", their_rate, ""),
        figure("which is", 100 * their_rate / long, "% of the first", 100 / _LEAST_RATIO),
    ]
    return {"figures": figures}


def _two_cores(name: str, folder: Path) -> Record:
    data = real_data(name)
    _converged(data, 1)
    shares = [_converged(data, seed, 2)[2] / _converged(data, seed, 1)[2] for seed in _SEEDS]
    return {"figures": [figure("", geometric_mean(shares), "times", 0.6)]}


def time_sweep(n_taxa: int, n_traits: int) -> Record:
    """A sweep with a tenth of the cells missing, and passes over as many bytes as nine tables."""
    # Plain noise, since `simulate` is slow at these sizes, and values do not affect time.
    rng = np.random.default_rng(1)
    values = rng.normal(size=(n_taxa, n_traits))
    values[rng.random(values.shape) < 0.1] = np.nan
    data = Data.from_arrays(values, random_tree(n_taxa, rng))
    ones = np.ones(n_traits)
    start = {"loadings": np.eye(3, n_traits), "precision": ones, "intercept": 0 * ones}
    seen = Observations(data.values)
    chain = InterwovenChain(data, _MODEL, seen, Mode(start | {"own_sd": ones}), rng)
    draw = np.empty((1, chain.layout.width))
    with single_threaded_blas():
        seconds = median_seconds(lambda: chain.run(draw, 1))
    n_bytes = scheme_for(_MODEL).copies_of_cells * values.nbytes
    return {"sweep": seconds, "bytes": n_bytes, **time_memory(n_bytes, data.tree.parent)}


def _growth(small: tuple[int, int], large: tuple[int, int]) -> Target:
    title = "A sweep of {:,} x {:,} against {:,} x {:,}".format(*large, *small)
    return Target(title, sweep_growth(12, small, large, timed=time_sweep))


def _with_factors(name: str, title: str, n_factors: int, seconds: float) -> Target:
    options = f"--factors {n_factors} --model mixed"
    return Target(f"{title}, K = {n_factors}", fit_of(real(name), options, seconds, 2000))


CASES = {
    "anolis": _with_factors("anolis", "Anolis (100 x 12)", 3, 10),
    "yeast": _with_factors("yeast", "Yeast (154 x 82)", 3, 10),
    "mammals": _with_factors("mammals", "Mammals (3,691 x 11)", 3, 15),
    "birds": _with_factors("birds", "Birds (6,670 x 11)", 3, 15),
    "turtles": _with_factors("turtles", "Turtles (71 x 1,914)", 3, 15),
    "anolis-11": _with_factors("anolis", "Anolis", 11, 30),
    "mammals-10": _with_factors("mammals", "Mammals", 10, 120),
    "turtles-20": _with_factors("turtles", "Turtles", 20, 120),
    "mcmcglmm": Target("Anolis: the correlations' least ESS per CPU minute", _against_mcmcglmm),
    "cores-yeast": Target("Yeast: two cores' time against one's", partial(_two_cores, "yeast")),
    "cores-mammals": Target("Mammals: the same", partial(_two_cores, "mammals")),
    "taxa": _growth((20_000, 50), (200_000, 50)),
    "traits": _growth((100, 15_000), (100, 150_000)),
}
QUICK = ("anolis",)


def measure_case(name: str) -> Record:
    with TemporaryDirectory() as folder:
        return CASES[name].measure(Path(folder))
