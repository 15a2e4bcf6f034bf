"""`pystanpfa check`."""

import json
from typing import Annotated, Any

import typer

from ..options import READING
from ..prose import counted
from .console import aligned, show, show_notes
from .flags import Flags, Traits, TreeFile, offers
from .keywords import load_data

_MOST_TRAITS_SHOWN = 100


@offers(READING)
def check(
    *,
    traits: Traits,
    tree: TreeFile,
    as_json: Annotated[
        bool, typer.Option("--json", metavar="", help="Print JSON, for scripts.")
    ] = False,
    flags: Flags,
) -> None:
    """Show what is read from the files, and what to look out for. Nothing is fitted."""
    from ..io.inventory import describe

    found = describe(load_data(traits, tree, flags))
    show(json.dumps(found, indent=2) if as_json else _in_words(found))
    show_notes(found["notes"])


def _in_words(found: dict[str, Any]) -> str:
    traits, tree = found["traits"], found["tree"]
    share = found["n_missing"] / (found["n_taxa"] * len(traits))
    trees = f"{tree['n_trees']:,} trees; the first has" if tree["n_trees"] > 1 else "1 tree with"
    rows = [("trait", "kind", "observed", "mean", "sd"), *map(_row, traits[:_MOST_TRAITS_SHOWN])]
    lines = [
        f"{counted(found['n_taxa'], 'taxon', 'taxa')}, {counted(len(traits), 'trait')}, "
        f"{counted(found['n_missing'], 'missing cell')} ({share:.0%})",
        f"{trees} height {tree['height']:.6g} and total length {tree['total_length']:.6g}",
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
