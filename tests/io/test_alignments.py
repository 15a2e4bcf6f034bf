"""Alignments in every format give the same bases, and broken ones a message with the place."""

import gzip
import io
import random

import numpy as np
import pytest
from Bio import Align, AlignIO
from Bio.Align import MultipleSeqAlignment
from Bio.Seq import Seq
from Bio.SeqRecord import SeqRecord
from hypothesis import given
from hypothesis import strategies as st

from pystanpfa.errors import InputError
from pystanpfa.io.loader import load_quietly
from pystanpfa.io.sequences import bases
from pystanpfa.io.sequences.alignments import read_alignment

# Written out by hand, with A = 1, C = 2, G = 4 and T = 8.
MASKS = dict(zip("ACMGRSVTWYHKDBN", range(1, 16), strict=True)) | {"U": 8, "-": 15, "?": 15}
ROWS = {"Homo": "ACGTACGTACGR", "Pan": "ACGTTCGTAC-T", "Gorilla": "ACCTTCGTNCGT"}
FASTA = "".join(f">{name}\n{letters}\n" for name, letters in ROWS.items())
PHYLIP = "3 12\n" + "".join(f"{name} {letters}\n" for name, letters in ROWS.items())
BLOCKS = "Homo ACGTAC\nPan ACGTTC\nGorilla ACCTTC\n\nHomo GTACGR\nPan GTAC-T\nGorilla GTNCGT\n"


def nexus(matrix=PHYLIP[5:], form="", kind="dna", size="ntax=3 nchar=12"):
    return (
        f"#NEXUS\nbegin data;\ndimensions {size};\nformat datatype={kind} {form};\n"
        f"matrix\n{matrix};\nend;\n"
    )


def beast(rows=ROWS, kind="nucleotide"):
    inner = "".join(f'<sequence><taxon idref="{x}"/>\n{y}\n</sequence>' for x, y in rows.items())
    return f'<beast><alignment dataType="{kind}">{inner}</alignment></beast>'


def states(rows):
    return [[MASKS[letter] for letter in letters.upper()] for letters in rows]


def of_biopython(rows):
    kind = {"molecule_type": "DNA"}
    return MultipleSeqAlignment(SeqRecord(Seq(y), x, "", "", annotations=kind) for x, y in rows)


SAME = {
    "fasta": FASTA,
    "fasta, wrapped": "; a remark\n\n" + FASTA.replace("CGTA", "cg\n\tua ").replace(">", " > "),
    "fasta, old Mac": FASTA.replace("\n", "\r"),
    "fasta, UTF-16": FASTA.encode("utf-16"),
    "fasta, gzipped": gzip.compress(FASTA.encode()),
    "phylip": PHYLIP,
    "phylip, tabs": PHYLIP.replace(" ", "\t"),
    "phylip, names alone": PHYLIP.replace(" A", "\nA").replace("CGT", "CGT\n\n"),
    "phylip, interleaved": "3 12 I\nHomo ACG TAC\nPan ACG TTC\nGorilla ACC TTC\n\n"
    "GTACGR\nGTAC-T\nGTNCGT",
    "phylip, wrapped": "3 12\nHomo ACGTA\nCGTACGR\nPan ACGTTCGTAC-T\nGorilla ACC\nTTCG\nTNCGT",
    "nexus": nexus(),
    "nexus, no type": nexus().replace("datatype=dna", ""),
    "nexus, interleaved": nexus(BLOCKS, "interleave"),
    "nexus, wrapped": nexus("Homo\nACGTAC\nGTACGR\nPan ACGTTCGT\nAC-T\nGorilla ACCTTCGTNCGT"),
    "nexus, symbols": nexus(
        "[1  5]\n'Homo ' ACGT[a; b]ACGTACG{A G}\nPan ****T*****_T\nGorilla **C*T***z**(T)",
        "matchchar=* gap=_ missing=Z",
    ),
    "nexus, (A,G)": nexus().replace("GR", "G(a,g)"),
    "nexus, other blocks": nexus().replace("begin data;", "begin odd;x;end;begin characters;y;"),
    "beast": beast(),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_bases(write, form):
    found = read_alignment(write(SAME[form]))
    assert (found.names, found.states.tolist()) == (list(ROWS), states(ROWS.values()))
    assert found.notes == []


FORMATS = ["fasta", "nexus", "phylip", "phylip-relaxed", "phylip-sequential"]


@pytest.mark.parametrize("form", FORMATS)
@given(st.data())
def test_what_biopython_writes_is_read_back(tmp_path_factory, form, data):
    is_strict = form in ("phylip", "phylip-sequential")
    space = "" if form == "phylip-relaxed" else " "
    name = st.text("ACgtZé_.-1" + space, min_size=1, max_size=25)
    name = name.map(lambda text: text[: 10 if is_strict else 25].strip()).filter(bool)
    names = data.draw(st.lists(name, min_size=3, max_size=5, unique=True))
    n_sites = data.draw(st.sampled_from([1, 9, 10, 49, 50, 51, 100, 130, 1100]))
    rng = random.Random(data.draw(st.integers(0, 99)))
    rows = ["".join(rng.choices([*MASKS, *"acgt"], k=n_sites)).replace("U", "T") for _ in names]
    text = io.StringIO()
    AlignIO.write(of_biopython(zip(names, rows, strict=True)), text, form)
    path = tmp_path_factory.getbasetemp() / "written"
    path.write_text(text.getvalue(), encoding="utf-8", newline=rng.choice(["\n", "\r\n", "\r"]))
    found = read_alignment(path)
    assert (found.names, found.states.tolist()) == (names, states(rows))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("3 4\nHomo sapieACGT\nPan sp. 1 ACGA\nGorilla   ACCA", "Homo sapie|Pan sp. 1|Gorilla"),
        ("3 4\nHomo sapiens  ACGT\nPan sp. 1  ACGA\nG\tACCA", "Homo sapiens|Pan sp. 1|G"),
        (nexus("A-1 ACGT\n'O''Hara (2)' ACGA\nB ACCA", size="nchar=4"), "A-1|O'Hara (2)|B"),
    ],
)
def test_names_keep_their_spaces_and_marks(write, text, names):
    found = read_alignment(write(text))
    assert found.names == names.split("|")
    assert found.states.tolist() == states(["ACGT", "ACGA", "ACCA"])


def test_phylip_that_can_be_read_in_two_ways_needs_its_letter(write):
    lines = "A CC\nG TT\nT AA\nC GG\n"
    with pytest.raises(InputError, match="Add I or S"):
        read_alignment(write(f"2 5\n{lines}"))
    assert read_alignment(write(f"2 5 I\n{lines}")).states.tolist() == states(["CCTAA", "TTCGG"])
    assert read_alignment(write(f"2 5 s\n{lines}")).states.tolist() == states(["CCGTT", "AACGG"])


@pytest.mark.parametrize("text", [">A\n{}\n>B\n.T..\n", "2 4\nA {}\nB .T..\n"])
def test_dots_repeat_the_first_sequence_unless_it_has_some(write, text):
    repeats, gaps = (read_alignment(write(text.format(first))) for first in ("ACGT", "AC.T"))
    assert repeats.states.tolist() == states(["ACGT", "ATGT"]) and "Warning" in repeats.notes[0]
    assert gaps.states.tolist() == states(["AC-T", "-T--"]) and "as gaps" in gaps.notes[0]


def test_several_matrices_are_joined_by_name(write):
    second = nexus("Pongo AC\nHomo GT", size="nchar=2")[7:]
    third = nexus("Homo 01", kind="standard", size="nchar=2")[7:]
    found = read_alignment(write(f"{nexus()}{second}{third}begin mrbayes;exclude 1;end;"))
    ends = ["GT", "--", "--", "AC"]
    assert found.names == [*ROWS, "Pongo"]
    assert found.states.tolist() == states(map(str.__add__, [*ROWS.values(), "-" * 12], ends))
    for note, words in zip(found.notes, ["joined", "standard matrix", "excludes"], strict=True):
        assert words in note


def test_both_of_biopythons_alignments_are_taken():
    for alignment in (of_biopython(ROWS.items()), Align.read(io.StringIO(FASTA), "fasta")):
        found = read_alignment(alignment)
        assert (found.names, found.states.tolist()) == (list(ROWS), states(ROWS.values()))
    for other in (["a.fasta", "b.fasta"], ROWS, 3):
        with pytest.raises(InputError, match="Pass the path of one file"):
            read_alignment(other)


PROTEIN = dict.fromkeys(ROWS, "MKLVEFPQILSE")
BROKEN = [
    (FASTA.replace("-T", "T"), 'line 3, sequence "Pan": it has 11 sites, but "Homo" has 12'),
    (FASTA.replace("GR", ""), 'line 1, sequence "Homo": it has 10 sites, but "Pan" has 12'),
    (PHYLIP.replace("-T", "T"), 'line 3, sequence "Pan": it has 11 sites, but the header'),
    (nexus().replace("-T", "T"), 'line 7, sequence "Pan": it has 11 sites, but nchar is 12'),
    (nexus(BLOCKS[:-2], "interleave"), 'line 8, sequence "Gorilla": it has 11 sites'),
    (nexus(BLOCKS), 'add "interleave"'),
    (beast(ROWS | {"Pan": "A"}), 'sequence "Pan": it has 1 site, but'),
    (
        FASTA.replace("Pan", "Homo"),
        'line 3, sequence "Homo": this name is used twice, also on line 1',
    ),
    (PHYLIP.replace("Pan", "Homo"), "used twice, also by sequence 1"),
    (nexus().replace("Pan", "Homo"), "used twice, also on line 6"),
    (nexus(BLOCKS + "Pan ACGTTC\nPan GTAC-T", "interleave"), '"Pan": this name is used twice'),
    (FASTA.replace("Pan", ""), "line 3: sequence 2 has no name"),
    (FASTA.replace("-T", "JT"), "sequence \"Pan\", site 11: 'J' is no base"),
    (PHYLIP.replace("-T", "\u2013T"), "line 3, sequence \"Pan\", site 11: '\u2013' is no base"),
    (nexus(form="matchchar=.").replace("GR", "G."), "site 12: the match character"),
    ("".join(f">{x}\n{y}\n" for x, y in PROTEIN.items()), "amino acids"),
    ("3 12\n" + "".join(f"{x} {y}\n" for x, y in PROTEIN.items()), "amino acids"),
    (nexus(kind="protein"), "amino acids"),
    (beast(kind="amino acid"), "amino acids"),
    ("3 4\nA 0101\nB 0111\nC 1?00\n", "numbered states"),
    (nexus(kind="mixed(dna:1-6,standard:7-12)"), "of the type mixed"),
    (nexus(size="ntax=4 nchar=12"), "ntax is 4, but the matrix has 3"),
    (nexus(form="transpose"), "one named row a taxon"),
    (nexus()[:-12], "cut short inside the matrix"),
    (nexus(""), "no sequences"),
    ("#NEXUS\nbegin trees;tree a=(A,B);end;", "without a matrix"),
    (PHYLIP.replace("3 12", "2 12"), "the 3 lines that follow are not 2 sequences"),
    (PHYLIP.replace("3 12", "999999999 12"), "what follows has 3 lines"),
    (PHYLIP * 2, "line 5: a second alignment"),
    (beast()[:-3], "not valid XML"),
    ('<!DOCTYPE b [<!ENTITY a "A">]>' + beast(), "DOCTYPE"),
    ("<nexml/>", "not <beast>"),
    ("<beast/>", "no <sequence>"),
    ("CLUSTAL W (1.8) multiple sequence alignment\n", "Clustal"),
    ("\ntaxon,x\nA,1\n", 'line 2, column 1: "taxon,x A,1" starts no alignment'),
    (">A\n>B\n", "no sequences"),
    (" \n", "empty"),
]


@pytest.mark.parametrize(("text", "message"), BROKEN, ids=[x[1][-30:] for x in BROKEN])
def test_a_fault_is_named_with_its_place(write, text, message):
    with pytest.raises(InputError) as caught:
        read_alignment(write(text, "genes"))
    assert message in str(caught.value) and "genes" in str(caught.value)


def test_too_many_sequences_are_refused_before_their_distances_are_taken(write):
    text = "".join(f">t{i}\nAC\n" for i in range(bases.MAX_SEQUENCES + 1))
    with pytest.raises(InputError, match="5,001 sequences are more than the limit"):
        read_alignment(write(text))


PIECES = ["", *"()[]{}'\",;=<>/\n\t .-?09#é\u0130", "ACGT", "end;", "matrix"]


@pytest.mark.parametrize("form", [name for name in SAME if isinstance(SAME[name], str)])
def test_mutated_files_load_or_raise_input_error(write, form):
    rng = random.Random(form)
    n_loaded = 0
    n_tries = 120
    table = write("taxon,x\nHomo,1\nPan,2\nGorilla,4\n", "traits.csv")
    for _ in range(n_tries):
        text = list(SAME[form])
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choice(PIECES)
        try:
            data = load_quietly(table, sequences=write("".join(text)))
        except InputError:
            continue
        assert np.isin(data.sequences.states, range(1, 16)).all()
        assert len(data.sequences.states) == data.n_taxa == data.tree.n_tips
        n_loaded += 1
    assert 0 < n_loaded < n_tries
