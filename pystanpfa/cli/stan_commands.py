"""The commands that hand a model to CmdStan, and take its draws back."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..base.files import atomic_path
from ..base.progress import Progress
from ..errors import InputError
from ..options import FIGURES, FITTING, OUTPUT, PHYLOGENY, READING, SAMPLING
from .commands import Out, Traits, TreeFile, command
from .console import show, show_notes
from .flags import Flags, input_files
from .folder import OutputFolder

if TYPE_CHECKING:
    from ..data import Data
    from ..inference.settings import Settings
    from ..model import Model

Factors = Annotated[
    int | None,
    typer.Option(
        "--factors",
        metavar="K",
        help="The number of factors. Left out with --model full or mixed, it is learned.",
    ),
]

_OF_SEQUENCES = ("sequences", *(option.name for option in PHYLOGENY))
_NOT_FOR_EXPORT = (*_OF_SEQUENCES, "sampler", "engine", "max_draws", "scheduler", "no_report")
FOR_STAN = ("export-stan", "stan-data", "read-cmdstan")
_OF_THE_MODEL = tuple(group for group in FITTING if group is not SAMPLING)


@command(OUTPUT, READING, *FITTING, without=_NOT_FOR_EXPORT)
def export_stan(
    *, traits: Traits, tree: TreeFile, factors: Factors = None, out: Out, flags: Flags
) -> None:
    """Write one Stan program with its data, starting values and metric, to run under CmdStan."""
    from ..export.inputs import export_model
    from .keywords import load_data

    data = load_data(traits, tree, flags)
    model, settings = _specified(data, factors, flags)
    show_notes(data.notes)
    with Progress("quiet" not in flags) as progress:
        export_model(data, model, settings, out, progress, overwrite="overwrite" in flags)
    show(f"Wrote to {out}. {out / 'README.md'} has the CmdStan commands.")


@command(FIGURES, OUTPUT)
def from_cmdstan(
    *,
    exported: Annotated[
        Path,
        typer.Argument(metavar="EXPORTED", help="export-stan's folder, with CmdStan's CSV files."),
    ],
    out: Out,
    flags: Flags,
) -> int:
    """Turn CmdStan's draws of an exported model into the files that `fit` writes."""
    from ..export.outputs import read_export
    from .results import display_from, finish

    with OutputFolder(out, overwrite="overwrite" in flags, inputs=input_files(flags)) as folder:
        result = read_export(exported)
        return finish(result, folder, flags, display_from(flags, result.data))


@command(OUTPUT, READING, *_OF_THE_MODEL, without=(*_OF_SEQUENCES, "no_report", "quiet"))
def stan_data(
    *,
    traits: Traits,
    tree: TreeFile,
    factors: Factors = None,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The JSON file to write.")],
    out_program: Annotated[
        Path | None,
        typer.Option("--out-program", metavar="FILE", help="Also write the model's Stan program."),
    ] = None,
    flags: Flags,
) -> None:
    """Write the data of the shipped Stan programs as JSON, to sample them with plain CmdStan."""
    from stanio import dump_stan_json

    from ..export.plain import plain_inputs
    from .keywords import load_data

    paths = [out, out_program] if out_program else [out]
    _check_new_files(paths, [traits, tree, *input_files(flags)], "overwrite" in flags)
    data = load_data(traits, tree, flags)
    model, settings = _specified(data, factors, flags)
    program, values = plain_inputs(data, model, settings)
    show_notes(data.notes)
    for path, text in zip(paths, (dump_stan_json(values) + "\n", program.code), strict=False):
        with atomic_path(path) as partial:
            partial.write_text(text, encoding="utf-8", newline="\n")
    show(f"Wrote {' and '.join(map(str, paths))}. `pystanpfa read-cmdstan` reads the draws.")


@command(FIGURES, OUTPUT, READING, *_OF_THE_MODEL, without=_OF_SEQUENCES)
def read_cmdstan(
    *,
    traits: Traits,
    tree: TreeFile,
    chains: Annotated[
        list[Path], typer.Argument(metavar="CSV...", help="CmdStan's CSV files, or their folder.")
    ],
    factors: Factors = None,
    out: Out,
    flags: Flags,
) -> int:
    """Turn CmdStan's draws on the data from `stan-data` into the files that `fit` writes."""
    from ..export.plain import read_plain
    from .keywords import load_data
    from .results import display_from, finish

    inputs = [traits, tree, *chains, *input_files(flags)]
    with OutputFolder(out, overwrite="overwrite" in flags, inputs=inputs) as folder:
        data = load_data(traits, tree, flags)
        model, settings = _specified(data, factors, flags)
        show_notes(data.notes)
        result = read_plain(chains, data, model, settings)
        return finish(result, folder, flags, display_from(flags, data))


def _specified(data: "Data", factors: int | None, flags: Flags) -> "tuple[Model, Settings]":
    from ..export.as_fitted import check_model_is_named
    from .keywords import specified

    check_model_is_named(factors, flags.get("model"))
    return specified(data, factors, flags)


def _check_new_files(paths: list[Path], inputs: list[Path], overwrite: bool) -> None:
    taken = {path.resolve() for path in inputs}
    for path in paths:
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{path} is a folder, or is not in one that exists. Name a file.")
        if path.resolve() in taken:
            raise InputError(f"{path} is an input, or is named twice. Name a new file.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Name a new file, or add --overwrite.")
        taken.add(path.resolve())
