"""Tips with no row have no covariates, and their intervals must allow for that."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from time_trees import coalescent, covariance, named

import pystanpfa as pfa
from pystanpfa.results import unknown_covariates

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

QUICK = {"chains": 1, "draws": 100, "warmup": 100, "seed": 1, "jobs": 1, "progress": False}


def shared_time(tree):
    """The covariance of Brownian motion at the tips."""
    paths = np.eye(tree.n_nodes)
    for node in range(tree.n_nodes - 2, -1, -1):
        paths[node] += paths[tree.parent[node]]
    return (paths * tree.branch_lengths @ paths.T)[: tree.n_tips, : tree.n_tips]


def brownian(tree, rng):
    return np.linalg.cholesky(shared_time(tree) / tree.height) @ rng.normal(size=tree.n_tips)


def covariates_of(kind, tree, rng):
    """The columns, and their effect on the trait."""
    evolved = brownian(tree, rng)
    noise = rng.normal(size=tree.n_tips)
    if kind == "evolving":
        return {"x": evolved}, 2 * evolved
    if kind == "no signal":
        return {"x": noise}, 2 * noise
    if kind == "correlated":
        # Their effects nearly cancel, and what is left has no signal.
        return {"x": evolved, "z": evolved + 0.3 * noise}, -1.5 * noise
    if kind == "no effect":
        return {"x": noise}, np.zeros(tree.n_tips)
    if kind == "rare level":
        is_rare = noise > 1.3
        return {"x": np.where(is_rare, "rare", "usual")}, 3.0 * is_rare
    if kind == "level and number":
        is_high = noise > 0
        number = evolved + is_high
        return {"x": np.where(is_high, "high", "low"), "z": number}, 2 * (number + is_high)
    liability = noise if kind == "scattered levels" else evolved
    is_high = liability > np.median(liability)
    return {"x": np.where(is_high, "high", "low")}, 3.0 * is_high


def case(kind, seed, n_tips=120):
    """The tree, and a table of all its tips."""
    rng = np.random.default_rng(seed)
    tree = pfa.simulate(n_tips, 1, seed=seed).data.tree
    columns, effect = covariates_of(kind, tree, rng)
    y = effect + 0.3 * brownian(tree, rng) + rng.normal(0, 0.2, n_tips)
    table = pd.DataFrame({"y": y} | columns, index=list(tree.tip_names))
    return tree, table.iloc[rng.permutation(n_tips)]


def fitted(table, tree, n_factors=0, **reading):
    covariates = [name for name in ("x", "z") if name in table]
    data = pfa.load(table, tree, covariates=covariates, **reading)
    return pfa.fit(data, n_factors, model="mixed", **QUICK)


def predicted(fit):
    return fit.impute(unsampled=True).query("trait == 'y'").set_index("taxon")


def scores(kind, seed, n_sampled=80):
    """For each tip with no row: whether its interval holds it, and its error and its sd."""
    tree, table = case(kind, seed, n_sampled + 40)
    found = predicted(fitted(table[:n_sampled], tree))
    truth = table["y"][found.index]
    inside = truth.between(found["lower"], found["upper"])
    return pd.DataFrame({"inside": inside, "error": truth - found["mean"], "sd": found["sd"]})


@pytest.mark.parametrize(
    "kind",
    [
        *("evolving", "no signal", "correlated"),
        *("evolving levels", "scattered levels", "rare level", "level and number"),
    ],
)
def test_intervals_hold_the_truth_and_are_no_wider_than_the_errors(kind):
    found = pd.concat([scores(kind, seed) for seed in range(10)])
    # Of 400 tips, the share has a standard error of 0.011, or more as they share fits.
    assert found["inside"].mean() > 0.91
    assert 0.8 < np.sqrt((found["error"] ** 2).mean() / (found["sd"] ** 2).mean()) < 1.2


def test_a_covariate_with_no_effect_hardly_widens_the_intervals():
    tree, table = case("no effect", 1)
    with_it = predicted(fitted(table[:80], tree))
    without = predicted(fitted(table[:80].drop(columns="x"), tree))
    assert (with_it["sd"] / without["sd"]).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["evolving", "no signal"])
def test_a_close_relative_tells_of_a_covariate_only_if_it_evolves(kind):
    tree, table = case(kind, 1)
    parent = np.append(tree.parent, [tree.n_nodes + 1, tree.parent[0]])
    parent[0] = tree.n_nodes + 1
    lengths = np.append(tree.branch_lengths, [1e-6, tree.branch_lengths[0]])
    lengths[0] = 1e-6
    with_twin = pfa.Tree.from_parents(parent, lengths, tree.tip_index | {"twin": tree.n_nodes})
    twin = predicted(fitted(table, with_twin)).loc["twin"]
    if kind == "evolving":
        # The trait's own noise has an sd of 0.2.
        assert twin["sd"] < 0.35
        assert twin["mean"] == pytest.approx(table["y"][tree.tip_names[0]], abs=0.6)
    else:
        assert twin["sd"] == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("n_known", [2, 3, 9])
def test_the_effects_equal_the_dense_formula(n_known):
    rng = np.random.default_rng(0)
    time_tree = coalescent(rng, 12)
    tree = named(time_tree)
    design = rng.normal(1, 1, (n_known, 3))
    coefficients = rng.normal(size=(3, 2))
    effects = unknown_covariates.NormalEffects(tree, tree.height, design)
    found = effects.moments(coefficients)
    # Differences from the first tip do not depend on the root.
    differences = np.eye(12)[1:] - np.eye(12)[0]
    n = n_known - 1
    widening = (stats.t.ppf(0.975, n) / stats.norm.ppf(0.975)) ** 2
    for trait, effect in enumerate((design @ coefficients).T):
        seen = effect[1:] - effect[0]
        logs, means, variances = [], [], []
        for ratio in unknown_covariates._RATIOS:
            whole = differences @ (ratio * covariance(time_tree) + np.eye(12)) @ differences.T
            inverse = np.linalg.inv(whole[:n, :n])
            squares = seen @ inverse @ seen
            share = ratio / (1 + ratio)
            prior = stats.beta.logpdf(share, 0.5, 0.5) + np.log(share * (1 - share))
            logs.append(prior + (np.linalg.slogdet(inverse)[1] - n * np.log(squares)) / 2)
            means.append(effect[0] + whole[n:, :n] @ inverse @ seen)
            left = np.diag(whole[n:, n:] - whole[n:, :n] @ inverse @ whole[:n, n:])
            variances.append(widening * squares / n * left)
        weights = special.softmax(logs)
        mean = weights @ means
        assert_allclose(found[0][:, trait], mean, atol=1e-6)
        assert_allclose(found[1][:, trait], weights @ (variances + (means - mean) ** 2), rtol=1e-5)


def test_constant_columns_and_coefficients_of_zero_add_no_variance():
    tree = named(coalescent(np.random.default_rng(0), 8))
    design = np.column_stack([np.full(5, 2.0), np.arange(5)])
    effects = unknown_covariates.NormalEffects(tree, tree.height, design)
    mean, variance = effects.moments(np.array([[3.0, 0.0], [0.0, 0.0]]))
    assert_allclose(mean, [[6, 0]] * 3)
    assert_allclose(variance, 0, atol=1e-12)


def test_the_reference_level_and_an_interaction_are_no_special_cases():
    tree, table = case("evolving levels", 2)
    table["z"] = np.random.default_rng(0).normal(size=len(table))
    table["y"] += np.where(table["x"] == "high", 2, -2) * table["z"]
    renamed = table.assign(x=table["x"].replace("high", "upper"))
    both = []
    for each in (table, renamed):
        data = pfa.load(each[:80], tree, covariates=["x", "z", "x:z"])
        both.append(predicted(pfa.fit(data, 0, **QUICK)))
    assert_allclose(both[0]["mean"], both[1]["mean"], atol=0.15)
    assert_allclose(both[0]["sd"], both[1]["sd"], rtol=0.05)
    assert both[0]["sd"].min() > 1.5


def test_an_interval_reaches_no_further_than_the_levels_do():
    tree, table = case("scattered levels", 1)
    found = predicted(fitted(table[:80], tree))
    # The levels are 3 apart, and all else has an sd below 0.4.
    assert (found["upper"] - found["lower"]).between(3, 4.6).all()


def test_levels_with_no_effect_hardly_widen_the_intervals_of_a_number():
    tree, table = case("evolving", 1)
    in_clades = brownian(tree, np.random.default_rng(7))
    levels = pd.Series(np.where(in_clades > np.median(in_clades), "a", "b"), tree.tip_names)
    with_them = predicted(fitted(table.assign(z=levels)[:80], tree))
    without = predicted(fitted(table[:80], tree))
    assert (with_them["sd"] / without["sd"]).mean() == pytest.approx(1, abs=0.1)


def test_only_the_differences_between_taxa_widen_the_intervals():
    tree, table = case("no effect", 3)
    young = table.assign(x=table["x"] - 1, y=table["y"] - 5)
    old = table.assign(x=table["x"] + 1, y=table["y"] + 5)
    rows = pd.concat([young[:80], old[:80]])
    rows["y"] += np.random.default_rng(0).normal(0, 0.1, len(rows))
    fit = fitted(rows.rename_axis("taxon").reset_index(), tree, individuals=True)
    assert fit.data.design.varies.tolist() == [False, True]
    assert predicted(fit)["sd"].max() < 0.5


def test_levels_are_uncertain_where_the_covariate_that_decides_them_is():
    tree, table = case("no signal", 4)
    table["large"] = (table["y"] > 0).astype(int)
    fit = fitted(table[:80], tree, 1, binary="large")
    chances = fit.level_probabilities(unsampled=True)["probability"]
    assert len(chances) == 2 * 40 and chances.between(0.25, 0.75).all()
    tree, table = case("evolving", 4)
    table["large"] = (table["x"] > table["x"].median()).astype(int)
    fit = fitted(table[:80], tree, 1, binary="large")
    chances = fit.level_probabilities(unsampled=True).query("level == '1'").set_index("taxon")
    # The chances under the process that made the covariate.
    names = list(tree.tip_names)
    shared = pd.DataFrame(shared_time(tree) / tree.height, names, names)
    known, new = table.index[:80], chances.index
    weights = np.linalg.solve(shared.loc[known, known], shared.loc[known, new]).T
    left = shared.loc[new, new] - weights @ shared.loc[known, new].to_numpy()
    exact = stats.norm.sf(table["x"].median(), weights @ table["x"][known], np.diag(left) ** 0.5)
    assert np.abs(chances["probability"] - exact).mean() < 0.05


def test_each_draw_predicts_on_its_own_tree():
    tree, table = case("evolving", 5, 40)
    first = tree.tip_index[table.index[-1]]
    # In the other tree, the tip with no row has changed places with the least like it.
    other_name = (table["x"] - table["x"].iloc[-1]).abs().idxmax()
    names = list(tree.tip_names)
    names[first], names[tree.tip_index[other_name]] = other_name, names[first]
    trees = [tree, replace(tree, tip_names=tuple(names))]
    record = fitted(table[:-1], tree)._record
    data = pfa.load(table[:-1], trees, covariates="x")

    def mean_on(index):
        draws = replace(record.draws, values=record.draws.values | {"tree": index[None]})
        return predicted(pfa.Fit(replace(record, data=data, draws=draws)))["mean"].item()

    apart = [mean_on(np.full(100, index)) for index in (0, 1)]
    assert abs(apart[0] - apart[1]) > 1
    assert mean_on(np.arange(100) % 2) == pytest.approx(np.mean(apart), abs=0.05)


def test_a_tip_far_outside_the_root_is_less_certain_than_any_inside():
    tree, table = case("evolving", 6, 60)
    parent = np.append(tree.parent, [tree.n_nodes + 1, -1])
    parent[tree.n_nodes - 1] = tree.n_nodes + 1
    lengths = np.append(tree.branch_lengths, [5 * tree.height, 0])
    lengths[tree.n_nodes - 1] = 4 * tree.height
    whole = pfa.Tree.from_parents(parent, lengths, tree.tip_index | {"outgroup": tree.n_nodes})
    found = predicted(fitted(table[:50], whole))["sd"]
    # Brownian motion with an sd of 2, for nine heights.
    assert found["outgroup"] == pytest.approx(6, rel=0.3)
    assert found.drop("outgroup").max() < 2.5
