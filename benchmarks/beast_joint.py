"""Running BEAST on sequences, and storing its draws."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.data.tree import Tree
from pystanpfa.io.trees.reader import read_trees

from .beast import SCREEN_FILE, Stretch, sample, timed_rows, version_in
from .beast_joint_xml import COLUMNS, TREE_FILE, joint_xml
from .beast_xml import LOG_FILE
from .joint_posterior import summary
from .results import Record, Results
from .sequence_cases import CASES, RUNS, plain_names, sequence_fingerprint

KIND = "beast-sequences"
CHECKED_DRAWS = 200


def measure_run(name: str, results: Results, class_path: str, time_factor: float) -> None:
    run, case = RUNS[name], CASES[RUNS[name].case]
    data = (run.data or case.data)()
    n_factors = case.n_factors if run.traits else 0
    xml = joint_xml(data, n_factors, continuous_rates=run.continuous_rates, log_every=run.log_every)
    with TemporaryDirectory() as folder:
        burn_in, seconds = run.burn_in * max(time_factor, 1), run.seconds * time_factor
        timed = sample(class_path, xml, Path(folder), burn_in, seconds)
        store_run(name, results, data, Path(folder), timed)


def store_run(name: str, results: Results, data: Data, folder: Path, timed: Stretch) -> None:
    """Keep the timed draws, so that they can be judged again without BEAST."""
    text = (folder / LOG_FILE).read_bytes()
    rows = timed_rows(text, timed.first_byte, timed.last_byte)
    draws, trees = split_columns(rows, data.n_traits), logged_trees(folder, rows[:, 0])
    if "loadings" in draws:
        _check_trait_likelihood(data, draws, trees)
    screen = (folder / SCREEN_FILE).read_text(errors="replace")
    beagle = re.search(r"BEAGLE library v?([\d.]*\d)", screen)
    record = {
        "data": sequence_fingerprint(data),
        "taxa": plain_names(data),
        "cpu_seconds": timed.cpu_seconds,
        "states": int((rows[1, 0] - rows[0, 0]) * len(rows)),
        "version": version_in(text),
        "beagle": beagle and beagle[1] + ", SSE" * ("VECTOR_SSE" in screen),
    }
    parents = np.array([tree.parent for tree in trees], np.int32)
    results.put(KIND, name, record, parents=parents, **draws)


def stored_run(name: str, results: Results) -> Record | None:
    """The record of a run, with the summary of its draws."""
    if (record := results.get(KIND, name)) is None:
        return None
    draws = {key: values[None] for key, values in results.arrays(KIND, name).items()}
    return record | summary(draws, draws["parents"], record["taxa"])


def split_columns(rows: Floats, n_traits: int) -> dict[str, Floats]:
    """The log's rows under the names of our draws."""
    *parts, rest = np.split(rows[:, 1:], np.cumsum(list(COLUMNS.values())), axis=1)
    draws = {name: part.squeeze() for name, part in zip(COLUMNS, parts, strict=True)}
    if rest.size:
        draws["trait_log_likelihood"] = rest[:, 0]
        draws["loadings"] = rest[:, 1:-n_traits].reshape(len(rows), -1, n_traits)
        draws["precision"] = rest[:, -n_traits:]
    return draws


def logged_trees(folder: Path, states: Floats) -> list[Tree]:
    """The trees of these states, with the tips in the data's order."""
    # BEAST was stopped, so its file has no end, and its last line may be cut short.
    text = (folder / TREE_FILE).read_text(encoding="utf-8")
    whole = folder / "whole.trees"
    whole.write_text(text[: text.rfind(";\n")] + ";\nEnd;\n", encoding="utf-8")
    by_name = {tree.name: tree for tree in read_trees(whole)}
    trees = [by_name[f"STATE_{state:.0f}"] for state in states]
    return [tree.prune([f"t{i + 1}" for i in range(tree.n_tips)]) for tree in trees]


def _check_trait_likelihood(data: Data, draws: dict[str, Floats], trees: list[Tree]) -> None:
    """BEAST keeps partial results, which would be stale if it missed a change of the height."""
    for i in np.linspace(0, len(trees) - 1, CHECKED_DRAWS).astype(int):
        on_tree = data.on_fixed_tree(replace(trees[i], tip_names=data.taxa))
        ours = pfa.log_likelihood(on_tree, draws["loadings"][i], draws["precision"][i])
        if not math.isclose(ours, theirs := draws["trait_log_likelihood"][i], abs_tol=1e-5):
            raise pfa.InputError(
                f"at draw {i} BEAST's log-likelihood of the traits is {theirs} and ours is {ours}, "
                "so it is fitting another model. Use BEAST X 10.5 or later."
            )
