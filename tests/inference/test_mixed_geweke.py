from dataclasses import replace

import geweke
import numpy as np
import oracle
import pytest
import row_oracle

from pystanpfa.inference.gibbs import interwoven_chain
from pystanpfa.likelihood import conditioning
from pystanpfa.model import Gamma, Independent, Mixed, Model, OrnsteinUhlenbeck, Shrinkage
from pystanpfa.moves.interwoven import collapsed, given_factors, hamiltonian, metric
from pystanpfa.moves.interwoven.whole_sweeps import MarginalSweep, SpectralSweep

# Narrower than the defaults, so that a chain of this length crosses the whole prior.
MIXED = Mixed(
    intercept_sd=1.2,
    threshold_sd=0.8,
    own_scale=0.7,
    noise_scale=0.6,
    noise_floor=0.02,
    row_scale=0.8,
    degrees=6,
    wishart_scale=0.3,
    coefficient_sd=0.6,
)
MASK = [[1, 1, 0, 1], [0, 1, 1, 1], [0, 0, 1, 1]]
LEVELS = {0: None, 1: [-0.5, 0.5], 3: [0.0]}
OU = OrnsteinUhlenbeck(median_half_life=0.3, log_sd=1)

CASES = {
    "complete": {"missing": 0},
    "missing cells": {"n_factors": 3},
    "many missing cells": {"missing": 0.6, "n_taxa": 8},
    "many missing cells, ou, discrete": {
        "missing": 0.6,
        "n_taxa": 8,
        "process": OU,
        "levels": {1: [0.0]},
    },
    "no factor": {"n_factors": 0, "n_taxa": 16, "process": OU},
    "no factor, discrete": {"n_factors": 0, "levels": LEVELS, "cutpoint_sd": 1.5},
    "given priors": {"prior": Independent(sd=0.5), "precision_prior": Gamma(4, 3)},
    "zero-length branches": {"kind": "zero"},
    "triangular": {"n_factors": 3, "prior": Independent("triangular"), "kind": "polytomy"},
    "hybrid": {"n_factors": 3, "prior": Independent("hybrid", trait="trait_2")},
    "mask": {"n_factors": 3, "prior": Independent(mask=MASK)},
    "discrete": {"levels": LEVELS, "liability_precision": 2.0, "cutpoint_sd": 1.5},
    "shrinkage": {
        "n_factors": 3,
        "prior": Shrinkage(spacing=0.8, shapes=[6, 3, 2], rates=[12, 2, 1]),
    },
    "shrinkage unordered, discrete": {"levels": LEVELS, "prior": Shrinkage(3, spacing=None)},
    "ou": {"process": OU},
    "pagel on joint trees": {"process": "lambda", "n_trees": 3, "trees": "joint"},
}


ROWS = {
    "covariates, discrete": {"parts": ["covariates"], "levels": LEVELS, "cutpoint_sd": 1.5},
    "covariates, tips at distance zero": {"parts": ["covariates"], "kind": "zero"},
    "errors, ou": {"parts": ["errors"], "missing": 0, "process": OU},
    "errors, many missing cells": {"parts": ["errors"], "missing": 0.6, "n_taxa": 8},
    "individuals, no factor": {"parts": ["individuals"], "n_factors": 0, "missing": 0},
    "individuals, two factors within": {
        "parts": ["individuals"],
        "kind": "zero",
        "mixed": replace(MIXED, within_factors=2),
    },
    "individuals on a ridge": {
        "parts": ["individuals", "errors"],
        "n_factors": 1,
        "mixed": replace(MIXED, within_factors=3),
    },
    "all, discrete": {"parts": row_oracle.PARTS, "levels": {1: [0.0]}, "n_factors": 1},
    "all, many traits, ou": {"parts": row_oracle.PARTS, "process": OU},
}


def scores(n_factors=2, n_taxa=6, kind="uneven", missing=0.25, levels=None, n_trees=1, **options):
    rng = np.random.default_rng(1)
    data, _, _ = oracle.random_case(rng, n_taxa, 4, 1, kind, missing)
    trees = (data.tree, *(oracle.random_tree(rng, n_taxa) for _ in range(n_trees - 1)))
    data = oracle.discretized(replace(data, trees=trees), levels or {})
    data = row_oracle.with_rows(data, options.pop("parts", ()), rng)
    return geweke.z_scores(data, Model(n_factors, **({"mixed": MIXED} | options)), 5000, seed=2)


@pytest.fixture(autouse=True)
def sweep_of_many_moves(monkeypatch):
    monkeypatch.setattr(interwoven_chain, "whole_sweep_for", lambda data, model: None)


@pytest.mark.parametrize("case", CASES)
def test_the_sweep_for_few_traits_keeps_the_joint_distribution(case):
    assert np.abs(scores(**CASES[case])).max() < 4.5


@pytest.mark.parametrize(
    "case", [name for name in CASES if not name.startswith(("no factor", "many"))]
)
def test_the_sweep_for_many_traits_keeps_the_joint_distribution(case, monkeypatch):
    monkeypatch.setattr(collapsed, "MOST_COLLAPSED_TRAITS", 0)
    monkeypatch.setattr(conditioning, "MOST_EXACT_STATES", 0)
    assert np.abs(scores(**CASES[case])).max() < 4.5


@pytest.mark.parametrize("case", ["missing cells", "many missing cells", "shrinkage"])
def test_trajectories_on_the_quadratic_keep_the_joint_distribution(case, monkeypatch):
    # With so few taxa the quadratic is poor, so a fault in its correction would show.
    monkeypatch.setattr(hamiltonian, "FEWEST_TAXA_FOR_QUADRATIC", 0)
    monkeypatch.setattr(hamiltonian, "_LEAST_GUIDED_ACCEPTANCE", 0)
    assert np.abs(scores(**CASES[case])).max() < 4.5


SPECTRAL = {
    "complete": {"missing": 0},
    "missing cells, three factors": {"n_factors": 3, "n_taxa": 10},
    "no factor": {"n_factors": 0},
    "covariates, tips at distance zero": {"parts": ["covariates"], "kind": "zero"},
}


@pytest.mark.parametrize("few_traits", [True, False])
@pytest.mark.parametrize("case", SPECTRAL)
def test_the_spectral_sweep_keeps_the_joint_distribution(case, few_traits, monkeypatch):
    monkeypatch.setattr(interwoven_chain, "whole_sweep_for", lambda data, model: SpectralSweep)
    if not few_traits:
        monkeypatch.setattr(collapsed, "MOST_COLLAPSED_TRAITS", 0)
        monkeypatch.setattr(conditioning, "MOST_EXACT_STATES", 0)
    assert np.abs(scores(**SPECTRAL[case])).max() < 4.5


@pytest.mark.parametrize("case", ["complete", "missing cells, three factors"])
def test_overrelaxed_factors_keep_the_joint_distribution(case, monkeypatch):
    # The first sweep on new data draws the factors afresh, so more must follow it.
    run = interwoven_chain.InterwovenChain.run

    def thrice(chain, out, thin, *, adapt):
        run(chain, out, 3, adapt=adapt)

    monkeypatch.setattr(interwoven_chain.InterwovenChain, "run", thrice)
    monkeypatch.setattr(interwoven_chain, "whole_sweep_for", lambda data, model: SpectralSweep)
    monkeypatch.setattr(collapsed, "MOST_COLLAPSED_TRAITS", 0)
    assert np.abs(scores(**SPECTRAL[case])).max() < 4.5


def test_the_sweep_in_clades_keeps_the_joint_distribution(monkeypatch):
    monkeypatch.setattr(collapsed, "MOST_COLLAPSED_TRAITS", 0)
    monkeypatch.setattr(given_factors, "_MOST_TAXA_IN_ONE_PASS", 0)
    monkeypatch.setattr(given_factors, "_MOST_CELLS_IN_ONE_PASS", 0)
    monkeypatch.setattr(given_factors, "_MOST_TIPS_OF_A_CLADE", 4)
    monkeypatch.setattr(given_factors, "_FEWEST_TIPS_OF_CLADES", 1)
    assert np.abs(scores(process=OU)).max() < 4.5


@pytest.mark.parametrize("missing", [0, 0.5])
def test_the_marginal_sweep_keeps_the_joint_distribution(missing, monkeypatch):
    monkeypatch.setattr(interwoven_chain, "whole_sweep_for", lambda data, model: MarginalSweep)
    assert np.abs(scores(n_taxa=8, missing=missing, kind="polytomy")).max() < 4.5


@pytest.mark.parametrize("case", ROWS)
def test_covariates_individuals_and_errors_keep_the_joint_distribution(case, monkeypatch):
    if "many traits" in case:
        monkeypatch.setattr(collapsed, "MOST_COLLAPSED_TRAITS", 0)
        monkeypatch.setattr(conditioning, "MOST_EXACT_STATES", 0)
    assert np.abs(scores(**ROWS[case])).max() < 4.5


def test_leaving_out_the_volume_of_the_rotations_is_caught(monkeypatch):
    right = metric.Coordinates
    monkeypatch.setattr(metric, "Coordinates", lambda *x: right(*x[:-1], 0 * x[-1]))
    assert np.abs(scores(n_factors=3)).max() > 4.5
