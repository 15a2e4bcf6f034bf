import json

import numpy as np
import pandas as pd
import pytest

from pystanpfa import load
from pystanpfa.io.inventory import describe


def table(**columns):
    """Tab-separated text for the tips A to D, with each column's cells given as "1|2|3|4"."""
    cells = [["taxon", *"ABCD"], *([name, *text.split("|")] for name, text in columns.items())]
    return "".join("\t".join(row) + "\n" for row in zip(*cells, strict=True))


def notes(data):
    return " ".join(data.notes)


@pytest.mark.parametrize(
    "cell", ["12 g", "<0.1", "1-2", "inf", "-Infinity", "1e999", "1_000", "0x10", "10\u00b2", "1,5"]
)
def test_a_stray_cell_is_named(refusal, cell):
    message = refusal(table(x="1|2|3|5", y=f"1.5|{cell}|2.5|3"))
    assert f'traits.csv, line 3, column "y": "{cell}"' in message


@pytest.mark.parametrize("cells", ["1 g|2 kg|3 g|4 g", "<1|<1|<1|2", "5%|6%|7%|1", "x|x|1|2"])
def test_a_column_of_measurements_is_never_dropped_as_text(refusal, cells):
    assert 'line 2, column "y"' in refusal(table(x="1|2|3|5", y=cells))


def test_na_settles_a_stray_cell(read):
    data = read(table(x="1|12 g|3|4"), na="12 g")
    np.testing.assert_array_equal(data.measured[:, 0], [1, np.nan, 3, 4])


@pytest.mark.parametrize("code", ["-999", "-9999.0", "-99", "-9", "999", "9999", "-99.9", "-32768"])
def test_codes_for_missing_wait_for_a_choice(read, refusal, code):
    text = table(x=f"1|{code}|3|4")
    short = code.removesuffix(".0")
    assert f'line 3, column "x": {short} looks like a code' in refusal(text)
    assert np.isnan(read(text, na=short).measured[1, 0])
    assert np.isnan(read(text, na=[float(code)]).measured[1, 0])
    assert read(text, not_na=short).measured[1, 0] == float(code)


@pytest.mark.parametrize("cells", ["999|850|700|920", "99|50|20|70", "-9|-3|5|2", "9|1|1.5|2"])
def test_nines_among_their_like_are_values(read, cells):
    assert read(table(x=cells)).observed.all()


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"x": "1,234|2,5|3|4"}, 1.234),
        ({"x": "1,234|2,345|3|4", "y": "0,5|1|2|3"}, 1.234),
        ({"x": "1,234|2,345.5|3|4"}, 1234),
        ({"x": "1,234|2,345,678|3|4"}, 1234),
        ({"x": "1.234|2.345,5|3|4"}, 1234),
        ({"x": "1.234|2.345|3|4"}, 1.234),
        ({"x": "1.234|2.345|3|4", "ref": "a|b|1,2|c"}, 1.234),
    ],
)
def test_other_cells_settle_the_decimal_mark(read, columns, expected):
    assert read(table(**columns)).measured[0, 0] == expected


@pytest.mark.parametrize(
    "columns",
    [
        {"x": "1,234|2,345|3|4"},
        {"x": "2.345|1,234|3.5|4"},
        {"x": "1.234|2,5|3,5|4"},
        {"x": "1.234|2|3|4", "y": "0,5|1|2|3"},
        {"x": "1.234|1.234.567|3|4"},
    ],
)
def test_a_doubtful_decimal_mark_is_never_guessed(refusal, columns):
    message = refusal(table(**columns))
    assert "1.234" in message
    assert "--decimal" in message


def test_the_decimal_mark_can_be_given(read):
    text = table(x="1,234|2,345|3|4")
    assert read(text, decimal=",").measured[0, 0] == 1.234
    assert read(text, decimal=".").measured[0, 0] == 1234


def test_columns_that_are_no_traits_are_noted(read):
    data = read(table(x="1|2|3|5", same="2|2|NA|2", none="|NA||", clade="a|NA|b|c", wet="y|n|y|y"))
    assert list(data.table) == ["x"]
    assert data.annotations["clade"] == ("a", "", "b", "c")
    for part in ('text: "clade", "wet"', 'kept: "same"', 'kept: "none"', '"wet". Pass --binary'):
        assert part in notes(data)


def test_two_values_and_skew_are_noted(read):
    assert "--binary" in notes(read(table(x="0|1|1|0")))
    tips = [f"t{i}" for i in range(20)]
    frame = pd.DataFrame({"x": np.exp(np.arange(20))}, tips)
    star = f"({':1,'.join(tips)}:1);"
    assert '--log: "x"' in notes(read(frame, star))
    assert "--log" not in notes(read(frame, star, log="x"))


def test_choosing_columns(read, refusal):
    text = table(**{"a": "1|2|3|5", "b": "4|2|3|5", "c, d": "7|2|3|5", "Body mass": "9|2|3|5"})
    assert read(text, columns="b,a").trait_names == ("b", "a")
    assert read(text, columns=["c, d", "body_mass"]).trait_names == ("c, d", "Body mass")
    assert read(text, exclude="a, b").trait_names == ("c, d", "Body mass")
    assert 'Did you mean "Body mass"' in refusal(text, columns="Body mas")
    assert "names the taxa" in refusal(text, columns="taxon")
    assert "not among the traits" in refusal(text, columns="a", log="b")
    assert "both --binary and --log" in refusal(text, binary="a", log="a")
    assert "both --binary and --ordinal" in refusal(text, binary="a", ordinal="a")
    assert "is not a number" in refusal(table(x="a|b|c|d"), columns="x")


def test_log(read, refusal):
    text = table(x="1|10|100|1000", y="1|0|2|3")
    data = read(text, log="x", standardize="none")
    np.testing.assert_allclose(data.values[:, 0], np.log([1, 10, 100, 1000]))
    assert data.table["x"].tolist() == [1, 10, 100, 1000]
    assert 'line 3, column "y": 0 is not positive' in refusal(text, log="all")


@pytest.mark.parametrize(
    ("cells", "one"),
    [
        ("2|1||2.0", "2"),
        ("10|9|?|10", "10"),
        ("TRUE|FALSE|NA|True", "TRUE"),
        ("present|absent|-|present", "present"),
        ("Yes|no|NA|Yes", "Yes"),
        ("+|-|NA|+", "+"),
        ("some|none|NA|some", "some"),
    ],
)
def test_binary_levels(read, cells, one):
    data = read(table(x=cells), binary="x")
    np.testing.assert_array_equal(data.values[:, 0], [1, 0, np.nan, 1])
    assert data.traits[0].kind == "binary"
    assert f'"{one}" counts as 1' in notes(data)


def test_zeros_and_ones_need_no_note(read):
    data = read(table(x="1|0|NA|1"), binary="x")
    np.testing.assert_array_equal(data.values[:, 0], [1, 0, np.nan, 1])
    assert data.traits[0].kind == "binary" and "counts as" not in notes(data)


@pytest.mark.parametrize(
    "ordinal",
    [
        {"x": ["small", "medium", "large"]},
        {"x": ["tiny", "Small", "medium", "large"]},
        "x=small<medium<large",
        ["x=small,medium,large"],
    ],
)
def test_ordinal_words_follow_the_given_order(read, ordinal):
    data = read(table(x="large|small|NA|medium"), ordinal=ordinal)
    assert data.traits[0].levels == ("small", "medium", "large")
    np.testing.assert_array_equal(data.values[:, 0], [2, 0, np.nan, 1])


def test_ordinal_numbers(read):
    text = table(x="10|2|2.0|-1")
    assert read(text, ordinal=["x"]).values[:, 0].tolist() == [2, 1, 1, 0]
    assert read(text, ordinal={"x": None}).table["x"].tolist() == [10, 2, 2, -1]
    assert read(text, ordinal={"x": [10, 2, -1]}).values[:, 0].tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize("options", [{}, {"ordinal": "x"}])
def test_an_ordered_categorical_is_ordinal(read, options):
    x = pd.Categorical(["hi", None, "lo", "mid"], ["lo", "mid", "hi"], ordered=True)
    data = read(pd.DataFrame({"x": x}, list("ABCD")), **options)
    assert (data.traits[0].kind, data.traits[0].levels) == ("ordinal", ("lo", "mid", "hi"))
    np.testing.assert_array_equal(data.values[:, 0], [2, np.nan, 0, 1])


def test_categories_become_one_binary_trait_a_level(read):
    data = read(table(by="moth|bee|NA|bird", x="1|2|3|5"), categorical="by")
    assert data.trait_names == ("by=bee", "by=bird", "by=moth", "x")
    np.testing.assert_array_equal(
        data.values[:, :3], [[0, 0, 1], [1, 0, 0], [np.nan] * 3, [0, 1, 0]]
    )
    assert data.annotations["by"] == ("moth", "bee", "", "bird")


@pytest.mark.parametrize(
    ("cells", "options", "parts"),
    [
        ("0|1|2|1", {"binary": "x"}, ["line 4", "has 3", "--ordinal"]),
        ("1|1|NA|1", {"binary": "x"}, ['only one value, "1"']),
        ("0|1|-999|1", {"binary": "x"}, ["--na=-999"]),
        ("lo|hi|mid|lo", {"ordinal": "x"}, ["order of the levels", '--ordinal "x=']),
        ("1|2|2.5|3", {"ordinal": "x"}, ["line 4", "not a whole number"]),
        ("lo|hi|mid|lo", {"ordinal": {"x": ["lo", "hi"]}}, ["line 4", '"mid" is not in the order']),
        ("lo|hi|hi|lo", {"ordinal": {"x": ["lo", "hi", "lo"]}}, ["repeats a level"]),
        ("a|a|a|a", {"categorical": "x"}, ["only one value"]),
    ],
)
def test_bad_discrete_traits(refusal, cells, options, parts):
    message = refusal(table(x=cells), **options)
    assert [part for part in ['column "x"', *parts] if part not in message] == []


def test_the_source_repeats_the_load(read):
    text = table(x="1|2|-999|5", y="lo|hi|hi|mid", z="1|0|1|1")
    order = {"y": ("lo", "mid", "hi")}
    data = read(text, na=-999, ordinal=order, binary=np.array(["z"]), log=True, thin=np.int64(1))
    again = load(**json.loads(json.dumps(data.source)))
    np.testing.assert_array_equal(again.values, data.values)
    assert (again.traits, again.source) == (data.traits, data.source)


def test_describe(read):
    described = describe(read("taxon,x\nA,1\nB,NA\nC,5\n"))
    assert json.loads(json.dumps(described, allow_nan=False)) == described
    assert (described["n_taxa"], described["n_missing"]) == (3, 1)
    assert described["tree"] == {"n_trees": 1, "height": 2, "total_length": 5}
    expected = {"name": "x", "kind": "continuous", "n_observed": 2, "mean": 3, "sd": 2}
    assert expected.items() <= described["traits"][0].items()
