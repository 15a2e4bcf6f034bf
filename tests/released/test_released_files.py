"""What a release wrote can still be read, resumed and run. `freeze.py` made the files."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released import freeze

import pystanpfa as pfa

pytestmark = pytest.mark.filterwarnings(
    "ignore::pystanpfa.ConvergenceWarning", "ignore:Label", "ignore:A rival mode"
)
HERE = Path(__file__).parent


def each(pattern):
    paths = sorted(HERE.glob(f"[0-9]*/{pattern}"))
    assert paths, f"No release has {pattern}."
    return pytest.mark.parametrize("path", paths, ids=lambda x: x.relative_to(HERE).as_posix())


def assert_includes(now, then):
    if isinstance(then, dict):
        for name, value in then.items():
            assert_includes(now[name], value)
    else:
        assert json.loads(json.dumps(now)) == then


def assert_same_results(fit, then):
    """Rows are found by their labels, so that new rows, columns and variables do no harm."""
    assert_includes(fit.model.to_dict(), then["model"])
    assert (fit.seed, fit.converged) == (then["seed"], then["converged"])
    for name, shape in then["shapes"].items():
        assert list(fit.draws["posterior"][name].shape) == shape
    for method, rows in then["tables"].items():
        table = freeze.table_of(fit, method)
        for row in rows:
            found = table
            for name, label in row["labels"].items():
                found = found[found[name].map(str) == label]
            assert len(found) == 1, (method, row["labels"])
            numbers = {name: found[name].item() for name in row["numbers"]}
            assert numbers == pytest.approx(row["numbers"], rel=1e-6, abs=1e-9), (method, row)


@each("fits/*.nc")
def test_a_saved_fit_gives_the_releases_numbers(path):
    fit, then = pfa.read_fit(path), json.loads(path.with_suffix(".json").read_text())
    assert_same_results(fit, then)
    assert set(then["warnings"]) <= set(fit.warnings)
    assert fit.versions["pystanpfa"] == path.parents[1].name


@each("fits/trees_pooled.nc")
def test_a_saved_fit_can_be_saved_again(path, tmp_path):
    pfa.read_fit(path).save(tmp_path / "again.nc")
    then = json.loads(path.with_suffix(".json").read_text())
    assert_same_results(pfa.read_fit(tmp_path / "again.nc"), then)


@each("exports/*.json")
def test_an_export_and_its_draws_are_read_back(path):
    assert_same_results(pfa.from_cmdstan(path.with_suffix("")), json.loads(path.read_text()))


@each("programs/*.stan")
def test_a_users_copy_of_a_program_has_the_same_posterior(path):
    release = path.parents[1]
    now = freeze.estimates_by(path, freeze.load(release / "traits.csv", release / "tree.nwk"))
    for name, then in json.loads(path.with_suffix(".json").read_text()).items():
        gap = np.subtract(now[name]["mean"], then["mean"])
        assert (abs(gap) < 5 * np.hypot(now[name]["mcse"], then["mcse"])).all(), name


@pytest.fixture(params=["config", "flags"])
def resume(request, path, command, tmp_path, monkeypatch):
    """Resumes a copy of the run at `path`, from its config.toml or with its first command."""
    shutil.copytree(path, tmp_path / path.name)
    for name in ("traits.csv", "tree.nwk"):
        shutil.copy(path.parent / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    if request.param == "config":
        return lambda: command("run", f"{path.name}/config.toml")
    words = json.loads((path.parent / "run_command.json").read_text())
    return lambda: command(*words, "--out", path.name)


def stamps(paths):
    """A file that is written again has a new time, even if its bytes are the same."""
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def fold_fits(folder):
    return sorted(Path(folder).glob(".pystanpfa/fits/fold-*-model-*.npz"))


@each("finished")
def test_a_finished_run_is_not_fitted_again(path, resume):
    kept = [*fold_fits("finished"), Path("finished/posterior.nc"), Path("finished/selection.csv")]
    before = stamps(kept)
    result = resume()
    assert result.status == freeze.NOT_CONVERGED and "was finished" in result.err, result.err
    assert len(kept) == 8 and stamps(kept) == before


@each("half_finished")
def test_a_half_finished_run_does_only_what_is_left(path, resume):
    kept = fold_fits("half_finished")
    before = stamps(kept)
    result = resume()
    assert result.status == freeze.NOT_CONVERGED, result.err
    assert len(kept) == 3 and stamps(kept) == before
    assert len(fold_fits("half_finished")) == 6
    now, then = (
        pd.read_csv(folder / "selection.csv").set_index(["fold", "n_factors"])["score"]
        for folder in (Path("half_finished"), path.with_name("finished"))
    )
    assert now.index.equals(then.index) and np.isfinite(now).all()
    for file in kept:
        key = tuple(map(int, re.findall(r"\d+", file.name)))
        assert now[key] == then[key]
    assert pfa.read_fit("half_finished/posterior.nc").seed == 5


@each("interface.json")
def test_no_file_names_a_folder_of_the_machine_that_made_it(path):
    files = [file for file in path.parent.rglob("*") if file.is_file()]
    absolute = re.compile(rb"/(tmp|work|root|home|Users)/")
    assert [file for file in files if absolute.search(file.read_bytes())] == []
