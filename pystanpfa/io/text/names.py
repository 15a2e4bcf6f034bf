"""Comparing names that people spell in slightly different ways."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import islice
from typing import NamedTuple

from ...errors import InputError, listed, unknown_name

_IGNORED = re.compile("['\"`\u2018\u2019\u201c\u201d\u200b\u00ad]")
_MOST_COMPARED = 30
_TAXON_HEADERS = frozenset(
    {"taxon", "taxa", "species", "sp", "spp", "tip", "tips", "tip label", "tip.label", "tip name"}
    | {"name", "label", "taxon name", "species name", "scientific name", "binomial", "strain"}
)


class Target(NamedTuple):
    """What a table's rows are matched to, in the words of the messages.

    Attributes:
        lack: What a row lacks if it finds no match.
        keeps_all: Whether one that finds no row stays, with its traits missing.
    """

    one: str
    whole: str
    lack: str
    keeps_all: bool = False


TIPS = Target("tip", "tree", "no tip in the tree")
SEQUENCES = Target("sequence", "alignment", "no sequence in the alignment")


def name_key(name: str) -> str:
    """A key that ignores case, quotes, and the difference between spaces and underscores."""
    plain = _IGNORED.sub("", unicodedata.normalize("NFKC", name).casefold())
    key = " ".join(plain.replace("_", " ").split())
    # pandas turns numbered taxa into 1.0, 2.0 as soon as one is missing.
    return key[:-2] if key.endswith(".0") and key[:-2].isdecimal() else key


def is_taxon_header(header: str) -> bool:
    """Whether this is one of the usual names for the column of taxa."""
    return name_key(header) in _TAXON_HEADERS


def group_by_key(names: Sequence[str]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for index, name in enumerate(names):
        groups[name_key(name)].append(index)
    return dict(groups)


def match_names(names: Sequence[str], targets: Sequence[str]) -> dict[int, int]:
    """Map positions in `names` to positions in `targets`. Loose matches must be one to one."""
    exact = {target: index for index, target in enumerate(targets)}
    pairs = {index: exact[name] for index, name in enumerate(names) if name in exact}
    if len(pairs) < len(names):
        target_groups = group_by_key(targets)
        for key, group in group_by_key(names).items():
            if key and len(group) == 1 and len(target_groups.get(key, ())) == 1:
                pairs.setdefault(group[0], target_groups[key][0])
    return pairs


def near_matches(names: Sequence[str], targets: Sequence[str], most: int = 3) -> list[str]:
    """A few likely misspellings, as text. Only names that start or end alike are compared."""
    spelling = {name_key(target): target for target in targets}
    alike: dict[tuple[str, str], list[str]] = defaultdict(list)

    def ends(key: str) -> list[tuple[str, str]]:
        return [(key[:8], ""), ("", key[-8:]), (key[:2], key[-2:]), (key[:3], ""), ("", key[-3:])]

    for key in spelling:
        for end in ends(key):
            alike[end].append(key)
    found = []
    for name in islice(names, 100):
        key = name_key(name)[:200]
        candidates = {other for end in ends(key) for other in alike[end][:_MOST_COMPARED]}
        if near := get_close_matches(key, candidates, n=1, cutoff=0.8):
            found.append(f'"{name}" may be "{spelling[near[0]]}"')
            if len(found) == most:
                break
    return found


def find_name(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions that match a name exactly or, if there are none, those with the same key."""
    key = name_key(wanted)
    exact = [index for index, name in enumerate(names) if name == wanted]
    return exact or [index for index, name in enumerate(names) if key and name_key(name) == key]


def choose(wanted: str | int, names: Sequence[str], what: str, where: str) -> int:
    """The position of the item that the user gave by its name or by its number from 1."""
    found = find_name(wanted, names) if isinstance(wanted, str) else []
    if len(found) > 1:
        raise InputError(
            f'{where}: more than one {what} is named "{wanted}". '
            f"Give its number: {listed(index + 1 for index in found)}."
        )
    if found:
        return found[0]
    if not re.fullmatch(r"-?[0-9]{1,9}", str(wanted)):
        raise InputError(f"{where}: {unknown_name(what, wanted, names)}")
    if not 1 <= int(wanted) <= len(names):
        raise InputError(
            f"{where}: there is no {what} {wanted}. Give a name, or 1 to {len(names)}."
        )
    return int(wanted) - 1
