"""Everything that a run writes from a fit: tables, the tree, figures and the page."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.progress import Progress
from ..errors import unknown_name
from ..io.writers import write_csv, write_trees
from ..model import check_count
from ..results.estimates import PROB, checked_prob
from ..results.posterior import Posterior
from . import estimates
from .files import IMPUTATIONS, result_tables
from .labels import taxon_groups

FORMATS = ("pdf", "svg", "png")


def checked_formats(names: Sequence[str]) -> tuple[str, ...]:
    """The figures' formats, once each."""
    for name in names:
        if name not in FORMATS:
            raise unknown_name("figure format", name, FORMATS)
    return tuple(dict.fromkeys(names))


def check_table_options(prob: float, imputations: int | None) -> None:
    """Refuse bad ones before any file is written."""
    checked_prob(prob)
    if imputations is not None:
        check_count("the number of complete tables (imputations)", imputations, least=0)


def write_outputs(
    fit: Posterior,
    folder: str | os.PathLike[str],
    *,
    report: bool = True,
    formats: Sequence[str] = ("pdf", "png"),
    progress: Progress | None = None,
    prob: float = PROB,
    imputations: int | None = None,
) -> None:
    """Write a fit's tables, `tree.nex`, the figures and `report.html`.

    Args:
        fit: The fit, with any labels and groups in its settings.
        folder: Where to write. It is made if need be; files of the same names are replaced.
        report: False skips the figures and the page, and never imports Matplotlib.
        formats: The figures' formats: any of "pdf", "svg" and "png".
        progress: Where to show progress.
        prob: The probability of the intervals in the tables. All others stay at 95%.
        imputations: How many complete tables to write, in `imputations/`.
    """
    check_table_options(prob, imputations)
    formats = checked_formats(formats)
    progress = progress or Progress()
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)

    progress.stage("Writing the tables")
    names = []
    for name, table in result_tables(fit, prob=prob, imputations=imputations):
        (folder / name).parent.mkdir(exist_ok=True)
        write_csv(folder / name, table)
        names.append(IMPUTATIONS if name.startswith(IMPUTATIONS) else name)
    write_trees(folder / "tree.nex", fit.data.tree, tree_annotations(fit, taxon_groups(fit)))
    names.append("tree.nex")
    if fit.data.sequences:
        write_trees(folder / "trees.nex", fit.data.trees[1:])
        names.append("trees.nex")
    progress.advance()
    if report:
        from .page import write_report

        write_report(fit, folder, names, formats, progress, prob)


def tree_annotations(fit: Posterior, groups: list[str] | None) -> dict[str, Any]:
    """For each key, a value for every node of the fit's tree."""
    tree = fit.data.tree
    values = estimates.node_factors(fit)
    annotations: dict[str, Any] = {"node_id": list(range(tree.n_nodes))}
    for k in estimates.shown_factors(fit):
        interval = np.column_stack([values["lower"][:, k - 1], values["upper"][:, k - 1]])
        annotations[f"factor{k}"] = values["mean"][:, k - 1].tolist()
        annotations[f"factor{k}_95%_interval"] = interval.tolist()
    if estimates.has_rates(fit):
        rates = estimates.branch_rates(fit)
        annotations["rate"] = rates["median"].tolist()
        interval = np.column_stack([rates["lower"], rates["upper"]])
        annotations["rate_95%_interval"] = interval.tolist()
        annotations["p_faster"] = rates["p_faster"].tolist()
    if len(fit.data.trees) > 1:
        annotations["support"] = fit._cache.support.tolist()
    if groups:
        annotations["group"] = [group or None for group in groups]
        annotations["group"] += [None] * (tree.n_nodes - tree.n_tips)
    return annotations
