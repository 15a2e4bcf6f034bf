"""`pystanpfa simulate`."""

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..files import atomic_path
from ..options import OUTPUT, SIMULATION
from ..prose import counted
from .console import show
from .flags import Flags, Out, offers
from .folder import OutputFolder
from .keywords import input_files, keywords_of

if TYPE_CHECKING:
    from ..simulation import Simulation

TRAITS, TREE, TRUTH = "traits.csv", "tree.nwk", "truth.json"
TRUTH_VERSION = 1


@offers(*SIMULATION, OUTPUT, without=("no_report", "quiet"))
def simulate(*, out: Out, flags: Flags) -> None:
    """Draw traits from the model, and write traits.csv, tree.nwk and truth.json."""
    from .. import simulation
    from .side_files import read_start

    if "taxa" in flags and "tree" in flags:
        raise InputError("--taxa asks for a random tree, and --tree gives one. Drop one of them.")
    with OutputFolder(out, overwrite="overwrite" in flags, inputs=input_files(flags)) as folder:
        keywords = keywords_of(flags, *SIMULATION)
        if "truth" in keywords:
            truth = read_start(keywords.pop("truth"))
            keywords = {name: truth.get(name) for name in ("loadings", "precision")} | keywords
        drawn = simulation.simulate(**keywords)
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
