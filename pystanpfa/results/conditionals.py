"""The factors' distribution on the tree, given one draw of the parameters at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..inference.draws import latent_indices
from ..likelihood.branches import Branches, branches
from ..likelihood.conditional import Conditional, Observations
from ..storage.record import Record, TipFactors
from ..streams import ResultStream

USUAL_DRAWS = 400
# With so many taxa that these limits bind, the parameters hardly vary and few draws are enough.
FEWEST_DRAWS = 40
_MOST_TIP_FACTORS = 12_500_000


def spread_positions(record: Record, n_draws: int) -> Ints:
    """The positions in each chain of about `n_draws` draws in all that can be conditioned on."""
    raw = record.draws
    usable = raw.latent_draws if raw.liabilities.size or raw.branches else np.arange(raw.n_draws)
    return thinned(record, usable, n_draws)


def thinned(record: Record, positions: Ints, n_draws: int) -> Ints:
    """Evenly spread ones among these positions of each chain, for about `n_draws` in all."""
    raw = record.draws
    if "tree" in raw.values and record.model.trees == "pooled":
        # Pooled trees take turns along a chain, so a regular step could keep meeting the same one.
        positions = positions[np.argsort(raw.values["tree"][0, positions], kind="stable")]
    return np.sort(positions[latent_indices(len(positions), -(-n_draws // raw.n_chains))])


def affordable_positions(record: Record, numbers_per_draw: int, most_numbers: int) -> Ints:
    """The usual number of draws, or fewer where those would take too much memory."""
    affordable = most_numbers // max(numbers_per_draw, 1)
    return spread_positions(record, max(min(affordable, USUAL_DRAWS), FEWEST_DRAWS))


def conditionals(
    record: Record,
    positions: Ints,
    *,
    n_unsampled: int = 0,
    branches_of: Callable[[int, Any], Branches] | None = None,
) -> Iterator[tuple[int, Conditional]]:
    """Each draw's tree and conditional distribution, in the order of `Record.flat`.

    Args:
        record: The fit.
        positions: From `spread_positions`.
        n_unsampled: How many tips without data follow the others, in the trees of `branches_of`.
        branches_of: Gives the branches for a tree's index and the process's value, in place of
            those of the data's own trees.
    """
    data, model, raw = record.data, record.model, record.draws
    padding = ((0, n_unsampled), (0, 0))
    observed = Observations(np.pad(data.values, padding, constant_values=np.nan))
    liability_cells = np.pad(data.liability_cells, padding)
    build = branches_of or (lambda tree, value: branches(data.trees[tree], model, value))
    build_brownian = lru_cache(maxsize=1)(build)
    trees = record.trees_at(positions).reshape(raw.n_chains, -1)
    slots = np.searchsorted(raw.latent_draws, positions)
    for chain in range(raw.n_chains):
        for draw, slot, tree in zip(positions, slots, trees[chain].tolist(), strict=True):
            if raw.branches and not branches_of:
                process = users_branches(record, chain, slot, tree)
            elif model.process.parameter:
                process = build(tree, raw.values[model.process.parameter][chain, draw])
            else:
                process = build_brownian(tree, None)
            cells = observed
            if raw.liabilities.size:
                cells = observed.with_cells(liability_cells, raw.liabilities[chain, slot])
            loadings, precision = (raw.values[x][chain, draw] for x in ("loadings", "precision"))
            yield tree, Conditional(cells, process, loadings, precision)


def users_branches(record: Record, chain: int, slot: int, tree: int) -> Branches:
    """The process of a user's program at one of the latent draws."""
    parent = record.data.trees[tree].parent
    # Trees with fewer nodes than others in their sample are padded.
    parts = (
        record.draws.branches[name][chain, slot, : len(parent)] for name in ("variance", "pull")
    )
    variance, pull = parts
    return Branches.with_optimum(parent, variance, pull, record.model.root_precision)


def draw_tip_factors(record: Record) -> TipFactors:
    """One joint draw of the tips' factors for each of a few hundred draws of the parameters."""
    shape = (record.data.n_taxa, record.model.n_factors)
    positions = affordable_positions(record, shape[0] * shape[1], _MOST_TIP_FACTORS)
    values: Floats = np.empty((record.draws.n_chains, len(positions), *shape))
    rng = record.rng(ResultStream.TIP_FACTORS)
    for into, (_, conditional) in zip(
        values.reshape(-1, *shape), conditionals(record, positions), strict=True
    ):
        into[:] = conditional.draw(rng)[: shape[0]]
    return TipFactors(positions, values)
