"""A fit as an xarray DataTree in ArviZ's schema, which is also the layout of its file."""

import json
import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .. import __version__
from ..base.arrays import Ints
from ..base.codec import fields_to_json, to_json_values
from ..data import ROW_PARTS, Data
from ..data.tree import Tree
from ..model.parameters import Parameter, factor_axis
from .findings import findings_to_json
from .json_tables import table_to_json
from .record import Record, TipFactors
from .variables import Variable, posterior_variables

FORMAT = "pystanpfa fit"
FORMAT_VERSION = 3

_AS_ARRAYS = ("measured", "trees", "source_trees", "sequences", *ROW_PARTS)
_LIBRARIES = ("numpy", "scipy", "numba", "stanli", "cmdstanpy", "xarray", "h5netcdf")
# The characters that HDF5 cannot hold in a label.
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def to_datatree(record: Record, tips: TipFactors) -> xr.DataTree:
    """Everything in the record. The draws are shared with it, and read-only."""
    data = record.data
    raw = record.draws
    variables = posterior_variables(record)
    cells = {"taxon": data.taxa, "trait": data.trait_names}
    axes = {"taxon": data.taxa} | factor_axis(record.model.n_factors)
    shown = tips.values
    if record.rotation:
        shown = shown @ record.rotation.of_factors(tips.positions)
    factors = Variable(Parameter("factors", axes), shown)
    every_draw = np.arange(raw.n_draws)
    stats = {name: Variable(Parameter(name), values) for name, values in raw.stats.items()}
    groups = {
        "posterior": draws_group(variables, every_draw),
        "sample_stats": draws_group(stats, every_draw),
        "tip_factors": draws_group({"factors": factors}, tips.positions),
        "latent": _latent_group(record),
        "observed_data": xr.Dataset({"y": (tuple(cells), data.values)}, _coordinates(cells)),
        "constant_data": xr.Dataset(
            {"measured": (tuple(cells), data.measured)} | _row_arrays(data), _coordinates(cells)
        ),
        "diagnostics": _diagnostics_group(record, variables),
        "unrotated": _unrotated_group(record, tips),
        "modes": _modes_group(record),
        "sequences": _sequences_group(record),
        "trees": _trees_group(data.trees, data.taxa),
        "source_trees": _trees_group(data.source_trees, _source_tip_names(data)),
    }
    library = {
        "inference_library": "pystanpfa",
        "inference_library_version": versions(record).get("pystanpfa", __version__),
    }
    if not tips.values.size:
        groups["tip_factors"] = xr.Dataset()
    groups["posterior"].attrs.update(library)
    root = xr.Dataset(attrs=library | _attributes(record, variables))
    return xr.DataTree.from_dict({"/": root} | {k: v for k, v in groups.items() if v.data_vars})


def draws_group(variables: Mapping[str, Variable], positions: Ints) -> xr.Dataset:
    """Variables that were taken at these positions of every chain."""
    coordinates: dict[str, Any] = {"chain": [], "draw": positions}
    arrays = {}
    for name, variable in variables.items():
        coordinates |= {"chain": range(len(variable.values)), **variable.parameter.axes}
        arrays[name] = (("chain", "draw", *variable.parameter.axes), _read_only(variable.values))
    return xr.Dataset(arrays, _coordinates(coordinates))


def versions(record: Record) -> dict[str, str]:
    """The software that made the fit."""
    return dict(record.versions or _installed_versions())


@cache
def _installed_versions() -> dict[str, str]:
    found = {"pystanpfa": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _attributes(record: Record, variables: Mapping[str, Variable]) -> dict[str, Any]:
    """All that is not an array, as JSON. Names are read from here: HDF5 cannot hold every text."""
    data = record.data
    selection = record.selection
    described = {
        "model": record.model.stored(data),
        "settings": record.settings,
        "versions": versions(record),
        "verdict": {
            "converged": record.converged,
            "warnings": [finding.text for finding in record.findings],
            "findings": findings_to_json(record.findings),
            "switching": record.switching,
            "unjudged": record.unjudged and record.unjudged.to_json(),
        },
        "data": {
            "taxa": data.taxa,
            **fields_to_json(data, without=_AS_ARRAYS),
            **({"covariates": fields_to_json(x, ["measured"])} if (x := data.covariates) else {}),
            "tree_names": [tree.name for tree in data.trees],
            "source_tree_names": [tree.name for tree in data.source_trees],
            "source_tip_names": _source_tip_names(data),
        },
        "program": {
            "text": record.program,
            "variables": {name: v.source for name, v in variables.items() if v.source},
        },
        "selection": selection
        and {
            "scores": table_to_json(selection.scores),
            "table": table_to_json(selection.table),
            "notes": selection.notes,
        },
    }
    if rotation := record.rotation:
        described["rotation"] = {
            "name": rotation.name,
            "in_effect": rotation.in_effect,
            "converged_before": rotation.before.converged,
            "switching_before": rotation.before.switching,
        }
    texts = {name: json.dumps(to_json_values(value)) for name, value in described.items()}
    return {"format": FORMAT, "format_version": _format_version(record)} | texts


def _row_arrays(data: Data) -> dict[str, tuple[tuple[str, ...], NDArray[Any]]]:
    arrays: dict[str, tuple[tuple[str, ...], NDArray[Any]]] = {}
    if individuals := data.individuals:
        axes = {
            "taxon": ("row",),
            "measured": ("row", "trait"),
            "varies": ("trait",),
            "lines": ("row",),
        }
        arrays |= {f"individuals_{name}": (axes[name], getattr(individuals, name)) for name in axes}
    if data.covariates:
        arrays["covariates"] = ("row", "variable"), data.covariates.measured
    if data.errors is not None:
        arrays["errors"] = ("row", "trait"), data.errors
    return arrays


def _format_version(record: Record) -> int:
    """The earliest that can hold this fit, so that older versions open all that they can."""
    data = record.data
    model = record.model
    is_new = model.phylogeny or model.use_covariates is not None
    has_landmarks = data.standardize == "landmarks" or "landmarks" in data.source
    needs_second = is_new or record.rotation or data.categories or has_landmarks
    return max(model.first_format, 2 if needs_second else 1)


def _latent_group(record: Record) -> xr.Dataset:
    raw = record.draws
    arrays = {"liabilities": (("chain", "draw", "cell"), raw.liabilities)} | {
        f"branch_{name}": (("chain", "draw", "node", "factor"), values)
        for name, values in raw.branches.items()
    }
    if raw.within_scores is not None:
        arrays["within_scores"] = (("chain", "draw", "row", "within_factor"), raw.within_scores)
    if raw.tip_scores is not None:
        arrays["tip_scores"] = (("chain", "draw", "taxon", "noise_factor"), raw.tip_scores)
    if raw.log_rates is not None:
        arrays["log_rates"] = (("chain", "draw", "node"), raw.log_rates)
    if raw.factors is not None:
        arrays["factors"] = (("chain", "draw", "taxon", "factor"), raw.factors)
    return xr.Dataset(
        {
            name: (axes, _read_only(values))
            for name, (axes, values) in arrays.items()
            if values.size
        },
        {"chain": np.arange(raw.n_chains), "draw": raw.latent_draws},
    )


def _unrotated_group(record: Record, tips: TipFactors) -> xr.Dataset:
    """All that a rotated fit shows differently, as it was before."""
    if not (rotation := record.rotation):
        return xr.Dataset()
    arrays: dict[str, tuple[tuple[str, ...], NDArray[Any]]] = {
        "basis": (("chain", "draw", "rotated_factor", "factor"), rotation.basis),
        "factors": (("chain", "tip_draw", "taxon", "factor"), tips.values),
    }
    for name, axes in (("loadings", ("factor", "trait")), ("scale", ("factor",))):
        arrays[name] = (("chain", "draw", *axes), record.draws.values[name])
        if name in rotation.before.rhat:
            both = np.array([rotation.before.rhat[name], rotation.before.ess[name]])
            arrays[f"{name}_diagnostics"] = (("statistic", *axes), both)
    return xr.Dataset({name: (axes, _read_only(x)) for name, (axes, x) in arrays.items()})


def _diagnostics_group(record: Record, variables: Mapping[str, Variable]) -> xr.Dataset:
    arrays = {}
    axes: dict[str, Sequence[Any]] = {}
    for name, variable in variables.items():
        if name in record.rhat and name in record.ess:
            both = np.reshape(
                [record.rhat[name], record.ess[name]], (2, *variable.values.shape[2:])
            )
            arrays[name] = (("statistic", *variable.parameter.axes), both)
            axes |= variable.parameter.axes
    return xr.Dataset(arrays, _coordinates({"statistic": ("r_hat", "ess_bulk")} | axes))


def _sequences_group(record: Record) -> xr.Dataset:
    if not (sequences := record.data.sequences) or record.trees_alone is None:
        return xr.Dataset()
    arrays = {
        "states": (("taxon", "site"), sequences.states),
        "has_tree": ((), np.int8(sequences.has_tree)),
        "trees_alone": (("chain", "draw_alone", "node"), record.trees_alone.astype(np.int32)),
    }
    return xr.Dataset(arrays)


def _modes_group(record: Record) -> xr.Dataset:
    if not record.modes:
        return xr.Dataset()
    table = record.model.parameters(record.data)
    modes = [mode.to_arrays() for mode in record.modes]
    arrays = {}
    for name, first in modes[0].items():
        # A chain's latent values are only a start for others.
        if first.size and (name in table or not first.ndim):
            axes = tuple(table[name].axes) if first.ndim else ()
            arrays[name] = (("mode", *axes), np.array([mode[name] for mode in modes]))
    return xr.Dataset(arrays)


def _trees_group(trees: Sequence[Tree], names: Sequence[str]) -> xr.Dataset:
    """The trees end to end. Their tips are given as positions in `names`."""
    position = {name: i for i, name in enumerate(names)}
    tips = [position[name] for tree in trees for name in tree.tip_names]
    return xr.Dataset(
        {
            "n_nodes": ("tree", np.array([tree.n_nodes for tree in trees], np.int32)),
            "n_tips": ("tree", np.array([tree.n_tips for tree in trees], np.int32)),
            "parent": ("node", np.concatenate([tree.parent for tree in trees], dtype=np.int32)),
            "length": ("node", np.concatenate([tree.branch_lengths for tree in trees])),
            "name_index": ("tip", np.array(tips, np.int32)),
        }
    )


def _source_tip_names(data: Data) -> list[str]:
    return list(dict.fromkeys(name for tree in data.source_trees for name in tree.tip_names))


def _coordinates(axes: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    return {
        axis: np.array([_UNSTORABLE.sub("\ufffd", label) for label in labels], dtype=object)
        if len(labels) and isinstance(labels[0], str)
        else np.asarray(labels)
        for axis, labels in axes.items()
    }


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    view = values.view()
    view.flags.writeable = False
    return view
