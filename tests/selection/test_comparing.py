import numpy as np
import oracle
import pandas as pd
import pytest

from pystanpfa.errors import InputError
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Independent, Model, OrnsteinUhlenbeck, Shrinkage
from pystanpfa.selection.candidates import describe, identifying_values, list_candidates
from pystanpfa.selection.result import compare, convergence_finding, remarks

DATA = oracle.random_case(np.random.default_rng(1), n_traits=8)[0]
INDEPENDENT, SHRINKAGE = Model(1), Model(1, Shrinkage(30))


def sizes(*arguments, data=DATA, **options):
    rows = identifying_values(list_candidates(data, *arguments, **options))
    return [(row["n_factors"], round(np.nan_to_num(row["strength"]))) for row in rows]


def test_the_default_candidates_are_the_papers():
    assert sizes(INDEPENDENT) == [(k, 0) for k in range(1, 6)]
    assert sizes(SHRINKAGE) == [(5, s) for s in (10, 32, 100, 316, 1000)]
    few_traits = oracle.random_case(np.random.default_rng(1), n_traits=2)[0]
    assert sizes(INDEPENDENT, data=few_traits) == [(1, 0), (2, 0)]


def test_candidates_are_crossed_or_paired():
    assert sizes(SHRINKAGE, [2, 3]) == [(2, 30), (3, 30)]
    assert sizes(SHRINKAGE, [2, 3], [5, 50]) == [(2, 5), (2, 50), (3, 5), (3, 50)]
    assert sizes(SHRINKAGE, [2, 3], [5, 50], paired=True) == [(2, 5), (3, 50)]
    assert sizes(INDEPENDENT, np.array([2, 2, 1])) == [(2, 0), (1, 0)]


def test_a_mask_gives_each_candidate_its_first_rows():
    mask = np.triu(np.ones((3, 8)))
    candidates = list_candidates(DATA, Model(1, Independent(mask=mask)))
    assert len(candidates) == 3
    for k, model in enumerate(candidates, 1):
        assert np.array_equal(model.free_loadings(DATA), mask[:k])


def test_processes_are_named_only_when_compared():
    processes = ["bm", "ou", OrnsteinUhlenbeck(per_factor=True)]
    assert describe(list_candidates(DATA, INDEPENDENT, 2, None, processes)) == [
        f'2 factors under "{name}"' for name in ("bm", "ou", "ou-per-factor")
    ]
    assert describe(list_candidates(DATA, INDEPENDENT, 1, None, "ou")) == ["1 factor"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((INDEPENDENT, []), "no number of factors"),
        ((INDEPENDENT, [1, 9]), "only 8 traits"),
        ((INDEPENDENT, [0, 1]), "1 or more"),
        ((INDEPENDENT, 2.5), "whole number"),
        ((INDEPENDENT, 2, 10), "only the shrinkage prior"),
        ((SHRINKAGE, 2, [10, -1]), "above 0"),
        ((Model(1, Shrinkage(shapes=[2])), 2, 10), "take the place"),
        ((INDEPENDENT, 2, None, ["bm", "oo"]), 'no process "oo"'),
        ((INDEPENDENT, 2, None, ["ou", OrnsteinUhlenbeck(log_sd=1)]), "only in their priors"),
    ],
)
def test_bad_candidates_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        list_candidates(DATA, *arguments)


def compared(scores, statistic="clpd", mcse=0.01, base=INDEPENDENT, strength=None):
    counts = 5 if strength else range(1, len(scores) + 1)
    candidates = list_candidates(DATA, base, counts, strength)
    folds = pd.DataFrame({"score": np.ravel(scores), "mcse": mcse, "converged": True})
    table = compare(candidates, folds, statistic)
    return table, " ".join(remarks(candidates, table, DATA.n_traits))


def test_differences_are_paired_by_fold():
    table, notes = compared([[-14, -105, -56], [-10, -100, -50], [-12, -102, -52]], mcse=0.3)
    assert table["best"].tolist() == [False, True, False]
    assert table["difference"].tolist() == pytest.approx([-5, 0, -2])
    assert table["se"].tolist() == pytest.approx([1 / np.sqrt(3), 0, 0])
    assert table["mcse"].tolist() == pytest.approx([0.3 / np.sqrt(3)] * 3)
    assert notes == ""


def test_the_least_squared_error_wins():
    table, _ = compared([[0.4, 0.5], [0.6, 0.7]], "mse")
    assert table["best"].tolist() == [True, False]
    assert table["difference"].tolist() == pytest.approx([0, 0.2])


def test_a_close_call_and_the_end_of_the_range_are_named():
    close = [[-30, -31, -32], [-9, -12, -10], [-10, -9, -11]]
    _, notes = compared(close)
    assert "3 factors, is not clearly better than 2 factors:" in notes
    assert "largest tried" in notes and "Monte Carlo" not in notes
    assert "Monte Carlo" in compared(close, mcse=1)[1]
    _, notes = compared([[-1, -1], [-5, -5]], base=SHRINKAGE, strength=[10, 100])
    assert "strength, 10, is the smallest tried" in notes
    assert compared([[k, k] for k in range(8)])[1] == ""


def test_unconverged_folds_are_named():
    candidates = list_candidates(DATA, INDEPENDENT, [1, 2])
    folds = pd.DataFrame({"converged": [True, True, True, False, True, False], "divergences": 0})
    settings = Settings(seed=0)
    assert "2 factors (folds 1, 3)" in convergence_finding(candidates, folds, settings).text
    diverged = convergence_finding(candidates, folds.assign(divergences=1), settings).text
    assert "--target-accept 0.999)" in diverged
    assert convergence_finding(candidates, folds.assign(converged=True), settings) is None
