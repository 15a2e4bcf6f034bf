"""Summarising draws that include the tree, ours or BEAST's, and comparing two such summaries."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from pystanpfa.base.arrays import Floats, Ints
from pystanpfa.fits import Fit
from pystanpfa.inference.diagnostics import mcse_of_mean

from .agreement import TRUSTED_ESS, identified, least_ess
from .results import Record
from .sequence_cases import plain_names

PARAMETERS = (
    "tree_height",
    "tree_length",
    "sequence_log_likelihood",
    "kappa",
    "base_frequencies",
    "gamma_shape",
    "clock_sd",
    "population_size",
    "singular_values",
    "precision",
)
# A summary leaves out the clades that have no more support than this.
LEAST_SUPPORT = 0.02


def summary(draws: Mapping[str, Floats], parents: Ints, taxa: Sequence[str]) -> Record:
    """Of draws as (chain, draw, ...), with each one's tree as the `parent` of a `Tree`."""
    values: Record = dict(draws)
    ess = {name: least_ess(values[name]) for name in ("tree_height", "sequence_log_likelihood")}
    if "loadings" in values:
        values["singular_values"] = np.linalg.svd(values["loadings"], compute_uv=False)
        ess["loadings"] = least_ess(identified(values["loadings"]))
    return {
        "draws": parents.shape[0] * parents.shape[1],
        "ess": ess,
        "parameters": {name: _moments(values[name]) for name in PARAMETERS if name in values},
        "clades": clades(parents, taxa, ess["sequence_log_likelihood"]),
        "splits": clades(parents, taxa, ess["sequence_log_likelihood"], is_rooted=False),
    }


def summary_of_fit(fit: Fit) -> Record:
    posterior = fit.draws["posterior"].dataset
    draws = {x: posterior[x].values for x in (*PARAMETERS, "loadings") if x in posterior}
    parents = np.array([tree.parent for tree in fit.data.trees])[posterior["tree"].values]
    return summary(draws, parents, plain_names(fit.data))


def clades(parents: Ints, taxa: Sequence[str], ess: float, is_rooted: bool = True) -> Record:
    """Each clade's support and its Monte Carlo error, by its taxa with commas between them.

    A chain that seldom or never left a clade says little about its own error. So no error is less
    than one effective draw's share, by `ess` or by the median of the clades that are in doubt.
    Without the root, each inner branch counts as the side of it that lacks the first taxon.
    """
    shape, n_tips = parents.shape[:2], len(taxa)
    holders = defaultdict(list)
    for draw, parent in enumerate(parents.reshape(-1, parents.shape[2]).tolist()):
        below = [1 << tip for tip in range(n_tips)] + [0] * (len(parent) - n_tips)
        for node, above in enumerate(parent[:-1]):
            below[above] |= below[node]
        sides = {below[-1] ^ x if x & 1 else x for x in below[n_tips:-1]}
        splits = (side for side in sides if 1 < side.bit_count() < n_tips - 1)
        for clade in below[n_tips:-1] if is_rooted else splits:
            holders[clade].append(draw)
    found, in_doubt = {}, []
    for clade, draws in holders.items():
        held = np.zeros(shape)
        held.flat[draws] = 1
        if (support := float(held.mean())) > LEAST_SUPPORT:
            error = float(mcse_of_mean(held))
            own_ess = support * (1 - support) / error**2 if error else np.inf
            in_doubt += [own_ess] * (0.1 < support < 0.9)
            names = sorted(name for tip, name in enumerate(taxa) if clade >> tip & 1)
            found[",".join(names)] = support, error, own_ess
    ess = min(ess, float(np.median(in_doubt or [ess])))
    ordered = sorted(found.items(), key=lambda item: (-item[1][0], item[0]))
    return {
        name: {"mean": mean, "mcse": max(error, 1 / ess), "ess": round(min(own_ess, ess))}
        for name, (mean, error, own_ess) in ordered
    }


def z_scores(one: Record, other: Record) -> dict[str, float]:
    """By how many Monte Carlo errors each mean of one summary is above the other's."""
    scores: dict[str, float] = {}
    for name, ours in one["parameters"].items():
        if theirs := other["parameters"].get(name):
            z = np.subtract(ours["mean"], theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
            scores |= _labelled(name, z)
    return scores | clade_z_scores(one["clades"], other["clades"])


def unmixed(found: Record) -> set[str]:
    """The labels in `z_scores` of what has too small an ESS for its error to be trusted."""
    labels = {name for name, clade in found["clades"].items() if clade["ess"] < TRUSTED_ESS}
    for name, moments in found["parameters"].items():
        ess = np.divide(moments["sd"], moments["mcse"]) ** 2
        labels |= {label for label, x in _labelled(name, ess).items() if x < TRUSTED_ESS}
    return labels


def clade_z_scores(one: Record, other: Record) -> dict[str, float]:
    """A clade that one side left out is given the most support that it can have there."""

    def unlisted(side: Record) -> Record:
        """With the error that this side's own ESS gives such a clade."""
        ess = max(clade["ess"] for clade in (side or one | other).values())
        return {"mean": LEAST_SUPPORT, "mcse": np.sqrt(LEAST_SUPPORT * (1 - LEAST_SUPPORT) / ess)}

    scores: dict[str, float] = {}
    for name in one | other:
        ours, theirs = one.get(name) or unlisted(one), other.get(name) or unlisted(other)
        scores[name] = float(
            (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
        )
    return scores


def _labelled(name: str, values: Floats) -> dict[str, float]:
    if not values.ndim:
        return {name: float(values)}
    return {f"{name}[{i}]": value for i, value in enumerate(values.tolist())}


def _moments(draws: Floats) -> Record:
    return {
        "mean": draws.mean(axis=(0, 1)).tolist(),
        "sd": draws.std(axis=(0, 1)).tolist(),
        "mcse": mcse_of_mean(draws).tolist(),
    }
