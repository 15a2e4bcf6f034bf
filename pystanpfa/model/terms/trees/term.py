"""The choice among a sample of trees, and the tree that sequences give."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ...parameters import Parameter
from ...term import CoreTerm, Values
from ..process.processes import Process
from .phylogeny import Phylogeny


class TreeSample(CoreTerm):
    """Each tree of the sample has the same prior weight."""

    name = "sample of trees"

    def applies(self, data: Data) -> bool:
        return len(data.trees) > 1

    def parameters(self, data: Data) -> list[Parameter]:
        return [Parameter("tree", {}, "the choice of tree", kind="label", is_hyperparameter=True)]

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        return {"tree": np.asarray(rng.integers(len(data.trees), size=count))}


@dataclass(frozen=True, eq=False)
class InferredTree(CoreTerm):
    """Its sampler is `inference/phylogeny/`, which takes turns with the traits' sweep."""

    name = "sequences"

    phylogeny: Phylogeny
    process: Process

    def applies(self, data: Data) -> bool:
        return data.sequences is not None

    def check(self, data: Data) -> None:
        self.phylogeny.check(data, self.process)

    def parameters(self, data: Data) -> list[Parameter]:
        return [replace(each, is_hyperparameter=True) for each in self.phylogeny.parameters()]

    def log_prior(self, data: Data, values: Values) -> dict[str, Floats]:
        from .prior import phylogeny_log_prior

        return phylogeny_log_prior(self.phylogeny, data, values)
