"""How plain loops become machine code, once."""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.extending import intrinsic, models

from .instructions import IS_SWITCHED_OFF, compiled_as

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath. Each kernel holds its own copy of those that it calls, and which copy runs depends on
# what was compiled or loaded first. If copies could round differently, a seed's draws would too.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_INLINED: dict[str, Any] = _INNER | {"forceinline": True, "_nrt": False}
# The folders of kernels that other folders call, from the lowest layer up.
_SHARED = ("likelihood", "moves/kernels", "moves/interwoven")


def kernel(function: Function) -> Function:
    """Compile a function and keep the result on disk.

    Where the package's folder is read-only Numba uses the user's cache folder. Where that is
    too, each process compiles anew. A kernel may call those of its own folder, and of the
    folders in `_SHARED` that its layer can import.
    """
    # Numba notices a change to a function's own file, but not to what it calls in other files.
    function.__qualname__ += "_" + _stamp(Path(inspect.getfile(function)).parent)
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


def _for_size(builder: Any) -> None:
    for attribute in ("optsize", "noinline"):
        builder.function.attributes.add(attribute)


@compiled_as(types.void, _for_size)
def keep_loops_plain() -> None:
    """Tell LLVM not to unroll or vectorise the loops of the kernel that calls this.

    Loops over the factors are too short to gain by it, and it takes most of the time to compile.
    """


def _uncounted(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, types.MemInfoPointer):
        return value.type(None)
    model = context.data_model_manager[kind]
    for i in range(model.field_count if isinstance(model, models.StructModel) else 0):
        part = _uncounted(context, builder, builder.extract_value(value, i), model.get_type(i))
        value = builder.insert_value(value, part, i)
    return value


def _borrowed(_: Any, kind: Any) -> Any:
    return kind(kind), lambda context, builder, _, given: _uncounted(
        context, builder, given[0], kind
    )


# borrowed(x) is x, without the counting of references to its arrays, which on a small table takes a
# fifth of a sweep. It is only for arguments that came from Python, which holds them meanwhile.
borrowed: Any = (lambda x: x) if IS_SWITCHED_OFF else intrinsic(_borrowed)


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
