"""Raw landmarks as a table: a row for each specimen, and a column for each aligned coordinate."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ...base import limits
from ...base.arrays import Bools, Floats
from ...base.prose import counted, joined
from ...errors import InputError, listed
from ..tables.table import Table
from ..text.cells import MissingValues
from .specimens import bare_name, pair_specimens
from .superimposition import (
    FEWEST_LANDMARKS,
    Superimposition,
    distances,
    on_principal_axes,
    superimpose,
)
from .tps import Specimen

SIZE = "centroid_size"
# A specimen this many times further from the mean shape than the median one is named.
_FAR = 4.0


@dataclass(frozen=True)
class Landmarks:
    """The specimens, in the order of their table's rows."""

    specimens: list[Specimen]

    @classmethod
    def described_by(
        cls, specimens: list[Specimen], table: Table | None, tips: Sequence[str]
    ) -> tuple["Landmarks", Table]:
        """Those that have a row in the user's table, and their rows, or else their own names."""
        if table is None:
            columns: list[Sequence[str]] = [
                [bare_name(one.text(key)) for one in specimens] for key in ("ID", "IMAGE")
            ]
            lines = [one.line for one in specimens]
            return cls(specimens), Table(specimens[0].file, ["ID", "image"], columns, lines)
        row_of, notes = pair_specimens(specimens, table, tips)
        table = replace(table.take(list(row_of.values())), notes=[*table.notes, *notes])
        return cls([specimens[index] for index in row_of]), table

    def aligned(
        self, table: Table, rows: list[int], options: Mapping[str, Any]
    ) -> tuple[Table, list[str]]:
        """The table with these rows' coordinates and sizes added, and the coordinates' names."""
        kept = [self.specimens[row] for row in rows]
        shapes, notes = _shapes(kept, not options["no_curves"])
        missing = MissingValues(options["na"] or (), options["not_na"] or ())
        notes += _hide_missing(shapes, missing, options["negative_na"])
        result = superimpose(shapes)
        is_lost = np.isnan(result.sizes)
        if (~is_lost).sum() < 2:
            raise InputError(
                f"{kept[0].file}: fewer than two specimens have {FEWEST_LANDMARKS} separate "
                "landmarks in common, so they cannot be aligned. Digitise more landmarks."
            )
        if is_lost.any():
            notes.append(
                f"No shape is known for {counted(int(is_lost.sum()), 'specimen')} with fewer than "
                f"{FEWEST_LANDMARKS} landmarks to align by: {_named(kept, is_lost)}."
            )
        result = on_principal_axes(result)
        notes += _odd_shapes(kept, result)
        scales, scale_notes = _scales(kept, is_lost)
        n_points, n_axes = shapes.shape[1:]
        names = [f"lm{i + 1}_{axis}" for i in range(n_points) for axis in "xyz"[:n_axes]]
        if taken := {*names, SIZE}.intersection(map(str.lower, table.header)):
            raise InputError(
                f'{table.name}: the column "{min(taken)}" has the name of one that is made from '
                "the landmarks. Rename it."
            )
        values = np.full((len(self.specimens), len(names) + 1), np.nan)
        values[rows, :-1] = result.shapes.reshape(len(kept), -1)
        values[rows, -1] = result.sizes * scales
        table = replace(
            table,
            header=[*table.header, *names, SIZE],
            columns=[*table.columns, *(list(map(repr, x)) for x in values.T.tolist())],
            notes=[*table.notes, *notes, *scale_notes],
            computed=dict(enumerate(values.T, len(table.header))),
        )
        return table, names


def _shapes(specimens: Sequence[Specimen], curves: bool) -> tuple[Floats, list[str]]:
    """Specimens by points by axes. One that was never digitised is missing throughout."""
    file = specimens[0].file
    points = [one.coordinates(curves=curves) for one in specimens]
    layouts = [
        (own.shape[1], *(part.count for part in (one.parts if curves else one.parts[:1])))
        for one, own in zip(specimens, points, strict=True)
    ]
    counts = Counter(layout for layout in layouts if any(layout[1:]))
    if not counts:
        raise InputError(f"{file}: no specimen has any landmarks. Digitise them first.")
    usual = counts.most_common(1)[0][0]
    n_axes = usual[0]
    n_points = sum(usual[1:])
    limits.check_limit(n_points * n_axes, limits.MAX_TRAITS, "coordinates", file)
    limits.check_limit(len(specimens) * n_points * n_axes, limits.MAX_CELLS, "coordinates", file)
    shapes = np.full((len(specimens), n_points, n_axes), np.nan)
    for shape, one, own, layout in zip(shapes, specimens, points, layouts, strict=True):
        # A specimen may lack its curves altogether, but not some of them: which would be unknown.
        if layout in (usual, usual[:2]) or not len(own):
            shape[: len(own)] = own.reshape(-1, n_axes)
            continue
        cure = (
            "Resample each curve to one number of points, or pass --no-curves"
            if layout[:2] == usual[:2]
            else "Give every specimen the same landmarks, with -1 in each coordinate of a "
            "missing one"
        )
        raise InputError(
            f"{file}, line {one.line}: this specimen has {_in_words(layout)}, but "
            f"{counts[usual]:,} of {len(specimens):,} have {_in_words(usual)}. {cure}."
        )
    note = (
        f"{counted(len(specimens), 'specimen')} with {_in_words(usual)} were aligned by "
        "generalised Procrustes analysis."
    )
    if len(usual) > 2:
        note += " The curves' points follow the landmarks, and do not slide."
    notes = [note]
    if any(one.has_outlines for one in specimens):
        notes.append("Outlines and radii are left out, because their points are not landmarks.")
    return shapes, notes


def _in_words(layout: tuple[int, ...]) -> str:
    n_axes, n_landmarks, *curves = layout
    sizes = joined([str(count) for count in curves[:12]])
    more = f" and {counted(len(curves), 'curve')} of {sizes} points" if curves else ""
    return f"{counted(n_landmarks, 'landmark')}{more} in {n_axes}-D"


def _hide_missing(shapes: Floats, missing: MissingValues, negative_na: bool) -> list[str]:
    """Make each landmark that is marked as missing NaN in every coordinate."""
    absent = np.isnan(shapes.sum(axis=2))
    for code in {-1.0, *missing.missing_numbers} - missing.real_numbers:
        absent |= (shapes == code).all(axis=2)
    negative = (shapes < 0).any(axis=2) & ~absent
    notes = []
    if negative_na:
        absent |= negative
    elif 0 < negative.sum() < 0.05 * negative.size:
        notes.append(
            f"Negative coordinates are taken as real in {counted(int(negative.sum()), 'landmark')}"
            ". If they mark missing ones, pass --negative-na."
        )
    shapes[absent] = np.nan
    if absent.any():
        notes.append(
            f"Missing landmarks: {absent.sum():,} in "
            f"{counted(int(absent.any(axis=1).sum()), 'specimen')}. Each specimen is aligned by "
            "the landmarks that it has."
        )
    return notes


def _scales(specimens: Sequence[Specimen], is_lost: Bools) -> tuple[Floats, list[str]]:
    scales = np.array([one.scale() for one in specimens])
    lacking = np.isnan(scales) & ~is_lost
    if np.isnan(scales).all():
        return np.ones(len(scales)), [
            f"No specimen has a SCALE= line, so {SIZE} is in the units of the coordinates."
        ]
    if not lacking.any():
        return scales, []
    return scales, [
        f"{SIZE} is missing for {counted(int(lacking.sum()), 'specimen')} with no SCALE= line: "
        f"{_named(specimens, lacking)}."
    ]


def _odd_shapes(specimens: Sequence[Specimen], result: Superimposition) -> list[str]:
    """Notes on specimens that were probably digitised from the other side or out of order."""
    away = distances(result.shapes, result.consensus)
    mirror = np.append(-1.0, np.ones(result.consensus.shape[1] - 1))
    is_mirrored = distances(result.shapes * mirror, result.consensus) < 0.5 * away - 1e-6
    is_far = (away > max(_FAR * float(np.nanmedian(away)), 0.01)) & ~is_mirrored
    notes = []
    if is_mirrored.any():
        notes.append(
            f"Warning: these specimens are mirror images of the others: "
            f"{_named(specimens, is_mirrored)}. Shapes are never mirrored to fit. Flip them, or "
            "check that left and right landmarks are in the same order."
        )
    if is_far.any():
        notes.append(
            f"Warning: these specimens are over {_FAR:g} times as far from the mean shape as is "
            f"usual: {_named(specimens, is_far)}. Check the order of their landmarks. If a code "
            "stands for missing ones, give it to --na."
        )
    return notes


def _named(specimens: Sequence[Specimen], which: Bools) -> str:
    return listed((one.label for one in compress(specimens, which)), 12)
