"""NUTS against BEAST's posteriors, and against exact answers on small cases."""

import json

import numpy as np
import oracle
import pytest
from beast import assert_sds
from scipy.special import softmax
from scipy.stats import norm
from stan.programs import assert_means, mode_at, sampler

import pystanpfa as pfa
from pystanpfa.data import Data, Trait
from pystanpfa.data.tree import Tree
from pystanpfa.inference.draws import RawDraws
from pystanpfa.model import Model, Shrinkage


@pytest.mark.parametrize(
    ("name", "n_draws", "stiefel"),
    [
        ("aquilegia_K2", 1000, None),
        ("aquilegia_K2_shrinkage", 1000, "split"),
        ("aquilegia_K2_shrinkage", 500, "polar"),
        ("aquilegia_K2_shrinkage", 500, "householder"),
        ("published_aquilegia_binary", 400, None),
        ("yeast_K3", 150, None),
        ("mammals_K3", 70, None),
    ],
)
def test_matches_beast(shared, name, n_draws, stiefel):
    reference = json.loads((shared / "reference" / f"{name}.json").read_text())
    data = pfa.load(
        shared / reference["traits"], shared / reference["tree"], binary=reference.get("binary", ())
    )
    options = {"liability_precision": reference.get("liability_precision", 1)}
    if stiefel:
        options["prior"] = Shrinkage(reference["strength"], reference["spacing"], stiefel=stiefel)
    chains = sampler(data, Model(reference["n_factors"], **options), jobs=2)
    draws = chains.extend(n_draws)
    try:
        assert_matches(draws, reference)
    except AssertionError:
        # Short chains that miss a tail understate an sd and its error together. Four times the
        # draws end that, and raise the score of a real fault.
        assert_matches(RawDraws.join([draws, chains.extend(3 * n_draws)]), reference)


def assert_matches(draws, reference):
    assert not draws.stats["diverging"].any()
    loadings = draws.values["loadings"]
    found = {
        "singular_values": np.linalg.svd(loadings, compute_uv=False),
        "precision": draws.values["precision"],
        "diag_LtL": (loadings**2).sum(axis=2),
    }
    for quantity, values in found.items():
        mean, sd, mcse = (
            np.array(reference["posterior"][quantity][k]) for k in ("mean", "sd", "mcse")
        )
        assert_means(values[..., sd > 0], mean[sd > 0], mcse[sd > 0])
        assert (values[..., sd == 0] == mean[sd == 0]).all()
        assert_sds(values, reference["posterior"][quantity])


def test_joint_weights_equal_enumeration():
    tips = {name: node for node, name in enumerate("abcde")}
    trees = [
        Tree.from_parents([*cherries, 7, 7, 7, -1], [0.2] * 4 + [1, 0.8, 0.8, 0], tips)
        for cherries in ([5, 5, 6, 6], [5, 6, 5, 6], [5, 6, 6, 5])
    ]
    values = np.array([[2.0], [1.2], [-0.5], [-2.0], [0.3]])
    data = Data.from_arrays(values, trees, standardize="none")
    loadings, precisions = np.meshgrid(np.arange(0.02, 7, 0.04), np.exp(np.arange(-7, 3, 0.1)))
    log_weights = []
    for tree in trees:
        spread, axes = np.linalg.eigh(oracle.node_covariance(tree, root_precision=1)[:5, :5])
        sd = np.sqrt(loadings[..., None] ** 2 * spread + 1 / precisions[..., None])
        prior = norm.logpdf(loadings) + np.log(precisions) - precisions
        log_weights.append(norm.logpdf(axes.T @ values[:, 0], scale=sd).sum(axis=-1) + prior)
    weights = softmax(log_weights).sum(axis=(1, 2))
    assert np.ptp(weights) > 0.1
    model = Model(1, root_precision=1, trees="joint")
    drawn = sampler(data, model, mode_at(data, [[1.0]], [1.0])).extend(2000).values["tree"]
    assert_means(1.0 * (drawn[..., None] == np.arange(3)), weights)


def test_discrete_posterior_equals_rejection_sampling():
    tree = Tree.from_parents([3, 3, 4, 4, -1], [0.4, 0.4, 1, 0.6, 0], {"a": 0, "b": 1, "c": 2})
    levels = np.array([[1, 0], [np.nan, 1], [0, 2]])
    traits = [Trait("wings", "binary", ("0", "1")), Trait("size", "ordinal", ("s", "m", "l"))]
    data = Data.from_arrays(levels, tree, traits)
    rng, n = np.random.default_rng(2), 1_000_000
    root = np.linalg.cholesky(oracle.node_covariance(tree, root_precision=2)[:3, :3])
    loadings, cuts = rng.normal(size=(n, 1, 2)), np.sort(rng.normal(0, 1.5, size=(n, 2)))
    hidden = (rng.normal(size=(n, 3)) @ root.T)[..., None] * loadings
    hidden += rng.normal(size=hidden.shape) / np.sqrt(2)
    simulated = np.stack([hidden[..., 0] > 0, (hidden[..., 1:] > cuts[:, None]).sum(-1)], axis=-1)
    kept = (simulated == levels)[:, data.observed].all(axis=1)

    model = Model(1, root_precision=2, liability_precision=2, cutpoint_sd=1.5)
    chains = sampler(data, model, mode_at(data, [[1.0, -1.0]], [2.0, 2.0]))
    blocks = [chains.extend(100) for _ in range(15)]
    draws = type(blocks[0]).join(blocks)
    for found, expected in [
        (draws.values["cutpoints"], cuts[kept]),
        (draws.values["loadings"][:, :, 0] ** 2, loadings[kept, 0] ** 2),
        (draws.values["loadings"].prod(axis=-1), loadings[kept].prod(axis=-1)),
        (draws.liabilities, hidden[kept][:, data.observed]),
    ]:
        assert_means(found, expected.mean(axis=0), expected.std(axis=0) / np.sqrt(kept.sum()))


def test_ordinal_loadings_and_cut_points_are_recovered():
    cuts = [-1.0, 0.0, 1.2]
    rng = np.random.default_rng(3)
    tree = oracle.random_tree(rng, 120, "star")
    truth = np.array([[1.5, -1.2, 1.0, 1.4]])
    factors = rng.normal(size=(120, 1)) * np.sqrt(tree.lengths[:120, None] / tree.height)
    values = factors @ truth + rng.normal(size=(120, 4)) * [0.3, 0.3, 1, 1]
    data = Data.from_arrays(values, tree, standardize="none")
    data = oracle.discretized(data, {2: None, 3: cuts})
    draws = sampler(data, Model(1, root_precision=100), chains=2).extend(150)
    loadings = draws.values["loadings"] * np.sign(draws.values["loadings"][..., :1])
    for found, known in [(loadings, truth), (draws.values["cutpoints"], cuts)]:
        sd = found.std(axis=(0, 1))
        assert np.all(np.abs(found.mean(axis=(0, 1)) - known) < 3.5 * sd)
        assert sd.max() < 0.5


@pytest.mark.parametrize("prior", ["independent", "shrinkage"])
@pytest.mark.parametrize(("n_tips", "n_traits", "n_factors"), [(6, 3, 3), (25, 6, 4)])
def test_surplus_factors_and_small_data_do_not_diverge(prior, n_tips, n_traits, n_factors):
    data, *_ = oracle.random_case(np.random.default_rng(4), n_tips, n_traits, 1, missing=0.1)
    data = Data.from_arrays(data.values, data.tree)
    assert not sampler(data, Model(n_factors, prior)).extend(250).stats["diverging"].any()
