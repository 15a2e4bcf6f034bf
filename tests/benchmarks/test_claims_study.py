"""A small part of the study of false and true claims."""

import pytest

import pystanpfa as pfa
from benchmarks import claims
from benchmarks.claim_cases import USUAL_KINDS

BRIEF = {"chains": 1, "warmup": 20, "draws": 80}


@pytest.fixture(scope="module")
def tree():
    return pfa.simulate(100, seed=0).data.tree


def test_independent_traits_get_few_false_claims(tree, tmp_path):
    results = [claims.stored(tmp_path, kind, tree, 1, BRIEF) for kind in USUAL_KINDS]
    assert sum(each["false"] for each in results) <= 0.07 * 6 * 28
    assert sum(each["in_effect"] > 0 for each in results) <= 1


def test_three_factors_are_found_and_the_result_is_kept(tree, tmp_path, monkeypatch):
    result = claims.stored(tmp_path, "3 among 50", tree, 1, BRIEF)
    assert result["in_effect"] == 3 and result["above_zero"] >= 0.9 * result["related"] > 0
    monkeypatch.delattr(claims, "measure")
    assert claims.stored(tmp_path, "3 among 50", tree, 1, BRIEF) == result
    row = dict(zip(claims.COLUMNS, claims.cells("three", [result]), strict=True))
    assert (row["Right count"], row["In effect"]) == ("1", "3 in 1")
