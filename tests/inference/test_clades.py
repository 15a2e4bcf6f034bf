"""Passes over a tree in clades, against the dense formula."""

import numpy as np
import oracle
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from pystanpfa.likelihood.scalar_passes import Edges
from pystanpfa.model import Mixed, Model
from pystanpfa.moves.interwoven.regression import Clades

N_TIPS = 14
EXACT = {"rel": 1e-8, "abs": 1e-8}
PROCESSES = [("bm", None), ("ou", 0.3), ("ou", 1e-4), ("lambda", 0.6)]


def case(rng, kind, process, most_tips, n_traits, missing):
    tree = oracle.random_tree(rng, N_TIPS, kind)
    edges = Edges.of(Model(1, process=process[0], mixed=Mixed()).branches(tree, process[1]))
    tips = oracle.node_covariance(tree, *process, np.inf)[:N_TIPS, :N_TIPS]
    values = rng.normal(size=(N_TIPS, n_traits))
    weights = rng.uniform(0.2, 2, values.shape) * (rng.random(values.shape) > missing)
    if not missing:
        weights = np.ones((1, n_traits))
    return Clades.of(edges, N_TIPS, most_tips, N_TIPS), tips, weights, values


@given(
    st.integers(0, 10**6),
    st.sampled_from(oracle.TREE_KINDS),
    st.sampled_from(PROCESSES),
    st.integers(1, 8),
    st.sampled_from([1, 8, 11]),
    st.sampled_from([0, 0.3, 0.8]),
)
def test_the_terms_and_sums_are_the_dense_ones(seed, kind, process, most_tips, n_traits, missing):
    rng = np.random.default_rng(seed)
    clades, tips, weights, values = case(rng, kind, process, most_tips, n_traits, missing)
    assume(clades)
    ratio = rng.uniform(0.1, 5, n_traits)
    predictors = rng.normal(size=(N_TIPS, 2))
    tables = clades.in_order(weights), clades.in_order(values)
    terms = clades.log_terms(*tables, ratio)
    sums = clades.regression_sums(*tables, clades.in_order(predictors), ratio)
    for j, weight in enumerate(np.broadcast_to(weights, values.shape).T):
        root = np.sqrt(weight)[:, None]
        covariance = ratio[j] * root * tips * root.T + np.eye(N_TIPS)
        columns = root * np.column_stack([predictors, values[:, j]])
        expected = columns.T @ np.linalg.solve(covariance, columns)
        assert sums[:, j] == pytest.approx(expected[np.tril_indices(3)], **EXACT)
        log_det = np.linalg.slogdet(covariance)[1]
        assert terms[:, j] == pytest.approx([log_det, expected[-1, -1]], **EXACT)


@pytest.mark.parametrize("process", PROCESSES[:2])
def test_draws_have_the_dense_mean_and_covariance(process):
    rng = np.random.default_rng(1)
    clades, tips, weights, values = case(rng, "polytomy", process, 4, 1, 0.3)
    count = 20_000
    ratio = 2.0
    noise_sd = 0.7
    drawn = np.empty((N_TIPS, count))
    tables = (clades.in_order(np.repeat(x, count, axis=1)) for x in (weights, values))
    clades.draw(*tables, np.full(count, ratio), np.full(count, noise_sd), drawn, rng)
    spread = np.linalg.inv(np.linalg.inv(ratio * tips) + np.diag(weights[:, 0]))
    left = drawn - spread @ (weights * values)
    white = np.linalg.solve(noise_sd * np.linalg.cholesky(spread), left)
    assert np.abs(white.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(white @ white.T / count - np.eye(N_TIPS)).max() < 5 / count**0.5


def test_a_ladder_is_left_whole():
    tree = oracle.random_tree(np.random.default_rng(1), N_TIPS, "ladder")
    assert Clades.of(Edges.of(Model(1).branches(tree)), N_TIPS, 4, 6) is None
