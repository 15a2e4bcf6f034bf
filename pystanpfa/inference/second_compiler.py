"""A second process that shares the first fit's wait, since Numba compiles on one core.

While a fit compiles the pilot's kernels, this compiles some that it needs later. They meet only in
Numba's cache, so the fit never depends on this process.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ..data import Data
from ..likelihood import mixtures
from ..model import Model
from .diagnostics import rhat_and_ess
from .gibbs.rehearsal import REHEARSALS
from .gibbs.schemes import scheme_for

_PROGRAM = f"""
import gc, sys
gc.disable()
sys.path.insert(0, sys.argv[1])
from {__name__} import compile_later_kernels
compile_later_kernels(sys.argv[2])
"""


@contextmanager
def second_compiler(data: Data, model: Model) -> Iterator[None]:
    """Run it for no longer than this context lasts."""
    process = None
    installed_in = Path(__file__).parents[2]
    kind = scheme_for(model).rehearsal(data, model)
    # In a frozen application, the executable is the application.
    if sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            process = subprocess.Popen(
                # With -P, nothing is imported from the user's folder.
                [sys.executable, "-P", "-c", _PROGRAM, installed_in, kind],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield
    finally:
        if process:
            process.kill()
            process.wait()


def compile_later_kernels(kind: str) -> None:
    """Call each with arguments of the types that a fit of this kind gives it."""
    REHEARSALS[kind]()
    rng = np.random.default_rng(0)
    vector = np.ones(1)
    matrix = np.ones((1, 1))
    rhat_and_ess(rng.normal(size=(2, 8)))
    mixtures.share_and_height(vector, matrix, matrix)
