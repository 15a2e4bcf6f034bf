"""The comparison of sds has the right error, and fails when it should."""

import numpy as np
import pytest
from beast import assert_sds, inflated, sd_scores
from scipy.signal import lfilter

from pystanpfa.inference.diagnostics import mcse_of_mean


def two_runs(n_quantities, transform, correlation):
    """Draws of one autocorrelated chain, and the summary of another of the same distribution."""
    noise = np.random.default_rng(0).normal(size=(2, 4, 1100, n_quantities))
    series = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=2)
    ours, theirs = transform(series[:, :, 100:])
    return ours, {"sd": theirs.std(axis=(0, 1)), "mcse": mcse_of_mean(theirs)}


def skewed(normal):
    return np.exp(0.3 * normal)


@pytest.mark.parametrize("transform", [np.positive, skewed])
@pytest.mark.parametrize(("correlation", "least"), [(0, 0.9), (0.7, 0.7)])
def test_scores_of_equal_sds_are_at_most_standard_normal(transform, correlation, least):
    """Squares mix faster than values, so the reference's error is on the safe side."""
    draws, reference = two_runs(1000, transform, correlation)
    z = sd_scores(draws, **reference)
    assert abs(z.mean()) < 0.1
    assert least < z.std() < 1.1


@pytest.mark.parametrize("by", [0.8, 1.25])
def test_one_wrong_sd_is_caught(by):
    draws, reference = two_runs(10, skewed, 0.5)
    assert_sds(draws, reference)
    draws[..., 3] = inflated(draws[..., 3], by)
    with pytest.raises(AssertionError, match="the sds differ"):
        assert_sds(draws, reference)
