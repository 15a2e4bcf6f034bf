"""Loading a table of traits, with a tree or sequences, as checked `Data`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..base.collector import collector_paused
from ..data import STANDARDIZE, Data
from ..data.tree import Tree
from ..errors import InputError, listed, unknown_name, warnings_among
from ..options.spelling import in_python
from .matching import rows
from .matching.sequence_match import SequencedTaxa
from .matching.taxon_match import match_rows
from .matching.taxon_table import TraitsInput
from .tables.covariates import CovariateColumns
from .tables.known_errors import ErrorColumns
from .tables.missing import missing_values, values_option, what_na_took
from .tables.numbers import NumberReader
from .tables.roles import ColumnFinder, as_texts, assign_roles, ordinal_option, pairs_option
from .tables.table import Table, as_text
from .tables.traits import TraitReader
from .text.decoding import PathLike
from .text.names import TIPS, Target
from .trees.reader import TreeSample, check_sample, gather_trees

if TYPE_CHECKING:
    import pandas as pd

Names: TypeAlias = str | Sequence[str] | None
Pairs: TypeAlias = Names | Mapping[str, Any]
Values: TypeAlias = str | float | Sequence[str | float] | Mapping[str, Any] | None

_LIST_OPTIONS = ("columns", "exclude", "binary", "categorical", "log", "covariates", "long")
_SWITCHES = ("individuals", "average", "negative_na", "no_curves")
_TABLES = ("specimens", "rename", "sequences")
_PAIR_OPTIONS = ("reference", "se", "sd", "sample_size")
_SUFFIXES = ("se_suffix", "sd_suffix", "sample_size_suffix")
# The first release would take these for flags, so `Data.source` has them only where they are set.
_NEWER = ("covariates", "long", *_SWITCHES, *_TABLES, *_PAIR_OPTIONS, *_SUFFIXES)


class _Default(str):
    """A default that can be told from the same word given by the caller."""


_EACH = _Default("each")


class InputWarning(UserWarning):
    """The input was read, but is probably not what was meant."""


def load(
    traits: PathLike | pd.DataFrame,
    tree: Any = None,
    *,
    sequences: Any = None,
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
    specimens: PathLike | pd.DataFrame | None = None,
    negative_na: bool = False,
    no_curves: bool = False,
    rename: PathLike | pd.DataFrame | Mapping[str, str] | None = None,
    na: Values = None,
    not_na: Values = None,
    standardize: str = _EACH,
    taxon_column: str | int | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    burn_in: float = 0,
    thin: int = 1,
    use_tree: str | int | None = None,
) -> Data:
    """Read traits and a tree or an alignment, match them by name, and check them.

    Taxa are named and ordered as the tree's tips or, without a tree, as the sequences.
    `Data.notes` says what was left out or assumed.
    Options that take names accept a list or one string, which is split on commas unless the whole
    of it is a column's name.

    Args:
        traits: A text table, an xlsx workbook, a Nexus continuous matrix, or a DataFrame with the
            taxa in its index or in a column. Or a TPS file of raw landmarks, which are aligned.
        tree: A Newick or Nexus file, a `Tree`, a `Bio.Phylo` tree, or a list of files or of trees.
            With `sequences` it is optional, and only its first tree is used.
        sequences: Aligned DNA, from which a fit infers the tree: a FASTA, Nexus or PHYLIP file,
            BEAST's XML, or a Biopython alignment. A taxon may have a sequence and no traits.
        columns: The traits to use, in order. By default, every column of numbers. For a TPS
            file, the columns to use beside the coordinates.
        exclude: Columns to leave out.
        binary: Columns with two values, or "all" for every such column. The larger number or the
            word that sorts last counts as 1.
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
        specimens: For a TPS file: a table with each specimen's ID or image name, its taxon, and
            any other columns. A taxon's specimens are averaged, unless they are `individuals`.
        negative_na: For a TPS file: any landmark with a negative coordinate is missing.
        no_curves: For a TPS file: leave out the points of curves.
        rename: A table of two columns, or a mapping, from the table's names to the tree's or
            the alignment's.
        na: Values that mean missing, beyond the usual ones. For one column, as in `{"mass": 0}`.
        not_na: Values that are real although they look like marks for missing, such as -999.
            It takes a mapping too.
        standardize: "each", "center", "largest" or "none". The default for a TPS file is
            "landmarks", which is "largest" for the coordinates and "each" for other traits.
        taxon_column: The name or number (from 1) of the column of taxa. Found if left out.
            Columns such as "Genus,Species" are joined.
        sheet: The name or number (from 1) of a workbook's sheet. By default, the first table.
        decimal: "." or ",", for a table whose numbers do not show which it uses.
        encoding: The code page of files that are not Unicode, such as "cp1251".
        burn_in: How many trees to drop from the start of each file, or, below 1, what fraction.
        thin: Keep every `thin`-th tree of the rest.
        use_tree: The name or number (from 1) of the one tree to use.

    Raises:
        InputError: The input is broken or ambiguous. The message names the place and the cure.

    Warns:
        InputWarning: Most rows or tips found no match, the tree looks unrooted, text is garbled,
            or a value or a column is probably no measurement.

    Examples:
        >>> from pathlib import Path
        >>> import pandas as pd
        >>> import pystanpfa as pfa
        >>> _ = Path("tree.nwk").write_text("((owl:1,wren:1):1,duck:2);")
        >>> table = pd.DataFrame({"taxon": ["duck", "owl", "wren"], "mass": [1100, 450, 9]})
        >>> pfa.load(table, "tree.nwk", log="mass").taxa
        ('owl', 'wren', 'duck')
    """
    arguments = dict(locals())
    # The traits show this option. The first release would take it for a flag if `source` had it.
    del arguments["plain_levels"]
    with collector_paused():
        data = _load(arguments)
    if plain_levels:
        data = data.with_plain_levels()
    for warning in warnings_among(data.notes):
        warnings.warn(in_python(warning), InputWarning, stacklevel=2)
    return data


def load_quietly(traits: PathLike | pd.DataFrame, tree: Any = None, **options: Any) -> Data:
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
    if arguments["tree"] is None and arguments["sequences"] is None:
        raise InputError(
            "there is neither a tree nor an alignment. Pass a tree after the traits, or aligned "
            "DNA to infer it from (--sequences FILE, or sequences= in Python)."
        )
    traits = TraitsInput(arguments, options)
    if traits.specimens and arguments["standardize"] is _EACH:
        options["standardize"] = "landmarks"
    if arguments["sequences"] is not None:
        taxa = SequencedTaxa(arguments, options, traits)
        return taxa.added_to(_on_trees(traits, taxa.sample, taxa.target, options))
    choice = (options[key] for key in ("burn_in", "thin", "use_tree", "encoding"))
    sample = gather_trees(arguments["tree"], *choice, will_prune=True)
    check_sample(sample)
    return _on_trees(traits, sample, TIPS, options)


def _on_trees(
    given: TraitsInput, sample: TreeSample, target: Target, options: dict[str, Any]
) -> Data:
    tips = sample.trees[0].tip_names
    table, taxon_column, landmarks = given.on_tips(tips, target)
    several = options["individuals"] or options["average"]
    matching = match_rows(
        table, taxon_column, tips, sample.name, target, several or bool(landmarks)
    )
    remarks = sample.faults_outside(matching.taxa, len(matching.rows) < len(table.lines))
    source = {key: value for key, value in options.items() if value or key not in _NEWER}
    if landmarks:
        table, coordinates = landmarks.aligned(table, matching.rows, options)
        options = options | {"columns": _with_coordinates(table, coordinates, options["columns"])}
        source["landmarks"] = True
        if not several and len(set(matching.taxa)) < len(matching.taxa):
            several = source["average"] = True
            remarks.append("Some taxa have several specimens. --individuals keeps them apart.")
    finder = ColumnFinder(table, taxon_column)
    missing = missing_values(table, options["na"] or (), options["not_na"] or ())
    of_covariates = CovariateColumns.named(finder, options)
    of_errors = ErrorColumns.of(finder, options)
    set_aside = of_errors.set_aside | dict.fromkeys(of_covariates.columns, "covariates")
    roles = assign_roles(finder, options, set_aside)
    na_notes = []
    if options["na"]:
        na_notes = what_na_took(table.take(matching.rows), missing, [*roles.order, *set_aside])
    if of_covariates.columns:
        lacking = of_covariates.missing(
            NumberReader(table.take(matching.rows), missing, options["decimal"])
        )
        names = [table.header[j] for j in of_covariates.columns]
        matching = rows.with_all_covariates(matching, lacking, names, table.name)
    table = table.take(matching.rows)
    numbers = NumberReader(table, missing, options["decimal"])
    reader = TraitReader(numbers, roles, options["standardize"])
    traits, measured, annotations = reader.read(taxon_column)
    covariates = of_covariates.read(numbers, roles.log, matching.taxa)
    errors = of_errors.read(numbers, traits, measured)
    notes = [*table.notes, *sample.notes, *remarks, *matching.notes, *na_notes, *reader.notes]
    notes += [*of_covariates.notes, *of_errors.notes, *numbers.notes]
    position = {name: tip for tip, name in enumerate(dict.fromkeys(matching.taxa))}
    taxon = np.array([position[name] for name in matching.taxa])
    with_values = set(taxon[~np.isnan(measured).all(axis=1)].tolist())
    if blank := [name for name, tip in position.items() if tip not in with_values]:
        notes.append(f"Kept, although they have no value at all: {listed(blank)}.")
    parts: dict[str, Any] = {
        "trees": _pruned(sample, list(position)),
        "traits": traits,
        "standardize": options["standardize"],
        "source_trees": _with_same_tip_order(sample.without_faults(position)),
        "notes": tuple(notes),
        "source": source,
        "covariates": covariates,
        "errors": errors,
    }
    if several:
        parts |= {"annotations": rows.by_taxon(annotations, taxon), "lines": table.lines}
        data = Data.from_rows(measured, taxon, **parts)
        finish = rows.modelled if options["individuals"] else rows.averaged
        data = finish(data, table)
    else:
        data = Data.from_arrays(measured, annotations=annotations, **parts)
    try:
        return replace(data, notes=(*data.notes, *data.design.check()))
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None


def _with_coordinates(table: Table, coordinates: list[str], columns: list[str] | None) -> list[str]:
    """The user's columns come after all the coordinates, unless they pick among those."""
    names = ColumnFinder(table, -1).names(columns)
    return names if set(names) & set(coordinates) else [*coordinates, *names]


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
    options |= {key: values_option(options[key]) or None for key in ("na", "not_na")}
    options |= {key: bool(options[key]) for key in _SWITCHES}
    options |= {key: _table_option(options[key]) for key in _TABLES}
    options["standardize"] = str(options["standardize"])
    for key in _SUFFIXES:
        if not isinstance(options[key], str | None):
            raise InputError(f'{key} is {options[key]!r}. Give one text, such as "_se".')
    options["ordinal"] = ordinal_option(options["ordinal"]) or None
    if isinstance(options["burn_in"], float) and options["burn_in"].is_integer():
        options["burn_in"] = int(options["burn_in"])
    for key in ("taxon_column", "sheet", "use_tree"):
        if not isinstance(options[key], str | Integral | None):
            raise InputError(f"{key} is {options[key]!r}. Give one name, or a number from 1.")
    return options | {key: _paths(options[key]) for key in ("traits", "tree")}


def _table_option(given: Any) -> str | dict[str, str] | None:
    """A path, or a mapping. That it is no path tells the report that no command can repeat it."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    pairs = given.items() if isinstance(given, Mapping) else [("from", type(given).__name__)]
    return {as_text(name): as_text(value) for name, value in pairs}


def _paths(given: Any) -> str | list[str] | None:
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if isinstance(given, list | tuple) and all(isinstance(x, str | os.PathLike) for x in given):
        return [os.fspath(path) for path in given]
    return None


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
