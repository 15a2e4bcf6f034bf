"""Everything that, with the data, decides a selection's numbers."""

from dataclasses import dataclass

import numpy as np

from ..analysis import check_fit
from ..arrays import Bools
from ..data import Data
from ..errors import unknown_name
from ..inference.settings import Settings
from ..model import Model, check_count
from ..streams import Stream
from .folds import assign_folds

STATISTICS = ("clpd", "mse")
DEFAULT_FOLDS = 5
DEFAULT_TREES_PER_FOLD = 4
FOLD_CHAINS = 2
# Names the random streams of folds apart from those of the final fit, which has the same seed.
# R-hat splits each chain, and half of fewer draws than this says nothing.
LEAST_FOLD_DRAWS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What to compare and how. `select` documents the fields; `settings` are those of a fold."""

    candidates: tuple[Model, ...]
    settings: Settings
    statistic: str = "clpd"
    folds: int = DEFAULT_FOLDS
    fold_seed: int | None = None
    trees_per_fold: int = DEFAULT_TREES_PER_FOLD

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
