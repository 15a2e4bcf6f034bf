"""Everything that, with the data, decides a selection's numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ..analysis import check_fit, model_and_settings
from ..arrays import Bools
from ..data import Data
from ..errors import unknown_name
from ..inference.settings import Settings
from ..model import Model, check_count
from ..streams import Stream
from .candidates import list_candidates
from .folds import assign_folds

STATISTICS = ("clpd", "mse")
FOLD_CHAINS = 2
# R-hat splits each chain in two. With fewer draws than this, the halves are too short to compare.
LEAST_FOLD_DRAWS = 8
_COMPARED = ("n_factors", "strength", "process", "paired")


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What to compare and how. `select` documents the fields; `settings` are those of a fold."""

    candidates: tuple[Model, ...]
    settings: Settings
    statistic: str = "clpd"
    folds: int = 5
    fold_seed: int | None = None
    trees_per_fold: int = 4

    def __post_init__(self) -> None:
        if str(self.statistic).lower() not in STATISTICS:
            raise unknown_name("statistic", self.statistic, STATISTICS)
        object.__setattr__(self, "statistic", self.statistic.lower())
        check_count("the number of folds", self.folds, least=2)
        check_count("the number of trees per fold", self.trees_per_fold)
        if self.fold_seed is None:
            object.__setattr__(self, "fold_seed", self.settings.seed)
        check_count("the folds' seed", self.fold_seed, least=0)
        for draws in (self.settings.draws, self.settings.max_draws):
            if draws is not None:
                check_count("the number of draws for a fold", draws, LEAST_FOLD_DRAWS)

    def with_seed(self, seed: int, fold_seed: int | None) -> Self:
        """The plan with another seed, which also fixes the folds unless they have their own."""
        return replace(self, settings=replace(self.settings, seed=seed), fold_seed=fold_seed)

    def check(self, data: Data) -> None:
        """Raise whatever `InputError` can be known before any fold is fitted."""
        self.hidden_cells(data)
        for model in self.candidates:
            check_fit(data, model, self.settings)

    def hidden_cells(self, data: Data) -> list[Bools]:
        """The cells that each fold hides."""
        seeds = np.random.SeedSequence(self.fold_seed, spawn_key=(Stream.FOLDS,))
        fold_of_cell = assign_folds(data.observed, self.folds, np.random.default_rng(seeds))
        return [fold_of_cell == fold for fold in range(self.folds)]


def plan_and_settings(
    data: Data, keywords: Mapping[str, Any], of_a_fold: Mapping[str, Any] | None = None
) -> tuple[Plan, Settings]:
    """Sort the keywords of `select` into a plan, and the settings that `fit` would make of them.

    The folds are sampled with those settings too, apart from any that `of_a_fold` replaces.
    """
    rest = dict(keywords)
    compared = {name: rest.pop(name) for name in _COMPARED if name in rest}
    own = {item.name: rest.pop(item.name) for item in fields(Plan) if item.name in rest}
    base, settings = model_and_settings(data, 1, check_model=False, **rest)
    candidates = list_candidates(data, base, **compared)
    plan = Plan(candidates=candidates, settings=replace(settings, **(of_a_fold or {})), **own)
    return plan, settings
