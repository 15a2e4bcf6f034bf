"""Where chains start in a sample of trees, and whether they agree on the trees."""

from dataclasses import replace

import numpy as np
import oracle
import pytest

import pystanpfa as pfa
from pystanpfa.analysis import model_and_settings
from pystanpfa.base.progress import Progress
from pystanpfa.inference.diagnostics import label_rhat_and_ess, rhat_and_ess
from pystanpfa.inference.gibbs import GibbsSampler
from pystanpfa.inference.pilot.modes import find_modes
from pystanpfa.inference.verdict import MAX_RHAT, MIN_ESS
from pystanpfa.model.terms.process.moves import TreeAndProcess

CHAIN = np.arange(4)[:, None]


def independent(n_labels):
    return np.random.default_rng(0).integers(n_labels, size=(4, 1000))


def sticky(n_labels, stay):
    moves = np.random.default_rng(1).random((4, 1000)) > stay
    last_move = np.maximum.accumulate(moves * np.arange(1000), axis=1)
    return np.take_along_axis(independent(n_labels), last_move, axis=1)


def one_true_tree_and_others(n_others):
    data = pfa.simulate(40, 8, 2, seed=1).data
    others = [
        replace(oracle.random_tree(np.random.default_rng(seed), 40), tip_names=data.taxa)
        for seed in range(n_others)
    ]
    return pfa.Data.from_arrays(data.values, [*others, data.tree])


MIXED = {
    "one tree": independent(1) + 7,
    "one tree but for stray draws": (independent(1000) == 0).astype(int),
    "three trees": independent(3),
    "more trees than draws": independent(5000),
}
UNMIXED = {
    "a tree each": independent(1) + CHAIN,
    "one chain apart": independent(1) + (CHAIN == 0),
    "one chain stuck among many trees": independent(500) * (CHAIN > 0),
    "sets with the same mean index": np.where(CHAIN < 2, 3 * independent(2), 1 + independent(2)),
    "many trees each": 4 * independent(200) + CHAIN,
    "one jump in every chain": independent(1) + (np.arange(1000) >= 500),
}


@pytest.mark.parametrize("case", MIXED)
def test_chains_that_agree_on_the_trees_pass(case):
    rhat, ess = label_rhat_and_ess(MIXED[case])
    assert rhat <= MAX_RHAT
    assert ess >= MIN_ESS


@pytest.mark.parametrize("case", UNMIXED)
def test_chains_that_keep_to_different_trees_fail(case):
    assert MAX_RHAT < label_rhat_and_ess(UNMIXED[case])[0] < np.inf


def test_two_labels_give_the_usual_figures():
    labels = sticky(2, 0.8)
    np.testing.assert_allclose(label_rhat_and_ess(labels), rhat_and_ess(labels.astype(float)))


def test_the_ess_is_that_of_the_markov_chain_in_any_order_of_the_trees():
    labels = sticky(50, 0.6)
    figures = label_rhat_and_ess(labels)
    assert figures[1] == pytest.approx(labels.size * (1 - 0.6) / (1 + 0.6), rel=0.15)
    renumbered = np.random.default_rng(2).permutation(50)[labels]
    np.testing.assert_allclose(label_rhat_and_ess(renumbered), figures)


@pytest.mark.parametrize("n_trees", [2, 6])
def test_chains_start_on_different_trees_and_find_the_true_one(n_trees, monkeypatch):
    data = one_true_tree_and_others(n_trees - 1)
    model, settings = model_and_settings(data, 2, trees="joint", seed=1, jobs=1)
    mode = find_modes(data, model, settings, Progress())[0]
    visited, move = {}, TreeAndProcess.move

    def watched(self, *arguments, **keywords):
        scale = move(self, *arguments, **keywords)
        visited.setdefault(self, []).append(self.tree)
        return scale

    monkeypatch.setattr(TreeAndProcess, "move", watched)
    draws = GibbsSampler(data, model, settings, mode, Progress()).extend(50)
    assert len({trees[10] for trees in visited.values()}) == min(n_trees, 4)
    assert (draws.values["tree"] == n_trees - 1).all()
