"""The output folder: checked before the work, and changed only by finished files."""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ..base.files import atomic_path, is_held_open, locked
from ..errors import InputError, listed
from .console import show_notes
from .flags import Flags

if TYPE_CHECKING:
    from ..data import Data
    from ..storage.run_record import RunRecord

POSTERIOR = "posterior.nc"
STATE = ".pystanpfa"
MANIFEST_VERSION = 1


class OutputFolder:
    """A folder that one command holds while it runs.

    A hidden subfolder has the lock, the files still being written, the finished parts of an
    unfinished run, and the manifest: the list of our own files, which alone are ever removed.

    If Windows will not let go of a file of the old result, the new one is written to a subfolder,
    and the command ends with an error that says so.

    Args:
        path: The folder. It is made if need be, and removed again if nothing is written.
        overwrite: Whether a new result may replace the one that is there.
        resume: Whether the command adds to the result that is there.
        inputs: Files that the command reads, which it must not replace.
    """

    def __init__(
        self,
        path: Path,
        *,
        overwrite: bool = False,
        resume: bool = False,
        inputs: Iterable[str | Path | None] = (),
    ) -> None:
        self.path = path
        self.overwrite = overwrite
        self.written: list[str] = []
        self._state = path / STATE
        self.work = self._state / "fits"
        self._stage = self._state / "new"
        self._manifest = self._state / "files.json"
        self._may_hold_files = overwrite or resume
        self._replaces_result = overwrite or not resume
        self._inputs = {Path(name).resolve() for name in inputs if name is not None}
        self._undo = ExitStack()
        self._diversion = ""

    def __enter__(self) -> Self:
        from filelock import Timeout

        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a folder. Give --out another name.")
        with ExitStack() as undo:
            try:
                self._check_contents()
                for folder in reversed([self._state, *self._state.parents]):
                    if not folder.is_dir():
                        folder.mkdir(exist_ok=True)
                        undo.callback(_remove_if_empty, folder)
                lock = self._state / "lock"
                undo.enter_context(locked(lock))
                undo.callback(_remove_lock, lock)
                # Another run may have finished between the first look and the lock.
                self._check_contents()
                if self._may_hold_files and (held := self._held_file([])):
                    raise InputError(f"{_in_use(held)} Close it, and run the command again.")
                self._clear_stage()
                self._stage.mkdir()
                undo.callback(self._clear_stage)
                undo.callback(_remove_if_empty, self.work)
            except Timeout:
                raise InputError(
                    f"another run is writing to {self.path}. Wait for it to end, or give --out "
                    "another folder."
                ) from None
            except OSError as error:
                raise InputError(
                    f"the folder {self.path} cannot be written: {error.strerror}. "
                    "Give --out a folder that you can write to."
                ) from None
            self._undo = undo.pop_all()
        return self

    def __exit__(self, kind: object, *error: object) -> None:
        self._undo.close()
        if self._diversion and kind is None:
            raise InputError(self._diversion)

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Yield an empty folder, whose files move into place once all of them are written.

        The first new result to be published removes the files of the old one.
        """
        self._clear_stage()
        self._stage.mkdir()
        yield self._stage
        files = (path for path in self._stage.rglob("*") if path.is_file())
        new = sorted(path.relative_to(self._stage).as_posix() for path in files)
        self._protect_inputs(new)
        if held := self._held_file(new) or self._make_room(new):
            if not (self._replaces_result or POSTERIOR in new):
                raise InputError(f"{_in_use(held)} Close it, and try again.")
            self._divert(held)
        self._record({*new, *(() if self._replaces_result else self._own_files())})
        self._replaces_result = False
        for name in new:
            if (self._stage / name).exists():
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                (self._stage / name).replace(self.path / name)
        self.written += new

    def withdraw_others(self, subfolder: str) -> None:
        """Remove what an earlier command wrote in this subfolder, and this one has not."""
        own = self._own_files()
        stale = {name for name in own if name.startswith(subfolder) and name not in self.written}
        for name in stale:
            self._remove(self.path / name)
        if stale:
            self._record(set(own) - stale)

    def _held_file(self, new: list[str]) -> Path | None:
        """A file that is in the way of these, and that cannot be replaced."""
        files = [self.path / name for name in new]
        if self._replaces_result:
            # In a folder that has lost its manifest, any table may be one that is yet to come.
            files += [self.path / name for name in self._own_files()] or self.path.glob("*.csv")
        files = [file for file in files if file.is_file() and file.resolve() not in self._inputs]
        return next(filter(is_held_open, files), None)

    def _make_room(self, new: list[str]) -> Path | None:
        """Remove the old files, or return one that will not go.

        The draws go last, in one step, so that a run that stops here leaves one result's files.
        """
        old = self._own_files()
        self._record({*old, *new})
        names = {*new, *(old if self._replaces_result else ())}
        for name in sorted(names, key=lambda name: (name == POSTERIOR, name)):
            try:
                if name == POSTERIOR and name in new:
                    (self._stage / name).replace(self.path / name)
                else:
                    self._remove(self.path / name)
            except PermissionError:
                return self.path / name
        return None

    def _divert(self, held: Path) -> None:
        names = (self.path / ("new-result" + f"-{n}" * (n > 1)) for n in count(1))
        self.path = next(path for path in names if not os.path.lexists(path))
        self._manifest = self.path / STATE / self._manifest.name
        self._manifest.parent.mkdir(parents=True)
        self._diversion = (
            f"{_in_use(held)} So the earlier result is still in {self.path.parent}, and the new "
            f"one is in {self.path}."
        )
        show_notes([f"The new result goes to {self.path}, because {held} cannot be replaced."])

    def claim_work(
        self,
        record: "RunRecord",
        describe: Callable[["Data", int], Any],
        flags: Flags,
        data: "Data",
        seed: int,
    ) -> tuple["Data", int]:
        """Go on with the recorded run if it is this one, and return the data and seed to use.

        `describe` gives this run's description for those two. Without --seed, the recorded seed
        takes the place of `seed`. Another run is refused, or discarded under --overwrite.
        """
        try:
            resumed = seed if "seed" in flags or record.seed is None else record.seed
            begun, notes = record.data_as_begun(data)
            show_notes([*notes, *record.claim(describe(begun, resumed))])
            return begun, resumed
        except InputError:
            if "overwrite" not in flags:
                raise
        self.discard_work()
        record.claim(describe(data, seed))
        return data, seed

    def discard_work(self) -> None:
        """Forget the finished parts of a run, once it is complete or is to start afresh."""
        shutil.rmtree(self.work, ignore_errors=True)

    def _check_contents(self) -> None:
        if self._may_hold_files or not self.path.is_dir():
            return
        if names := sorted(entry.name for entry in self.path.iterdir() if entry.name != STATE):
            raise InputError(
                f"the folder {self.path} already holds {listed(names, 3)}. Give --out a new "
                "folder, or add --overwrite to replace an earlier result and keep other files."
            )

    def _protect_inputs(self, names: Iterable[str]) -> None:
        for name in names:
            if (self.path / name).resolve() in self._inputs:
                raise InputError(
                    f"{self.path / name} is an input of this command, and the result would "
                    "replace it. Rename it, or give --out another folder."
                )

    def _own_files(self) -> list[str]:
        try:
            names = json.loads(self._manifest.read_text(encoding="utf-8"))["files"]
            inside = self.path.resolve()
            # A folder may have come from someone else, so its list must not reach outside it.
            return [name for name in names if inside in (self.path / name).resolve().parents]
        except (OSError, ValueError, KeyError, TypeError):
            return []

    def _record(self, names: Iterable[str]) -> None:
        manifest = {"format_version": MANIFEST_VERSION, "files": sorted(names)}
        with atomic_path(self._manifest) as partial:
            partial.write_text(json.dumps(manifest, indent=1), encoding="utf-8")

    def _remove(self, file: Path) -> None:
        if file.is_file() and file.resolve() not in self._inputs:
            file.unlink()
            _remove_if_empty(file.parent)

    def _clear_stage(self) -> None:
        shutil.rmtree(self._stage, ignore_errors=True)


def _in_use(file: Path) -> str:
    return f"{file} cannot be replaced: it is read-only, or open in a program such as Excel."


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _remove_lock(lock: Path) -> None:
    # Windows keeps a file that is open; there the lock removes its own file on release.
    with suppress(OSError):
        lock.unlink()
