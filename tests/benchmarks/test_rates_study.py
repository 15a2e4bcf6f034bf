"""The study of rates on a few small data sets, with short fits."""

from collections import Counter

import numpy as np

from benchmarks import rates as study

BRIEF = {"chains": 1, "warmup": 50, "draws": 100}


def run(kind, n_sets):
    counts = Counter()
    cells = np.zeros((2, 2))
    for seed in range(1, n_sets + 1):
        truth = study.made(kind, seed, n_taxa=80, n_traits=6)
        fit = study.fitted(truth, seed, **BRIEF)
        counts.update(study.scored(truth, fit))
        cells += study.imputed(truth, fit)
    return counts, cells


def test_a_fast_clade_is_named_and_its_cells_get_wider_intervals():
    counts, cells = run("fast-clade", 4)
    assert counts["the clade"] >= 3
    assert counts["an interval that holds the ratio"] >= 2
    assert counts["a false row"] == counts["ties"] == 0
    # With one rate, 81% are held inside the clade, and all outside it.
    inside, outside = cells[:, 0] / cells[:, 1]
    assert inside > 0.85 and 0.88 < outside < 0.995


def test_brownian_data_name_nothing():
    assert run("brownian", 3)[0].total() == 0


def test_wrong_rows_are_named_and_make_no_clade():
    assert +run("two-wrong-rows", 2)[0] == Counter({"every wrong row": 2})


def test_copied_rows_are_blamed():
    assert run("tied-sisters", 1)[0]["ties"] == 1
