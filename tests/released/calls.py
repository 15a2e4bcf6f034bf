"""The calls that made the frozen files, which the tests make again. They stay as they are."""

import json
from pathlib import Path

import pytest

import pystanpfa as pfa

HERE = Path(__file__).resolve().parent
RELEASES = sorted(path.parent for path in HERE.glob("*/interface.json"))

QUICK = {"chains": 2, "draws": 10, "warmup": 20, "seed": 1, "jobs": 1, "progress": False}
SELECT = {"n_factors": [1, 2], "folds": 3, "draws": 20, "seed": 5, "jobs": 1, "progress": False}
SAMPLING = "--chains 2 --warmup 20 --seed 5 --jobs 1 --no-report"
RUN = f"run traits.csv tree.nwk --factors 1-2 --folds 3 --fold-draws 20 --draws 10 {SAMPLING}"
POOLED = f"fit traits.csv trees.nex --categorical diet --factors 1 --draws 10 {SAMPLING}"
NOT_CONVERGED = 3
INTERRUPTED = 130

CONTINUOUS = ["trait_1", "trait_2", "trait_3"]
DISCRETE = {"binary": ["trait_4"], "ordinal": ["trait_5"]}
ERRORS = {"se": {"trait_1": "trait_1_se"}}
# For each kind of data: its table, its tree, and the keywords of `load`.
DATA = {
    "plain": ("traits.csv", "tree.nwk", {}),
    "sample": ("traits.csv", "trees.nex", {}),
    "discrete": ("mixed.csv", "tree.nwk", DISCRETE),
    "discrete_sample": ("mixed.csv", "trees.nex", DISCRETE),
    "sequences": ("traits.csv", None, {"sequences": "genes.fasta"}),
    "every_kind": (
        "taxa.csv",
        "tree.nwk",
        {"exclude": ["size", "trait_1_se"], "log": ["mass"], "categorical": ["diet"], **DISCRETE},
    ),
    "covariates": (
        "taxa.csv",
        "tree.nwk",
        {"columns": CONTINUOUS, "covariates": ["size", "habitat", "size:habitat"]},
    ),
    "errors": ("taxa.csv", "tree.nwk", {"columns": CONTINUOUS, **ERRORS}),
    "individuals": (
        "mixed/traits.csv",
        "tree.nwk",
        {"individuals": True, "covariates": ["size"], "binary": ["trait_4"], **ERRORS},
    ),
}


def load(kind, folder="."):
    """One kind of data, from a release's folder."""
    table, tree, options = DATA[kind]
    if "sequences" in options:
        options = options | {"sequences": Path(folder, options["sequences"])}
    return pfa.load(Path(folder, table), tree and Path(folder, tree), **options)


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def release_of(path):
    return HERE / path.relative_to(HERE).parts[0]


def each(*patterns):
    """Gives a test the `path` of each such file, in whichever releases have it."""
    paths = []
    for pattern in patterns:
        found = [path for release in RELEASES for path in sorted(release.glob(pattern))]
        assert found, f"No release has {pattern}."
        paths += found
    return pytest.mark.parametrize("path", paths, ids=lambda x: x.relative_to(HERE).as_posix())
