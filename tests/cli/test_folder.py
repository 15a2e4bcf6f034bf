import errno
import json
from pathlib import Path

import pytest

from pystanpfa import InputError
from pystanpfa.cli.folder import OutputFolder
from pystanpfa.storage.run_record import held_folder

OUT = Path("out")


def publish(folder, files):
    with folder.publishing() as stage:
        for name, text in files.items():
            (stage / name).parent.mkdir(exist_ok=True)
            (stage / name).write_text(text)


def contents():
    files = (path for path in OUT.rglob("*") if path.is_file() and ".pystanpfa" not in path.parts)
    return {path.relative_to(OUT).as_posix(): path.read_text() for path in files}


@pytest.fixture
def earlier():
    with OutputFolder(OUT) as folder:
        publish(folder, {"a": "old"})
        publish(folder, {"b": "old", "figures/c": "old"})
    (OUT / "notes").write_text("mine")
    return contents()


def test_a_result_is_not_overwritten_unasked(earlier):
    with pytest.raises(InputError, match="--overwrite"), OutputFolder(OUT):
        pass
    assert contents() == earlier


def test_overwriting_removes_our_files_alone_and_only_once_there_is_a_result(earlier):
    with OutputFolder(OUT, overwrite=True) as folder:
        with pytest.raises(OSError), folder.publishing() as stage:
            (stage / "a").write_text("half")
            raise OSError
        assert contents() == earlier
        publish(folder, {"a": "new"})
        publish(folder, {"d": "new"})
    assert contents() == {"a": "new", "d": "new", "notes": "mine"}
    assert not (OUT / "figures").exists()


def test_resuming_keeps_the_result(earlier):
    with OutputFolder(OUT, resume=True) as folder:
        publish(folder, {"b": "new"})
    assert contents() == earlier | {"b": "new"}


def test_an_input_is_neither_replaced_nor_removed(earlier):
    with OutputFolder(OUT, overwrite=True, inputs=[OUT / "b"]) as folder:
        with pytest.raises(InputError, match="is an input"):
            publish(folder, {"b": "new"})
        publish(folder, {"a": "new"})
    assert contents() == {"a": "new", "b": "old", "notes": "mine"}


def test_a_list_of_files_cannot_reach_outside_its_folder(earlier):
    names = ["../traits.csv", str(Path("tree.nwk").resolve())]
    (OUT / ".pystanpfa" / "files.json").write_text(json.dumps({"files": names}))
    with OutputFolder(OUT, overwrite=True) as folder:
        publish(folder, {"a": "new"})
    assert Path("traits.csv").exists() and Path("tree.nwk").exists()


def test_two_runs_cannot_share_a_folder():
    with OutputFolder(OUT) as first:
        for _ in range(2):
            with pytest.raises(InputError, match="another run"), OutputFolder(OUT, overwrite=True):
                pass
        publish(first, {"a": "first"})
    assert contents() == {"a": "first"}


def test_what_a_killed_run_left_is_cleared():
    (OUT / ".pystanpfa" / "new").mkdir(parents=True)
    (OUT / ".pystanpfa" / "new" / "half").write_text("half")
    with OutputFolder(OUT) as folder:
        publish(folder, {"a": "new"})
    assert contents() == {"a": "new"}


@pytest.mark.parametrize(
    ("path", "message"), [("traits.csv", "is a file"), ("traits.csv/out", "cannot be written")]
)
def test_a_place_that_cannot_be_a_folder(path, message):
    with pytest.raises(InputError, match=message), OutputFolder(Path(path)):
        pass


def hold_open(monkeypatch, name, methods=("replace", "unlink")):
    """Make a file behave as it does on Windows while Excel has it open."""
    for method in methods:
        original = getattr(Path, method)

        def refusing(*paths, real=original, **keywords):
            if OUT / name in paths:
                raise PermissionError(errno.EACCES, "in use", name)
            return real(*paths, **keywords)

        monkeypatch.setattr(Path, method, refusing)


@pytest.fixture
def old_fit():
    with OutputFolder(OUT) as folder:
        publish(folder, {"posterior.nc": "old", "factors.csv": "old", "loadings.csv": "old"})
    return contents()


def test_an_open_file_stops_the_command_before_its_work(old_fit, monkeypatch):
    hold_open(monkeypatch, "loadings.csv")
    message = r"loadings\.csv cannot be replaced.*Close it"
    with pytest.raises(InputError, match=message), OutputFolder(OUT, overwrite=True):
        pytest.fail("the work began")
    assert contents() == old_fit


@pytest.mark.parametrize(
    ("name", "methods"),
    [
        ("loadings.csv", ("replace", "unlink")),
        ("posterior.nc", ("replace", "unlink")),
        ("loadings.csv", ("unlink",)),  # It was opened just after the check.
    ],
)
def test_a_file_opened_during_the_fit_loses_neither_result(old_fit, monkeypatch, name, methods):
    with pytest.raises(InputError, match="new-result"), OutputFolder(OUT, overwrite=True) as folder:
        hold_open(monkeypatch, name, methods)
        publish(folder, {"posterior.nc": "new"})
        publish(folder, {"loadings.csv": "new"})
    found = contents()
    assert found.pop("new-result/posterior.nc") == found.pop("new-result/loadings.csv") == "new"
    assert set(found.values()) == {"old"} and "posterior.nc" in found


def test_tables_are_made_again_all_or_none(old_fit, monkeypatch):
    hold_open(monkeypatch, "loadings.csv")
    with OutputFolder(OUT, resume=True) as folder, pytest.raises(InputError, match="Close it"):
        publish(folder, {"factors.csv": "new", "loadings.csv": "new"})
    assert contents() == old_fit


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_file_system_without_locks(monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(UserWarning, match="cannot lock"), OutputFolder(OUT) as folder:
        publish(folder, {"a": "new"})
    with pytest.warns(UserWarning, match="cannot lock"), held_folder("work") as record:
        record.claim({"seed": 1})
    assert contents() == {"a": "new"} and record.seed == 1
