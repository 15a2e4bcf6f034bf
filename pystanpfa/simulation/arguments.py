"""Checking the true values that a simulation is given."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Floats, as_floats
from ..errors import InputError, unknown_name
from ..model import PROCESSES, BrownianMotion, Mixed, Model, Process, check_count


def finite_array(name: str, values: Any) -> Floats:
    array = as_floats(values)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers only, in rows of equal length.")
    return array


def numbers(
    name: str, given: Any, shape: Sequence[int], layout: str, least: float = -math.inf
) -> Floats:
    """One number or several, spread to this shape."""
    values = as_floats(given)
    if values.ndim == 1 and values.size == np.prod(shape) > 1:
        values = values.reshape(shape)
    try:
        values = np.broadcast_to(values, shape).copy()
    except ValueError:
        values = np.array(np.nan)
    if not (np.isfinite(values) & (values >= least)).all():
        limit = f", each {least:g} or more" if least > -math.inf else ""
        raise InputError(f"{name} must be one number, or {layout}{limit}.")
    return values


def per_trait(name: str, given: Any, drawn: Floats, least: float = -math.inf) -> Floats:
    """One number for each trait: those given, or else those drawn."""
    values = drawn if given is None else finite_array(name, given).ravel()
    if len(values) not in (1, len(drawn)) or (values < least).any():
        limit = f", each {least:g} or more" if least > -math.inf else ""
        raise InputError(
            f"{name} must be one number, or one for each of {len(drawn)} traits{limit}."
        )
    return np.resize(values, len(drawn))


def check_needs(needed: str, value: Any, **given: Any) -> None:
    """Refuse the arguments `given` if the one that they need has no `value`."""
    if value is not None:
        return
    for name, argument in given.items():
        if argument is not None:
            raise InputError(f"{name} applies only with {needed}. Give that too, or drop it.")


def checked_loadings(
    loadings: Any, n_factors: int | None, n_traits: int | None, mixed: Mixed | None
) -> tuple[Floats | None, int, int]:
    """Any loadings given, and the numbers of factors and traits."""
    if loadings is not None:
        loadings = np.atleast_2d(finite_array("loadings", loadings))
        rows, columns = loadings.shape[:2]
        if loadings.ndim > 2 or n_factors not in (None, rows) or n_traits not in (None, columns):
            raise InputError(
                f"the loadings have shape {loadings.shape}. They need a row for each of "
                f"{n_factors or 'the'} factors and a column for each of {n_traits or 'the'} traits."
            )
        n_factors = rows
        n_traits = columns
    n_traits = 10 if n_traits is None else n_traits
    check_count("the number of traits", n_traits)
    if n_factors is None:
        n_factors = min(2, n_traits)
    # The model knows how few factors it allows.
    n_factors = Model(n_factors, mixed=mixed).n_factors
    if n_factors > n_traits:
        raise InputError(
            f"{n_factors} factors were asked for, but only {n_traits} traits. "
            f"Ask for at most {n_traits}."
        )
    return loadings, n_factors, int(n_traits)


def checked_process(
    process: str | Process | None, n_factors: int, **values: Any
) -> tuple[str, Floats]:
    """The process's name and its parameter's value. `values` are keyed by parameter."""
    stated = [kind.name for kind in PROCESSES.values() if values.get(kind.parameter) is not None]
    name = getattr(process, "name", process) or (stated[0] if stated else BrownianMotion.name)
    if name not in PROCESSES:
        raise unknown_name("process", name, list(PROCESSES))
    if others := [other for other in stated if other != name]:
        other = others[0]
        raise InputError(
            f'{PROCESSES[other].parameter} belongs to the process "{other}", not "{name}". '
            "Change the process, or leave it out."
        )
    kind = PROCESSES[name]
    if not (parameter := kind.parameter):
        return name, np.empty(0)
    if not stated:
        flag = "--" + parameter.replace("_", "-")
        raise InputError(f'the process "{name}" needs its true value. Give {parameter}= or {flag}.')
    value = finite_array(parameter, values[parameter]).ravel()
    if not kind.accepts(value, n_factors):
        raise InputError(f"{parameter} is {values[parameter]!r}. Give {kind.valid_values}.")
    return name, value
