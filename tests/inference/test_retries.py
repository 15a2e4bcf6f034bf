"""A run that diverges is repeated with smaller steps, and the fit says so."""

from dataclasses import replace

import numpy as np
import oracle
import pytest

import pystanpfa as pfa
from pystanpfa.inference import pool as pooling
from pystanpfa.inference import run as converging
from pystanpfa.inference.draws import RawDraws
from pystanpfa.inference.retries import advised_acceptance
from pystanpfa.inference.samplers import start_sampler
from pystanpfa.inference.settings import Settings
from pystanpfa.report.methods import methods_text
from pystanpfa.selection import scores

DATA, _, _ = oracle.random_case(np.random.default_rng(0))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def diverging_below(monkeypatch):
    """Make every run diverge whose target acceptance is below the one given."""

    def install(enough):
        class Diverging:
            name = "nuts"

            def __init__(self, data, model, settings, *rest, **options):
                self.diverges = (settings.target_accept or 0.8) < enough
                plain = replace(settings, sampler="gibbs", target_accept=None)
                self.sampler = start_sampler(data, model, plain, *rest, **options)
                self.pace = self.sampler.pace

            def extend(self, n_draws):
                raw = self.sampler.extend(n_draws)
                diverging = np.full((raw.n_chains, raw.n_draws), self.diverges)
                return replace(raw, stats={"diverging": diverging})

        for module in (converging, pooling, scores):
            monkeypatch.setattr(module, "start_sampler", Diverging)

    return install


def fitted(data=DATA, **options):
    return pfa.fit(data, 1, seed=1, max_draws=100, progress=False, **options)


@pytest.mark.parametrize(("enough", "runs", "target"), [(0.9, 1, 0.97), (0.99, 2, 0.995)])
def test_discarded_runs_are_stored_and_reported(diverging_below, tmp_path, enough, runs, target):
    diverging_below(enough)
    fitted().save(tmp_path / "posterior.nc")
    fit = pfa.read_fit(tmp_path / "posterior.nc")
    assert (fit.settings["discarded_runs"], fit.settings["retry_target_accept"]) == (runs, target)
    assert fit.settings["target_accept"] is None
    assert f"We discarded {runs} run" in methods_text(fit)
    assert f"a target acceptance rate of {target}." in methods_text(fit)


@pytest.mark.parametrize(("enough", "options"), [(0.5, {}), (1.0, {"target_accept": 0.9})])
def test_nothing_is_said_where_no_run_was_discarded(diverging_below, enough, options):
    diverging_below(enough)
    fit = fitted(**options)
    assert "discarded_runs" not in fit.settings
    assert "discarded" not in methods_text(fit)


def test_pooled_trees_and_folds_count_their_discarded_runs(diverging_below):
    diverging_below(0.9)
    fit = fitted(replace(DATA, trees=DATA.trees * 3, source_trees=DATA.source_trees * 3))
    assert fit.settings["discarded_runs"] == 3
    assert "a target acceptance rate of up to 0.97." in methods_text(fit)
    chosen = pfa.select(DATA, n_factors=[1], folds=2, seed=1, progress=False)
    assert chosen.diagnostics["discarded_runs"].tolist() == [1, 1]


def test_the_advice_is_a_smaller_step_than_any_that_was_tried(diverging_below):
    diverging_below(1.0)
    assert "--target-accept 0.999)" in fitted().warnings[0]
    for tried in (0.5, 0.95, 0.99, 0.995, 0.99999):
        assert tried < float(advised_acceptance(Settings(seed=0, target_accept=tried))) < 1


def test_a_tree_that_gibbs_sampled_has_no_energy_in_the_pool():
    def draws(**stats):
        return RawDraws({"precision": np.ones((2, 3, 4))}, stats, np.arange(3), np.empty((2, 3, 0)))

    measured = np.full((2, 3), -7.5)
    nuts = draws(lp=measured, energy=-measured, diverging=np.ones((2, 3), dtype=bool))
    pool = pooling.pool_draws([nuts, draws()])
    np.testing.assert_array_equal(pool.stats["lp"][0], [-7.5, np.nan] * 3)
    np.testing.assert_array_equal(pool.stats["energy"][0], [7.5, np.nan] * 3)
    assert pool.n_divergent == 6
