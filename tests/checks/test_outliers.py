"""The mixed model's search for outlying taxa and branches."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import TREE_KINDS, node_covariance, random_tree

import pystanpfa as pfa
from benchmarks.checks import evolved
from pystanpfa.data import Data
from pystanpfa.model import Mixed, Model
from pystanpfa.results.checks.shifts import shift_scores
from pystanpfa.results.checks.table import checks_table


def steps(tree, pull):
    """(node, branch): what a unit step on each branch adds to each node."""
    added = np.eye(tree.n_nodes)
    for node in range(tree.n_nodes - 2, -1, -1):
        added[node] += pull[node] * added[tree.parent[node]]
    return added


@pytest.mark.parametrize("kind", TREE_KINDS)
@pytest.mark.parametrize(("process", "value"), [("bm", None), ("ou", 0.4)])
@pytest.mark.parametrize("freed", [[], [2]])
def test_scores_equal_the_dense_formula(kind, process, value, freed):
    rng = np.random.default_rng(1)
    tree = random_tree(rng, 9, kind)
    on_tree = Model(0, process=process, mixed=Mixed()).branches(tree, value)
    variance, pull = on_tree.variance[:, 0].copy(), on_tree.pull[:, 0].copy()
    variance[freed] = np.inf
    values, seen, rates = rng.normal(size=(9, 3)), rng.random((9, 3)) < 0.8, np.array([0, 1, 50.0])
    scores = shift_scores(on_tree.parent, variance, pull, seen.astype(float), values, rates)

    seen[freed] = False  # A tip whose branch is free says nothing of the rest.
    shared = node_covariance(tree, process, value, np.inf)[:9, :9]
    for j, rows in enumerate(seen.T):
        inverse = np.linalg.inv((rates[j] * shared + np.eye(9))[np.ix_(rows, rows)])
        x = steps(tree, pull)[:9][rows, :-1]
        known = x.any(axis=0)
        x = x[:, known]
        dense = x.T @ inverse @ values[rows, j] / np.sqrt(np.diag(x.T @ inverse @ x))
        np.testing.assert_allclose(scores[:-1, j][known], dense, atol=1e-6)
        assert freed or np.isnan(scores[:-1, j][~known]).all()


@pytest.fixture(scope="module")
def values(tree):
    return evolved(tree, seed=1, shared=5)[:, :7]


@pytest.fixture(scope="module")
def clade(tree):
    """The node whose clade is nearest to 8 tips, and those tips."""
    node = int(np.abs(tree.clade_sizes - 8).argmin())
    return node, steps(tree, np.ones(tree.n_nodes))[: tree.n_tips, node] > 0


def outliers(fit):
    table = fit.checks()
    return table[table["p_value"] < 0.01][["check", "trait", "where"]].to_numpy().tolist()


def node_named(tree, where):
    return tree.common_ancestor(where.split('"')[1:4:2])


def test_data_from_the_mixed_model_pass(tree, values, fitted, failed):
    fit = fitted(Data.from_arrays(values, tree), 1, model="mixed")
    assert failed(fit) == {} and list(fit.checks()["check"][:2]) == ["taxon", "branch"]
    assert not any("taxa or branches" in text for text in fit.warnings)


@pytest.mark.parametrize("n_factors", [0, 1])
def test_a_wild_cell_is_named_and_its_neighbours_are_not(n_factors, tree, values, fitted):
    wild = values[:, 4:].copy() if not n_factors else values.copy()
    wild[7, 1], wild[::9, 0] = 300, np.nan
    fit = fitted(Data.from_arrays(wild, tree), n_factors, model="mixed", draws=150)
    assert outliers(fit) == [["taxon", "trait_2", "taxon_8"]]
    assert 'the taxon "taxon_8" in "trait_2"' in fit.warnings[-1]


@pytest.mark.parametrize(("traits", "named"), [(slice(6, 7), "trait_7"), (slice(5), "")])
def test_a_jump_is_laid_to_its_branch(traits, named, tree, values, clade, fitted):
    jumped = values.copy()
    jumped[clade[1], traits] += 8
    fit = fitted(Data.from_arrays(jumped, tree), 1, model="mixed", draws=150)
    ((check, trait, where),) = outliers(fit)
    assert (check, trait, node_named(tree, where)) == ("branch", named, clade[0])
    assert f"the branch to {where}" in fit.warnings[-1]


def test_a_clade_is_followed_through_a_sample_of_trees(tree, values, clade, fitted):
    # The same tree, with its inner nodes numbered otherwise.
    order = np.r_[np.arange(tree.n_tips), np.arange(tree.n_tips, tree.n_nodes)[::-1]]
    parent = np.where(tree.parent[order] < 0, -1, order[tree.parent[order]])
    other = type(tree).from_parents(parent, tree.lengths[order], tree.tip_index)
    assert not np.array_equal(other.parent, tree.parent)
    jumped = values[:, 5:].copy()
    jumped[clade[1], 1] += 8
    fit = fitted(Data.from_arrays(jumped, [tree, other]), 0, model="mixed", draws=100)
    ((_, _, where),) = outliers(fit)
    assert node_named(tree, where) == clade[0]


def test_many_traits_use_the_sampled_factors(tree, fitted, tmp_path):
    data = pfa.simulate(tree, 24, 1, seed=1).data
    values = data.measured.copy()
    values[3] += 2 * np.random.default_rng(1).normal(size=24)
    fit = fitted(replace(data, measured=values), 1, model="mixed", draws=100)
    assert [row[::2] for row in outliers(fit)] == [["taxon", "taxon_4"]]
    fit.save(tmp_path / "fit.nc")
    assert pfa.read_fit(tmp_path / "fit.nc").checks().equals(fit.checks())


@pytest.mark.parametrize("shift", [0, 8, 1000])
def test_leaving_out_p_values_that_cannot_lead_changes_no_row(shift, monkeypatch):
    data = pfa.simulate(40, 6, 2, model="mixed", missing=0.3, seed=1).data
    values = data.values.copy()
    values[:3, :2] += shift
    options = {"model": "mixed", "chains": 1, "draws": 20, "seed": 1, "progress": False}
    with pytest.warns(UserWarning):
        record = pfa.fit(Data.from_arrays(values, data.tree), 2, **options)._record
    quick = checks_table(record)
    screen = "pystanpfa.results.checks.outliers._may_lead"
    monkeypatch.setattr(screen, lambda sums, *_: np.ones(sums.shape, bool))
    assert quick.equals(checks_table(record))
