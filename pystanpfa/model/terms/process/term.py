"""A process as a term of the model. `processes.py` has the processes themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ...parameters import Parameter
from ...stan_parts import StanParts
from ...term import CoreTerm, Values
from .processes import Process

# Tips this close to one depth give the same likelihood to 1e-9 at any half-life above 0.001.
_ULTRAMETRIC_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Evolution(CoreTerm):
    """A draw's Gaussian description begins as these branches, so the term adds nothing later.

    Attributes:
        width: The number of factors that the branches describe, in Stan.
        subject: What evolves, as a sentence begins.
    """

    name = "process"

    process: Process
    n_factors: int
    width: str
    subject: str

    def parameters(self, data: Data) -> list[Parameter]:
        own = self.process.parameters(self.n_factors)
        return [replace(each, is_hyperparameter=True) for each in own]

    def log_prior(self, data: Data, values: Values) -> dict[str, Floats]:
        return {each.name: each.log_prior(values[each.name]) for each in self._with_priors(data)}

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        return {each.name: each.draw_prior(count, rng) for each in self._with_priors(data)}

    def stan_parts(self, data: Data) -> StanParts:
        return self.process.stan_parts(_is_ultrametric(data), self.width)

    def stan_data(self, data: Data) -> dict[str, Any]:
        return {"process_prior": self.process.stan_prior()}

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        return {
            each.name: np.full(each.shape, values[each.name])
            for each in self.parameters(data)
            if np.isfinite(values[each.name])
        }

    def describe_citing(self, cite: Callable[[str], str]) -> str:
        """Its sentence, which opens those on the terms. `cite` spells out a citation's key."""
        how = self.process.describe(cite)
        return f"{self.subject} evolved independently along the tree, scaled to height 1, {how}."

    def _with_priors(self, data: Data) -> list[Parameter]:
        """The table itself has no priors, since importing SciPy's would slow every fit."""
        return [replace(each, prior=self.process.prior()) for each in self.parameters(data)]


def _is_ultrametric(data: Data) -> bool:
    return all(
        np.ptp(tree.depths[: tree.n_tips]) <= _ULTRAMETRIC_TOLERANCE * tree.height
        for tree in data.trees
    )
