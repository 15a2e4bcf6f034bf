"""The commands. Each imports the library only when it runs, so that `--help` stays quick."""

import json
import os
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..base.progress import Progress
from ..base.prose import counted
from ..errors import InputError, unknown_name
from ..options import FIGURES, FITTING, OUTPUT, READING, SAMPLING, SIMULATION, Group
from ..options.spelling import in_shell
from .console import aligned, show, show_notes
from .flags import RUN_GROUPS, Command, Flags, given, input_files, with_flags
from .folder import POSTERIOR, OutputFolder

if TYPE_CHECKING:
    from ..simulation import Simulation

Traits = Annotated[
    Path, typer.Argument(metavar="TRAITS", help="The table of traits: CSV, TSV, xlsx or Nexus.")
]
TreeFile = Annotated[
    Path, typer.Argument(metavar="TREE", help="One tree or a sample of trees: Newick or Nexus.")
]
OptionalTree = Annotated[
    Path | None,
    typer.Argument(
        metavar="[TREE]",
        help="One tree or a sample of trees: Newick or Nexus. Optional with --sequences.",
    ),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
Factors = Annotated[
    int | None,
    typer.Option("--factors", metavar="K", help="The number of factors. Default: learned."),
]

_MOST_TRAITS_SHOWN = 100
_CURE = "Repeat that command to finish it, add --overwrite to drop it, or use another folder."
# The number of factors and the flags of each demo. For the paper's data they are the paper's.
_DEMOS: dict[str, tuple[int | None, Flags]] = {
    "simulated": (None, {}),
    "aquilegia": (2, {"liability_precision": 2}),
    "yeast": (5, {"prior": "shrinkage", "strength": 30, "spacing": 0.8}),
    "mammals": (5, {"constraint": "hybrid"}),
    "turtles": (3, {"prior": "shrinkage", "strength": 1000}),
    "birds": (3, {}),
    "avonet": (3, {}),
}
_DEMO_SEED = 1

# By name, what makes each command for Typer. Declaring flags takes time, so it is put off.
COMMANDS: dict[str, Callable[[], Command]] = {}


def command(*groups: Group, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Register a command with a flag for each option of these groups, but for those named."""

    def register(function: Command) -> Command:
        name = function.__name__.replace("_", "-")
        COMMANDS[name] = partial(with_flags, function, groups, without)
        return function

    return register


@command(READING)
def check(
    *,
    traits: Traits,
    tree: OptionalTree = None,
    as_json: Annotated[
        bool, typer.Option("--json", metavar="", help="Print JSON, for scripts.")
    ] = False,
    flags: Flags,
) -> None:
    """Show what is read from the files, and what to look out for. Nothing is fitted."""
    from ..io.inventory import describe
    from .keywords import load_data

    found = describe(load_data(traits, tree, flags))
    show(json.dumps(found, indent=2) if as_json else _in_words(found))
    show_notes(found["notes"])


def _in_words(found: dict[str, Any]) -> str:
    traits = found["traits"]
    tree = found["tree"]
    share = found["n_missing"] / (found["n_taxa"] * len(traits))
    trees = f"{tree['n_trees']:,} trees; the first has" if tree["n_trees"] > 1 else "1 tree with"
    of_sequences = []
    if sequences := found.get("sequences"):
        of_sequences.append(
            f"sequences of {counted(sequences['n_sites'], 'site')}: "
            f"{counted(sequences['n_patterns'], 'pattern')}, "
            f"{counted(sequences['n_variable'], 'variable site')}"
        )
        trees = trees if sequences["has_tree"] else "a starting tree from their distances, with"
    rows = [("trait", "kind", "observed", "mean", "sd"), *map(_row, traits[:_MOST_TRAITS_SHOWN])]
    lines = [
        f"{counted(found['n_taxa'], 'taxon', 'taxa')}, {counted(len(traits), 'trait')}, "
        f"{counted(found['n_missing'], 'missing cell')} ({share:.0%})",
        *of_sequences,
        f"{trees} height {tree['height']:.6g} and total length {tree['total_length']:.6g}",
        *([counted(found["n_individuals"], "individual")] if "n_individuals" in found else []),
        *([f"covariates: {', '.join(found['covariates'])}"] if "covariates" in found else []),
        "",
        aligned(rows, text_columns=(0, 1)),
    ]
    if len(traits) > _MOST_TRAITS_SHOWN:
        lines.append(f"and {len(traits) - _MOST_TRAITS_SHOWN:,} more; --json lists them all")
    return "\n".join(lines)


def _row(trait: dict[str, Any]) -> tuple[str, ...]:
    kind = trait["kind"] + (", logged" if trait["log"] else "")
    if trait["levels"]:
        kind += f": {' < '.join(trait['levels'])}"
    moments = (f"{trait[name]:.4g}" for name in ("mean", "sd"))
    return trait["name"], kind, f"{trait['n_observed']:,}", *moments


@command(READING, *FITTING, FIGURES, OUTPUT)
def fit(
    *,
    traits: Traits,
    tree: OptionalTree = None,
    factors: Factors = None,
    out: Out,
    flags: Flags,
) -> int:
    """Fit a model, and write the posterior, tables, figures and a report. Start here."""
    from .keywords import executor_from, load_data, misplaced, named_files, specified

    inputs = (traits, tree, *input_files(flags))
    with OutputFolder(out, overwrite="overwrite" in flags, inputs=inputs) as folder:
        data = load_data(traits, tree, flags)
        from ..analysis import fit_model
        from ..data import Data
        from ..inference.execution import Store
        from ..results.rotation import check_rotation
        from ..selection.plan import describe_fit
        from ..storage.run_record import RunRecord
        from .results import display_from, finish

        model, settings = specified(data, factors, flags)
        display = display_from(flags, data)
        check_rotation(flags.get("rotate", "svd"), data, model)
        is_pooled = len(data.trees) > 1 and model.trees == "pooled"
        if "scheduler" in flags and not is_pooled:
            raise misplaced("scheduler", "a pooled sample of trees")
        show_notes(data.notes)
        # Only some fits can be resumed, but no fit may drop another's work unasked.
        record = RunRecord(folder.work, folder.path, _CURE)
        store = None
        if is_pooled or data.sequences or (record.exists() and not folder.overwrite):

            def describe(data: Data, seed: int) -> dict[str, Any]:
                return describe_fit(data, [model], replace(settings, seed=seed))

            data, seed = folder.claim_work(record, describe, flags, data, settings.seed)
            settings = replace(settings, seed=seed)
            store = Store(folder.work)
        with executor_from(flags) as executor, Progress("quiet" not in flags) as progress:
            result = fit_model(data, model, settings, progress, executor=executor, store=store)
        return finish(result.with_settings(files=named_files(flags)), folder, flags, display)


@command(*RUN_GROUPS)
def run(
    *,
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="TRAITS [TREE] | CONFIG",
            help="A table and a tree, which is optional with --sequences; or a TOML file, or the "
            "XML of PhylogeneticFactorAnalysis.jl.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="The folder to write, or to resume.")
    ] = None,
    flags: Flags,
) -> int:
    """Choose the model by cross-validation, fit it, and report. The same command resumes."""
    from .run import carry_out, gather

    return carry_out(gather(inputs, out, flags))


@command(OUTPUT, FIGURES, without=("overwrite", "no_report"))
def report(
    *,
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help=f"A folder that holds {POSTERIOR}.")
    ],
    flags: Flags,
) -> int:
    """Make the tables, figures and report again from posterior.nc."""
    from ..fits import read_fit
    from ..report.command import TABLE_OPTIONS
    from .results import display_from, rotated, show_result, table_options, write_outputs

    saved = folder if folder.is_file() else folder / POSTERIOR
    if not saved.is_file():
        raise InputError(
            f"there is no {saved}. Name a folder that `pystanpfa fit` or `pystanpfa run` wrote. "
            "For CmdStan's CSV files, use `pystanpfa from-cmdstan`."
        )
    with OutputFolder(saved.parent, resume=True, inputs=input_files(flags)) as held:
        result = read_fit(saved)
        display = result.settings.get("display", {}) | display_from(flags, result.data)
        tables = result.settings.get(TABLE_OPTIONS, {}) | table_options(flags)
        result = result.with_settings(display=display, **{TABLE_OPTIONS: tables})
        stored = result.rotation
        result = rotated(result, flags.get("rotate", stored), flags)
        if result.rotation != stored:
            show_notes([f"{saved.name} is left as it was, under the {stored} rotation."])
        write_outputs(result, held, flags)
        return show_result(result, held)


@command(SAMPLING, FIGURES, OUTPUT, without=("init", "scheduler", "labels", "groups"))
def demo(
    *,
    name: Annotated[
        str,
        typer.Argument(
            metavar="[NAME]",
            help=f"One of {', '.join(_DEMOS)}. All but the first are downloaded once.",
        ),
    ] = "simulated",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write. Default: pystanpfa-demo."),
    ] = None,
    flags: Flags,
) -> int:
    """Fit simulated data, or a public data set, and write the report."""
    if name not in _DEMOS:
        raise unknown_name("demo", name, list(_DEMOS))
    n_factors, model_flags = _DEMOS[name]
    flags = {"seed": _DEMO_SEED, **model_flags, **flags}
    out = out or _new_folder("overwrite" in flags)
    with OutputFolder(out, overwrite="overwrite" in flags) as folder:
        from .. import datasets
        from ..analysis import fit_model
        from .keywords import specified
        from .results import display_from, finish
        from .simulated import against_truth, as_read_from, imaginary_birds, write_simulation

        drawn = None
        if name == "simulated":
            drawn = imaginary_birds(flags["seed"])
            data = as_read_from(out, drawn)
        else:
            files = datasets.fetch(name)
            data = datasets.load(name)
            flags |= given({"labels": files.labels, "groups": files.groups})
        model, settings = specified(data, n_factors, flags)
        display = display_from(flags, data)
        show_notes(data.notes)
        with Progress("quiet" not in flags) as progress:
            result = fit_model(data, model, settings, progress)
        write_more = partial(write_simulation, drawn) if drawn else None
        status = finish(result, folder, flags, display, write_more)
    if drawn:
        show(against_truth(result.impute(), drawn))
    if "no_report" not in flags:
        show(f"Open {out / 'report.html'} in a browser.")
    return status


@command(OUTPUT, without=("overwrite", "no_report"))
def compile(*, flags: Flags) -> None:
    """Compile now what first fits would, for a cluster or a container. It takes a few minutes."""
    from .compilation import compile_all

    with Progress("quiet" not in flags) as progress:
        compile_all(progress)
    show("Everything is compiled for this processor.")


def _new_folder(overwrite: bool) -> Path:
    names = ("pystanpfa-demo" + (f"-{n}" if n > 1 else "") for n in count(1))
    return Path(next(name for name in names if overwrite or not os.path.lexists(name)))


@command(*SIMULATION, OUTPUT, without=("no_report", "quiet"))
def simulate(*, out: Out, flags: Flags) -> None:
    """Draw traits from the model, and write traits.csv, tree.nwk and truth.json."""
    from .. import simulation
    from .keywords import keywords_of, read_start
    from .simulated import OF_MIXED, TRAITS, TREE, TRUTH, write_simulation

    if "taxa" in flags and "tree" in flags:
        raise InputError("--taxa asks for a random tree, and --tree gives one. Drop one of them.")
    with OutputFolder(out, overwrite="overwrite" in flags, inputs=input_files(flags)) as folder:
        keywords = keywords_of(flags, *SIMULATION)
        if "truth" in keywords:
            truth = read_start(keywords.pop("truth"))
            stated = ("loadings", "precision", *OF_MIXED)
            keywords = {name: truth.get(name) for name in stated} | keywords
            if truth["loadings"] == []:  # A truth with no factors says nothing of its size here.
                n_traits = len(truth["traits"]) if isinstance(truth.get("traits"), list) else None
                keywords = {"n_factors": 0, "n_traits": n_traits} | keywords | {"loadings": None}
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
    words += _model_flags(drawn)
    if data.covariates:
        words += ["--covariates", ",".join(data.covariates.terms)]
    if data.individuals:
        words.append("--individuals")
    if data.errors is not None:
        words += ["--se-suffix", "_se"]
    if drawn.process != "bm":
        words += ["--process", drawn.process]
    if line := in_shell(words):
        show(f"To fit them: {line}")


def _model_flags(drawn: "Simulation") -> list[str]:
    if drawn.own_sd is None:
        return []
    terms = []
    if drawn.noise_loadings is not None:
        terms.append("--shared-noise")
    if drawn.rates is not None:
        terms.append("--branch-rates=vary")
    return ["--model", "full"] if len(terms) == 2 else ["--model", "mixed", *terms]
