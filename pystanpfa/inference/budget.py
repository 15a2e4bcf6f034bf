"""How many draws a fit may make, and whether it fits in memory."""

import os
from pathlib import Path

from ..data import Data
from ..errors import InputError
from ..model import Model
from .samplers import may_use_gibbs
from .settings import Settings

FIRST_DRAWS = 250
MAX_DRAWS = 10_000
# Fixed, not a share of this machine's memory, so that a seed gives the same draws everywhere.
_BYTES_OF_DRAWS = 2 * 2**30
_GROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def most_draws(data: Data, model: Model, settings: Settings) -> int:
    """The cap on each chain's draws while sampling goes on until it converges."""
    affordable = _BYTES_OF_DRAWS // _bytes_per_draw(data, model, settings)
    return settings.max_draws or min(MAX_DRAWS, max(affordable, FIRST_DRAWS))


def check_memory(data: Data, model: Model, settings: Settings) -> None:
    """Refuse, before any work, a fit that cannot be held in memory."""
    draws = settings.draws or settings.max_draws or FIRST_DRAWS
    # Draws are held twice while blocks are joined or saved.
    kept = 2 * draws * _bytes_per_draw(data, model, settings)
    kept += 8 * settings.chains * min(draws, 100) * int(data.liability_cells.sum())
    cells, size = data.measured.size, model.n_factors
    messages = data.tree.n_nodes * size * (size + 2)
    if may_use_gibbs(model, settings):
        working = 8 * (6 * cells + 4 * messages + 3 * data.n_traits * size**2)
    else:
        # Stan keeps every intermediate value of the traversal, and its adjoint, in each chain.
        n_trees = len(data.trees) if model.trees == "joint" else 1
        working = 100 * cells + 32 * settings.chains * n_trees * messages * (size + 2)
    available = physical_memory()
    if available and kept + working > available:
        cure = "fewer draws, chains or factors" if kept > working else "fewer factors or less data"
        if kept <= working and not may_use_gibbs(model, settings):
            cure += ", or for --sampler gibbs"
        raise InputError(
            f"this fit ({data.n_taxa:,} taxa, {data.n_traits:,} traits, {size} factors, "
            f"{settings.chains} chains of {draws:,} draws) needs about "
            f"{(kept + working) / 2**30:,.1f} GB of memory, and this machine has "
            f"{available / 2**30:,.1f} GB. Ask for {cure}."
        )


def physical_memory() -> int | None:
    """The bytes that this process may use, where the system says."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return None
    try:
        return min(total, int(_GROUP_LIMIT.read_text()))
    except (ValueError, OSError):
        return total


def _bytes_per_draw(data: Data, model: Model, settings: Settings) -> int:
    return 8 * settings.chains * (model.n_factors + (3 if model.mixed else 1)) * data.n_traits
