"""What a trait is, and how its values are logged and standardised."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..base.arrays import Floats
from ..base.codec import fields_to_json
from ..errors import unknown_name
from .covariates import Variable

Kind = Literal["continuous", "binary", "ordinal"]
STANDARDIZE = ("each", "center", "largest", "landmarks", "none")
# The names that `load` gives to the coordinates of raw landmarks.
COORDINATE = re.compile(r"lm[0-9]+_[xyz]")


@dataclass(frozen=True)
class Trait:
    """One column, and how the user's values became the model's.

    A continuous value x is modelled as (x - center) / scale, after a natural log if `log` is set.
    A discrete value is modelled as its position in `levels`. A binary trait that stands for one
    level of a categorical column has that column's name in `category`.
    """

    name: str
    kind: Kind = "continuous"
    levels: tuple[str, ...] = ()
    log: bool = False
    center: float = 0.0
    scale: float = 1.0
    category: str | None = None

    @property
    def has_cutpoints(self) -> bool:
        """Whether its liability is cut at points that are inferred, as a category's level is."""
        return self.kind == "ordinal" or self.category is not None

    def to_dict(self) -> dict[str, Any]:
        """JSON values. `category` is left out if unset, as the first format has no such field."""
        return fields_to_json(self, without=["category"] if self.category is None else [])

    def numeric_levels(self) -> list[float] | None:
        """The levels as numbers, or None if any of them is a word."""
        try:
            return [float(level) for level in self.levels]
        except ValueError:
            return None

    def to_user_units(self, values: Floats) -> Floats:
        """Undo the standardising and the log."""
        plain = values * self.scale + self.center
        return np.exp(plain) if self.log else plain


def after_logs(measured: Floats, traits: Sequence[Trait | Variable]) -> Floats:
    """A copy, with the log taken of the columns that ask for it."""
    values = np.array(measured, dtype=np.float64)
    logged = np.array([trait.log for trait in traits])
    values[:, logged] = np.log(values[:, logged])
    return values


def standardized(traits: Sequence[Trait], values: Floats, how: str) -> tuple[Trait, ...]:
    """The traits with the centre and scale that these values give. Any log is already taken."""
    if how not in STANDARDIZE:
        raise unknown_name("way to standardize", how, STANDARDIZE)
    continuous = np.array([trait.kind == "continuous" for trait in traits])
    center = np.zeros(len(traits))
    scale = np.ones(len(traits))
    if how != "none" and continuous.any():
        center[continuous] = np.nanmean(values[:, continuous], axis=0)
        sd = np.nanstd(values[:, continuous], axis=0)
        scale[continuous] = {"center": 1.0, "largest": sd.max()}.get(how, sd)
        if how == "landmarks":
            together = continuous & [bool(COORDINATE.fullmatch(trait.name)) for trait in traits]
            scale[together] = scale[together].max(initial=0.0)
    return tuple(
        replace(trait, center=float(c), scale=float(s))
        for trait, c, s in zip(traits, center, scale, strict=True)
    )
