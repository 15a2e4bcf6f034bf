"""What is known of a parameter, and one draw of them all. `Model.parameters` is their table."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..base.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Parameter:
    """One named array of every draw.

    Attributes:
        axes: The labels along each axis.
        phrase: How a sentence names one element, with each axis in braces. By default, as in Stan.
        free: False for the elements that the model holds fixed.
        follows_factors: "rotated" if its first axis is rotated with the factors, and "sorted" if
            it has a value for each factor that moves when the factors are put in order.
        kind: A "derived" parameter is computed after sampling, and a "label" has no mean.
        optional: Whether draws may lack it, as those of a user's program or an older file do.
    """

    name: str
    axes: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    phrase: str = ""
    free: Bools | bool = True
    follows_factors: Literal["rotated", "sorted"] | None = None
    kind: Literal["sampled", "derived", "label"] = "sampled"
    optional: bool = False

    @classmethod
    def unlabelled(cls, name: str, shape: Sequence[int]) -> Parameter:
        """A variable of a user's program. Its elements are numbered from 1, as in Stan."""
        return cls(name, {f"{name}_dim_{axis}": range(1, n + 1) for axis, n in enumerate(shape)})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def describe(self, index: Sequence[Any]) -> str:
        """One element, as a sentence names it."""
        if self.phrase:
            pairs = zip(self.axes.items(), index, strict=True)
            return self.phrase.format(**{axis: labels[i] for (axis, labels), i in pairs})
        return self.name + (f"[{', '.join(str(i + 1) for i in index)}]" if len(index) else "")


def factor_axis(n_factors: int) -> dict[str, Sequence[Any]]:
    return {"factor": range(1, n_factors + 1)}


class RowLayout:
    """The parameters that a sampler draws, end to end in one row of numbers."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self.parameters = [each for each in parameters if each.kind != "derived"]
        self.columns: dict[str, slice] = {}
        self.width = 0
        for each in self.parameters:
            self.columns[each.name] = slice(self.width, self.width + math.prod(each.shape))
            self.width = self.columns[each.name].stop

    def named(self, rows: Floats) -> dict[str, NDArray[Any]]:
        """Views of (..., column) in each parameter's own shape."""
        values: dict[str, NDArray[Any]] = {}
        for each in self.parameters:
            array = rows[..., self.columns[each.name]].reshape((*rows.shape[:-1], *each.shape))
            values[each.name] = array.astype(np.int64) if each.kind == "label" else array
        return values


@dataclass(frozen=True, eq=False)
class Draw:
    """One value of each parameter, with the latent values that were kept beside it.

    Attributes:
        values: By the names in `Model.parameters`.
        liabilities: Those of `Data.liability_cells`, row by row.
        branches: The "variance" and "pull" (node, factor) of a user's own process.
        factors: The tips' factors (taxon, factor), if the sampler kept them.
        within_scores: The individuals' own factors (row, factor), likewise.
    """

    values: Mapping[str, Any]
    liabilities: Floats = field(default_factory=lambda: np.empty(0))
    branches: Mapping[str, Floats] = field(default_factory=dict)
    factors: Floats | None = None
    within_scores: Floats | None = None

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
