"""Running the Stan programs and functions from tests."""

import functools
from pathlib import Path

import numpy as np
import stanli
from starts import mode_of

from pystanpfa.base.progress import Progress
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.pilot.modes import find_modes
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.stan import nuts, source
from pystanpfa.inference.stan.embedded import EmbeddedEngine

INCLUDE = Path(source.get_include())


def mode_at(data, loadings, precision, process_value=0.5):
    cutpoints = np.arange(data.n_cutpoints) - 1.0
    return mode_of(np.asarray(loadings), np.asarray(precision), cutpoints, process_value, 0, 0.0)


def engine_at(data, model, mode, **settings):
    """The model's program on the embedded engine, and the mode as its unconstrained vector."""
    program, stan_data, start = nuts.assemble(data, model, Settings(seed=1, **settings), mode)
    engine = EmbeddedEngine(program, stan_data)
    start = {"liability_coordinates": np.zeros(stan_data["n_liabilities"])} | start
    return engine, engine.unconstrain({name: start[name] for name in engine.parameters})


def variables_at(engine, position):
    return {name: value[0, 0] for name, value in engine.evaluate(position[None]).variables.items()}


def sampler(data, model, mode=None, **settings):
    settings = Settings(**{"seed": 1, "jobs": 1} | settings)
    mode = mode or find_modes(data, model, settings, Progress(), max_starts=4)[0]
    return nuts.NutsSampler(data, model, settings, mode, Progress())


def edited(folder, *edits, name="independent.stan"):
    """A copy of a shipped program with (old, new) edits, as a user would make it."""
    text = (INCLUDE / name).read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "mine.stan").write_text(text)
    return folder / "mine.stan"


def stan_function(name):
    return stanli.Function(name, mir=_library())


@functools.cache
def _library():
    functions = source.flatten(INCLUDE / "pfa" / "functions.stan")
    return stanli.stan_to_mir(f"functions {{\n{functions}}}\nmodel {{}}")


def assert_means(draws, expected, expected_error=0.0):
    """Means of (chain, draw, ...) within Monte Carlo error, and known well enough to tell."""
    error = np.hypot(mcse_of_mean(draws), expected_error)
    assert np.all(error < 0.15 * draws.std(axis=(0, 1))), "too few effective draws to judge"
    z = (draws.mean(axis=(0, 1)) - expected) / error
    assert np.abs(z).max() < 4.5, z.round(1)
