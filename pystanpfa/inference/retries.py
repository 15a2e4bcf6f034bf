"""What to do after a divergence: repeat the run with smaller steps, and then advise."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from .settings import Settings

Run = TypeVar("Run")

CAREFUL_ACCEPTANCES = (0.97, 0.995)


def retry_divergent(
    settings: Settings, run: Callable[[Settings], Run], n_divergent: Callable[[Run], int]
) -> tuple[Run, int]:
    """The first run with no divergence, or else the last, and the number discarded before it."""
    result = run(settings)
    discarded = 0
    for target in _retry_acceptances(settings):
        if not n_divergent(result):
            break
        result = run(replace(settings, target_accept=target))
        discarded += 1
    return result, discarded


def advised_acceptance(settings: Settings) -> str:
    """A target acceptance above every one that a run with these settings has tried."""
    # Left to themselves, the warm-up and the retries both go up to the most careful one.
    tried = settings.target_accept or CAREFUL_ACCEPTANCES[-1]
    return f"{max(0.99, 1 - (1 - tried) / 5):.12g}"


def _retry_acceptances(settings: Settings) -> tuple[float, ...]:
    """A user who fixes the draws or the target acceptance gets exactly one run."""
    fixed = settings.draws is not None or settings.target_accept is not None
    return () if fixed else CAREFUL_ACCEPTANCES
