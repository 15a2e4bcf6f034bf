import gzip
import io

import numpy as np
import pytest
from Bio import Phylo

from pystanpfa import InputError, read_trees
from pystanpfa.io.loader import InputWarning, load
from pystanpfa.io.writers import newick_text

PLAIN = "((A:0.1,B:0.5):0.01,C:2.0);"
TABLE = "taxon,x\nA,1\nB,2\nC,4\n"
TRANSLATED = "translate 7 C, 10 A,\n2 'B';\ntree t = [&R] ((10:0.1,2:0.5):0.01,7:2);\n"


@pytest.mark.parametrize(
    "text",
    [
        "((A:1e-1,B:.5):1.E-2,C:+2.);",
        "( (\nA : 0.1 ,\tB:\r\n0.5\r)\n:0.01 , C :2\n)\n;\n\n",
        "((A:0.1,B:0.5)95:0.01,C:2)root:7;",
        "((A:0.1,B:0.5)0.9/100:0.01,C:2)'the; root';",
        "[it's; a (comment) [nested; too]]((A[x]:0.1,B:0.5[,]):0.01,C:2)[end];[after]",
        '((A[&r=1,h={1,2}]:0.1,B:[&r="a,b"]0.5):0.01[&&NHX:S=x:B=100],C[&a]:[&b]2[&c]);',
        "((A[&types=[1,2]]:0.1,'B'[x]:0.5):0.01[98],\"C\":2);",
        "((A:0.1,B:0.5):0.01,C:2)",
        b"\xef\xbb\xbf" + PLAIN.encode(),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        gzip.compress(PLAIN.encode(), mtime=0),
        f"#NEXUS\nBEGIN TREES;\nTREE * t = {PLAIN}\nEND;",
        f"#nexus\nbegin x; tree x = y; end;\nBegin Trees; UTree 'a=b'[&lnP=-1]={PLAIN} EndBlock;",
        f"#NEXUS\nbegin trees;\n{TRANSLATED}end;",
        f"#NEXUS begin taxa; end;\n#NEXUS begin trees; id 0x1; {TRANSLATED}end; bye",
        f"#NEXUS\nbegin trees;\n{TRANSLATED}",
        "#NEXUS begin taxa; taxlabels C A B; end; begin trees; tree t=((2:.1,3:.5):.01,1:2); end;",
        "#NEXUS begin taxa; title one; taxlabels C A B; end; begin taxa; title b; taxlabels x y z;"
        "end; begin trees; link taxa = one; tree t=((2:.1,3:.5):.01,1:2); end;",
    ],
)
def test_dialects_give_the_same_tree(write, text):
    (tree,) = read_trees(write(text))
    assert newick_text(tree) == PLAIN


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("'O''Hara''s frog (sp. 2)'", "O'Hara's frog (sp. 2)"),
        ("'a: [b]; c,d'", "a: [b]; c,d"),
        ("O'Hara", "O'Hara"),
        ("Jones'", "Jones'"),
        ("Homo sapiens", "Homo sapiens"),
        ("Homo_sapiens", "Homo_sapiens"),
        ("007", "007"),
        ("1e5", "1e5"),
        ("Mu\u0308ller", "M\u00fcller"),
    ],
)
def test_names_are_read_whole(write, label, name):
    (tree,) = read_trees(write(f"({label}:1,d'Urville:2);"))
    assert tree.tip_names == (name, "d'Urville")
    assert tree.total_length == 3


def test_numbered_taxa_are_not_taken_for_positions(write):
    text = "#NEXUS begin taxa; taxlabels 3 1 2; end; begin trees; tree t=(1:1,2:2,3:3); end;"
    assert read_trees(write(text))[0].tip_names == ("1", "2", "3")


def test_each_block_has_its_own_translate_table(write):
    block = "begin trees; translate 1 {}, 2 {}; tree t = (1:1,2:2); end;"
    trees = read_trees(write("#NEXUS\n" + block.format("A", "B") + block.format("B", "A")))
    assert [tree.tip_names for tree in trees] == [("A", "B"), ("B", "A")]


def test_odd_shapes_keep_their_distances(read):
    table = "taxon,x\nA,1\nB,2\nC,3\nD,5\nE,8\n"
    tree = read(table, "[&R](((A:0,B:0):1):2,C:0,(D:4):0,E:1);").tree
    assert tree.depths[:5].tolist() == [3, 3, 0, 4, 1]


def test_a_ladder_of_50000_tips(write):
    n = 50_000
    text = "(" * (n - 1) + "t0:1.0" + "".join(f",t{i}:1.0):1.0" for i in range(1, n))
    (tree,) = read_trees(write(text + ";"))
    assert (tree.n_tips, tree.height) == (n, n - 1)
    assert newick_text(tree) == text.removesuffix(":1.0") + ";"


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        ("((A:1,B):1,C:2);", "line 1, column 7", 'the tip "B" has no length'),
        ("(((A:1,B:1),D:1):1,C:2);", "column 12", 'a node above the tip "B" has no length'),
        ("((A,B),C);", "column 1", "no branch lengths"),
        ("((A:1,\nB:-0.5):1,C:2);", "line 2, column 1", '"B" has a negative length'),
        ("((A:1,B:nan):1,C:2);", "column 7", "not a finite number"),
        ("((A:1,B:1e999):1,C:2);", "column 7", "not a finite number"),
        ("((A:1 B:1):1,C:2);", "column 3", 'the length "1 B:1"'),
        ("((A:0,5,B:0,5):1,C:2);", "column 7", "decimal commas"),
        ("((A:1,B:1):1,A:2);", "column 14", '"A" is in the tree twice'),
        ("((A:1,:1):1,C:2);", "column 7", 'after the tip "A" has no name'),
        ("((A:1,B:1):1,C:2.", "column 18", 'cut short at "C:2." after the tip "B"'),
        ("((A:1,B:1):1,C:2;", "column 17", "Balance the brackets"),
        ("((A:1,B:1):1,C:2));", "column 18", "cannot stand here"),
        ("(A:1,B:1):1,C:2;", "column 12", "cannot stand here"),
        ("(A:1,B:1)\n(A:1,B:2);", "line 2", "semicolon"),
        ("((A:1,B\nb:1):1,C:2);", "column 7", "line break"),
        ("((A:1,'B:1):1,C:2);", "column 7", "never closed"),
        ("((A:1,B[&x:1):1,C:2);", "column 8", "never closed"),
        ("80((A:1,B:1):1,C:2);", "column 1", 'starts with "("'),
        ("((A:0,B:0):0,C:0);", "column 1", "length 0"),
        ("#NEXUS\nbegin taxa; end;", "line 2", "without a tree"),
        (f"#NEXUS\nbegin trees;\n{TRANSLATED}tree u = ((10:1,2:1):1,7", "line 6", "cut short"),
        (f"#NEXUS\nbegin trees;\n{TRANSLATED}tree u", "line 6", "cut short"),
        ("#NEXUS\nbegin trees; translate 1 A; tree t = (1:1,2:1);", "line 2", "not in the transl"),
        ("#NEXUS\nbegin trees; translate 1 A, 1 B;", "line 2", '"1" twice'),
        ("#NEXUS\nbegin trees; translate\n1 A\n2 B;", "line 3", "commas"),
        (f"#NEXUS\nmy trees\nbegin trees;\n{TRANSLATED}", "line 2", "begin NAME;"),
        (f"#NEXUS\nbegin trees\n{TRANSLATED}", "line 2", "begin NAME;"),
        (f"#NEXUS\nbegin trees;\nmy trees\n{TRANSLATED}", "line 3", "square brackets"),
        (f"#NEXUS\nbegin trees;\n{TRANSLATED}best: tree u = {PLAIN}", "line 6", "square brackets"),
        ("<?xml version='1.0'?><phyloxml/>", "", "XML"),
        (" \n", "", "empty"),
    ],
)
def test_broken_trees_are_refused_with_file_place_and_cause(refusal, text, place, cause):
    message = refusal(TABLE, text)
    assert "tree.nwk" in message
    assert place in message
    assert cause in message


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("(A:1,B:2,C:3);", True),
        ("[&U]((A:1,B:2):1,C:3);", True),
        ("(A:1,B:2,C:3,D:1);", True),
        ("(A:1,B:1,C:1,D:1);", False),
        ("[&R](A:1,B:2,C:3);", False),
        (PLAIN, False),
    ],
)
def test_a_tree_that_looks_unrooted_gets_a_warning(read, text, warns):
    assert any("unrooted" in note for note in read(TABLE, text).notes) == warns


def test_loud_notes_are_python_warnings_too(write):
    with pytest.warns(InputWarning, match="unrooted"):
        load(write(TABLE, "t.csv"), write("(A:1,B:2,C:3);"))


def sample_of(n):
    shapes = ("((A:1,B:1):1,C:{});", "((C:{},B:1):1,A:1);")
    trees = (f"tree STATE_{i}0 = {shapes[i % 2].format(i + 1)}\n" for i in range(n))
    return "#NEXUS\nbegin trees;\n" + "".join(trees)


@pytest.mark.parametrize(
    ("options", "kept", "note"),
    [
        ({}, range(1, 11), "All 10 trees"),
        ({"burn_in": 3, "thin": 3}, [4, 7, 10], "3 of 10 trees"),
        ({"burn_in": 0.25}, range(3, 11), "8 of 10 trees"),
        ({"burn_in": 8.0}, [9, 10], "2 of 10 trees"),
        ({"use_tree": 2}, [2], 'only "STATE_10"'),
        ({"use_tree": "2"}, [2], 'only "STATE_10"'),
        ({"use_tree": "state_40"}, [5], 'only "STATE_40"'),
    ],
)
def test_choosing_from_a_sample(read, options, kept, note):
    data = read(TABLE, sample_of(10), **options)
    for trees in (data.trees, data.source_trees):
        assert {tree.tip_names for tree in trees} == {data.taxa}
        assert [tree.lengths[tree.tip_index["C"]] for tree in trees] == list(kept)
    assert note in " ".join(data.notes)


def test_burn_in_applies_to_each_file(read, write):
    runs = [write(sample_of(4), "run1.t"), write(sample_of(3), "run2.t")]
    data = read(TABLE, runs, burn_in=2)
    assert [tree.name for tree in data.trees] == ["STATE_20", "STATE_30", "STATE_20"]
    assert len(load(**data.source).trees) == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"burn_in": 10}, "leaves none of the 10"),
        ({"burn_in": -1}, "--burn-in is -1"),
        ({"burn_in": 1.5}, "--burn-in is 1.5"),
        ({"thin": 0}, "--thin is 0"),
        ({"use_tree": 0}, "1 to 10"),
        ({"use_tree": "STATE_1O"}, "Did you mean"),
        ({"use_tree": 1, "thin": 2}, "picks one tree"),
    ],
)
def test_bad_choices_from_a_sample(refusal, options, cause):
    assert cause in refusal(TABLE, sample_of(10), **options)


def test_a_tree_with_other_tips_is_named(refusal):
    message = refusal(TABLE, sample_of(2) + "tree odd = ((A:1,B:1):1,Z:1);")
    assert all(part in message for part in ("line 5", "tree 3", '"odd"', 'lacks "C"', 'adds "Z"'))


def test_biopython_trees_and_tree_objects(read, write):
    phylo = Phylo.read(io.StringIO(PLAIN), "newick")
    (own,) = read_trees(write(PLAIN))
    for given in (phylo, phylo.root, own, own.to_biopython(), [phylo, own], iter([own])):
        data = read(TABLE, given)
        assert {newick_text(tree) for tree in data.trees} == {PLAIN}
        assert data.source["tree"] is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("((A:1,B:-1):1,C:1);", '"B" has a negative'),
        ("((A,B:1):1,C:1);", '"A" has no length'),
        ("((A:1,A:1):1,C:1);", '"A" is in the tree twice'),
        ("((A,B),C);", "no branch lengths"),
    ],
)
def test_broken_biopython_trees(refusal, text, cause):
    assert cause in refusal(TABLE, Phylo.read(io.StringIO(text), "newick"))


@pytest.mark.parametrize("given", [None, 3, [], np.eye(2)])
def test_what_is_no_tree_is_refused(read, given):
    with pytest.raises(InputError, match="Pass"):
        read(TABLE, given)
