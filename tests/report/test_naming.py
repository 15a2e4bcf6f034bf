import json

import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.report.labels import read_display, taxon_groups, trait_labels


@pytest.fixture
def table(tmp_path):
    def write(text):
        path = tmp_path / "side.csv"
        path.write_text(text, encoding="utf-8")
        return str(path)

    return write


@pytest.mark.parametrize(
    "text",
    [
        "trait,pretty,cat\ntrait_3,three,B\ntrait_1,one,A\nother,x,y\n",
        "\ufefftrait;category;label\nTrait 3;B;three\ntrait_1;A;one\n",
        "trait_3,three,B\ntrait_1,one,A\n",
        '"","trait","pretty","cat"\n"1","trait_3","three","B"\n"2","trait_1","one","A"\n',
    ],
)
def test_labels_from_ordinary_files(fit, table, text):
    labels = trait_labels(fit, table(text))
    assert labels.names[:3] == ["one", "trait_2", "three"]
    assert labels.categories[:3] == ["A", "", "B"]
    assert labels.order == [2, 0, 1, 3, 4, 5]


def test_groups_from_every_kind_of_table(fit, table):
    a, b = fit.data.taxa[2], fit.data.taxa[0]
    frame = pd.DataFrame({"taxon": [a, b], "diet": ["fruit", "seeds"]})
    expected = ["seeds", "", "fruit"] + [""] * 11
    for groups in (frame, frame.set_index("taxon"), frame.set_index("taxon")["diet"]):
        assert taxon_groups(fit, groups) == expected
    assert taxon_groups(fit, {a: "fruit", b: "seeds", fit.data.taxa[1]: None}) == expected
    assert taxon_groups(fit, table(f"{a},0,fruit\n{b},1,seeds\n")) == expected
    wide = table(f"home,name,diet\nland,{a},fruit\nsea,{b},seeds\nsea,{fit.data.taxa[1]},NA\n")
    assert taxon_groups(fit, f"{wide}:diet") == expected
    with pytest.raises(pfa.InputError, match="more than one column"):
        taxon_groups(fit, wide)


def test_without_a_header_a_column_of_groups_goes_by_its_number(fit, table):
    a, b = fit.data.taxa[:2]
    path = table(f"{a},land,fruit\n{b},sea,seeds\n")
    with pytest.raises(pfa.InputError, match=r'\("2", "3"\).*side\.csv:2"'):
        taxon_groups(fit, path)
    assert taxon_groups(fit, f"{path}:3")[:3] == ["fruit", "seeds", ""]


def test_stored_labels_and_groups_are_the_default(fit):
    display = read_display(fit.data, {"trait_2": "two"}, {fit.data.taxa[1]: "island"})
    kept = fit.with_settings(display=json.loads(json.dumps(display)))
    assert trait_labels(kept).names[:2] == ["trait_1", "two"]
    assert taxon_groups(kept)[:2] == ["", "island"]
    assert taxon_groups(fit) is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trait,label\nmass,Mass\n", "no column names a trait"),
        ("trait\ntrait_1\n", "no column beside"),
        ("trait,label\ntrait_1,a\ntrait_1,b\n", '"trait_1" has two rows'),
    ],
)
def test_bad_labels_name_the_file_and_the_cause(data, table, text, message):
    with pytest.raises(pfa.InputError, match=f"side.csv.*{message}"):
        read_display(data, labels=table(text))


def test_measurements_are_not_groups(data):
    with pytest.raises(pfa.InputError, match="holds measurements"):
        read_display(data, groups={taxon: i / 3 for i, taxon in enumerate(data.taxa)})


@pytest.mark.parametrize("name", ["aquilegia", "yeast", "mammals"])
def test_the_published_labels_cover_every_trait(public_data, name):
    data, files = pfa.datasets.load(name), pfa.datasets.fetch(name)
    assert all(read_display(data, files.labels)["labels"]["categories"])
