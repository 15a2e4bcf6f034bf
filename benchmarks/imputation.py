"""How well each model recovers cells that were hidden from real data, beside Rphylopars."""

from __future__ import annotations

import math
import warnings

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.arrays import Bools, Floats
from pystanpfa.data import Data

from . import peers, tables
from .cells import real_data
from .processes import FailedError, TooSlowError
from .results import Record

HIDDEN_SHARE = 0.15
# A few large errors decide one mask of a small table, so masks are added until they hide this many
# cells, within limits.
ENOUGH_CELLS, FEWEST_MASKS, MOST_MASKS = 3000, 3, 20
LEAST_INSIDE, MOST_INSIDE = 0.92, 0.97
PEER_SECONDS = 300
# The number of factors, and the largest ratio of the mixed model's error to that of the paper's.
CASES = {
    "aquilegia": (3, 1.0),
    "anolis": (5, 0.85),
    "primates": (3, 1.0),
    "yeast": (5, 1.0),
    "mammals": (3, 0.84),
    "birds": (3, 0.42),
}
QUICK = ("aquilegia",)
# On the other data Rphylopars gets its EM algorithm alone, since its default takes far longer.
_OPTIMISED = ("aquilegia", "anolis")


def masked(name: str, mask: int) -> tuple[Data, Bools, Floats]:
    """The data with some cells hidden, those cells, and their values, all in the traits' sds.

    The data are standardised again without those cells. Otherwise the traits' means would hold
    them, which helps only a model with no intercepts.
    """
    data = real_data(name)
    hidden = data.observed & (np.random.default_rng(mask).random(data.values.shape) < HIDDEN_SHARE)
    left = Data.from_arrays(np.where(hidden, np.nan, data.values), data.tree)
    return left, hidden, data.values[hidden]


def scores(truth: Floats, mean: Floats, lower: Floats, upper: Floats) -> list[float]:
    """The mean squared error, and the share of the cells that are inside their intervals."""
    return [
        float(np.mean((mean - truth) ** 2)),
        float(np.mean((lower <= truth) & (truth <= upper))),
    ]


def _ours(name: str, model: str, mask: int) -> list[float]:
    data, hidden, truth = masked(name, mask)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = pfa.fit(
            data, CASES[name][0], model=model, chains=2, draws=200, seed=1, progress=False, jobs=1
        )
    return scores(
        truth, *fit.impute()[["mean", "lower", "upper"]].to_numpy()[hidden[~data.observed]].T
    )


def measure_case(name: str) -> Record:
    needed = math.ceil(ENOUGH_CELLS / (HIDDEN_SHARE * real_data(name).observed.sum()))
    n_masks = min(max(needed, FEWEST_MASKS), MOST_MASKS)
    return {
        model: [_ours(name, model, mask) for mask in range(n_masks)] for model in ("paper", "mixed")
    }


def measure_peer(name: str) -> Record:
    """Rphylopars on the first mask, beside the mixed model on the same cells."""
    data, hidden, truth = masked(name, 0)
    found: Record = {}
    try:
        mean, sd = (
            x[hidden]
            for x in peers.rphylopars(data, skip_optim=name not in _OPTIMISED, limit=PEER_SECONDS)
        )
        found["peer"] = [scores(truth, mean, mean - 1.96 * sd, mean + 1.96 * sd)]
    except TooSlowError:
        return {"no_result": f"none in {PEER_SECONDS // 60} minutes"}
    except FailedError:
        return {"no_result": "it stopped with an error"}
    return found | {"mixed": [_ours(name, "mixed", 0)]}


def _summary(masks: list[list[float]]) -> tuple[float, float]:
    squares, inside = np.mean(masks, axis=0)
    return float(np.sqrt(squares)), float(inside)


def _cell(masks: list[list[float]]) -> str:
    return "{:.3f}, {:.1%}".format(*_summary(masks))


def row(name: str, record: Record) -> tables.Row:
    size, most = CASES[name]
    (error, inside), paper = _summary(record["mixed"]), _summary(record["paper"])[0]
    holds = error / paper <= most and LEAST_INSIDE <= inside <= MOST_INSIDE
    return {
        "Data, K": f"{name.capitalize()}, {size}",
        "Masks": str(len(record["mixed"])),
        "The paper's model": _cell(record["paper"]),
        "The mixed model": _cell(record["mixed"]),
        "Ratio of the errors": f"{error / paper:.2f}",
        "Target": f"{most:g}, {LEAST_INSIDE:.0%} to {MOST_INSIDE:.0%}",
        "Result": tables.verdict(holds),
    }


def peer_row(name: str, record: Record) -> tables.Row:
    found = {
        "Data": name.capitalize(),
        "Rphylopars": record.get("no_result") or _cell(record["peer"]),
    }
    return found | {"The mixed model": _cell(record["mixed"]) if "mixed" in record else ""}
