"""The clades of an inferred tree, with their support with and without the traits."""

import numpy as np
import pandas as pd

from ..base.arrays import Floats, Ints
from ..errors import InputError
from ..inference.phylogeny.clades import Clades
from ..storage.record import Record

LEAST_SUPPORT = 0.02
# A change counts if it is this large, and also this many of its Monte Carlo errors.
LEAST_CHANGE = 0.1
_ERRORS = 4.0


def clades_table(record: Record) -> pd.DataFrame:
    """One row for each clade that has some support in either run, the best supported first."""
    data = record.data
    if record.trees_alone is None:
        raise InputError(
            "this fit took its tree as given, so it has no clades to judge. To infer the tree, "
            "load the data with sequences=."
        )
    parents = np.array([tree.parent for tree in data.trees])
    runs = Clades(parents[record.draws.values["tree"]]), Clades(record.trees_alone)
    shown = Clades(parents[None, :1]).keys
    keys = np.unique(np.concatenate([shown, *(x.keys[x.support >= LEAST_SUPPORT] for x in runs)]))
    places = [np.searchsorted(run.keys, keys).clip(max=len(run.keys) - 1) for run in runs]
    places = [np.where(x.keys[at] == keys, at, -1) for x, at in zip(runs, places, strict=True)]
    (support, error), (alone, error_alone) = map(_support, runs, places)
    tips = [runs[0].tips(a) if a >= 0 else runs[1].tips(b) for a, b in zip(*places, strict=True)]
    change = np.abs(support - alone)
    table = {
        "taxa": [tuple(data.taxa[tip] for tip in each) for each in tips],
        "n_taxa": [len(each) for each in tips],
        "support": support,
        "mcse": error,
        "spread": np.append(runs[0].spread, 0.0)[places[0]],
        "support_without_traits": alone,
        "changed": (change >= LEAST_CHANGE) & (change > _ERRORS * np.hypot(error, error_alone)),
        "in_summary": np.isin(keys, shown),
    }
    order = ["support", "n_taxa", "taxa"]
    return pd.DataFrame(table).sort_values(order, ascending=[False, True, True], ignore_index=True)


def _support(run: Clades, places: Ints) -> tuple[Floats, Floats]:
    """Each clade's support and its error. Its place is -1 if the run never met it."""
    errors = [run.mcse(at) if at >= 0 else 0.0 for at in places.tolist()]
    between = np.append(run.spread, 0.0)[places] / np.sqrt(len(run.shares))
    return np.append(run.support, 0.0)[places], np.fmax(errors, between)
