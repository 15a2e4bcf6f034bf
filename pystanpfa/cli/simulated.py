"""Simulated data as files, and the imaginary birds of the demo."""

import json
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from ..base.arrays import Floats
from ..base.files import atomic_path
from ..data import Data, Trait
from ..data.tree import Tree
from ..io.loader import load
from ..io.writers import write_csv, write_trees
from ..simulation import Simulation, simulate
from .console import say

TRAITS = "traits.csv"
TREE = "tree.nwk"
TRUTH = "truth.json"
TRUTH_VERSION = 1
# What a truth has only under some models, and `--truth` gives back to `simulate`.
OF_MIXED = (
    "own_sd",
    "intercept",
    "coefficients",
    "within_loadings",
    "within_sd",
    "noise_loadings",
    "rate_clade_sd",
    "rate_branch_sd",
)
# Each trait's value at the root, the spread of its log, and in units of that spread its true
# loadings on size and on the pace of life.
_BIRDS = {
    "body_mass": (60.0, 1.0, 1.0, 0.0),
    "wing_length": (115.0, 0.35, 0.9, 0.0),
    "tail_length": (85.0, 0.4, 0.7, 0.0),
    "leg_length": (28.0, 0.35, 0.8, 0.0),
    "beak_depth": (7.0, 0.45, 0.7, 0.0),
    "egg_mass": (4.5, 0.8, 0.9, -0.1),
    "song_pitch": (3.2, 0.35, -0.7, 0.0),
    "lifespan": (10.0, 0.45, 0.5, -0.4),
    "clutch_size": (4.0, 0.35, 0.0, 0.6),
    "broods_a_year": (1.8, 0.3, 0.0, 0.4),
}
_BIRDS_UNITS = "Masses are in g, lengths in mm, pitch in kHz and lifespan in years."


def write_simulation(drawn: Simulation, folder: Path) -> None:
    data = drawn.data
    write_csv(folder / TRAITS, _rows(data), index=True)
    write_trees(folder / TREE, data.tree)
    truth = {
        "format_version": TRUTH_VERSION,
        "seed": drawn.seed,
        "process": drawn.process,
        "process_value": drawn.process_value.tolist(),
        "traits": data.trait_names,
        "loadings": drawn.loadings.tolist(),
        "precision": drawn.precision.tolist(),
        "cutpoints": drawn.cutpoints.tolist(),
        "taxa": data.taxa,
        "factors": drawn.factors[: data.n_taxa].tolist(),
    }
    for name in OF_MIXED:
        if (part := getattr(drawn, name)) is not None:
            truth[name] = np.asarray(part).tolist()
    if drawn.rates is not None:
        truth["rates"] = _named_rates(data.tree, drawn.rates)
    with atomic_path(folder / TRUTH) as partial:
        partial.write_text(json.dumps(truth) + "\n", encoding="utf-8")


def _named_rates(tree: Tree, rates: Floats) -> list[dict[str, Any]]:
    """A file of the tree has no numbers of nodes, so two tips name the node that ends a branch."""
    ends = [(name, name) for name in tree.tip_names]
    for children in tree.children[tree.n_tips :]:
        ends.append((ends[children[0]][0], ends[children[-1]][0]))
    return [
        {"tip_a": ends[node][0], "tip_b": ends[node][1], "rate": float(rates[node])}
        for node in np.flatnonzero(tree.branch_lengths > 0)
    ]


def _rows(data: Data) -> pd.DataFrame:
    table = data.table.astype({trait.name: "Int64" for trait in data.traits if trait.levels})
    table = table.iloc[data.row_taxon].copy()
    for j in np.flatnonzero(~data.discrete):
        if data.individuals:
            table[data.trait_names[j]] = data.individuals.measured[:, j]
        if data.errors is not None:
            table[f"{data.trait_names[j]}_se"] = data.errors[:, j]
    if data.covariates:
        table[list(data.covariates.terms)] = data.covariates.measured
    return table


def imaginary_birds(seed: int) -> Simulation:
    """Species' means in their own units. The true parameters are those of their natural logs."""
    say("Simulating 150 imaginary birds from two factors, with a tenth of the cells hidden.")
    say(f"{_BIRDS_UNITS} The fit takes their logs.")
    root, spread, *loadings = np.array(list(_BIRDS.values())).T
    drawn = simulate(
        150,
        loadings=spread * np.array(loadings),
        precision=10 / spread**2,
        root_precision=np.inf,
        missing=0.1,
        seed=seed,
    )
    complete = (root * np.exp(drawn.complete)).round(2)
    data = replace(
        drawn.data,
        measured=np.where(drawn.data.observed, complete, np.nan),
        traits=tuple(Trait(name, log=True) for name in _BIRDS),
    )
    return replace(drawn, data=data, complete=complete, intercept=np.log(root))


def as_read_from(out: Path, drawn: Simulation) -> Data:
    """The data as `fit --log all` reads them from the demo's files, so that the draws agree."""
    with TemporaryDirectory() as name:
        write_simulation(drawn, Path(name))
        data = load(Path(name, TRAITS), Path(name, TREE), log="all")
    paths = {"traits": str(out / TRAITS), "tree": str(out / TREE)}
    return replace(data, source={**data.source, **paths})


def against_truth(imputed: pd.DataFrame, drawn: Simulation) -> str:
    data = drawn.data
    rows = imputed["taxon"].map(data.tree.tip_index).to_numpy(int)
    columns = imputed["trait"].map(data.trait_names.index).to_numpy(int)
    truth = drawn.complete[rows, columns]
    inside = ((imputed["lower"] <= truth) & (truth <= imputed["upper"])).sum()
    return f"{inside} of the {len(truth)} hidden cells lie inside their 95% intervals."
