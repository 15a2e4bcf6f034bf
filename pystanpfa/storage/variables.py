"""The names and axes under which the posterior's variables are shown and stored."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from ..model import Parameter
from .record import Record

_OTHER_AXES = ("chain", "draw", "cutpoint", "multiplier_factor", "taxon", "statistic")


@dataclass(frozen=True, eq=False)
class Variable:
    """Draws (chain, draw, ...) of a parameter. `source` is its name in a user's Stan program."""

    parameter: Parameter
    values: NDArray[Any]
    source: str | None = None


def posterior_variables(record: Record) -> dict[str, Variable]:
    """The model's variables, then the user's. One of theirs whose name is taken gains a `_`."""
    raw = record.draws
    table = record.model.parameters(record.data)
    shown = record.reported
    variables = {name: Variable(table[name], shown[name]) for name in table if name in shown}
    axes = {*_OTHER_AXES, *(axis for parameter in table.values() for axis in parameter.axes)}
    for source, values in raw.extras.items():
        name = source
        while name in variables or name in axes or (name != source and name in raw.extras):
            name += "_"
        variables[name] = Variable(Parameter.unlabelled(name, values.shape[2:]), values, source)
    return {name: variable for name, variable in variables.items() if variable.values.size}
