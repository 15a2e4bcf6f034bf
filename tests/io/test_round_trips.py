"""Random trees and tables, written in random dialects, read back the same."""

import csv
import io
import unicodedata

import dendropy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import random_tree, shared_paths

from pystanpfa import Tree, read_trees
from pystanpfa.io.loader import load_quietly
from pystanpfa.io.text.names import name_key
from pystanpfa.io.writers import newick_text, nexus_text, quoted_name, write_csv, write_trees

NAMES = st.builds(
    lambda *parts: unicodedata.normalize("NFC", "".join(parts)).strip(),
    st.sampled_from(["", "", "=", "-", "@", "'+", "'"]),
    st.sampled_from(["Ab", "cd", "É"]),
    st.text("abXY01 _'\"()[]:;,.=-é$", max_size=6),
)
SEEDS = st.integers(0, 2**32 - 1)
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])


def distinct_names(least, most):
    return st.lists(NAMES, min_size=least, max_size=most, unique_by=name_key)


def named_tree(rng, names):
    tree = random_tree(rng, len(names), "uneven")
    return Tree(tree.parent, tree.lengths, tuple(names))


def assert_same_tree(found, tree):
    assert sorted(found.tip_names) == sorted(tree.tip_names)
    assert found.height == pytest.approx(tree.height, rel=1e-12)
    order = [found.tip_index[name] for name in tree.tip_names]
    n = tree.n_tips
    np.testing.assert_allclose(
        shared_paths(found)[np.ix_(order, order)], shared_paths(tree)[:n, :n], rtol=1e-12
    )


def in_a_dialect(rng, tree, labels):
    def gap():
        return rng.choice(["", "", " ", "\n", "\t", "[&a={1,2}]", "[it's; [so]]", "[&&NHX:S=x]"])

    def text(node):
        children = [text(child) for child in rng.permutation(tree.children[node])]
        support = rng.choice(["", "95", "0.5/1", "'a b'"])
        name = f"({','.join(children)}){support}" if children else labels[node]
        length = format(tree.lengths[node], rng.choice([".17g", ".17e", ".17E"]))
        return f"{gap()}{name}{gap()}:{gap()}{length}{gap()}"

    return text(tree.n_nodes - 1) + ";"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips")


@settings(max_examples=100)
@given(distinct_names(2, 10), SEEDS, st.booleans(), ENCODINGS, LINE_ENDS)
def test_trees_in_random_dialects(folder, names, seed, as_nexus, encoding, line_end):
    rng = np.random.default_rng(seed)
    tree = named_tree(rng, names)
    labels = [quoted_name(name) for name in names]
    if as_nexus:
        keys = [str(key) for key in rng.choice(100, len(names), replace=False)]
        table = ",\n".join(f"{key} {label}" for key, label in zip(keys, labels, strict=True))
        text = f"#Nexus\nBEGIN trees;\nTranslate\n{table};\ntree t={in_a_dialect(rng, tree, keys)}"
    else:
        text = in_a_dialect(rng, tree, labels)
    (folder / "tree").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert_same_tree(read_trees(folder / "tree")[0], tree)


@given(distinct_names(2, 10), SEEDS, st.sampled_from(["newick", "nexus"]))
def test_dendropy_and_we_read_each_others_trees(folder, names, seed, schema):
    tree = named_tree(np.random.default_rng(seed), names)
    write_trees(folder / f"ours.{schema}", tree, {"f": np.arange(tree.n_nodes)})
    assert_same_tree(read_trees(folder / f"ours.{schema}")[0], tree)
    text = (folder / f"ours.{schema}").read_text("utf-8")
    theirs = dendropy.Tree.get(data=text, schema=schema, preserve_underscores=True)
    depths = {tip.taxon.label: tip.distance_from_root() for tip in theirs.leaf_node_iter()}
    assert depths == pytest.approx(dict(zip(names, tree.depths, strict=False)))
    (folder / "theirs").write_text(theirs.as_string("nexus", preserve_spaces=True), "utf-8")
    assert_same_tree(read_trees(folder / "theirs")[0], tree)


def test_annotations_are_written_as_beast_writes_them():
    tree = Tree.from_parents([2, 2, -1], [1, 2, 0], {"A": 0, "b c": 1})
    annotations = {"f 1": [0.5, np.nan, 2], "hpd": [(0, 1), None, (1, 3)], "g": ["x]", None, None]}
    assert newick_text(tree, annotations) == (
        "(A[&f_1=0.5,hpd={0,1},g=\"x_\"]:1.0,'b c':2.0)[&f_1=2,hpd={1,3}];"
    )
    theirs = dendropy.Tree.get(data=nexus_text(tree, annotations), schema="nexus")
    assert theirs.seed_node.annotations.get_value("hpd") == ["1", "3"]


def test_no_character_of_an_annotation_moves_the_cuts_that_treeio_makes():
    """treeio cuts the tree at each colon to get the nodes, and each node at commas and "="."""
    tree = Tree.from_parents([2, 2, -1], [1, 2, 0], {"A": 0, "B": 1})
    plain = newick_text(tree, {"g": ["x", "y", None]})
    text = newick_text(tree, {"g": ["".join(map(chr, range(1, 128))), "y", None]})
    for mark in ":,=;[]{}\"'\r\n":
        assert text.count(mark) == plain.count(mark), mark


def random_values(rng, n_taxa, n_traits):
    values = rng.normal(size=(n_taxa, n_traits)) * 10.0 ** rng.integers(-8, 8, n_traits)
    values[2:][rng.random((n_taxa - 2, n_traits)) < 0.3] = np.nan
    return values


@settings(max_examples=200)
@given(distinct_names(3, 8), distinct_names(1, 4), SEEDS, ENCODINGS, LINE_ENDS)
def test_tables_in_random_dialects(folder, taxa, traits, seed, encoding, line_end):
    rng = np.random.default_rng(seed)
    # An apostrophe before a sign is read as a guard against formulas.
    taxa, traits = ([name.replace("'+", "'p") for name in names] for names in (taxa, traits))
    values = random_values(rng, len(taxa), len(traits))
    separator = rng.choice(list(",;\t "))
    point = rng.choice(list(".,"))
    mark = rng.choice(["NA", "NaN", "?", "-", "#N/A", "n/a" if separator == " " else ""])
    rows = [[*traits]] + [
        [mark if np.isnan(x) else repr(x).replace(".", point) for x in row]
        for row in values.tolist()
    ]
    position = rng.integers(len(traits) + 1)
    for row, name in zip(rows, ["which", *taxa], strict=True):
        row.insert(position, name)
    rows[1:] = [rows[1 + index] for index in rng.permutation(len(taxa))]
    stream = io.StringIO()
    stream.write(rng.choice(["", "", "Results\n\n", f"sep={separator}\n"]))
    quoting = int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(stream, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
    (folder / "table").write_bytes(stream.getvalue().replace("\n", line_end).encode(encoding))
    data = load_quietly(folder / "table", named_tree(rng, taxa))
    assert (data.taxa, data.trait_names) == (tuple(taxa), tuple(traits))
    np.testing.assert_array_equal(data.measured, values)


@given(distinct_names(3, 8), distinct_names(1, 4), SEEDS)
def test_our_own_tables_hold_no_formula_and_read_back(folder, taxa, traits, seed):
    rng = np.random.default_rng(seed)
    values = random_values(rng, len(taxa), len(traits))
    frame = pd.DataFrame(values, pd.Index(taxa, name="taxon"), traits)
    write_csv(folder / "ours.csv", frame, index=True)
    header, *rows = csv.reader(io.StringIO((folder / "ours.csv").read_text("utf-8")))
    assert not any(cell[0] in "=+-@" for cell in [*header, *(row[0] for row in rows)])
    data = load_quietly(folder / "ours.csv", named_tree(rng, taxa))
    pd.testing.assert_frame_equal(data.table, frame, check_exact=True)
    assert not any("matched only" in note for note in data.notes)
