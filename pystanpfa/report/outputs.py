"""Everything that a run writes from a fit: tables, the tree, figures and the page."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.progress import Progress
from ..errors import unknown_name
from ..io.writers import write_csv, write_trees
from ..results.posterior import Posterior
from . import estimates
from .files import result_tables
from .labels import taxon_groups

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
    names.append("tree.nex")
    if fit.data.sequences:
        write_trees(folder / "trees.nex", fit.data.trees[1:])
        names.append("trees.nex")
    progress.advance()
    if report:
        from .page import write_report

        write_report(fit, folder, names, formats, progress)


def tree_annotations(fit: Posterior, groups: list[str] | None) -> dict[str, Any]:
    """For each key, a value for every node of the fit's tree."""
    tree = fit.data.tree
    values = estimates.node_factors(fit)
    annotations: dict[str, Any] = {"node_id": list(range(tree.n_nodes))}
    for k in range(fit.model.n_factors):
        interval = np.column_stack([values["lower"][:, k], values["upper"][:, k]])
        annotations[f"factor{k + 1}"] = values["mean"][:, k].tolist()
        annotations[f"factor{k + 1}_95%_interval"] = interval.tolist()
    if len(fit.data.trees) > 1:
        annotations["support"] = fit._cache.support.tolist()
    if groups:
        annotations["group"] = [group or None for group in groups]
        annotations["group"] += [None] * (tree.n_nodes - tree.n_tips)
    return annotations
