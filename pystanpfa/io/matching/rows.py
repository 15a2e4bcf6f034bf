"""Which rows are kept, and what it means when a taxon has several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...base.arrays import Bools, Ints
from ...base.prose import counted
from ...data import Data
from ...data.individuals import differ_within, first_rows
from ...errors import InputError, listed
from ..tables.table import Table
from .taxon_match import TaxonMatch


def with_all_covariates(
    matching: TaxonMatch, missing: Bools, names: Sequence[str], table_name: str
) -> TaxonMatch:
    """The rows that have every covariate. `missing` is rows by the covariates of these names."""
    if not (is_lost := np.asarray(missing.any(axis=1))).any():
        return matching
    kept = np.flatnonzero(~is_lost).tolist()
    taxa = [matching.taxa[row] for row in kept]
    lacking = listed(name for name, column in zip(names, missing.T, strict=True) if column.any())
    if len(set(taxa)) < 2:
        raise InputError(
            f"{table_name}: fewer than two taxa have a value of every covariate. Fill in "
            f"{lacking}, or use fewer covariates."
        )
    gone = sorted(set(matching.taxa) - set(taxa))
    note = f"Left out {is_lost.sum():,} of {len(is_lost):,} rows, with no value of {lacking}."
    if 2 * len(kept) < len(is_lost):
        note = f"Warning: most rows are lost. {note}"
    if gone:
        note += f" That leaves no row for {listed(gone)}."
    return TaxonMatch(taxa, [matching.rows[row] for row in kept], [*matching.notes, note])


def by_taxon(annotations: Mapping[str, tuple[str, ...]], taxon: Ints) -> dict[str, tuple[str, ...]]:
    """For each column, the text that a taxon's rows agree on, or else none."""
    starts = first_rows(taxon).tolist()

    def shared(cells: Sequence[str]) -> str:
        found = set(cells) - {""}
        return found.pop() if len(found) == 1 else ""

    spans = list(map(slice, starts, starts[1:]))
    return {name: tuple(shared(cells[x]) for x in spans) for name, cells in annotations.items()}


def modelled(data: Data, table: Table) -> Data:
    """Data whose individuals are to be modelled, checked and with a note on them."""
    assert data.individuals
    _refuse_disagreement(data, table)
    counts = np.bincount(data.row_taxon)
    varies = data.individuals.varies
    if counts.max() == 1 or not varies.any():
        raise InputError(
            f"{table.name}: no continuous trait differs between two rows of one taxon, so there "
            "is no variation within taxa to model. Leave out --individuals, or use --average."
        )
    notes = [
        f"{len(data.row_taxon):,} rows are modelled as individuals, {counts.min()} to "
        f"{counts.max():,} for each of {data.n_taxa:,} taxa."
    ]
    if copied := np.array(data.trait_names)[~varies & ~data.discrete].tolist():
        notes.append(f"Taken to belong to the taxon, as its rows never differ: {listed(copied)}.")
    return replace(data, notes=(*data.notes, *notes))


def averaged(data: Data, table: Table) -> Data:
    """Data with each taxon's means in place of its individuals."""
    _refuse_disagreement(data, table)
    _refuse_varying_text(data, table)
    means = data.averaged()
    if flat := [
        x.name for x in means.traits if not x.levels and not x.scale > 1e-12 * abs(x.center)
    ]:
        raise InputError(
            f"{table.name}: all taxa have the same mean of {listed(flat)}. Pass --exclude for it."
        )
    note = (
        f"{counted(len(data.row_taxon), 'row')} are averaged, after any log, to one for each of "
        f"{data.n_taxa:,} taxa."
    )
    if data.errors is None:
        note += " The means count as equally exact, however many rows each has."
    return replace(means, notes=(*data.notes, note))


def _refuse_varying_text(data: Data, table: Table) -> None:
    if not data.covariates:
        return
    for v, variable in enumerate(data.covariates.variables):
        differing = differ_within(data.covariates.measured[:, [v]], data.row_taxon)[:, 0]
        if variable.levels and differing.any():
            raise InputError(
                f'{table.name}: the covariate "{variable.name}" differs between the rows of '
                f'"{data.taxa[differing.argmax()]}", and text has no mean. Use --individuals in '
                "place of --average, or leave the covariate out."
            )


def _refuse_disagreement(data: Data, table: Table) -> None:
    values = data.row_values
    taxon = data.row_taxon
    disagreeing = np.argwhere(differ_within(values, taxon) & data.discrete)
    if not len(disagreeing):
        return
    tip, j = disagreeing[0].tolist()
    rows = np.flatnonzero((taxon == tip) & ~np.isnan(values[:, j]))
    first = int(rows[0])
    other = int(rows[(values[rows, j] != values[rows[0], j]).argmax()])
    column = table.header.index(data.traits[j].category or data.traits[j].name)
    cells = table.columns[column]
    raise InputError(
        f'{table.place(other, column)}: "{data.taxa[tip]}" has "{cells[other]}" here, but '
        f'"{cells[first]}" in {table.unit} {table.line_of(first, column)}. A discrete trait '
        "belongs to the taxon, so its rows must agree. Correct or empty one of the cells. If "
        "it does differ between individuals, as sex does, give it to --covariates."
    )
