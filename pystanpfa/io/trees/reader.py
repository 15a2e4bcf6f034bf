"""Trees from files and from Biopython, and the choice of trees from a sample."""

import math
import os
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from ...base import limits
from ...data.tree import Tree
from ...errors import InputError, listed
from ..text.decoding import PathLike, Source, read_text
from ..text.formats import alignment_hint, is_tps, refuse_text_format
from ..text.names import choose
from ..text.nexus import is_nexus
from ..text.statements import split_statements
from . import nexus
from .branches import ReadTree, TreeBuilder
from .newick import UnparsedTree


@dataclass(frozen=True)
class TreeSample:
    """The trees chosen from the input. `origins` has each one's number and unparsed form."""

    name: str
    trees: list[Tree]
    origins: list[tuple[int, Any]]
    notes: list[str]
    faulty: list[ReadTree] = field(default_factory=list)

    def faults_outside(self, kept: Collection[str], rows_are_left: bool) -> list[str]:
        """Refuse the faults that touch these tips, and return a note on the others."""
        kept = set(kept)
        for read in self.faulty:
            read.refuse_faults_among(kept, rows_are_left)
        if not self.faulty:
            return []
        first = self.faulty[0].faults[0].error()
        return [f"A fault is let pass, because that part of the tree is left out. {first}"]

    def without_faults(self, kept: Collection[str]) -> list[Tree]:
        """The trees less the tips that faults misplace, which no prediction may be made for."""
        if not self.faulty:
            return self.trees
        kept = set(kept)
        lost = set().union(*(read.misplaced_tips(kept) for read in self.faulty))
        sound = [name for name in self.trees[0].tip_names if name not in lost]
        return [tree.prune(sound) for tree in self.trees]

    def place(self, index: int) -> str:
        """Where a tree came from. Counting lines is slow, so it is done only for an error."""
        number, item = self.origins[index]
        if not isinstance(item, UnparsedTree):
            return f"tree {number}"
        start = item.statement.start + item.statement.without_comments().find("(")
        return f"{item.statement.source.place(start)} (tree {number})"


def read_trees(
    path: PathLike,
    *,
    burn_in: float = 0,
    thin: int = 1,
    use_tree: str | int | None = None,
    encoding: str | None = None,
) -> list[Tree]:
    """Read the trees of a Newick or Nexus file, which may be gzipped.

    Args:
        path: The file.
        burn_in: How many trees to drop from the start, or, below 1, what fraction of them.
        thin: Keep every `thin`-th tree of the rest.
        use_tree: Read only the tree with this name, or this number counted from 1.
        encoding: The code page, for a file that is not Unicode.

    Raises:
        InputError: The file is missing or broken. The message gives the position.

    Examples:
        >>> from pathlib import Path
        >>> import pystanpfa as pfa
        >>> _ = Path("trees.nwk").write_text("((a:1,b:1):1,c:2); ((a:1,c:1):1,b:2);")
        >>> [tree.n_tips for tree in pfa.read_trees("trees.nwk", burn_in=1)]
        [3]
    """
    return gather_trees(path, burn_in, thin, use_tree, encoding).trees


def gather_trees(
    given: Any,
    burn_in: float,
    thin: int,
    use_tree: str | int | None,
    encoding: str | None,
    *,
    will_prune: bool = False,
    first_only: bool = False,
) -> TreeSample:
    """Read the chosen trees. Burn-in applies to each file, since each is a run of its own.

    A caller that `will_prune` is not refused bad tips and branches, and must call `faults_outside`.
    """
    if hasattr(given, "columns"):
        raise InputError("a table was given as the tree. Give the traits first, then the tree.")
    one = isinstance(given, str | bytes | os.PathLike) or hasattr(given, "root")
    items = [given] if one or not isinstance(given, Iterable) else list(given)
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    if not items or 0 < len(paths) < len(items):
        raise InputError("the list of trees is empty, or mixes paths with trees. Pass one kind.")
    name = ", ".join(os.fspath(path) for path in paths) or "the trees given"
    notes: list[str] = []
    runs: list[Sequence[Any]] = [] if paths else [items]
    for path in paths:
        text, assumed = read_text(path, encoding)
        runs.append(find_trees(Source(os.fspath(path), text)))
        notes += assumed
    found = [item for run in runs for item in run]
    names = [getattr(item, "name", "") or "" for item in found]
    chosen = _chosen([len(run) for run in runs], names, burn_in, thin, use_tree, name)
    if first_only:
        chosen = chosen[:1]
    sample = TreeSample(name, [], [], notes)
    for index in chosen:
        item = found[index]
        place = f"tree {index + 1}" if len(found) > 1 else "the tree"
        if isinstance(item, UnparsedTree):
            topologies = bool(sample.trees) and sample.trees[0].lengths is None
            read = item.read(topology_will_do=topologies)
        elif isinstance(item, Tree):
            read = ReadTree(item, [], [])
        else:
            read = _from_biopython(item, place)
        tree = read.tree if will_prune else read.sound()
        if read.faults:
            sample.faulty.append(read)
        # Every tree of a sample may have the same thing to say of another branch.
        notes += [new for new in read.notes if not any(new[:20] == old[:20] for old in notes)]
        if len(found) > 1 and not tree.name:
            tree = replace(tree, name=f"tree_{index + 1}")
        if not sample.trees:
            limits.check_limit(
                tree.n_tips * len(chosen),
                limits.MAX_TIPS_IN_SAMPLE,
                "tips in all the trees",
                name,
                "Keep fewer trees with --thin.",
            )
            notes += _rooting_notes(tree, getattr(item, "marked_rooted", None))
        sample.trees.append(tree)
        sample.origins.append((index + 1, item))
    if len(found) > 1:
        notes.append(_sample_note(sample, len(found), burn_in, thin, use_tree))
    return sample


def find_trees(source: Source) -> list[UnparsedTree]:
    """Find the trees in a file's text, without reading them."""
    if source.text.lstrip().startswith("<"):
        raise InputError(
            f"{source.name}: this is XML or a web page, not Newick or Nexus. Download the raw "
            "file; or, for PhyloXML and NeXML, convert it with Bio.Phylo."
            f"{alignment_hint(source.text)}"
        )
    refuse_text_format(source.text, source.name)
    if is_tps(source.text):
        raise InputError(f"{source.name}: these are landmarks. Give them first, then the tree.")
    n_statements = source.text.count(";")
    limits.check_limit(n_statements, limits.MAX_TREES, "trees", source.name, "Thin the file first.")
    if is_nexus(source.text):
        found = nexus.find_trees(source)
    else:
        found = [UnparsedTree(part) for part in split_statements(source) if part.keyword]
    if not found:
        raise source.error(
            len(source.text.rstrip()),
            "the file ends without a tree. Use a Newick file, or a Nexus file with a trees block."
            f"{alignment_hint(source.text)}",
        )
    return found


def _chosen(
    run_sizes: list[int], names: list[str], burn_in: Any, thin: Any, use_tree: Any, where: str
) -> list[int]:
    if not isinstance(burn_in, Real) or not (0 <= float(burn_in) < 1 or _is_count(burn_in)):
        raise InputError(
            f"--burn-in is {burn_in!r}. Give a number of trees, or a fraction below 1 such as 0.25."
        )
    if not _is_count(thin):
        raise InputError(f"--thin is {thin!r}. Give a whole number, 1 or more.")
    if use_tree is not None:
        if burn_in or thin != 1:
            raise InputError("--use-tree picks one tree. Leave out --burn-in and --thin.")
        names = [name or f"tree_{index + 1}" for index, name in enumerate(names)]
        return [choose(use_tree, names, "tree", where)]
    chosen: list[int] = []
    start = 0
    for size in run_sizes:
        # The small term keeps 0.29 * 100 from rounding down to 28.
        dropped = int(float(burn_in) * size + 1e-9) if float(burn_in) < 1 else int(float(burn_in))
        if dropped >= size:
            raise InputError(
                f"{where}: a burn-in of {dropped:,} leaves none of the {size:,} trees. "
                "--burn-in counts trees, not generations; a fraction such as 0.25 also works."
            )
        chosen += range(start + dropped, start + size, int(thin))
        start += size
    return chosen


def _is_count(value: Any) -> bool:
    return isinstance(value, Real) and float(value) >= 1 and float(value).is_integer()


def _sample_note(sample: TreeSample, n_found: int, burn_in: float, thin: int, use_tree: Any) -> str:
    if use_tree is not None or len(sample.trees) == 1:
        return f'Of {n_found:,} trees, only "{sample.trees[0].name}" is used.'
    if burn_in or thin != 1:
        return (
            f"{len(sample.trees):,} of {n_found:,} trees are kept, after a burn-in of "
            f"{burn_in:g} and thinning by {thin}."
        )
    return (
        f"All {n_found:,} trees are kept, as a sample. Drop some with --burn-in and --thin, "
        "or pick one with --use-tree."
    )


def _rooting_notes(tree: Tree, marked_rooted: bool | None) -> list[str]:
    n_at_root = int(np.sum(tree.parent == tree.n_nodes - 1))
    if marked_rooted or (marked_rooted is None and n_at_root < 3):
        return []
    if marked_rooted is None and n_at_root > 3 and _tips_are_level(tree):
        return []
    sign = f"{n_at_root} branches meet at its root" if n_at_root > 2 else "it is marked [&U]"
    return [
        f"Warning: the tree looks unrooted: {sign}. It is used as rooted there. If that is "
        "not the root, root it first; if it is, [&R] before the tree says so."
    ]


def _tips_are_level(tree: Tree) -> bool:
    """Whether all tips are at the same depth, which shows that the tree is rooted."""
    return tree.lengths is not None and tree.depths[: tree.n_tips].min() >= 0.999 * tree.height


def check_sample(sample: TreeSample) -> None:
    """Refuse trees that cannot be fitted: without lengths, or with different tips."""
    first = sample.trees[0]
    for index, tree in enumerate(sample.trees):
        if tree.lengths is None:
            raise InputError(
                f"{sample.place(index)}: there are no branch lengths, starting with the tip "
                f'"{tree.tip_names[0]}". The model needs them: use a dated tree or a phylogram.'
            )
        if not (tree.lengths.min() >= 0 and tree.lengths.max() < 1e150):
            raise InputError(
                f"{sample.place(index)}: a branch length is negative, missing or above 1e150. "
                "Correct it."
            )
        if tree.tip_index.keys() != first.tip_index.keys():
            lacks = [name for name in first.tip_names if name not in tree.tip_index]
            adds = [name for name in tree.tip_names if name not in first.tip_index]
            differences = [
                f"{verb} {listed(names)}"
                for verb, names in (("lacks", lacks), ("adds", adds))
                if names
            ]
            raise InputError(
                f'{sample.place(index)}: the tree "{tree.name}" has other tips than the first, '
                f'"{first.name}": it {" and ".join(differences)}. Prune the trees to the same '
                "tips, or pick one with --use-tree."
            )


def _from_biopython(given: Any, place: str) -> ReadTree:
    root = getattr(given, "root", None)
    if not hasattr(root, "clades"):
        raise InputError(
            f"{place} is a {type(given).__name__}. Pass a path, a Tree or a Bio.Phylo tree."
        )
    nodes = TreeBuilder(lambda _, message: InputError(f"{place}: {message}"))
    waiting: list[tuple[Any, int]] = [(root, -1)]
    while waiting:
        clade, above = waiting.pop()
        node = nodes.add(above)
        limits.check_limit(node, 3 * limits.MAX_TAXA, "nodes", place)
        nodes.lengths[node] = math.nan if clade.branch_length is None else clade.branch_length
        waiting += [(child, node) for child in reversed(clade.clades)]
        if not clade.clades:
            name = "" if clade.name is None else str(clade.name)
            nodes.name_tip(node, unicodedata.normalize("NFC", name).strip())
    return nodes.finish(str(getattr(given, "name", "") or ""))
