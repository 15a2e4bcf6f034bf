"""The liabilities behind discrete traits, and the cut points that turn them into levels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ....base.arrays import Floats
from ....base.prose import joined
from ....data import Data
from ...distributions import Normal
from ...parameters import Parameter
from ...stan_parts import StanParts
from ...term import CoreTerm, Draw, Values

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian
    from ....moves.interwoven.workspace import Workspace
    from ....moves.sweep import Move

CUTPOINTS_PRIOR = StanParts(model="cutpoints ~ normal(0, cutpoint_sd);")


@dataclass(frozen=True, eq=False)
class Discrete(CoreTerm):
    """Every model has this term, since the shipped Stan blocks take any kind of trait."""

    name = "discrete traits"

    liability_precision: float
    cutpoint_sd: float

    def parameters(self, data: Data) -> Iterator[Parameter]:
        labels = [
            f"{trait.name}: {low} | {high}"
            for trait in (data.traits[j] for j in data.cutpoint_slices)
            for low, high in pairwise(trait.levels)
        ]
        if labels:
            yield Parameter("cutpoints", {"cutpoint": labels}, prior=Normal(0.0, self.cutpoint_sd))

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        values = super().draw_prior(data, count, rng)
        for where in data.cutpoint_slices.values():
            values["cutpoints"][:, where].sort(axis=1)
        return values

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        if draw.liabilities is not None and len(draw.liabilities):
            gaussian.see_through_family(gaussian.data.liability_cells, draw.liabilities)

    def moves(self, chain: Workspace) -> list[Move]:
        if not chain.data.discrete.any() or chain.keeps_scores:
            return []
        from .moves import AbsorbIntercepts, Liabilities, levels_of

        liabilities = Liabilities(chain, levels_of(chain.data, self.cutpoint_sd, chain.start))
        return [liabilities, AbsorbIntercepts(liabilities)]

    @property
    def code(self) -> StanParts:
        return CUTPOINTS_PRIOR

    def stan_data(self, data: Data) -> dict[str, Any]:
        taxon, trait = np.nonzero(data.liability_cells)
        level = data.values[taxon, trait].astype(np.int64)
        top_level = np.array([len(each.levels) - 1 for each in data.traits])[trait]
        # A bound is a position, from 1, in the vector (0, cut points). Binary traits use the 0.
        first_bound = np.ones(data.n_traits, dtype=np.int64)
        is_first = np.zeros(data.n_cutpoints, dtype=np.int64)
        for j, where in data.cutpoint_slices.items():
            first_bound[j] = where.start + 2
            is_first[where.start] = 1
        bound = first_bound[trait] + np.maximum(level - 1, 0)
        inside = (level > 0) & (level < top_level)
        order = np.argsort(inside, kind="stable")
        return {
            "liability_precision": self.liability_precision,
            "cutpoint_sd": self.cutpoint_sd,
            "n_continuous": int((~data.discrete).sum()),
            "continuous_traits": np.flatnonzero(~data.discrete) + 1,
            "n_cutpoints": data.n_cutpoints,
            "cutpoint_is_first": is_first,
            "n_liabilities": len(level),
            "n_one_sided": int((~inside).sum()),
            "liability_cell": (trait * data.n_taxa + taxon + 1)[order],
            "liability_bound": bound[order],
            "liability_side": np.where(level[~inside] > 0, 1, -1),
            "liability_upper_bound": bound[inside] + 1,
        }

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        cutpoints = np.array(values.get("cutpoints", ()), dtype=np.float64)
        steps = cutpoints.copy()
        for where in data.cutpoint_slices.values():
            steps[where][1:] = np.log(np.maximum(np.diff(cutpoints[where]), 0.1))
        return {"cutpoint_coordinates": steps}

    def describe(self, data: Data) -> str:
        return self._sentences(data, f" with Normal(0, {self.cutpoint_sd:g}²) priors")

    def describe_in_a_users_program(self, data: Data) -> str:
        return self._sentences(data, "")

    def _sentences(self, data: Data, prior: str) -> str:
        if not data.discrete.any():
            return ""
        cuts = []
        if any(trait.levels and not trait.has_cutpoints for trait in data.traits):
            cuts.append("at zero for binary traits")
        if any(trait.kind == "ordinal" for trait in data.traits):
            cuts.append(f"at estimated cut points{prior} for ordinal traits")
        if data.categories:
            cuts.append(f"at estimated thresholds{prior} for the levels of categorical traits")
        text = (
            "Each discrete trait was modelled by a latent liability with residual precision "
            f"{self.liability_precision:g}, cut {joined(cuts)}."
        )
        if data.categories:
            text += (
                f" Each level of {joined(list(data.categories))} counted as one binary trait, and "
                "the predicted probabilities of a trait's levels were scaled to sum to 1."
            )
        return text
