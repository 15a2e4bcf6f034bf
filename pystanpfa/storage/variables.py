"""The names and axes under which the posterior's variables are shown and stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..data import Data
from .record import Record

_FIRST = ("loadings", "scale", "precision", "cutpoints")
_AXES = ("chain", "draw", "factor", "trait", "cutpoint", "multiplier_factor", "taxon", "statistic")


@dataclass(frozen=True, eq=False)
class Variable:
    """Draws with labelled axes.

    Attributes:
        source: Its name in the raw draws.
        values: (chain, draw, ...).
        axes: The labels along each axis after the first two.
        extra: Whether a user's program added it.
    """

    source: str
    values: NDArray[Any]
    axes: dict[str, Sequence[Any]]
    extra: bool = False


def posterior_variables(record: Record) -> dict[str, Variable]:
    """The model's variables, then the user's. One of theirs whose name is taken gains a `_`."""
    raw = record.draws
    factor = {"factor": range(1, record.model.n_factors + 1)}
    trait = {"trait": record.data.trait_names}
    known: dict[str, Any] = {
        "loadings": factor | trait,
        "scale": factor,
        "precision": trait,
        "cutpoints": {"cutpoint": _cutpoint_labels(record.data)},
        "half_life": factor,
    }
    if "multipliers" in raw.values:
        n_free = raw.values["multipliers"].shape[-1]
        known["multipliers"] = {"multiplier_factor": factor["factor"][-n_free:]}
    variables = {}
    for name in dict.fromkeys([*(name for name in _FIRST if name in raw.values), *raw.values]):
        values = raw.values[name]
        labelled = values.ndim > 2 and name in known
        variables[name] = Variable(name, values, known[name] if labelled else _axes(name, values))
    for source, values in raw.extras.items():
        name = source
        while name in variables or name in _AXES or (name != source and name in raw.extras):
            name += "_"
        variables[name] = Variable(source, values, _axes(name, values), extra=True)
    return {name: variable for name, variable in variables.items() if variable.values.size}


def _axes(name: str, values: NDArray[Any]) -> dict[str, Sequence[Any]]:
    """Numbered from 1, as in Stan."""
    return {f"{name}_dim_{axis}": range(1, n + 1) for axis, n in enumerate(values.shape[2:])}


def _cutpoint_labels(data: Data) -> list[str]:
    traits = [data.traits[j] for j in data.cutpoint_slices]
    return [
        f"{trait.name}: {below} | {above}"
        for trait in traits
        for below, above in zip(trait.levels, trait.levels[1:], strict=False)
    ]
