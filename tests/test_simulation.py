import math

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pystanpfa as pfa
from pystanpfa.simulation import random_tree

PROCESSES = [
    ("bm", None, {}),
    ("ou", 0.2, {"half_life": 0.2}),
    ("ou", [0.05, 3.0], {"half_life": [0.05, 3.0]}),
    ("eb", 2.5, {"decay": 2.5}),
    ("lambda", 0.4, {"pagel_lambda": 0.4}),
]


@pytest.mark.parametrize("kind", ["ultrametric", "uneven", "polytomy", "zero"])
@pytest.mark.parametrize(("process", "value", "keywords"), PROCESSES)
def test_cells_have_the_dense_covariance(kind, process, value, keywords):
    """Whitened by the dense covariance, the cells are independent standard normals."""
    rng = np.random.default_rng(1)
    tree = oracle.random_tree(rng, 5, kind)
    truth = {"loadings": rng.normal(size=(2, 2)), "precision": np.array([20.0, 50.0])}
    covariance, _ = oracle.cell_covariance(
        tree, **truth, process=process, value=value, root_precision=4.0
    )
    runs = [
        pfa.simulate(tree, **truth, **keywords, root_precision=4.0, seed=seed)
        for seed in range(300)
    ]
    cells = np.array([run.data.measured.ravel() for run in runs])
    white = np.linalg.solve(np.linalg.cholesky(covariance), cells.T)
    moments = white @ white.T / len(runs)
    ratio = len(runs) * (np.trace(moments) - np.linalg.slogdet(moments)[1] - len(moments))
    assert stats.chi2.sf(ratio, df=55) > 1e-4


def test_the_truth_explains_the_data():
    run = pfa.simulate(4000, 6, 3, binary=1, ordinal=1, levels=4, liability_precision=2, seed=2)
    residuals = run.complete - run.factors[:4000] @ run.loadings
    np.testing.assert_allclose(1 / residuals.var(axis=0), run.precision, rtol=0.1)
    assert run.precision[-2:].tolist() == [2, 2]
    assert [trait.kind for trait in run.data.traits[-3:]] == ["continuous", "binary", "ordinal"]
    np.testing.assert_array_equal(run.data.values[:, :4], run.complete[:, :4])
    np.testing.assert_array_equal(run.data.measured[:, 4], run.complete[:, 4] > 0)
    np.testing.assert_array_equal(
        run.data.measured[:, 5], np.digitize(run.complete[:, 5], run.cutpoints)
    )
    assert np.bincount(run.data.measured[:, 5].astype(int)).tolist() == [1000] * 4


def test_cut_points_can_be_given_for_each_trait():
    run = pfa.simulate(50, 3, ordinal=2, cutpoints=[[0.5], [-1, 0, 1]], seed=1)
    assert [len(trait.levels) for trait in run.data.traits] == [0, 2, 4]
    assert run.cutpoints.tolist() == [0.5, -1, 0, 1]
    assert run.data.n_cutpoints == 4


def test_hiding_cells_changes_nothing_else():
    whole, holed = (pfa.simulate(500, 8, missing=share, seed=3) for share in (0, 0.3))
    seen = holed.data.observed
    assert abs(1 - seen.mean() - 0.3) < 0.03
    np.testing.assert_array_equal(holed.data.measured[seen], whole.data.measured[seen])


def test_a_run_without_a_seed_can_be_repeated():
    first = pfa.simulate(10)
    other = pfa.simulate(10)
    np.testing.assert_array_equal(pfa.simulate(10, seed=first.seed).complete, first.complete)
    assert not np.array_equal(other.complete, first.complete)


def test_the_root_can_be_fixed():
    assert not pfa.simulate(5, root_precision=math.inf, seed=1).factors[-1].any()


@given(st.integers(2, 40), st.integers(1, 6), st.floats(0, 0.99), st.integers(0, 2**32))
def test_any_size_gives_data_that_can_be_standardised(n_taxa, n_traits, missing, seed):
    data = pfa.simulate(n_taxa, n_traits, missing=missing, standardize="each", seed=seed).data
    assert data.values.shape == (n_taxa, n_traits)
    np.testing.assert_allclose(np.nanstd(data.values, axis=0), 1)
    np.testing.assert_allclose(data.tree.depths[:n_taxa], 1)
    assert {len(children) for children in data.tree.children[n_taxa:]} == {2}


def test_random_trees_have_the_shape_of_pure_birth():
    """Such a tree has a third as many cherries as tips, with variance 2 / 45 a tip."""
    tree = random_tree(9000, np.random.default_rng(1))
    cherries = (np.bincount(tree.parent[:9000]) == 2).sum()
    assert abs(cherries - 3000) < 4 * math.sqrt(9000 * 2 / 45)


@pytest.mark.parametrize("size", [(50_000, 20), (200, 20_000)])
def test_large_sizes(size):
    assert pfa.simulate(*size, 4, missing=0.1, seed=1).data.measured.shape == size


def test_a_tree_file(tmp_path):
    path = tmp_path / "tree.nwk"
    path.write_text("((A:1,B:1):1,C:2);")
    assert pfa.simulate(path, seed=1).data.taxa == ("A", "B", "C")
    path.write_text("((A:1,B:1):1,C:2);\n" * 2)
    with pytest.raises(pfa.InputError, match="holds 2 trees"):
        pfa.simulate(path)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tree": 1}, "number of taxa is 1"),
        ({"tree": 2.5}, "the tree is 2.5"),
        ({"tree": 10**9}, "more than the limit"),
        ({"n_traits": 2, "n_factors": 3}, "at most 2"),
        ({"n_traits": 3, "loadings": [[1, 2]]}, r"shape \(1, 2\)"),
        ({"loadings": [[1, 2], [3]]}, "equal length"),
        ({"precision": [1, 2]}, "one for each of 10 traits"),
        ({"precision": 0}, "above 0"),
        ({"process": "ou"}, "needs its true value"),
        ({"process": "0u"}, "no process"),
        ({"process": "bm", "decay": 1}, 'belongs to the process "eb"'),
        ({"half_life": [1, 2, 3]}, "one a factor"),
        ({"pagel_lambda": 1.5}, "from 0 to 1"),
        ({"missing": 1}, "missing is 1"),
        ({"binary": 6, "ordinal": 6}, "more than the 10 traits"),
        ({"ordinal": 1, "cutpoints": [1, 0]}, "must increase"),
        ({"seed": -1}, "the seed"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(pfa.InputError, match=message):
        pfa.simulate(**keywords)


@pytest.mark.parametrize(("process", "value"), [("bm", None), ("ou", 0.3)])
def test_the_mixed_model_has_the_dense_mean_and_covariance(process, value):
    tree = oracle.random_tree(np.random.default_rng(0), 4)
    count = 1500
    truth = {"loadings": np.array([[1.0, -0.5]]), "own_sd": np.array([0.4, 1.2])}
    options = truth | {"intercept": [3, -1], "precision": 4, "half_life": value}
    cells = np.array(
        [
            pfa.simulate(tree, model="mixed", seed=seed, **options).complete.ravel()
            for seed in range(count)
        ]
    )
    expected = oracle.mixed_covariance(tree, truth, process, value)[0][:8, :8] + np.eye(8) / 4
    white = np.linalg.solve(np.linalg.cholesky(expected), (cells - np.tile([3, -1], 4)).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(8)).max() < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"own_sd": 1}, "belongs to the mixed model"),
        ({"model": "mixed", "own_sd": -1}, "0 or more"),
        ({"model": "mixed", "intercept": [1, 2]}, "one for each of 10 traits"),
        ({"model": "mixed", "half_life": [1, 2]}, "one half-life"),
        ({"model": "mixed", "root_precision": 0.1}, "start at 0"),
    ],
)
def test_a_truth_that_does_not_suit_the_model_is_refused(options, words):
    with pytest.raises(pfa.InputError, match=words):
        pfa.simulate(5, **options)
