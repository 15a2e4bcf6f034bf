"""An alignment of DNA from a file, whose format is told from its content, or from Biopython."""

import io
import os
import re
from dataclasses import replace
from typing import Any

from ...errors import InputError
from ..text.decoding import Source, read_text, shortened
from ..text.formats import other_alignment
from ..text.nexus import is_nexus
from .bases import Alignment, Row, aligned
from .beast_xml import read_beast_xml
from .nexus_dna import read_nexus_dna
from .phylip import is_phylip, read_phylip

# Lines that start with a semicolon or a hash are remarks.
_REMARK = re.compile(r"^[;#].*", re.MULTILINE)
_TITLE = re.compile(r"^[^\S\n]*+>", re.MULTILINE)


def read_alignment(given: Any, encoding: str | None = None) -> Alignment:
    """Read FASTA, Nexus, PHYLIP or BEAST's XML, or take an alignment of Biopython's."""
    if not isinstance(given, str | os.PathLike):
        return _from_biopython(given)
    text, assumed = read_text(given, encoding)
    found = _from_text(Source(os.fspath(given), text))
    return replace(found, notes=[*assumed, *found.notes])


def _from_text(source: Source) -> Alignment:
    if source.text.lstrip().startswith("<"):
        return read_beast_xml(source)
    if is_nexus(source.text):
        return read_nexus_dna(source)
    if is_phylip(source.text):
        return read_phylip(source)
    if (plain := _REMARK.sub("", source.text)).lstrip().startswith(">"):
        return _from_fasta(source.name, plain)
    if what := other_alignment(source.text):
        raise InputError(
            f"{source.name}: this is {what}, which cannot be read here. Convert it to FASTA, as "
            "Biopython's AlignIO.convert does."
        )
    raise source.error(
        len(source.text) - len(source.text.lstrip()),
        f'"{shortened(source.text.lstrip())}" starts no alignment. FASTA starts with ">", Nexus '
        'with "#NEXUS", and PHYLIP with the numbers of sequences and sites. Give --sequences a '
        "file in one of these formats.",
    )


def _from_fasta(file: str, text: str) -> Alignment:
    # AlignIO would refuse unequal lengths without saying whose, and cut each name at a space.
    from Bio.SeqIO.FastaIO import SimpleFastaParser

    text = _TITLE.sub(">", text)
    starts = [number for number, line in enumerate(text.split("\n"), 1) if line[:1] == ">"]
    records = zip(SimpleFastaParser(io.StringIO(text)), starts, strict=True)
    rows = [Row(title, "".join(letters.split()), line) for (title, letters), line in records]
    return replace(aligned(file, rows), has_titles=True)


def _from_biopython(given: Any) -> Alignment:
    try:
        if hasattr(given, "coordinates"):
            # Bio.Align.Alignment keeps the gaps apart from the records.
            rows = [Row(str(record.id), given[i]) for i, record in enumerate(given.sequences)]
        else:
            rows = [Row(str(record.id), str(record.seq)) for record in given]
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"sequences is a {type(given).__name__}. Pass the path of one file, or a Biopython "
            "alignment whose records have names and letters."
        ) from None
    return aligned("the alignment", rows)
