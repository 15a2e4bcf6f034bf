"""Simulated data with shared noise and rates that vary."""

import json

import numpy as np
import oracle
import pytest
from scipy import stats

import pystanpfa as pfa
from pystanpfa.io.trees.reader import read_trees

TRUTH = {"loadings": np.array([[1.0, -0.5]]), "own_sd": np.array([0.4, 1.2]), "intercept": 0}


def p_of_standard_normals(white):
    """The likelihood-ratio test that (variable, run) has the identity covariance."""
    size, count = white.shape
    moments = white @ white.T / count
    ratio = count * (np.trace(moments) - np.linalg.slogdet(moments)[1] - size)
    return stats.chi2.sf(ratio, df=size * (size + 1) // 2)


@pytest.mark.parametrize(
    ("kind", "process", "value", "keywords"),
    [("zero", "bm", None, {}), ("polytomy", "ou", 0.3, {"half_life": 0.3, "binary": 1})],
)
def test_cells_have_the_dense_covariance_of_their_truth(kind, process, value, keywords):
    rng = np.random.default_rng(1)
    tree = oracle.random_tree(rng, 5, kind)
    rates = rng.lognormal(0, 1.5, tree.n_nodes)
    keywords = keywords | {"noise_loadings": [[0.6, 0.8]], "rates": rates, "precision": 9}
    runs = [pfa.simulate(tree, model="full", **TRUTH, **keywords, seed=x) for x in range(400)]
    truth = runs[0]
    cells = np.array([run.complete.ravel() for run in runs]).T

    def p_value(rate_power, noise_share):
        tips = oracle.with_rates(tree, rate_power * np.log(truth.rates), process, value)[:5, :5]
        sigma = truth.loadings.T @ truth.loadings + np.diag(truth.own_sd**2)
        omega = noise_share * truth.noise_loadings.T @ truth.noise_loadings
        dense = np.kron(tips, sigma) + np.kron(np.eye(5), omega + np.diag(1 / truth.precision))
        return p_of_standard_normals(np.linalg.solve(np.linalg.cholesky(dense), cells))

    assert p_value(1, 1) > 1e-3
    assert max(p_value(0, 1), p_value(1, 0)) < 1e-6


def test_log_rates_are_a_brownian_motion_plus_jumps():
    tree = oracle.random_tree(np.random.default_rng(1), 4)
    sds = {"rate_clade_sd": 1.5, "rate_branch_sd": 0.4}
    logs = np.log([pfa.simulate(tree, 1, 0, **sds, seed=x).rates[:-1] for x in range(400)])
    covariance = 1.5**2 * oracle.shared_paths(tree)[:-1, :-1] + 0.4**2 * np.eye(6)
    # Dividing by the mean rate leaves the differences as they were.
    differences = np.diff(np.eye(6), axis=0)
    root = np.linalg.cholesky(differences @ covariance @ differences.T)
    assert p_of_standard_normals(np.linalg.solve(root, differences @ logs.T)) > 1e-3


def test_the_truth_is_on_the_scales_that_a_fit_reports():
    tree = oracle.random_tree(np.random.default_rng(1), 12, "zero")
    run = pfa.simulate(tree, 4, model=pfa.Full(), binary=1, liability_precision=4, seed=1)
    lengths = run.data.tree.branch_lengths
    assert np.average(run.rates, weights=lengths) == pytest.approx(1)
    assert ((run.rates == 1) == (lengths == 0)).all()
    shared = (run.noise_loadings**2).sum(axis=0)
    np.testing.assert_allclose(shared, 1 / run.precision)
    assert shared[-1] + 1 / run.precision[-1] == pytest.approx(1 / 4)


def test_given_rates_keep_their_ratios():
    tree = oracle.random_tree(np.random.default_rng(1), 3)
    run = pfa.simulate(tree, rates=[20, 2, 2, 4, 9], seed=1)
    np.testing.assert_allclose(run.rates[:4] / run.rates[1], [10, 1, 1, 2])
    assert run.rate_clade_sd is None


@pytest.mark.parametrize(
    ("keywords", "has_noise", "has_rates"),
    [
        ({"model": "mixed"}, False, False),
        ({"model": "full"}, True, True),
        ({"model": "full", "shared_noise": False}, False, True),
        ({"model": "full", "branch_rates": "constant"}, True, False),
        ({"shared_noise": True}, True, False),
        ({"branch_rates": "vary"}, False, True),
    ],
)
def test_each_term_can_be_had_alone_and_changes_nothing_else(keywords, has_noise, has_rates):
    mixed = pfa.simulate(9, 3, model="mixed", seed=1)
    run = pfa.simulate(9, 3, **keywords, seed=1)
    assert (run.noise_loadings is not None, run.rates is not None) == (has_noise, has_rates)
    for name in ("loadings", "precision", "own_sd", "intercept"):
        np.testing.assert_array_equal(getattr(run, name), getattr(mixed, name))
    assert np.array_equal(run.own, mixed.own) != has_rates


def test_one_trait_shares_no_noise():
    assert pfa.simulate(2, 1, 0, model="full", seed=1).noise_loadings.shape == (0, 1)


@pytest.mark.parametrize(
    ("keywords", "total"),
    [
        ({}, -15.03365780851411),
        ({"model": "mixed", "missing": 0.2, "half_life": 0.5}, 0.18489089674528858),
        ({"covariates": 1, "individuals": 2, "se": 0.1}, 5.113182948963051),
    ],
)
def test_a_seed_gives_the_data_that_it_gave_before_these_terms(keywords, total):
    values = pfa.simulate(9, 3, 1, seed=4, **keywords).data.row_values
    assert np.nansum(values) == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"model": "paper", "shared_noise": True}, "paper's model has no shared noise"),
        ({"shared_noise": "yes"}, "True or False"),
        ({"branch_rates": "very"}, "vary"),
        ({"shared_noise": False, "noise_loadings": [1] * 10}, "shared_noise turns off"),
        ({"branch_rates": "constant", "rate_clade_sd": 1}, "branch_rates turns off"),
        ({"noise_loadings": [1, 2]}, "each of 10 traits"),
        ({"noise_loadings": [1] * 10, "binary": 1}, "sum to less than 1"),
        ({"rate_branch_sd": -1}, "0 or more"),
        ({"rates": [1, 2]}, "199 numbers above 0"),
        ({"rates": [1] * 199, "rate_clade_sd": 1}, "one or the other"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(pfa.InputError, match=message):
        pfa.simulate(**keywords)


def test_the_command_writes_a_truth_that_it_can_read_again(command, tmp_path):
    flags = ("simulate", "--model", "full", "--traits", 3, "--seed", 1)
    assert command(*flags, "--taxa", 8, "--out", tmp_path / "a").status == 0
    truth = json.loads((tmp_path / "a" / "truth.json").read_text())
    (tree,) = read_trees(tmp_path / "a" / "tree.nwk")
    nodes = [tree.common_ancestor([x["tip_a"], x["tip_b"]]) for x in truth["rates"]]
    assert sorted(nodes) == list(range(14))
    rates = [x["rate"] for x in truth["rates"]]
    assert np.average(rates, weights=tree.branch_lengths[nodes]) == pytest.approx(1)
    again = ("--truth", tmp_path / "a" / "truth.json", "--out", tmp_path / "b")
    assert command(*flags[:-1], 2, "--taxa", 5, *again).status == 0
    other = json.loads((tmp_path / "b" / "truth.json").read_text())
    assert other["noise_loadings"] == truth["noise_loadings"]
