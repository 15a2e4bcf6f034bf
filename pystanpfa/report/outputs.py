"""Everything that a run writes from a fit: tables, the tree, figures and the page."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..base.progress import Progress
from ..errors import unknown_name
from ..io.writers import write_csv, write_trees
from ..results.posterior import Posterior
from . import estimates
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


def result_tables(fit: Posterior) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table that applies to this fit, by file name."""
    yield "loadings.csv", fit.loadings(scale="raw")
    scaled = {scale: fit.loadings(scale=scale) for scale in ("factor", "trait", "both")}
    yield "loadings_scaled.csv", pd.concat(scaled, names=["scale"]).reset_index("scale")
    yield "factors.csv", fit.factors()
    if fit.model.n_factors:
        yield "identification.csv", fit.identification()
    yield "imputed.csv", fit.impute()
    if (~fit.data.observed & fit.data.discrete).any():
        yield "level_probabilities.csv", fit.level_probabilities()
    yield "variance_shares.csv", fit.variance_shares()
    if 1 < fit.data.n_traits <= estimates.MOST_CORRELATED_TRAITS:
        yield "correlations.csv", fit.correlations()
    if fit.data.covariates:
        yield "coefficients.csv", fit.coefficients()
        yield "covariate_shares.csv", fit.covariate_shares()
        if fit.model.n_factors:
            yield "factor_effects.csv", fit.factor_effects()
    if fit.data.individuals:
        yield "repeatability.csv", fit.repeatability()
        if estimates.has_within_correlations(fit):
            yield "within_correlations.csv", fit.within_correlations()
        if len(imputed := fit.impute_individuals()):
            yield "imputed_individuals.csv", imputed
    yield "summary.csv", fit.summary().reset_index()
    yield "checks.csv", fit.checks()
    if any(trait.kind == "ordinal" for trait in fit.data.traits):
        yield "cutpoints.csv", fit.cutpoints()
    if fit.data.categories:
        yield "thresholds.csv", fit.thresholds()
    if estimates.has_process(fit):
        yield "process.csv", fit.process_summary()
    if fit.data.sequences:
        clades = fit.clades()
        yield "clades.csv", clades.assign(taxa=clades["taxa"].map(", ".join))
    elif len(fit.data.trees) > 1:
        yield "tree_weights.csv", fit.tree_weights()
    if len(fit.modes) > 1:
        yield "modes.csv", fit.modes
    if fit.selection is not None:
        yield "selection.csv", fit.selection.scores
        yield "selection_summary.csv", fit.selection.table


def tree_annotations(fit: Posterior, groups: list[str] | None) -> dict[str, Any]:
    """For each key, a value for every node of the fit's tree."""
    tree, values = fit.data.tree, estimates.node_factors(fit)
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
