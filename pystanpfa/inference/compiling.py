"""What a fit does whenever Numba has to compile for it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from numba.core import event

from ..collector import collector_paused
from ..likelihood import passes
from ..progress import Progress
from .second_compiler import second_compiler


class _Listener(event.Listener):
    """It also pauses the garbage collector, which would add a sixth to the wait."""

    def __init__(self, progress: Progress, n_jobs: int, at_end: ExitStack) -> None:
        self._progress: Progress | None = progress
        self._may_share, self._at_end = n_jobs > 1, at_end
        self._pause, self._depth = at_end.enter_context(ExitStack()), 0

    def on_start(self, started: event.Event) -> None:
        self._depth += 1
        self._pause.enter_context(collector_paused())
        progress, self._progress = self._progress, None
        if progress:
            progress.say("Compiling for this machine, once: later fits of this kind start at once.")
        # Every fit uses this kernel early, so it is compiled only when the cache is empty.
        if self._may_share and started.data["dispatcher"] is passes.tip_messages:
            self._may_share = False
            self._at_end.enter_context(second_compiler())

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if self._depth <= 0:
            self._pause.close()


@contextmanager
def announcing_compilation(progress: Progress, n_jobs: int) -> Iterator[None]:
    """Explain the wait if, in this context, anything has to be compiled, and shorten it."""
    with ExitStack() as stack:
        listener = _Listener(progress, n_jobs, stack)
        with event.install_listener("numba:compile", listener):
            yield
