"""The tables and the annotated tree that a run writes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..results.posterior import Posterior
from . import estimates

# With more traits there are too many pairs to write. `Fit.correlations` still gives chosen ones.
MOST_CORRELATED_TRAITS = 100

DESCRIPTIONS = {
    "posterior.nc": "The draws, with the data, the tree and the settings. Opens in ArviZ.",
    "loadings.csv": "The loadings as sampled, with their diagnostics.",
    "loadings_scaled.csv": "The loadings times the factor's sd, over the trait's sd, and both.",
    "factors.csv": "Each taxon's factors.",
    "imputed.csv": "The missing cells, in your own units, with 95% predictive intervals.",
    "level_probabilities.csv": "Each level's probability, for the missing discrete cells.",
    "variance_shares.csv": "Each factor's shares of variance, and each trait's explained share.",
    "correlations.csv": "The evolutionary correlations that the loadings imply.",
    "summary.csv": "Every sampled parameter, with its diagnostics.",
    "cutpoints.csv": "The ordinal traits' cut points.",
    "process.csv": "The process's parameter beside its prior.",
    "tree_weights.csv": "Each tree's share of the draws.",
    "modes.csv": "The modes that the search before sampling found.",
    "selection.csv": "Each candidate's score in each fold.",
    "selection_summary.csv": "Each candidate's mean score, and its difference from the best.",
    "tree.nex": "The tree with the factors at every node, for FigTree and treeio.",
}


def result_tables(fit: Posterior) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table that applies to this fit, by file name."""
    yield "loadings.csv", fit.loadings(scale="raw")
    scaled = {scale: fit.loadings(scale=scale) for scale in ("factor", "trait", "both")}
    yield "loadings_scaled.csv", pd.concat(scaled, names=["scale"]).reset_index("scale")
    yield "factors.csv", fit.factors()
    yield "imputed.csv", fit.impute()
    if (~fit.data.observed & fit.data.discrete).any():
        yield "level_probabilities.csv", fit.level_probabilities()
    yield "variance_shares.csv", fit.variance_shares()
    if 1 < fit.data.n_traits <= MOST_CORRELATED_TRAITS:
        yield "correlations.csv", fit.correlations()
    yield "summary.csv", fit.summary().reset_index()
    if fit.data.n_cutpoints:
        yield "cutpoints.csv", fit.cutpoints()
    if estimates.has_process(fit):
        yield "process.csv", fit.process_summary()
    if len(fit.data.trees) > 1:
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
    inner = fit.ancestral(traits=False)
    if "support" in inner:
        support = np.full(tree.n_nodes, np.nan)
        support[inner["node"].to_numpy()] = inner["support"].to_numpy()
        annotations["support"] = support.tolist()
    if groups:
        annotations["group"] = [group or None for group in groups]
        annotations["group"] += [None] * (tree.n_nodes - tree.n_tips)
    return annotations
