"""What the full model says of rates, on data whose rates are known.

python -m benchmarks.rates [--sets 20] [--taxa 100] [--traits 8] [--short] [KIND ...]

The data are made here, and not by `pystanpfa.simulate`. Rates change in steps, rows are wrong
and values are rounded, so the model's own prior generates none of the kinds.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.arrays import Bools, Floats
from pystanpfa.data import Data
from pystanpfa.data.tree import Tree
from pystanpfa.fits import Fit
from pystanpfa.results.rates_findings import rate_findings

from .synthetic import ultrametric_tree

KINDS = (
    "brownian",
    "fast-clade",
    "slow-clade",
    "wrong-row",
    "two-wrong-rows",
    "wrong-cell",
    "tied-sisters",
    "rounded",
)
SHORT = {"chains": 2, "warmup": 60, "draws": 100}
_CLADE_RATES = {"fast-clade": 10.0, "slow-clade": 0.1}
_WRONG_ROWS = {"wrong-row": 1, "two-wrong-rows": 2, "wrong-cell": 1}
_CLADE_SHARE = (0.15, 0.30)
_NOISE_SD = 0.2
_WRONG_BY = 5.0
_HIDDEN = 0.15
# A named clade is taken for the true one if they share this much of the tips that either has.
_LEAST_OVERLAP = 0.75


@dataclass(frozen=True)
class Truth:
    """Data, with the values before any was hidden. `clade` and `wrong` mark tips."""

    data: Data
    values: Floats
    clade: Bools
    ratio: float
    wrong: Bools


def below(tree: Tree, node: int) -> Bools:
    """The node and all that descend from it."""
    inside = np.arange(tree.n_nodes) == node
    for each in range(node - 1, -1, -1):
        inside[each] = inside[tree.parent[each]]
    return inside


def made(kind: str, seed: int, n_taxa: int = 100, n_traits: int = 8) -> Truth:
    """Independent Brownian traits with a little noise, on a tree of their own, and one fault."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    least, most = (share * n_taxa for share in _CLADE_SHARE)
    while True:
        tree = ultrametric_tree(n_taxa, rng)
        if len(nodes := np.flatnonzero((tree.clade_sizes >= least) & (tree.clade_sizes <= most))):
            break
    ratio = _CLADE_RATES.get(kind, 1.0)
    inside = below(tree, int(rng.choice(nodes))) & (ratio != 1)
    sd = np.sqrt(tree.branch_lengths * np.where(inside, ratio, 1))
    walk = rng.normal(size=(tree.n_nodes, n_traits)) * sd[:, None]
    for node in range(tree.n_nodes - 2, -1, -1):
        walk[node] += walk[tree.parent[node]]
    values = walk[:n_taxa] + rng.normal(0, _NOISE_SD, (n_taxa, n_traits))

    wrong = np.isin(np.arange(n_taxa), rng.choice(n_taxa, _WRONG_ROWS.get(kind, 0), replace=False))
    errors = _WRONG_BY * values.std(axis=0) * rng.choice([-1, 1], (wrong.sum(), n_traits))
    if kind == "wrong-cell":
        errors[:, 1:] = 0
    values[wrong] += errors
    if kind == "tied-sisters":
        _copy_to_sisters(tree, values, rng)
    if kind == "rounded":
        values = values.round(1)
    hidden = (rng.random(values.shape) < _HIDDEN) & (kind == "fast-clade")
    data = Data.from_arrays(np.where(hidden, np.nan, values), tree)
    return Truth(data, values, inside[:n_taxa], ratio, wrong)


def _copy_to_sisters(tree: Tree, values: Floats, rng: np.random.Generator) -> None:
    """Half of the pairs of sister tips get one row, as when a gap is filled from a relative."""
    for children in tree.children[tree.n_tips :]:
        if max(children) < tree.n_tips and rng.random() < 0.5:
            values[children[1]] = values[children[0]]


def fitted(truth: Truth, seed: int, **options: Any) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pfa.fit(truth.data, seed=seed, jobs=1, progress=False, **options)


def scored(truth: Truth, fit: Fit) -> Counter[str]:
    """What one fit adds to each count of the study."""
    data = truth.data
    tree = data.tree
    found = {finding.kind: finding.figures for finding in rate_findings(fit)}
    clades = found.get("clade_rates", {"clades": []})["clades"]
    rows = {row["taxon"] for row in found.get("rows_to_check", {"rows": []})["rows"]}
    wrong = {data.taxa[tip] for tip in np.flatnonzero(truth.wrong)}
    overlaps = []
    for clade in clades:
        tips = below(tree, tree.common_ancestor([clade["tip_a"], clade["tip_b"]]))[: data.n_taxa]
        overlap = (tips & truth.clade).sum() / (tips | truth.clade).sum()
        overlaps.append(overlap if clade["is_fast"] == (truth.ratio > 1) else 0)
    counts = {
        "a false clade": any(overlap < _LEAST_OVERLAP for overlap in overlaps),
        "a false row": bool(rows - wrong),
        "ties": "tied_rates" in found,
    }
    if wrong:
        counts["every wrong row"] = wrong <= rows
    if truth.clade.any():
        ratio = fit.rate_ratio([data.taxa[tip] for tip in np.flatnonzero(truth.clade)]).iloc[0]
        counts["the clade"] = max(overlaps, default=0) >= _LEAST_OVERLAP
        counts["exactly the clade"] = max(overlaps, default=0) == 1
        counts["an interval that holds the ratio"] = ratio["lower"] < truth.ratio < ratio["upper"]
    return Counter({name: int(does) for name, does in counts.items()})


def imputed(truth: Truth, fit: Fit) -> Floats:
    """(inside the clade or outside it, held or hidden): the counts of cells."""
    hidden = ~truth.data.observed
    if not hidden.any():
        return np.zeros((2, 2))
    table = fit.impute()
    values = truth.values[hidden]
    holds = (table["lower"].to_numpy() <= values) & (values <= table["upper"].to_numpy())
    inside = truth.clade[np.nonzero(hidden)[0]]
    return np.array([[holds[side].sum(), side.sum()] for side in (inside, ~inside)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"Some of: {', '.join(KINDS)}.")
    parser.add_argument("--sets", type=int, default=20, help="The number of data sets of a kind.")
    parser.add_argument("--first", type=int, default=1, help="The seed of the first.")
    parser.add_argument("--taxa", type=int, default=100)
    parser.add_argument("--traits", type=int, default=8)
    parser.add_argument("--short", action="store_true", help=f"Fit with {SHORT}.")
    asked = parser.parse_args()
    if unknown := set(asked.kinds) - set(KINDS):
        parser.error(f"there is no kind {min(unknown)}. Give some of: {', '.join(KINDS)}.")
    print(f"| Kind | Of {asked.sets} fits, those that give | Hidden cells held | CPU seconds |")
    for kind in asked.kinds or KINDS:
        start = time.process_time()
        counts: Counter[str] = Counter()
        cells = np.zeros((2, 2))
        for seed in range(asked.first, asked.first + asked.sets):
            truth = made(kind, seed, asked.taxa, asked.traits)
            fit = fitted(truth, seed, **(SHORT if asked.short else {}))
            counts.update(scored(truth, fit))
            cells += imputed(truth, fit)
        said = ", ".join(f"{name} {count}" for name, count in counts.items())
        sides = zip(("inside", "outside"), cells, strict=True)
        held = ", ".join(f"{n / of:.1%} of {of:.0f} {side}" for side, (n, of) in sides if of)
        print(f"| {kind} | {said} | {held} | {time.process_time() - start:.0f} |", flush=True)


if __name__ == "__main__":
    main()
