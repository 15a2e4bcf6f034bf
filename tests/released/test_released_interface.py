"""Code written for a release goes on working. The interface may only grow."""

from functools import cache

import pytest
from released import calls, surface
from released.calls import RELEASES, each, read_json
from released.internals import hidden_cells
from released.results import assert_includes

import pystanpfa as pfa

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
# The first release's interface has neither its Stan files nor the fields of a fit's parts.
LATER = [release for release in RELEASES if release.name != "0.1.0"]
each_later_release = pytest.mark.parametrize("release", LATER, ids=lambda path: path.name)


def test_the_releases_are_kept():
    assert {"0.1.0", "73be88f"} <= {release.name for release in RELEASES}


def assert_nothing_breaks(release, part):
    earlier = read_json(release / "interface.json")[part]
    assert earlier
    assert list(surface.breaks(earlier, surface.describe()[part])) == []


@each_release
@pytest.mark.parametrize("part", ["python", "commands", "stan"])
def test_nothing_public_has_gone_or_changed(release, part):
    assert_nothing_breaks(release, part)


@each_later_release
def test_no_stan_file_has_gone(release):
    assert_nothing_breaks(release, "stan_files")


@each_later_release
def test_a_fits_parts_keep_their_fields(release):
    fields = read_json(release / "interface.json")["fields"]
    assert "model.mixed.own_scale" in fields
    read = cache(pfa.read_fit)
    for name, file in fields.items():
        fit = read(release / file)
        assert surface.reach(fit, name.rpartition(".")[0]) is not None, name
        surface.reach(fit, name)  # Raises if the field is gone.


@each("fits/default_*.json")
def test_a_call_with_no_model_fits_the_one_that_it_did(path):
    data = calls.load(path.stem.removeprefix("default_"), calls.release_of(path))
    fit = pfa.fit(data, 2, **calls.QUICK)
    then = read_json(path)
    assert_includes(fit.model.to_dict(), then["model"])
    assert (fit.model.mixed is None) == ("mixed" not in then["model"])
    assert set(then["shapes"]) <= set(fit.draws["posterior"])
    assert set(then["shown"]["settings"]) <= set(fit.settings)


@each("fits/default_plain.json")
def test_a_command_or_a_selection_with_no_model_has_the_papers(path, command, tmp_path):
    release = calls.release_of(path)
    files = release / "traits.csv", release / "tree.nwk"
    command(
        "fit", *files, "--factors", 2, "--draws", 10, *calls.SAMPLING.split(), "--out", tmp_path
    )
    choice = pfa.select(calls.load("plain", release), **calls.SELECT)
    for model in (pfa.read_fit(tmp_path).model, choice.best):
        assert model.mixed is None
        assert_includes(model.to_dict() | {"n_factors": 2}, read_json(path)["model"])


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, ""),
        (lambda a=0, b=1, c=2: None, ""),
        (lambda a, b=1: None, "f has lost c"),
        (lambda a, b=1, *, c=3: None, "f: the default of c was 2, not 3"),
        (lambda a, b=1, *, c: None, "f: the default of c was 2, not None"),
        (lambda a, new=0, b=1, *, c=2: None, "f: the position of b was 1, not 2"),
        (lambda a, *, b=1, c=2: None, "f: the position of b was 1, not None"),
        (lambda a, /, b=1, *, c=2: None, "f: the by_name of a was True, not None"),
        (lambda a, b=1, *, c=2, new: None, "f now requires new"),
    ],
)
def test_the_comparison_tells_additions_from_breaks(later, message):
    earlier = surface.members("f", lambda a, b=1, *, c=2: None)
    assert "; ".join(surface.breaks(earlier, surface.members("f", later))) == message
    assert list(surface.breaks(earlier, {})) == ["f is gone"]


@each_release
def test_a_seed_gives_the_same_folds(release):
    data = calls.load("plain", release)
    cases = read_json(release / "folds.json")
    assert cases
    for case in cases:
        assert hidden_cells(data, **case["asked"]) == case["cells"]
