"""Keep what a release writes, so that later versions are tested against it.

    cd CLEAN_CLONE; PYTHONPATH=. python /path/to/tests/released/freeze.py

The release is the pystanpfa on the import path. Its files go into a new folder beside this script,
named for its version. A folder that is there is never made again: when a test of it fails, the
code has broken what users have. The export is sampled by the CmdStan that CMDSTAN names.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir, suppress
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import pystanpfa as pfa
from pystanpfa.cli import main
from pystanpfa.execution import Store
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.settings import Settings
from pystanpfa.io.writers import write_trees
from pystanpfa.model import Model
from pystanpfa.selection.plan import Plan

HERE = Path(__file__).resolve().parent
QUICK = {"chains": 2, "draws": 10, "warmup": 20, "seed": 1, "jobs": 1, "progress": False}
LONGER = {"chains": 2, "draws": 200, "seed": 1, "jobs": 1, "progress": False}
DISCRETE = {"binary": ["trait_4"], "ordinal": ["trait_5"]}
TABLES = (
    *("summary", "loadings", "cutpoints", "correlations", "variance_shares", "factors"),
    *("ancestral", "impute", "level_probabilities", "process_summary", "tree_weights"),
)
NUMBERS = ("mean", "sd", "lower", "upper", "probability", "weight")
ROWS_KEPT = 4
RUN = (
    "run traits.csv tree.nwk --factors 1-2 --folds 3 --fold-draws 20 --chains 2 --draws 10 "
    "--warmup 20 --seed 5 --jobs 1 --no-report"
)
SELECT = {"n_factors": [1, 2], "folds": 3, "draws": 20, "seed": 5, "jobs": 1, "progress": False}
POOLED = (
    "fit traits.csv trees.nex --categorical diet --factors 1 --chains 2 --draws 10 --warmup 20 "
    "--seed 5 --jobs 1 --no-report"
)
NOT_CONVERGED, INTERRUPTED = 3, 130


def write_json(name, content):
    Path(name).write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def write_inputs():
    plain = pfa.simulate(12, 5, 2, missing=0.1, seed=1).data
    mixed = pfa.simulate(plain.tree, 5, 2, missing=0.1, binary=1, ordinal=1, seed=2).data
    plain.table.to_csv("traits.csv")
    mixed.table.to_csv("mixed.csv")
    stretch = np.random.default_rng(3).uniform(0.8, 1.25, plain.tree.n_nodes)
    other = replace(plain.tree, lengths=plain.tree.lengths * stretch)
    write_trees("tree.nwk", [plain.tree])
    write_trees("trees.nex", [plain.tree, other])


def load(traits="traits.csv", tree="tree.nwk"):
    return pfa.load(traits, tree, **(DISCRETE if Path(traits).name == "mixed.csv" else {}))


def hidden_cells(data, folds, seed, fold_seed):
    """Each fold's cells, counted row by row."""
    settings = Settings(seed=seed)
    plan = Plan(candidates=(Model(1),), settings=settings, folds=folds, fold_seed=fold_seed)
    return [np.flatnonzero(hidden).tolist() for hidden in plan.hidden_cells(data)]


def freeze_folds():
    cases = [
        {"folds": 5, "seed": 1, "fold_seed": None},
        {"folds": 3, "seed": 5, "fold_seed": None},
        {"folds": 3, "seed": 5, "fold_seed": 666},
    ]
    write_json("folds.json", [{"asked": x, "cells": hidden_cells(load(), **x)} for x in cases])


def table_of(fit, method):
    table = getattr(fit, method)()
    return table if isinstance(table.index, pd.RangeIndex) else table.reset_index()


def results_of(fit):
    """The verdict, and a few rows of each table: their labels, and the numbers beside them."""
    tables = {}
    for method in TABLES:
        table = table_of(fit, method)
        if table.empty:
            continue
        labels = [name for name in table if table[name].dtype.kind not in "fb"]
        numbers = [name for name in NUMBERS if name in table]
        picks = np.unique(np.linspace(0, len(table) - 1, ROWS_KEPT).astype(int))
        tables[method] = [
            {
                "labels": {name: str(row[name]) for name in labels if pd.notna(row[name])},
                "numbers": {name: row[name] for name in numbers if np.isfinite(row[name])},
            }
            for row in table.iloc[picks].to_dict("records")
        ]
    posterior = fit.draws["posterior"]
    return {
        "model": fit.model.to_dict(),
        "seed": fit.seed,
        "converged": fit.converged,
        "warnings": fit.warnings,
        "shapes": {name: posterior[name].shape for name in posterior.data_vars},
        "tables": tables,
    }


def freeze_fits():
    plain, mixed, sample = load(), load("mixed.csv"), load(tree="trees.nex")
    cases = {
        "independent": (plain, {"sampler": "gibbs"}),
        "shrinkage": (plain, {"prior": "shrinkage", "sampler": "gibbs"}),
        "shrinkage_nuts": (plain, {"prior": "shrinkage", "sampler": "nuts"}),
        "ou_shared": (plain, {"process": "ou"}),
        "ou_per_factor": (plain, {"process": pfa.OrnsteinUhlenbeck(per_factor=True)}),
        "early_burst": (plain, {"process": "eb"}),
        "pagel": (plain, {"process": "lambda", "prior": pfa.Independent("triangular")}),
        "discrete": (mixed, {}),
        "trees_joint": (sample, {"trees": "joint"}),
        "trees_pooled": (load("mixed.csv", "trees.nex"), {"prior": "shrinkage"}),
    }
    Path("fits").mkdir()
    for name, (data, options) in cases.items():
        fit = pfa.fit(data, 2, **QUICK | options)
        fit.save(f"fits/{name}.nc")
        write_json(f"fits/{name}.json", results_of(fit))


def interrupted_after(count):
    """While this holds, a run stops as if by Ctrl-C once it has kept so many fits."""
    put, kept = Store.put, []

    def put_until_interrupted(store, key, result):
        if len(kept) == count:
            raise KeyboardInterrupt
        kept.append(key)
        put(store, key, result)

    return patch.object(Store, "put", put_until_interrupted)


def freeze_runs(run=RUN):
    assert main([*run.split(), "--out", "finished"]) == NOT_CONVERGED
    with interrupted_after(3):
        assert main([*run.split(), "--out", "half_finished"]) == INTERRUPTED
    write_json("run_command.json", run.split())


def freeze_exports(cases=None):
    cases = cases or {
        "independent": (load("mixed.csv"), {"process": "ou"}),
        "shrinkage": (load(tree="trees.nex"), {"prior": "shrinkage"}),
    }
    for name, (data, options) in cases.items():
        folder = pfa.export_stan(data, 2, f"exports/{name}", **QUICK | options)
        subprocess.run(["sh", folder / "run.sh"], check=True)
        for program in folder.glob("*.stan"):
            for built in ("", ".hpp", ".o"):
                program.with_suffix(built).unlink(missing_ok=True)
        write_json(f"exports/{name}.json", results_of(pfa.from_cmdstan(folder)))


def estimates_by(program, data):
    """The posterior means under a copy of a built-in program, with their Monte Carlo errors."""
    fit = pfa.fit(data, 2, prior=program.stem, program=program, rotation_invariant=True, **LONGER)
    draws = {name: fit.draws["posterior"][name].values for name in ("scale", "precision")}
    return {
        name: {"mean": x.mean(axis=(0, 1)).tolist(), "mcse": mcse_of_mean(x).tolist()}
        for name, x in draws.items()
    }


def freeze_programs():
    Path("programs").mkdir()
    for name in ("independent.stan", "shrinkage.stan"):
        program = Path(shutil.copy(Path(pfa.get_include(), name), "programs"))
        write_json(program.with_suffix(".json"), estimates_by(program, load()))


def freeze_categories():
    """A fit, an export and every kind of unfinished run, of data with a categorical column."""
    table = load().table.iloc[:, :3]
    table["diet"] = ["fruit", "insects", "seeds", "fruit", None, "insects"] * 2
    Path("categories").mkdir()
    for name in ("tree.nwk", "trees.nex"):
        shutil.copy(name, "categories")
    with chdir("categories"):
        table.to_csv("traits.csv")
        data = pfa.load("traits.csv", "tree.nwk", categorical="diet")
        write_json("folds.json", hidden_cells(data, folds=3, seed=5, fold_seed=None))
        fit = pfa.fit(data, 2, **QUICK)
        fit.save("fit.nc")
        write_json("fit.json", results_of(fit))
        freeze_exports({"independent": (data, {})})
        freeze_runs(f"{RUN} --categorical diet")
        pfa.select(data, **SELECT).scores.to_csv("selection.csv", index=False)
        with interrupted_after(3), suppress(KeyboardInterrupt):
            pfa.select(data, **SELECT, folder="half_selected")
        with interrupted_after(1):
            assert main([*POOLED.split(), "--out", "half_pooled"]) == INTERRUPTED


def freeze():
    sys.path.append(str(HERE.parent))
    from released import surface

    folder = HERE / pfa.__version__
    if folder.exists():
        sys.exit(f"{folder} is there already, and a release is frozen only once.")
    print(f"Freezing {pfa.__file__}.")
    warnings.simplefilter("ignore")
    # Working inside the folder keeps every stored path relative.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_json("interface.json", surface.describe())
        write_inputs()
        freeze_folds()
        freeze_fits()
        freeze_runs()
        freeze_exports()
        freeze_programs()
        freeze_categories()
        shutil.copytree(scratch, folder)
    folder.chmod(0o755)


if __name__ == "__main__":
    freeze()
