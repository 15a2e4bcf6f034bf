"""Rewrite the figures from BEAST that the tests of the tree's inference are held to."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from pystanpfa.base.files import atomic_path

from .beast_joint import stored_run
from .beast_points import fixed_points
from .results import Results
from .sequence_cases import CASES, RUNS

FILE = Path(__file__).parent.parent / "tests" / "phylogeny" / "beast.json"
_ABOUT = (
    "Written by `python -m benchmarks reference`. Nodes are numbered as in a Tree, and a rate is "
    "that of the branch above its node. BEAST's gamma quantiles are good to about 1e-8, so its "
    "own category_rates are given."
)
_KEPT = ("data", "version", "states", "draws", "ess", "parameters", "clades")


def write_reference(results: Results, class_path: str | None, file: Path = FILE) -> list[str]:
    """Rewrite the stored posteriors and, given BEAST, the fixed points. Name those rewritten."""
    figures = json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}
    points = fixed_points(class_path) if class_path else {}
    runs = {name: case.reference for name, case in CASES.items()}
    runs |= {name: name for name, run in RUNS.items() if not run.traits}
    posteriors = {
        name: _shortened({key: record[key] for key in _KEPT})
        for name, run in runs.items()
        if (record := stored_run(run, results))
    }
    figures |= (
        {"about": _ABOUT} | points | {"posteriors": figures.get("posteriors", {}) | posteriors}
    )
    with atomic_path(file) as path:
        path.write_text(_json(figures) + "\n", encoding="utf-8")
    return [*points, *posteriors]


def _shortened(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _shortened(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_shortened(item) for item in value]
    return float(f"{value:.{8 if abs(value) > 1000 else 5}g}") if type(value) is float else value


def _json(value: Any, indent: str = "") -> str:
    """A line for each entry that has no dictionary inside it."""
    flat, deeper = json.dumps(value), indent + " "
    if "{" not in flat[1:]:
        return flat
    if isinstance(value, list):
        lines = [deeper + _json(item, deeper) for item in value]
    else:
        lines = [f"{deeper}{json.dumps(key)}: {_json(item, deeper)}" for key, item in value.items()]
    return f"{flat[0]}\n" + ",\n".join(lines) + f"\n{indent}{flat[-1]}"
