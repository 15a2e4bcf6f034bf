"""What a release wrote can still be read, resumed and run. `freeze.py` made the files."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from released import calls, programs
from released.calls import each, read_json, release_of
from released.results import NUMBERS, assert_same_results

import pystanpfa as pfa

# The fits are short, and some were made for their warnings.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_has_the_arrays_of(fit, path):
    """Every array that xarray finds in the file, with its labels."""
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        assert "posterior" in stored.children
        for group in stored.children.values():
            for name, array in group.data_vars.items():
                xr.testing.assert_equal(fit.draws[group.name][name], array)


def assert_is_whole(fit, path):
    then = read_json(path.with_suffix(".json"))
    assert_same_results(fit, then)
    assert_has_the_arrays_of(fit, path)
    assert [text for text in fit.warnings if text in then["warnings"]] == then["warnings"]
    # The first release's folder is named for its version.
    release = release_of(path)
    version = read_json(release / "interface.json").get("version", release.name)
    assert fit.versions["pystanpfa"] == version


@each("fits/*.nc")
def test_a_saved_fit_opens_whole(path):
    assert_is_whole(pfa.read_fit(path), path)


@each("fits/trees_pooled.nc", "fits/default_individuals.nc", "fits/mixed*.nc", "fits/warned*.nc")
def test_a_saved_fit_can_be_saved_again(path, tmp_path):
    pfa.read_fit(path).save(tmp_path / "again.nc")
    assert_is_whole(pfa.read_fit(tmp_path / "again.nc"), path)


@each("fits/warned_program.nc")
def test_a_saved_fit_keeps_the_users_program(path):
    assert "tree_log_likelihood /= 2;" in pfa.read_fit(path).program


@each("fits/mixed_realized.nc", "fits/procrustes.nc", "fits/warned_converged.nc")
def test_a_saved_rotation_can_be_undone(path):
    plain = pfa.read_fit(path).rotate("svd")
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        before = stored["unrotated/loadings"].values
    np.testing.assert_array_equal(plain.draws["posterior/loadings"], before)
    assert not any("rotated loadings" in text for text in plain.warnings)


@each("exports/*.json")
def test_an_export_and_its_draws_are_read_back(path):
    assert_same_results(pfa.from_cmdstan(path.with_suffix("")), read_json(path))


@each("plain_draws.json")
def test_draws_of_plain_cmdstan_are_read_back(path, monkeypatch):
    monkeypatch.chdir(path.parent)  # The data record the paths that they were loaded from.
    fit = pfa.read_cmdstan(path.stem, calls.load("errors"), 1)
    assert_same_results(fit, read_json(path))


@each("programs/*.stan")
def test_a_users_copy_of_a_program_has_the_same_posterior(path):
    then = read_json(path.with_suffix(".json"))
    fit = programs.call(pfa.fit, path, release_of(path), **programs.LONGER)
    assert not any("changes the likelihood" in text for text in fit.warnings)
    for name, now in programs.estimates_of(fit, then).items():
        gap = np.subtract(now["mean"], then[name]["mean"])
        assert (abs(gap) <= 5 * np.hypot(now["mcse"], then[name]["mcse"])).all(), name


@each("densities/*.json")
@pytest.mark.parametrize("data", ["stored", "new"])
def test_a_users_copy_of_a_program_has_the_same_density(path, data):
    """With today's includes, on the data that the user stored and on those of today's stan_data."""
    release = release_of(path)
    program = release / "programs" / f"{path.stem}.stan"
    then = read_json(path)
    values = then["data"] if data == "stored" else programs.call(pfa.stan_data, program, release)
    now = programs.log_densities(programs.compiled(program, values), then["points"])
    # Versions of Stan may leave out different constants.
    np.testing.assert_allclose(np.diff(now), np.diff(then["log_densities"]), rtol=0, atol=1e-7)


@pytest.fixture
def in_a_copy(path, tmp_path, monkeypatch):
    """Works beside a copy of the folder at `path`, with the inputs that lie beside that."""
    shutil.copytree(path, tmp_path / path.name)
    for file in filter(Path.is_file, path.parent.iterdir()):
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["config", "flags"])
def resume(request, path, command, in_a_copy):
    """Resumes a copy of the run at `path`, from its config.toml or with its first command."""
    if request.param == "config":
        return lambda: command("run", f"{path.name}/config.toml")
    return lambda: command(*read_json("run_command.json"), "--out", path.name)


def stamps(paths):
    """A file that is written again has a new time, even if its bytes are the same."""
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def fold_fits(folder):
    return sorted(Path(folder).glob("**/fold-*-model-*.npz"))


def assert_kept_scores(now, then, files):
    """The scores are listed model by model, and each has three folds."""
    assert len(now) == len(then) == 6 and np.isfinite(now).all()
    for file in files:
        fold, model = map(int, re.findall(r"\d+", file.name))
        row = 3 * (model - 1) + fold - 1
        assert now[row] == then[row]


@each("finished", "mixed/finished")
def test_a_finished_run_is_not_fitted_again(path, resume):
    kept = [*fold_fits("finished"), Path("finished/posterior.nc"), Path("finished/selection.csv")]
    before = stamps(kept)
    result = resume()
    assert result.status == calls.NOT_CONVERGED and "was finished" in result.err, result.err
    assert len(kept) == 8 and stamps(kept) == before


@each("finished", "mixed/finished")
def test_a_finished_run_gives_its_tables_again(path, in_a_copy, command):
    assert_has_the_arrays_of(pfa.read_fit("finished"), path / "posterior.nc")
    tables = [file for file in path.glob("*.csv") if file.name != "selection.csv"]
    assert tables
    for file in tables:
        Path("finished", file.name).unlink()
    result = command("report", "finished", "--figure-format", "png")
    assert result.status == calls.NOT_CONVERGED, result.err
    for file in tables:
        then = pd.read_csv(file)
        now = pd.read_csv(Path("finished", file.name))
        assert list(now)[: then.shape[1]] == list(then), file.name
        numbers = [name for name in then if name in NUMBERS]
        if numbers and len(then):
            labels = then.columns[: then.columns.get_loc(numbers[0])]
            found = then[labels].merge(now, how="left")
            np.testing.assert_allclose(found[numbers], then[numbers], 1e-5, 1e-9, err_msg=file.name)


@each("half_finished", "mixed/half_finished")
def test_a_half_finished_run_does_only_what_is_left(path, resume):
    kept = fold_fits("half_finished")
    before = stamps(kept)
    result = resume()
    assert result.status == calls.NOT_CONVERGED, result.err
    assert len(kept) == 3 and stamps(kept) == before
    assert len(fold_fits("half_finished")) == 6
    now = pd.read_csv("half_finished/selection.csv")
    then = pd.read_csv(path.with_name("finished") / "selection.csv")
    assert list(now)[: then.shape[1]] == list(then)
    assert now[["n_factors", "fold"]].equals(then[["n_factors", "fold"]])
    assert_kept_scores(now["score"], then["score"], kept)
    fit = pfa.read_fit("half_finished")
    assert fit.seed == 5
    assert fit.model.mixed == pfa.read_fit(path.with_name("finished")).model.mixed


@each("half_selected")
def test_a_half_finished_selection_does_only_what_is_left(path, in_a_copy):
    kept = fold_fits(path.name)
    before = stamps(kept)
    choice = pfa.select(calls.load("every_kind"), model="mixed", folder=path.name, **calls.SELECT)
    assert len(kept) == 3 and stamps(kept) == before
    then = read_json("half_selected.json")
    assert_kept_scores(choice.scores["score"], then["scores"], kept)
    for name, columns in then["columns"].items():
        assert list(getattr(choice, name))[: len(columns)] == columns


@each("half_pooled")
def test_a_half_finished_fit_to_pooled_trees_does_only_what_is_left(path, in_a_copy, command):
    result = command(*read_json("half_pooled.json")["command"].split(), "--out", path.name)
    assert result.status == calls.NOT_CONVERGED, result.err
    assert "1 of 2 kept" in result.err
    assert pfa.read_fit(path.name).tree_weights()["weight"].tolist() == [0.5, 0.5]


@each("half_sequences")
def test_a_half_finished_fit_with_sequences_keeps_its_draws(path, in_a_copy, command):
    then = read_json("half_sequences.json")
    result = command(*then["command"].split(), "--out", path.name)
    assert result.status == calls.NOT_CONVERGED, result.err
    heights = pfa.read_fit(path.name).draws["posterior/tree_height"].values
    assert heights.shape == (2, 50)
    np.testing.assert_array_equal(heights[:, :25], then["tree_height"])


@each("interface.json")
def test_no_file_names_a_folder_of_the_machine_that_made_it(path):
    files = [file for file in path.parent.rglob("*") if file.is_file()]
    absolute = re.compile(rb"/(tmp|work|root|home|Users)/")
    assert [file for file in files if absolute.search(file.read_bytes())] == []
