"""`pystanpfa run`, as a user meets it."""

import errno
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.cli import main
from pystanpfa.cli.folder import OutputFolder
from pystanpfa.inference.execution import Store
from pystanpfa.io.writers import write_trees

pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.errors.ConvergenceWarning")
FILES = ["run", "traits.csv", "tree.nwk"]
QUICK = [*FILES, "--factors", "1-2", "--folds", "3", "--draws", "30", "--no-report"]
SEEDED = [*QUICK, "--seed", "5"]
NOT_CONVERGED = 3


@pytest.fixture(scope="module")
def finished(small, tmp_path_factory):
    """A project whose folder "unbroken" holds a finished run."""
    project = tmp_path_factory.mktemp("project")
    small.table.to_csv(project / "traits.csv")
    write_trees(project / "tree.nwk", [small.tree])
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(project)
        assert main([*SEEDED, "--out", "unbroken"]) == NOT_CONVERGED
    return project


@pytest.fixture(autouse=True)
def in_a_copy(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "moved"))


def assert_same_numbers(folder, other="unbroken"):
    for name in ("selection.csv", "loadings.csv", "factors.csv", "imputed.csv"):
        assert Path(folder, name).read_bytes() == Path(other, name).read_bytes()


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def kept_fits(folder):
    return list(OutputFolder(Path(folder)).work.glob("fold-*.npz"))


def test_a_run_is_select_and_then_fit():
    choice = pfa.select(pfa.load(*FILES[1:]), [1, 2], folds=3, seed=5, progress=False)
    pd.testing.assert_frame_equal(pd.read_csv("unbroken/selection.csv"), choice.scores)
    saved, fit = pfa.read_fit("unbroken/posterior.nc"), choice.fit(draws=30, progress=False)
    assert np.array_equal(*(each.draws["posterior"]["loadings"] for each in (saved, fit)))
    assert saved.selection.table["best"].tolist() == [False, True]


def test_the_config_repeats_a_run_that_had_no_seed(command):
    options = ["--prior", "shrinkage", "--factors", "2", "--strength", "3,30", "--spacing", "0.7"]
    options += ["--process", "bm,eb", "--mean-decay", "2", "--exclude", "trait_1", "--folds", "2"]
    options += ["--statistic", "mse", "--draws", "10", "--fold-draws", "10", "--warmup", "10"]
    assert command(*FILES, *options, "--no-report", "--out", "first").status == NOT_CONVERGED
    assert command("run", "first/config.toml", "--out", "second").status == NOT_CONVERGED
    assert_same_numbers("first", "second")
    assert Path("first/config.toml").read_text() == Path("second/config.toml").read_text()
    assert pd.read_csv("first/selection.csv")["process"].tolist() == ["bm"] * 4 + ["eb"] * 4


def test_a_finished_run_is_left_alone_but_can_gain_its_report(command):
    Path("unbroken/loadings.csv").write_text("edited")
    before = snapshot("unbroken")
    for words in ([*QUICK, "--out", "unbroken"], ["run", "unbroken/config.toml"]):
        result = command(*words)
        assert result.status == NOT_CONVERGED and "was finished" in result.err
        assert snapshot("unbroken") == before
    command(*[word for word in QUICK if word != "--no-report"], "--out", "unbroken")
    assert Path("unbroken/report.html").exists()
    assert Path("unbroken/figures/selection.png").exists()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--seed", "6", "--folds", "2"], "seed was 5 and is now 6; folds was 3 and is now 2."),
        (["--exclude", "trait_1"], "the traits differ"),
        (["--draws", "40"], "draws was 30 and is now 40"),
        (["--overwrite", "--factors", "7"], "only 6 traits"),
        (["--overwrite", "--factors", "3-1"], "not a number of factors"),
        (["--overwrite", "--strength", "5"], "--prior shrinkage"),
        (["--overwrite", "--labels", "absent.csv"], "absent.csv"),
        (["--overwrite", "--draws", "0"], "draws"),
    ],
)
def test_other_settings_and_bad_input_change_nothing(command, more, message):
    before = snapshot("unbroken")
    result = command(*QUICK, *more, "--out", "unbroken")
    assert result.status == 2 and message in result.err
    assert snapshot("unbroken") == before


def test_overwrite_starts_afresh_and_one_model_needs_no_selection(command):
    Path("unbroken/notes.txt").write_text("mine")
    words = [*FILES, "--factors", "1", "--draws", "10", "--no-report", "--overwrite"]
    assert "without cross-validation" in command(*words, "--out", "unbroken").err
    assert pfa.read_fit("unbroken/posterior.nc").model.n_factors == 1
    assert Path("unbroken/selection.csv").read_text() == "n_factors,strength,fold,score\n"
    assert Path("unbroken/notes.txt").exists() and not kept_fits("unbroken")


def test_the_old_result_stays_until_the_new_one_is_ready(command, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    old = {path: path.read_bytes() for path in Path("unbroken").glob("*.*") if path.is_file()}
    words = [*QUICK, "--seed", "6", "--out", "unbroken"]
    with monkeypatch.context() as patch:
        patch.setattr("pystanpfa.cli.run.fit_model", interrupted)
        assert command(*words, "--overwrite").status == 130
    assert {path: path.read_bytes() for path in old} == old
    assert "6 of 6 kept" in command(*words).err
    assert pfa.read_fit("unbroken/posterior.nc").seed == 6
    assert "seed = 6" in Path("unbroken/config.toml").read_text()


def test_a_folder_in_use_or_of_other_files_is_refused(command):
    with OutputFolder(Path("unbroken"), resume=True):
        assert "another run" in command(*SEEDED, "--out", "unbroken").err
    assert "already holds" in command(*SEEDED, "--out", ".").err


@pytest.mark.parametrize("when", ["fold", "posterior", "tables"])
def test_a_full_disk_is_survived(command, monkeypatch, when):
    put = Store.put

    def full(*arguments, **options):
        if when == "fold" and len(kept_fits("broken")) < 2:
            return put(*arguments)
        raise OSError(errno.ENOSPC, "No space left on device")

    target = {
        "fold": "pystanpfa.inference.execution.Store.put",
        "posterior": "pystanpfa.fits.Fit.save",
        "tables": "pystanpfa.report.outputs.write_outputs",
    }
    with monkeypatch.context() as patch:
        patch.setattr(target[when], full)
        assert "No space left" in command(*SEEDED, "--out", "broken").err
    result = command(*QUICK, "--out", "broken")
    assert f"{2 if when == 'fold' else 6} of 6 kept" in result.err
    assert_same_numbers("broken")


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_a_stopped_run_resumes_to_the_same_numbers(command, name, status):
    words = [*SEEDED, "--folds", "15", "--jobs", "2"]
    with subprocess.Popen(
        [sys.executable, "-m", "pystanpfa", *words, "--out", "broken"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not kept_fits("broken"):
            time.sleep(0.002)
        process.send_signal(getattr(signal, name))
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == status
    assert 0 < len(kept_fits("broken")) < 30
    assert "kept from an earlier run" in command(*words, "--out", "broken").err
    command(*words, "--out", "whole")
    assert_same_numbers("broken", "whole")


def test_aquilegias_instructions_choose_two_factors(command, shared):
    result = command("run", shared / "data/aquilegia/aquilegia_pfa.xml", "--no-report")
    assert result.status == 0
    fit = pfa.read_fit("aquilegiaBinary/posterior.nc")
    assert fit.model.n_factors == 2 and fit.data.discrete.sum() == 4
