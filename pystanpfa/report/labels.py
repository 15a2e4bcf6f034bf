"""The user's labels for traits and groups of taxa, matched to the data."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..base.arrays import Floats
from ..data import Data
from ..errors import InputError, listed, unknown_name
from ..io.tables.table import read_table
from ..io.text.names import find_name, match_names
from ..results.posterior import Posterior

_CATEGORY_HEADERS = ("cat", "category", "categories", "group", "class", "type")
_NO_VALUE = ("", "NA", "NaN", "nan", "N/A", "#N/A", "?", "-")
_MOST_NUMBERED_GROUPS = 12


@dataclass(frozen=True)
class TraitLabels:
    """A display name and a category ("" for none) for each trait, and the order to list them in."""

    names: list[str]
    categories: list[str]
    order: list[int]


def read_display(data: Data, labels: Any = None, groups: Any = None) -> dict[str, Any]:
    """Labels and groups as JSON values, to keep in a fit's settings under "display"."""
    display: dict[str, Any] = {}
    if labels is not None:
        display["labels"] = {"source": _source(labels), **vars(_read_labels(data, labels))}
    if groups is not None:
        display["groups"] = {"source": _source(groups), "values": _read_groups(data, groups)}
    return display


def trait_labels(fit: Posterior, labels: Any = None) -> TraitLabels:
    """The labels given or, by default, those stored with the fit."""
    if labels is not None:
        return _read_labels(fit.data, labels)
    if stored := fit.settings.get("display", {}).get("labels"):
        return TraitLabels(*(list(stored[part]) for part in ("names", "categories", "order")))
    n_traits = fit.data.n_traits
    return TraitLabels(list(fit.data.trait_names), [""] * n_traits, list(range(n_traits)))


def trait_positions(traits: Sequence[str], valid: Sequence[str]) -> list[int]:
    """Where the traits that a user named are among the data's."""
    asked = [traits] if isinstance(traits, str) else list(traits)
    for name in asked or [""]:
        if name not in valid:
            raise unknown_name("trait", name, valid)
    return [valid.index(name) for name in asked]


def taxon_groups(fit: Posterior, groups: Any = None) -> list[str] | None:
    """Each taxon's group, or "" for none. By default the groups stored with the fit are used."""
    if groups is not None:
        return _read_groups(fit.data, groups)
    stored = fit.settings.get("display", {}).get("groups")
    return list(stored["values"]) if stored else None


def taxon_values(data: Data, given: Any) -> tuple[str, list[str]]:
    """A title, and each taxon's value as text, from a column's name or a table of taxa."""
    if isinstance(given, str) and (own := _own_column(data, given)) is not None:
        return given, own
    column = None
    if isinstance(given, str) and not os.path.exists(given):
        path, _, column = given.rpartition(":")
        if not os.path.isfile(path):
            error = unknown_name("file or column", given, [*data.annotations, *data.trait_names])
            raise InputError(f"groups of taxa: {error}")
        given = path
    table = _SideTable(given, data.taxa, "taxon")
    if column is not None:
        if not (found := find_name(column, table.names)):
            raise InputError(f"{table.name}: {unknown_name('column', column, table.names)}")
    else:
        worded = [j for j, values in enumerate(table.columns) if _numbers(values) is None]
        found = worded or list(range(len(table.columns)))
    if len(found) > 1:
        names = [table.names[j] for j in found]
        raise InputError(
            f"{table.name}: more than one column could hold the groups ({listed(names)}). "
            f'Keep one, or name it after the file: "{table.name}:{names[0]}".'
        )
    return table.header[found[0]], _without_missing(table.columns[found[0]])


def measurements(texts: Sequence[str]) -> Floats | None:
    """The values if they are measurements; None if they are words, or a few numbered groups."""
    numbers = _numbers(texts)
    if numbers is None or len(np.unique(numbers[~np.isnan(numbers)])) <= _MOST_NUMBERED_GROUPS:
        return None
    return numbers


def _numbers(texts: Sequence[str]) -> Floats | None:
    try:
        numbers = np.array([float(text or "nan") for text in _without_missing(texts)])
    except ValueError:
        return None
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _without_missing(texts: Sequence[str]) -> list[str]:
    return ["" if text in _NO_VALUE else text for text in texts]


def _source(given: Any) -> str | None:
    return os.fspath(given) if isinstance(given, str | os.PathLike) else None


def _own_column(data: Data, name: str) -> list[str] | None:
    if name in data.annotations:
        return _without_missing(data.annotations[name])
    if name not in data.trait_names:
        return None
    j = data.trait_names.index(name)
    levels = data.traits[j].levels
    return [
        "" if np.isnan(x) else levels[int(x)] if levels else f"{x:.12g}"
        for x in data.measured[:, j]
    ]


def _read_groups(data: Data, given: Any) -> list[str]:
    title, texts = taxon_values(data, given)
    if measurements(texts) is not None:
        raise InputError(
            f'"{title}" holds measurements, not groups of taxa. Give a column of words; to colour '
            "taxa by a measurement, use plot_factors(color=...)."
        )
    return texts


def _read_labels(data: Data, given: Any) -> TraitLabels:
    table = _SideTable(given, data.trait_names, "trait")
    columns = list(table.columns)
    named = [j for j, name in enumerate(table.header) if name.lower() in _CATEGORY_HEADERS]
    categories = [""] * data.n_traits
    if named or len(columns) > 1:
        categories = _without_missing(columns.pop(named[0] if named else 1))
    names = _without_missing(columns[0]) if columns else [""] * data.n_traits
    return TraitLabels(
        [name or own for name, own in zip(names, data.trait_names, strict=True)],
        categories,
        table.order,
    )


class _SideTable:
    """A user's table of labels or groups, with its rows in the order of `targets`.

    Rows are matched by the column that names the most targets, and `columns` holds the others.
    A target without a row gets "". In `names`, a column without a header goes by its number.
    """

    def __init__(self, given: Any, targets: Sequence[str], what: str) -> None:
        is_file = isinstance(given, str | os.PathLike)
        self.name = os.fspath(given) if is_file else f"the table of {what} names"
        header, columns = _cells(given, targets, what)
        matches = [match_names(list(dict.fromkeys(column)), targets) for column in columns]
        key = max(range(len(columns)), key=lambda j: len(matches[j]))
        if not matches[key]:
            raise InputError(
                f"{self.name}: no column names a {what} of the data, such as "
                f"{listed(targets[:2])}. Put those names in its first column."
            )
        # Leave out a column of row numbers, such as R writes.
        counting = [str(i + 1) for i in range(len(columns[key]))]
        others = [j for j in range(len(columns)) if j > key or (j < key and columns[j] != counting)]
        if not others:
            raise InputError(f"{self.name}: there is no column beside the {what} names. Add one.")
        rows: dict[str, tuple[str, ...]] = {}
        wanted = set(matches[key])
        position = {name: i for i, name in enumerate(dict.fromkeys(columns[key]))}
        for name, row in zip(
            columns[key], zip(*(columns[j] for j in others), strict=True), strict=True
        ):
            if rows.setdefault(name, row) != row and position[name] in wanted:
                raise InputError(f'{self.name}: "{name}" has two rows that differ. Keep one.')
        cells = list(rows.values())
        matched = {target: cells[i] for i, target in sorted(matches[key].items())}
        self.order = [*matched, *(j for j in range(len(targets)) if j not in matched)]
        self.header = [header[j] for j in others]
        self.names = [header[j] or str(j + 1) for j in others]
        self.columns = [
            [matched[target][j] if target in matched else "" for target in range(len(targets))]
            for j in range(len(others))
        ]


def _cells(given: Any, targets: Sequence[str], what: str) -> tuple[list[str], list[list[str]]]:
    """The header and the columns, as text."""
    if isinstance(given, str | os.PathLike):
        table = read_table(Path(given))
        if table.header and table.header[0] in targets and table.header[0] not in table.columns[0]:
            table = read_table(Path(given), header=False)
        return list(table.header), [list(column) for column in table.columns]
    if isinstance(given, Mapping):
        rows = [value if isinstance(value, tuple | list) else [value] for value in given.values()]
        width = max(map(len, rows), default=0)
        rows = [[*row, *[None] * (width - len(row))] for row in rows]
        given = pd.DataFrame(rows, index=list(given)).rename(columns=lambda _: "")
    elif isinstance(given, pd.Series):
        given = given.to_frame("" if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"a {type(given).__name__} does not say which {what} each value belongs to. Give a "
            f"file, a DataFrame, or a Series or dict indexed by {what}."
        )
    parts: list[tuple[Any, Any]] = list(given.items())
    if given.index.dtype.kind not in "iu" or not any(
        match_names(_texts(column), targets) for _, column in parts
    ):
        parts.insert(0, (what, given.index))
    return [str(name) for name, _ in parts], [_texts(column) for _, column in parts]


def _texts(values: Any) -> list[str]:
    return ["" if pd.isna(value) else str(value) for value in values]
