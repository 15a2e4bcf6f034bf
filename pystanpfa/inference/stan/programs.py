"""The program for a model: one of the short ones, edited line for line as a user would."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...data import Data
from ...model import Model
from .source import Line, Program, get_include, read_program

_PARAMETERS = "// The process's parameters go here."
_BRANCHES = "matrix[n_nodes, K] branches = pfa_brownian(branch_length, K);"
_PRIORS = "// The priors of the process's parameters go here."
_STIEFEL = "matrix[K, P] V = pfa_stiefel_split_lp(directions, n_strong, stiffness);"

# The shortcut's eigendecomposition grows as the cube of the taxa.
_MOST_TAXA_FOR_SHORTCUT = 1500
# Tips this close to one depth give the same likelihood to 1e-9 at any half-life above 0.001.
_ULTRAMETRIC_TOLERANCE = 1e-12


def program_for(data: Data, model: Model, own: str | os.PathLike[str] | None = None) -> Program:
    """The user's program or the prior's, with the model's process and Stiefel map put in.

    A user's program that has changed the lines of the process, or of the map, keeps its own.
    """
    program = read_program(own or Path(get_include()) / f"{model.prior.name}.stan")
    if call := model.prior.stan_directions():
        program = _edited(program, {_STIEFEL: call})
    if own is None and uses_shortcut(data, model):
        return _with_shortcut(program)
    process = model.process.stan_parts(ultrametric=own is None and _is_ultrametric(data))
    if process is None:
        return program
    edits = {_PARAMETERS: process.parameters, _BRANCHES: process.branches, _PRIORS: process.prior}
    return _edited(program, edits)


def uses_shortcut(data: Data, model: Model) -> bool:
    """Whether the shortcut for complete data applies, and is faster than the traversal."""
    return (
        not model.process.parameter
        and len(data.trees) == 1
        and data.n_taxa <= _MOST_TAXA_FOR_SHORTCUT
        and bool(data.observed.all())
        and not data.discrete.any()
    )


def _is_ultrametric(data: Data) -> bool:
    return all(
        np.ptp(tree.depths[: tree.n_tips]) <= _ULTRAMETRIC_TOLERANCE * tree.height
        for tree in data.trees
    )


def _edited(program: Program, edits: dict[str, str]) -> Program:
    """Make all of the edits or, if a line is not there, none."""
    if not edits.keys() <= {line.text.strip() for line in program.lines}:
        return program

    def edit(line: Line) -> Line:
        old = line.text.strip()
        return replace(line, text=line.text.replace(old, edits[old])) if old in edits else line

    return replace(program, lines=tuple(map(edit, program.lines)))


def _with_shortcut(program: Program) -> Program:
    blocks = Path(get_include()) / "pfa" / "blocks"

    def included(name: str, indent: int) -> list[Line]:
        lines = read_program(blocks / name).lines
        return [replace(line, text=" " * indent + line.text) for line in lines]

    lines: list[Line] = []
    for line in program.lines:
        if line.path == program.path and line.text == "parameters {":
            lines[-1:-1] = included("complete_data.stan", 2)
        if line.text.strip() == _BRANCHES:
            lines += included("complete_likelihood.stan", 4)
        elif line.path != blocks / "likelihood.stan":
            lines.append(line)
    return replace(program, lines=tuple(lines))
