import dendropy
import numpy as np
import pandas as pd
import pytest

from pystanpfa import InputError, read_trees
from pystanpfa.io.loader import load_quietly

TURTLE_TREE = "Pereira_tree_pruned_full.tre"
BIRD_TREE = "HackettStage1_0001_1000_MCCTreeTargetHeights.nex"


@pytest.mark.parametrize(
    ("folder", "table", "tree", "shape"),
    [
        ("aquilegia", "aquilegia_binary.csv", "aquilegia_newick.txt", (30, 14)),
        ("aquilegia", "aquilegia_continuous.csv", "aquilegia_newick.txt", (30, 10)),
        ("yeast", "yeast_continuous.csv", "yeast_rrw.nwk", (154, 82)),
        ("mammals", "mammals.csv", "mammals_newick_processed.txt", (3691, 11)),
        ("anolis", "GA_Anolis_traits.csv", "GA_Anolis_MCC.tre", (100, 12)),
        ("avonet", "AVONET3_BirdTree.csv", BIRD_TREE, (6670, 23)),
        ("turtles", "derived_landmarks_procrustes.csv", TURTLE_TREE, (71, 1914)),
        ("turtles", "SupportingInformationS1.csv", TURTLE_TREE, (71, 27)),
    ],
)
def test_tables_load_as_pandas_reads_them(shared, folder, table, tree, shape):
    path = shared / "data" / folder / table
    data = load_quietly(path, path.with_name(tree))
    options = {"sep": ";", "encoding": "cp1252"} if table.startswith("Supporting") else {}
    expected = pd.read_csv(path, index_col=0, dtype=str, **options)
    expected.index = expected.index.str.replace(" ", "_")
    assert data.measured.shape == shape
    cells = expected.loc[list(data.taxa), list(data.table)].to_numpy(object)
    np.testing.assert_array_equal(data.measured, cells.astype(float))


def test_the_primates_matrix_loads_as_dendropy_reads_it(shared):
    path = shared / "data/primates/primates_cont_traits.nex"
    data = load_quietly(path, path.with_name("primates_tree.nex"))
    text = path.read_text().replace("?", "nan")
    matrix = dendropy.ContinuousCharacterMatrix.get(
        data=text, schema="nexus", preserve_underscores=True
    )
    assert (data.measured.shape, np.isnan(data.measured).sum()) == ((233, 13), 317)
    np.testing.assert_array_equal(data.measured, [matrix[name].values() for name in data.taxa])


def test_pollinators_expand_to_the_papers_binary_traits(shared):
    folder = shared / "data/aquilegia"
    tree = folder / "aquilegia_newick.txt"
    ours = load_quietly(folder / "aquilegia_pollinators.csv", tree, categorical="pollinator").table
    theirs = load_quietly(folder / "aquilegia_binary.csv", tree).table
    both = ours["pollinator=hummingbird & hawk moth"]
    assert ours.shape[1] == 4
    assert ours["pollinator=bumblebee"].equals(theirs["bumblebee"])
    for name in ("hummingbird", "hawk moth"):
        assert (ours[f"pollinator={name}"] + both).equals(theirs[name])


@pytest.mark.parametrize(
    ("name", "n_trees", "n_tips", "length"),
    [
        ("dendropy_GEBA.tree.newick", 1, 720, 88.780538),
        ("dendropy_bird_orders.nex", 1, 23, 537.1),
        ("dendropy_cetaceans.mb.strict-clock.mcmc.trees", 251, 22, 9.60000005),
        ("dendropy_multitreeblocks.nex", 9, 8, 105),
        ("dendropy_primates.beast.mcct.meanh.tre", 1, 12, 387.11072714),
        ("dendropy_pythonidae.mb.con", 2, 33, 3.101069),
        ("treeio_Gq_nxs.tre", 1, 12, 4.44069378),
        ("treeio_RAxML_bipartitionsBranchLabels.H3", 1, 64, 0.4055017),
        ("biopython_ByteOrderMarkFile.nwk", 1, 3, None),
        ("biopython_test_Nexus_input.nex", 3, 9, None),
    ],
)
def test_trees_of_other_programs(shared, name, n_trees, n_tips, length):
    path = shared / "data/trees" / name
    trees = read_trees(path)
    assert (len(trees), trees[0].n_tips) == (n_trees, n_tips)
    assert trees[0].total_length == (length and pytest.approx(length, rel=1e-7))
    if length is not None:
        text = path.read_text()
        schema = "nexus" if text.startswith("#") else "newick"
        oracle = dendropy.TreeList.get(data=text, schema=schema, preserve_underscores=True)[-1]
        oracle.seed_node.edge.length = 0
        depths = {tip.taxon.label: tip.distance_from_root() for tip in oracle.leaf_node_iter()}
        ours = dict(zip(trees[-1].tip_names, trees[-1].depths, strict=False))
        assert ours == pytest.approx(depths)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("treeio_ADH.nhx", 'column 221: the tip "ADH2" is in the tree twice'),
        ("biopython_int_node_labels.nwk", "column 987: there is a line break"),
        ("biopython_test.new", "line 1, column 1"),
    ],
)
def test_broken_trees_of_other_programs(shared, name, message):
    with pytest.raises(InputError, match=message):
        read_trees(shared / "data/trees" / name)
