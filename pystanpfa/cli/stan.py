"""`pystanpfa export-stan` and `pystanpfa from-cmdstan`."""

from pathlib import Path
from typing import Annotated

import typer

from ..progress import Progress
from .console import show, show_notes
from .flags import without
from .folder import OutputFolder
from .options import (
    Factors,
    FigureFlags,
    ModelFlags,
    Out,
    OutputFlags,
    Overwrite,
    Quiet,
    ReadingFlags,
    SamplerFlags,
    Traits,
    TreeFile,
)
from .results import finish


@without("sampler", "engine", "max_draws", "scheduler")
def export_stan(
    *,
    traits: Traits,
    tree: TreeFile,
    factors: Factors,
    out: Out,
    reading: ReadingFlags,
    modelling: ModelFlags,
    sampling: SamplerFlags,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write one Stan program with its data, starting values and metric, to run under CmdStan."""
    from ..export import export_model

    settings = sampling.settings()
    data = reading.load(traits, tree)
    model = modelling.model(factors, data, sampling.program)
    show_notes(data.notes)
    with Progress(not quiet) as progress:
        export_model(data, model, settings, out, progress, overwrite=overwrite)
    show(f"Wrote to {out}. {out / 'README.md'} has the CmdStan commands.")


def from_cmdstan(
    *,
    exported: Annotated[
        Path,
        typer.Argument(metavar="EXPORTED", help="export-stan's folder, with CmdStan's CSV files."),
    ],
    out: Out,
    figures: FigureFlags,
    output: OutputFlags,
) -> int:
    """Turn CmdStan's draws of an exported model into the files that `fit` writes."""
    from ..export import read_export

    inputs = (figures.labels, figures.groups)
    with OutputFolder(out, overwrite=output.overwrite, inputs=inputs) as folder:
        result = read_export(exported)
        return finish(result, folder, figures, output, figures.display(result.data))
