"""How many draws a fit may make, and whether it fits in memory and in time."""

import os
from pathlib import Path

from ..base.prose import counted
from ..data import Data
from ..errors import InputError
from ..model import Model
from ..model.likelihood import form_of, is_exact
from ..model.parameters import DrawLayout
from ..model.terms.rates.branches import n_watched
from .draws import LATENT_DRAWS_PER_BLOCK, most_latent_draws
from .gibbs.schemes import scheme_for
from .samplers import may_use_gibbs
from .settings import Settings
from .stan.programs import uses_shortcut

FIRST_DRAWS = 250
# The largest of tens of thousands of R-hats passes only from about here, even if no draw is
# correlated with the last.
_FIRST_WIDE_DRAWS = 550
MAX_DRAWS = 10_000
# Fixed, not a share of this machine's memory, so that a seed gives the same draws everywhere.
_BYTES_OF_DRAWS = 2 * 2**30
_GROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Taxa times states cubed, with a state for each trait and each factor of shared noise. At the first
# limit one gradient of the traversal takes most of a second; at the second, one exact pass behind
# the results takes seconds.
_MOST_TRAVERSAL_WORK = 5e7
_MOST_EXACT_WORK = 2e9
# The arrays (node, trait or factor) that a chain's move of the rates holds.
_COPIES_FOR_RATES = 6


def first_draws(data: Data, model: Model, settings: Settings) -> int:
    """The draws of each chain after which convergence is first judged."""
    widest = scheme_for(model).wide_draw
    is_wide = _bytes_per_draw(data, model, settings) > 8 * settings.chains * widest
    return _FIRST_WIDE_DRAWS if is_wide else FIRST_DRAWS


def most_draws(data: Data, model: Model, settings: Settings) -> int:
    """The cap on each chain's draws while sampling goes on until it converges."""
    affordable = _BYTES_OF_DRAWS // _bytes_per_draw(data, model, settings)
    return settings.max_draws or min(MAX_DRAWS, max(affordable, FIRST_DRAWS))


def check_work(data: Data, model: Model, settings: Settings) -> None:
    """Refuse, before any work, a model whose Stan program would run for days."""
    if not model.preset.frame.state_for_each_trait or may_use_gibbs(model, settings):
        return
    n_trees = _trees_at_once(data, model)
    size = f"{data.n_taxa:,} taxa"
    if _has_shortcut(data, model, settings):
        # The shortcut is linear in traits, but Stan's draws have no factors for results to use.
        if not model.n_factors:
            return
        most = (_MOST_EXACT_WORK / data.n_taxa) ** (1 / 3) - model.n_factors
    else:
        most = (_MOST_TRAVERSAL_WORK / (n_trees * data.n_taxa)) ** (1 / 3)
    n_of_noise = form_of(data, model).n_tip_factors
    if data.n_traits + n_of_noise > most:
        if n_trees > 1:
            size += f" on {n_trees:,} joint trees"
        if n_of_noise:
            size += f" and {counted(n_of_noise, 'factor')} of shared noise"
        raise InputError(
            f"under Stan, {model.preset.title}'s cost grows with the cube of the number of traits. "
            f"With {size} the limit is {counted(max(int(most) - n_of_noise, 0), 'trait')}, and "
            f"these data have {data.n_traits:,}. Use fewer traits or taxa, or the default sampler, "
            "which gives the same posterior: fit without --sampler nuts, --engine, "
            "--target-accept and --program."
        )


def check_memory(data: Data, model: Model, settings: Settings) -> None:
    """Refuse, before any work, a fit that cannot be held in memory."""
    draws = settings.draws or settings.max_draws or FIRST_DRAWS
    # Draws are held twice while blocks are joined or saved.
    kept = 2 * draws * _bytes_per_draw(data, model, settings)
    latent = settings.chains * _latent_numbers(data, model, settings)
    is_sparing = not data.sequences and (len(data.trees) == 1 or model.trees == "joint")
    most = most_latent_draws(latent) if is_sparing else draws
    kept += 8 * latent * min(draws, LATENT_DRAWS_PER_BLOCK, most)
    size = model.n_factors
    if may_use_gibbs(model, settings):
        working = _gibbs_bytes(data, model, settings)
        less = "fewer factors or less data"
    elif model.preset.frame.state_for_each_trait:
        working = _stan_bytes_by_traits(data, model, settings)
        less = "fewer traits, taxa or chains, or for --sampler gibbs"
    else:
        working = _stan_bytes_by_factors(data, model, settings)
        less = "fewer factors or less data, or for --sampler gibbs"
    available = physical_memory()
    if available and kept + working > available:
        cure = "fewer draws, chains or factors" if kept > working else less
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


def _latent_numbers(data: Data, model: Model, settings: Settings) -> int:
    """Those that one chain keeps with each of its latent draws."""
    count = int(data.liability_cells.sum())
    if model.has_rates:
        count += max(tree.n_nodes for tree in data.trees)
    if may_use_gibbs(model, settings) and not is_exact(data, model):
        count += data.n_taxa * (model.n_factors + form_of(data, model).n_tip_factors)
    return count


def _gibbs_bytes(data: Data, model: Model, settings: Settings) -> int:
    size = model.n_factors + form_of(data, model).n_tip_factors
    shared = 6 * data.measured.size + 4 * _numbers_in_messages(data, size)
    shared += 3 * data.n_traits * size**2
    of_a_chain = scheme_for(model).copies_of_cells * data.row_values.size
    if model.has_rates:
        shared += n_watched(data.tree) * data.tree.n_nodes
        of_a_chain += _COPIES_FOR_RATES * data.tree.n_nodes * (data.n_traits + model.n_factors)
    return 8 * (shared + settings.chains * of_a_chain)


def _stan_bytes_by_factors(data: Data, model: Model, settings: Settings) -> int:
    """Stan keeps every intermediate value of the traversal, and its adjoint, in each chain."""
    traversal = _numbers_in_messages(data, model.n_factors) * (model.n_factors + 2)
    return 100 * data.measured.size + 32 * settings.chains * _trees_at_once(data, model) * traversal


def _numbers_in_messages(data: Data, n_states: int) -> int:
    return data.tree.n_nodes * n_states * (n_states + 2)


def _stan_bytes_by_traits(data: Data, model: Model, settings: Settings) -> int:
    """Measured on the embedded engine, which has a copy of the program and one for each chain."""
    copies = settings.chains + 1
    n_nodes = data.tree.n_nodes
    if _has_shortcut(data, model, settings):
        states = data.n_traits + model.n_factors if model.n_factors else 0
        each = 4 * data.measured.size + data.n_taxa * (model.n_factors + 2) ** 3
        return 64 * copies * each + 24 * n_nodes * states**2
    # The traversal has a state for each trait, however few the factors are.
    states = data.n_traits + form_of(data, model).n_tip_factors
    return 64 * copies * _trees_at_once(data, model) * n_nodes * (states + 1) ** 3


def _trees_at_once(data: Data, model: Model) -> int:
    return len(data.trees) if model.trees == "joint" else 1


def _has_shortcut(data: Data, model: Model, settings: Settings) -> bool:
    each = data if model.trees == "joint" else data.with_tree(0)
    return settings.program is None and uses_shortcut(each, model)


def _bytes_per_draw(data: Data, model: Model, settings: Settings) -> int:
    return 8 * settings.chains * DrawLayout(model.parameters(data).values()).width
