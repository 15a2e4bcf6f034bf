"""Simulated data as files, and the imaginary birds of the demo."""

import json
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from ..data import Data
from ..files import atomic_path
from ..io.loader import load
from ..io.writers import write_csv, write_trees
from ..simulation import Simulation, simulate
from .console import say

TRAITS, TREE, TRUTH = "traits.csv", "tree.nwk", "truth.json"
TRUTH_VERSION = 1
OF_MIXED = ("own_sd", "intercept", "coefficients", "within_loadings", "within_sd")
# Each trait's true loadings on size, and on the pace of life.
_BIRDS = {
    "body_mass": (1.0, 0.0),
    "wing_length": (0.9, 0.0),
    "tail_length": (0.7, 0.0),
    "leg_length": (0.8, 0.0),
    "beak_depth": (0.7, 0.0),
    "egg_mass": (0.9, -0.1),
    "song_pitch": (-0.7, 0.0),
    "lifespan": (0.5, -0.4),
    "clutch_size": (0.0, 0.6),
    "broods_a_year": (0.0, 0.4),
}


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
    truth |= {x: part.tolist() for x in OF_MIXED if (part := getattr(drawn, x)) is not None}
    with atomic_path(folder / TRUTH) as partial:
        partial.write_text(json.dumps(truth) + "\n", encoding="utf-8")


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
    say("Simulating 150 imaginary birds from two factors, with a tenth of the cells hidden.")
    loadings = list(zip(*_BIRDS.values(), strict=True))
    drawn = simulate(150, loadings=loadings, precision=10, missing=0.1, seed=seed)
    traits = (replace(t, name=name) for t, name in zip(drawn.data.traits, _BIRDS, strict=True))
    return replace(drawn, data=replace(drawn.data, traits=tuple(traits)))


def as_read_from(out: Path, drawn: Simulation) -> Data:
    """The data as `fit` would read them from the demo's files, so that it gives the same draws."""
    with TemporaryDirectory() as name:
        write_simulation(drawn, Path(name))
        data = load(Path(name, TRAITS), Path(name, TREE))
    paths = {"traits": str(out / TRAITS), "tree": str(out / TREE)}
    return replace(data, source={**data.source, **paths})


def against_truth(imputed: pd.DataFrame, drawn: Simulation) -> str:
    data = drawn.data
    rows = imputed["taxon"].map(data.tree.tip_index).to_numpy(int)
    columns = imputed["trait"].map(data.trait_names.index).to_numpy(int)
    truth = drawn.complete[rows, columns]
    inside = ((imputed["lower"] <= truth) & (truth <= imputed["upper"])).sum()
    return f"{inside} of the {len(truth)} hidden cells lie inside their 95% intervals."
