"""Matching an alignment to a tree and to the traits, and adding it to their data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.arrays import Floats, Ints
from ...base.prose import counted
from ...data import Data
from ...data.individuals import Individuals
from ...data.sequences import UNKNOWN, Sequences, distance_tree
from ...errors import InputError, listed
from ...options import READING, by_name, flag_of
from ..sequences.alignments import read_alignment
from ..sequences.bases import FEWEST_SEQUENCES, Alignment
from ..tables.table import Table
from ..text.names import SEQUENCES, TIPS, match_names, name_key
from ..trees.reader import TreeSample, check_sample, gather_trees
from .taxon_match import left_out, near_hint
from .taxon_names import without_affixes
from .taxon_table import TraitsInput

_OF_TREES = ("burn_in", "thin", "use_tree")


class SequencedTaxa:
    """The taxa that have a sequence and, if a tree was given, a tip.

    Attributes:
        sample: One tree of these taxa, with the notes so far. It has the alignment's name.
        target: How messages speak of them.
    """

    def __init__(
        self, arguments: Mapping[str, Any], options: Mapping[str, Any], traits: TraitsInput
    ) -> None:
        alignment = read_alignment(arguments["sequences"], options["encoding"])
        self._file = alignment.file
        self._has_tree = arguments["tree"] is not None
        _check(self._file, Sequences(alignment.states), "")
        self.target = SEQUENCES._replace(keeps_all=not options["covariates"])
        if self._has_tree:
            choice = (options[key] for key in (*_OF_TREES, "encoding"))
            given = gather_trees(arguments["tree"], *choice, will_prune=True, first_only=True)
            check_sample(given)
            self._on_tree(alignment, given)
            return
        for key in _OF_TREES:
            if options[key] != by_name(READING)[key].default:
                raise InputError(
                    f"{flag_of(key)} chooses among trees, but none was given. Drop it."
                )
        alignment = _best_named(alignment, lambda names: _fit_to_rows(traits, names))
        self._sequences = Sequences(alignment.states)
        tree = distance_tree(self._sequences.distances, alignment.names)
        self.sample = TreeSample(self._file, [tree], [(1, tree)], alignment.notes)

    def _on_tree(self, alignment: Alignment, given: TreeSample) -> None:
        tips = given.trees[0].tip_names
        alignment = _best_named(alignment, lambda names: len(match_names(names, tips)))
        table = Table(self._file, ["taxon"], [alignment.names], range(len(alignment.names)))
        if len(match_names(alignment.names, tips)) < FEWEST_SEQUENCES:
            table, _ = without_affixes(table, [0], tips, TIPS)
        names = table.columns[0]
        tip_of = match_names(names, tips)
        row_of = {tips[tip]: row for row, tip in sorted(tip_of.items(), key=lambda pair: pair[1])}
        no_tip = [name for row, name in enumerate(names) if row not in tip_of]
        no_sequence = [tip for tip in tips if tip not in row_of]
        hint = near_hint(no_tip, no_sequence)
        if len(row_of) < FEWEST_SEQUENCES:
            cure = "Spell the names alike, or leave the tree out."
            if hint:
                cure = f"{hint} {cure}"
            raise InputError(
                f"{self._file} and {given.name} have {counted(len(row_of), 'taxon', 'taxa')} in "
                f"common, and {FEWEST_SEQUENCES} are needed. The sequences are {listed(names, 3)}; "
                f"the tips are {listed(tips, 3)}. {cure}"
            )
        notes = [*alignment.notes, *given.notes, *given.faults_outside(row_of, bool(no_tip))]
        notes += table.notes + left_out(no_tip, len(names), "sequences", "no tip in the tree")
        notes += left_out(no_sequence, len(tips), "tips", SEQUENCES.lack)
        if hint:
            notes.append(hint)
        if no_tip:
            self.target = self.target._replace(lack="no sequence, or no tip in the tree")
        self._sequences = Sequences(alignment.states[list(row_of.values())], has_tree=True)
        tree = given.trees[0].prune(list(row_of))
        self.sample = TreeSample(self._file, [tree], given.origins, notes)

    def added_to(self, data: Data) -> Data:
        """The data with their sequences, and with blank traits for each taxon that had no row."""
        tree = self.sample.trees[0]
        sequences = self._sequences
        places = np.array([tree.tip_index[name] for name in data.taxa])
        if self.target.keeps_all:
            data = _with_blank_taxa(data, places, tree.n_tips)
        elif data.n_taxa < tree.n_tips:
            sequences = replace(sequences, states=sequences.states[places])
            tree = data.tree if self._has_tree else distance_tree(sequences.distances, data.taxa)
        _check(self._file, sequences, " among the taxa kept")
        notes = list(data.notes)
        if empty := np.flatnonzero((sequences.states == UNKNOWN).all(axis=1)).tolist():
            notes.append(
                f"Warning: no base is known of {listed(tree.tip_names[i] for i in empty)}, so the "
                "sequences say nothing of where they belong. Remove them unless that is intended."
            )
        trees = (tree,)
        return replace(
            data, trees=trees, source_trees=trees, sequences=sequences, notes=tuple(notes)
        )


def _check(file: str, sequences: Sequences, among: str) -> None:
    if len(sequences.states) < FEWEST_SEQUENCES:
        raise InputError(
            f"{file}: there {'is' if len(sequences.states) == 1 else 'are'} only "
            f"{counted(len(sequences.states), 'sequence')}{among}, and a tree needs "
            f"{FEWEST_SEQUENCES} or more to be inferred. Add more taxa."
        )
    if not sequences.n_variable:
        raise InputError(
            f"{file}: no site varies{among}, so the sequences say nothing of the tree. Use a "
            "longer or a faster gene, or give a tree in place of the sequences."
        )


def _best_named(alignment: Alignment, merit: Callable[[list[str]], Any]) -> Alignment:
    """FASTA's titles may go on after the name. Cut them where that matches the most taxa."""
    if len(namings := list(_namings(alignment))) == 1:
        return alignment
    names = max(namings, key=merit)
    changes = (pair for pair in zip(alignment.names, names, strict=True) if pair[0] != pair[1])
    if not (change := next(changes, None)):
        return alignment
    note = f'The sequences are named by the start of their titles: "{change[0]}" is "{change[1]}".'
    return replace(alignment, names=names, notes=[*alignment.notes, note])


def _namings(alignment: Alignment) -> Iterator[list[str]]:
    yield alignment.names
    if not alignment.has_titles:
        return
    for n_words in (2, 1):
        names = [" ".join(title.split()[:n_words]) for title in alignment.names]
        if names != alignment.names and len(set(names)) == len(names):
            yield names


def _fit_to_rows(traits: TraitsInput, names: Sequence[str]) -> tuple[int, int]:
    """How many names find a row. Of equals, those that need less assumed about them are better."""
    # A fault in the table is raised later, once the names are settled.
    with suppress(InputError):
        table, column, _ = traits.on_tips(names, SEQUENCES)
        found = set(map(name_key, names)).intersection(map(name_key, table.columns[column]))
        return len(found), -len(table.notes)
    return 0, 0


def _with_blank_taxa(data: Data, places: Ints, n_taxa: int) -> Data:
    """Spread the data's taxa to these places among `n_taxa`. The caller replaces the trees."""
    blank = np.setdiff1d(np.arange(n_taxa), places)
    if not blank.size:
        return data

    def spread(values: Floats | Ints, taxon: Ints, fill: float) -> Any:
        return np.insert(values, np.searchsorted(taxon, blank), fill, axis=0)

    taxon = places[data.row_taxon]
    individuals = data.individuals
    if individuals:
        all_taxa = np.sort(np.concatenate([taxon, blank]))
        measured = spread(individuals.measured, taxon, np.nan)
        lines = spread(individuals.lines, taxon, 0)
        individuals = Individuals(all_taxa, measured, individuals.varies, lines)
    texts = {
        name: dict(zip(places.tolist(), cells, strict=True))
        for name, cells in data.annotations.items()
    }
    return replace(
        data,
        measured=spread(data.measured, places, np.nan),
        individuals=individuals,
        errors=None if data.errors is None else spread(data.errors, taxon, 0.0),
        annotations={
            name: tuple(cells.get(tip, "") for tip in range(n_taxa))
            for name, cells in texts.items()
        },
    )
