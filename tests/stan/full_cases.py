"""Small models with shared noise or rates that vary, with every feature of the mixed program."""

from dataclasses import replace
from functools import cache

import numpy as np
import row_oracle
from stan.mixed_cases import LEVELS, MIXED

from pystanpfa.inference.settings import Settings
from pystanpfa.inference.stan.programs import assemble
from pystanpfa.model import Gamma, Independent, Shrinkage
from stan import mixed_cases

PRIORS = replace(
    MIXED, noise_wishart_scale=0.2, clade_rate_scale=0.85, branch_rate_scale=0.5, most_rate_sd=1.7
)
FULL = {"mixed": PRIORS, "shared_noise": True, "branch_rates": "vary"}
CASES = {
    "any covariance, polytomies": {"n_factors": 3, "kind": "polytomy"},
    "complete, branches of length zero": {"missing": 0, "kind": "zero", "noise_factors": 1},
    "one trait, no factor": {"n_factors": 0, "n_traits": 1, "kind": "star"},
    "discrete": {"levels": LEVELS, "liability_precision": 2.0, "noise_factors": 2},
    "rates alone, lambda, triangular": {
        "shared_noise": False,
        "process": "lambda",
        "prior": Independent("triangular"),
    },
    "noise alone, early burst, given priors": {
        "branch_rates": "constant",
        "process": "eb",
        "prior": Shrinkage(3),
        "precision_prior": Gamma(4, 3),
    },
    "joint trees": {"n_trees": 2, "trees": "joint", "noise_factors": 1},
    "ou ultrametric": {"process": "ou", "kind": "ultrametric", "noise_factors": 1},
    "all rows, ou": {
        "parts": row_oracle.PARTS,
        "levels": {0: None},
        "process": "ou",
        "noise_factors": 1,
    },
}


def data_and_model(**options):
    return mixed_cases.data_and_model(**FULL | options)


def some_mode(data, model):
    rng = np.random.default_rng(3)
    values = {}
    if model.shared_noise:
        values["noise_loadings"] = rng.normal(size=model.parameters(data)["noise_loadings"].shape)
    if model.has_rates:
        values["log_rates"] = rng.normal(size=data.tree.n_nodes) * (data.tree.branch_lengths > 0)
        values |= {"rate_clade_sd": np.array(0.8), "rate_branch_sd": np.array(0.3)}
    return mixed_cases.some_mode(data, model).with_values(**values)


@cache
def assembled(case):
    data, model = data_and_model(**CASES[case])
    return assemble(data, model, Settings(seed=1), some_mode(data, model))[:2]
