"""The Stan program of a model, assembled from the parts that its terms give."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...data import Data
from ...errors import InputError, listed
from ...model import BrownianMotion, Model, Shrinkage
from ...model.observation import observation_parts
from ...model.stan_parts import StanParts
from ..draws import Mode
from ..settings import Settings
from .coordinates import coordinates_at
from .data_block import StanData, extra_arrays, pack, pack_complete
from .engine import Point
from .source import Line, Program, get_include, read_program, resolve

# Each `$name` stands for the lines that the terms give under that name in their `StanParts`.
_LAYOUT = """\
$title
functions {
  #include pfa/functions.stan
  $functions
}
data {
  $data
}
parameters {
  $parameters
}
transformed parameters {
  $transformed
  {
    $local
  }
}
model {
  $model
  // The priors above are on the transformed parameters, which is why these Jacobians are needed.
  $jacobian
}
generated quantities {
  $generated
}"""

_TREE_WEIGHTS = StanParts(
    model="target += log_sum_exp(tree_log_likelihood) - log(n_trees);",
    generated="int tree = categorical_logit_rng(tree_log_likelihood);",
)


class _Frame(NamedTuple):
    """What the paper's model or the mixed one puts around the terms.

    Attributes:
        width: The number of factors that `branches` describes, in Stan.
        cells, shortcut_cells: What comes before the covariates, for either likelihood.
    """

    data: StanParts
    traversal: StanParts
    shortcut: StanParts
    width: str
    cells: StanParts = StanParts()
    shortcut_cells: StanParts = StanParts()


_PAPER = _Frame(
    StanParts(data="#include pfa/blocks/data.stan"),
    StanParts(local="#include pfa/blocks/likelihood.stan"),
    StanParts(
        data="#include pfa/blocks/complete_data.stan",
        local="#include pfa/blocks/complete_likelihood.stan",
    ),
    "K",
)
_MIXED = _Frame(
    StanParts(data="#include pfa/blocks/mixed_data.stan"),
    StanParts(local="#include pfa/blocks/mixed_likelihood.stan"),
    StanParts(
        data="#include pfa/blocks/mixed_complete_data.stan",
        local="#include pfa/blocks/mixed_complete_likelihood.stan",
    ),
    "1",
    StanParts(local="#include pfa/blocks/mixed_cells.stan"),
    StanParts(local="#include pfa/blocks/mixed_complete_cells.stan"),
)
_INDIVIDUALS = StanParts(local="#include pfa/blocks/individuals_likelihood.stan")

# The time of the shortcut's eigendecomposition grows as the cube of the number of taxa.
_MOST_TAXA_FOR_SHORTCUT = 1500
# Tips this close to one depth give the same likelihood to 1e-9 at any half-life above 0.001.
_ULTRAMETRIC_TOLERANCE = 1e-12

OwnProgram = str | os.PathLike[str] | None


def program_for(
    data: Data, model: Model, own: OwnProgram = None, *, shortcut: bool = True
) -> Program:
    """The model's program, or the user's `own` with the model's process and Stiefel map.

    Without `shortcut`, it takes the same data as the shipped files.
    """
    if own is not None:
        return _users_program(own, model)
    # The mixed model ships one file, with its default priors. The paper's ships one for each prior.
    shipped = Model(1, mixed=model.mixed) if model.mixed else Model(1, model.prior)
    path = Path(get_include()) / f"{model.name if model.mixed else model.prior.name}.stan"
    parts = _parts(model, data, shortcut)
    return resolve(path, assembled(path, parts, _parts(shipped, None)))


def _parts(model: Model, data: Data | None, shortcut: bool = False) -> list[StanParts]:
    """Without data, the parts that suit any table of plain traits."""
    frame = _frame(model)
    process = model.process.stan_parts(data is not None and _is_ultrametric(data), frame.width)
    cells, likelihood = frame.cells, _INDIVIDUALS if data and data.individuals else frame.traversal
    if data and shortcut and uses_shortcut(data, model):
        process = process._replace(local="")  # The shortcut needs no branches.
        cells, likelihood = frame.shortcut_cells, frame.shortcut
    terms = [model.prior.stan_parts(), model.residual_parts()]
    return [frame.data, *terms, process, cells, observation_parts(data), likelihood, _TREE_WEIGHTS]


def _frame(model: Model) -> _Frame:
    return _MIXED if model.mixed else _PAPER


def assemble(
    data: Data, model: Model, settings: Settings, mode: Mode, *, shortcut: bool = True
) -> tuple[Program, StanData, Point]:
    """The program, its data, and the built-in parameters' values at the mode."""
    coordinates, start = coordinates_at(data, model, mode)
    stan_data = pack(data, model) | coordinates
    if shortcut and settings.program is None and uses_shortcut(data, model):
        stan_data |= pack_complete(data, model)
    extra = extra_arrays(data, settings.extra_data)
    if taken := sorted(stan_data.keys() & extra.keys()):
        raise InputError(
            f"extra_data has {listed(taken)}, which pystanpfa passes to the program itself. "
            "Choose other names."
        )
    program = program_for(data, model, settings.program, shortcut=shortcut)
    return program, stan_data | extra, start


def assembled(path: Path, parts: list[StanParts], shipped: list[StanParts]) -> Iterator[Line]:
    """The layout filled with `parts`, in their order.

    `shipped` are the parts that give the file at `path`. Each line takes the number of the line
    that it stands for in that file, so that an error names a place that a user can look up.
    """
    number = 1
    for row in _LAYOUT.splitlines():
        indent, is_slot, slot = row.partition("$")
        if not is_slot:
            yield Line(row, path, number)
            number += 1
            continue
        for part, usual in zip(parts, shipped, strict=True):
            for offset, text in enumerate(getattr(part, slot).splitlines()):
                yield Line(indent + text, path, number + offset)
            number += len(getattr(usual, slot).splitlines())


def uses_shortcut(data: Data, model: Model) -> bool:
    """Whether the shortcut for complete data applies, and is faster than the traversal."""
    return (
        not model.process.parameter
        and len(data.trees) == 1
        and data.n_taxa <= _MOST_TAXA_FOR_SHORTCUT
        and bool(data.observed.all())
        and not data.discrete.any()
        and not data.individuals
        and data.errors is None
    )


def _is_ultrametric(data: Data) -> bool:
    return all(
        np.ptp(tree.depths[: tree.n_tips]) <= _ULTRAMETRIC_TOLERANCE * tree.height
        for tree in data.trees
    )


def _users_program(path: str | os.PathLike[str], model: Model) -> Program:
    """Lines are matched here alone: a user's edited copy is only text, and has no parts."""
    program = read_program(path)
    if directions := model.prior.stan_directions():
        swaps = list(zip(Shrinkage().stan_directions(), directions, strict=True))
        program = _replaced(_replaced(program, dict(swaps[:2])), dict(swaps[2:]))
    width = _frame(model).width
    brownian, process = (x.stan_parts(False, width) for x in (BrownianMotion(), model.process))
    pairs = zip(brownian, process, strict=True)
    return _replaced(program, {old: new for old, new in pairs if old})


def _replaced(program: Program, edits: dict[str, str]) -> Program:
    """Replace all of these lines or, if the user has changed one of them, none."""
    if not edits.keys() <= {line.text.strip() for line in program.lines}:
        return program

    def edit(line: Line) -> Line:
        old = line.text.strip()
        return replace(line, text=line.text.replace(old, edits[old])) if old in edits else line

    return replace(program, lines=tuple(map(edit, program.lines)))
