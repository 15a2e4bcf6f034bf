"""Remembering what was computed from an object, for as long as that object lives."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

Source = TypeVar("Source")
Result = TypeVar("Result")


def once_for_each(function: Callable[[Source], Result]) -> Callable[[Source], Result]:
    """Cache a function of one immutable object. Its result must not refer to that object."""
    known: WeakKeyDictionary[Source, Result] = WeakKeyDictionary()

    @wraps(function)
    def remembering(source: Source) -> Result:
        if source not in known:
            known[source] = function(source)
        return known[source]

    return remembering
