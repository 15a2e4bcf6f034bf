"""One sheet of an xlsx workbook."""

import io
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ...base import limits
from ...errors import InputError, listed
from ..text.cells import Grid
from ..text.decoding import shortened
from ..text.formats import refuse_other_archive
from ..text.names import choose

_ENCODINGS = ("utf-8", "utf-16-le", "utf-16-be")
_ENTITY_MARKS = [mark.encode(code) for mark in ("<!DOCTYPE", "<!ENTITY") for code in _ENCODINGS]
_MOST_ROWS = 1_048_576


def read_workbook(raw: bytes, name: str, sheet: str | int | None) -> Grid:
    """Read one sheet. A formula gives the value that the spreadsheet program last calculated."""
    import openpyxl

    try:
        has_formulas = _check_archive(raw, name)
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            title, notes = _choose_sheet(book.worksheets, sheet, name)
            grid = Grid(f'{name}, sheet "{title}"', stores_numbers=True, notes=notes)
            written = openpyxl.load_workbook(io.BytesIO(raw), True) if has_formulas else None
            _fill(grid, book[title], written[title] if written else None)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can make openpyxl raise anything.
        raise InputError(
            f"{name}: this is not a readable xlsx workbook ({shortened(str(error), 80)}). "
            "Save it again as xlsx or CSV."
        ) from None
    return grid


def _check_archive(raw: bytes, name: str) -> bool:
    """Refuse what could unpack or expand without bound, and say whether there are formulas."""
    has_formulas = False
    n_cells = 0
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        refuse_other_archive(archive, name)
        size = sum(part.file_size for part in archive.infolist())
        limits.check_limit(size, limits.MAX_FILE_BYTES, "unpacked bytes", name)
        for part in archive.infolist():
            content = archive.read(part)
            if any(mark in content for mark in _ENTITY_MARKS) and "/media/" not in part.filename:
                raise InputError(
                    f"{name}: {part.filename} declares XML entities, which no spreadsheet "
                    "program writes. Save the table again as xlsx or CSV."
                )
            if "worksheets/" in part.filename:
                has_formulas |= any(tag in content for tag in (b"<f>", b"<f ", b":f>"))
                n_cells = max(n_cells, content.count(b"<v>"))
    limits.check_limit(n_cells, limits.MAX_CELLS, "cells", name)
    return has_formulas


def _choose_sheet(sheets: list[Any], wanted: str | int | None, name: str) -> tuple[str, list[str]]:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        return titles[choose(wanted, titles, "sheet", name)], []
    tables = [s.title for s in sheets if s.sheet_state == "visible" and _holds_a_table(s)]
    if len(tables) > 1:
        return tables[0], [
            f'The sheet "{tables[0]}" was read, not {listed(tables[1:])}. Choose with --sheet.'
        ]
    return (tables or titles)[0], []


def _holds_a_table(sheet: Any) -> bool:
    rows = islice(_rows(sheet), 200)
    return sum(sum(cell.value is not None for cell in row) > 1 for row in rows) > 1


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs state the sheet's size wrongly, and openpyxl would stop there.
    sheet.reset_dimensions()
    return islice(sheet.iter_rows(), _MOST_ROWS)


def _fill(grid: Grid, sheet: Any, formulas: Any) -> None:
    written = _rows(formulas) if formulas else None
    n_cells = 0
    for number, row in enumerate(_rows(sheet), 1):
        n_cells += len(row)
        limits.check_limit(n_cells, limits.MAX_CELLS, "cells", grid.name)
        cells = [_text(cell.value) for cell in row]
        if written:
            _show_uncalculated(cells, row, next(written))
        while cells and not cells[-1]:
            cells.pop()
        grid.add(number, cells)
    width = max(map(len, grid.rows), default=0)
    limits.check_limit(width * len(grid.rows), limits.MAX_CELLS, "cells", grid.name)
    for cells in grid.rows:
        cells += [""] * (width - len(cells))


def _show_uncalculated(cells: list[str], row: tuple[Any, ...], written: tuple[Any, ...]) -> None:
    """A formula that was never calculated is shown as itself, not taken for missing."""
    for column, cell in enumerate(written):
        if cell.data_type == "f" and not cells[column] and row[column].data_type == "n":
            cells[column] = f"{cell.value} (not calculated)"


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    return "" if value is None else unicodedata.normalize("NFC", str(value))
