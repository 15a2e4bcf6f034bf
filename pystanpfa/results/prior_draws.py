"""The data that draws from a model's prior would give."""

from collections.abc import Mapping

import numpy as np

from ..base.arrays import Floats
from ..data import Data
from ..likelihood import conditioning
from ..likelihood.draw import LOG_RATES
from ..likelihood.gaussian import Gaussian
from ..model import Draw, Model
from ..model.likelihood import Likelihood
from .predictive import new_errors, new_individuals


def draw_parameters(
    data: Data, model: Model, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """Independent draws (draw, ...) from the prior, with any rates on each draw's own tree."""
    values = model.draw_prior(data, count, rng)
    if not model.has_rates or "tree" not in values:
        return values
    # The mean rate scales the other parameters, so each tree draws them all.
    values[LOG_RATES] = np.zeros((count, max(tree.n_nodes for tree in data.trees)))
    for tree in np.unique(values["tree"]).tolist():
        here = np.flatnonzero(values["tree"] == tree)
        on_tree = model.draw_prior(data.with_tree(int(tree)), len(here), rng)
        log_rates = on_tree.pop(LOG_RATES)
        values[LOG_RATES][here, : log_rates.shape[1]] = log_rates
        for name, drawn in on_tree.items():
            values[name][here] = drawn
    return values


def simulate_cells(
    data: Data,
    model: Model,
    values: Mapping[str, Floats],
    rng: np.random.Generator,
    individuals: bool,
) -> Floats:
    """(draw, taxon, trait): new data for each draw, laid out as `Data.values`.

    With `individuals`, any follow below the taxa, in place of their means.
    """
    likelihood = Likelihood(data, model)
    tables = []
    for index in range(len(values["precision"])):
        draw = Draw({name: drawn[index] for name, drawn in values.items()})
        cells = _with_errors(likelihood.gaussian(draw), rng, individuals)
        for j in np.flatnonzero(data.discrete).tolist():
            where = data.cutpoint_slices.get(j)
            cuts = draw["cutpoints"][where] if where else [0.0]
            cells[:, j] = np.searchsorted(cuts, cells[:, j])
        cells[: data.n_taxa][~data.observed] = np.nan
        tables.append(cells)
    return np.array(tables)


def _with_errors(gaussian: Gaussian, rng: np.random.Generator, individuals: bool) -> Floats:
    data = gaussian.data
    cells = conditioning.draw_taxa(gaussian, rng)
    if not (individuals and data.individuals):
        return cells + new_errors(gaussian, rng)
    below = cells[data.row_taxon] + new_individuals(gaussian, rng)
    errors = np.sqrt(data.error_variance) * rng.standard_normal(cells.shape)
    return np.vstack([cells + errors, below])
