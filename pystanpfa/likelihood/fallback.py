"""The choice between `instructions` and `plain_lanes`, which a process makes once.

A `trial` decides, and its verdict is kept beside Numba's cache.
"""

import hashlib
import os
import subprocess
import sys
import warnings
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import llvmlite
import numba
from llvmlite import binding

from ..base.files import atomic_path

IS_SWITCHED_OFF: bool = vars(numba.config)["DISABLE_JIT"]
VARIABLE = "PYSTANPFA_PLAIN_KERNELS"

# A verdict is one of the first two, or the third followed by the cause.
_WORKS = "works"
_BEGUN = "begun"
_FAILS = "fails: "
_LONGEST_CAUSE = 200
_PROGRAM = f"""
import sys
sys.path.insert(0, sys.argv[1])
from {__name__} import verdict_here
print(ascii(verdict_here())[1:-1])
"""


class Choice(NamedTuple):
    """The version of `lanes` that kernels get, and what to tell a user who did not ask for it."""

    module: ModuleType
    is_plain: bool
    note: str = ""


@cache
def choice() -> Choice:
    if IS_SWITCHED_OFF or os.environ.get(VARIABLE, "") not in ("", "0"):
        return Choice(_module("plain_lanes"), True)
    verdict = _verdict()
    if verdict == _WORKS:
        try:
            return Choice(_module("instructions"), False)
        except Exception as error:
            verdict = _failure(error)
    note = (
        f"the fast vector code does not compile with Numba {numba.__version__} on this machine, so "
        "a plain version runs. It is as accurate, but slower. A newer pystanpfa or an older Numba "
        f"may cure this, and {VARIABLE}=1 hides this note. "
        f"The cause: {verdict.removeprefix(_FAILS)}"
    )
    return Choice(_module("plain_lanes"), True, note)


def _module(name: str) -> ModuleType:
    return import_module(f".{name}", __package__)


def _verdict() -> str:
    path = _verdict_path()
    kept = ""
    if path:
        with suppress(OSError, UnicodeError):
            kept = path.read_text(encoding="utf-8")
    if kept == _WORKS or kept.startswith(_FAILS):
        return kept
    # LLVM ends the process on some errors. A second process would survive that, but takes five
    # times as long, so it is used only after a trial that began and never finished.
    _keep(path, _BEGUN)
    verdict = _verdict_elsewhere() if kept == _BEGUN else verdict_here()
    _keep(path, verdict)
    return verdict


def verdict_here() -> str:
    """Make the trial in this process."""
    try:
        with warnings.catch_warnings():
            # A filter that turns warnings into errors must not decide the verdict.
            warnings.simplefilter("ignore")
            _module("trial").run()
    except MemoryError:
        # This says nothing about the instructions, so it must not be remembered.
        raise
    except Exception as error:
        return _failure(error)
    return _WORKS


def _verdict_elsewhere() -> str:
    # In a frozen application, the executable is the application.
    if sys.executable and not getattr(sys, "frozen", False):
        command = [sys.executable, "-P", "-c", _PROGRAM, str(Path(__file__).parents[2])]
        with suppress(OSError):
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
            for line in done.stdout.decode(errors="replace").splitlines():
                if line == _WORKS or line.startswith(_FAILS):
                    return line
    return _FAILS + "the compiler crashed."


def _failure(error: Exception) -> str:
    # Numba's first line only names the step of its pipeline.
    lines = [x for x in str(error).splitlines() if x.strip() and not x.startswith("Failed in")]
    return f"{_FAILS}{type(error).__name__}: {''.join(lines[:1])[:_LONGEST_CAUSE]}"


def _verdict_path() -> Path | None:
    """A name for all that the verdict depends on. None if Numba has nowhere to write."""
    try:
        folder = Path(str(numba.njit(cache=True)(_module).stats.cache_path))
    except RuntimeError:
        return None
    circumstances = [sys.version, numba.__version__, llvmlite.__version__]
    circumstances += [binding.get_process_triple(), binding.get_host_cpu_name()]
    with suppress(RuntimeError):
        circumstances.append(binding.get_host_cpu_features().flatten())
    circumstances += [os.environ.get(f"NUMBA_CPU_{part}", "") for part in ("NAME", "FEATURES")]
    digest = hashlib.sha256(repr(circumstances).encode())
    for name in ("instructions.py", "lane_constants.py", "trial.py"):
        with suppress(OSError):
            digest.update(Path(__file__).with_name(name).read_bytes())
    return folder / f"vector-code-{digest.hexdigest()[:16]}.txt"


def _keep(path: Path | None, verdict: str) -> None:
    if path:
        with suppress(OSError), atomic_path(path) as partial:
            partial.write_text(verdict, encoding="utf-8", errors="replace")
