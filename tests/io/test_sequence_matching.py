"""Which taxa are kept when there are sequences, and that each keeps its own row and bases."""

import re

import numpy as np
import pytest
from Bio import AlignIO

import pystanpfa as pfa
from pystanpfa.io.loader import load_quietly

ROWS = {"A": "AAAAAAAA", "B": "AAAAAAAC", "C": "AAGGGAAA", "D": "AAGGGTTA"}
TABLE = "taxon,x,y\nD,4,1\nC,3,7\nB,2,2\nA,1,5\n"


def fasta(rows=ROWS, title="{}"):
    return "".join(f">{title.format(name)}\n{letters}\n" for name, letters in rows.items())


@pytest.fixture
def load(read, write):
    def load(table=TABLE, tree=None, sequences=None, **options):
        return read(table, tree, sequences=write(sequences or fasta(), "genes.fasta"), **options)

    return load


def letters(data):
    spelt = ("".join("ACGT"[int(x).bit_length() - 1] for x in row) for row in data.sequences.states)
    return dict(zip(data.taxa, spelt, strict=True))


def noted(data, words):
    return any(words in note for note in data.notes)


def test_without_a_tree_the_distances_give_one(load):
    data = load()
    assert letters(data) == ROWS and data.measured[:, 0].tolist() == [1, 2, 3, 4]
    assert data.tree.clade_sizes[[data.tree.common_ancestor(x) for x in ("AB", "CD")]].max() == 2
    assert not data.sequences.has_tree and data.source_trees == data.trees and not data.notes
    assert data.source["sequences"].endswith("genes.fasta") and data.source["tree"] is None


def test_data_without_sequences_do_not_mention_them(read):
    assert "sequences" not in read(TABLE).source


def test_a_tree_names_and_orders_the_taxa(load):
    data = load(tree="((d:1,Z:1):1,(c:1.5,a:1.5):0.5);(a:1,c:1,d:1,Z:1);")
    assert list(letters(data).items()) == [(x, ROWS[x.upper()]) for x in "dca"]
    assert data.measured[:, 0].tolist() == [4, 3, 1]
    assert data.sequences.has_tree and data.source_trees == data.trees
    assert [tree.total_length for tree in data.trees] == [5.5]
    for words in (
        'Of 2 trees, only "tree_1"',
        '1 of 4 sequences, with no tip in the tree: "B"',
        '1 of 4 tips, with no sequence in the alignment: "Z"',
        '1 of 4 rows, with no sequence, or no tip in the tree: "B"',
    ):
        assert noted(data, words)


@pytest.mark.parametrize("tree", [None, "((A:1,B:1):1,(C:1,D:1):1);"])
def test_a_sequence_without_a_row_stays_and_a_row_without_a_sequence_goes(load, tree):
    data = load("taxon,x,se,group\nD,4,.4,u\nZ,9,.9,w\nB,2,.2,v\nC,6,.6,v\n", tree, se={"x": "se"})
    assert letters(data) == ROWS and data.annotations["group"] == ("", "v", "v", "u")
    np.testing.assert_array_equal(data.measured[:, 0], [np.nan, 2, 6, 4])
    assert data.errors[:, 0].tolist() == [0, 0.2, 0.6, 0.4] and data.traits[0].center == 4
    assert noted(data, 'with all their traits missing: "A"')
    assert noted(data, 'rows, with no sequence in the alignment: "Z"')


def test_among_individuals_it_gets_one_blank_row(load):
    table = "taxon,x\nC,5\nA,1\nC,7\nA,2\n"
    data = load(table, individuals=True)
    assert data.row_taxon.tolist() == [0, 0, 1, 2, 2, 3]
    assert data.individuals.lines.tolist() == [3, 5, 0, 2, 4, 0]
    np.testing.assert_array_equal(data.individuals.measured[:, 0], [1, 2, np.nan, 5, 7, np.nan])
    for each in (data, load(table, average=True)):
        np.testing.assert_array_equal(each.measured[:, 0], [1.5, np.nan, 6, np.nan])


@pytest.mark.parametrize("tree", [None, "((A:1,B:1):1,(C:1,(D:1,E:1):1):1);"])
def test_with_covariates_it_cannot_stay(load, tree):
    rows = ROWS | {"E": "TTTTTTTT"}
    data = load("taxon,x,y\nE,4,1\nC,3,7\nB,2,NA\nD,1,5\n", tree, fasta(rows), covariates="y")
    assert letters(data) == {name: rows[name] for name in "CDE"}
    assert data.covariates.measured[:, 0].tolist() == [7, 5, 1]
    assert noted(data, 'Left out 1 of 5 sequences, with no row in the table: "A"')


@pytest.mark.parametrize("tree", [None, "((A:1,B:1):1,(C:1,D:1):1);"])
@pytest.mark.parametrize("title", ["{} cytochrome b, partial", "{}.cytb"])
def test_descriptions_and_suffixes_are_passed_over(load, title, tree):
    data = load(tree=tree, sequences=fasta(title=title))
    assert data.measured[:, 0].tolist() == [1, 2, 3, 4]
    assert list(letters(data).values()) == list(ROWS.values())


def test_a_title_is_cut_only_as_far_as_the_names_need(load):
    table = re.sub("([A-D]),", r"\1_sp,", TABLE)
    for title in ("{} sp", "{} sp gene 1"):
        assert load(table, sequences=fasta(title=title)).taxa == ("A sp", "B sp", "C sp", "D sp")


def test_no_message_speaks_of_a_tree_that_was_not_given(load):
    texts = list(load(TABLE.lower() + "Z,1\nY,1,2\n", rename={"q": "r"}).notes)
    texts += load(sequences=fasta(title="{}.cytb")).notes
    with pytest.raises(pfa.InputError, match="the sequences are") as caught:
        load("taxon,x\nP,1\nQ,2\n")
    assert len(texts) == 5
    assert not re.search(r"\b(tree|tip)s?\b", " ".join([*texts, str(caught.value)]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sequences": ">A\nAC\n>B\nAG\n"}, "only 2 sequences"),
        ({"sequences": ">A\nAC\n>B\nRC\n>C\nA-\n"}, "no site varies"),
        (
            {"sequences": ">A\nA\n>B\nA\n>C\nA\n>D\nT\n", "tree": "(A:1,(B:1,C:1):1);"},
            "no site varies among the taxa kept",
        ),
        ({"tree": "(A:1,(B:1,Z:1):1);"}, "2 taxa in common"),
        ({"tree": "((A,B),(C,D));"}, "no branch lengths"),
        ({"tree": "((A:1,B:-1):1,(C:1,D:1):1);"}, "negative length"),
        ({"thin": 2}, "--thin chooses among trees"),
    ],
)
def test_what_no_tree_can_be_inferred_from_is_refused(load, keywords, message):
    with pytest.raises(pfa.InputError, match=message):
        load(**keywords)


def test_a_sequence_of_gaps_gets_a_warning(write):
    with pytest.warns(UserWarning, match='no base is known of "D"'):
        pfa.load(write(TABLE), sequences=write(fasta(ROWS | {"D": "----NNNN"}), "genes"))


def test_a_tree_or_sequences_are_needed(refusal):
    assert "neither a tree nor an alignment" in refusal(TABLE, None)


@pytest.mark.parametrize("role", [0, 1])
@pytest.mark.parametrize(
    "text",
    [
        ">A\nACGTACGTACGT\n",
        "#NEXUS\nbegin data;format datatype=DNA;matrix A AC;end;",
        '<?xml version="1.0"?><beast><alignment dataType="nucleotide"/></beast>',
    ],
)
def test_an_alignment_in_another_role_points_to_the_flag(refusal, text, role):
    assert "--sequences" in refusal(*[TABLE] * role, text)


@pytest.mark.parametrize("gap", ["\t", " "])
def test_coevols_header(read, gap):
    text = f"#TRAITS\n4 2{gap}" + TABLE.removeprefix("taxon,").replace(",", gap)
    data = read(text)
    assert data.table.equals(read(TABLE).table) and not data.notes


def test_the_published_finches(shared):
    folder = shared / "data" / "finches"
    traits = folder / "DarwinsFinchesTraits.txt"
    nexus, xml = (
        load_quietly(traits, sequences=folder / name)
        for name in ("DarwinsFinches.nex", "sequence.xml")
    )
    assert nexus.observed.all() and nexus.measured.shape == (13, 5)
    rows = [str(x.seq) for x in AlignIO.read(folder / "DarwinsFinches.nex", "nexus")]
    assert (nexus.sequences.states == 4).tolist() == [[x == "G" for x in row] for row in rows]
    np.testing.assert_array_equal(nexus.sequences.states, xml.sequences.states)
    np.testing.assert_array_equal(nexus.measured, xml.measured)
    of_xml = [note for note in xml.notes if note.startswith("sequence.xml")]
    assert len(of_xml) == 2 and "--gamma-categories 1" in of_xml[0] and "length" in of_xml[1]


@pytest.mark.parametrize("tree", [None, "plac.tree"])
def test_the_published_placentals(shared, tree):
    folder = shared / "data" / "placentals"
    path = folder / "plac4fold.ali"
    data = load_quietly(
        folder / "plac.lht", tree and folder / tree, sequences=path, na=-1, log="all"
    )
    assert data.trait_names == ("Maturity", "Mass", "Longevity") and data.n_taxa == 73
    assert data.table.loc["Homo"].tolist() == [4745, 62035, 122.5]
    for record in AlignIO.read(path, "phylip-relaxed"):
        row = data.sequences.states[data.taxa.index(record.id)]
        assert (row == 4).tolist() == [letter == "G" for letter in record.seq]
