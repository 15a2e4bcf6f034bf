"""Saying, before a long fit, how long it is likely to take."""

from ..base.prose import counted
from .draws import Pace

LONG_SECONDS = 20.0
# A fit converges once its draws are worth about so many, by the warm-up's rough count. The R-hat
# of the worst of many quantities is a matter of luck, so the range is wide.
_FEWEST_EFFECTIVE = 250
_MOST_EFFECTIVE = 2000
# By the draws' own ESS, which is far better known, it usually converges at about this.
_USUAL_LEAST_ESS = 650
_UNITS = ((3600, "hour"), (60, "minute"), (1, "second"))


def likely_draws(pace: Pace, first: int, cap: int) -> tuple[float, float]:
    """The range of each chain's draws, for a fit that makes from `first` to `cap` of them."""
    if pace.effective_draws is None:
        return first, cap
    fewest, most = (x / pace.effective_draws for x in (_FEWEST_EFFECTIVE, _MOST_EFFECTIVE))
    return min(max(fewest, first), cap), min(max(most, 2 * first), cap)


def forecast(pace: Pace, first: int, cap: int) -> str:
    """A sentence, or none if the wait is short."""
    least, most = (pace.seconds * draws for draws in likely_draws(pace, first, cap))
    if pace.effective_draws is None and first < cap:
        text = f"Sampling will take at least {_about(least)}, and may take far longer."
        return text if least >= LONG_SECONDS / 2 else ""
    return f"Sampling is likely to take {_about(least, most)}." if most >= LONG_SECONDS else ""


def extension(pace: Pace, made: int, least_ess: float, wanted: int, cap: int) -> str:
    """The same for a fit that has not converged after `made` draws, and goes on to `wanted`."""
    likely = min(max(made * _USUAL_LEAST_ESS / max(least_ess, 1.0), wanted), cap)
    seconds = pace.seconds * (likely - made)
    text = f"The chains have not converged yet. They are likely to go on for {_about(seconds)}."
    return text if seconds >= LONG_SECONDS else ""


def _about(least: float, most: float | None = None) -> str:
    """One time, or a range."""
    (count, unit) = _rounded(least)
    (last, last_unit) = _rounded(most or least)
    if (count, unit) == (last, last_unit):
        return f"about {counted(count, unit)}"
    return f"{count if unit == last_unit else counted(count, unit)} to {counted(last, last_unit)}"


def _rounded(seconds: float) -> tuple[int, str]:
    size, unit = next((size, unit) for size, unit in _UNITS if seconds >= 2 * size or size == 1)
    count = max(round(seconds / size), 1)
    return 5 * round(count / 5) if count > 12 else count, unit
