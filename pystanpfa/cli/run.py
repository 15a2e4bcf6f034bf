"""`pystanpfa run`: choose the model, fit it and report, in a folder that can be resumed."""

from pathlib import Path
from typing import Annotated

import typer

from .flags import Flags, offers
from .instructions import GROUPS, gather


@offers(*GROUPS)
def run(
    *,
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="TRAITS TREE | CONFIG",
            help="A table and a tree; or a TOML file, or the XML of PhylogeneticFactorAnalysis.jl.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="The folder to write, or to resume.")
    ] = None,
    flags: Flags,
) -> int:
    """Choose the model by cross-validation, fit it, and report. The same command resumes."""
    instructions = gather(inputs, out, flags)
    from .run_steps import carry_out

    return carry_out(instructions)
