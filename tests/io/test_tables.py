import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pystanpfa import InputError
from pystanpfa.base import limits
from pystanpfa.io.tables.table import read_table

CLEAN = "taxon,mass,size\nA,1.5,10\nB,2.25,NA\nC,-3,30\nD,4,1200.5\n"
VALUES = [[1.5, 10], [2.25, np.nan], [-3, 30], [4, 1200.5]]
HEADER, BODY = CLEAN.split("\n", 1)
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
NEXUS = "#NEXUS\nbegin data;\ndimensions ntax=4 nchar=2;\nformat datatype=continuous {};\n{};\nend;"
ROWS = [["taxon", "mass", "size"], ["A", 1.5, 10], ["B", 2.25], ["C", -3, 30], ["D", 4, 1200.5]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    stream = io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def rezipped(raw, old, new):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(stream, "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return stream.getvalue()


ORDINARY = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "decimal commas": CONTINENTAL,
    "spaces and decimal commas": CONTINENTAL.replace(";", " "),
    "thousands points": CONTINENTAL.replace("1200", "1.200"),
    "thousands spaces": CONTINENTAL.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("2.25", '"2,25"'),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "padding": CLEAN.replace(",", " , ").replace("A ,", '"A" ,'),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "write.table": '"mass" "size"\n"A" 1.5 10\n"B" 2.25 NA\n"C" -3 30\n"D" 4 1200.5\n',
    "write.table, tabs": ("mass,size\n" + BODY).replace(",", "\t"),
    "write.table, numbers": "taxon mass size\n1 A 1.5 10\n2 B 2.25 NA\n3 C -3 30\n4 D 4 1200.5",
    "write.csv, names": '"",mass,size\n' + BODY,
    "write.csv, numbers": '"",sp,mass,size\n1,A,1.5,10\n2,B,2.25,NA\n3,C,-3,30\n4,D,4,1200.5',
    "identifiers": "ID,sp,mass,size\n11,A,1.5,10\n7,B,2.25,NA\n3,C,-3,30\n4,D,4,1200.5",
    "title": "Table S1,,\n,,\n" + CLEAN,
    "title with commas": "Frogs, 2020\nMass, size, and more\n\n" + CLEAN,
    "title above semicolons": "Frogs, toads, and more\n" + CONTINENTAL,
    "title above spaces": "A title of five words\n" + ("code" + CLEAN[5:]).replace(",", " "),
    "details above": "Source:,me\nYear:,2020\nBy:,a,b\n" + CLEAN,
    "comments": "# by, some, one\n# 2020\n" + CLEAN + "# the end\n",
    "groups above": "Details,Values,\n" + CLEAN,
    "units below": f"{HEADER}\n,g,mm\n{BODY}",
    "totals and a source": CLEAN + "Total,4.75,1240.5\nSource: field notes\n",
    "empty rows and columns": "\n,,,,,\n," + CLEAN.replace(",", ",,").replace("\n", ",\n\n,"),
    "separator after rows": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "separator after header": f"{HEADER},\n{BODY}",
    "taxa last, rows mixed": "mass,size,what\n4,1200.5,D\n2.25,,B\n1.5,10,A\n-3,30,C\n",
    "text column": 'taxon,ref,mass,size\nA,"a; b,\nc",1.5,10\nB,x;y,2.25,\nC,,-3,30\nD,5",4,1200.5',
    "nexus": NEXUS.format(
        "missing=x", "charlabels mass size;\nmatrix\nA 1.5\n10\n'B' 2.25 x [!]\nC -3 30\nD 4 1200.5"
    ),
    "nexus, interleaved": NEXUS.format(
        "interleave",
        "charstatelabels 2 size, 1 mass;\nmatrix\nA 1.5\nB 2.25\nC -3\nD 4\n\n"
        "A 10\nB ?\nC 30\nD 1200.5\n",
    ),
    "xlsx": workbook(data=ROWS),
    "xlsx, offset": workbook(
        notes=[["Read me"]], data=[["Title"], [], *([None, *r] for r in ROWS)]
    ),
    "xlsx, wrong size": rezipped(workbook(data=ROWS), b'ref="A1:C5"', b'ref="A1:B2"'),
    **{
        f"missing as {mark}": CLEAN.replace("NA", mark)
        for mark in ("", "na", "NaN", "?", "-", "#N/A", "n/a", ".", "NULL", "None", "\u2013")
    },
}


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_gives_what_a_clean_one_does(read, form):
    data = read(ORDINARY[form])
    assert (data.taxa, data.trait_names) == (("A", "B", "C", "D"), ("mass", "size"))
    np.testing.assert_array_equal(data.measured, VALUES)


@pytest.mark.parametrize("header", ["taxon,x", '"",x', "x", "Title\n,x", "# a, b\ntaxon,x"])
@pytest.mark.parametrize("separator", ",;\t")
def test_one_trait(read, header, separator):
    data = read(f"{header}\nA,1\nB,2\nC,4\nD,3\n".replace(",", separator))
    assert data.table.to_dict("list") == {"x": [1, 2, 4, 3]}


def test_numbers_as_column_names(read):
    assert read("Spectra\nsp,400,450.5\n" + BODY).trait_names == ("400", "450.5")


def test_a_table_without_a_header_loses_no_row(read):
    data = read(BODY)
    np.testing.assert_array_equal(data.measured, VALUES)
    assert "no header" in data.notes[0]


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        (CLEAN.replace("2.25", "2,25"), ["line 3", "4 cells", "header has 3"]),
        (CLEAN.replace(",-3", ""), ["line 4", "2 cells"]),
        ("taxon,mass\nA,1,5\nB,2,5\nC,3,1\n", ["one cell more"]),
        (CLEAN.replace("B,", '"B,'), ["line 3", "quoted cell"]),
        ('taxon,x,ref\nA,1,me\nB,2,"\nC,3,"\nD,4,you\n', ["line 3", "whole rows"]),
        (CLEAN.replace("size", "mass"), ['"mass" is repeated', "columns 2, 3"]),
        ("trait,A,B,C\nmass,1,2,3\nsize,4,5,7\n", ["Transpose"]),
        (",mass\nA,12 g\nB,1\nC,2\n", ["line 2", "12 g"]),
        ("sep=;\ntitle\n;'\n", ["line 3"]),
        ("taxon,x,y\nA,1\nB,2\nC,3\n", ["line 2", "2 cells"]),
        (HEADER, ["no rows"]),
        ("taxon\nA\nB\n", ["no column can be used"]),
        ("", ["empty"]),
        ("((A:1,B:1):1,C:1);", ["this is a tree"]),
        ("<!DOCTYPE html><html>", ["web page"]),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", ["not a text file"]),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", ["old xls"]),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], ["damaged"]),
        (workbook(data=ROWS)[:-40], ["not a readable xlsx"]),
        (workbook(data=[*ROWS[:4], ["D", "=B2*2", 1]]), ["row 5", "=B2*2 (not calculated)"]),
        (workbook(data=[*ROWS[:4], ["D", "#DIV/0!", 1]]), ['sheet "data", row 5', "#DIV/0!"]),
        (
            rezipped(
                workbook(d=ROWS), b"<worksheet ", b'<!DOCTYPE w [<!ENTITY a "b">]><worksheet '
            ),
            ["XML entities"],
        ),
        (NEXUS.format("", "matrix\nA 1 2\nB 3\nC 4 5\nD 6 7"), ["line 7", '"B" has 1 values']),
        (NEXUS.format("", "matrix\nA 1 2\nB 3 4"), ["ntax is 4"]),
        (NEXUS.format("", "matrix\nA 1 2\nB 3 4")[:-6], ["cut short"]),
        (NEXUS.format("datatype=dna", "matrix\nA AC"), ["datatype=continuous"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_broken_table_is_refused_with_place_and_cause(refusal, content, parts):
    message = refusal(content)
    assert [part for part in ["traits.csv", *parts] if part not in message] == []


def test_missing_files_and_folders(write, tmp_path):
    write(CLEAN, "traits.csv")
    with pytest.raises(InputError, match=r"no such file. Did you mean .*traits\.csv"):
        read_table(tmp_path / "trait.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)


def test_choosing_a_sheet(read, refusal):
    book = workbook(first=ROWS, second=[["taxon", "x"], ["A", 1], ["B", 2]])
    assert 'not "second"' in read(book).notes[0]
    for sheet in ("second", 2, "2"):
        assert read(book, sheet=sheet).trait_names == ("x",)
    assert '"first", "second"' in refusal(book, sheet="third")
    assert "not an xlsx" in refusal(CLEAN, sheet=1)


def test_a_workbooks_own_numbers_never_lose_their_point(read, refusal):
    rows = [["taxon", "x", "y"], ["A", 1.5, "1,5"], ["B", 1.234, "2,5"]]
    assert read(workbook(data=rows), decimal=",").measured.tolist() == [[1.5, 1.5], [1.234, 2.5]]
    rows[1][1] = "1,5"
    assert '"1.234"' in refusal(workbook(data=rows), decimal=",")


def test_windows_1252_is_read_with_a_note(read):
    text = CLEAN.replace("mass", "Größe µm").replace("size", "café")
    for raw in (text.encode("cp1252"), text.encode().replace("é".encode(), b"\xe9")):
        data = read(raw)
        assert data.trait_names == ("Größe µm", "café")
        assert "Windows-1252" in data.notes[0]


@pytest.mark.parametrize(
    ("page", "word"), [("cp1251", "масса"), ("gbk", "体重"), ("cp932", "表サ")]
)
def test_other_code_pages_warn_until_they_are_named(read, page, word):
    raw = CLEAN.replace("mass", word).encode(page)
    unnamed = read(raw)
    np.testing.assert_array_equal(unnamed.measured, VALUES)
    assert unnamed.notes[0].startswith("Warning:")
    assert f'"{word}" in {page}' in unnamed.notes[0]
    assert read(raw, encoding=page).trait_names[0] == word


@pytest.mark.parametrize(
    ("page", "name"), [("cp1251", "Волк"), ("cp1250", "Łoś"), ("mac_roman", "Zoë")]
)
def test_the_tips_show_the_code_page(read, page, name):
    data = read(f"taxon,x\n{name},1\nB,2\n".encode(page), f"({name}:1,B:1);")
    assert data.taxa == (name, "B")


def test_side_tables_stay_text(write):
    table = read_table(write("Labels,,\ntrait,pretty,cat\nx,007,\ny,NA,size\nz,a,b\n"))
    assert table.header == ["trait", "pretty", "cat"]
    assert table.rows[:2] == [("x", "007", ""), ("y", "NA", "size")]
    assert table.place(1, 2).endswith('line 4, column "cat"')
    assert read_table(write("1 0 1\n0 1 1\n"), header=False).rows == [tuple("101"), tuple("011")]


def test_dataframes(read):
    frame = pd.read_csv(io.StringIO(CLEAN))
    indexed = frame.set_index("taxon")
    for given in (
        frame,
        frame[::-1],
        indexed,
        indexed.rename_axis(None),
        frame.set_index("taxon", drop=False),
        frame.convert_dtypes(),
        frame.astype(object),
    ):
        np.testing.assert_array_equal(read(given).measured, VALUES)
    pd.testing.assert_frame_equal(read(frame).table, indexed)


@pytest.mark.parametrize(
    ("limit", "most", "what"),
    [
        ("MAX_FILE_BYTES", 40, "bytes"),
        ("MAX_TAXA", 3, "tips"),
        ("MAX_TRAITS", 2, "columns"),
        ("MAX_CELLS", 11, "cells"),
        ("MAX_TREES", 0, "trees"),
        ("MAX_TIPS_IN_SAMPLE", 3, "tips in all the trees"),
    ],
)
def test_limits(refusal, monkeypatch, limit, most, what):
    monkeypatch.setattr(limits, limit, most)
    assert f"{what} are more than the limit of {most}" in refusal(CLEAN)


def test_cells_between_spaces_are_counted_too(refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 14)
    assert "15 cells are more" in refusal(CLEAN.replace(",", "  "))


def test_the_size_limit_holds_after_unpacking(refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    assert "limit of 10,000" in refusal(gzip.compress(CLEAN.encode() * 1000))
    assert "unpacked bytes" in refusal(workbook(data=ROWS * 20))
