"""A fit as the object that the installed ArviZ works on."""

from typing import Any

import numpy as np
import xarray as xr

from ..model import Parameter
from ..storage.datatree import draws_group
from ..storage.record import Record
from ..storage.variables import Variable
from .predictive import checking_positions, pointwise_log_likelihood, replicates

_ARVIZ_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data", "tip_factors")


def to_arviz(
    record: Record, stored: xr.DataTree, log_likelihood: bool, predictive: bool, draws: int | None
) -> Any:
    """An InferenceData for ArviZ 0.x, and a DataTree for later versions."""
    import arviz

    groups = {name: stored[name].to_dataset() for name in _ARVIZ_GROUPS if name in stored.children}
    if log_likelihood or predictive or draws is not None:
        data, positions = record.data, checking_positions(record, draws)
        shape = (record.draws.n_chains, len(positions), data.n_taxa)
        # ArviZ pairs the draws of these groups, so all are thinned alike.
        for name in groups.keys() & {"posterior", "sample_stats"}:
            groups[name] = groups[name].isel(draw=positions)
        if log_likelihood:
            values = pointwise_log_likelihood(record, positions).reshape(shape)
            by_taxon = Variable(Parameter("y", {"taxon": data.taxa}), values)
            group = draws_group({"y": by_taxon}, positions)
            # A taxon with no data has a constant density, on which importance sampling fails.
            groups["log_likelihood"] = group.isel(taxon=np.flatnonzero(data.observed.any(axis=1)))
        if predictive:
            copies = replicates(record, positions).reshape(*shape, data.n_traits)
            cells = Variable(
                Parameter("y", {"taxon": data.taxa, "trait": data.trait_names}), copies
            )
            groups["posterior_predictive"] = draws_group({"y": cells}, positions)
    tree = xr.DataTree.from_dict(groups)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
