"""Small tables as strict JSON values, which any language can read."""

from typing import Any

import pandas as pd

from ..base.codec import to_json_values


def table_to_json(table: pd.DataFrame) -> list[dict[str, Any]]:
    """One entry per column, with its type, so that the very same table comes back."""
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
