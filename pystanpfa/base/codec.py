"""Dataclasses as JSON values or as named arrays, and back. Every stored file is made of these.

A field is stored under its own name, and its type annotation says how to read it. So a new field
needs no code here, and if it has a default, files from before it existed are read with that.
"""

import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from .. import __version__
from ..errors import InputError
from .arrays import Bools, Floats, Ints

T = TypeVar("T")

_DTYPES: dict[Any, type] = {Floats: np.float64, Ints: np.int64, Bools: np.bool_}
_MAPPINGS = (dict, Mapping)
_field_types: Callable[[type], dict[str, Any]] = cache(get_type_hints)


def to_json_values(value: Any) -> Any:
    """Plain dicts, lists, text and numbers. JSON has no NaN or infinity, so those become text."""
    if type(value) is str:  # A large table's labels are nearly all that there is to convert.
        return value
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, str | int | None):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if is_dataclass(value):
        return value.to_dict() if hasattr(value, "to_dict") else fields_to_json(value)
    if isinstance(value, Mapping):
        return {str(key): to_json_values(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        return to_json_values(np.asarray(value).tolist())
    if isinstance(value, Iterable):
        return [to_json_values(item) for item in value]
    return str(value)


def field_values(value: Any) -> dict[str, Any]:
    """A dataclass's fields by name. Unlike `vars`, it leaves out what the object has cached."""
    return {field.name: getattr(value, field.name) for field in fields(value)}


def fields_to_json(value: Any, without: Collection[str] = ()) -> dict[str, Any]:
    """A dataclass as JSON values, without the fields that the caller stores in another way."""
    values = field_values(value)
    return {name: to_json_values(x) for name, x in values.items() if name not in without}


def fields_from_json(kind: type[T], stored: Mapping[str, Any], **given: Any) -> T:
    """Undo `fields_to_json`. `given` holds the fields that the caller has read in another way."""
    types = _field_types(kind)
    read = {name: _from_json(types.get(name), x) for name, x in stored.items() if name not in given}
    return kind(**read, **given)


def _from_json(kind: Any, stored: Any) -> Any:
    origin = get_origin(kind)
    inner = get_args(kind)
    if origin in (Union, UnionType):
        # Of the unions, only `X | None` says which type to read.
        choices = [choice for choice in inner if choice is not NoneType]
        return stored if stored is None or len(choices) > 1 else _from_json(choices[0], stored)
    if kind in _DTYPES:
        return np.array(stored, _DTYPES[kind])
    if isinstance(kind, type) and is_dataclass(kind):
        return (
            kind.from_dict(stored) if hasattr(kind, "from_dict") else fields_from_json(kind, stored)
        )
    if origin in (tuple, list):
        return origin(_from_json(inner[0], item) for item in stored)
    if origin in _MAPPINGS:
        return {key: _from_json(inner[1], item) for key, item in stored.items()}
    return float(stored) if kind is float and isinstance(stored, str) else stored


def to_arrays(value: Any) -> dict[str, NDArray[Any]]:
    """A dataclass of numbers as named arrays. The items of a dict are named "field.key"."""
    arrays: dict[str, NDArray[Any]] = {}
    for field in fields(value):
        content = getattr(value, field.name)
        if isinstance(content, Mapping):
            arrays |= {f"{field.name}.{key}": np.asarray(item) for key, item in content.items()}
        elif content is not None:
            arrays[field.name] = np.asarray(content)
    return arrays


def from_arrays(kind: type[T], arrays: Mapping[str, NDArray[Any]]) -> T:
    """Undo `to_arrays`."""
    types = _field_types(kind)
    read: dict[str, Any] = {name: {} for name in types if get_origin(types[name]) in _MAPPINGS}
    for name, array in arrays.items():
        field, dot, key = name.partition(".")
        if dot:
            read[field][key] = array
        else:
            read[field] = array if array.ndim else array.item()
    return kind(**read)


def refuse_newer(place: object, found: int, known: int) -> None:
    """Refuse a file whose format version is later than the last that this code knows."""
    if found > known:
        raise InputError(
            f"{place} was written by a newer pystanpfa, in format {found}; version {__version__} "
            f"reads formats up to {known}. Upgrade pystanpfa."
        )
