"""With further terms, whose parameters have only the general move, a sweep is still right."""

from dataclasses import replace

import geweke
import numpy as np
import oracle
import pytest
import row_oracle
from inference.test_mixed_geweke import MIXED, OU
from terms.other_terms import NAMES, terms_named

from pystanpfa.likelihood import conditioning
from pystanpfa.model import Model
from pystanpfa.moves.interwoven import collapsed

UNSHARED = NAMES[:-1]
CASES = {
    "a mean and a rate, with the collapsed move": {"names": ("trend", "tip rate"), "process": OU},
    "all, discrete": {"names": NAMES, "levels": {1: [0.0]}},
    "noise, individuals": {"names": ("group noise", "shared noise"), "parts": row_oracle.PARTS},
    "no factor, joint trees": {"names": NAMES[1:], "n_factors": 0, "n_trees": 2, "trees": "joint"},
    "many traits": {"names": UNSHARED, "process": OU},
}


def scores(names, n_factors=1, levels=None, parts=(), n_trees=1, n_steps=1000, **options):
    rng = np.random.default_rng(1)
    data = oracle.random_case(rng, 6, 2, 1, missing=0.2)[0]
    trees = (data.tree, *(oracle.random_tree(rng, 6) for _ in range(n_trees - 1)))
    data = oracle.discretized(replace(data, trees=trees), levels or {})
    data = row_oracle.with_rows(data, parts, rng)
    model = Model(n_factors, mixed=MIXED, terms=terms_named(names, data), **options)
    return geweke.z_scores(data, model, n_steps, seed=2)


@pytest.mark.parametrize("case", CASES)
def test_the_sweep_keeps_the_joint_distribution(case, monkeypatch):
    if case == "many traits":
        monkeypatch.setattr(collapsed, "MOST_COLLAPSED_TRAITS", 0)
        monkeypatch.setattr(conditioning, "MOST_EXACT_STATES", 0)
    assert np.abs(scores(**CASES[case])).max() < 4.5


def test_a_term_whose_noise_the_tuned_moves_miss_is_caught(monkeypatch):
    from pystanpfa.moves.interwoven.workspace import Workspace

    monkeypatch.setattr(Workspace, "refresh_cells", lambda self: None)
    assert np.abs(scores(("trend", "group noise"), n_steps=500)).max() > 4.5
