"""Which cells each fold hides, and which trees it is fitted on."""

import numpy as np

from ..arrays import Bools, Ints
from ..errors import InputError

NEVER_HIDDEN = -1


def assign_folds(observed: Bools, n_folds: int, rng: np.random.Generator) -> Ints:
    """Each cell's fold, from 0. It depends on which cells are observed, never on their values.

    Each trait's cells are dealt round the folds like cards, so every fold leaves every trait
    something to train on. A trait's only value is never hidden.
    """
    can_hide = observed & (observed.sum(axis=0) > 1)
    taxon, trait = np.nonzero(can_hide)
    if len(taxon) < n_folds:
        raise InputError(
            f"{n_folds:,} folds were asked for, but only {len(taxon):,} cells can be hidden. "
            "Ask for fewer folds."
        )
    order = np.lexsort((rng.random(len(taxon)), trait))
    fold = np.full(observed.shape, NEVER_HIDDEN, dtype=np.int64)
    fold[taxon[order], trait[order]] = np.arange(len(order)) % n_folds
    return fold


def trees_of_folds(n_trees: int, n_folds: int, per_fold: int) -> list[list[int]]:
    """Choose a few trees for each fold, evenly spaced and, if possible, not shared by folds.

    A pooled score is a mean over trees, so a few evenly spaced trees are enough to estimate it.
    """
    if n_trees <= per_fold:
        return [list(range(n_trees))] * n_folds
    n_picks = n_folds * per_fold
    picks = np.arange(n_picks) * n_trees // n_picks
    return [picks[fold::n_folds].tolist() for fold in range(n_folds)]
