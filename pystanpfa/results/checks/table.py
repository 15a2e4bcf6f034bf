"""Running the checks that apply to a fit, and judging them together."""

from typing import Protocol

import numpy as np
import pandas as pd

from ...base.arrays import Bools, Floats
from ...inference.execution import single_threaded_blas
from ...inference.verdict import OTHER_LIKELIHOOD
from ...storage.record import Record
from .completions import Completion, completions
from .finding import FALSE_ALARMS, Findings
from .frequencies import Frequencies
from .noise import HeldNoise
from .outliers import Outliers
from .scales import PriorScales
from .signal import ResidualSignal


class Check(Protocol):
    """A check of the paper's model. It sees one draw at a time, so that none need be kept."""

    def measure(self, state: Completion) -> Floats: ...

    def findings(self, measures: Floats) -> list[Findings]: ...


def checks_table(record: Record) -> pd.DataFrame:
    """One row for each check. `passed` is missing where the fit cannot be judged."""
    with single_threaded_blas():
        found = _findings(record)
    sizes = [len(each.traits) for each in found]
    values = np.concatenate([np.empty(0), *(each.values for each in found)])
    limits = np.repeat([each.limit for each in found], sizes)
    p_values = np.concatenate([np.empty(0), *(each.p_values for each in found)])
    if not record.model.mixed:  # The search for outliers allows for its own number of tests.
        p_values = np.minimum(p_values * len(p_values), 1)
    passed = ~failing(values, limits, p_values)
    return pd.DataFrame(
        {
            "check": [each.check for each in found for _ in each.traits],
            "trait": [name for each in found for name in each.traits],
            "value": values,
            "passed": pd.arrays.BooleanArray(passed, np.full(len(passed), not record.converged)),
            "limit": limits,
            "p_value": p_values,
            "where": [x for each in found for x in each.places or [""] * len(each.traits)],
        }
    )


def failing(values: Floats, limits: Floats, p_values: Floats) -> Bools:
    """Which departures are both large enough to matter and too large to be chance."""
    return (values > limits) & (p_values < FALSE_ALARMS)


def _findings(record: Record) -> list[Findings]:
    data = record.data
    # The residuals of a program with a likelihood of its own are unknown.
    if record.program is not None and any(OTHER_LIKELIHOOD in x for x in record.warnings):
        return []
    if record.model.mixed:
        return Outliers(data, completions(record)).findings()
    checks: list[Check] = [ResidualSignal(data)]
    if data.discrete.any():
        checks.append(Frequencies(data))
    if not data.discrete.all():
        checks.append(HeldNoise(data))
    if data.n_traits > data.n_taxa:
        checks.append(PriorScales(data))
    by_draw = [[check.measure(state) for check in checks] for state in completions(record)]
    by_check = zip(checks, zip(*by_draw, strict=True), strict=True)
    return [found for check, measures in by_check for found in check.findings(np.array(measures))]
