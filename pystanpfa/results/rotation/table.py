"""The table of how well each factor is identified."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...inference.switching import agreement, mixing_groups
from ...storage.record import Record


def identification_table(record: Record, in_effect: Sequence[int]) -> pd.DataFrame:
    """One row for each factor, as the record reports it."""
    factors = np.arange(1, record.model.n_factors + 1)
    groups = {k: group for group in mixing_groups(record.switching) for k in group}
    partners = [" ".join(str(m) for m in groups.get(k, ()) if m != k) for k in factors.tolist()]
    return pd.DataFrame(
        {
            "factor": factors,
            "agreement": agreement(record.reported["loadings"]),
            "in_effect": np.isin(factors, in_effect),
            "mixes_with": partners,
            "rotation": record.rotation_name,
        }
    )
