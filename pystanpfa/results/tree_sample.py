"""How the draws are spread over a sample of trees."""

import numpy as np
import pandas as pd

from ..storage.record import Record


def weights_table(record: Record) -> pd.DataFrame:
    """Each tree's index, name and share of the draws."""
    names = [tree.name for tree in record.data.trees]
    counts = np.bincount(record.trees_at(), minlength=len(names))
    return pd.DataFrame({"tree": range(len(names)), "name": names, "weight": counts / counts.sum()})
