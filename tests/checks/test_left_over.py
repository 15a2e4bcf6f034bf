"""Correlation that a model leaves over, factors that do not follow the tree, and their cures."""

import shlex
from dataclasses import replace

import numpy as np
import pytest

import pystanpfa as pfa
from benchmarks.claim_cases import CASES, grouped
from benchmarks.inputs import jittered
from pystanpfa.analysis import model_and_settings
from pystanpfa.data import Data
from pystanpfa.data.tree import Tree
from pystanpfa.results.checks import CHECK_KINDS

SHORT = {"chains": 1, "warmup": 30, "draws": 40}
NEW_CHECKS = {"left_over_evolution", "left_over_noise", "factor_noise"}


def failing(fit):
    table = fit.checks()
    return set(table.query("value > limit and p_value < 0.01")["check"]) & NEW_CHECKS


def finding(fit, kind):
    (found,) = (each for each in fit._record.findings if each.kind == kind)
    return found


def case(shared, name, **keywords):
    folder = shared / "cases" / name
    if not folder.is_dir():
        pytest.skip(f"{folder} is missing")
    return pfa.load(folder / "traits.csv", folder / "tree.nwk", **keywords)


@pytest.fixture(scope="module")
def two_groups(tree):
    return grouped(8, 2, 4, correlation=0.7).data(tree, 1)


def test_a_missing_factor_is_left_over_in_evolution(two_groups, fitted):
    assert not failing(fitted(two_groups, 2, model="mixed", **SHORT))
    fit = fitted(two_groups, 1, model="mixed")
    assert "left_over_evolution" in failing(fit)
    misfit = finding(fit, "misfit")
    assert fit.warnings[0] == misfit.text and "more_factors" in misfit.cures
    calls = []
    eval(misfit.command, {"fit": fit, "pfa": _Recorder(calls)})
    assert calls[0].name == "full" and calls[0].learns_factors


class _Recorder:
    """Stands in for the package, and keeps the model that `fit` would be given."""

    def __init__(self, calls):
        self.fit = lambda data, **given: calls.append(model_and_settings(data, None, **given)[0])

    def __getattr__(self, name):
        return getattr(pfa, name)


def test_the_full_model_with_too_few_factors_is_checked_too(tree, fitted):
    data = grouped(9, 3, 3, correlation=0.85).data(tree, 1)
    assert "left_over_evolution" in failing(fitted(data, 1, model="full", noise_factors=1, **SHORT))
    assert not failing(fitted(data, 3, model="full", noise_factors=1, **SHORT))


@pytest.mark.parametrize(("n_factors", "check"), [(0, "left_over_noise"), (1, "factor_noise")])
def test_shared_noise_fails_the_mixed_model(n_factors, check, tree, fitted):
    data = CASES["no tree"].data(tree, 1)
    fit = fitted(data, n_factors, model="mixed", **SHORT)
    assert check in failing(fit) and "shared_noise" in finding(fit, "misfit").cures


def test_shared_noise_passes_the_full_model(tree, fitted):
    fit = fitted(CASES["no tree"].data(tree, 1), 1, model="full", **SHORT)
    assert not failing(fit) and fit.n_effective_factors == 0


@pytest.mark.parametrize("kind", ["brownian", "rounded with gaps", "three binary", "two traits"])
def test_independent_traits_leave_nothing_over(kind, tree, fitted):
    for seed in range(1, 4):
        assert not failing(fitted(CASES[kind].data(tree, seed), 1, model="mixed", **SHORT))


def test_wrong_rows_are_sent_to_rates_that_vary(tree, fitted):
    fit = fitted(CASES["wrong rows"].data(tree, 1), 0, model="mixed", **SHORT)
    assert "varying_rates" in finding(fit, "outliers").cures
    assert sum(bool(each.command) for each in fit._record.findings) == 1


def test_one_trait_has_no_correlation_to_check(two_groups, fitted):
    data = Data.from_arrays(two_groups.measured[:, :1], two_groups.tree)
    fit = fitted(data, None, **SHORT)
    assert set(fit.checks()["check"]) == {"taxon", "branch"} and fit.n_effective_factors == 0


def test_the_limit_is_stated_only_where_it_binds(tree, fitted):
    many = grouped(80, 10, 8, correlation=0.9, n_taxa=40).data(tree, 1)
    limit = finding(fitted(many, None, **SHORT), "factor_limit")
    assert limit.figures["n_factors"] == limit.figures["most_factors"] == 5
    assert "its limit" in limit.text and "--factors 10" in limit.text
    few = grouped(80, 2, 8, correlation=0.9, n_taxa=40).data(tree, 1)
    assert not set(fitted(few, None, **SHORT).findings()["kind"]) & set(CHECK_KINDS)


def test_shared_noise_with_no_factors_counts_as_none(tree, fitted):
    fit = fitted(CASES["wide noise"].data(tree, 1), None, noise_factors=0, **SHORT)
    assert fit.n_effective_factors == 1 and "factor_noise" in failing(fit)


def test_joint_trees_keep_one_rate_with_a_note(fitted):
    data = pfa.simulate(20, 3, seed=1).data
    sample = tuple(jittered(data.tree, 2))
    data = replace(data, trees=sample, source_trees=sample)
    assert (
        "--trees pooled"
        in finding(fitted(data, None, trees="joint", **SHORT), "constant_rates").text
    )
    assert "constant_rates" not in set(fitted(data, None, **SHORT).findings()["kind"])


def test_cutting_a_branch_changes_no_draw(fitted):
    whole = pfa.simulate(12, 2, seed=1).data
    tree = whole.tree
    parent = np.append(tree.parent, tree.parent[0])
    parent[0] = tree.n_nodes
    lengths = np.append(tree.branch_lengths, tree.branch_lengths[0] / 2)
    lengths[0] /= 2
    cut = replace(whole, trees=(Tree.from_parents(parent, lengths, tree.tip_index),))
    assert cut.tree.n_nodes == tree.n_nodes + 1
    merged = replace(whole, trees=(cut.tree.prune(tree.tip_names),))
    fits = [fitted(data, None, **SHORT) for data in (cut, merged)]
    assert fits[0].data.tree.n_nodes == tree.n_nodes
    assert fits[0].correlations().equals(fits[1].correlations())


def test_traits_with_no_signal_are_not_called_inherited(shared, fitted):
    data = case(shared, "shared-noise-called-signal")
    assert failing(fitted(data, 1, model="mixed", **SHORT)) == {"factor_noise"}
    shares = fitted(data, None, **SHORT).variance_shares()
    assert shares.query("measure == 'signal'")["mean"].max() < 0.3


def test_percentages_get_their_signs(shared, fitted):
    data = case(shared, "diet-percentages")
    words = shlex.split(finding(fitted(data, 1, model="mixed"), "misfit").command)
    assert "full" in words and "--factors" not in words
    pairs = fitted(data, None, **SHORT).correlations()
    assert (pairs.query("trait == 'fruit'")["mean"] < -0.1).all()


def test_independent_traits_have_no_factor(shared, fitted):
    assert (
        fitted(case(shared, "two-models", exclude="rain"), None, **SHORT).n_effective_factors == 0
    )
