"""How plain loops become machine code, once."""

import hashlib
import inspect
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ..progress import Progress

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function and keep the result on disk.

    Where the package's folder is read-only Numba uses the user's cache folder. Where that is
    too, each process compiles anew. A kernel may call those of its own folder, of the folder
    above that, and of this one.
    """
    # Numba notices a change to a function's own file, but not to what it calls in other files.
    function.__qualname__ += "_" + _stamp(Path(inspect.getfile(function)).parent)
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


class _Announcer(event.Listener):
    def __init__(self, progress: Progress) -> None:
        self._progress: Progress | None = progress

    def on_start(self, _: event.Event) -> None:
        progress, self._progress = self._progress, None
        if progress:
            progress.say("Compiling for this machine, once: later fits of this kind start at once.")

    def on_end(self, _: event.Event) -> None:
        pass


def announcing_compilation(progress: Progress) -> AbstractContextManager[Any]:
    """Explain the wait if, in this context, anything has to be compiled."""
    return event.install_listener("numba:compile", _Announcer(progress))


@cache
def _stamp(folder: Path) -> str:
    folders = {folder, folder.parent, Path(__file__).parent}
    files = sorted(file for each in folders for file in each.glob("*.py"))
    sources = (file.read_bytes() for file in files)
    compiled = (text for text in sources if re.search(rb"@kernel|numba|NamedTuple", text))
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]
