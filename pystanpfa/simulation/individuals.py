"""The individuals and the known errors of simulated data."""

from typing import Any

import numpy as np

from ..base.arrays import Floats, Ints, as_floats
from ..errors import InputError
from .arguments import numbers

_WITHIN_LOADING = 0.5
_WITHIN_SD = 0.3


def taxa_of_individuals(individuals: Any, n_taxa: int) -> Ints:
    """Each individual's taxon, from one number of individuals or one for each taxon."""
    counts = numbers("individuals", individuals, (n_taxa,), f"one for each of {n_taxa} taxa", 1)
    if (counts % 1).any() or counts.max() < 2:
        raise InputError("individuals must be whole numbers, and 2 or more for some taxon.")
    return np.repeat(np.arange(n_taxa), counts.astype(np.int64))


def within_taxa(
    loadings: Any, sd: Any, n_individuals: int, n_traits: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The loadings and the sds within taxa, and each individual's deviation from its taxon."""
    n_factors = len(loadings) if as_floats(loadings).ndim == 2 else 1
    each = f"one for each of {n_traits} continuous traits"
    given = _WITHIN_LOADING if loadings is None else loadings
    loadings = numbers("within_loadings", given, (n_factors, n_traits), f"rows with {each}")
    sd = numbers("within_sd", _WITHIN_SD if sd is None else sd, (n_traits,), each, 0)
    factors = rng.normal(size=(n_individuals, n_factors))
    noise = sd * rng.normal(size=(n_individuals, n_traits))
    return loadings, sd, factors @ loadings + noise


def standard_errors(se: Any, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Those given for each cell, or else from half to one and a half times the trait's."""
    layout = f"one for each of {shape[1]} continuous traits, or for each of their cells"
    errors = numbers("se", se, shape, layout, 0)
    return errors if as_floats(se).ndim == 2 else errors * rng.uniform(0.5, 1.5, shape)
