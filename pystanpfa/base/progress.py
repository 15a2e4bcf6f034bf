"""Progress of long work, on standard error."""

import sys
import time
from typing import Any, Self

_SECONDS_BETWEEN_LINES = 5.0


class Progress:
    """A live bar on a terminal or in a notebook; an occasional plain line in a log.

    Attributes:
        latest_seconds_per_step: The wall time of each of the steps that this stage last counted.
    """

    def __init__(self, enabled: bool = False) -> None:
        self._enabled = enabled
        self._bar: Any = None
        self._text = ""
        self._total = 0
        self._done = 0
        self._untimed = 0
        self._started = self._last_line = self._last_step = time.monotonic()
        self.latest_seconds_per_step = 0.0
        if enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from rich import console, progress

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(),
                console=console.Console(stderr=True),
                transient=True,
            )
            self._task = self._bar.add_task("")

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar:
            self._bar.stop()

    def stage(self, text: str, total: int = 1) -> None:
        """Begin a stage of `total` steps."""
        self._text = text
        self._total = total
        self._done = 0
        self.latest_seconds_per_step = 0.0
        self._started = self._last_line = self._last_step = time.monotonic()
        if self._bar:
            self._bar.reset(self._task, description=text, total=total)
        elif self._enabled:
            print(f"{text}...", file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        """Print a line that stays on the screen after the bar has gone. An empty one is skipped."""
        if not text:
            return
        if self._bar:
            self._bar.console.print(text, markup=False, highlight=False)
        elif self._enabled:
            print(text, file=sys.stderr, flush=True)

    def advance(self, steps: int = 1) -> None:
        """Count steps of the current stage as done."""
        self._done += steps
        now = time.monotonic()
        if steps:
            self.latest_seconds_per_step = (now - self._last_step) / steps
            self._last_step = now
        if self._bar:
            self._bar.advance(self._task, steps)
        elif self._done == steps:
            # The first steps may include compiling, so the pace is taken from later ones.
            self._untimed = steps
            self._started = now
        elif self._enabled and steps and now - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = now
            pace = (now - self._started) / (self._done - self._untimed)
            left = pace * max(self._total - self._done, 0)
            total = max(self._total, self._done)
            line = f"{self._text}: {self._done:,} of {total:,} done, about {left:.0f} s left"
            print(line, file=sys.stderr, flush=True)
