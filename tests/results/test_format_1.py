"""A file in format 1 must open for ever, so format_1.nc is never made again.

It holds 2 chains of 8 draws of a user's program, pooled over 2 trees, on simulated data: 8 taxa
and a tip with no row; a logged, a plain, a binary and an ordinal trait; and a selection.
"""

from pathlib import Path

import pytest

from pystanpfa import read_fit
from pystanpfa.model import Model


@pytest.fixture(scope="module")
def fit():
    return read_fit(Path(__file__).with_name("format_1.nc"))


def test_its_data_are_whole(fit):
    data = fit.data
    assert data.taxa == tuple(f"taxon_{i}" for i in (1, 4, 5, 6, 8, 7, 3, 2))
    assert [trait.kind for trait in data.traits] == [*2 * ["continuous"], "binary", "ordinal"]
    assert data.traits[0].log and data.traits[3].levels == ("1", "2", "3")
    assert data.table["trait_1"]["taxon_1"] == pytest.approx(1.875, abs=1e-3)
    assert [tree.n_tips for tree in data.trees + data.source_trees] == [8, 8, 9, 9]
    assert data.annotations == {"island": tuple("nnssssnn")}
    assert data.source["tree"] == "trees.nex" and '"taxon_9"' in data.notes[1]


def test_its_provenance_is_whole(fit):
    assert fit.model == Model(2)
    assert (fit.seed, fit.settings["sampler"], fit.versions["pystanpfa"]) == (1, "nuts", "0.1.0")
    assert not fit.converged and fit.warnings[0].startswith("The fit has not converged")
    assert fit.switching == ((1, 2),) and list(fit.modes["n_starts"]) == [8]
    assert "rate ~ lognormal(0, 0.3);" in fit.program
    assert list(fit.selection.table["best"]) == [True, False] and len(fit.selection.scores) == 4
    assert list(fit.tree_weights()["weight"]) == [0.5, 0.5]
    assert not fit.draws["sample_stats"]["diverging"][0, 0]
    assert fit.summary()["r_hat"]["rate"] == pytest.approx(1.009, abs=1e-3)


@pytest.mark.parametrize(
    ("method", "n_rows", "last_mean"),
    [
        ("summary", 15, 1.0112691404),
        ("cutpoints", 2, 0.6906641141),
        ("variance_shares", 10, 0.3916060515),
        ("factors", 16, 0.7121090157),
        ("ancestral", 42, 0.6216886455),
        ("impute", 6, 0.6628302189),
    ],
)
def test_it_gives_the_numbers_that_it_gave_when_written(fit, method, n_rows, last_mean):
    table = getattr(fit, method)()
    assert (len(table), table["mean"].iloc[-1]) == (n_rows, pytest.approx(last_mean, rel=1e-8))
