"""The alignment in an XML file for BEAST, as BEAUti writes it."""

from dataclasses import replace
from pathlib import PurePath
from xml.etree.ElementTree import Element

import numpy as np

from ...data.sequences import UNKNOWN
from ...errors import InputError, warning_in
from ..text.decoding import Source
from ..text.xml_text import parse_xml
from .bases import Alignment, Row, aligned, concatenated, not_dna
from .beast_settings import BeastSettings


def read_beast_xml(source: Source) -> Alignment:
    """The file's alignments of DNA, end to end, with notes on the settings that differ here."""
    root = beast_root(source)
    blocks = [x for x in root.iter() if x.find("sequence") is not None]
    if not blocks:
        raise InputError(
            f"{source.name} has no <sequence>. Give the XML that BEAUti wrote for the alignment, "
            "or the alignment's own file."
        )
    found = [block for block in blocks if _type_of(block) == "nucleotide"]
    if not found:
        raise not_dna(source.name, _type_of(blocks[0]))
    alignment = concatenated(
        [aligned(source.name, [_row(x) for x in block.findall("sequence")]) for block in found]
    )
    has_codes = not np.isin(alignment.states, [1, 2, 4, 8, UNKNOWN]).all()
    notes = BeastSettings(root).notes(has_codes)
    if others := [_type_of(block) for block in blocks if block not in found]:
        notes.append(f"has an alignment of the type {others[0]}, which is left out.")
    name = PurePath(source.name).name
    named = [_about(name, note) for note in notes]
    return replace(alignment, notes=[*alignment.notes, *named])


def beast_root(source: Source) -> Element:
    root = parse_xml(source.name, source.text)
    if root.tag != "beast":
        raise InputError(
            f"{source.name} begins with <{root.tag}>, not <beast>. Of XML, only BEAST's holds an "
            "alignment that can be read here. Convert the sequences to FASTA."
        )
    return root


def _about(name: str, note: str) -> str:
    """Make the file the subject of a note."""
    if warning := warning_in(note):
        return f"Warning: {name} {warning}"
    return f"{name} {note}"


def _type_of(block: Element) -> str:
    inner = block.find("*[@idref]")
    named = "" if inner is None or "datatype" not in inner.tag.lower() else inner.get("idref")
    return (block.get("dataType") or named or "nucleotide").lower()


def _row(sequence: Element) -> Row:
    """BEAST 2 has the name and the letters in attributes, and BEAST 1 within the element."""
    taxon = sequence.find("taxon")
    name = sequence.get("taxon") if taxon is None else taxon.get("idref") or taxon.get("id")
    texts = [sequence.get("value"), sequence.text, *(child.tail for child in sequence)]
    return Row(name or "", "".join("".join(filter(None, texts)).split()))
