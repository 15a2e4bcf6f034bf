"""Code written for a release goes on working. The interface may only grow."""

import json
from pathlib import Path

import pytest
from released import freeze, surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def test_the_first_release_is_kept():
    assert "0.1.0" in [release.name for release in RELEASES]


@each_release
@pytest.mark.parametrize("part", ["python", "commands", "stan"])
def test_nothing_public_has_gone_or_changed(release, part):
    earlier = json.loads((release / "interface.json").read_text())[part]
    assert earlier
    assert list(surface.breaks(earlier, surface.describe()[part])) == []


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
    data = freeze.load(release / "traits.csv", release / "tree.nwk")
    cases = json.loads((release / "folds.json").read_text())
    assert cases
    for case in cases:
        assert freeze.hidden_cells(data, **case["asked"]) == case["cells"]
