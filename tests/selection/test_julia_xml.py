from pathlib import Path

import pytest

from pystanpfa.errors import InputError
from pystanpfa.io.instructions.config import read_config

XML = """<?xml version="1.0" encoding="UTF-8"?>
<phylogeneticFactorAnalysis>
  <data traits="traits.csv" tree="tree.txt"/>
  <iidPrior constraint="upperTriangular"/>
  <modelSelection><nFactors>1 <!-- or more --> 2</nFactors></modelSelection>
</phylogeneticFactorAnalysis>
"""
ROOT = "<phylogeneticFactorAnalysis"
SHRINKAGE = ('<iidPrior constraint="upperTriangular"', "<orthogonalShrinkagePrior")
STRENGTHS = ("</nFactors>", "</nFactors><shrinkageStrength>3 1e2</shrinkageStrength>")


@pytest.fixture
def read(tmp_path):
    (tmp_path / "traits.csv").write_text("taxon,x,two,three\nA,1,0,0\nB,2,1,1\nC,3,NaN,2\n")
    (tmp_path / "tree.txt").write_text("(A:1,B:1,C:1);")

    def read(*changes, encoding="utf-8"):
        text = XML
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "pfa.xml").write_text(text, encoding=encoding)
        return read_config(tmp_path / "pfa.xml", {})

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_silent_file_gets_the_julia_packages_defaults(read, tmp_path, encoding):
    values, notes = read(encoding=encoding)
    assert notes == []
    assert values == {
        "traits": tmp_path / "traits.csv",
        "tree": tmp_path / "tree.txt",
        "out": Path("traits"),
        "standardize": "none",
        "prior": "independent",
        "constraint": "triangular",
        "factors": ["1", "2"],
        "folds": 10,
        "statistic": "clpd",
    }


def test_names_seeds_and_discrete_traits(read):
    values = read(
        (ROOT, f'{ROOT} name="a" directory="b" partitionSeed="0" mcmcSeed="2"'),
        ("<data", '<data discreteIndices="3 2"'),
    )[0]
    assert (values["out"], values["fold_seed"], values["seed"]) == (Path("b/a"), 0, 2)
    assert (values["binary"], values["ordinal"]) == (["two"], ["three"])


def test_shrinkage_is_unordered_unless_forced_and_pairs_its_strengths(read):
    values = read(SHRINKAGE, STRENGTHS)[0]
    assert values["no_ordering"] and values["paired"] and values["strength"] == ["3.0", "100.0"]
    forced = ("Prior", 'Prior forceDescendingScales="true" scaleSpacing="0.7"')
    values = read(SHRINKAGE, STRENGTHS, forced, ("1 <!-- or more --> 2", "2 2"))[0]
    assert values["spacing"] == 0.7 and "no_ordering" not in values and not values["paired"]


def test_postprocessing_names_the_rotation(read):
    for how in ("procrustes", "permutation"):
        values, notes = read((ROOT, f'{ROOT} postprocessing="{how}"'))
        assert values["rotate"] == how and not notes
    assert "rotate" not in read((ROOT, f'{ROOT} postprocessing="svd"'))[0]


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ((ROOT, f'{ROOT} standardiseTraits="true"'), "Did you mean standardizeTraits?"),
        ((ROOT, f'{ROOT} sequenceXML="absent.xml"'), "the tree is taken as given"),
        ((ROOT, f'{ROOT} overwrite="true"'), "deletes nothing"),
        (("<data", '<mcmcOptions chainLength="10"/><data'), "until it converges"),
        (("<data", "<tasks/><data"), "<tasks> in"),
        (("<modelSelection", '<modelSelection selectionStatistic="MSE CLPD"'), "the first, MSE"),
        (STRENGTHS, "no effect under <iidPrior>"),
    ],
)
def test_what_does_not_apply_gets_a_note(read, change, note):
    values, notes = read(change)
    assert len(notes) == 1 and note in notes[0]
    assert "overwrite" not in values


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]>',
        '<!DOCTYPE a [<!ENTITY c SYSTEM "tree.txt">]>',
        '<!DOCTYPE a SYSTEM "tree.txt">',
    ],
)
def test_entities_are_refused(read, doctype):
    with pytest.raises(InputError, match=r"pfa\.xml has a DOCTYPE, where entities"):
        read((ROOT, doctype + ROOT), ("2<", "&c;<"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([("</modelSelection>", "")], "not valid XML.*line 6"),
        ([("phylogeneticFactorAnalysis", "beast")], "begins with <beast>"),
        ([(' tree="tree.txt"', "")], "<data> has no tree"),
        ([("tree.txt", "other.txt")], 'no file "other.txt"'),
        ([("upperTriangular", "lower")], 'constraint is "lower"'),
        ([("<data", "<orthogonalShrinkagePrior/><data")], "2 priors"),
        ([("<data", "<data/><data")], "<data> twice"),
        ([("<data", '<data discreteIndices="0"')], "Count them from 1"),
        ([("<data", '<data discreteIndices="4"')], "has 3 traits"),
        ([(ROOT, f'{ROOT} standardizeTraits="yes"')], "Give true or false"),
        ([("1 <!", "1, <!")], "whole numbers with spaces"),
        ([SHRINKAGE], "no <shrinkageStrength>"),
        ([SHRINKAGE, STRENGTHS, ("1e2", "")], "one for each strength"),
    ],
)
def test_mistakes_are_named(read, changes, message):
    with pytest.raises(InputError, match=message):
        read(*changes)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("aquilegia", {"binary": ["anthocyanins", "bumblebee", "hummingbird", "hawk moth"]}),
        ("mammals", {"constraint": "hybrid", "factors": ["1", "2", "3", "4", "5"]}),
        ("yeast", {"prior": "shrinkage", "spacing": 0.8, "strength": ["30.0"], "factors": ["5"]}),
    ],
)
def test_the_papers_instructions(shared, name, expected):
    values, notes = read_config(shared / "data" / name / f"{name}_pfa.xml", {})
    expected = expected | {"seed": 666, "standardize": "each", "folds": 5}
    assert {key: values[key] for key in expected} == expected
    assert ("labels" in values) == (name != "yeast")
    assert not any("ignored" in note for note in notes)
