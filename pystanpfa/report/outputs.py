"""Everything that a run writes from a fit: tables, the tree, figures and the page."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..errors import unknown_name
from ..io.writers import write_csv, write_trees
from ..progress import Progress
from ..results.posterior import Posterior
from .labels import taxon_groups
from .tables import result_tables, tree_annotations

FORMATS = ("pdf", "svg", "png")


def checked_formats(names: Sequence[str]) -> tuple[str, ...]:
    """The figures' formats, once each."""
    for name in names:
        if name not in FORMATS:
            raise unknown_name("figure format", name, FORMATS)
    return tuple(dict.fromkeys(names))


def write_outputs(
    fit: Posterior,
    folder: str | os.PathLike[str],
    *,
    report: bool = True,
    formats: Sequence[str] = ("pdf", "png"),
    progress: Progress | None = None,
) -> None:
    """Write a fit's tables, `tree.nex`, the figures and `report.html`.

    Args:
        fit: The fit, with any labels and groups in its settings.
        folder: Where to write. It is made if need be; files of the same names are replaced.
        report: False skips the figures and the page, and never imports Matplotlib.
        formats: The figures' formats: any of "pdf", "svg" and "png".
        progress: Where to show progress.
    """
    formats = checked_formats(formats)
    progress = progress or Progress()
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)

    progress.stage("Writing the tables")
    names = []
    for name, table in result_tables(fit):
        write_csv(folder / name, table)
        names.append(name)
    write_trees(folder / "tree.nex", fit.data.tree, tree_annotations(fit, taxon_groups(fit)))
    progress.advance()
    if report:
        from .page import write_report

        write_report(fit, folder, [*names, "tree.nex"], formats, progress)
