import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pystanpfa.cli.run import config_kinds, gather
from pystanpfa.errors import InputError
from pystanpfa.io.instructions.config import config_text, read_config

FILES = 'traits = "data/traits.csv"\ntree = "tree.nwk"\nout = "result"\n'


def told(folder, text, encoding="utf-8", out=None, **flags):
    (folder / "run.toml").write_bytes(text.encode(encoding))
    return gather([folder / "run.toml"], out, flags)


def test_paths_are_relative_to_the_file_and_values_take_their_kinds(tmp_path):
    (tmp_path / "groups.csv").touch()
    run = told(
        tmp_path,
        FILES + 'mask = "m.csv"\nlabels = "l.csv"\ngroups = "groups.csv:clade"\nfactors = 3\n'
        'na = [-999, "n/a"]\nspacing = 1\nshapes = [2, 3.5]\nsheet = 2\nno_report = true\n',
    )
    assert (run.traits, run.out) == (tmp_path / "data/traits.csv", tmp_path / "result")
    assert run.flags == {
        "mask": tmp_path / "m.csv",
        "labels": tmp_path / "l.csv",
        "groups": str(tmp_path / "groups.csv:clade"),
        "factors": ["3"],
        "na": ["-999", "n/a"],
        "spacing": 1.0,
        "shapes": "2,3.5",
        "sheet": "2",
        "no_report": True,
    }
    assert told(tmp_path, FILES + 'groups = "clade"').flags == {"groups": "clade"}


def test_flags_win_over_the_file(tmp_path):
    text = FILES + 'folds = 3\nstatistic = "mse"\nfold_seed = 4'
    run = told(tmp_path, text, out=Path("other"), folds=7, fold_seed=0)
    assert run.flags == {"folds": 7, "statistic": "mse", "fold_seed": 0}
    assert run.out == Path("other")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_from_windows_editors(tmp_path, encoding, newline):
    text = (FILES + 'log = ["größe"]\n').replace("\n", newline)
    assert told(tmp_path, text, encoding=encoding).flags["log"] == ["größe"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("n_factors = 2", r'run.toml, line 4: there is no key "n_factors". Did you mean "factors"'),
        ("Fold-Seed = 1", 'Did you mean "fold_seed"'),
        ("[priors]\nprior = 1", r"line 4: there is no section \[priors\]"),
        ('folds = "5"', 'line 4: folds is "5". Give a whole number'),
        ('process = ""', "process is empty"),
        ("```", "backticks"),
        ("folds = true", "folds is true"),
        ("seed = 1.5", "whole number"),
        ("no_report = 1", "true or false"),
        ("log = [[1]]", "Give a list"),
        ("prior = shrinkage", "not valid TOML.*line 4"),
        ("prior = \u201cshrinkage\u201d", "curly quotes"),
        ('tree = "again"', "not valid TOML"),
        (r'mask = "data\table.csv"', "backslash"),
        (r'mask = "C:\Users\mask.csv"', "single quotes"),
        ("log = " + "[" * 5000, "run.toml"),
        ("format_version = 2\nnew_key = 1", "newer pystanpfa"),
        ("overwrite = true", "add --overwrite"),
        ('scheduler = "somewhere"', "add --scheduler"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        told(tmp_path, FILES + line)


def test_what_is_missing_is_named(tmp_path):
    with pytest.raises(InputError, match="names no tree file"):
        told(tmp_path, 'traits = "a.csv"')
    with pytest.raises(InputError, match="Add --out"):
        told(tmp_path, 'traits = "a.csv"\ntree = "b.nwk"')
    with pytest.raises(InputError, match="a table and a tree"):
        gather([Path("traits.csv")], Path("out"), {})


@given(
    columns=st.lists(st.text("ab \"'\\,#=[]\n\téß名", min_size=1), min_size=1, max_size=4),
    spacing=st.floats(1e-9, 1),
    seed=st.integers(0, 2**70),
)
def test_written_values_are_read_back(tmp_path_factory, columns, spacing, seed):
    folder = tmp_path_factory.getbasetemp()
    values = {"traits": folder / "a b.csv", "columns": columns, "spacing": spacing, "seed": seed}
    (folder / "config.toml").write_text(config_text(values, folder), encoding="utf-8")
    assert read_config(folder / "config.toml", config_kinds()) == (values, [])


def test_only_paths_within_the_project_are_written_as_relative(tmp_path):
    paths = {"traits": tmp_path / "project/data/a.csv", "tree": tmp_path / "elsewhere/b.nwk"}
    text = config_text(paths, tmp_path / "project/result")
    assert 'traits = "../data/a.csv"' in text
    assert f'tree = "{paths["tree"].resolve().as_posix()}"' in text


def test_the_manual_lists_every_key():
    docs = Path(__file__).parents[2] / "docs"
    runs, flags = ((docs / name).read_text(encoding="utf-8") for name in ("runs.md", "commands.md"))
    listed = re.findall(r"`(\w+)`", runs) + re.findall(r"\| `__(\w+)", flags.replace("-", "_"))
    assert set(config_kinds()) <= set(listed)
