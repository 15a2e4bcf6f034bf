"""`pystanpfa simulate`."""

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from ..errors import InputError
from ..files import atomic_path
from .console import counted, show
from .flags import flag, given, numbers
from .folder import OutputFolder
from .options import Out, Overwrite

if TYPE_CHECKING:
    from ..simulation import Simulation

TRAITS, TREE, TRUTH = "traits.csv", "tree.nwk", "truth.json"
TRUTH_VERSION = 1

_SIZE, _TRUE, _CELLS = "Size", "The truth", "Cells"


def simulate(
    *,
    out: Out,
    taxa: Annotated[int | None, flag(_SIZE, "N", "Tips of a random tree.", default="100")] = None,
    tree: Annotated[Path | None, flag(_SIZE, "FILE", "A tree of your own instead.")] = None,
    traits: Annotated[int | None, flag(_SIZE, "P", "The number of traits.", default="10")] = None,
    factors: Annotated[int | None, flag(_SIZE, "K", "The number of factors.", default="2")] = None,
    truth: Annotated[
        Path | None, flag(_TRUE, "FILE", 'JSON with "loadings", and "precision" if you wish.')
    ] = None,
    precision: Annotated[
        str | None, flag(_TRUE, "X,...", "The residual precision, or one a trait.", default="drawn")
    ] = None,
    process: Annotated[str | None, flag(_TRUE, "NAME", "bm, ou, eb or lambda.")] = None,
    half_life: Annotated[
        str | None, flag(_TRUE, "X,...", "ou: in tree heights; one, or one a factor.")
    ] = None,
    decay: Annotated[float | None, flag(_TRUE, "X", "eb: the decay per tree height.")] = None,
    pagel_lambda: Annotated[float | None, flag(_TRUE, "X", "lambda: from 0 to 1.")] = None,
    root_precision: Annotated[
        float | None, flag(_TRUE, "X", "The factors' precision at the root.", default="1")
    ] = None,
    liability_precision: Annotated[
        float | None, flag(_TRUE, "X", "Discrete traits' residual precision.", default="1")
    ] = None,
    missing: Annotated[float | None, flag(_CELLS, "X", "The share of cells to hide.")] = None,
    binary: Annotated[int | None, flag(_CELLS, "N", "How many traits are binary.")] = None,
    ordinal: Annotated[int | None, flag(_CELLS, "N", "How many traits are ordinal.")] = None,
    levels: Annotated[
        int | None, flag(_CELLS, "N", "The levels of an ordinal trait.", default="3")
    ] = None,
    cutpoints: Annotated[
        str | None, flag(_CELLS, "X,...", "Their cut points.", default="equally common levels")
    ] = None,
    seed: Annotated[int | None, flag("Output", "N", "The same seed gives the same data.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw traits from the model, and write traits.csv, tree.nwk and truth.json."""
    from .. import simulation
    from .side_files import read_start

    if taxa is not None and tree is not None:
        raise InputError("--taxa asks for a random tree, and --tree gives one. Drop one of them.")
    with OutputFolder(out, overwrite=overwrite, inputs=(tree, truth)) as folder:
        known = read_start(truth) if truth else {}
        options = given(
            tree=tree or taxa,
            n_traits=traits,
            n_factors=factors,
            loadings=known.get("loadings"),
            precision=numbers("--precision", precision) or known.get("precision"),
            process=process,
            half_life=numbers("--half-life", half_life),
            decay=decay,
            pagel_lambda=pagel_lambda,
            root_precision=root_precision,
            liability_precision=liability_precision,
            missing=missing,
            binary=binary,
            ordinal=ordinal,
            levels=levels,
            cutpoints=numbers("--cutpoints", cutpoints),
            seed=seed,
        )
        drawn = simulation.simulate(**options)
        with folder.publishing() as stage:
            write_simulation(drawn, stage)
    data = drawn.data
    show(
        f"{data.n_taxa:,} taxa, {counted(data.n_traits, 'trait')}, "
        f"{counted(len(drawn.loadings), 'factor')} (seed {drawn.seed})\n"
        f"Wrote to {out}: {TRAITS}, {TREE}, {TRUTH}"
    )
    words = ["pystanpfa", "fit", str(out / TRAITS), str(out / TREE)]
    words += ["--factors", str(len(drawn.loadings)), "--out", str(out / "fit")]
    for kind in ("binary", "ordinal"):
        if names := [trait.name for trait in data.traits if trait.kind == kind]:
            words += [f"--{kind}", ",".join(names)]
    if drawn.process != "bm":
        words += ["--process", drawn.process]
    show(f"To fit them: {shlex.join(words)}")


def write_simulation(drawn: "Simulation", folder: Path) -> None:
    from ..io.writers import write_csv, write_trees

    data = drawn.data
    table = data.table.astype({trait.name: "Int64" for trait in data.traits if trait.levels})
    write_csv(folder / TRAITS, table, index=True)
    write_trees(folder / TREE, data.tree)
    truth = {
        "format_version": TRUTH_VERSION,
        "seed": drawn.seed,
        "process": drawn.process,
        "process_value": drawn.process_value.tolist(),
        "traits": data.trait_names,
        "loadings": drawn.loadings.tolist(),
        "precision": drawn.precision.tolist(),
        "cutpoints": drawn.cutpoints.tolist(),
        "taxa": data.taxa,
        "factors": drawn.factors[: data.n_taxa].tolist(),
    }
    with atomic_path(folder / TRUTH) as partial:
        partial.write_text(json.dumps(truth) + "\n", encoding="utf-8")
