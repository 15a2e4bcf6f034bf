"""What the page and the files hold of the terms that a user added to the model."""

import pandas as pd

from ..results.estimates import PROB
from ..results.posterior import Posterior
from ..results.term_tables import tables_of
from .page_tables import Cell, Table
from .phrases import estimate_texts

# It keeps a term's table from replacing one of ours.
FILE_PREFIX = "term_"
_MOST_ROWS = 40


def applies(fit: Posterior) -> bool:
    return bool(fit.model.terms)


def tables(fit: Posterior, prob: float = PROB) -> dict[str, pd.DataFrame]:
    return tables_of(fit._record, fit.model.terms, prob)


def file_name(table: str) -> str:
    return f"{FILE_PREFIX}{table}.csv"


def statements(fit: Posterior) -> list[str]:
    return [term.describe(fit.data) for term in fit.model.terms]


def page_tables(fit: Posterior) -> dict[str, Table]:
    return {f"term-{name}": _page_table(name, table) for name, table in tables(fit).items()}


def _page_table(name: str, table: pd.DataFrame) -> Table:
    labels = list(table.columns[: list(table.columns).index("mean")])
    caption = "Means and 95% intervals."
    if len(table) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(table):,}."
    rows: list[list[str | Cell]] = []
    for row in table.head(_MOST_ROWS).to_dict("records"):
        estimate = Cell(*estimate_texts(row["mean"], row["lower"], row["upper"]))
        rows.append([*(str(row[label]) for label in labels), estimate])
    return Table(
        _title(name),
        f"{caption} All are in {file_name(name)}.",
        [*map(_title, labels), "Estimate"],
        rows,
    )


def _title(name: str) -> str:
    words = str(name).replace("_", " ")
    return words[:1].upper() + words[1:]
