"""`lp` and the priors of a fit with sequences."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from time_trees import coalescent, data_of, evolved, named

import pystanpfa as pfa
from pystanpfa.analysis import fit_model, model_and_settings
from pystanpfa.base.progress import Progress
from pystanpfa.inference.execution import Store
from pystanpfa.inference.phylogeny import prior
from pystanpfa.inference.phylogeny.chain import TreeChain
from pystanpfa.inference.phylogeny.time_tree import CLOCK_SD, EXPOSURE, as_tree
from pystanpfa.model.terms.trees.prior import RATES_LOG_PRIOR, phylogeny_log_prior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BEAST = json.loads(Path(__file__).with_name("beast.json").read_text(encoding="utf-8"))
SHORT = {"seed": 1, "chains": 2, "draws": 30, "warmup": 20}
KINDS = {
    "default": pfa.Phylogeny(),
    "strict": pfa.Phylogeny(clock="strict", gamma_categories=1),
    "gtr-yule": pfa.Phylogeny(substitution="gtr", tree_prior="yule"),
    "fixed-size": pfa.Phylogeny(population_size=0.2),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    return data_of(rng.normal(size=(6, 3)), evolved(rng, coalescent(rng, 6, 0.1), 100))


@pytest.fixture(scope="module")
def fits(data):
    options = SHORT | {"progress": False, "jobs": 2}
    return {name: pfa.fit(data, 1, phylogeny=kind, **options) for name, kind in KINDS.items()}


def by_intervals(tree, kind, rate):
    """An exponential wait for each event, and an equal choice among those that might happen."""
    ages = np.append(0, np.sort(tree.height - tree.depths[tree.n_tips :]))
    total = 0.0
    for lineages, wait in zip(range(tree.n_tips, 1, -1), np.diff(ages), strict=True):
        ways = math.comb(lineages, 2) if kind == "coalescent" else lineages
        total += stats.expon.logpdf(wait, scale=1 / (ways * rate)) - math.log(ways)
    return total


@pytest.mark.parametrize("kind", ["coalescent", "yule"])
def test_the_prior_of_the_tree_is_beasts(kind):
    for case in BEAST["tree_priors"]:
        parent, height = np.array(case["tree"]["parent"]), np.array(case["tree"]["height"])
        tree = as_tree(parent, height, tuple(map(str, range((len(parent) + 1) // 2))))
        data = pfa.Data.from_arrays(np.arange(tree.n_tips, dtype=float)[:, None], tree)
        for point in case[kind]:
            given = {"tree": 0, "kappa": 1.0} | point
            values = {name: np.array([[x]]) for name, x in given.items()}
            found = phylogeny_log_prior(replace(KINDS["strict"], tree_prior=kind), data, values)
            assert found["tree"].item() == pytest.approx(point["log_density"], abs=1e-8)


@pytest.mark.parametrize("name", KINDS)
def test_lp_is_the_sum_of_every_part_written_out(name, fits):
    fit, kind = fits[name], KINDS[name]
    groups = fit.to_arviz(log_prior=True, log_likelihood=True, by="all", draws=20)
    priors, likelihoods = groups["log_prior"], groups["log_likelihood"]
    drawn = {name: x.to_numpy() for name, x in groups["posterior"].data_vars.items()}
    expected = {"base_frequencies": 0}
    if name == "gtr-yule":
        rate = drawn["birth_rate"]
        expected["exchange_rates"] = 0
        expected["birth_rate"] = stats.norm.logpdf(np.log(rate), 1, 1.5) - np.log(rate)
    else:
        logs = np.log(drawn["kappa"])
        expected["kappa"] = stats.norm.logpdf(logs, 1, 1.25) - logs
        rate = 1 / drawn.get("population_size", np.full(logs.shape, 0.2))
    if "population_size" in drawn:
        expected["population_size"] = np.log(rate)
    if name != "strict":
        expected["gamma_shape"] = np.log(2) - 2 * drawn["gamma_shape"]
        expected["clock_sd"] = np.log(3) - 3 * drawn["clock_sd"]
        expected["branch_rates"] = groups["sample_stats"][RATES_LOG_PRIOR].to_numpy()
    expected["tree"] = np.empty(rate.shape)
    for at, index in np.ndenumerate(drawn["tree"]):
        expected["tree"][at] = by_intervals(fit.data.trees[index], kind.tree_prior, rate[at])
    assert set(priors.data_vars) == {"loadings", "precision", *expected}
    for part, value in expected.items():
        assert_allclose(priors[part], value, atol=1e-9)
    assert_array_equal(likelihoods["sequences"], drawn["sequence_log_likelihood"])
    of_traits = priors["loadings"] + priors["precision"] + likelihoods["y"]
    total = of_traits + drawn["sequence_log_likelihood"] + sum(expected.values())
    assert_allclose(groups["sample_stats"]["lp"], total)


@pytest.mark.parametrize("name", KINDS)
def test_the_priors_are_the_samplers_own_but_for_its_coordinates(name, data):
    kind = KINDS[name]
    chain = TreeChain(data, kind, np.random.default_rng(2))
    gaps = []
    for _ in range(10):
        rows = np.empty((1, 1, chain.layout.width))
        chain.run(rows[0], 3)
        values = chain.layout.named(rows) | {"tree": np.zeros((1, 1), int)}
        tree = named(chain.tree)
        ours = sum(phylogeny_log_prior(kind, replace(data, trees=(tree,)), values).values()).item()
        # The sampler moves logarithms, the branches' lengths, and the rate times the waiting time.
        for part in values.keys() & {"kappa", "gamma_shape", "base_frequencies", "exchange_rates"}:
            ours += np.log(values[part]).sum()
        if kind.is_relaxed:
            ours += chain.rate_densities[-1] - np.log(tree.branch_lengths[:-1]).sum()
        theirs = prior.log_prior(chain.prior, chain.tree) + chain._model_prior
        for part in values.keys() & {"birth_rate", "population_size"}:
            exposure = chain.tree.scalars[EXPOSURE]
            ours += np.log(values[part].item() / exposure)
            theirs += stats.gamma.logpdf(exposure, data.n_taxa - 1)
        gaps.append(ours - theirs)
    assert np.ptp(gaps) < 1e-8


def test_the_rates_are_log_normal_with_a_mean_of_one():
    tree = coalescent(np.random.default_rng(3), 7, clock_sd=0.6)
    below = tree.parent >= 0
    rates = tree.length[below] / (tree.height[tree.parent] - tree.height)[below]
    expected = stats.lognorm(np.sqrt(np.log(1.36)), scale=1.36**-0.5)
    assert (expected.mean(), expected.std()) == pytest.approx((1, tree.scalars[CLOCK_SD]))
    assert prior.log_density_of_rates(tree) == pytest.approx(expected.logpdf(rates).sum())


def test_each_draw_keeps_the_density_of_its_own_rates(data, monkeypatch):
    target = "pystanpfa.inference.phylogeny.chain.log_density_of_rates"
    monkeypatch.setattr(target, lambda tree: tree.scalars[CLOCK_SD])
    fit = pfa.fit(data, 1, **SHORT, progress=False, jobs=2)
    assert_array_equal(
        fit.draws["sample_stats"][RATES_LOG_PRIOR], fit.draws["posterior"]["clock_sd"]
    )


def test_a_saved_fit_has_the_same_lp(fits, tmp_path):
    fit = fits["default"]
    fit.save(tmp_path / "fit.nc")
    again = pfa.read_fit(tmp_path / "fit.nc")
    assert_allclose(again.to_arviz()["sample_stats"]["lp"], fit.to_arviz()["sample_stats"]["lp"])


def test_an_older_fit_has_no_lp_if_it_lacks_the_density_of_its_rates(fits):
    record = fits["default"]._record
    older = pfa.Fit(replace(record, draws=replace(record.draws, stats={})))
    groups = older.to_arviz(log_prior=True)
    assert "sample_stats" not in groups
    assert "tree" in groups["log_prior"] and "branch_rates" not in groups["log_prior"]
    assert not fits["strict"]._record.draws.stats


@pytest.mark.parametrize("is_older", [False, True])
def test_a_resumed_run_has_the_density_of_all_its_draws_or_of_none(is_older, data, tmp_path):
    store = Store(tmp_path)
    first = fit_model(data, *model_and_settings(data, 1, **SHORT), Progress(), store=store)
    for key in ("sequences-alone", "with-sequences") if is_older else ():
        store.put(key, {name: x for name, x in store.get(key).items() if ":stats" not in name})
    longer = model_and_settings(data, 1, **SHORT | {"draws": 40})
    resumed = fit_model(data, *longer, Progress(), store=store)
    assert_array_equal(
        resumed.draws["posterior"]["kappa"][:, :30], first.draws["posterior"]["kappa"]
    )
    groups = resumed.to_arviz()
    if is_older:
        assert "sample_stats" not in groups
    else:
        assert np.isfinite(groups["sample_stats"]["lp"]).sum() == 2 * 40


def test_the_posteriors_trees_are_not_given_as_the_priors(fits):
    groups = fits["default"].to_arviz(prior=True, draws=20)
    assert set(groups["prior"].data_vars) == {"loadings", "scale", "precision"}
    assert np.isfinite(groups["prior_predictive"]["y"]).all()
