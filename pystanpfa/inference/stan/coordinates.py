"""The pilot's mode in the coordinates of a Stan program."""

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...model import Mode, Model
from ...model.terms.loadings.coordinates import Coordinates, fitted_coordinates
from ...model.terms.shared_noise.term import NOISE_LOADINGS


def coordinates_at(data: Data, model: Model, mode: Mode) -> Coordinates:
    """The coordinates of the loadings, and the start of every term's parameters."""
    stan_data, start = fitted_coordinates(data, model, _with_whole_noise(model, mode))
    values = {**mode.values, model.process.parameter: mode.process_value}
    for term in model.terms_on(data):
        start |= term.stan_start(data, values)
    return stan_data, start


def _with_whole_noise(model: Model, mode: Mode) -> Mode:
    """Shared noise hides a factor as the independent noise does."""
    if not model.shared_noise or NOISE_LOADINGS not in mode.values:
        return mode
    variance = 1 / mode.precision + (mode[NOISE_LOADINGS] ** 2).sum(axis=0)
    return mode.with_values(precision=1 / variance)


def mode_at(data: Data, loadings: Floats) -> Mode:
    """A stand-in for the pilot's mode: these loadings, and harmless values for the rest."""
    values = {
        "loadings": loadings,
        "precision": np.ones(data.n_traits),
        "cutpoints": np.arange(data.n_cutpoints, dtype=np.float64),
        "intercept": np.zeros(data.n_traits),
        "own_sd": np.ones(data.n_traits),
    }
    return Mode(values)
