"""A file holds what a user's term said and drew, and never its code."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from terms.group_noise import GroupNoise

import pystanpfa as pfa
from pystanpfa.model.own_terms import identity_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = pfa.simulate(12, 2, 1, model="mixed", missing=0.2, seed=1).data
TERM = GroupNoise(tuple(DATA.taxa[:5]))
BRIEF = {"chains": 1, "draws": 20, "warmup": 10, "seed": 1, "jobs": 1}


@pytest.fixture(scope="module")
def fit():
    return pfa.fit(DATA, 1, terms=[TERM], **BRIEF)


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    saved = tmp_path_factory.mktemp("fit") / "posterior.nc"
    fit.save(saved)
    return saved


def test_without_the_term_the_draws_are_all_there(fit, path):
    read = pfa.read_fit(path)
    pd.testing.assert_frame_equal(read.summary(), fit.summary())
    pd.testing.assert_frame_equal(read.loadings("raw"), fit.loadings("raw"))
    xr.testing.assert_equal(read.draws["posterior"], fit.draws["posterior"])
    assert read.model.terms[0].describe(DATA) == TERM.describe(DATA)
    assert (read._record.modes[0]["noise_ratio"] == fit._record.modes[0]["noise_ratio"]).all()
    assert (read.converged, read.warnings) == (fit.converged, fit.warnings)


@pytest.mark.parametrize("result", ["impute", "ancestral", "term_tables", "variance_shares"])
def test_what_needs_the_term_says_so(path, result):
    with pytest.raises(pfa.InputError, match=r'needs the term "group noise".*terms=\[\.\.\.\]'):
        getattr(pfa.read_fit(path), result)()


def test_the_command_line_says_so_too_and_writes_nothing(path, command, tmp_path):
    shutil.copy(path, tmp_path)
    done = command("report", tmp_path)
    assert done.status == 2 and 'needs the term "group noise"' in done.err
    assert not list(tmp_path.rglob("*.csv"))


def test_it_can_be_saved_again_without_the_term(fit, path, tmp_path):
    pfa.read_fit(path).save(tmp_path / "copy.nc")
    copy = pfa.read_fit(tmp_path / "copy.nc", terms=[TERM])
    pd.testing.assert_frame_equal(copy.impute(), fit.impute())


def test_opening_imports_nothing_that_the_file_names(path, tmp_path):
    with xr.open_datatree(path) as stored:
        text = json.dumps({name: str(value) for name, value in stored.attrs.items()})
    assert "group noise" in text and "group_noise" not in text and "GroupNoise" not in text
    code = (
        "import sys, pystanpfa; fit = pystanpfa.read_fit(sys.argv[1]); fit.summary();"
        "print([name for name in sys.modules if 'group_noise' in name])"
    )
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, "[]"), done.stderr


def test_only_a_fit_with_such_a_term_has_the_newer_format(path, tmp_path):
    pfa.fit(DATA, 1, model="mixed", **BRIEF).save(tmp_path / "plain.nc")
    for file, version in ((path, 3), (tmp_path / "plain.nc", 2)):
        with xr.open_datatree(file) as stored:
            assert stored.attrs["format_version"] == version


def test_another_term_in_its_place_is_refused(path):
    with pytest.raises(pfa.InputError, match=r'other settings \("log_sd"\)'):
        pfa.read_fit(path, terms=[replace(TERM, log_sd=1.0)])

    class Other(GroupNoise):
        name = "other"

    with pytest.raises(pfa.InputError, match='has no term "other"'):
        pfa.read_fit(path, terms=[Other(TERM.taxa)])


def test_settings_differ_if_their_labels_do():
    values = pd.Series([1.0, 2.0], ["a", "b"])
    settings = [values, values.set_axis(["b", "a"]), values.to_frame("x"), values.to_frame("y")]
    settings += [
        Path("a"),
        Path("b"),
        stats.norm(0, 1),
        stats.norm(0, 2),
        pfa.Gamma(1),
        pfa.Gamma(2),
    ]
    found = [json.dumps(identity_of(replace(TERM, log_sd=each))) for each in settings]
    assert len(set(found)) == len(settings)


def test_a_folder_of_folds_is_not_resumed_with_another_term(tmp_path):
    options = BRIEF | {"folds": 2, "folder": tmp_path}
    first = pfa.select(DATA, [0], terms=[TERM], **options)
    pd.testing.assert_frame_equal(pfa.select(DATA, [0], terms=[TERM], **options).table, first.table)
    with pytest.raises(pfa.InputError, match="terms"):
        pfa.select(DATA, [0], terms=[replace(TERM, log_sd=1.0)], **options)


def test_a_report_replaces_nothing_unless_asked(fit, tmp_path):
    (tmp_path / "loadings.csv").write_text("mine")
    with pytest.raises(pfa.InputError, match="is not empty"):
        fit.write_report(tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
