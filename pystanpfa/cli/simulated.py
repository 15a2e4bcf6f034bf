"""Simulated data as files, and the imaginary birds of the demo."""

import json
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from ..data import Data
from ..files import atomic_path
from ..io.loader import load
from ..io.writers import write_csv, write_trees
from ..simulation import Simulation, simulate
from .console import say

TRAITS, TREE, TRUTH = "traits.csv", "tree.nwk", "truth.json"
TRUTH_VERSION = 1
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
    table = data.table.astype({trait.name: "Int64" for trait in data.traits if trait.levels})
    write_csv(folder / TRAITS, table, index=True)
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
    if drawn.own_sd is not None and drawn.intercept is not None:
        truth |= {"own_sd": drawn.own_sd.tolist(), "intercept": drawn.intercept.tolist()}
    with atomic_path(folder / TRUTH) as partial:
        partial.write_text(json.dumps(truth) + "\n", encoding="utf-8")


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
