"""Running the checks that apply to a fit, and judging them together."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...base.arrays import Bools, Floats
from ...base.findings import OTHER_LIKELIHOOD, has_kind
from ...data import Data
from ...inference.execution import single_threaded_blas
from ...model import Model
from ...model.factor_counts import allows_any_covariance
from ...storage.record import Record
from .completions import Completion, completions
from .factor_noise import FactorNoise
from .frequencies import Frequencies
from .left_over import left_in_evolution, left_in_noise
from .noise import HeldNoise
from .outliers import Outliers
from .result import FALSE_ALARMS, CheckResult
from .scales import PriorScales
from .signal import ResidualSignal


class Measurer(Protocol):
    """A check at work. It sees one draw at a time, so that none need be kept whole."""

    def measure(self, state: Completion) -> Any: ...

    def results(self, measures: list[Any]) -> list[CheckResult]: ...


@dataclass(frozen=True)
class Check:
    """A check, and the fits to which it applies.

    Attributes:
        start: Makes its measurer.
        needs: The parameters that it reads.
        unless: Parameters that would take up the very fault that it looks for.
        suits: Whether the data give it anything to check.
        is_open: Whether the model leaves room for the fault, on these data.
    """

    start: Callable[[Data], Measurer]
    needs: tuple[str, ...] = ()
    unless: tuple[str, ...] = ()
    suits: Callable[[Data], bool] = lambda data: True
    is_open: Callable[[Data, Model], bool] = lambda data, model: True

    def applies(self, data: Data, model: Model, parameters: Collection[str]) -> bool:
        has_needs = all(name in parameters for name in self.needs)
        is_ruled_out = any(name in parameters for name in self.unless)
        return has_needs and not is_ruled_out and self.suits(data) and self.is_open(data, model)


def _may_lack_factors(data: Data, model: Model) -> bool:
    return data.n_traits > 1 and not (model.learns_factors and allows_any_covariance(data))


def _may_lack_noise_factors(data: Data, model: Model) -> bool:
    is_bounded = not model.shared_noise or model.noise_factors is not None
    return _may_lack_factors(data, model) or (data.n_traits > 1 and is_bounded)


def _has_factors_but_no_shared_noise(data: Data, model: Model) -> bool:
    return model.n_factors > 0 and (not model.shared_noise or model.noise_factors == 0)


CHECKS = (
    Check(ResidualSignal, unless=("own_sd",)),
    Check(Frequencies, unless=("intercept",), suits=lambda data: bool(data.discrete.any())),
    Check(HeldNoise, unless=("own_sd",), suits=lambda data: not data.discrete.all()),
    Check(PriorScales, unless=("own_sd",), suits=lambda data: data.n_traits > data.n_taxa),
    Check(Outliers, needs=("own_sd",)),
    Check(left_in_evolution, needs=("own_sd",), is_open=_may_lack_factors),
    Check(left_in_noise, needs=("own_sd",), is_open=_may_lack_noise_factors),
    Check(FactorNoise, needs=("own_sd",), is_open=_has_factors_but_no_shared_noise),
)


def checks_table(record: Record) -> pd.DataFrame:
    """One row for each check. `passed` is missing where the fit cannot be judged."""
    with single_threaded_blas():
        results = _results(record)
    values = np.array([value for each in results for value in each.values], dtype=float)
    limits = np.array([each.limit for each in results for _ in each.traits], dtype=float)
    p_values = _adjusted_p_values(results)
    passed = ~failing(values, limits, p_values)
    return pd.DataFrame(
        {
            "check": [each.check for each in results for _ in each.traits],
            "trait": [name for each in results for name in each.traits],
            "value": values,
            "passed": pd.arrays.BooleanArray(passed, np.full(len(passed), not record.converged)),
            "limit": limits,
            "p_value": p_values,
            "where": [x for each in results for x in each.places or ["" for _ in each.traits]],
        }
    )


def failing(values: Floats, limits: Floats, p_values: Floats) -> Bools:
    """Which departures are both large enough to matter and too large to be chance."""
    return (values > limits) & (p_values < FALSE_ALARMS)


def _adjusted_p_values(results: list[CheckResult]) -> Floats:
    """Bonferroni's correction, over the rows that do not allow for their own number."""
    n_tests = sum(len(each.traits) for each in results if not each.is_adjusted)
    p_values: list[float] = []
    for each in results:
        p_values.extend(each.p_values if each.is_adjusted else each.p_values * n_tests)
    return np.minimum(np.array(p_values, dtype=float), 1)


def _results(record: Record) -> list[CheckResult]:
    # The residuals of a program with a likelihood of its own are unknown.
    if record.program is not None and has_kind(record.findings, OTHER_LIKELIHOOD):
        return []
    data = record.data
    model = record.model
    parameters = model.parameters(data)
    measurers = [check.start(data) for check in CHECKS if check.applies(data, model, parameters)]
    by_draw = [[each.measure(state) for each in measurers] for state in completions(record)]
    results = []
    for i, measurer in enumerate(measurers):
        results += measurer.results([measures[i] for measures in by_draw])
    return results
