"""What is known of a parameter. `Model.parameters` is the table of them all.

That one table lays out the draws and the pilot's modes, and drives the memory budget, the
diagnostics, the decoding of Stan's output and the stored files.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..base.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Parameter:
    """One named array of every draw.

    Attributes:
        name: Its name in the results and in the Stan program.
        axes: The labels along each axis, such as `{"trait": data.trait_names}`.
        phrase: How a sentence names one element, with each axis in braces. By default, as in Stan.
        free: False for the elements that the model holds fixed.
        follows_factors: "rotated" if its first axis is rotated with the factors, and "sorted" if
            it has a value for each factor that moves when the factors are put in order.
        kind: A "derived" parameter is computed after sampling, and a "label" has no mean.
        optional: Whether draws may lack it, as those of a user's program or an older file do.
        prior: The prior of its elements: a frozen distribution of `scipy.stats`.
        fixed: The value of the elements that are not free.
        rotates: Whether it holds loadings (factor, trait) of its own, which no rotation or change
            of sign alters the meaning of. They are reported orthogonal, with their signs fixed.
        is_hyperparameter: Whether it governs other parameters, after which it is listed.
        is_watched: Whether the warm-up measures how quickly it mixes.
        is_judged: False if the data never identify it, so that convergence is not judged on it.
        completes: For an sd of each trait, the loadings L with which it makes up one covariance,
            L'L + diag(sd²). Where the data cannot split that, convergence is judged on the whole.
        is_precision: Whether that sd is given as 1 / sd².
        covariance_phrase: How a sentence says which covariance that is, such as "within taxa".

    Examples:
        >>> import pystanpfa as pfa
        >>> from scipy import stats
        >>> pfa.Parameter("shift", {"trait": ["mass", "length"]}, prior=stats.norm(0, 1)).shape
        (2,)
    """

    name: str
    axes: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    phrase: str = ""
    free: Bools | bool = True
    _: KW_ONLY
    follows_factors: Literal["rotated", "sorted"] | None = None
    kind: Literal["sampled", "derived", "label"] = "sampled"
    optional: bool = False
    prior: Any = None
    fixed: float = 0.0
    rotates: bool = False
    is_hyperparameter: bool = False
    is_watched: bool = True
    is_judged: bool = True
    completes: str | None = None
    is_precision: bool = False
    covariance_phrase: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.free, bool):
            object.__setattr__(self, "free", np.asarray(self.free, dtype=bool))

    @classmethod
    def unlabelled(cls, name: str, shape: Sequence[int]) -> Parameter:
        """A variable of a user's program. Its elements are numbered from 1, as in Stan."""
        return cls(name, {f"{name}_dim_{axis}": range(1, n + 1) for axis, n in enumerate(shape)})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def describe(self, index: Sequence[Any]) -> str:
        """One element, as a sentence names it."""
        if self.phrase:
            pairs = zip(self.axes.items(), index, strict=True)
            return self.phrase.format(**{axis: labels[i] for (axis, labels), i in pairs})
        if not len(index):
            return self.name
        return f"{self.name}[{', '.join(str(i + 1) for i in index)}]"

    def log_prior(self, values: Floats) -> Floats:
        """The log density of values that end in its own axes, summed over its free elements."""
        with np.errstate(all="ignore"):  # A fixed element may lie where the prior has no density.
            each = np.where(self.free, self.prior.logpdf(values), 0.0)
        return each.sum(axis=tuple(range(each.ndim - len(self.axes), each.ndim)))

    def draw_prior(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws (draw, ...) from its prior."""
        drawn = self.prior.rvs(size=(count, *self.shape), random_state=rng)
        return np.where(self.free, drawn, self.fixed)


def factor_axis(n_factors: int) -> dict[str, Sequence[Any]]:
    return {"factor": range(1, n_factors + 1)}


def trait_axis(names: Sequence[str]) -> dict[str, Sequence[Any]]:
    return {"trait": names}


def has_loadings(parameter: Parameter) -> bool:
    """Whether a rotation could change the parameter without changing the model."""
    return parameter.rotates or parameter.follows_factors == "rotated"


class DrawLayout:
    """The parameters that a sampler draws, end to end in one vector."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self.parameters = [each for each in parameters if each.kind != "derived"]
        self.columns: dict[str, slice] = {}
        self.width = 0
        for each in self.parameters:
            self.columns[each.name] = slice(self.width, self.width + each.size)
            self.width += each.size

    def named(self, draws: Floats) -> dict[str, NDArray[Any]]:
        """Views of (..., column) in each parameter's own shape."""
        values: dict[str, NDArray[Any]] = {}
        for each in self.parameters:
            array = draws[..., self.columns[each.name]].reshape((*draws.shape[:-1], *each.shape))
            values[each.name] = array.astype(np.int64) if each.kind == "label" else array
        return values

    def write(self, draw: Floats, values: Mapping[str, Any]) -> None:
        """Put those of the values that it lays out in their columns."""
        for name, value in values.items():
            if name in self.columns:
                draw[self.columns[name]] = np.ravel(value)
