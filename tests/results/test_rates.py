"""Rates' tables against sums over sets of tips, and their findings where the answer is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from results.made_up_rates import branches_of, tips_below, with_rates

from benchmarks.synthetic import ultrametric_tree
from pystanpfa import InputError, Mixed
from pystanpfa.data.tree import Tree
from pystanpfa.fits import Fit
from pystanpfa.model import Model
from pystanpfa.report import statements
from pystanpfa.results.rates_draws import rate_draws
from pystanpfa.results.rates_findings import named_clades, rate_findings, rows_to_check, times
from pystanpfa.results.rates_search import bands

TIPS = dict(zip("abcdef", range(6), strict=True))
# ((a, b, c), (d, (e, f))), in which e has length 0, and (((a, b), c), ((d, e), f)).
FIRST = Tree.from_parents([6, 6, 6, 8, 7, 7, 9, 8, 9, -1], [1, 2, 3, 2, 0, 1, 1, 2, 3, 0], TIPS)
SECOND = Tree.from_parents([6, 6, 7, 8, 8, 9, 7, 10, 9, 10, -1], np.arange(1.0, 12), TIPS)
BALANCED = ultrametric_tree(64, np.random.default_rng(1), "balanced")


@pytest.fixture(scope="module")
def pooled():
    log_rates = np.random.default_rng(2).normal(size=(60, SECOND.n_nodes))
    on_tree = np.arange(60) % 3 > 0
    fit = with_rates([FIRST, SECOND], log_rates, on_tree=on_tree.astype(int))
    trees = [SECOND if each else FIRST for each in on_tree]
    return fit, [(tree, x[: tree.n_nodes]) for tree, x in zip(trees, log_rates, strict=True)]


def with_clade(draws, tips):
    """The tree, the log rates and the clade's node, in each draw that has the clade."""
    return [(t, x, tips_below(t).index(tips)) for t, x in draws if tips in tips_below(t)]


def summary(ratios, prob):
    lower, median, upper = np.quantile(ratios, [(1 - prob) / 2, 0.5, (1 + prob) / 2])
    return [np.mean(ratios), lower, upper, median, np.mean(np.array(ratios) > 1)]


def test_each_branch_is_summed_up_over_the_trees_that_have_it(pooled):
    fit, draws = pooled
    table = fit.rates(prob=0.8)
    estimates = ["mean", "lower", "upper", "median", "p_faster"]
    assert list(table) == ["tip_a", "tip_b", "n_tips", *estimates, "node", "support"]
    assert sorted(table["node"]) == list(range(FIRST.n_nodes - 1))
    for row in table.to_dict("records"):
        assert FIRST.common_ancestor([row["tip_a"], row["tip_b"]]) == row["node"]
        tips = tips_below(FIRST)[row["node"]]
        having = with_clade(draws, tips)
        rates = [np.exp(x[node]) for tree, x, node in having if tree.lengths[node] > 0]
        assert_allclose([row[name] for name in estimates], summary(rates, 0.8))
        assert (row["n_tips"], row["support"]) == (len(tips), pytest.approx(len(having) / 60))


@pytest.mark.parametrize(("asked", "clade"), [("ac", "abc"), ("fe", "ef"), ("d", "d")])
def test_a_ratio_is_of_means_weighted_by_length(pooled, asked, clade):
    fit, draws = pooled
    plain = []
    logged = []
    for tree, x, node in with_clade(draws, frozenset(clade)):
        inside = branches_of(tree, node)
        for found, values, compare in ((plain, np.exp(x), np.divide), (logged, x, np.subtract)):
            sides = [np.average(values, weights=tree.lengths * side) for side in (inside, ~inside)]
            found.append(compare(*sides))
    row = fit.rate_ratio(list(asked), prob=0.9).iloc[0]
    assert_allclose(row["mean":"p_faster"].tolist(), summary(plain, 0.9))
    typical = row[["typical_lower", "typical_upper", "typical"]].tolist()
    assert_allclose(typical, summary(np.exp(logged), 0.9)[1:4])
    searched = rate_draws(fit._record).against_rest(np.array([FIRST.common_ancestor(asked)]))
    assert_allclose(np.sort(searched[~np.isnan(searched)]), np.sort(logged))


def test_a_branch_of_length_0_has_no_rate():
    fit = with_rates(FIRST, np.zeros((30, FIRST.n_nodes)))
    table = fit.rates()
    assert "support" not in table
    assert table["tip_a"][table["median"].isna()].tolist() == ["e"]
    assert table.loc[4, "mean":"p_faster"].isna().all()
    with pytest.raises(InputError, match="length 0"):
        fit.rate_ratio("e")


@pytest.mark.parametrize(
    ("tips", "prob", "message"),
    [
        (["a", "f"], 0.9, "is the root"),
        (["a", "z"], 0.9, '"z"'),
        ([], 0.9, "at least one tip"),
        (3, 0.9, "names of tips"),
        (["a"], 95, "between 0 and 1"),
    ],
)
def test_bad_requests_are_refused(pooled, tips, prob, message):
    with pytest.raises(InputError, match=message):
        pooled[0].rate_ratio(tips, prob=prob)


@pytest.mark.parametrize(
    ("fields", "cure"),
    [({}, "--branch-rates vary"), ({"branch_rates": "vary", "trees": "joint"}, "--trees pooled")],
)
def test_constant_rates_are_refused_with_their_cure(pooled, fields, cure):
    fit = Fit(replace(pooled[0]._record, model=Model(1, mixed=Mixed(), **fields)))
    for ask in (fit.rates, lambda: fit.rate_ratio(["a", "b"]), fit.plot_rates):
        with pytest.raises(InputError, match=cure):
            ask()
    assert rate_findings(fit) == ()
    assert len(statements.rates(fit)) == bool(fields)


def nodes_of_size(size):
    return np.flatnonzero(BALANCED.clade_sizes == size).tolist()


def within(node, size):
    return [x for x in nodes_of_size(size) if branches_of(BALANCED, node)[x]]


def shifted(shifts, *, n_draws=200, **keywords):
    """A fit in which each of these nodes' clades has so much added to its log rates."""
    mean = sum(shift * branches_of(BALANCED, node) for node, shift in shifts.items())
    noise = np.random.default_rng(3).normal(0, 0.4, (n_draws, BALANCED.n_nodes))
    return with_rates(BALANCED, mean + noise, **keywords)


def clades_of(fit):
    return {clade["node"]: clade["is_fast"] for clade in named_clades(fit)}


def test_a_clade_is_named_without_those_around_it_and_within_it():
    fast = nodes_of_size(16)[0]
    fit = shifted({fast: 2.3, within(fast, 4)[0]: 1.0})
    assert clades_of(fit) == {fast: True}
    (finding,) = rate_findings(fit)
    (clade,) = finding.figures["clades"]
    assert finding.kind == "clade_rates"
    assert BALANCED.common_ancestor([clade["tip_a"], clade["tip_b"]]) == fast
    for part in ("clearly fast:", f'"{clade["tip_a"]}" and "{clade["tip_b"]}"', "16 tips", "5%"):
        assert part in finding.text
    assert statements.rates(fit) == [finding.text]


def test_clades_that_say_different_things_are_all_named():
    fast, *_, other = nodes_of_size(16)
    slow = within(fast, 4)[0]
    shifts = {fast: 2.5, slow: -4.5, other: -1.5}
    assert clades_of(shifted(shifts)) == {fast: True, slow: False, other: False}


def test_of_two_clades_that_make_up_the_tree_the_smaller_is_named():
    tree = BALANCED
    half = tips_below(tree)[tree.children[-1][0]]
    tree = tree.prune([*sorted(half)[:10], *sorted(set(tree.tip_names) - half)])
    small, large = sorted(tree.children[-1], key=lambda node: tree.clade_sizes[node])
    noise = np.random.default_rng(0).normal(0, 0.3, (100, tree.n_nodes))
    assert clades_of(with_rates(tree, 2 * branches_of(tree, large) + noise)) == {small: False}


def test_a_wrong_row_is_named_and_makes_no_clade_fast():
    tip = int(BALANCED.lengths[:64].argmax())
    fit = shifted({tip: 6.0})
    assert [finding.kind for finding in rate_findings(fit)] == ["rows_to_check"]
    (row,) = rows_to_check(fit)
    assert row["taxon"] == BALANCED.tip_names[tip]
    assert row["ratio"] == pytest.approx(np.exp(6), rel=0.1)
    assert statements.rates(fit)[0].startswith("No clade")
    warned = Fit(replace(fit._record, findings=rate_findings(fit)))
    assert len(statements.rates(warned)) == len(statements.rates(fit)) - 1


def test_the_tips_of_a_fast_clade_and_slow_tips_are_no_rows_to_check():
    assert rows_to_check(shifted({nodes_of_size(16)[0]: 5.0, 63: -5.0})) == []


def test_small_differences_and_too_few_draws_name_nothing():
    fast = nodes_of_size(16)[0]
    assert rate_findings(shifted({fast: 0.35})) == ()
    hasty = shifted({fast: 3.0}, n_draws=19)
    assert rate_findings(hasty) == ()
    assert "too few draws" in statements.rates(hasty)[0]


def test_a_fit_that_did_not_converge_says_so():
    fit = shifted({nodes_of_size(16)[0]: 2.3, 63: 5.0})
    unsure = Fit(replace(fit._record, converged=False))
    said = ["converged" in x.text for each in (fit, unsure) for x in rate_findings(each)]
    assert said == [False, False, True, True]


@pytest.mark.parametrize("n_draws", [25, 400])
def test_all_the_bands_hold_a_new_draw_at_once_as_often_as_is_claimed(n_draws):
    rng = np.random.default_rng(4)
    misses = []
    for _ in range(40):
        draws = np.exp(rng.normal(0, 0.3, n_draws + 100)) * rng.normal(size=(80, n_draws + 100))
        band = bands(draws[:, :n_draws])
        distances = np.abs(draws[:, n_draws:].T - band.mean) / band.sd
        misses.append((distances > band.width).any(axis=1).mean())
    assert 0.02 < np.mean(misses) < 0.07


def test_a_clade_of_few_trees_is_not_named(pooled):
    fit, draws = pooled
    log_rates = fit._record.draws.log_rates[0] / 10
    on_tree = fit._record.trees_at()
    # As a clade of the first tree alone, (a, b, c) has a third of the draws.
    apart = Tree(SECOND.parent, SECOND.lengths, tuple("abfdec")).prune(list("abcdef"))
    for second, expected in ((SECOND, 1), (apart, 0)):
        for draw, tree in enumerate([FIRST, second][index] for index in on_tree):
            fast = np.array([tips <= set("abc") for tips in tips_below(tree)])
            log_rates[draw, : tree.n_nodes] = draws[draw][1] / 10 + 0.7 * fast
        assert (
            len(named_clades(with_rates([FIRST, second], log_rates, on_tree=on_tree))) == expected
        )


def tied(n_pairs, n_traits, shift, sds):
    """The first pairs of sisters are equal in the first of four traits, and have shifted rates."""
    measured = np.random.default_rng(5).normal(size=(64, 4))
    pairs = np.array([BALANCED.children[node] for node in nodes_of_size(2)[:n_pairs]], dtype=int)
    for first, second in pairs:
        measured[second, :n_traits] = measured[first, :n_traits]
    fit = shifted(dict.fromkeys(pairs.ravel().tolist(), shift), measured=measured, sds=sds)
    return fit, [finding for finding in rate_findings(fit) if finding.kind == "tied_rates"]


def test_ties_that_have_low_rates_are_said_to_drive_them():
    (finding,) = tied(4, 3, -2.0, (0.5, 1.0))[1]
    assert finding.text.startswith("Ties or rounding drive the rates")
    assert finding.figures["share"] == 12 / 128
    assert finding.figures["traits"] == ["trait_1", "trait_2", "trait_3"]
    assert finding.figures["rate"] == pytest.approx(np.exp(-2), rel=0.1)


def test_ties_take_the_error_rate_from_the_sentence_on_clades():
    fast = nodes_of_size(16)[-1]
    measured = tied(10, 1, 0.0, (0.5, 0.5))[0].data.measured
    for sd, is_claimed in ((1.0, True), (1.97, False)):
        text = rate_findings(shifted({fast: 2.3}, measured=measured, sds=(0.5, sd)))[0].text
        assert ("5%." in text) == ("clearly" in text) == ("ties" not in text) == is_claimed


def test_many_ties_may_be_why_an_sd_is_at_its_limit():
    (finding,) = tied(10, 1, 0.0, (0.5, 1.97))[1]
    assert "may drive" in finding.text
    assert finding.figures["at_cut"] == ["rate_branch_sd"]


def test_harmless_ties_and_large_sds_alone_blame_no_ties():
    assert tied(10, 3, 0.0, (1.8, 1.0))[1] == []
    fit, found = tied(0, 0, 0.0, (1.97, 1.0))
    assert found == []
    assert "limit holds rate_clade_sd down" in statements.rates(fit)[-1]


def test_ratios_have_two_digits():
    said = pd.Series([2.04e-5, 0.137, 8.0, 99.7, 2042.0]).map(times).tolist()
    assert said == ["0.00002", "0.14", "8", "100", "2,000"]
