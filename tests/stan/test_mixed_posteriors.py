"""The mixed model's Stan program and its tuned sampler give one posterior."""

import numpy as np
import pytest
from beast import inflated
from stan.mixed_cases import LEVELS, data_and_model
from stan.programs import assert_means

from pystanpfa.base.progress import Progress
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.draws import RawDraws
from pystanpfa.inference.samplers import start_sampler
from pystanpfa.inference.search import search_modes
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Gamma, Independent, OrnsteinUhlenbeck, Shrinkage

CASES = {
    "complete": {"missing": 0},
    "hybrid, missing cells": {"n_factors": 3, "prior": Independent("hybrid")},
    "triangular, discrete": {"prior": Independent("triangular"), "levels": LEVELS},
    "no factor, ou": {"n_factors": 0, "process": OrnsteinUhlenbeck(log_sd=1)},
    "shrinkage, gamma": {"missing": 0, "prior": Shrinkage(3), "precision_prior": Gamma(4, 3)},
    "given sd, joint trees": {"prior": Independent(sd=0.5), "n_trees": 2, "trees": "joint"},
    "covariates, errors": {"n_factors": 1, "parts": ["covariates", "errors"]},
    "individuals": {"n_factors": 1, "n_traits": 3, "parts": ["covariates", "individuals"]},
}


def quantities(data, model, values):
    """(chain, draw, quantity). None depends on rotations or signs, and none has a heavy tail."""
    loadings, table = values["loadings"], model.parameters(data)
    found = [
        values["intercept"][..., table["intercept"].free],
        values["own_sd"],
        values["precision"][..., ~data.discrete] ** -0.5,
        np.linalg.svd(loadings, compute_uv=False),
        *(values[x] for x in ("cutpoints", "multipliers", "half_life", "tree") if x in values),
    ]
    if data.covariates:
        found.append(values["coefficients"][..., table["coefficients"].free])
    if data.individuals:
        within = values["within_loadings"]
        found += [values["within_sd"], (within * within[..., :1]).sum(axis=2)]
    if model.n_factors:
        first, second = np.triu_indices(data.n_traits)
        found.append((loadings[..., first] * loadings[..., second]).sum(axis=2))
    return np.arcsinh(3 * np.dstack(found))


def squared_deviations(draws):
    return (draws - draws.mean(axis=(0, 1))) ** 2


@pytest.mark.parametrize("case", CASES)
def test_nuts_and_gibbs_agree_in_means_and_sds(case):
    data, model = data_and_model(n_taxa=12, **CASES[case])
    samplers, found = [], []
    for sampler, n_draws in (("nuts", 1000), ("gibbs", 2000)):
        settings = Settings(sampler=sampler, chains=2, seed=1, jobs=1)
        mode = search_modes(data, model, settings, Progress(), max_starts=1)[0]
        samplers.append(start_sampler(data, model, settings, mode, Progress()))
        found.append(samplers[-1].extend(n_draws))
    try:
        assert_agree(data, model, found)
    except AssertionError:
        # A short chain can miss a tail, and then understates its error. As in Geweke's test, it
        # goes on to four times its length, which doubles the score of a real fault.
        pairs = zip(samplers, found, strict=True)
        assert_agree(data, model, [RawDraws.join([x, s.extend(3 * x.n_draws)]) for s, x in pairs])


def assert_agree(data, model, found):
    assert not any(draws.n_divergent for draws in found)
    nuts, gibbs = (quantities(data, model, draws.values) for draws in found)
    for statistic in (np.asarray, squared_deviations):
        theirs = statistic(gibbs)
        assert_means(statistic(nuts), theirs.mean(axis=(0, 1)), mcse_of_mean(theirs))
    wider = squared_deviations(inflated(nuts, 1.2))
    with pytest.raises(AssertionError):  # There are enough draws that wrong sds would show.
        assert_means(wider, theirs.mean(axis=(0, 1)), mcse_of_mean(theirs))
