"""The matrix of continuous characters in a Nexus file."""

import re
from bisect import bisect_left
from itertools import groupby

from ...base import limits
from ...errors import InputError
from ..text.cells import Grid, is_word
from ..text.decoding import Source
from ..text.formats import alignment_hint
from ..text.nexus import Block, arguments, character_blocks, dimension
from ..text.statements import Statement


def read_nexus_matrix(source: Source) -> Grid:
    """The matrix as a table, under a header of the characters' labels or numbers."""
    block, matrix = _continuous_block(source)
    n_traits = dimension(block, "nchar", source)
    limits.check_limit(n_traits, limits.MAX_TRAITS, "traits", source.name)
    if "transpose" in block.settings or "nolabels" in block.settings:
        raise InputError(f"{source.name}: the matrix needs one named row a taxon. Export it so.")
    if not matrix.closed:
        raise source.error(matrix.end, "the file is cut short inside the matrix. Copy it again.")
    ends = [end.start() for end in re.finditer("\n", source.text)]
    lines = groupby(arguments(matrix), lambda word: bisect_left(ends, word.offset) + 1)
    interleaved = block.settings.get("interleave", "no").lower() != "no"
    grid = Grid(source.name)
    grid.add(
        1, ["taxon", *(block.labels.get(f"{j + 1}", f"trait_{j + 1}") for j in range(n_traits))]
    )
    by_taxon: dict[str, list[str]] = {}
    for line, words in lines:
        cells = [word.text.strip() for word in words]
        if interleaved and cells[0] in by_taxon:
            by_taxon[cells[0]] += cells[1:]
        elif not interleaved and len(grid.rows[-1]) <= n_traits and not is_word(cells[0]):
            grid.rows[-1] += cells
        elif any(cells):
            grid.add(line, cells)
            by_taxon[cells[0]] = grid.rows[-1]
    missing = {block.settings.get("missing"), block.settings.get("gap")}
    for index, row in enumerate(grid.rows[1:], 1):
        if len(row) != n_traits + 1:
            raise InputError(
                f'{grid.place(index)}: "{row[0]}" has {len(row) - 1} values, but nchar is '
                f"{n_traits}. Write ? for a missing value, and quote names that hold spaces."
            )
        row[1:] = ["" if cell in missing else cell for cell in row[1:]]
    if "ntax" in block.settings and dimension(block, "ntax", source) != len(grid.rows) - 1:
        raise InputError(
            f"{source.name}: ntax is {block.settings['ntax']}, but the matrix has "
            f"{len(grid.rows) - 1} rows. Correct one or the other."
        )
    return grid


def _continuous_block(source: Source) -> tuple[Block, Statement]:
    found = [
        (block, block.matrix)
        for block in character_blocks(source)
        if block.matrix and block.settings.get("datatype", "").lower() == "continuous"
    ]
    if len(found) != 1:
        raise InputError(
            f"{source.name}: this Nexus file has {len(found) or 'no'} matrices with "
            "datatype=continuous, and exactly one is needed. The traits come first, then the tree; "
            f"other kinds of characters can be given as CSV.{alignment_hint(source.text)}"
        )
    return found[0]
