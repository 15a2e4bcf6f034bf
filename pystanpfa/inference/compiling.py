"""What a fit does whenever Numba has to compile for it."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from numba.core import event

from ..base.collector import collector_paused
from ..base.progress import Progress
from ..data import Data
from ..likelihood.fallback import choice
from ..model import Model
from .gibbs.schemes import scheme_for
from .second_compiler import second_compiler


class _Listener(event.Listener):
    """It also pauses the garbage collector, which would add a sixth to the wait."""

    def __init__(
        self, data: Data, model: Model, progress: Progress, n_jobs: int, at_end: ExitStack
    ) -> None:
        self._data = data
        self._model = model
        self._progress: Progress | None = progress
        self._may_share = n_jobs > 1
        self._at_end = at_end
        self._pause = at_end.enter_context(ExitStack())
        self._depth = 0

    def on_start(self, started: event.Event) -> None:
        self._depth += 1
        self._pause.enter_context(collector_paused())
        progress = self._progress
        self._progress = None
        if progress:
            progress.say("Compiling for this machine, once: later fits of this kind start at once.")
        first = scheme_for(self._model).first_kernels
        if self._may_share and started.data["dispatcher"] in first:
            self._may_share = False
            self._at_end.enter_context(second_compiler(self._data, self._model))

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if self._depth <= 0:
            self._pause.close()


@cache
def _note_any_fallback() -> None:
    """Once for a process. It is a warning, so that a fit that shows no progress shows this."""
    if note := choice().note:
        warnings.warn(note, RuntimeWarning, stacklevel=1)


@contextmanager
def announcing_compilation(
    data: Data, model: Model, progress: Progress, n_jobs: int
) -> Iterator[None]:
    """Explain the wait if, in this context, anything has to be compiled, and shorten it."""
    _note_any_fallback()
    with ExitStack() as stack:
        listener = _Listener(data, model, progress, n_jobs, stack)
        with event.install_listener("numba:compile", listener):
            yield
