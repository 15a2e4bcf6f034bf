"""Settings and small tables as strict JSON values, which any language can read."""

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd


def to_json_values(value: Any) -> Any:
    """Plain dicts, lists, text and numbers. JSON has no NaN or infinity, so those become text."""
    if value is None or value is pd.NA:
        return None
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, str | int):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): to_json_values(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        return to_json_values(np.asarray(value).tolist())
    if isinstance(value, Iterable):
        return [to_json_values(item) for item in value]
    return str(value)


def table_to_json(table: pd.DataFrame) -> list[dict[str, Any]]:
    """One entry a column, with its type, so that the very same table comes back."""
    return [
        {
            "name": str(name),
            "type": column.dtype.name if column.dtype.kind in "biuf" else "text",
            "values": to_json_values(column.astype(object).where(column.notna(), None).tolist()),
        }
        for name, column in table.items()
    ]


def table_from_json(columns: list[dict[str, Any]]) -> pd.DataFrame:
    """The table that `table_to_json` described."""
    return pd.DataFrame(
        {
            column["name"]: pd.Series(
                column["values"], dtype=None if column["type"] == "text" else column["type"]
            )
            for column in columns
        }
    )
