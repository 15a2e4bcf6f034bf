"""Loading a table of traits and a tree as checked `Data`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..collector import collector_paused
from ..data import STANDARDIZE, Data
from ..errors import InputError, listed, unknown_name, warnings_among
from ..tree import Tree
from . import rows
from .cells import Grid, MissingValues, all_numbers, is_word, looks_numeric
from .covariates import CovariateColumns
from .known_errors import ErrorColumns
from .long_tables import widened
from .names import is_taxon_header, name_key
from .numbers import NumberReader
from .roles import ColumnFinder, as_texts, assign_roles, ordinal_option, pairs_option
from .tables import Table, read_grid, read_table, table_from_grid
from .taxon_match import find_taxon_column, match_rows
from .text import PathLike, code_page_that_spells, read_bytes
from .traits import TraitReader
from .trees import TreeSample, check_sample, gather_trees

if TYPE_CHECKING:
    import pandas as pd

Names: TypeAlias = str | Sequence[str] | None
Pairs: TypeAlias = Names | Mapping[str, Any]
Values: TypeAlias = str | float | Sequence[str | float] | None

_LIST_OPTIONS = (
    *("columns", "exclude", "binary", "categorical", "log", "na", "not_na"),
    *("covariates", "long"),
)
_PAIR_OPTIONS = ("reference", "se", "sd", "sample_size")
_SUFFIXES = ("se_suffix", "sd_suffix", "sample_size_suffix")
# The first release would take these for flags, so `Data.source` has them only where they are set.
_NEWER = ("covariates", "individuals", "average", "long", *_PAIR_OPTIONS, *_SUFFIXES)


class InputWarning(UserWarning):
    """The input was read, but is probably not what was meant."""


def load(
    traits: PathLike | pd.DataFrame,
    tree: Any,
    *,
    columns: Names = None,
    exclude: Names = None,
    binary: Names = None,
    ordinal: Names | Mapping[str, Sequence[Any] | None] = None,
    categorical: Names = None,
    plain_levels: bool = False,
    log: Names = None,
    covariates: Names = None,
    reference: Pairs = None,
    individuals: bool = False,
    average: bool = False,
    se: Pairs = None,
    se_suffix: str | None = None,
    sd: Pairs = None,
    sd_suffix: str | None = None,
    sample_size: Pairs = None,
    sample_size_suffix: str | None = None,
    long: Names = None,
    na: Values = None,
    not_na: Values = None,
    standardize: str = "each",
    taxon_column: str | int | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    burn_in: float = 0,
    thin: int = 1,
    use_tree: str | int | None = None,
) -> Data:
    """Read traits and a tree, match them by name, and check them.

    Taxa are named and ordered as the tree's tips. `Data.notes` says what was left out or assumed.
    Options that take names accept a list or one string, which is split on commas unless the whole
    of it is a column's name.

    Args:
        traits: A text table, an xlsx workbook, a Nexus continuous matrix, or a DataFrame with the
            taxa in its index or in a column.
        tree: A Newick or Nexus file, a `Tree`, a `Bio.Phylo` tree, or a list of files or of trees.
        columns: The traits to use, in order. By default, every column of numbers.
        exclude: Columns to leave out.
        binary: Columns with two values. The larger number or the word that sorts last counts as 1.
        ordinal: Columns of whole numbers, or a mapping from columns to their levels, lowest first.
        categorical: Columns of unordered levels, each expanded to one binary trait per level.
            Each level gets a threshold, and the levels' probabilities sum to 1.
        plain_levels: Treat those levels as unrelated binary traits, as the first release did.
        log: Continuous traits and covariates to take the natural log of, or "all".
        covariates: Columns of numbers or text that predict the traits, and interactions as "a:b".
            Rows that lack one are left out.
        reference: The level that a text covariate's others are compared with, as in
            `{"diet": "herbivore"}`. By default, the one that sorts first. It also marks a column
            of numeric codes as text.
        individuals: Model the several rows of a taxon as individuals.
        average: Take the means of a taxon's rows instead, after any log.
        se: The column of each trait's standard errors, as in `{"mass": "mass_se"}`.
        se_suffix: What ends the name of every such column, such as "_se".
        sd: As `se`, for standard deviations. They need a `sample_size`.
        sd_suffix: As `se_suffix`, for standard deviations.
        sample_size: One column for all traits, or a mapping as for `se`.
        sample_size_suffix: As `se_suffix`, for sample sizes.
        long: For a table with a row for each value: the columns of the traits' names and of the
            values. They are found without this if they are called "trait" and "value".
        na: Values that mean missing, beyond the usual ones.
        not_na: Values that are real although they look like marks for missing, such as -999.
        standardize: "each", "center", "largest" or "none".
        taxon_column: The name or number (from 1) of the column of taxa. Found if left out.
        sheet: The name or number (from 1) of a workbook's sheet. By default, the first table.
        decimal: "." or ",", for a table whose numbers do not show which it uses.
        encoding: The code page of files that are not Unicode, such as "cp1251".
        burn_in: How many trees to drop from the start of each file, or, below 1, what fraction.
        thin: Keep every `thin`-th tree of the rest.
        use_tree: The name or number (from 1) of the one tree to use.

    Raises:
        InputError: The input is broken or ambiguous. The message names the place and the cure.

    Warns:
        InputWarning: Most rows or tips found no match, the tree looks unrooted, or text is garbled.
    """
    arguments = dict(locals())
    # The traits show this option. The first release would take it for a flag if `source` had it.
    del arguments["plain_levels"]
    with collector_paused():
        data = _load(arguments)
    if plain_levels:
        data = data.with_plain_levels()
    for warning in warnings_among(data.notes):
        warnings.warn(warning, InputWarning, stacklevel=2)
    return data


def load_quietly(traits: PathLike | pd.DataFrame, tree: Any, **options: Any) -> Data:
    """`load` without Python warnings, for callers that show `Data.notes` themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return load(traits, tree, **options)


def _load(arguments: dict[str, Any]) -> Data:
    options = _as_json(arguments)
    if options["standardize"] not in STANDARDIZE:
        raise unknown_name("way to standardize", options["standardize"], STANDARDIZE)
    if options["individuals"] and options["average"]:
        raise InputError(
            "--individuals models a taxon's rows, and --average takes their means. Give one."
        )
    name, raw, grid = options["traits"], b"", None
    if isinstance(name, str):
        raw = read_bytes(name)
        grid = read_grid(raw, name, options["sheet"], options["encoding"])
    sample = gather_trees(
        arguments["tree"], *(options[key] for key in ("burn_in", "thin", "use_tree", "encoding"))
    )
    check_sample(sample)
    tips = sample.trees[0].tip_names
    if grid and not (grid.stores_numbers or options["encoding"]):
        grid = _in_the_tips_code_page(grid, raw, tips)
    table = table_from_grid(grid, tips) if grid else read_table(arguments["traits"])
    taxon_column = find_taxon_column(table, tips, options["taxon_column"])
    if grid and _lacks_header(table, taxon_column, tips):
        table = _with_default_header(table_from_grid(grid, tips, header=False), taxon_column)
    _check_header(table, taxon_column, tips)
    return _from_table(*widened(table, taxon_column, options), sample, options)


def _from_table(
    table: Table, taxon_column: int, sample: TreeSample, options: dict[str, Any]
) -> Data:
    several = options["individuals"] or options["average"]
    matching = match_rows(table, taxon_column, sample.trees[0].tip_names, sample.name, several)
    finder, missing = (
        ColumnFinder(table, taxon_column),
        MissingValues(options["na"] or (), options["not_na"] or ()),
    )
    of_covariates, of_errors = (
        CovariateColumns.named(finder, options),
        ErrorColumns.of(finder, options),
    )
    set_aside = of_errors.set_aside | dict.fromkeys(of_covariates.columns, "covariates")
    roles = assign_roles(finder, options, set_aside)
    if of_covariates.columns:
        lacking = of_covariates.missing(
            NumberReader(table.take(matching.rows), missing, options["decimal"])
        )
        names = [table.header[j] for j in of_covariates.columns]
        matching = rows.with_all_covariates(matching, lacking, names, table.name)
    table = table.take(matching.rows)
    numbers = NumberReader(table, missing, options["decimal"])
    reader = TraitReader(numbers, roles)
    traits, measured, annotations = reader.read(taxon_column)
    covariates = of_covariates.read(numbers, roles.log, matching.taxa)
    errors = of_errors.read(numbers, traits, measured)
    notes = [*table.notes, *sample.notes, *matching.notes, *reader.notes]
    notes += [*of_covariates.notes, *of_errors.notes]
    position = {name: tip for tip, name in enumerate(dict.fromkeys(matching.taxa))}
    taxon = np.array([position[name] for name in matching.taxa])
    with_values = set(taxon[~np.isnan(measured).all(axis=1)].tolist())
    if blank := [name for name, tip in position.items() if tip not in with_values]:
        notes.append(f"Kept, although they have no value at all: {listed(blank)}.")
    parts: dict[str, Any] = {
        "trees": _pruned(sample, list(position)),
        "traits": traits,
        "standardize": options["standardize"],
        "source_trees": _with_same_tip_order(sample.trees),
        "notes": tuple(notes),
        "source": {key: value for key, value in options.items() if value or key not in _NEWER},
        "covariates": covariates,
        "errors": errors,
    }
    if several:
        parts |= {"annotations": rows.by_taxon(annotations, taxon), "lines": table.lines}
        data = Data.from_rows(measured, taxon, **parts)
        data = (rows.modelled if options["individuals"] else rows.averaged)(data, table)
    else:
        data = Data.from_arrays(measured, annotations=annotations, **parts)
    try:
        return replace(data, notes=(*data.notes, *data.design.check()))
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None


def _as_json(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments as JSON values. A table or a tree that is not a file becomes None."""
    options = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in arguments.items()
    }
    if isinstance(options["log"], bool):
        options["log"] = "all" if options["log"] else None
    options |= {key: as_texts(options[key]) or None for key in _LIST_OPTIONS}
    options |= {key: pairs_option(options[key]) or None for key in _PAIR_OPTIONS}
    options |= {key: bool(options[key]) for key in ("individuals", "average")}
    for key in (key for key in _SUFFIXES if not isinstance(options[key], str | None)):
        raise InputError(f'{key} is {options[key]!r}. Give one text, such as "_se".')
    options["ordinal"] = ordinal_option(options["ordinal"]) or None
    if isinstance(options["burn_in"], float) and options["burn_in"].is_integer():
        options["burn_in"] = int(options["burn_in"])
    for key in ("taxon_column", "sheet", "use_tree"):
        if not isinstance(options[key], str | Integral | None):
            raise InputError(f"{key} is {options[key]!r}. Give one name, or a number from 1.")
    return options | {key: _paths(options[key]) for key in ("traits", "tree")}


def _paths(given: Any) -> str | list[str] | None:
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if isinstance(given, list | tuple) and all(isinstance(x, str | os.PathLike) for x in given):
        return [os.fspath(path) for path in given]
    return None


def _in_the_tips_code_page(grid: Grid, raw: bytes, tips: Sequence[str]) -> Grid:
    if page := code_page_that_spells(tips, raw):
        grid = read_grid(raw, grid.name, None, page)
        grid.notes.append(f"{grid.name} was read as {page}, in which it spells the tips' names.")
    return grid


def _lacks_header(table: Table, taxon_column: int, tips: Sequence[str]) -> bool:
    """Whether the supposed header is really data, because it is the only row of some tip."""
    key = name_key(table.header[taxon_column])
    others = [name for j, name in enumerate(table.header) if j != taxon_column]
    return (
        key in map(name_key, tips)
        and not (all(map(is_word, others)) and any(map(all_numbers, table.columns)))
        and not is_taxon_header(key)
        and key not in map(name_key, table.columns[taxon_column])
    )


def _with_default_header(table: Table, taxon_column: int) -> Table:
    names = [f"trait_{j}" for j in range(1, len(table.header))]
    names.insert(taxon_column, "taxon")
    note = f"The table has no header, so its columns are called {listed(names, 3)}."
    return replace(table, header=names, notes=[*table.notes, note])


def _check_header(table: Table, taxon_column: int, tips: Sequence[str]) -> None:
    """Refuse the layouts that would put values under the wrong names."""
    is_shifted = table.has_row_names and taxon_column == 0 and is_taxon_header(table.header[1])
    if is_shifted and any(map(looks_numeric, table.columns[1])):
        raise InputError(
            f"{table.name}, line {table.lines[0]}: every row has one cell more than the header "
            "has names. Name each column, and quote any cell that holds the separator."
        )
    keys = set(map(name_key, tips)) if len(table.top) > 1 else set()
    for row in table.top[:-1]:
        if (
            len(row) > taxon_column
            and name_key(row[taxon_column]) in keys
            and not all(map(is_word, filter(None, row)))
        ):
            raise InputError(
                f'{table.name}: the row of "{row[taxon_column]}" is above what looks like the '
                "header. Put one row of column names above all the taxa."
            )


def _pruned(sample: TreeSample, taxa: list[str]) -> list[Tree]:
    trees = [tree.prune(taxa) for tree in sample.trees]
    for index, tree in enumerate(trees):
        if not tree.height > 1e-300:
            raise InputError(
                f"{sample.place(index)}: every branch between the taxa kept has length 0. "
                "Use a tree with branch lengths."
            )
    return trees


def _with_same_tip_order(trees: list[Tree]) -> tuple[Tree, ...]:
    """The unpruned trees, with their tips numbered as the first one's."""
    order = trees[0].tip_names
    return tuple(
        tree
        if tree.tip_names == order
        else Tree.from_parents(
            tree.parent, tree.lengths, {name: tree.tip_index[name] for name in order}, tree.name
        )
        for tree in trees
    )
