"""Large samples of trees: which are fitted, for how long, and when the pool is trusted."""

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.base.codec import to_arrays
from pystanpfa.base.progress import Progress
from pystanpfa.data.tree import Tree
from pystanpfa.inference import pool
from pystanpfa.inference.draws import RawDraws
from pystanpfa.inference.findings import findings_of
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Model

ONE = pfa.simulate(12, 3, 1, seed=1).data


def sample_of(n_trees):
    tree = ONE.tree
    trees = [Tree(tree.parent, tree.lengths, tree.tip_names, str(i)) for i in range(n_trees)]
    return pfa.Data.from_arrays(ONE.values, trees)


def pooled(monkeypatch, n_trees, between=0.0, memory=0.0, stuck=0.0):
    """The pool of made-up chains, each autoregressive around its tree's mean, and the tasks run."""
    tasks = []

    def fit_tree(data, model, settings, guess, n_draws, n_latent, states):
        tree, rng = int(data.tree.name), np.random.default_rng(settings.seed)
        center = between * np.random.default_rng(tree).normal() + stuck * (np.arange(4) == 0)
        at = [x.precision[0] - 100 for x in states] - center if states else rng.normal(size=4)
        walk = []
        for _ in range(n_draws):
            at = memory * at + np.sqrt(1 - memory**2) * rng.normal(size=4)
            walk.append(at + center + 100)
        tasks.append((tree, n_draws))
        values = {"loadings": rng.normal(9, 1, (4, n_draws, 1, 3))}
        values["precision"] = np.repeat(np.transpose(walk)[..., None], 3, axis=2)
        raw = RawDraws(values, {}, np.arange(1), np.empty((4, 1, 0)))
        return to_arrays(raw) | {"sampler": np.array("gibbs")}

    monkeypatch.setattr(pool, "fit_tree", fit_tree)
    settings = Settings(seed=1, jobs=1)
    return pool.sample_pooled(sample_of(n_trees), Model(1), settings, Progress(), None, None), tasks


def test_a_hundred_evenly_spread_trees_suffice_where_trees_matter_little(monkeypatch):
    outcome, tasks = pooled(monkeypatch, 10_000, between=0.2)
    assert outcome.converged and not findings_of(outcome)
    assert [tree for tree, _ in tasks] == list(range(0, 10_000, 100))


def test_more_trees_are_added_where_they_matter_and_the_ess_counts_them(monkeypatch):
    outcome, tasks = pooled(monkeypatch, 10_000, between=2)
    assert outcome.converged and len(tasks) == len(set(tasks)) == 400
    # The trees make 80% of the variance, and 400 of them are 4% of the sample.
    assert outcome.ess["precision"][0] == pytest.approx(400 / 0.8 / 0.96, rel=0.1)


def test_slow_chains_are_extended_and_no_draw_is_made_twice(monkeypatch):
    outcome, tasks = pooled(monkeypatch, 1000, memory=0.93)
    assert outcome.converged and len(tasks) > 100
    assert sum(count for _, count in tasks) == outcome.draws.n_draws
    on_first = outcome.draws.values["precision"][:, ::100, 0]
    assert np.abs(np.diff(on_first, axis=1)).max() < 5 * np.sqrt(2 * (1 - 0.93))


@pytest.mark.parametrize("fault", [{"stuck": 1.0}, {"memory": 0.999}], ids=str)
def test_a_chain_that_is_stuck_is_caught(monkeypatch, fault):
    outcome, _ = pooled(monkeypatch, 1000, **fault)
    assert not outcome.converged
    assert "chains disagree on the precision" in findings_of(outcome)[0].text


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", ["paper", "mixed"])
def test_real_chains_go_on_from_where_they_stopped(model, monkeypatch):
    monkeypatch.setattr(pool, "_POOLED_DRAWS", 20)
    data = pfa.simulate(20, 4, 1, ordinal=1, seed=2).data
    data = pfa.Data.from_arrays(data.measured, [data.tree] * 2, data.traits)
    options = {"model": model, "process": "ou", "sampler": "gibbs", "seed": 1, "progress": False}
    short, extended = (pfa.fit(data, 1, max_draws=most, chains=2, **options) for most in (20, 60))
    first, both = (x.draws["posterior"]["precision"].to_numpy() for x in (short, extended))
    assert both.shape[1] == 60 and (both[:, :20] == first).all()
    assert np.isfinite(extended.factors()["mean"]).all()
