"""The commands that hand a model to CmdStan, and take its draws back."""

from pathlib import Path
from typing import Annotated

import typer

from ..options import FIGURES, FITTING, OUTPUT, READING
from ..progress import Progress
from .commands import Factors, Out, Traits, TreeFile, command
from .console import show, show_notes
from .flags import Flags, input_files
from .folder import OutputFolder

_NOT_FOR_EXPORT = ("sampler", "engine", "max_draws", "scheduler", "no_report")


@command(OUTPUT, READING, *FITTING, without=_NOT_FOR_EXPORT)
def export_stan(
    *, traits: Traits, tree: TreeFile, factors: Factors, out: Out, flags: Flags
) -> None:
    """Write one Stan program with its data, starting values and metric, to run under CmdStan."""
    from ..analysis import model_and_settings
    from ..export.inputs import export_model
    from .keywords import fit_keywords, load_data

    data = load_data(traits, tree, flags)
    model, settings = model_and_settings(data, factors, **fit_keywords(flags, data))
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
