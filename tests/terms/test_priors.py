"""Priors that are more than one distribution for each element, and calls that vary by the draw."""

import numpy as np
import pytest
from scipy import stats

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = pfa.simulate(6, 2, 1, model="mixed", seed=1).data
BRIEF = {"chains": 1, "warmup": 30, "seed": 1, "jobs": 1}


class Pooled(pfa.Term):
    """The data say nothing of its parameters, so their posterior is their prior."""

    name = "pooled"

    def parameters(self, data):
        axes = {"group": ["first", "second"]}
        return [
            pfa.Parameter("spread", prior=stats.uniform(0.5, 2), is_hyperparameter=True),
            pfa.Parameter("effect", axes, free=[0, 1], fixed=7.0, prior=stats.norm(0, 100)),
        ]

    def log_prior(self, data, values):
        spread = values["spread"]
        density = -np.log(spread) - (values["effect"][..., 1] / spread) ** 2 / 2
        return super().log_prior(data, values) | {"effect": density}

    def contribute(self, gaussian, draw):
        gaussian.add_mean(0.0)


@pytest.fixture(scope="module")
def fit():
    return pfa.fit(DATA, 0, terms=[Pooled()], draws=400, **BRIEF)


def test_a_log_prior_of_the_terms_own_is_the_one_that_is_sampled(fit):
    spread = fit.draws["posterior"]["spread"].values
    effect = fit.draws["posterior"]["effect"].values
    ranks = np.dstack([(spread - 0.5) / 2, stats.norm.cdf(effect[..., 1] / spread)])
    for found, expected in ((ranks, 1 / 2), ((ranks - 0.5) ** 2, 1 / 12)):
        assert (np.abs(found.mean(axis=(0, 1)) - expected) < 4 * mcse_of_mean(found)).all()
    assert (effect[..., 0] == 7).all()


def test_the_summary_has_the_free_elements_with_or_without_the_term(fit, tmp_path):
    fit.save(tmp_path / "posterior.nc")
    for each in (fit, pfa.read_fit(tmp_path)):
        assert each.summary().index[-2:].tolist() == ["effect[second]", "spread"]


def test_draws_from_such_a_prior_are_not_taken_from_the_placeholder(fit):
    with pytest.raises(pfa.InputError, match="a `draw_prior` too"):
        fit.to_arviz(prior=True)


def test_a_call_that_is_made_at_some_draws_alone_stops_the_fit():
    class Sometimes(Pooled):
        def contribute(self, gaussian, draw):
            gaussian.add_mean(0.0)
            if draw["spread"] > 2:
                gaussian.multiply_noise(2.0)

    with pytest.raises(pfa.InputError, match="made other calls at one draw"):
        pfa.fit(DATA, 0, terms=[Sometimes()], draws=50, **BRIEF)
