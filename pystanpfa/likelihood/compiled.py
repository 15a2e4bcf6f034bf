"""How plain loops become machine code, once."""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .fallback import IS_SWITCHED_OFF, choice

Function = TypeVar("Function", bound=Callable[..., Any])

_VERSION = choice().module
# No fastmath. Each kernel holds its own copy of those that it calls, and which copy runs depends on
# what was compiled or loaded first. If copies could round differently, a seed's draws would too.
_ALWAYS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_OPTIONS: dict[str, Any] = _ALWAYS | _VERSION.KERNEL_OPTIONS
_INNER: dict[str, Any] = _ALWAYS | _VERSION.HELPER_OPTIONS
_INLINED: dict[str, Any] = _ALWAYS | _VERSION.INLINED_OPTIONS
# The folders of kernels that other folders call, from the lowest layer up.
_SHARED = ("likelihood", "moves/kernels", "moves/interwoven")


class QuickGenerator(np.random.Generator):
    """A generator that states its type, which Numba would else work out at each call from Python.

    That takes as long as a small kernel does. Its draws are those of the plain generator.
    """

    _numba_type_ = numba.typeof(np.random.default_rng(0))


def kernel(function: Function) -> Function:
    """Compile a function and keep the result on disk.

    Where the package's folder is read-only Numba uses the user's cache folder. Where that is
    too, each process compiles anew. A kernel may call those of its own folder, and of the
    folders in `_SHARED` that its layer can import.
    """
    # Numba notices a change to a function's own file, but not to what it calls in other files.
    function.__qualname__ += "_" + _stamp(Path(inspect.getfile(function)).parent)
    # Numba names the files in its cache by this, so the two versions never meet there.
    function.__qualname__ += "_plain" if choice().is_plain else ""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """A part of kernels that Python never calls, and so is quicker to compile."""
    return cast(Function, numba.njit(**_INNER)(function))


def inlined(function: Function) -> Function:
    """A `helper` that makes no array, and is so short that a call would cost more than it does."""
    return cast(Function, numba.njit(**_INLINED)(function))


def replaced_in_kernels(function: Callable[..., Any]) -> Any:
    """Its namesake in `instructions` or in `plain_lanes`, whichever this process uses."""
    return function if IS_SWITCHED_OFF else _VERSION.FUNCTIONS[function.__name__]


@replaced_in_kernels
def keep_loops_plain() -> None:
    """Tell LLVM not to unroll or vectorise the loops of the kernel that calls this.

    Loops over the factors are too short to gain by it, and it takes most of the time to compile.
    """


@replaced_in_kernels
def borrowed(value: Any) -> Any:
    """The value, without the counting of references to its arrays.

    On a small table that takes a fifth of a sweep. This is only for arguments that came from
    Python, which holds them meanwhile.
    """
    return value


@cache
def _stamp(folder: Path) -> str:
    shared = [Path(__file__).parents[1] / name for name in _SHARED]
    folders = {folder, *shared[: shared.index(folder) if folder in shared else None]}
    files = sorted(file for each in folders for file in each.glob("*.py"))
    sources = (file.read_bytes() for file in files)
    compiled = (
        text
        for text in sources
        if re.search(rb"@kernel|@helper|@inlined|numba|NamedTuple|once compiled", text)
    )
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]
