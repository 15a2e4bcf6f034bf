"""What was read, as the JSON that `pystanpfa check` prints."""

from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..data import Data, Trait
from ..data.sequences import Sequences


def describe(data: Data) -> dict[str, Any]:
    """Counts, a summary of each trait and of the trees, and the notes.

    A continuous trait's mean and sd (ddof = 0) are in the user's units, before any log. A discrete
    trait's are those of its levels' positions, counted from 0. The tree's figures are after
    pruning and before scaling; for a sample they are those of its first tree.
    """
    described: dict[str, Any] = {
        "n_taxa": data.n_taxa,
        "n_missing": int((~data.observed).sum()),
        "traits": [_trait(trait, data.measured[:, j]) for j, trait in enumerate(data.traits)],
        "tree": {
            "n_trees": len(data.trees),
            "height": data.tree.height,
            "total_length": data.tree.total_length,
        },
        "notes": list(data.notes),
    }
    if data.individuals:
        described["n_individuals"] = len(data.row_taxon)
    if data.covariates:
        described["covariates"] = list(data.design.names)
    if data.sequences:
        described["sequences"] = _sequences(data.sequences)
    return described


def _sequences(sequences: Sequences) -> dict[str, Any]:
    return {
        "n_sites": sequences.n_sites,
        "n_patterns": len(sequences.patterns[1]),
        "n_variable": sequences.n_variable,
        "has_tree": sequences.has_tree,
    }


def _trait(trait: Trait, column: Floats) -> dict[str, Any]:
    values = column[~np.isnan(column)]
    return {
        "name": trait.name,
        "kind": trait.kind,
        "n_observed": len(values),
        "mean": float(values.mean()) if len(values) else None,
        "sd": float(values.std()) if len(values) else None,
        "log": trait.log,
        "levels": list(trait.levels),
    }
