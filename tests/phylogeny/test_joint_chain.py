"""With sequences that say nothing, the chains keep the prior of every parameter and of the tree."""

from dataclasses import replace

import geweke
import numpy as np
import oracle
import pytest
import row_oracle
from inference.test_mixed_geweke import MIXED, OU
from scipy import stats

from pystanpfa import Gamma, Phylogeny
from pystanpfa.data.sequences import UNKNOWN, Sequences
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.phylogeny.chain import TreeChain
from pystanpfa.inference.phylogeny.evidence import Evidence
from pystanpfa.inference.phylogeny.joint import JointChain
from pystanpfa.model import Model
from pystanpfa.moves.interwoven import collapsed

PLAIN = Phylogeny(clock="strict", gamma_categories=1, population_size=1.0)
PAPER = {"root_precision": 1.0, "precision_prior": Gamma(4, 0.5)}
CASES = {
    "paper, ou, discrete": {"process": OU, "levels": {1: [0.0]}, **PAPER},
    "mixed, many missing cells": {"mixed": MIXED, "missing": 0.5},
    "mixed, ou, rows": {"mixed": MIXED, "process": OU, "parts": row_oracle.PARTS},
    "mixed, many traits, discrete": {"mixed": MIXED, "levels": {1: [0.0]}},
}


def gaps_only(data):
    return replace(data, sequences=Sequences(np.full((data.n_taxa, 1), UNKNOWN), has_tree=True))


def scores(missing=0.2, levels=None, parts=(), **options):
    rng = np.random.default_rng(1)
    data = oracle.discretized(oracle.random_case(rng, 6, 4, 1, missing=missing)[0], levels or {})
    data = gaps_only(row_oracle.with_rows(data, parts, rng))
    return geweke.z_scores(data, Model(2, phylogeny=PLAIN, **options), 2000, seed=2)


@pytest.mark.parametrize("case", CASES)
def test_the_joint_sweep_keeps_the_joint_distribution(case, monkeypatch):
    if "many traits" in case:
        monkeypatch.setattr(collapsed, "MOST_COLLAPSED_TRAITS", 0)
    assert np.abs(scores(**CASES[case])).max() < 4.5


def test_a_tree_that_ignores_the_traits_is_caught(monkeypatch):
    monkeypatch.setattr(JointChain, "evidence", lambda _: Evidence.none())
    assert np.abs(scores(**PAPER)).max() > 4.5


@pytest.mark.parametrize(("substitution", "clock"), [("hky", "lognormal"), ("gtr", "strict")])
def test_the_substitution_model_keeps_its_prior(substitution, clock):
    rng = np.random.default_rng(3)
    model = Phylogeny(substitution=substitution, clock=clock, population_size=0.5)
    chain = TreeChain(gaps_only(oracle.random_case(rng, 3)[0]), model, rng)
    rows = np.empty((1500, chain.layout.width))
    chain.run(rows[:400], 1, adapt=True)
    chain.run(rows, 10)
    draws = chain.layout.named(rows)
    laws = [
        (draws["base_frequencies"][:, 0], stats.beta(1, 3)),
        (draws["base_frequencies"][:, 3], stats.beta(1, 3)),
        (draws["gamma_shape"], stats.expon(scale=0.5)),
        (draws["heights"][:, -1] - draws["heights"][:, -2], stats.expon(scale=0.5)),
        (draws["kappa"], stats.lognorm(1.25, scale=np.e))
        if substitution == "hky"
        else (draws["exchange_rates"][:, 5], stats.beta(1, 5, scale=6)),
    ]
    # The draws are correlated, so their quantiles are judged by their own Monte Carlo errors.
    centred = np.transpose([law.cdf(values) - 0.5 for values, law in laws])
    moments = np.hstack([centred, centred**2 - 1 / 12])[None]
    assert np.abs(moments.mean(axis=(0, 1)) / mcse_of_mean(moments)).max() < 4.5
