import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
from beast import assert_sds
from scipy.special import logsumexp

import pystanpfa as pfa
from pystanpfa.analysis import fit_model, model_and_settings
from pystanpfa.base.progress import Progress
from pystanpfa.inference import pool
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.execution import Store

DATA, _, _ = oracle.random_case(np.random.default_rng(0), n_tips=20, missing=0.15)
DISCRETE = oracle.discretized(DATA, {0: None, 1: [-0.5, 0.5]})


def fitted(data=DATA, n_factors=2, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return pfa.fit(data, n_factors, **{"seed": 1, "progress": False} | options)


def drawn(fit, name):
    return fit.draws["posterior"][name].values


def invariants(fit):
    loadings = drawn(fit, "loadings")
    found = {
        "singular_values": np.linalg.svd(loadings, compute_uv=False),
        "precision": drawn(fit, "precision"),
        "diag_LtL": (loadings**2).sum(axis=2),
    }
    if name := fit.model.process.parameter:
        found[name] = np.log(drawn(fit, name))
    return found


def assert_same_posterior(one, other):
    for (name, a), b in zip(invariants(one).items(), invariants(other).values(), strict=True):
        error = np.hypot(mcse_of_mean(a), mcse_of_mean(b))
        assert (np.abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) <= 4 * error).all(), name


@pytest.mark.parametrize(
    "name",
    [
        "aquilegia_K2",
        "aquilegia_K2_shrinkage",
        "published_aquilegia_binary",
        "yeast_K3",
        "mammals_K3",
    ],
)
def test_gibbs_has_beasts_posterior(shared, name):
    reference = json.loads((shared / "reference" / f"{name}.json").read_text())
    files = (shared / reference[part] for part in ("traits", "tree"))
    fit = fitted(
        pfa.load(*files, binary=reference.get("binary", ())),
        reference["n_factors"],
        prior=pfa.Shrinkage(reference["strength"]) if "strength" in reference else None,
        liability_precision=reference.get("liability_precision", 1),
        sampler="gibbs",
    )
    assert fit.converged
    for quantity, draws in invariants(fit).items():
        theirs = reference["posterior"][quantity]
        error = np.hypot(mcse_of_mean(draws), theirs["mcse"])
        assert (np.abs(draws.mean(axis=(0, 1)) - theirs["mean"]) <= 4 * error).all(), quantity
        assert_sds(draws, theirs)


@pytest.mark.parametrize(
    "options",
    [
        {"precision_prior": pfa.Gamma(2, 0.5), "prior": pfa.Independent(sd=0.5)},
        {"prior": pfa.Independent("hybrid")},
        {"prior": pfa.Independent("triangular"), "data": DISCRETE},
        {"prior": pfa.Independent(mask=[[1, 1, 1, 0], [0, 1, 1, 1]])},
        {"prior": pfa.Shrinkage(5), "data": DISCRETE},
        {"process": "ou"},
        {"process": "eb", "prior": pfa.Shrinkage(5, None)},
        {"process": "lambda"},
    ],
    ids=["priors", "hybrid", "triangular", "mask", "shrinkage", "ou", "eb", "lambda"],
)
def test_gibbs_and_nuts_have_the_same_posterior(options):
    options = {"root_precision": 1.0, "draws": 1000} | options
    assert_same_posterior(*(fitted(sampler=name, **options) for name in ("gibbs", "nuts")))


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_the_seed_alone_fixes_the_draws(sampler):
    one, two, other = (
        drawn(fitted(sampler=sampler, draws=30, chains=3, seed=seed, jobs=jobs), "loadings")
        for seed, jobs in [(1, 1), (1, 2), (2, 2)]
    )
    assert one.shape == (3, 30, 2, 4)
    np.testing.assert_array_equal(one, two)
    assert not np.allclose(one, other)
    assert not np.allclose(one[0], one[1])


def test_a_made_up_seed_is_stored():
    fit = fitted(seed=None, draws=10)
    np.testing.assert_array_equal(
        drawn(fit, "scale"), drawn(fitted(seed=fit.seed, draws=10), "scale")
    )


def test_sampling_goes_on_until_it_converges_or_reaches_the_cap():
    summary = fitted().summary()
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess"].min() >= 400
    with pytest.warns(pfa.ConvergenceWarning, match="max_draws="):
        capped = pfa.fit(DATA, 1, max_draws=40, seed=1, progress=False)
    assert not capped.converged
    assert drawn(capped, "scale").shape[1] == 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_factors": 5}, "only 4 traits"),
        ({"n_factors": 1.5}, "whole number"),
        ({"data": DATA.table}, "pystanpfa.load"),
        ({"sampler": "gibs"}, 'Did you mean "gibbs"'),
        ({"sampler": "gibbs", "engine": "cmdstan"}, "does not use Stan"),
        ({"sampler": "gibbs", "process": pfa.OrnsteinUhlenbeck(per_factor=True)}, "sampler nuts"),
        ({"prior": pfa.Independent(mask=[[1, 1]])}, "a column for each of 4"),
        ({"prior": pfa.Independent("hybrid", trait="trait_9")}, "no trait"),
        ({"prior": pfa.Shrinkage(shapes=[1, 2, 3])}, "3 were given"),
        ({"draws": 0}, "1 or more"),
        ({"seed": -1}, "0 or more"),
        ({"root_precision": 0}, "above 0"),
        ({"extra_data": {"x": 1}}, "program="),
        ({"draws": 10**13}, "GB of memory"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(pfa.InputError, match=message):
        fitted(**options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pfa.Shrinkage(spacing=1.2), r"outside \(0, 1\]"),
        (lambda: pfa.Shrinkage(spacing=0), r"outside \(0, 1\]"),
        (lambda: pfa.Shrinkage(constraint="hybrid"), "use the independent prior"),
        (lambda: pfa.Independent("mask"), "has no mask"),
        (lambda: pfa.Independent(mask=[[1, 2]]), "0 and 1"),
        (lambda: pfa.Independent(mask=[[1, 1], [0, 0]]), "row 2"),
        (lambda: pfa.Independent(mask=[[1, 1], [0, 1], [0, 1]]), "can add nothing"),
        (lambda: pfa.Independent(trait="mass"), "hybrid"),
        (lambda: pfa.OrnsteinUhlenbeck(log_sd=float("nan")), "finite"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(pfa.InputError, match=message):
        make()


def on_trees(trees, data=DATA):
    return replace(data, trees=tuple(trees), source_trees=tuple(trees))


def nearby_trees(count):
    noise = np.random.default_rng(3).lognormal(0, 0.6, (count, DATA.tree.n_nodes))
    return [replace(DATA.tree, lengths=DATA.tree.lengths * factors) for factors in noise]


@pytest.mark.parametrize("trees", ["pooled", "joint"])
def test_copies_of_one_tree_give_its_posterior(trees):
    fit = fitted(on_trees([DATA.tree] * 4), trees=trees)
    assert fit.converged
    assert_same_posterior(fit, fitted())


def test_pooling_gives_the_equal_mixture():
    trees = nearby_trees(2)
    pooled = drawn(fitted(on_trees(trees), draws=2001), "scale")
    alone = [drawn(fitted(on_trees([tree]), draws=1000), "scale") for tree in trees]
    assert pooled.shape[1] == 2001
    for index, draws in enumerate(alone):
        gap = pooled[:, index::2].mean(axis=(0, 1)) - draws.mean(axis=(0, 1))
        assert (np.abs(gap) < 4 * np.sqrt(2) * mcse_of_mean(draws)).all()


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_joint_weights_are_those_from_enumeration(sampler):
    data = pfa.Data.from_arrays(DATA.values[:, :1], nearby_trees(3))
    log_loadings, log_precisions = np.meshgrid(np.linspace(-7, 2, 70), np.linspace(-3, 3, 40))
    log_prior = (
        log_loadings - np.exp(2 * log_loadings) / 2 + log_precisions - np.exp(log_precisions)
    )
    evidence = []
    for tree in data.trees:
        seen = data.observed[:, 0]
        shared = oracle.node_covariance(tree)[:20, :20][np.ix_(seen, seen)]
        spectrum, axes = np.linalg.eigh(shared)
        variance = (
            np.exp(2 * log_loadings)[..., None] * spectrum + np.exp(-log_precisions)[..., None]
        )
        rotated = axes.T @ data.values[seen, 0]
        evidence.append(
            logsumexp(log_prior - (np.log(variance) + rotated**2 / variance).sum(-1) / 2)
        )
    weights = np.exp(evidence - logsumexp(evidence))
    assert np.ptp(weights) > 0.1

    fit = fitted(data, 1, trees="joint", sampler=sampler, draws=1500)
    visits = (drawn(fit, "tree")[..., None] == np.unique(drawn(fit, "tree"))).astype(float)
    assert (np.abs(visits.mean(axis=(0, 1)) - weights) < 4 * mcse_of_mean(visits)).all()


def test_weight_on_few_trees_is_warned_of():
    data = pfa.simulate(40, 8, 2, seed=1).data
    others = [
        replace(oracle.random_tree(np.random.default_rng(seed), 40), tip_names=data.taxa)
        for seed in range(3)
    ]
    fit = fitted(on_trees([*others, data.tree], data), trees="joint")
    assert any("effective number is 1.0 of 4" in warning for warning in fit.warnings)


def test_pooled_fits_resume_and_do_not_depend_on_the_executor(tmp_path, monkeypatch):
    data = on_trees(nearby_trees(3), DISCRETE)
    model, settings = model_and_settings(data, 2, seed=1, draws=31, jobs=1)
    first = fit_model(data, model, settings, Progress(), store=Store(tmp_path))
    with ThreadPoolExecutor(2) as executor:
        threaded = fit_model(data, model, settings, Progress(), executor=executor)
    monkeypatch.delattr(pool, "start_sampler")
    resumed = fit_model(data, model, settings, Progress(), store=Store(tmp_path))
    for other in (threaded, resumed):
        np.testing.assert_array_equal(drawn(other, "loadings"), drawn(first, "loadings"))
        assert other.factors().equals(first.factors())


def test_an_ancestor_does_not_depend_on_which_tree_is_first():
    def tree(parent):
        return pfa.Tree.from_parents(parent, [1] * 7, {"a": 0, "b": 1, "c": 2, "d": 3})

    sisters, apart = tree([4, 4, 5, 5, 6, 6, -1]), tree([4, 5, 4, 5, 6, 6, -1])
    values = np.array([[3.0, 3.1], [2.9, 3.2], [-3.0, -2.8], [-3.1, -3.0]])
    first, last = (
        fitted(pfa.Data.from_arrays(values, trees), 1, draws=400).ancestral(["a", "b"]).iloc[-1]
        for trees in ([apart, *[sisters] * 3], [*[sisters] * 3, apart])
    )
    assert first["support"] == last["support"] == 0.75
    assert first["mean"] == pytest.approx(last["mean"], abs=0.15 * last["sd"])


@pytest.mark.parametrize(("unit", "cure"), [(0.01, "--precision-rate"), (100, "--loadings-sd")])
def test_units_that_the_priors_do_not_suit_are_warned_of(unit, cure):
    values = DATA.values * [1, 1, unit, 1]
    for standardize, expected in [("center", 1), ("each", 0)]:
        fit = fitted(pfa.Data.from_arrays(values, DATA.tree, standardize=standardize), draws=10)
        assert sum('"trait_3"' in text and cure in text for text in fit.warnings) == expected


def test_labelled_tables_are_matched_to_the_traits_by_name():
    loadings = pd.DataFrame([[1.0, 2, 3, 4]], columns=DATA.trait_names)
    precision = pd.Series([1.0, 2, 3, 4], index=DATA.trait_names)
    reversed_ = pfa.log_likelihood(DATA, loadings.iloc[:, ::-1], precision[::-1])
    assert reversed_ == pfa.log_likelihood(DATA, loadings.to_numpy(), precision.to_numpy())
    mask = pd.DataFrame([[1, 1, 1, 0]], columns=DATA.trait_names[::-1])
    fit = fitted(n_factors=1, prior=pfa.Independent(mask=mask))
    assert fit.model.free_loadings(DATA).tolist() == [[False, True, True, True]]


def test_many_factors_may_be_shrunk_hard():
    data = pfa.simulate(40, 12, 2, seed=1, standardize="each").data
    fit = fitted(data, 12, prior=pfa.Shrinkage(1000), draws=100)
    assert 1 <= fit.n_effective_factors <= 2


@pytest.mark.parametrize(
    ("n_traits", "options", "expected"),
    [
        (40, {}, "gibbs"),
        (2, {}, "nuts"),
        (2, {"sampler": "gibbs"}, "gibbs"),
        (40, {"target_accept": 0.9}, "nuts"),
    ],
)
def test_auto_takes_nuts_for_few_loadings_and_gibbs_for_many(n_traits, options, expected):
    # With two such noisy traits, NUTS gives about four times Gibbs's effective draws a second.
    data = pfa.simulate(500, n_traits, 1, precision=0.5, seed=1).data
    assert fitted(data, 1, draws=10, **options).settings["sampler"] == expected
