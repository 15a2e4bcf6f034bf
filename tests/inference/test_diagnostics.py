import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from pystanpfa.inference.diagnostics import hpd, mcse_of_mean, rhat_and_ess


@given(
    seed=st.integers(0, 2**32),
    n_chains=st.integers(2, 5),
    n_draws=st.integers(20, 300),
    correlation=st.sampled_from([-0.6, 0.0, 0.5, 0.98]),
    distort=st.sampled_from([np.exp, np.round, lambda x: 1e6 + x]),
)
def test_diagnostics_are_arvizs(seed, n_chains, n_draws, correlation, distort):
    noise = np.random.default_rng(seed).normal(size=(n_chains, n_draws))
    draws = distort(lfilter([1], [1, -correlation], noise))
    rhat, ess = rhat_and_ess(draws)
    assert rhat == pytest.approx(np.ravel(az.rhat(draws))[0], rel=1e-7)
    assert ess == pytest.approx(np.ravel(az.ess(draws))[0], rel=1e-7)
    # ArviZ's own sd loses digits far from zero.
    theirs = np.ravel(az.mcse(draws - draws.mean()))[0]
    assert mcse_of_mean(draws) == pytest.approx(theirs, rel=1e-6)


def test_quantities_keep_their_places():
    draws = np.random.default_rng(0).normal(size=(4, 50, 3, 30))
    draws[0, :, 2, 17] += 5
    draws[:, :, 0, 4] = 1.0
    draws[1, 3, 1, 1] = np.nan
    rhat, ess = rhat_and_ess(draws)
    assert np.argwhere(rhat > 1.3).tolist() == [[2, 17]]
    assert np.argwhere(np.isnan(ess)).tolist() == [[0, 4], [1, 1]]


def test_chains_of_different_spread_are_caught():
    draws = np.random.default_rng(0).normal(size=(4, 500)) * [[1], [1], [1], [3]]
    assert rhat_and_ess(draws)[0] > 1.1


def test_too_few_draws_give_no_figure():
    assert np.isnan(rhat_and_ess(np.arange(6.0).reshape(2, 3))).all()


def test_the_interval_is_the_shortest():
    draws = np.random.default_rng(0).exponential(size=(2, 100_000)) * [[1], [-1]]
    lower, upper = hpd(draws, axis=1)
    assert [lower[0], upper[1]] == pytest.approx([0, 0], abs=1e-3)
    assert [upper[0], -lower[1]] == pytest.approx([-np.log(0.05)] * 2, abs=0.05)


def test_threads_change_no_figure():
    draws = np.random.default_rng(1).normal(size=(4, 200, 3, 150))
    draws[:, :, 1, 7] = 0.0
    assert np.array_equal(rhat_and_ess(draws, 2), rhat_and_ess(draws), equal_nan=True)
