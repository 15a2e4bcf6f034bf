import json

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pystanpfa as pfa
from pystanpfa.likelihood.conditional import Conditional
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model import Model

PROCESSES = [
    ("bm", None),
    *[("ou", half_life) for half_life in (0.001, 0.3, 100_000.0, [0.05, 4.0])],
    *[("eb", decay) for decay in (1e-6, 8.0)],
    *[("lambda", shared) for shared in (0.0, 0.6, 1.0)],
]


def conditional(data, loadings, precision, process="bm", value=None):
    on_tree = Model(len(loadings), process=process).branches(data.tree, value)
    return Conditional(Observations(data.values), on_tree, loadings, precision)


@given(
    seed=st.integers(0, 2**32),
    n_tips=st.integers(2, 15),
    n_traits=st.integers(1, 5),
    n_factors=st.integers(1, 6),
    kind=st.sampled_from(oracle.TREE_KINDS),
    missing=st.sampled_from([0, 0.3, 0.9]),
)
def test_log_likelihood_is_the_dense_formula(seed, n_tips, n_traits, n_factors, kind, missing):
    rng = np.random.default_rng(seed)
    data, loadings, precision = oracle.random_case(rng, n_tips, n_traits, n_factors, kind, missing)
    dense = oracle.log_likelihood(data.tree, data.values, loadings, precision)
    assert pfa.log_likelihood(data, loadings, precision) == pytest.approx(dense, rel=1e-8)


@pytest.mark.parametrize("kind", oracle.TREE_KINDS)
@pytest.mark.parametrize(("process", "value"), PROCESSES)
def test_every_process_has_the_dense_likelihood_and_moments(kind, process, value):
    data, *parameters = oracle.random_case(np.random.default_rng(1), kind=kind, missing=0.5)
    case = (data.tree, data.values, *parameters)
    keyword = {"ou": "half_life", "eb": "decay"}.get(process, "pagel_lambda")
    assert pfa.log_likelihood(data, *parameters, **{keyword: value}) == pytest.approx(
        oracle.log_likelihood(*case, process=process, value=value), rel=1e-8
    )
    moments = conditional(data, *parameters, process, value).moments()
    dense = oracle.factor_moments(*case, process=process, value=value)
    for ours, theirs in zip(moments, dense, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("process", "value"), [("bm", None), ("ou", [0.1, 2.0])])
def test_draws_have_the_dense_joint_distribution(process, value):
    rng = np.random.default_rng(2)
    data, loadings, precision = oracle.random_case(rng, n_tips=5, missing=0.5)
    given_data = conditional(data, loadings, precision, process, value)
    draws = np.array([given_data.draw(rng).ravel() for _ in range(4000)])

    seen, options = data.observed.ravel(), {"process": process, "value": value}
    cells, cross = oracle.cell_covariance(data.tree, loadings, precision, **options)
    gain = np.linalg.solve(cells[np.ix_(seen, seen)], cross[seen]).T
    covariance = oracle.factor_covariance(data.tree, 2, **options) - gain @ cross[seen]
    centered = draws - gain @ data.values.ravel()[seen]
    white = np.linalg.solve(np.linalg.cholesky(covariance), centered.T)
    error = 1 / np.sqrt(len(draws))
    assert np.abs(white.mean(axis=1)).max() < 4 * error
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4 * np.sqrt(2) * error


@pytest.mark.parametrize("name", ["aquilegia_K2", "yeast_K3", "mammals_K3"])
def test_log_likelihood_is_beasts(shared, name):
    reference = json.loads((shared / "reference" / f"{name}.json").read_text())
    data = pfa.load(shared / reference["traits"], shared / reference["tree"])
    point = reference["fixed_point"]
    ours = pfa.log_likelihood(data, point["loadings"], point["precision"])
    assert ours == pytest.approx(point["log_likelihood"], rel=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loadings": np.ones((4, 2))}, "column for each of the 4 traits"),
        ({"loadings": [["a"] * 4]}, "not a finite number"),
        ({"precision": [1, 1, 0, 1]}, "above 0"),
        ({"half_life": [1, 2, 3]}, "one a factor"),
        ({"half_life": 1, "decay": 1}, "Give one"),
        ({"pagel_lambda": 1.5}, "from 0 to 1"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    data, loadings, precision = oracle.random_case(np.random.default_rng(3))
    with pytest.raises(pfa.InputError, match=message):
        pfa.log_likelihood(data, **{"loadings": loadings, "precision": precision} | change)
