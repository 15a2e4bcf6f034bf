"""The time from a raw TPS file to a report."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

from pystanpfa import datasets

from .results import Record
from .targets import Target, whole_fit_of


def _snakes(folder: Path) -> list[str]:
    files = datasets.fetch("snake-heads")
    return [str(files.traits), str(files.tree), "--specimens", str(files.specimens)]


CASES = {
    "snake-heads": Target(
        "240 snakes' heads, from the TPS file to the report, K = 3",
        whole_fit_of(_snakes, "--factors 3", 60),
    ),
}
QUICK = tuple(CASES)


def measure_case(name: str) -> Record:
    with TemporaryDirectory() as folder:
        return CASES[name].measure(Path(folder))
