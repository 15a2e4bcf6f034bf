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
from ..likelihood import contrasts, mixtures, scalar_passes
from ..model import Model
from ..moves.kernels import basis, regression
from ..moves.kernels.state import Sums, Traits
from .diagnostics import rhat_and_ess
from .gibbs.interwoven_chain import has_few_traits, is_sparse
from .gibbs.rehearsal import rehearse_late_steps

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
    process, installed_in = None, Path(__file__).parents[2]
    if not model.mixed:
        kind = "paper"
    elif not has_few_traits(data, model):
        kind = "many"
    else:
        kind = "sparse" if is_sparse(data) else "few"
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
    rng, vector, matrix = np.random.default_rng(0), np.ones(1), np.ones((1, 1))
    edges = scalar_passes.Edges(np.array([1, -1]), np.ones(2), np.ones(2))
    if kind == "paper":
        # From the sweep's end backwards, since the fit compiles it from its start.
        traits = Traits(matrix, matrix, vector, vector, matrix, vector, 1.0, 1.0, 1.0)
        sums = Sums(matrix, matrix)
        basis.change_basis(matrix.copy(), 1.0, matrix, matrix.copy(), 1, 0.0, rng)
        regression.draw_precisions(traits, vector, vector.copy(), 0.0, rng)
        regression.residual_squares(sums, vector, matrix)
        regression.draw_loadings(sums, vector, matrix, matrix, matrix.copy(), 0.0, rng)
        contrasts.contrasts_by_node(edges.parent, np.ones((2, 4)), matrix, 1, 1)
    else:
        rehearse_late_steps(collapsed=kind != "many", sparse=kind == "sparse")
    rhat_and_ess(rng.normal(size=(2, 8)))
    scalar_passes.log_terms(edges, matrix, matrix, vector)
    mixtures.share_and_height(vector, matrix, matrix)
