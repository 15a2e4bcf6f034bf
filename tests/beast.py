"""Posterior sds against BEAST's, within Monte Carlo error."""

import numpy as np

from pystanpfa.inference.diagnostics import mcse_of_mean

LIMIT = 4


def sd_scores(draws, sd, mcse):
    """How many standard errors the log sd of each quantity in (chain, draw, ...) is above log sd.

    A variance is a mean of squared deviations. From n effective draws its relative error is thus
    sqrt((kurtosis - 1) / n), and the error of the log sd is half of that. Our n is the ESS of the
    squared deviations. BEAST's draws are not at hand, so its n is that of its mean, (sd / mcse)^2,
    and its kurtosis is taken to be ours, as it is if the posteriors are the same.
    """
    squares = (draws - draws.mean(axis=(0, 1))) ** 2
    variance = squares.mean(axis=(0, 1))
    errors = mcse_of_mean(squares), squares.std(axis=(0, 1)) * mcse / sd
    return np.log(variance / sd**2) / (np.hypot(*errors) / variance)


def inflated(draws, by):
    mean = draws.mean(axis=(0, 1))
    return mean + by * (draws - mean)


def assert_sds(draws, reference):
    """The sds are the reference's, and there are enough draws that wrong ones would show."""
    sd, mcse = np.array(reference["sd"]), np.array(reference["mcse"])
    assert (np.ptp(draws[..., sd == 0], axis=(0, 1)) == 0).all()
    draws, sd, mcse = draws[..., sd > 0], sd[sd > 0], mcse[sd > 0]
    z = sd_scores(draws, sd, mcse)
    assert np.abs(z).max() < LIMIT, f"the sds differ: z = {z.round(1)}"
    assert sd_scores(inflated(draws, 1.3), sd, mcse).max() > LIMIT, "too few draws to judge the sds"
