"""The files that the measured commands read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pystanpfa.data import Data
from pystanpfa.data.tree import Tree

from .cells import real_data
from .synthetic import SEED, newick


def real_arguments(name: str) -> list[str]:
    """The arguments with which the command line reads a published data set."""
    source = real_data(name).source
    arguments = [str(Path(source[key]).resolve()) for key in ("traits", "tree")]
    for key in ("columns", "exclude", "binary", "log", "standardize"):
        given = source.get(key) or []
        for value in [given] if isinstance(given, str) else given:
            arguments += [f"--{key}", value]
    return arguments


def write_inputs(data: Data, folder: Path, trees: Sequence[Tree] | None = None) -> list[str]:
    """Write a table and a tree file, and return their paths."""
    names = [f"t{i + 1}" for i in range(data.n_taxa)]
    table = data.table.set_axis(names).rename_axis("taxon")
    table.to_csv(folder / "traits.csv", float_format="%.8g")
    text = "".join(newick(tree, names) + "\n" for tree in trees or data.trees)
    (folder / "trees.nwk").write_text(text, encoding="utf-8")
    return [str(folder / "traits.csv"), str(folder / "trees.nwk")]


def jittered(tree: Tree, count: int) -> list[Tree]:
    """A stand-in for a posterior sample of trees: each branch's length varies by about 20%."""
    rng = np.random.default_rng(SEED)
    return [
        replace(tree, lengths=tree.branch_lengths * rng.lognormal(0, 0.2, tree.n_nodes))
        for _ in range(count)
    ]
