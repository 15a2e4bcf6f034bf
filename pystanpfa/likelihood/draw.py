"""One value of each of a model's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..base.arrays import Floats

# Where rates vary, the name in `Draw.values` of the log rate of the branch above each node.
LOG_RATES = "log_rates"


@dataclass(frozen=True, eq=False)
class Draw:
    """One value of each parameter, with the latent values that were kept beside it.

    Attributes:
        values: By the names in `Model.parameters`. `draw[name]` reads them too.
        liabilities: Those of `Data.liability_cells`, taxon by taxon.
        branches: The "variance" and "pull" (node, factor) of a user's own process.
        factors: The tips' factors (taxon, factor), if the sampler kept them.
        within_scores: The individuals' own factors (individual, factor), likewise.
        tip_scores: The scores of shared noise (taxon, score), likewise.
    """

    values: Mapping[str, Any]
    liabilities: Floats | None = None
    branches: Mapping[str, Floats] = field(default_factory=dict)
    factors: Floats | None = None
    within_scores: Floats | None = None
    tip_scores: Floats | None = None

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    @property
    def loadings(self) -> Floats:
        return self.values["loadings"]

    @property
    def precision(self) -> Floats:
        return self.values["precision"]

    @property
    def tree(self) -> int:
        """The draw's tree, as an index into `Data.trees`."""
        return int(self.values.get("tree", 0))
