"""With no cell observed the likelihood is off, and the draws test the Jacobians."""

import numpy as np
import oracle
import pytest
from stan.programs import assert_means, edited, engine_at, mode_at, sampler, variables_at

from pystanpfa.model import (
    EarlyBurst,
    Gamma,
    Independent,
    Model,
    OrnsteinUhlenbeck,
    Pagel,
    Shrinkage,
)
from pystanpfa.model.terms.loadings import coordinates


def blind(n_factors, n_traits):
    """Data with nothing observed, and a mode that is no guide to the prior."""
    data, *truth = oracle.random_case(np.random.default_rng(1), 2, n_traits, n_factors)
    data = data.hide(np.ones((2, n_traits), dtype=bool))
    return data, mode_at(data, *truth)


def assert_same_law(features, draws, simulated):
    expected = features(simulated)
    varies = expected.any(axis=0)
    error = expected[:, varies].std(axis=0) / np.sqrt(len(expected))
    assert_means(features(draws)[..., varies], expected[:, varies].mean(axis=0), error)


def gram_features(loadings):
    n_traits = loadings.shape[-1]
    gram = (loadings.mT @ loadings)[..., *np.triu_indices(n_traits)]
    log_scales = np.log(np.linalg.svd(loadings, compute_uv=False))
    return np.concatenate([gram, np.abs(gram), log_scales], axis=-1)


@pytest.mark.parametrize(
    ("n_factors", "n_traits", "prior"),
    [
        (1, 1, Independent()),
        (1, 3, Independent()),
        (3, 5, Independent(sd=2)),
        (3, 3, Independent()),
        (3, 4, Independent("hybrid", trait="trait_2", sd=0.5)),
        (2, 3, Independent("triangular")),
        (2, 3, Independent(mask=[[1, 0, 1], [0, 1, 1]], sd=3)),
    ],
)
def test_loadings_keep_their_prior(n_factors, n_traits, prior):
    data, mode = blind(n_factors, n_traits)
    model = Model(n_factors, prior)
    free = model.free_loadings(data)
    loadings = sampler(data, model, mode).extend(1000).values["loadings"]
    assert not loadings[..., ~free].any()
    simulated = np.random.default_rng(2).normal(0, prior.sd, size=(40_000, *free.shape)) * free
    assert_same_law(gram_features, loadings, simulated)


@pytest.mark.parametrize(("n_factors", "n_traits"), [(1, 3), (3, 5), (2, 2)])
@pytest.mark.parametrize("n_strong", [0, 1, 3])
def test_density_of_coordinates_is_the_wishart(monkeypatch, n_factors, n_traits, n_strong):
    """Exactly, and also for strong rows, whose coordinates have Cauchy tails under the prior.

    L'L is a singular Wishart. Its first K rows [A, C] have the density
    det(A)^((K - P - 1) / 2) exp(-trace(L'L) / 2).
    """
    monkeypatch.setattr(coordinates, "count_strong", lambda *_: min(n_strong, n_factors))
    data, _ = blind(n_factors, n_traits)
    # A mode on the axes keeps A well conditioned, which the differences below need.
    mode = mode_at(data, np.eye(n_factors, n_traits) / np.arange(1, n_traits + 1), [1] * n_traits)
    engine, at_mode = engine_at(data, Model(n_factors), mode)
    cells = np.triu_indices(n_factors, m=n_traits)

    def gram(position):
        loadings = variables_at(engine, position)["loadings"]
        return loadings.T @ loadings

    gaps = []
    for offset in np.random.default_rng(3).normal(size=(3, len(cells[0]))):
        position = at_mode + np.append(0.5 * offset, np.zeros(n_traits))
        steps = 1e-5 * np.eye(engine.size)[: len(offset)]
        jacobian = [(gram(position + step) - gram(position - step))[cells] for step in steps]
        here = gram(position)
        wishart = (n_factors - n_traits - 1) * np.linalg.slogdet(here[:n_factors, :n_factors])[1]
        expected = (wishart - np.trace(here)) / 2 + np.linalg.slogdet(jacobian)[1]
        gaps.append(engine.log_density(position)[0] - expected)
    assert np.ptp(gaps) < 1e-5


def direction_features(loadings):
    squares = loadings**2 / (loadings**2).sum(axis=-1, keepdims=True)
    products = squares * np.roll(squares, 1, axis=-2)
    return np.concatenate([squares, squares**2, products], axis=-1)


@pytest.mark.parametrize(
    ("stiefel", "n_factors", "n_traits", "n_strong"),
    [
        *[
            (name, k, p, 0)
            for name in ("split", "polar", "householder")
            for k, p in [(1, 3), (3, 4)]
        ],
        *[(name, 3, 3, 0) for name in ("split", "polar", "householder")],
        ("split", 3, 3, 3),
    ],
)
def test_directions_are_uniform(monkeypatch, stiefel, n_factors, n_traits, n_strong):
    monkeypatch.setattr(coordinates, "count_strong", lambda *_: n_strong)
    data, mode = blind(n_factors, n_traits)
    model = Model(n_factors, Shrinkage(3, stiefel=stiefel))
    loadings = sampler(data, model, mode).extend(600).values["loadings"]
    directions = loadings / np.linalg.norm(loadings, axis=-1, keepdims=True)
    np.testing.assert_allclose(directions @ directions.mT - np.eye(n_factors), 0, atol=1e-10)
    assert_means(directions**2, 1 / n_traits)
    assert_means(directions**4, 3 / (n_traits * (n_traits + 2)))
    if n_factors > 1:
        assert_means(
            (directions[:, :, 0] * directions[:, :, 1]) ** 2, 1 / n_traits / (n_traits + 2)
        )


@pytest.mark.parametrize(("n_factors", "n_strong"), [(1, 1), (2, 2), (3, 2), (3, 1)])
def test_strong_directions_against_free_ones(monkeypatch, tmp_path, n_factors, n_strong):
    """Strong rows have Cauchy tails under the prior, so a mild tilt stands in for the data."""
    monkeypatch.setattr(coordinates, "count_strong", lambda *_: n_strong)
    data, _ = blind(n_factors, 5)
    mode = mode_at(data, np.eye(n_factors, 5) * [4, 2, 1, 0, 0], np.ones(5))
    block = f"loadings[1:{n_strong}, 1:{n_strong}]"
    tilt = f"target += 3 * (2 * pfa_log_volume({block}) - 2 * sum(log(sigma[1:{n_strong}])));"
    program = edited(tmp_path, ("model {", f"model {{ {tilt}"), name="shrinkage.stan")
    draws = sampler(data, Model(n_factors, Shrinkage(3)), mode, program=program).extend(800)
    uniform = np.linalg.qr(np.random.default_rng(4).normal(size=(200_000, 5, n_factors)))[0].mT
    weights = np.linalg.det(uniform[:, :n_strong, :n_strong]) ** 6
    weights /= weights.sum()
    features = direction_features(uniform)
    expected = np.tensordot(weights, features, 1)
    error = np.sqrt(np.tensordot(weights**2, (features - expected) ** 2, 1))
    assert_means(direction_features(draws.values["loadings"]), expected, error)


@pytest.mark.parametrize(
    "prior",
    [
        Shrinkage(2, spacing=None),
        Shrinkage(2, spacing=0.6),
        Shrinkage(shapes=[3, 2, 4], rates=[2, 1, 3], spacing=1),
    ],
)
def test_scales_follow_their_prior(prior):
    data, mode = blind(3, 4)
    loadings = sampler(data, Model(3, prior), mode).extend(1000).values["loadings"]
    rng = np.random.default_rng(5)
    multipliers = rng.gamma(prior.shapes or 2, 1 / np.array(prior.rates or 1), size=(200_000, 3))
    if prior.shapes is None:
        multipliers[:, 0] = 1 / 4
    scales = np.abs(rng.normal(size=multipliers.shape)) / np.sqrt(multipliers.cumprod(axis=1))
    if prior.spacing:
        scales = scales[(scales[:, 1:] < prior.spacing * scales[:, :-1]).all(axis=1)]
    assert_same_law(
        lambda x: np.concatenate([np.log(x), np.log(x) ** 2], axis=-1),
        np.linalg.norm(loadings, axis=-1),
        scales,
    )


@pytest.mark.parametrize(
    ("process", "mean"),
    [
        (OrnsteinUhlenbeck(median_half_life=2, log_sd=0.5), 2 * np.exp(0.125)),
        (OrnsteinUhlenbeck(per_factor=True, log_sd=0.3), np.exp(0.045)),
        (EarlyBurst(mean_decay=2), 2),
        (Pagel(a=2, b=6), 0.25),
    ],
)
def test_other_priors_are_the_ones_asked_for(process, mean):
    data, mode = blind(2, 2)
    data = oracle.discretized(data, {1: [-1, 0, 1]})
    model = Model(2, process=process, precision_prior=Gamma(3, 2), cutpoint_sd=2)
    values = sampler(data, model, mode_at(data, mode.loadings, [1, 1])).extend(500).values
    assert_means(values[process.parameter], mean)
    assert_means(values["precision"][..., 0], 1.5)
    ordered = np.sort(np.random.default_rng(6).normal(0, 2, size=(40_000, 3)))
    assert_same_law(lambda x: np.concatenate([x, x**2], axis=-1), values["cutpoints"], ordered)
