"""Recognising landmarks' coordinates among the traits."""

import re
from collections.abc import Sequence

import numpy as np

from ..arrays import Ints
from ..data import Data
from ..errors import InputError

_LEAST_LANDMARKS = 3
# In turn, these match names like "lm1_x" or "1x", like "x1" or "Coord_x1", and like "X.nasion".
_PATTERNS = (
    re.compile(r"(?P<name>.*[\d\W_])(?P<axis>[xyz])", re.IGNORECASE),
    re.compile(r"(?P<stem>.*?)(?P<axis>[xyz])(?P<name>[\W_]?\d+)", re.IGNORECASE),
    re.compile(r"(?P<axis>[xyz])(?P<name>[\W_].+)", re.IGNORECASE),
)


def find_landmarks(data: Data) -> Ints | None:
    """The columns named like coordinates, as landmarks by axes. None if there are too few."""
    names = [t.name if t.kind == "continuous" and not t.log else "" for t in data.traits]
    columns = max((_matching(names, pattern) for pattern in _PATTERNS), key=np.size)
    return columns if len(columns) >= _LEAST_LANDMARKS else None


def landmark_columns(data: Data, dimensions: int | None) -> Ints:
    """The coordinates' columns, as landmarks by axes. With `dimensions`, names are ignored."""
    if dimensions is None:
        if (found := find_landmarks(data)) is None:
            raise InputError(
                'no landmarks were found among the traits. Name their columns like "lm1_x", '
                '"lm1_y" or "x1", "y1"; or, if they run x, y, (z,) x, ..., give dimensions=2 or 3.'
            )
        return found
    if dimensions not in (2, 3):
        raise InputError(f"dimensions is {dimensions!r}. Landmarks have 2 or 3.")
    columns = np.flatnonzero(~data.discrete)
    if not len(columns) or len(columns) % dimensions:
        raise InputError(
            f"{len(columns):,} continuous traits do not make whole landmarks of {dimensions} "
            'coordinates. Fit the coordinates alone, or name them like "lm1_x".'
        )
    if any(data.traits[j].log for j in columns):
        raise InputError("some coordinates were logged, so they draw no shape. Fit them unlogged.")
    return columns.reshape(-1, dimensions)


def _matching(names: Sequence[str], pattern: re.Pattern[str]) -> Ints:
    found: dict[tuple[str, str], dict[str, int]] = {}
    for j, name in enumerate(names):
        if match := pattern.fullmatch(name):
            landmark = (match.groupdict().get("stem", ""), match["name"])
            found.setdefault(landmark, {})[match["axis"].lower()] = j
    axes = "xyz" if 2 * sum("z" in own for own in found.values()) > len(found) else "xy"
    whole = [[own[axis] for axis in axes] for own in found.values() if set(axes) <= set(own)]
    return np.array(whole, dtype=np.int64).reshape(-1, len(axes))
