"""Small mixed models that between them use every part of the Stan program."""

from dataclasses import replace
from functools import cache

import numpy as np
import oracle
import row_oracle
from starts import mode_of

from pystanpfa.data import Data
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.stan.nuts import assemble
from pystanpfa.model import Gamma, Independent, Mixed, Model, Shrinkage

# No two are equal, so that a setting in the wrong place shows.
MIXED = Mixed(
    intercept_sd=1.2,
    threshold_sd=0.9,
    own_scale=0.7,
    noise_scale=0.6,
    noise_floor=0.02,
    row_scale=0.8,
    degrees=6,
    wishart_scale=0.3,
    coefficient_sd=0.55,
)
MASK = [[1, 1, 0, 1], [0, 1, 1, 1]]
LEVELS = {0: None, 1: [-0.5, 0.5]}
CASES = {
    "missing cells": {},
    "complete": {"missing": 0, "kind": "polytomy"},
    "complete, tips at distance zero": {"missing": 0, "kind": "zero", "n_factors": 1},
    "as many factors as traits": {"n_factors": 4, "kind": "zero"},
    "one trait": {"n_factors": 1, "n_traits": 1},
    "no factor": {"n_factors": 0, "kind": "star"},
    "no factor, complete": {"n_factors": 0, "missing": 0},
    "no factor, discrete": {"n_factors": 0, "levels": LEVELS},
    "discrete": {"levels": LEVELS, "liability_precision": 2.0, "cutpoint_sd": 1.5},
    "only ordinal": {"n_factors": 1, "n_traits": 2, "levels": dict.fromkeys([0, 1], (-0.5, 0.5))},
    "triangular": {"n_factors": 3, "prior": Independent("triangular"), "kind": "ladder"},
    "hybrid": {"n_factors": 3, "prior": Independent("hybrid", trait="trait_2")},
    "hybrid, one factor": {"n_factors": 1, "prior": Independent("hybrid")},
    "mask": {"prior": Independent(mask=MASK)},
    "no rotations": {"rotation_invariant": False},
    "joint trees": {"n_trees": 3, "trees": "joint"},
    "given priors": {"prior": Independent(sd=0.5), "precision_prior": Gamma(4, 3)},
    "shrinkage": {"n_factors": 3, "prior": Shrinkage(3), "levels": LEVELS},
    "ou": {"process": "ou"},
    "ou ultrametric": {"process": "ou", "kind": "ultrametric"},
    "early burst": {"process": "eb"},
    "lambda": {"process": "lambda"},
    "covariates, complete": {"parts": ["covariates"], "missing": 0},
    "covariates, errors": {"parts": ["covariates", "errors"], "levels": LEVELS},
    "individuals": {"parts": ["individuals"], "mixed": replace(MIXED, within_factors=2)},
    "individuals alone": {
        "parts": ["individuals"],
        "n_factors": 0,
        "mixed": replace(MIXED, within_factors=0),
    },
    "all rows, ou": {"parts": row_oracle.PARTS, "levels": {0: None}, "process": "ou"},
}


def data_and_model(
    n_factors=2,
    n_taxa=8,
    n_traits=4,
    kind="uneven",
    missing=0.25,
    levels=None,
    n_trees=1,
    parts=(),
    **options,
):
    """The traits are not standardised, so the priors must follow their centres and sds."""
    rng = np.random.default_rng(1)
    data, _, _ = oracle.random_case(rng, n_taxa, n_traits, 1, kind, missing)
    trees = (data.tree, *(oracle.random_tree(rng, n_taxa) for _ in range(n_trees - 1)))
    data = Data.from_arrays(data.values, trees, standardize="none")
    data = row_oracle.with_rows(oracle.discretized(data, levels or {}), parts, rng)
    return data, Model(n_factors, **({"mixed": MIXED} | options))


def some_mode(data, model):
    """One strong factor and weaker ones, so that both forms of the coordinates are in play."""
    rng, ones = np.random.default_rng(2), np.ones(data.n_traits)
    loadings = rng.normal(size=(model.n_factors, data.n_traits)) * model.free_loadings(data)
    loadings *= 10 * 0.1 ** np.arange(model.n_factors)[:, None]
    mode = mode_of(loadings, 2 * ones, np.arange(data.n_cutpoints), 0.5, 0, 0.0)
    intercept = 0.3 * model.parameters(data)["intercept"].free
    return mode.with_values(intercept=intercept, own_sd=0.4 * ones)


@cache
def assembled(case):
    data, model = data_and_model(**CASES[case])
    return assemble(data, model, Settings(seed=1), some_mode(data, model))[:2]
