"""The joint posterior of the tree and the factors against BEAST's, within Monte Carlo error."""

import json

import numpy as np
import pytest
from beast import LIMIT, assert_sds

import pystanpfa as pfa
from benchmarks.beast_reference import FILE
from benchmarks.joint_posterior import clade_z_scores, clades, summary_of_fit, z_scores
from benchmarks.sequence_cases import CASES, SETTLED_CLADE, sequence_fingerprint

pytestmark = pytest.mark.filterwarnings("ignore:Label switching")

BEAST = json.loads(FILE.read_text(encoding="utf-8"))["posteriors"]


def fitted(name, draws):
    data = CASES[name].data()
    assert sequence_fingerprint(data) == BEAST[name]["data"]
    return pfa.fit(data, CASES[name].n_factors, draws=draws, seed=1, jobs=1, progress=False)


def far(scores):
    return {name: round(z, 1) for name, z in scores.items() if not abs(z) < LIMIT}


def assert_same_posterior(fit, reference):
    ours = summary_of_fit(fit)
    assert fit.converged
    assert ours["parameters"].keys() == reference["parameters"].keys()
    assert not far(z_scores(ours, reference))
    posterior, theirs = fit.draws["posterior"].dataset, reference["parameters"]
    names = [name for name in theirs if name in posterior]
    draws = np.dstack([posterior[name].values for name in names])
    assert_sds(draws, {key: np.hstack([theirs[x][key] for x in names]) for key in ("sd", "mcse")})


def test_the_finches(public_data):
    assert_same_posterior(fitted("finches", draws=400), BEAST["finches"])


def test_traits_that_change_the_tree_change_it_as_in_beast():
    fit, without_traits = fitted("simulated", draws=600), BEAST["simulated-without-traits"]
    assert_same_posterior(fit, BEAST["simulated"])
    alone = fit._record.trees_alone
    supports = clades(alone, fit.data.taxa, ess=alone[..., 0].size)
    assert not far(clade_z_scores(supports, without_traits["clades"]))

    # A sampler that ignored the traits would fail by a wide margin.
    assert z_scores(summary_of_fit(fit), without_traits)[",".join(SETTLED_CLADE)] > 3 * LIMIT
    row = next(row for row in fit.clades().itertuples() if row.taxa == SETTLED_CLADE)
    assert row.changed
    assert row.support_without_traits < 0.5 < row.support
