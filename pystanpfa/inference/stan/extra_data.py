"""The data that a user's Stan program adds, as arrays of numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...data import Data
from ...errors import InputError, listed


def extra_arrays(data: Data, extra_data: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """Each value as an array. Values that are labelled by taxon take the order of `data.taxa`."""
    if not isinstance(extra_data, Mapping):
        raise InputError(
            f"extra_data is a {type(extra_data).__name__}. Give a dict from the names in your "
            "program's data block to their values."
        )
    return {
        name: _numbers(name, _in_taxon_order(data, name, value))
        for name, value in extra_data.items()
    }


def _in_taxon_order(data: Data, name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        labels, rows = list(value), list(value.values())
    elif hasattr(value, "iloc") and _names_taxa(data, value.index):
        labels, rows = list(value.index), value.to_numpy().tolist()
    else:
        return value
    by_taxon = dict(zip(map(str, labels), rows, strict=True))
    if len(by_taxon) < len(labels):
        raise InputError(f'extra_data["{name}"] names a taxon twice. Give each one value.')
    if absent := [taxon for taxon in data.taxa if taxon not in by_taxon]:
        raise InputError(
            f'extra_data["{name}"] is labelled by taxon, but has no value for {listed(absent)}. '
            "Give one for each name in data.taxa or, if it is not about taxa, a plain list."
        )
    return [by_taxon[taxon] for taxon in data.taxa]


def _names_taxa(data: Data, index: Any) -> bool:
    # Row numbers are no labels, even where the tips have numbers for names.
    return index.dtype.kind == "O" and not data.tree.tip_index.keys().isdisjoint(index)


def _numbers(name: str, value: Any) -> NDArray[Any]:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = np.array(array.tolist())
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f'extra_data["{name}"] is not a number or a rectangular array of numbers, which is '
            "all that Stan reads. Code text as numbers, and fill any gaps."
        )
    if np.isnan(array).any():
        raise InputError(
            f'extra_data["{name}"] has a missing value (NaN). Put a number in its place, and '
            "pass a second variable that marks it."
        )
    return array.astype(np.int64) if array.dtype.kind == "b" else array
