"""The counts of factors, against dense formulas and on data whose truth is known."""

from dataclasses import replace

import numpy as np
import oracle
import pytest

import pystanpfa as pfa
from benchmarks.claim_cases import CASES, grouped
from benchmarks.inputs import jittered
from pystanpfa.analysis import model_and_settings
from pystanpfa.data import Data
from pystanpfa.inference.counting import chance, contrasts
from pystanpfa.inference.counting.broad import broad_factors
from pystanpfa.inference.counting.pairs import separate_pairs
from pystanpfa.inference.draws import RawDraws
from pystanpfa.inference.findings import findings_of
from pystanpfa.inference.learning import with_learned_factors
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.verdict import conclude
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model import Model

SHAPE = (2, 100)


@pytest.fixture(scope="module")
def tree():
    return pfa.simulate(100, seed=0).data.tree


def n_pairs(data):
    return len(list(separate_pairs(contrasts.table_contrasts(data, data.tree), 0.05)))


def learned(data, **keywords):
    return with_learned_factors(data, model_and_settings(data, None, **keywords)[0])


@pytest.mark.parametrize("seed", range(3))
def test_contrasts_whiten_each_trait_and_ignore_its_mean(seed):
    rng = np.random.default_rng(seed)
    tree = oracle.random_tree(rng, 12)
    values = np.where(rng.random((12, 3)) < 0.3, np.nan, 0.0)
    ratios = np.array([0.1, 2.0, 50.0])
    added = np.outer(tree.branch_lengths / tree.height, ratios)
    one_at_a_time = np.repeat(np.eye(12)[:, :, None], 3, axis=2)
    found, noisiness = contrasts._contrasts(tree, added, Observations(values), one_at_a_time)
    shared = oracle.shared_paths(tree)[:12, :12]
    shared = shared / shared.diagonal().max()
    for j, ratio in enumerate(ratios):
        known = ~np.isnan(noisiness[:, j])
        weights = found[:, known, j].T
        assert known.sum() == np.count_nonzero(~np.isnan(values[:, j])) - 1
        covariance = weights @ (ratio * shared + np.eye(12)) @ weights.T
        np.testing.assert_allclose(covariance, np.eye(known.sum()), atol=1e-10)
        np.testing.assert_allclose(weights.sum(axis=1), 0, atol=1e-10)
        np.testing.assert_allclose((weights**2).sum(axis=1), noisiness[known, j], atol=1e-10)


@pytest.mark.parametrize("shape", [(100, 8), (30, 120)])
def test_the_largest_eigenvalue_has_the_stated_tail(shape):
    rows = np.random.default_rng(1).standard_normal((1500, *shape))
    largest = np.linalg.svd(rows, compute_uv=False)[:, 0] ** 2 / shape[0]
    limit = chance.eigenvalue_by_chance(*shape, 0.05)
    assert 0.03 < (largest > limit).mean() < 0.07
    assert chance.chance_of_eigenvalue(limit, *shape) == pytest.approx(0.05)


@pytest.mark.parametrize("kind", ["brownian", "fast clade", "rounded with gaps", "two traits"])
def test_independent_traits_seldom_have_a_pair(kind, tree):
    # At a rate of 5%, more than 10 of 100 has a chance of 1%.
    assert sum(n_pairs(CASES[kind].data(tree, seed)) > 0 for seed in range(100)) <= 10


@pytest.mark.parametrize(("n_traits", "n_factors"), [(12, 1), (12, 3), (12, 6)])
def test_each_group_counts_once(n_traits, n_factors, tree):
    case = grouped(n_traits, n_factors, n_traits // n_factors, correlation=0.7)
    assert sum(n_pairs(case.data(tree, seed)) == n_factors for seed in range(20)) >= 16


def test_a_weak_factor_of_all_traits_is_broad():
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((100, 60))
    assert not len(broad_factors(contrasts.unit_columns(rows), 0.05, 5))
    rows += 0.35 * rng.standard_normal((100, 1))
    assert len(broad_factors(contrasts.unit_columns(rows), 0.05, 5)) == 1


def test_a_covariate_s_effects_are_no_factors(tree):
    table = CASES["fifty traits"].data(tree, 1).table
    size = 3 * np.random.default_rng(1).standard_normal((100, 4))
    table += np.repeat(size, [12, 12, 13, 13], axis=1)
    names = list("abcd")
    table[names] = size
    data = pfa.load(table, tree, covariates=names)
    assert learned(data).n_factors == 4
    assert learned(data, use_covariates="none").n_factors >= 6


@pytest.mark.parametrize(("kind", "least"), [("fifty traits", 4), ("6 among 500", 8)])
def test_a_fit_is_given_spare_factors_and_few_more(kind, least, tree):
    data = CASES[kind].data(tree, 1)
    model = learned(data)
    assert least <= model.n_factors <= least + 1
    assert with_learned_factors(data, replace(model, n_factors=1)) == model
    assert learned(replace(data, trees=(tree, *jittered(tree, 2)))) == model
    given = replace(model, n_factors=1, learns_factors=False)
    assert with_learned_factors(data, given) is given


@pytest.mark.parametrize(("n_taxa", "limit"), [(100, 12), (48, 6), (3, 4)])
def test_the_limit_follows_the_taxa(n_taxa, limit, tree):
    data = grouped(120, 15, 8, correlation=0.95, n_taxa=n_taxa).data(tree, 1)
    assert learned(data).n_factors == limit


def test_factors_of_noise_are_raised_unless_they_were_given(tree):
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((100, 3)) @ rng.standard_normal((3, 50))
    data = Data.from_arrays(CASES["fifty traits"].make(tree, rng) + noise, tree)
    assert learned(data).noise_factors == 4
    assert learned(data, noise_factors=1).noise_factors == 1
    assert learned(data, model="mixed").noise_factors is None


def outcome_of(tree, loadings, noise_loadings=None, spread=0.05, **switches):
    """Made-up draws about these loadings, of data that hold no correlation themselves."""
    rng = np.random.default_rng(1)
    n_traits = loadings.shape[-1]
    data = Data.from_arrays(CASES["brownian"].make(tree, rng)[:, :n_traits], tree)
    switches = {"learns_factors": True, "shared_noise": noise_loadings is not None} | switches
    model = Model(n_traits - 1, mixed=pfa.Mixed(), **switches)
    values = {x: rng.uniform(0.9, 1.1, (*SHAPE, n_traits)) for x in ("own_sd", "precision")}
    values["intercept"] = rng.normal(size=(*SHAPE, n_traits))
    for name, given in (("loadings", loadings), ("noise_loadings", noise_loadings)):
        if given is not None:
            values[name] = spread * rng.normal(size=(*SHAPE, n_traits - 1, n_traits))
            values[name][:, :, : given.shape[-2]] += given
    raw = RawDraws(values, {}, np.arange(0), np.empty((2, 0, 0)))
    return conclude(data, model, Settings(seed=1), raw, [], "gibbs")


def kinds(outcome):
    return {finding.kind for finding in findings_of(outcome)} - {"not_converged"}


def test_surplus_factors_are_neither_judged_nor_warned_of(tree):
    outcome = outcome_of(tree, np.ones((1, 8)), noise_loadings=np.ones((1, 8)))
    every = tuple(range(1, 8))
    assert outcome.unjudged.factors == {"loadings": every[1:], "noise_loadings": every}
    assert not outcome.converged and not kinds(outcome)
    assert all("fewer factors" not in finding.text for finding in findings_of(outcome))
    given = outcome_of(tree, np.ones((1, 8)), learns_factors=False)
    assert kinds(given) == {"label_switching", "too_few_traits"}


def test_equal_factors_that_mix_all_count(tree):
    outcome = outcome_of(tree, np.kron(np.eye(2), np.ones(4)))
    assert outcome.unjudged.factors["loadings"] == (3, 4, 5, 6, 7)
    assert outcome.switching == ((1, 2),) and kinds(outcome) == {"label_switching"}
    assert all("shrinkage" not in finding.text for finding in findings_of(outcome))


def test_a_factor_that_only_holds_one_trait_s_variance_does_not_count(tree):
    outcome = outcome_of(tree, 3 * np.eye(1, 8))
    assert outcome.unjudged.factors["loadings"] == tuple(range(1, 8))


def test_two_traits_cannot_tell_their_factor_from_their_own_evolution(tree):
    assert kinds(outcome_of(tree, np.ones((1, 2)))) == {"too_few_traits"}
    assert not kinds(outcome_of(tree, np.zeros((1, 2))))


def test_a_correlation_that_may_be_either_kind_is_noted(tree):
    evolves = np.random.default_rng(1).random((*SHAPE, 1, 1)) < 0.5
    pair = np.array([[1.0, 1.0, 0.0]])
    outcome = outcome_of(tree, 2 * evolves * pair, noise_loadings=~evolves * pair)
    (note,) = (each for each in findings_of(outcome) if each.kind == "evolution_or_noise")
    assert note.figures["clearest"] == ["trait_1", "trait_2"] and note.figures["n_pairs"] == 1
    for sure in (0, 1):
        assert "evolution_or_noise" not in kinds(outcome_of(tree, sure * pair, (1 - sure) * pair))
