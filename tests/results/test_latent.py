from dataclasses import replace

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from results.made_up import PROCESSES, dense_process, each_draw, made_up_fit, mixed
from scipy.stats import lognorm, norm

from pystanpfa import InputError
from pystanpfa.data import Data, Trait
from pystanpfa.data.tree import Tree
from pystanpfa.results import moments

EXACT = {"rtol": 1e-8, "atol": 1e-8}


def assert_estimates(table, means, variances):
    mean, sd = mixed(means, variances)
    assert_allclose(table["mean"], mean.ravel(), **EXACT)
    assert_allclose(table["sd"], sd.ravel(), **EXACT)


def through(loadings, covariance):
    return np.einsum("kj,nkl,lj->nj", loadings, covariance, loadings)


def assert_dense(fit, process):
    data, n = fit.data, fit.data.n_taxa
    factors, traits, cells = [], [], []
    for loadings, precision in each_draw(fit, "loadings", "precision"):
        mean, cov = oracle.factor_moments(data.tree, data.values, loadings, precision, **process)
        factors.append((mean, np.einsum("nkk->nk", cov)))
        traits.append((mean @ loadings, through(loadings, cov)))
        cells.append((mean[:n] @ loadings, through(loadings, cov[:n]) + 1 / precision))
    factors, traits, cells = (np.swapaxes(x, 0, 1) for x in (factors, traits, cells))
    ancestors = fit.ancestral()
    assert_estimates(fit.factors(), *factors[:, :, :n])
    assert_estimates(ancestors[ancestors["kind"] == "factor"], *factors[:, :, n:])
    assert_estimates(ancestors[ancestors["kind"] == "trait"], *traits[:, :, n:])
    assert_estimates(fit.impute(), *cells[:, :, ~data.observed])


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("kind", oracle.TREE_KINDS)
def test_tips_nodes_and_missing_cells_equal_the_dense_formula(kind, process):
    data, loadings, precision = oracle.random_case(np.random.default_rng(1), kind=kind, missing=0.5)
    values = {}
    if (value := PROCESSES[process][2]) is not None:
        values[PROCESSES[process][0].parameter] = np.broadcast_to(value, (2, 3, *np.shape(value)))
    fit = made_up_fit(data, loadings, precision, process=process, jitter=0.3, **values)
    assert_dense(fit, dense_process(process))


def test_blocks_of_any_size_give_the_same_tables(monkeypatch):
    monkeypatch.setattr(moments, "BLOCK", 40)
    monkeypatch.setattr(moments, "_TRAITS_AT_ONCE", 3)
    case = oracle.random_case(np.random.default_rng(2), n_traits=7, n_factors=3)
    assert_dense(made_up_fit(*case, jitter=0.3), {})


def test_large_fits_use_fewer_draws_and_single_precision(monkeypatch):
    case = oracle.random_case(np.random.default_rng(2))
    exact = made_up_fit(*case, shape=(2, 60)).impute()
    monkeypatch.setattr(moments, "_MOST_DOUBLES", 0)
    monkeypatch.setattr(moments, "_MOST_NUMBERS", 0)
    fit = made_up_fit(*case, shape=(2, 60))
    means = fit._cache.moments.mean
    assert (len(means), means.dtype) == (40, np.float32)
    assert_allclose(fit.impute().iloc[:, 2:], exact.iloc[:, 2:], atol=1e-5)


def test_each_draw_uses_its_own_half_life():
    data, loadings, precision = oracle.random_case(np.random.default_rng(3))
    half_lives = np.array([[0.001, 1.0, 1e5]])
    fit = made_up_fit(data, loadings, precision, process="ou", shape=(1, 3), half_life=half_lives)
    dense = [
        oracle.factor_moments(data.tree, data.values, loadings, precision, process="ou", value=h)
        for h in half_lives[0]
    ]
    variances = [np.einsum("nkk->nk", cov[:12]) for _, cov in dense]
    assert_estimates(fit.factors(), [mean[:12] for mean, _ in dense], variances)


def own_ornstein_uhlenbeck(tree, half_life):
    strength, length = np.log(2) / half_life, tree.lengths[:, None] / tree.height
    variance = np.expm1(-2 * strength * length) / np.expm1(-2 * strength)
    parts = {"variance": variance, "pull": np.exp(-strength * length)}
    return {name: np.broadcast_to(x, (2, 3, tree.n_nodes, 2)) for name, x in parts.items()}


def test_a_users_process_is_taken_from_its_branches():
    data, loadings, precision = oracle.random_case(np.random.default_rng(4))
    raw = {"branches": own_ornstein_uhlenbeck(data.tree, 0.4)}
    assert_dense(made_up_fit(data, loadings, precision, jitter=0.2, raw=raw), dense_process("ou"))


def test_cells_come_back_in_the_users_units():
    rng = np.random.default_rng(5)
    plain, loadings, precision = oracle.random_case(rng, n_traits=2)
    measured = np.column_stack([100 + 7 * plain.values[:, 0], np.exp(3 + plain.values[:, 1])])
    data = Data.from_arrays(measured, plain.tree, [Trait("length"), Trait("mass", log=True)])
    mean, cov = oracle.factor_moments(data.tree, data.values, loadings, precision)
    mean, sd = mean @ loadings, np.sqrt(through(loadings, cov) + 1 / precision)
    table = made_up_fit(data, loadings, precision).impute()
    assert set(table["trait"]) == {"length", "mass"}
    for row in table.itertuples():
        i, j = data.taxa.index(row.taxon), data.trait_names.index(row.trait)
        trait = data.traits[j]
        center, spread = mean[i, j] * trait.scale + trait.center, sd[i, j] * trait.scale
        law = lognorm(spread, scale=np.exp(center)) if trait.log else norm(center, spread)
        expected = [law.mean(), law.std(), *law.interval(0.95)]
        assert_allclose([row.mean, row.sd, row.lower, row.upper], expected, **EXACT)


def test_an_ancestor_is_looked_up_by_its_tips():
    fit = made_up_fit(*oracle.random_case(np.random.default_rng(6)), jitter=0.1)
    everything, one = fit.ancestral(), fit.ancestral(["t3", "t7"])
    expected = everything[everything["node"] == fit.data.tree.common_ancestor(["t3", "t7"])]
    assert list(one["name"]) == ["1", "2", *fit.data.trait_names]
    assert_allclose(one.iloc[:, 3:], expected.iloc[:, 3:], atol=1e-12)
    assert list(fit.ancestral(["t3", "t7"], traits=False)["kind"]) == ["factor"] * 2
    with pytest.raises(InputError, match=r'no tip "t33"\. Did you mean "t3"'):
        fit.ancestral(["t33", "t7"])


def test_complete_data_have_nothing_to_impute():
    fit = made_up_fit(*oracle.random_case(np.random.default_rng(7), missing=0))
    table, levels = fit.impute(unsampled=True), fit.level_probabilities()
    assert list(table) == ["taxon", "trait", "mean", "sd", "lower", "upper", "median"]
    assert list(levels) == ["taxon", "trait", "level", "probability"]
    assert table.empty and levels.empty


def test_levels_follow_from_the_liabilities_of_the_draws_that_have_them():
    latent, loadings, precision = oracle.random_case(np.random.default_rng(8))
    cuts = np.array([-0.5, 0.7])
    data = oracle.discretized(latent, {0: None, 2: cuts})
    traits = list(data.traits)
    traits[0] = replace(traits[0], levels=("no", "yes"))
    traits[2] = replace(traits[2], levels=("1", "2", "5"))
    data = replace(data, traits=tuple(traits))
    # Only the last draw has liabilities, so the absurd loadings of the others must not show.
    drawn = np.stack([99 * loadings, 99 * loadings, loadings])[None]
    raw = {
        "latent_draws": np.array([2]),
        "liabilities": latent.values[data.liability_cells][None, None],
    }
    values = {"cutpoints": np.broadcast_to(cuts, (1, 3, 2))}
    fit = made_up_fit(data, loadings, precision, shape=(1, 3), raw=raw, **values)
    fit._record.draws.values["loadings"] = drawn
    mean, cov = oracle.factor_moments(data.tree, latent.values, loadings, precision)
    mean, sd = mean @ loadings, np.sqrt(through(loadings, cov) + 1 / precision)

    def chances(node, j):
        edges = [-np.inf, *([0] if j == 0 else cuts), np.inf]
        return np.diff(norm.cdf(edges, mean[node, j], sd[node, j]))

    imputed = fit.impute().set_index(["taxon", "trait"])
    groups = fit.level_probabilities().groupby(["taxon", "trait"])
    assert len(groups) == (~data.observed & data.discrete).sum() > 3
    for (taxon, name), rows in groups:
        j = data.trait_names.index(name)
        expected, row = chances(data.taxa.index(taxon), j), imputed.loc[taxon, name]
        assert tuple(rows["level"]) == traits[j].levels
        assert_allclose(rows["probability"], expected, **EXACT)
        assert row["mean"] == pytest.approx(expected @ ([0, 1] if j == 0 else [1, 2, 5]))
        assert row["level"] == traits[j].levels[expected.argmax()]
    root = data.tree.n_nodes - 1
    expected = np.r_[chances(root, 0), chances(root, 2)]
    assert_allclose(fit.ancestral_levels(data.taxa)["probability"], expected, **EXACT)


def tips_below(tree, node):
    if node < tree.n_tips:
        return [tree.tip_names[node]]
    return [tip for child in tree.children[node] for tip in tips_below(tree, child)]


def test_in_a_sample_of_trees_ancestors_are_matched_by_their_tips():
    rng = np.random.default_rng(9)
    one, loadings, precision = oracle.random_case(rng, n_tips=6)
    trees = [one.tree, oracle.random_tree(rng, 6, "polytomy"), oracle.random_tree(rng, 6)]
    data = Data.from_arrays(one.values, trees, standardize="none")
    which = np.array([[0, 1, 2], [1, 1, 0]])
    fit = made_up_fit(data, loadings, precision, tree=which)
    clades = [tips_below(one.tree, node) for node in range(6, one.tree.n_nodes)]
    means, variances, found = [], [], []
    for tree in (trees[t] for t in which.ravel()):
        nodes = [tree.common_ancestor(clade) for clade in clades]
        mean, cov = oracle.factor_moments(tree, data.values, loadings, precision)
        means.append(mean[nodes])
        variances.append(np.einsum("nkk->nk", cov[nodes]))
        found.append(
            [len(tips_below(tree, n)) == len(c) for n, c in zip(nodes, clades, strict=True)]
        )
    table = fit.ancestral(traits=False)
    assert_estimates(table, means, variances)
    assert_allclose(table["support"][::2], np.mean(found, axis=0))
    assert_allclose(fit.tree_weights()["weight"], [2 / 6, 3 / 6, 1 / 6])
    assert fit.effective_trees == pytest.approx(36 / 14)


@pytest.mark.parametrize("process", PROCESSES)
def test_tips_with_no_row_are_predicted_like_rows_of_empty_cells(process):
    case = oracle.random_case(np.random.default_rng(10), kind="ultrametric", missing=0)
    whole, loadings, precision = case
    rows = [0, 1, 3, 4, 6, 7, 8, 10, 11]
    kept = [whole.taxa[i] for i in rows]
    assert whole.tree.common_ancestor(kept) == whole.tree.n_nodes - 1
    pruned = Data.from_arrays(
        whole.values[rows], whole.tree.prune(kept), standardize="none", source_trees=whole.trees
    )
    blank = whole.hide(~np.isin(whole.taxa, kept)[:, None])
    table = made_up_fit(pruned, loadings, precision, process=process, jitter=0.2)
    expected = made_up_fit(blank, loadings, precision, process=process, jitter=0.2).impute()
    assert table.impute().empty
    table = table.impute(unsampled=True)
    assert table.iloc[:, :2].equals(expected.iloc[:, :2])
    assert_allclose(table.iloc[:, 2:], expected.iloc[:, 2:], **EXACT)


def with_outgroup():
    """(((a:2,b:2):1,near:1.5):0.5,far:4), of which only a and b have rows."""
    tips = {"a": 0, "b": 1, "near": 2, "far": 3}
    source = Tree.from_parents([4, 4, 5, 6, 5, 6, -1], [2, 2, 1.5, 4, 1, 0.5, 0], tips)
    values = np.array([[1.0], [-0.4]])
    return Data.from_arrays(values, source.prune(["a", "b"]), None, "none", source_trees=(source,))


@pytest.mark.parametrize("process", ["bm", "eb"])
def test_a_tip_outside_the_root_drifts_from_it_along_the_whole_path(process):
    fit = made_up_fit(with_outgroup(), np.array([[1.5]]), np.array([4.0]), process=process)
    root = fit.ancestral().iloc[-1]
    drift = np.array([2.5, 5.5]) / 2
    if process == "eb":
        before, after = np.array([2, 3]) / 2, np.array([0.5, 2.5]) / 2
        drift = (2 * before + 1 - np.exp(-2 * after)) / (1 - np.exp(-2))
    table = fit.impute(unsampled=True)
    assert list(table["taxon"]) == ["near", "far"]
    assert_allclose(table["mean"], root["mean"], **EXACT)
    assert_allclose(table["sd"] ** 2, root["sd"] ** 2 + 1.5**2 * drift + 1 / 4, **EXACT)


def test_a_users_process_cannot_reach_tips_with_no_row():
    data = with_outgroup()
    raw = {"branches": own_ornstein_uhlenbeck(data.tree, 1.0)}
    with pytest.raises(InputError, match="rows of empty cells"):
        made_up_fit(data, np.ones((2, 1)), np.ones(1), raw=raw).impute(unsampled=True)


def test_a_program_that_keeps_the_process_reaches_tips_with_no_row():
    parameters = with_outgroup(), np.array([[1.0], [0.5]]), np.ones(1)
    raw = {"branches": own_ornstein_uhlenbeck(parameters[0].tree, 0.4)}
    own, ours = (made_up_fit(*parameters, process="ou", raw=given) for given in (raw, None))
    assert own.impute(unsampled=True).equals(ours.impute(unsampled=True))


def test_thinning_does_not_fall_in_step_with_pooled_trees():
    one, *parameters = oracle.random_case(np.random.default_rng(11), n_tips=4)
    data = Data.from_arrays(one.values, one.trees * 5)
    turns = np.tile(np.arange(496) % 5, (4, 1))
    kept = made_up_fit(data, *parameters, shape=turns.shape, tree=turns).draws["tip_factors"][
        "draw"
    ]
    assert list(np.bincount(kept % 5)) == [20] * 5
