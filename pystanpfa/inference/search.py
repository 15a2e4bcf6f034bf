"""Which pilot looks for a model's modes."""

from ..base.progress import Progress
from ..data import Data
from ..model import Mode, Model
from .gibbs.schemes import scheme_for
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
    """The distinct modes that the model's pilot finds, best first. See `find_modes`."""
    search = scheme_for(model).find_modes
    return search(data, model, settings, progress, max_starts=max_starts, guess=guess)
