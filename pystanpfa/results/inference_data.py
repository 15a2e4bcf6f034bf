"""A fit as the object that the installed ArviZ works on."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..base.arrays import Floats, Ints
from ..base.streams import ResultStream
from ..errors import InputError, unknown_name
from ..inference.draws import RawDraws
from ..model import Parameter, check_count
from ..model.parameters import has_loadings
from ..storage.datatree import draws_group
from ..storage.record import Record
from ..storage.variables import Variable
from .cell_predictions import Cells, predict_cells
from .log_density import log_posterior, whole_log_likelihood
from .log_rate_prior import log_rate_prior
from .predictive import checking_positions, pointwise_log_likelihood, replicates
from .prior_draws import draw_parameters, simulate_cells
from .sequence_density import recorded_log_likelihood, recorded_log_prior

UNITS = ("taxon", "cell", "all")
_ARVIZ_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data", "tip_factors")


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The keywords of `Fit.to_arviz`."""

    log_likelihood: bool
    predictive: bool
    prior: bool
    log_prior: bool
    by: str
    traits: Sequence[str] | None
    draws: int | None

    def check(self, record: Record) -> None:
        if self.draws is not None:
            check_count("draws", self.draws)
        if self.by not in UNITS:
            raise unknown_name("unit for by=", self.by, UNITS)
        if self.traits is not None and (self.by != "cell" or not self.traits):
            raise InputError('traits= chooses among the cells. Name some, and pass by="cell" too.')
        if (self.prior or self.log_prior) and record.settings.get("program"):
            raise InputError(
                "the priors of a Stan program of your own are not known outside it. Leave out "
                "prior=True and log_prior=True, and compute them in its generated quantities."
            )
        if self.by == "all" and self.log_likelihood and record.data.discrete.any():
            raise InputError(
                "the likelihood of all the data at once has no closed form with discrete traits. "
                'Leave out by="all".'
            )


def to_arviz(record: Record, stored: xr.DataTree, wanted: Wanted) -> Any:
    """An InferenceData for ArviZ 0.x, and a DataTree for later versions."""
    import arviz

    wanted.check(record)
    groups = {name: stored[name].to_dataset() for name in _ARVIZ_GROUPS if name in stored.children}
    positions = np.arange(record.draws.n_draws)
    needs_rates = wanted.log_prior and record.model.has_rates
    if wanted.log_likelihood or wanted.predictive or needs_rates or wanted.draws is not None:
        positions = checking_positions(record, wanted.draws)
        # ArviZ pairs the draws of these groups, so all are thinned alike.
        for name in groups.keys() & {"posterior", "sample_stats"}:
            groups[name] = groups[name].isel(draw=positions)
    if "gibbs" in record.settings["sampler"]:
        with suppress(InputError):  # Where the log prior is not known, log_prior=True says why.
            lp = _numbers({"lp": log_posterior(record, positions, bool(wanted.draws))}, positions)
            groups["sample_stats"] = groups.get("sample_stats", lp).assign(lp)
    cells = Cells.of(record.data, wanted.traits) if wanted.by == "cell" else None
    if cells is None:
        groups |= _by_taxon(record, positions, wanted)
    else:
        groups |= _by_cell(record, positions, wanted, cells)
    if wanted.log_prior:
        values = {name: draws[:, positions] for name, draws in record.draws.values.items()}
        terms = record.model.log_prior(record.data, values) | recorded_log_prior(record, positions)
        groups["log_prior"] = _numbers(terms | log_rate_prior(record, positions), positions)
    if wanted.prior:
        groups |= _prior_groups(record, wanted, cells)
    tree = xr.DataTree.from_dict(groups)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _by_taxon(record: Record, positions: Ints, wanted: Wanted) -> dict[str, xr.Dataset]:
    data = record.data
    groups = {}
    if wanted.log_likelihood and wanted.by == "all":
        whole = {"y": whole_log_likelihood(record, positions)}
        whole |= recorded_log_likelihood(record, positions)
        groups["log_likelihood"] = _numbers(whole, positions)
    elif wanted.log_likelihood:
        values = pointwise_log_likelihood(record, positions).reshape(
            -1, len(positions), data.n_taxa
        )
        group = draws_group(
            {"y": Variable(Parameter("y", {"taxon": data.taxa}), values)}, positions
        )
        # A taxon with no data has a constant density, on which importance sampling fails.
        groups["log_likelihood"] = group.isel(taxon=np.flatnonzero(data.observed.any(axis=1)))
    if wanted.predictive:
        groups["posterior_predictive"] = _table(record, replicates(record, positions), positions)
    return groups


def _by_cell(
    record: Record, positions: Ints, wanted: Wanted, cells: Cells
) -> dict[str, xr.Dataset]:
    observed = _cell_group(record, cells, cells.values[None], np.zeros(1, np.int64))
    groups = {"observed_data": observed.isel(chain=0, draw=0, drop=True)}
    if wanted.log_likelihood or wanted.predictive:
        densities, copies = predict_cells(record, positions, cells)
        if wanted.log_likelihood:
            groups["log_likelihood"] = _cell_group(record, cells, densities, positions, float)
        if wanted.predictive:
            groups["posterior_predictive"] = _cell_group(record, cells, copies, positions)
    return groups


def _prior_groups(record: Record, wanted: Wanted, cells: Cells | None) -> dict[str, xr.Dataset]:
    """One chain, of as many draws as the other groups would have in all."""
    data = record.data
    model = record.model
    rng = record.rng(ResultStream.REPLICATES, 2)
    count = record.draws.n_chains * len(checking_positions(record, wanted.draws))
    values = draw_parameters(data, model, count, rng)
    positions = np.arange(count)
    tables = simulate_cells(data, model, values, rng, individuals=cells is not None)
    if cells is None:
        predictive = _table(record, tables, positions)
    else:
        predictive = _cell_group(record, cells, tables[:, cells.place, cells.trait], positions)
    table = model.parameters(data)
    parameters = {name: x[None] for name, x in values.items() if name in table}
    raw = RawDraws(parameters, {}, positions[:0], np.empty(0)).identified(data, model)
    for name in raw.values:
        if has_loadings(table[name]):
            _match_signs(raw.values[name], record.draws.values[name])
    # A rotation is chosen to suit the posterior, so the prior has no loadings to set beside it.
    left_out = ["loadings", "scale"] if record.rotation else []
    if model.phylogeny:
        left_out.append("tree")  # These trees are the posterior's.
    shown = {name: x for name, x in raw.values.items() if x.size and name not in left_out}
    prior = draws_group({name: Variable(table[name], x) for name, x in shown.items()}, positions)
    return {"prior": prior, "prior_predictive": predictive}


def _match_signs(prior: Floats, posterior: Floats) -> None:
    """Make the same loading of each factor positive in the prior's draws as in the posterior's."""
    mean = posterior.mean(axis=(0, 1))
    squares = np.einsum("cdkj,cdkj->kj", posterior, posterior)
    is_positive = (posterior.min(axis=(0, 1)) >= 0) & (squares > 0)
    steadiness = np.divide(mean**2, squares, out=np.zeros(mean.shape), where=is_positive)
    anchors = prior[..., np.arange(len(mean)), steadiness.argmax(axis=1), None]
    prior *= np.where(anchors < 0, -1.0, 1.0)


def _numbers(values: dict[str, Floats], positions: Ints) -> xr.Dataset:
    return draws_group(
        {name: Variable(Parameter(name), x) for name, x in values.items()}, positions
    )


def _table(record: Record, tables: Floats, positions: Ints) -> xr.Dataset:
    axes = {"taxon": record.data.taxa, "trait": record.data.trait_names}
    values = tables.reshape(-1, len(positions), *tables.shape[1:])
    return draws_group({"y": Variable(Parameter("y", axes), values)}, positions)


def _cell_group(
    record: Record, cells: Cells, values: Floats, positions: Ints, of_levels: type = np.int64
) -> xr.Dataset:
    """Continuous cells as `y`, and discrete ones as `level`, each labelled "taxon: trait"."""
    data = record.data
    variables = {}
    values = values.reshape(-1, len(positions), len(cells.values))
    labels = np.array(cells.labels(data), dtype=object)
    discrete = data.discrete[cells.trait]
    for name, axis, kept, kind in (
        ("y", "cell", ~discrete, float),
        ("level", "discrete_cell", discrete, of_levels),
    ):
        if kept.any():
            parameter = Parameter(name, {axis: labels[kept].tolist()})
            variables[name] = Variable(parameter, values[..., kept].astype(kind, copy=False))
    return draws_group(variables, positions)
