"""The programs' likelihood against the dense formula and BEAST."""

import json
from dataclasses import replace

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stan.programs import engine_at, mode_at, variables_at

import pystanpfa as pfa
from pystanpfa.data import Data
from pystanpfa.data.tree import Tree
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.stan import nuts
from pystanpfa.model import Independent, Model, OrnsteinUhlenbeck, Shrinkage

# stanli warns when it falls back to its slow interpreter.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_dense(data, model, mode, rng, spread=0.3):
    """At a point near the mode, the likelihood on each tree is the dense formula's."""
    engine, position = engine_at(data, model, mode)
    position = position + spread * rng.normal(size=engine.size)
    found = variables_at(engine, position)
    expected = [
        oracle.log_likelihood(
            tree,
            data.values,
            found["loadings"],
            found["precision"],
            process=model.process.name,
            value=found.get(model.process.parameter),
            root_precision=model.root_precision,
        )
        for tree in data.trees
    ]
    np.testing.assert_allclose(found["tree_log_likelihood"], expected, rtol=1e-8)
    assert np.isfinite(engine.log_density(position)[0])
    return engine, position


@given(
    seed=st.integers(0, 2**31),
    n_tips=st.integers(2, 14),
    n_factors=st.integers(1, 4),
    more_traits=st.integers(0, 3),
    kind=st.sampled_from(oracle.TREE_KINDS),
    missing=st.sampled_from([0, 0.3, 0.8]),
    process=st.sampled_from(["bm", "bm", "ou", "eb", "lambda", OrnsteinUhlenbeck(per_factor=True)]),
)
def test_equals_dense_formula(seed, n_tips, n_factors, more_traits, kind, missing, process):
    rng = np.random.default_rng(seed)
    data, *truth = oracle.random_case(
        rng, n_tips, n_factors + more_traits, n_factors, kind, missing
    )
    assert_dense(data, Model(n_factors, process=process), mode_at(data, *truth), rng)


@pytest.mark.parametrize("kind", oracle.TREE_KINDS)
@pytest.mark.parametrize("missing", [0, 0.6])
def test_shortcut_is_taken_for_complete_data_alone(kind, missing):
    rng = np.random.default_rng(1)
    data, *truth = oracle.random_case(rng, 15, 4, 3, kind, missing)
    model, mode = Model(3, root_precision=0.2), mode_at(data, *truth)
    assert ("rotated_y" in nuts.assemble(data, model, Settings(seed=1), mode)[1]) == (missing == 0)
    assert_dense(data, model, mode, rng)


@pytest.mark.parametrize("kind", ["ultrametric", "uneven", "zero"])
@pytest.mark.parametrize("per_factor", [False, True])
@pytest.mark.parametrize("half_life", [0.001, 0.1, 10, 100_000])
def test_ornstein_uhlenbeck_at_extreme_half_lives(kind, per_factor, half_life):
    rng = np.random.default_rng(2)
    data, *truth = oracle.random_case(rng, kind=kind)
    model = Model(2, process=OrnsteinUhlenbeck(per_factor=per_factor))
    assert_dense(data, model, mode_at(data, *truth, half_life), rng)


@pytest.mark.parametrize(
    "model",
    [
        Model(2),
        Model(3, Independent("hybrid"), "eb"),
        Model(2, Independent("triangular"), "lambda"),
        Model(3, Shrinkage(), "ou"),
        Model(2, Shrinkage(stiefel="polar"), OrnsteinUhlenbeck(per_factor=True)),
        Model(2, Shrinkage(spacing=None, stiefel="householder")),
    ],
    ids=lambda model: f"{model.prior.name}-{model.process.name}",
)
def test_several_trees_and_gradient(model):
    rng = np.random.default_rng(3)
    data, *truth = oracle.random_case(rng, n_factors=model.n_factors)
    trees = [oracle.random_tree(rng, 12, kind) for kind in ("ladder", "polytomy", "star")]
    data = Data.from_arrays(data.values, trees, standardize="none")
    engine, position = assert_dense(data, replace(model, trees="joint"), mode_at(data, *truth), rng)
    differences = [
        (engine.log_density(position + step)[0] - engine.log_density(position - step)[0]) / 2e-5
        for step in 1e-5 * np.eye(engine.size)
    ]
    np.testing.assert_allclose(engine.log_density(position)[1], differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("process", ["bm", "ou", "eb", "lambda"])
def test_nodes_with_one_child(process):
    rng = np.random.default_rng(4)
    parent = [3, 4, 5, 4, 6, 7, 7, 8, -1]
    tree = Tree.from_parents(parent, rng.exponential(size=9), {"a": 0, "b": 1, "c": 2})
    data = Data.from_arrays(rng.normal(size=(3, 2)), tree, standardize="none")
    assert_dense(data, Model(1, process=process), mode_at(data, [[1.0, 0.5]], [1.0, 2.0]), rng)


def test_long_ladder():
    rng = np.random.default_rng(5)
    data, *truth = oracle.random_case(rng, 300, 2, 2, "ladder")
    assert_dense(data, Model(2), mode_at(data, *truth), rng)


@pytest.mark.parametrize("name", ["aquilegia_K2", "yeast_K3", "mammals_K3"])
def test_equals_beast_at_its_fixed_point(shared, name):
    reference = json.loads((shared / "reference" / f"{name}.json").read_text())
    data = pfa.load(shared / reference["traits"], shared / reference["tree"])
    fixed = reference["fixed_point"]
    mode = mode_at(data, fixed["loadings"], fixed["precision"])
    found = variables_at(*engine_at(data, Model(reference["n_factors"]), mode))
    assert found["tree_log_likelihood"][0] == pytest.approx(fixed["log_likelihood"], rel=1e-8)
