"""The tables that the terms themselves give."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..errors import InputError
from ..model import Quantities, Term
from ..model.own_terms import PLAIN_NAME
from ..storage.record import Record
from .estimates import PROB, checked_prob, of_draws

_ESTIMATES = frozenset({"mean", "sd", "lower", "upper", "p_positive"})


def summed_up(quantities: Quantities, *, signs: bool = True, prob: float = PROB) -> pd.DataFrame:
    """With `signs`, the table also has each quantity's chance of being above 0."""
    draws = np.asarray(quantities.draws, dtype=float)
    estimates = of_draws(draws, signs=signs, prob=checked_prob(prob))
    labels = {name: np.asarray(column, _kind(column)) for name, column in quantities.labels.items()}
    return pd.DataFrame(labels | estimates)


def tables_of(record: Record, terms: Iterable[Term], prob: float = PROB) -> dict[str, pd.DataFrame]:
    """All the tables of these terms, by name."""
    found: dict[str, pd.DataFrame] = {}
    for term in terms:
        given = term.tables(record)
        if not isinstance(given, Mapping):
            raise InputError(
                f'the `tables` of the term "{term.name}" must return a dict, with a '
                "pystanpfa.Quantities under each table's name."
            )
        for name, quantities in given.items():
            _check(term, name, quantities, name in found)
            found[name] = summed_up(quantities, prob=prob)
    return found


def _kind(column: object) -> type | None:
    # Text stays as objects, since NumPy's own strings would trim some.
    return object if np.asarray(column).dtype.kind == "U" else None


def _check(term: Term, name: str, quantities: Quantities, is_taken: bool) -> None:
    if is_taken or not PLAIN_NAME.fullmatch(str(name)):
        raise InputError(
            f'the term "{term.name}" has a table "{name}". Give it a name that no other table '
            "has, of letters, digits and _."
        )
    if isinstance(quantities, Quantities):
        shape = np.shape(quantities.draws)
        lengths = {len(each) for each in quantities.labels.values()}
        if len(shape) == 2 and lengths <= {shape[1]} and _ESTIMATES.isdisjoint(quantities.labels):
            return
    raise InputError(
        f'the table "{name}" of the term "{term.name}" cannot be read. Give a '
        "pystanpfa.Quantities whose draws are (draw, quantity), with a label for each quantity "
        "in columns that are not named as the estimates are."
    )
