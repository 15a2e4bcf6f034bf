"""The Stan program of a model, assembled from the parts that its terms give."""

import os
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from pathlib import Path

from ...data import Data
from ...errors import InputError, listed
from ...model import BrownianMotion, Mode, Model, Shrinkage
from ...model.stan_parts import StanParts
from ...model.term import CoreTerm
from ...model.terms.process.term import Evolution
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


_INDIVIDUALS = StanParts(local="#include pfa/blocks/individuals_likelihood.stan")
# Further terms add to the local variables of the first of these, which the others then read.
_BEFORE_FURTHER = StanParts(
    functions="#include pfa/terms.stan",
    data="int<lower=0> n_tip_factors;\nint n_states;  // P + n_tip_factors",
    local="#include pfa/blocks/terms_parts.stan",
)
_AFTER_FURTHER = StanParts(local="#include pfa/blocks/terms_messages.stan")
_THEIR_TAXA = StanParts(local="#include pfa/blocks/terms_taxa.stan")
_THEIR_INDIVIDUALS = StanParts(
    functions="#include pfa/terms_individuals.stan",
    local="#include pfa/blocks/terms_individuals.stan",
)
_THEIR_LIKELIHOOD = StanParts(local="#include pfa/blocks/terms_likelihood.stan")

# The time of the shortcut's eigendecomposition grows as the cube of the number of taxa.
_MOST_TAXA_FOR_SHORTCUT = 1500

OwnProgram = str | os.PathLike[str] | None


class _Place(Enum):
    """The places of the parts that belong to no term."""

    OPENING = auto()
    DECLARATIONS = auto()
    CELLS = auto()
    LIKELIHOOD = auto()
    END = auto()


def program_for(
    data: Data, model: Model, own: OwnProgram = None, *, shortcut: bool = True
) -> Program:
    """The model's program, or the user's `own` with the model's process and Stiefel map.

    Without `shortcut`, it takes the same data as the shipped files.
    """
    if own is not None:
        return _users_program(own, model)
    path = Path(get_include()) / f"{model.preset.shipped(model)}.stan"
    shipped = _parts(model.preset.as_shipped(model), _plain(data), shortcut=False)
    return resolve(path, assembled(path, _parts(model, data, shortcut), shipped))


def _parts(model: Model, data: Data, shortcut: bool) -> dict[object, StanParts]:
    """Each term's code within the model's frame, in order. A term's key is its name."""
    frame = model.preset.frame
    is_short = shortcut and uses_shortcut(data, model)
    parts: dict[object, StanParts] = {_Place.OPENING: frame.opening}
    for term in model.terms_on(data):
        if isinstance(term, Evolution):
            process = term.stan_parts(data)
            parts[_Place.DECLARATIONS] = frame.declarations
            # The shortcut needs no branches.
            parts[term.name] = process._replace(local="") if is_short else process
            parts[_Place.CELLS] = frame.shortcut_cells if is_short else frame.cells
        elif isinstance(term, CoreTerm):
            parts[term.name] = term.stan_parts(data)
    if model.further_terms:
        parts[_Place.LIKELIHOOD] = _with_further_terms(model, data)
    elif data.individuals:
        parts[_Place.LIKELIHOOD] = _INDIVIDUALS
    else:
        parts[_Place.LIKELIHOOD] = frame.shortcut if is_short else frame.likelihood
    parts[_Place.END] = _TREE_WEIGHTS
    return parts


def _with_further_terms(model: Model, data: Data) -> StanParts:
    """Their code, and the likelihood that reads what they contribute."""
    parts = _BEFORE_FURTHER
    for term in model.further_terms:
        own = term.stan_parts(data)
        if not isinstance(own, StanParts):
            raise InputError(
                f'the term "{term.name}" gives no StanParts, so Stan cannot fit it. Let its '
                "`stan_parts` return a pystanpfa.StanParts, or use the default sampler."
            )
        parts = parts.then(own)
    parts = parts.then(_AFTER_FURTHER)
    parts = parts.then(_THEIR_INDIVIDUALS if data.individuals else _THEIR_TAXA)
    return parts.then(_THEIR_LIKELIHOOD)


def _plain(data: Data) -> Data:
    """The data without what the shipped files have no lines for."""
    return replace(data, covariates=None, individuals=None, errors=None)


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


def assembled(
    path: Path, parts: dict[object, StanParts], shipped: dict[object, StanParts]
) -> Iterator[Line]:
    """The layout filled with `parts`, in their order.

    `shipped` are the parts that give the file at `path`. Each line takes the number of the line
    that it stands for in that file, so that an error names a place that a user can look up.
    """
    number = 1
    for layout_line in _LAYOUT.splitlines():
        indent, is_slot, slot = layout_line.partition("$")
        if not is_slot:
            yield Line(layout_line, path, number)
            number += 1
            continue
        for key, part in parts.items():
            for offset, text in enumerate(getattr(part, slot).splitlines()):
                yield Line(indent + text, path, number + offset)
            number += len(getattr(shipped.get(key, StanParts()), slot).splitlines())


def uses_shortcut(data: Data, model: Model) -> bool:
    """Whether the shortcut for complete data applies, and is faster than the traversal."""
    return (
        model.process.is_brownian
        and not model.further_terms
        and len(data.trees) == 1
        and data.n_taxa <= _MOST_TAXA_FOR_SHORTCUT
        and bool(data.observed.all())
        and not data.discrete.any()
        and not data.individuals
        and data.errors is None
    )


def _users_program(path: str | os.PathLike[str], model: Model) -> Program:
    """Lines are matched here alone: a user's edited copy is only text, and has no parts."""
    program = read_program(path)
    if directions := model.prior.stan_directions():
        swaps = list(zip(Shrinkage().stan_directions(), directions, strict=True))
        program = _replaced(_replaced(program, dict(swaps[:2])), dict(swaps[2:]))
    width = model.preset.frame.width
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
