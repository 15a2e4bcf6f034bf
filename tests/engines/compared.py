"""The models whose density on the embedded engine is compared with CmdStan's."""

from dataclasses import replace
from functools import cache

import numpy as np
import oracle
from stan.mixed_cases import CASES as MIXED_CASES
from stan.mixed_cases import assembled as assembled_mixed
from starts import mode_of

import pystanpfa as pfa
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.stan.programs import assemble
from pystanpfa.model import Model
from stan import full_cases

EACH = pfa.OrnsteinUhlenbeck(per_factor=True)
MASK = [[1, 0, 1, 1], [0, 1, 1, 0]]
# Each is the kind of data, and the model.
CASES = {
    "missing cells": ("uneven", Model(2)),
    "complete": ("complete", Model(2)),
    "one factor": ("polytomy", Model(1)),
    "as many factors as traits": ("zero", Model(4)),
    "one trait": ("one trait", Model(1)),
    "discrete": ("discrete", Model(2, liability_precision=2.0)),
    "only discrete": ("only discrete", Model(2)),
    "triangular": ("ladder", Model(2, pfa.Independent("triangular"))),
    "hybrid": ("uneven", Model(3, pfa.Independent("hybrid"))),
    "mask": ("star", Model(2, pfa.Independent(mask=MASK))),
    "no rotations": ("uneven", Model(2, rotation_invariant=False)),
    "joint trees": ("trees", Model(2, trees="joint")),
    "ou": ("uneven", Model(2, process="ou")),
    "ou discrete": ("discrete", Model(2, process="ou")),
    "ou ultrametric": ("ultrametric", Model(2, process="ou")),
    "ou per factor": ("discrete", Model(2, process=EACH)),
    "early burst": ("discrete", Model(2, process="eb")),
    "lambda": ("discrete", Model(2, process="lambda")),
    "shrinkage": ("uneven", Model(3, pfa.Shrinkage())),
    "shrinkage discrete": ("discrete", Model(2, pfa.Shrinkage(spacing=None))),
    "shrinkage one factor": ("polytomy", Model(1, pfa.Shrinkage())),
    "shrinkage one trait": ("one trait", Model(1, pfa.Shrinkage())),
    "shrinkage all factors": ("uneven", Model(4, pfa.Shrinkage(shapes=[2, 3, 4, 5]))),
    "shrinkage polar": ("complete", Model(2, pfa.Shrinkage(stiefel="polar"))),
    "shrinkage householder ou": ("uneven", Model(2, pfa.Shrinkage(stiefel="householder"), "ou")),
}


def data_of(kind, rng):
    tree_kind = kind if kind in oracle.TREE_KINDS else "uneven"
    data, _, _ = oracle.random_case(rng, kind=tree_kind, missing=0 if kind == "complete" else 0.2)
    if kind == "one trait":
        return pfa.Data.from_arrays(data.values[:, :1], data.tree)
    if kind == "trees":
        trees = (data.tree, oracle.random_tree(rng, data.n_taxa, "polytomy"))
        return replace(data, trees=trees, source_trees=trees)
    ordinal = {1: np.nanquantile(data.values[:, 1], [0.3, 0.6, 0.8])}
    cuts = {"discrete": {3: None} | ordinal, "only discrete": dict.fromkeys(range(4)) | ordinal}
    return oracle.discretized(data, cuts.get(kind, {}))


@cache
def assembled(case):
    kind, model = CASES[case]
    rng = np.random.default_rng(list(CASES).index(case))
    data = data_of(kind, rng)
    # One strong factor and weaker ones, so that both forms of the coordinates are in play.
    loadings = rng.normal(size=(model.n_factors, data.n_traits)) * model.free_loadings(data)
    loadings *= 10 * 0.1 ** np.arange(model.n_factors)[:, None]
    mode = mode_of(loadings, np.ones(data.n_traits), np.arange(data.n_cutpoints), 1.0, 0, 0.0)
    program, stan_data, _ = assemble(data, model, Settings(seed=1), mode)
    return program, stan_data


def all_programs():
    # Each further text takes long to compile, and these add only lines that CASES already has.
    repeats = {"ou ultrametric", "early burst", "lambda", "shrinkage", "given priors"}
    mixed = MIXED_CASES.keys() - repeats
    # All but the last of these are the text of full.stan.
    full = ("any covariance, polytomies", "one trait, no factor", "discrete", "all rows, ou")
    return (
        {case: assembled(case) for case in CASES}
        | {f"mixed, {case}": assembled_mixed(case) for case in sorted(mixed)}
        | {f"full, {case}": full_cases.assembled(case) for case in full}
    )
