"""A point from which chains start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.arrays import Floats
from ..base.codec import to_json_values


@dataclass(frozen=True, eq=False)
class Mode:
    """A local mode of the posterior, with discrete traits replaced by normal scores.

    Attributes:
        values: By the names in `Model.parameters`. The loadings obey the constraint; where it
            leaves rotations free, the factors are orthogonal with descending norms.
        process_value: The process's parameter, shared by all factors. NaN if it has none.
        tree: The tree on which it was found.
        log_density: Up to a constant.
        n_starts: How many starts ended here.
    """

    values: Mapping[str, Floats]
    process_value: float = np.nan
    tree: int = 0
    log_density: float = 0.0
    n_starts: int = 1

    def __getitem__(self, name: str) -> Floats:
        return self.values[name]

    @property
    def loadings(self) -> Floats:
        return self.values["loadings"]

    @property
    def precision(self) -> Floats:
        return self.values["precision"]

    @property
    def cutpoints(self) -> Floats:
        return self.values.get("cutpoints", np.empty(0))

    def with_values(self, **values: Floats) -> Mode:
        return replace(self, values={**self.values, **values})

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """As every file stores it: the parameters and the other fields side by side."""
        flat = {"loadings": self.loadings, "precision": self.precision, "cutpoints": self.cutpoints}
        flat |= {name: getattr(self, name) for name in OWN_FIELDS}
        return {name: np.asarray(value) for name, value in (flat | dict(self.values)).items()}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Any]) -> Mode:
        """Undo `to_arrays`."""
        values = {
            name: np.array(value, dtype=float)
            for name, value in stored.items()
            if name not in OWN_FIELDS and value is not None
        }
        return cls(
            values,
            float(stored["process_value"]),
            int(stored["tree"]),
            float(stored["log_density"]),
            int(stored.get("n_starts", 1)),
        )

    def to_dict(self) -> dict[str, Any]:
        return dict(to_json_values(self.to_arrays()))

    from_dict = from_arrays


# No parameter can have one of these names.
OWN_FIELDS = tuple(item.name for item in fields(Mode) if item.name != "values")
