"""Single steps of the sweep, against their exact conditionals, with and without overrelaxation."""

import numpy as np
import pytest
from scipy import special, stats

from pystanpfa.moves.kernels import liabilities, regression
from pystanpfa.moves.kernels.probit import draw_probit_loadings
from pystanpfa.moves.kernels.state import Sums, Traits

COUNT = 20_003
both_ways = pytest.mark.parametrize("overrelaxation", [0.0, 0.85])


def traits_of(values, counts=0.0, shape=1.0):
    ones = np.ones(values.shape[1])
    return Traits(values, ones[None], counts * ones, 7 * ones, ones[None], ones, 1.0, shape, 2.0)


@both_ways
@pytest.mark.parametrize("shape", [0.05, 0.5, 0.999, 1.0, 3.5, 4000.0])
def test_precisions_keep_their_gamma_and_nearly_always_move(shape, overrelaxation):
    rng, exact = np.random.default_rng(1), stats.gamma(shape, scale=1 / 5)
    precision, traits = exact.rvs(COUNT, rng), traits_of(np.empty((0, COUNT)), shape=shape)
    for _ in range(10):
        before = precision.copy()
        regression.draw_precisions(traits, np.full(COUNT, 6.0), precision, overrelaxation, rng)
    assert stats.kstest(precision, exact.cdf).pvalue > 0.001
    assert (precision != before).mean() > 0.9
    if shape > 1000:
        assert np.corrcoef(before, precision)[0, 1] == pytest.approx(-overrelaxation, abs=0.03)


def test_a_precision_that_starts_far_out_comes_back_at_once():
    precision, traits = np.geomspace(1e-12, 1e12, 49), traits_of(np.empty((0, 49)), counts=200.0)
    for seed in range(3):
        regression.draw_precisions(
            traits, np.zeros(49), precision, 0.0, np.random.default_rng(seed)
        )
    assert (np.abs(precision - 50) < 25).all()


@both_ways
def test_loadings_have_their_regressions_normal(overrelaxation):
    rng, prior = np.random.default_rng(1), np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])
    factors = rng.normal(size=(3, 6))
    second, cross = factors @ factors.T, factors @ rng.normal(size=6)
    sums = Sums(*(np.outer(x, np.ones(COUNT)) for x in (cross, second[np.tril_indices(3)])))
    root = np.linalg.cholesky(prior + 2 * second)
    mean = np.linalg.solve(prior + 2 * second, 2 * cross)[:, None]
    before = rng.normal(size=(3, COUNT))
    loadings = mean + np.linalg.solve(root.T, before)
    given = np.full(COUNT, 2.0), np.ones((3, COUNT)), prior
    regression.draw_loadings(sums, *given, loadings, overrelaxation, rng)
    white = np.vstack([before, root.T @ (loadings - mean)])
    expected = np.kron([[1, -overrelaxation], [-overrelaxation, 1]], np.eye(3))
    np.testing.assert_allclose(white @ white.T / COUNT, expected, atol=4.5 * np.sqrt(2 / COUNT))
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4.5 / np.sqrt(COUNT))


@both_ways
def test_binary_liabilities_keep_their_truncated_normal_far_into_its_tail(overrelaxation):
    rng, means = np.random.default_rng(1), np.array([-30, -4.5, -3.9, -1, 0, 0.7, 4, 30, -1, 1, 5])
    sides, binary = np.array([1] * 8 + [-1, -1, 1]), np.array([1.0] * 10 + [0])
    exact = [stats.truncnorm(-2 * mean, np.inf, mean, 0.5) for mean in sides * means]
    values = sides * np.column_stack([each.rvs(COUNT, rng) for each in exact])
    values[::5, 3] = 0
    before, traits = values.copy(), traits_of(values)
    given = means[None] / 2, np.ones((1, COUNT)), means[None] / 2, np.full(11, 4.0)
    for _ in range(3):
        liabilities.draw_binary(traits, binary, *given, overrelaxation, rng)
    np.testing.assert_array_equal(values == before, (before == 0) | (binary == 0))
    np.testing.assert_allclose(traits.sum_squares, np.where(binary, (values**2).sum(axis=0), 7))
    for column, each in zip((sides * values).T, exact, strict=True):
        assert stats.kstest(column[column != 0], each.cdf).pvalue > 0.001


@both_ways
def test_the_step_without_liabilities_keeps_the_probit_posterior(overrelaxation):
    rng, grid, count = np.random.default_rng(1), np.linspace(-7, 7, 701), 4000
    factors = rng.normal(size=(2, 25))
    signs = np.sign(factors.T @ [[1.5, 0], [-1, 1]] + rng.normal(size=(25, 2)))
    signs[:4, 0] = 0
    for trait, free in enumerate(np.array([[1.0, 1], [0, 1]])):
        points = np.stack(np.meshgrid(grid * free[0], grid), axis=-1).reshape(-1, 2)
        log_density = special.log_ndtr(points @ factors * signs[:, trait]).sum(axis=1)
        weights = special.softmax(log_density - 0.25 * (points**2).sum(axis=1))
        start = drawn = rng.choice(points, count, p=weights).T
        for _ in range(20):
            given = np.tile(signs[:, [trait]], count), factors, drawn, np.tile(free, (count, 1)).T
            drawn = draw_probit_loadings(*given, 0.5, overrelaxation, rng)
        assert (drawn[1] != start[1]).mean() > 0.9
        for power in (1, 2):
            error = (drawn**power).mean(axis=1) - weights @ points**power
            assert (np.abs(error) <= 4 * (drawn**power).std(axis=1) / np.sqrt(count)).all()
