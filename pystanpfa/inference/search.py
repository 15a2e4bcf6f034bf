"""Which pilot looks for a model's modes."""

from ..base.progress import Progress
from ..data import Data
from ..model import Model
from .draws import Mode
from .gibbs.interwoven_pilot import find_mixed_modes
from .pilot.modes import find_modes
from .settings import Settings


def search_modes(
    data: Data,
    model: Model,
    settings: Settings,
    progress: Progress,
    *,
    max_starts: int = 32,
    guess: Mode | None = None,
) -> list[Mode]:
    """The distinct modes that either model's pilot finds, best first. See `find_modes`."""
    if model.mixed:
        return find_mixed_modes(data, model, settings, progress, max_starts, guess)
    return find_modes(data, model, settings, progress, max_starts=max_starts, guess=guess)
