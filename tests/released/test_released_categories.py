"""Release 0.1.0 gave a category's levels no thresholds. Its files keep that model and its folds."""

import json
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released import calls
from released.calls import read_json
from released.internals import hidden_cells, repeat_code, repeat_command
from released.results import assert_same_results
from released.test_released_files import stamps

import pystanpfa as pfa

pytestmark = pytest.mark.filterwarnings(
    "ignore::pystanpfa.ConvergenceWarning", "ignore:Label", "ignore:A rival mode"
)
FROZEN = Path(__file__).parent / "0.1.0" / "categories"
RUN = json.loads((FROZEN / "run_command.json").read_text())
KEPT = "keeps that model and its folds"


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FROZEN, tmp_path / "copy"))


def load(**options):
    return pfa.load("traits.csv", "tree.nwk", categorical="diet", **options)


@pytest.fixture(scope="module")
def last_fold():
    """The scores of the fold that the frozen runs did not begin, under the old model."""
    files = FROZEN / "traits.csv", FROZEN / "tree.nwk"
    plain = pfa.load(*files, categorical="diet", plain_levels=True)
    return pfa.select(plain, **calls.SELECT, warmup=20).scores.query("fold == 3")["score"].tolist()


def test_a_fit_and_an_export_give_the_releases_numbers():
    pfa.read_fit("fit.nc").save("again.nc")
    for name in ("fit.nc", "again.nc"):
        fit = pfa.read_fit(name)
        assert_same_results(fit, read_json("fit.json"))
        assert fit.thresholds().empty and fit.draws.attrs["format_version"] == 1
    exported = pfa.from_cmdstan("exports/independent")
    assert_same_results(exported, read_json("exports/independent.json"))


def test_plain_levels_have_the_releases_traits_and_folds():
    plain = load(plain_levels=True)
    assert plain.traits == pfa.read_fit("fit.nc").data.traits
    assert load().trait_names == plain.trait_names
    assert hidden_cells(plain, 3, 5, None) == read_json("folds.json")


def test_the_command_and_the_code_repeat_the_old_model(command):
    old = pfa.read_fit("fit.nc")
    words = shlex.split(repeat_command(old))
    assert command(*words[1:], "--no-report", "--jobs", "1").status == calls.NOT_CONVERGED
    shutil.copy("fit.nc", "posterior.nc")
    made = {}
    exec(repeat_code(old), made)
    by_command = pfa.read_fit("repeat")
    assert by_command.data.traits == made["fit"].data.traits == old.data.traits
    assert by_command.summary().equals(made["fit"].summary())


def test_the_report_says_which_model_it_was(command):
    result = command("report", "finished")
    page = Path("finished/report.html").read_text(encoding="utf-8")
    assert "unrelated binary traits" in result.err and "unrelated binary traits" in page
    assert "run config.toml --plain-levels --out repeat" in page


@pytest.mark.parametrize(
    "words",
    [
        ["run", "half_finished/config.toml"],
        [*RUN, "--out", "half_finished"],
        [*RUN, "--out", "half_finished", "--overwrite"],
    ],
    ids=["config", "flags", "overwrite"],
)
def test_a_half_finished_run_ends_as_the_release_would_have(words, command, last_fold):
    before = stamps(Path("half_finished").glob(".pystanpfa/fits/*"))
    result = command(*words)
    assert result.status == calls.NOT_CONVERGED and KEPT in result.err, result.err
    assert len(before) == 4 and stamps(before) == before
    assert pfa.read_fit("half_finished").data.has_plain_levels
    # The fits that were left are those of an unbroken run of the old model.
    scores = pd.read_csv("half_finished/selection.csv").query("fold == 3")["score"]
    assert scores.tolist() == pytest.approx(last_fold)
    if words[1] != "half_finished/config.toml":
        assert tomllib.loads(Path("half_finished/config.toml").read_text())["plain_levels"] is True


def test_a_finished_run_stays_unless_it_is_overwritten(command):
    before = stamps([Path("finished/posterior.nc")])
    assert "was finished" in command(*RUN, "--out", "finished").err
    assert stamps(before) == before
    assert KEPT not in command(*RUN, "--out", "finished", "--overwrite").err
    assert pfa.read_fit("finished").data.categories


def test_another_run_is_refused_for_what_differs_or_starts_with_thresholds(command):
    words = [*RUN, "--out", "half_finished", "--statistic", "mse"]
    assert "settings: statistic was clpd and is now mse. " in command(*words).err
    assert KEPT not in command(*words, "--overwrite").err
    assert pfa.read_fit("half_finished").data.categories


def test_a_half_finished_selection_keeps_its_model():
    before = stamps(Path("half_selected").glob("*.npz"))
    choice = pfa.select(load(), **calls.SELECT, folder="half_selected")
    assert len(before) == 3 and stamps(before) == before
    assert any(KEPT in note for note in choice.notes) and choice.data.has_plain_levels
    unbroken = pfa.select(load(plain_levels=True), **calls.SELECT).scores
    is_new = unbroken["fold"] == 3
    assert choice.scores[is_new].equals(unbroken[is_new])
    assert np.allclose(choice.scores["score"][:1], pd.read_csv("selection.csv")["score"][:1])


def test_a_half_finished_fit_to_pooled_trees_keeps_its_model(command):
    result = command(*calls.POOLED.split(), "--out", "half_pooled")
    assert result.status == calls.NOT_CONVERGED and KEPT in result.err, result.err
    assert pfa.read_fit("half_pooled").data.has_plain_levels
