import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

from pystanpfa.results import estimates


@given(
    seed=st.integers(0, 10_000),
    n_draws=st.integers(1, 30),
    apart=st.sampled_from([0.0, 0.3, 3.0, 100.0]),
    uneven=st.sampled_from([0.0, 0.3, 2.0]),
)
def test_a_mixtures_interval_leaves_its_share_in_each_tail(seed, n_draws, apart, uneven):
    rng = np.random.default_rng(seed)
    mean = 50 + apart * rng.choice([-1, 1], (n_draws, 8)) * rng.exponential(size=(n_draws, 8))
    sd = np.exp(uneven * rng.normal(size=mean.shape))
    found = estimates.of_normals(mean, sd**2)
    assert_allclose(norm.cdf(found["lower"], mean, sd).mean(axis=0), 0.025, atol=5e-4)
    assert_allclose(norm.sf(found["upper"], mean, sd).mean(axis=0), 0.025, atol=5e-4)


def test_the_interval_of_a_usual_mixture_is_right_to_a_thousandth_of_its_sd():
    rng = np.random.default_rng(1)
    mean, sd = rng.gamma(3, 0.3, 400), rng.gamma(20, 0.05, 400)
    found = estimates.of_normals(mean[:, None], sd[:, None] ** 2)
    for name, level in (("lower", 0.025), ("upper", 0.975)):
        exact = brentq(lambda x, p: norm.cdf(x, mean, sd).mean() - p, -20, 20, args=(level,))
        assert abs(found[name][0] - exact) < 1e-3 * found["sd"][0]


def test_a_known_value_has_an_interval_of_no_width():
    found = estimates.of_normals(np.full((5, 1), 2.0), np.zeros((5, 1)))
    assert [found[name][0] for name in ("mean", "sd", "lower", "upper")] == [2, 0, 2, 2]


def test_draws_are_summarised_alike_in_blocks(monkeypatch):
    draws = np.random.default_rng(2).exponential(size=(4000, 2, 3)) - 1
    draws[:, 1, 2] = 0
    monkeypatch.setattr(estimates, "BLOCK", 16_000)
    found = estimates.of_draws(draws, signs=True)
    assert_allclose(found["mean"], draws.mean(axis=0).ravel())
    assert_allclose(found["sd"], draws.std(axis=0, ddof=1).ravel())
    # The shortest interval of an exponential starts where it does.
    assert_allclose(found["lower"][:5], -1, atol=0.01)
    assert_allclose(found["p_positive"], [*(draws > 0).mean(axis=0).ravel()[:5], np.nan])
