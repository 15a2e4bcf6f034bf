"""Telling a file's format, so that the user learns what a file in the wrong place is."""

import re
import zipfile

from ...errors import InputError

_EXPORT = "Export tables from it as CSV, and trees as Newick or Nexus."
_FROM_R = "In R, save tables with write.csv, and trees with ape::write.tree."
_UNPACK = "Unpack it, and name the file that was in it."
_BINARY = (
    (rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]", "an R data file", _FROM_R),
    (rb"%PDF-", "a PDF", "Copy the data into a spreadsheet, and save that as CSV or xlsx."),
    (rb"\{\\rtf", "a document in RTF", "Save it as plain text."),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*", "a picture", "Name the file of its data."),
    (rb"\x89HDF|CDF[\x01\x02\x05]", "an HDF5 or netCDF file, such as a saved fit", _EXPORT),
    (rb"PAR1\x15", "a Parquet file", _EXPORT),
    (rb"ARROW1\0|FEA1\0", "a Feather file", _EXPORT),
    (rb"SQLite format 3\0|\0\x01\0\0Standard (?:Jet|ACE)", "a database", _EXPORT),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"<stata_dta>", "a Stata file", _EXPORT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _EXPORT),
    (rb"\x93NUMPY|\x80[\x02-\x05]", "a NumPy or pickle file", _EXPORT),
    (rb"BZh[1-9]1AY", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ\0", "an xz archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]", "an archive", _UNPACK),
    (rb"PK\x03\x04", "a workbook or a zip archive", "Name a text file here."),
)
_ALIGNMENT = "It holds sequences, and neither traits nor a tree. Give it to --sequences."
_OTHER_ALIGNMENTS = (
    (r"clustal w?\s*+[(ox]|clustal format|muscle \(", "a Clustal alignment"),
    (r"# stockholm 1", "a Stockholm alignment"),
    (r"#mega\s", "a MEGA alignment"),
    (r"locus {3,}\S++ ++\d++ bp", "a GenBank file"),
)
_CONVERT = "It holds sequences. Convert it to FASTA, and give that to --sequences."
_HAS_DNA = re.compile(r"""datatype\s*+=\s*+["']?(?:[dr]na|nucleotide)""", re.IGNORECASE)
_TPS = re.compile(
    r"(?:\s*+(?:comment[ \t]*+=|#)[^\n]*+)*+\s*+\"?lm3?[ \t]*+=[ \t]*+\d++\"?[ \t,;]*+$",
    re.IGNORECASE | re.MULTILINE,
)
_AS_TPS = "Convert it to TPS, as tpsUtil and geomorph's writeland.tps do."
_TEXT = (
    (r">[^\n]*+\n(?:[a-z*?-]{10,}+\r?(?:\n|$))", "FASTA", _ALIGNMENT),
    (r"\d++[ \t]++\d++[ \t]*+\n\s*+\S++[ \t]++[a-z?-]{10}[a-z? -]{20}", "PHYLIP", _ALIGNMENT),
    *((pattern, what, _CONVERT) for pattern, what in _OTHER_ALIGNMENTS),
    (r"\{\s*+\"[^\"\n]*+\"\s*+:|\[\s*+\{\s*+\"", "JSON", _EXPORT),
    (r"(?:(?:nstates|mxram)[^;]*+;\s*+)*+[xt]read\s", "a TNT file", _EXPORT),
    (r"\[individuals\]", "a Morphologika file", _AS_TPS),
    (r"(?:[\"'][^\n]*+\n)*+1 \d++[lbe] \d++[lbe]? [01]\b(?: \S++)? dim=", "an NTS file", _AS_TPS),
    (r"# markups fiducial file", "a file of 3D Slicer's landmarks", _AS_TPS),
)
_IN_ARCHIVES = (
    ("content.xml", "an OpenDocument file", "Save it as xlsx or CSV."),
    ("xl/workbook.bin", "a binary workbook (xlsb)", "Save it as xlsx or CSV."),
    ("Index/Document.iwa", "a Numbers or Pages file", "Export it as xlsx or CSV."),
    ("word/document.xml", "a Word document", "Copy the table into a spreadsheet, and save that."),
)


def refuse_binary_format(raw: bytes, name: str) -> None:
    for pattern, what, cure in _BINARY:
        if re.match(pattern, raw[:300]):
            raise InputError(f"{name}: this is {what}, not a text file. {cure}")


def refuse_text_format(text: str, name: str) -> None:
    """For a file that should hold traits or trees."""
    start = text[:2000].lstrip()
    for pattern, what, cure in _TEXT:
        if re.match(pattern, start, re.IGNORECASE):
            raise _not_read(name, what, cure)


def is_tps(text: str) -> bool:
    return _TPS.match(text) is not None


def other_alignment(text: str) -> str | None:
    """What a file of sequences is, if it is in a format that is not read."""
    start = text[:2000].lstrip()
    return next((x for pattern, x in _OTHER_ALIGNMENTS if re.match(pattern, start, re.I)), None)


def alignment_hint(text: str) -> str:
    """A last sentence for Nexus or XML that has DNA, but not what it was given for."""
    return " This file has DNA, which --sequences takes." if _HAS_DNA.search(text) else ""


def refuse_other_archive(archive: zipfile.ZipFile, name: str) -> None:
    """For a zip file that should be an xlsx workbook."""
    parts = archive.namelist()
    for part, what, cure in _IN_ARCHIVES:
        if part in parts:
            raise _not_read(name, what, cure)
    if "[Content_Types].xml" not in parts:
        raise _not_read(name, "a zip archive, and no xlsx workbook", _UNPACK)


def _not_read(name: str, what: str, cure: str) -> InputError:
    return InputError(f"{name}: this is {what}, which cannot be read here. {cure}")
