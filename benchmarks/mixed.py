"""The mixed model's time and memory, and its efficiency beside MCMCglmm."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.inference.diagnostics import rhat_and_ess
from pystanpfa.inference.execution import single_threaded_blas
from pystanpfa.inference.gibbs.interwoven_chain import InterwovenChain
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model import Mode, Model

from . import peers
from .cells import real_data
from .fits import timed_fit
from .results import Record
from .targets import LONGEST_CALL, Target, figure, fit_of, real

_MIXED = "--factors 3 --model mixed"
_LEAST_RATIO = 30
_MCMCGLMM_ITERATIONS = 20_000
_MODEL = Model(3, mixed=pfa.Mixed())


def _least_ess(covariances: Floats) -> float:
    """Over the correlations, from draws (chain, draw, trait, trait)."""
    sd = np.sqrt(np.einsum("cdjj->cdj", covariances))
    first, second = np.triu_indices(sd.shape[2], 1)
    return float(
        rhat_and_ess(covariances[..., first, second] / sd[..., first] / sd[..., second])[1].min()
    )


def _against_mcmcglmm(folder: Path) -> Record:
    anolis = real_data("anolis")
    data = Data.from_arrays(anolis.values, anolis.tree)  # Both sides get standardised traits.
    theirs, their_seconds = peers.mcmcglmm(data, _MCMCGLMM_ITERATIONS, LONGEST_CALL)
    timed_fit(data, _MODEL, "gibbs", draws=20)
    fit, seconds = timed_fit(data, _MODEL, "gibbs", draws=2000)
    loadings, own_sd = (fit.draws["posterior"][name].to_numpy() for name in ("loadings", "own_sd"))
    ours = loadings.swapaxes(2, 3) @ loadings + own_sd[..., None] ** 2 * np.eye(data.n_traits)
    our_rate, their_rate = (
        60 * _least_ess(ours) / seconds,
        60 * _least_ess(theirs[None]) / their_seconds,
    )
    figures = [
        figure("pystanpfa", our_rate, ""),
        figure("MCMCglmm", their_rate, ""),
        figure("which is", 100 * their_rate / our_rate, "% of that", 100 / _LEAST_RATIO),
    ]
    return {"figures": figures}


def _sweeper(n_taxa: int, n_traits: int) -> Callable[[], float]:
    """Makes a chain at the truth. Each call runs a few sweeps, and gives the seconds of one."""
    truth = pfa.simulate(n_taxa, n_traits, 3, model="mixed", missing=0.1, seed=1)
    assert truth.intercept is not None and truth.own_sd is not None
    start = Mode(
        {
            "loadings": truth.loadings,
            "precision": truth.precision,
            "intercept": truth.intercept,
            "own_sd": truth.own_sd,
        }
    )
    chain = InterwovenChain(
        truth.data, _MODEL, Observations(truth.data.values), start, np.random.default_rng(1)
    )
    chain.run(np.empty((80, chain.layout.width)), 1, adapt=True)

    def timed() -> float:
        began = time.process_time()
        chain.run(np.empty((10, chain.layout.width)), 1)
        return (time.process_time() - began) / 10

    return timed


def _growth(small: tuple[int, int], large: tuple[int, int], folder: Path) -> Record:
    with single_threaded_blas():
        easy, hard = _sweeper(*small), _sweeper(*large)
        pairs = [(easy(), hard()) for _ in range(9)]
    ratio, seconds = median(b / a for a, b in pairs), median(b for _, b in pairs)
    return {"figures": [figure("", ratio, "times", 12), figure("at", 1000 * seconds, "ms")]}


def _converging(name: str, title: str, seconds: float) -> Target:
    return Target(f"{title}, K = 3", fit_of(real(name), _MIXED, seconds, 2000))


CASES = {
    "anolis": _converging("anolis", "Anolis (100 x 12)", 10),
    "yeast": _converging("yeast", "Yeast (154 x 82)", 30),
    "mammals": _converging("mammals", "Mammals (3,691 x 11)", 60),
    "birds": _converging("birds", "Birds (6,670 x 11)", 60),
    "turtles": _converging("turtles", "Turtles (71 x 1,914)", 120),
    "mcmcglmm": Target("Anolis: the correlations' least ESS per CPU minute", _against_mcmcglmm),
    "taxa": Target(
        "A sweep of 5,000 x 50 against 500 x 50", partial(_growth, (500, 50), (5000, 50))
    ),
    "taxa-few-traits": Target(
        "A sweep of 10,000 x 10 against 1,000 x 10", partial(_growth, (1000, 10), (10_000, 10))
    ),
    "traits": Target(
        "A sweep of 100 x 3,000 against 100 x 300", partial(_growth, (100, 300), (100, 3000))
    ),
}
QUICK = ("anolis",)


def measure_case(name: str) -> Record:
    with TemporaryDirectory() as folder:
        return CASES[name].measure(Path(folder))
