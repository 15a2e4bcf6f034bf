from dataclasses import replace

import numpy as np
import pytest
from inference.test_mixed_geweke import LEVELS, MIXED, OU, scores

from pystanpfa.likelihood import conditioning
from pystanpfa.model import Independent, Shrinkage
from pystanpfa.model.terms.rates import moves as of_rates
from pystanpfa.moves.interwoven import collapsed, hamiltonian

PRIORS = replace(MIXED, noise_wishart_scale=0.1, branch_rate_scale=0.7, most_rate_sd=1.5)
FULL = {"mixed": PRIORS, "shared_noise": True, "branch_rates": "vary"}
SHRINKAGE = Shrinkage(spacing=0.8, shapes=[6, 3], rates=[12, 2])

FEW_TRAITS = {
    "any covariance, missing cells": {"n_factors": 3},
    "many missing cells, ou, discrete": {
        "missing": 0.6,
        "n_taxa": 8,
        "process": OU,
        "levels": LEVELS,
        "cutpoint_sd": 1.5,
        "noise_factors": 2,
    },
    "no factor, zero-length branches, errors": {
        "n_factors": 0,
        "kind": "zero",
        "parts": ["errors"],
    },
    "rates alone, triangular": {
        "shared_noise": False,
        "prior": Independent("triangular"),
        "kind": "polytomy",
    },
}
MANY_TRAITS = {
    "ou, discrete": {"process": OU, "levels": LEVELS, "cutpoint_sd": 1.5, "noise_factors": 2},
    "individuals, covariates, zero-length branches": {
        "parts": ["individuals", "covariates"],
        "kind": "zero",
        "n_factors": 1,
        "noise_factors": 1,
    },
    "shrinkage": {"prior": SHRINKAGE, "missing": 0, "noise_factors": 1},
}
MANY_TAXA = {
    "guided trajectories": {"missing": 0, "noise_factors": 2},
    "any covariance, covariates": {
        "n_factors": 3,
        "n_taxa": 8,
        "missing": 0.5,
        "parts": ["covariates"],
    },
}


@pytest.fixture(autouse=True)
def one_round_of_rates(monkeypatch):
    monkeypatch.setattr(of_rates, "_MOST_ROUNDS", 1)


@pytest.mark.parametrize("case", FEW_TRAITS)
def test_the_sweep_for_few_traits_keeps_the_joint_distribution(case):
    assert np.abs(scores(**FULL | FEW_TRAITS[case])).max() < 4.5


@pytest.mark.parametrize("case", MANY_TRAITS)
def test_the_sweep_for_many_traits_keeps_the_joint_distribution(case, monkeypatch):
    monkeypatch.setattr(collapsed, "MOST_COLLAPSED_TRAITS", 0)
    monkeypatch.setattr(conditioning, "MOST_EXACT_STATES", 0)
    assert np.abs(scores(**FULL | MANY_TRAITS[case])).max() < 4.5


@pytest.mark.parametrize("case", MANY_TAXA)
def test_the_moves_for_many_taxa_keep_the_joint_distribution(case, monkeypatch):
    # With so few taxa the quadratic is poor, so a fault in its correction would show.
    monkeypatch.setattr(hamiltonian, "FEWEST_TAXA_FOR_QUADRATIC", 0)
    assert np.abs(scores(**FULL | MANY_TAXA[case])).max() < 4.5
