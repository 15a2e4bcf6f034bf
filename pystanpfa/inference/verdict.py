"""Whether draws can be trusted. `findings.py` says in plain words why not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Floats, Ints
from ..data import Data
from ..model import Mode, Model, Parameter
from .diagnostics import label_rhat_and_ess, rhat_and_ess
from .draws import RawDraws
from .execution import single_threaded_blas
from .identified import StandIn, Unjudged, find_unjudged, stand_ins
from .settings import Settings
from .switching import switching_pairs

MAX_RHAT = 1.01
MIN_ESS = 400
# The largest sd, between chains, of a clade's share of their draws. At the least ESS, four
# chains give an even clade an sd of 0.05 on average, and above this about one time in twelve.
MAX_CLADE_SPREAD = 0.075
# Chains of ten or so draws a tree reach this when they hold less than one independent draw.
_STUCK_RHAT = 1.25


@dataclass(frozen=True, eq=False)
class Outcome:
    """Identified draws with their diagnostics. A quantity that cannot vary has NaN for both."""

    data: Data
    model: Model
    settings: Settings
    sampler: str
    draws: RawDraws
    rhat: dict[str, Floats]
    ess: dict[str, Floats]
    modes: list[Mode]
    discarded: tuple[int, ...] = ()  # Runs that diverged and were repeated, for each tree fitted.
    clade_spread: tuple[float, str] = (0.0, "")  # The largest, and whose it is.
    trees_alone: Ints | None = None  # See `Record`.
    unjudged: Unjudged | None = None
    stand_ins: tuple[StandIn, ...] = ()  # `rhat` and `ess` have their figures too.

    @property
    def quantities(self) -> dict[str, np.ndarray]:
        """The draws of all that is diagnosed, by name."""
        in_place = {each.parameter.name: each.draws for each in self.stand_ins}
        return self.draws.extras | self.draws.values | in_place

    @property
    def n_divergent(self) -> int:
        return self.draws.n_divergent

    @property
    def converged(self) -> bool:
        agrees = self.worst_rhat[0] <= MAX_RHAT and self.clade_spread[0] <= MAX_CLADE_SPREAD
        return agrees and self.least_ess[0] >= MIN_ESS and not self.n_divergent

    @cached_property
    def worst_rhat(self) -> tuple[float, str]:
        """The largest R-hat and whose it is. Infinite where it could not be computed."""
        return self._extreme(self.rhat, 1.0, np.inf)

    @cached_property
    def least_ess(self) -> tuple[float, str]:
        return self._extreme(self.ess, -1.0, 0.0)

    @cached_property
    def switching(self) -> tuple[tuple[int, int], ...]:
        return switching_pairs(self.draws, self.data, self.model)

    def _extreme(
        self, figures: dict[str, Floats], sign: float, unknown: float
    ) -> tuple[float, str]:
        table = self.model.parameters(self.data)
        table = table | {each.parameter.name: each.parameter for each in self.stand_ins}
        worst = (-np.inf, "")
        for name, figure in figures.items():
            parameter = table.get(name) or Parameter(name, free=~np.isnan(figure))
            known = np.where(np.isnan(figure), unknown, figure)
            signed = np.where(parameter.free & parameter.is_judged, sign * known, -np.inf)
            if self.unjudged:
                signed = np.where(self.unjudged.judges(parameter), signed, -np.inf)
            if signed.size and signed.max() > worst[0]:
                where = np.unravel_index(signed.argmax(), signed.shape)
                worst = (float(signed.max()), parameter.describe(where))
        return sign * worst[0], worst[1]


def conclude(
    data: Data,
    model: Model,
    settings: Settings,
    raw: RawDraws,
    modes: Sequence[Mode],
    sampler_name: str,
) -> Outcome:
    """Identify the draws, in place, and diagnose every reported quantity."""
    with single_threaded_blas():
        draws = raw.identified(data, model)
        # Nothing is known of what a user's program identifies.
        unjudged = None if settings.program else find_unjudged(data, model, draws)
        in_place = tuple(stand_ins(unjudged, data, model, draws)) if unjudged else ()
    outcome = Outcome(data, model, settings, sampler_name, draws, {}, {}, list(modes))
    outcome = replace(outcome, unjudged=unjudged, stand_ins=in_place)
    rhat, ess = diagnose(outcome.quantities, draws, model, settings.n_jobs)
    return replace(outcome, rhat=rhat, ess=ess)


def diagnose(
    quantities: Mapping[str, np.ndarray], draws: RawDraws, model: Model, n_threads: int = 1
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """R-hat and ESS of quantities that have a value at each of these draws."""
    pooled = draws.values.get("tree") if model.trees == "pooled" else None
    rhat = {}
    ess = {}
    for name, values in quantities.items():
        if name != "tree":
            judged = values if pooled is None else _within_trees(values, pooled[0])
            rhat[name], ess[name] = rhat_and_ess(judged, n_threads)
            if pooled is not None:
                rhat[name] = np.maximum(rhat[name], _stuck(judged, pooled[0]))
        elif pooled is None:
            rhat[name], ess[name] = label_rhat_and_ess(values)
    return rhat, ess


def _within_trees(values: Floats, tree: np.ndarray) -> Floats:
    """Each tree's draws end to end, less their mean: trees may differ, but their chains may not."""
    shifted = values - values[:1, :1]
    blocks = (shifted[:, tree == index] for index in np.unique(tree))
    return np.concatenate([block - block.mean(axis=(0, 1)) for block in blocks], axis=1)


def _stuck(within_trees: Floats, tree: np.ndarray) -> Floats:
    """R-hat with each tree's chains kept apart where it is gross, and otherwise 0.

    Over hundreds of trees, chains that never moved would average out and pass for well mixed.
    """
    counts = np.unique(tree, return_counts=True)[1]
    blocks = [b for b in np.split(within_trees, counts.cumsum()[:-1], axis=1) if b.shape[1] > 1]
    if not blocks:
        return np.full(within_trees.shape[2:], np.nan)
    within = sum(block.var(axis=1, ddof=1).mean(axis=0) for block in blocks) / len(blocks)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sqrt(within_trees.var(axis=(0, 1)) / within)
    return np.where(ratio > _STUCK_RHAT, ratio, 0.0)


def effective_trees(tree: np.ndarray) -> float:
    """The number of equally weighted trees that the drawn indices are worth."""
    weights = np.bincount(tree.ravel()) / tree.size
    return float(1 / (weights @ weights))
