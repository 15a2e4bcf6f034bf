"""Writing trees and tables so that names stay text in whatever opens them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..base.files import atomic_path
from ..data.tree import Tree
from .text.cells import safe_cell
from .text.decoding import PathLike

if TYPE_CHECKING:
    import pandas as pd

_NEEDS_NO_QUOTES = re.compile(r"[A-Za-z0-9_.]+")
_NEXUS_SUFFIXES = (".nex", ".nexus", ".nxs", ".trees")


def quoted_name(name: str) -> str:
    """A name, in quotes if Newick and Nexus need them."""
    return name if _NEEDS_NO_QUOTES.fullmatch(name) else "'" + name.replace("'", "''") + "'"


def newick_text(
    tree: Tree,
    annotations: Mapping[str, Any] | None = None,
    *,
    labels: Sequence[str] | None = None,
) -> str:
    """The tree in Newick, with lengths that read back exactly.

    Args:
        tree: The tree.
        annotations: For each key, one value per node: a number, a pair, text, or None or NaN for
            nothing. They are written as BEAST writes them, for FigTree and treeio.
        labels: What to call the tips, in place of their names.
    """
    names = [quoted_name(name) for name in (tree.tip_names if labels is None else labels)]
    lengths = None if tree.lengths is None else tree.lengths.tolist()
    keyed = [(re.sub(r"[^\w.%]", "_", key), each) for key, each in (annotations or {}).items()]
    root = tree.n_nodes - 1

    def ending(node: int) -> str:
        pairs = [f"{key}={text}" for key, each in keyed if (text := _annotation(each[node]))]
        comment = f"[&{','.join(pairs)}]" if pairs else ""
        return comment + ("" if lengths is None or node == root else f":{lengths[node]!r}")

    parts: list[str] = []
    waiting: list[int | str] = [root]
    while waiting:
        item = waiting.pop()
        if isinstance(item, str):
            parts.append(item)
        elif item < tree.n_tips:
            parts.append(names[item] + ending(item))
        else:
            waiting.append(")" + ending(item))
            for child in reversed(tree.children[item]):
                waiting += [child, ","]
            waiting[-1] = "("
    return "".join(parts) + ";"


def _annotation(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        # Comments have no escapes, so characters that would end the value are replaced. treeio
        # cuts the tree at every colon, even in a comment, and then shifts the nodes' values.
        return '"' + re.sub(r"""[\[\]{}"',=;:\n\r]""", "_", value) + '"'
    if hasattr(value, "__len__"):
        members = [_annotation(member) for member in value]
        return "{" + ",".join(members) + "}" if all(members) else ""
    return "" if math.isnan(value) else f"{value:.6g}"


def nexus_text(trees: Tree | Sequence[Tree], annotations: Mapping[str, Any] | None = None) -> str:
    """Trees with the same tips in Nexus, with a translate table as BEAST writes it."""
    sample = [trees] if isinstance(trees, Tree) else list(trees)
    number = {name: str(index) for index, name in enumerate(sample[0].tip_names, 1)}
    lines = ["#NEXUS", "", "begin taxa;", f"\tdimensions ntax={len(number)};", "\ttaxlabels"]
    lines += [f"\t\t{quoted_name(name)}" for name in number]
    lines += ["\t\t;", "end;", "", "begin trees;", "\ttranslate"]
    lines += [",\n".join(f"\t\t{key} {quoted_name(name)}" for name, key in number.items()), "\t\t;"]
    for index, tree in enumerate(sample, 1):
        text = newick_text(tree, annotations, labels=[number[name] for name in tree.tip_names])
        lines.append(f"tree {quoted_name(tree.name or f'tree_{index}')} = [&R] {text}")
    return "\n".join([*lines, "end;", ""])


def write_trees(
    path: PathLike, trees: Tree | Sequence[Tree], annotations: Mapping[str, Any] | None = None
) -> None:
    """Write Nexus if the file's suffix is one of Nexus's, else Newick."""
    sample = [trees] if isinstance(trees, Tree) else trees
    if Path(path).suffix.lower() in _NEXUS_SUFFIXES:
        text = nexus_text(sample, annotations)
    else:
        text = "".join(newick_text(tree, annotations) + "\n" for tree in sample)
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def write_csv(path: PathLike, frame: pd.DataFrame, *, index: bool = False) -> None:
    """Write a table as UTF-8 CSV, with its text cells and column names made safe."""
    safe = frame.reset_index() if index else frame.copy()
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(safe_cell).array)
    header = [safe_cell(str(name)) for name in safe.columns]
    with atomic_path(path) as partial:
        safe.to_csv(partial, index=False, header=header, encoding="utf-8", lineterminator="\n")
