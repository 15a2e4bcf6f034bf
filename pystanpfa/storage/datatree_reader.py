"""Reads the record of a fit from a stored DataTree, and checks that its parts agree."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..base.codec import fields_from_json
from ..data import Data
from ..data.covariates import Covariates
from ..data.individuals import Individuals
from ..data.sequences import Sequences
from ..data.tree import Tree
from ..inference.draws import KEPT_LATENT, RawDraws, latent_indices
from ..inference.identified import Unjudged
from ..model import Mode, Model, check_count
from .findings import findings_from_json
from .json_tables import table_from_json
from .record import Record, Rotation, StoredSelection, TipFactors, Verdict

Shapes = Mapping[str, tuple[int, ...]]


def from_datatree(stored: xr.DataTree) -> Record:
    """Undo `to_datatree`. Raises ValueError, KeyError or TypeError if the parts do not agree."""

    def described(name: str) -> Any:
        return json.loads(stored.attrs[name])

    verdict, program, selection = map(described, ("verdict", "program", "selection"))
    diagnostics = _arrays(stored, "diagnostics")
    tips = stored.children.get("tip_factors")
    data = _data(stored, described("data"))
    model = Model.from_dict(described("model"))
    # Empty arrays are not stored, as the loadings are where there is no factor.
    empty = {name: x.shape for name, x in model.parameters(data).items() if not x.size}
    unjudged = verdict.get("unjudged")
    record = Record(
        data=data,
        model=model,
        settings=described("settings"),
        draws=_draws(stored, program["variables"], empty),
        rhat={name: both[0] for name, both in diagnostics.items()},
        ess={name: both[1] for name, both in diagnostics.items()},
        converged=verdict["converged"] is True,
        findings=findings_from_json(verdict["warnings"], verdict.get("findings")),
        modes=_modes(_arrays(stored, "modes"), empty),
        switching=tuple((a, b) for a, b in verdict["switching"]),
        unjudged=Unjudged.from_json(unjudged, model.parameters(data)) if unjudged else None,
        program=program["text"],
        selection=selection
        and StoredSelection(
            table_from_json(selection["scores"]),
            table_from_json(selection["table"]),
            tuple(selection["notes"]),
        ),
        versions=described("versions"),
        trees_alone=_arrays(stored, "sequences").get("trees_alone"),
        tip_factors=TipFactors(tips["draw"].to_numpy(), tips["factors"].to_numpy())
        if tips
        else None,
    )
    if "rotation" in stored.attrs:
        record = _with_rotation(record, described("rotation"), _arrays(stored, "unrotated"))
    _check_agreement(record)
    return record


def _with_rotation(
    shown: Record, described: Mapping[str, Any], unrotated: Mapping[str, NDArray[Any]]
) -> Record:
    """The record of a rotated file, whose main groups hold what the fit reports."""
    loadings = shown.draws.values["loadings"]
    names = ("loadings", "scale")
    size = loadings.shape[2]
    agrees = unrotated["basis"].shape == (*loadings.shape[:3], size)
    _require(agrees and unrotated["loadings"].shape == loadings.shape, "the rotated loadings")
    _require(set(described["in_effect"]) <= set(range(1, size + 1)), "the factors in effect")
    assert shown.tip_factors
    rhat, ess = (
        {k: x for k, x in part.items() if k not in names} for part in (shown.rhat, shown.ess)
    )
    for name in names:
        if (both := unrotated.get(f"{name}_diagnostics")) is not None:
            rhat[name], ess[name] = both
    pairs = tuple((a, b) for a, b in described["switching_before"])
    before = Verdict(rhat, ess, described["converged_before"] is True, pairs)
    in_effect = tuple(described["in_effect"])
    return replace(
        shown,
        draws=replace(shown.draws, values=shown.draws.values | {x: unrotated[x] for x in names}),
        tip_factors=replace(shown.tip_factors, values=unrotated["factors"]),
        rotation=Rotation(described["name"], unrotated["basis"], loadings, in_effect, before),
    )


def _arrays(stored: xr.DataTree, group: str) -> dict[str, NDArray[Any]]:
    if group not in stored.children:
        return {}
    return {str(name): array.to_numpy() for name, array in stored[group].data_vars.items()}


def _data(stored: xr.DataTree, described: dict[str, Any]) -> Data:
    def trees(group: str, tip_names: str, names: str) -> tuple[Tree, ...]:
        return _trees(_arrays(stored, group), described.pop(tip_names), described.pop(names))

    arrays = _arrays(stored, "constant_data")
    of_rows: dict[str, Any] = {}
    if "individuals_taxon" in arrays:
        parts = (arrays[f"individuals_{item.name}"] for item in fields(Individuals))
        of_rows["individuals"] = Individuals(*parts)
    if "covariates" in described:
        given = described["covariates"]
        of_rows["covariates"] = fields_from_json(Covariates, given, measured=arrays["covariates"])
    if sequences := _arrays(stored, "sequences"):
        of_rows["sequences"] = Sequences(sequences["states"], bool(sequences["has_tree"]))
    return fields_from_json(
        Data,
        described,
        **of_rows,
        errors=arrays.get("errors"),
        measured=arrays["measured"],
        trees=trees("trees", "taxa", "tree_names"),
        source_trees=trees("source_trees", "source_tip_names", "source_tree_names"),
    )


def _trees(
    arrays: Mapping[str, NDArray[Any]], tip_names: Sequence[str], names: Sequence[str]
) -> tuple[Tree, ...]:
    def split(name: str, sizes: str) -> list[NDArray[Any]]:
        return np.split(arrays[name], np.cumsum(arrays[sizes])[:-1])

    parts = split("parent", "n_nodes"), split("length", "n_nodes"), split("name_index", "n_tips")
    trees = []
    for name, parent, lengths, tips in zip(names, *parts, strict=True):
        below = parent[:-1]
        n = len(parent)
        ordered = (below > np.arange(n - 1)) & (below >= len(tips)) & (below < n)
        whole = parent[-1] == -1 and len(lengths) == n and len(tips) < n
        _require(whole and ordered.all() and (lengths >= 0).all(), "a tree's branches")
        trees.append(Tree(parent, lengths, tuple(tip_names[i] for i in tips.tolist()), name))
    return tuple(trees)


def _draws(stored: xr.DataTree, extras: Mapping[str, str], empty: Shapes) -> RawDraws:
    posterior = _arrays(stored, "posterior")
    latent = _arrays(stored, "latent")
    n_chains, n_draws, _ = posterior["precision"].shape
    posterior = {name: np.empty((n_chains, n_draws, *x)) for name, x in empty.items()} | posterior
    positions = stored["latent"]["draw"].to_numpy() if latent else latent_indices(n_draws)
    factors = {name: latent.pop(name, None) for name in KEPT_LATENT}
    liabilities = latent.pop("liabilities", np.empty((n_chains, len(positions), 0)))
    return RawDraws(
        {name: values for name, values in posterior.items() if name not in extras},
        _arrays(stored, "sample_stats"),
        positions,
        liabilities,
        {source: posterior[name] for name, source in extras.items()},
        {name.removeprefix("branch_"): values for name, values in latent.items()},
        **factors,
    )


def _modes(arrays: Mapping[str, NDArray[Any]], empty: Shapes) -> tuple[Mode, ...]:
    absent = {name: np.empty(shape) for name, shape in empty.items() if len(shape) > 1}
    return tuple(
        Mode.from_arrays(absent | {name: values[i] for name, values in arrays.items()})
        for i in range(len(arrays.get("log_density", ())))
    )


def _check_agreement(record: Record) -> None:
    """The compiled passes do not check their bounds, so every size is checked here."""
    data = record.data
    raw = record.draws
    k = record.model.n_factors
    check_count("the seed", record.settings["seed"], least=0)
    _require(data.n_traits == len(data.traits), "the traits")
    _require(len(data.trees) == len(data.source_trees), "the trees")
    _require(all(tree.n_tips == data.n_taxa for tree in data.trees), "the taxa")
    _check_rows(data)
    _check_sequences(record)
    table = record.model.parameters(data)
    for name, parameter in table.items():
        # A user's program may have a process of its own, without the model's parameter.
        if name in raw.values or not (parameter.optional or name == record.model.process.parameter):
            shape = (raw.n_chains, raw.n_draws, *parameter.shape)
            _require(raw.values[name].shape == shape, f"the {name}")
    _require(np.isin(record.trees_at(), range(len(data.trees))).all(), "the draws' trees")
    _require(np.isin(raw.latent_draws, range(raw.n_draws)).all(), "the draws")
    _require(record.tip_factors or not k, "the factors")
    if tips := record.tip_factors:
        _require(np.isin(tips.positions, range(raw.n_draws)).all(), "the draws")
        shape = (raw.n_chains, len(tips.positions), data.n_taxa, k)
        _require(tips.values.shape == shape, "the factors")
    latent = (raw.n_chains, len(raw.latent_draws))
    _require(raw.factors is None or raw.factors.shape == (*latent, data.n_taxa, k), "the factors")
    if raw.within_scores is not None:
        shape = (*latent, len(data.row_taxon), table["within_loadings"].shape[0])
        _require(raw.within_scores.shape == shape, "the individuals' factors")
    if raw.tip_scores is not None:
        shape = (*latent, data.n_taxa, table["noise_loadings"].shape[0])
        _require(raw.tip_scores.shape == shape, "the scores of the noise")
    _require(raw.liabilities.shape == (*latent, data.liability_cells.sum()), "the liabilities")
    n_nodes = max(data.trees[tree].n_nodes for tree in np.unique(record.trees_at()))
    _require(record.model.has_rates == (raw.log_rates is not None), "the branches' rates")
    if raw.log_rates is not None:
        _require(raw.log_rates[:, :, :n_nodes].shape == (*latent, n_nodes), "the branches' rates")
    for name in ("variance", "pull") if raw.branches else ():
        shape = raw.branches[name][:, :, :n_nodes].shape
        _require(
            shape == (*latent, n_nodes, record.model.n_branch_columns), "the program's branches"
        )


def _check_rows(data: Data) -> None:
    taxon = data.row_taxon
    shape = (len(data.row_taxon), data.n_traits)
    in_order = (
        np.array_equal(np.unique(taxon), np.arange(data.n_taxa)) and (np.diff(taxon) >= 0).all()
    )
    _require(in_order and data.row_values.shape == shape, "the individuals")
    _require(data.errors is None or data.errors.shape == shape, "the errors")
    if covariates := data.covariates:
        _require(
            covariates.measured.shape == (len(taxon), len(covariates.variables)), "the covariates"
        )


def _check_sequences(record: Record) -> None:
    data = record.data
    alone = record.trees_alone
    _require((data.sequences is None) == (record.model.phylogeny is None), "the sequences")
    if data.sequences:
        n_nodes = 2 * data.n_taxa - 1
        _require(len(data.sequences.states) == data.n_taxa, "the sequences")
        _require(all(tree.n_nodes == n_nodes for tree in data.trees), "the trees")
        _require(alone is not None and alone.shape[2:] == (n_nodes,), "the sequences' trees")
        assert alone is not None
        below = alone[..., :-1]
        _require(((below > np.arange(n_nodes - 1)) & (below < n_nodes)).all(), "those trees' nodes")


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} do not agree with the rest")
