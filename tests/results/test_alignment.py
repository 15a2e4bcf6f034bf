"""The rotations' arithmetic, against brute force and dense formulas."""

from itertools import permutations, product

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from scipy.stats import ortho_group

import pystanpfa as pfa
from pystanpfa.inference.switching import agreement, mixing_groups, turning_pairs
from pystanpfa.model import Model
from pystanpfa.results.rotation import alignment
from pystanpfa.results.rotation.realized import contrast_covariance

SIMPLE = np.kron(np.eye(3), np.ones(3))


def scrambled(centre, noise, seed=0, count=30):
    rng = np.random.default_rng(seed)
    turns = ortho_group.rvs(len(centre), size=count, random_state=rng)
    return turns @ (centre + rng.normal(0, noise, (count, *centre.shape)))


def criterion(loadings):
    return (loadings**2).var(axis=1).sum()


@given(
    st.integers(0, 999),
    st.integers(2, 4),
    st.sampled_from(["procrustes", "varimax", "permutation"]),
)
def test_each_basis_is_orthogonal(seed, size, how):
    draws = np.random.default_rng(seed).normal(size=(6, size, 5))
    basis = getattr(alignment, how)(draws)
    np.testing.assert_allclose(basis @ basis.swapaxes(1, 2) - np.eye(size), 0, atol=1e-10)


def test_no_rotation_brings_a_draw_nearer_to_the_mean_than_procrustes():
    draws = scrambled(SIMPLE * [[3], [2], [1]], 0.2)
    aligned = alignment.procrustes(draws) @ draws
    mean = aligned.mean(axis=0)
    for draw in aligned:
        np.testing.assert_allclose(orthogonal_procrustes(draw.T, mean.T)[0], np.eye(3), atol=1e-4)
    np.testing.assert_allclose(np.abs(mean), SIMPLE * [[3], [2], [1]], atol=0.2)


def test_no_order_or_signs_bring_a_draw_nearer_than_permutation():
    draws = scrambled(SIMPLE, 0.3)
    aligned = alignment.permutation(draws) @ draws
    mean, signs = aligned.mean(axis=0), np.array(list(product([1, -1], repeat=3)))[..., None]
    for old, new in zip(draws, aligned, strict=True):
        every = np.concatenate([signs * old[list(order)] for order in permutations(range(3))])
        np.testing.assert_allclose(new, every[((every - mean) ** 2).sum(axis=(1, 2)).argmin()])


def test_varimax_reaches_the_maximum_that_an_optimiser_finds():
    draws = scrambled(SIMPLE, 0.25, count=5)
    aligned = alignment.varimax(draws) @ draws
    for old, new in zip(draws, aligned, strict=True):
        best = min(
            minimize(
                lambda x, old=old: -criterion(Rotation.from_rotvec(x).as_matrix() @ old), start
            ).fun
            for start in np.eye(3)
        )
        assert criterion(new) == pytest.approx(-best, rel=1e-6)
    assert (agreement(aligned[None]) > 0.7).all()


def test_agreement_is_the_mean_cosine_of_all_pairs_of_draws():
    draws = 0.5 + np.random.default_rng(1).normal(size=(2, 7, 3, 5))
    unit = (draws / np.linalg.norm(draws, axis=3, keepdims=True)).reshape(14, 3, 5)
    cosines = np.einsum("akj,bkj->abk", unit, unit)[np.triu_indices(14, 1)]
    np.testing.assert_allclose(agreement(draws), cosines.mean(axis=0))


def test_matching_does_not_hide_a_pair_that_turns_freely():
    draws = np.tile(SIMPLE, (400, 1, 1))
    draws[:, 1:] = scrambled(SIMPLE[1:], 0.05, count=400)
    matched = alignment.permutation(draws) @ draws
    assert turning_pairs(matched[None], [[0, 1, 2]]) == ((2, 3),)
    assert turning_pairs((alignment.varimax(draws) @ draws)[None], [[0, 1, 2]]) == ()


def test_pairs_join_into_groups():
    assert mixing_groups(((5, 6), (1, 2), (3, 4), (2, 4))) == [[1, 2, 3, 4], [5, 6]]


@pytest.mark.parametrize("mixed", [None, pfa.Mixed()])
@pytest.mark.parametrize(
    ("process", "value"), [("bm", None), ("ou", 0.4), ("eb", 2), ("lambda", 0.6)]
)
def test_contrasts_give_the_covariance_by_generalised_least_squares(process, value, mixed):
    rng = np.random.default_rng(3)
    tree = oracle.random_tree(rng, 9)
    factors = 5 + rng.normal(size=(9, 2))
    inverse = np.linalg.inv(oracle.node_covariance(tree, process, value, 1.0)[:9, :9])
    centred = factors - inverse.sum(axis=0) @ factors / inverse.sum()
    on_tree = Model(2, process=process, mixed=mixed).branches(tree, value)
    np.testing.assert_allclose(
        contrast_covariance(on_tree, factors), centred.T @ inverse @ centred / 8
    )
