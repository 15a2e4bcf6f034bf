"""The full model's Stan program and its tuned sampler give one posterior, stored in one way."""

import numpy as np
import pytest
from beast import inflated
from stan.full_cases import data_and_model
from stan.mixed_cases import LEVELS
from stan.programs import assert_means
from stan.test_mixed_posteriors import quantities, squared_deviations

from pystanpfa.base.progress import Progress
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.samplers import start_sampler
from pystanpfa.inference.search import search_modes
from pystanpfa.inference.settings import Settings
from pystanpfa.model import OrnsteinUhlenbeck

CASES = {
    "discrete, ou, branches of length zero": {
        "n_traits": 3,
        "n_factors": 1,
        "levels": LEVELS,
        "kind": "zero",
        "process": OrnsteinUhlenbeck(log_sd=1),
    },
}


def of_every_draw(data, model, values):
    found = []
    if model.shared_noise:
        shared = values["noise_loadings"]
        first, second = np.triu_indices(data.n_traits)
        found += [(shared[..., first] * shared[..., second]).sum(axis=2), 1 / values["precision"]]
    if model.has_rates:
        found += [values[x] for x in ("rate_clade_sd", "rate_branch_sd", "watched_log_rate")]
        found.append(np.log(values["mean_rate"]))
    return np.dstack([quantities(data, model, values), np.arcsinh(3 * np.dstack(found))])


def of_latent_draws(data, raw):
    found = [np.arcsinh(raw.liabilities)]
    if raw.log_rates is not None:
        has_rate = data.tree.branch_lengths > 0
        assert not raw.log_rates[..., ~has_rate].any()
        found.append(raw.log_rates[..., has_rate])
    return np.dstack(found)


def assert_agreement(data, model, n_draws=600):
    raws = []
    settings = Settings(chains=2, seed=1, jobs=1)
    mode = search_modes(data, model, settings, Progress(), max_starts=1)[0]
    for sampler in ("nuts", "gibbs"):
        settings = Settings(sampler=sampler, chains=2, seed=1, jobs=1)
        raws.append(start_sampler(data, model, settings, mode, Progress()).extend(n_draws))
    assert not raws[0].n_divergent
    layouts = [{name: x.shape for name, x in (r.values | r.kept_latent).items()} for r in raws]
    assert layouts[0] == layouts[1]

    nuts, gibbs = (of_latent_draws(data, raw) for raw in raws)
    if nuts.size:
        assert_means(nuts, gibbs.mean(axis=(0, 1)), mcse_of_mean(gibbs))
    nuts, gibbs = (of_every_draw(data, model, raw.values) for raw in raws)
    for statistic in (np.asarray, squared_deviations):
        theirs = statistic(gibbs)
        assert_means(statistic(nuts), theirs.mean(axis=(0, 1)), mcse_of_mean(theirs))
    wider = squared_deviations(inflated(nuts, 1.2))
    with pytest.raises(AssertionError):  # There are enough draws that wrong sds would show.
        assert_means(wider, theirs.mean(axis=(0, 1)), mcse_of_mean(theirs))


@pytest.mark.parametrize("case", CASES)
def test_nuts_and_gibbs_agree_in_means_and_sds(case):
    assert_agreement(*data_and_model(n_taxa=10, **CASES[case]))
