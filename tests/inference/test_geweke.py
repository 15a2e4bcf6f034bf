from dataclasses import replace

import geweke
import numpy as np
import oracle
import pytest

from pystanpfa.inference.gibbs import paper_chain as chain
from pystanpfa.model import Gamma, Independent, Model, OrnsteinUhlenbeck, Shrinkage
from pystanpfa.model.terms.process import moves as process_moves

MASK = [[1, 1, 0, 1], [0, 1, 1, 1], [0, 0, 1, 1]]
LEVELS = {0: None, 1: [-0.5, 0.5], 3: [0.0]}
SPACED = Shrinkage(spacing=0.8, shapes=[6, 3, 2], rates=[12, 2, 1])

CASES = {
    "complete": {"missing": 0},
    "one factor": {"n_factors": 1, "prior": Independent(sd=0.5)},
    "zero-length branches": {"kind": "zero"},
    "polytomies": {"kind": "polytomy", "n_factors": 3},
    "triangular": {"n_factors": 3, "prior": Independent("triangular")},
    "hybrid": {"n_factors": 3, "prior": Independent("hybrid", trait="trait_2")},
    "mask": {"n_factors": 3, "prior": Independent(mask=MASK)},
    "discrete": {"levels": LEVELS, "liability_precision": 2.0, "cutpoint_sd": 1.5},
    "discrete triangular": {"levels": LEVELS, "prior": Independent("triangular")},
    "shrinkage": {"n_factors": 3, "prior": SPACED},
    "shrinkage unordered": {"prior": Shrinkage(3, spacing=None)},
    "shrinkage with as many factors as traits": {"n_factors": 4, "prior": Shrinkage(3, 1.0)},
    "shrinkage discrete": {"levels": LEVELS, "prior": Shrinkage(3)},
    "ou": {"process": OrnsteinUhlenbeck(median_half_life=0.3, log_sd=1), "levels": {1: [0.0]}},
    "early burst with shrinkage": {"process": "eb", "prior": Shrinkage(3)},
    "pagel on joint trees": {"process": "lambda", "n_trees": 3},
}


def scores(
    n_factors=2, kind="uneven", missing=0.25, levels=None, n_trees=1, leaning=0.0, **options
):
    rng = np.random.default_rng(1)
    data, _, _ = oracle.random_case(rng, 6, 4, 1, kind, missing)
    trees = (data.tree, *(oracle.random_tree(rng, 6) for _ in range(n_trees - 1)))
    data = oracle.discretized(replace(data, trees=trees), levels or {})
    model = Model(n_factors, root_precision=2.0, precision_prior=Gamma(4, 3), **options)
    return geweke.z_scores(data, model, 4000 if model.process.parameter else 10_000, 2, leaning)


@pytest.mark.parametrize("case", CASES)
def test_the_sweep_keeps_the_joint_distribution(case):
    assert np.abs(scores(**CASES[case])).max() < 4.5


@pytest.mark.parametrize(
    "case",
    ["complete", "one factor", "polytomies", "hybrid", "mask", "discrete", "shrinkage discrete"],
)
def test_so_does_an_overrelaxed_sweep(case):
    assert np.abs(scores(**CASES[case], leaning=0.7)).max() < 4.5


@pytest.mark.parametrize("case", ["discrete", "discrete triangular", "ou"])
def test_so_does_one_with_the_step_without_liabilities(case, monkeypatch):
    monkeypatch.setattr(chain, "LEAST_PROBIT_CELLS", 0)
    monkeypatch.setattr(chain, "PROBIT_PERIOD", 1)
    assert np.abs(scores(**CASES[case], leaning=0.7)).max() < 4.5


def test_counting_a_contrast_too_many_is_caught(monkeypatch):
    right = process_moves.contrast_weights

    def wrong(*arguments):
        weights, count, log_variance = right(*arguments)
        return weights, count + 1, log_variance

    monkeypatch.setattr(process_moves, "contrast_weights", wrong)
    assert np.abs(scores()).max() > 4.5
