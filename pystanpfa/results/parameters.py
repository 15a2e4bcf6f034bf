"""Tables of the sampled parameters, and of what follows from them alone."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..base.arrays import Floats
from ..inference.diagnostics import rhat_and_ess
from ..model import Parameter
from ..storage.record import Record, end_to_end
from ..storage.variables import posterior_variables
from .estimates import PROB, Columns, of_draws
from .latent import names_at


def summary_table(record: Record, raw_loadings: pd.DataFrame, prob: float = PROB) -> pd.DataFrame:
    """One row for each parameter that is free to vary."""
    parts = []
    judged = []
    for name, variable in posterior_variables(record).items():
        parameter = variable.parameter
        if parameter.kind == "label":
            if name not in record.rhat:
                continue
            table = pd.DataFrame({"ess": record.ess[name], "r_hat": record.rhat[name]}, index=[0])
        elif name == "loadings":
            table = raw_loadings.drop(columns=["factor", "trait"])
        else:
            table = pd.DataFrame(_diagnosed(record, name, variable.values, prob))
        table.index = pd.Index(_element_names(parameter), name="parameter")
        judged.append(record.judges(parameter)[np.broadcast_to(parameter.free, parameter.shape)])
        parts.append(table[np.broadcast_to(parameter.free, parameter.shape).ravel()])
    return pd.concat(parts).assign(judged=np.concatenate(judged))


def loadings_table(
    record: Record, scaled: Floats | None = None, prob: float = PROB
) -> pd.DataFrame:
    """The loadings as sampled, or these draws of them on another scale."""
    data = record.data
    k = record.model.n_factors
    labels = {
        "factor": np.repeat(np.arange(1, k + 1), data.n_traits),
        "trait": names_at(data.trait_names, np.tile(np.arange(data.n_traits), k)),
    }
    if scaled is None:
        estimates = _diagnosed(record, "loadings", record.reported["loadings"], prob)
        return pd.DataFrame(labels | estimates)
    return pd.DataFrame(labels | of_draws(scaled, signs=True, prob=prob))


def of_factors(table: pd.DataFrame, factors: Sequence[int]) -> pd.DataFrame:
    """A copy with the rows of these factors alone."""
    return table[table["factor"].isin(factors)].reset_index(drop=True)


def cutpoints_table(record: Record, prob: float) -> pd.DataFrame:
    """Each cut point of each ordinal trait, with the levels that it separates."""
    return _cuts_table(record, "ordinal", prob)


def thresholds_table(record: Record, prob: float) -> pd.DataFrame:
    """The threshold of each level of each categorical column."""
    return _cuts_table(record, "binary", prob).drop(columns=["below", "above"])


def _cuts_table(record: Record, kind: str, prob: float) -> pd.DataFrame:
    traits = [record.data.traits[j] for j in record.data.cutpoint_slices]
    labels: dict[str, Any] = {
        "trait": [trait.name for trait in traits for _ in trait.levels[1:]],
        "below": [level for trait in traits for level in trait.levels[:-1]],
        "above": [level for trait in traits for level in trait.levels[1:]],
    }
    draws = record.draws.values.get("cutpoints", np.empty((1, 1, 0)))
    estimates = _diagnosed(record, "cutpoints", draws, prob)
    table = pd.DataFrame(labels | estimates).drop(columns="p_positive")
    wanted = np.array([trait.kind == kind for trait in traits for _ in trait.levels[1:]], bool)
    return table[wanted].reset_index(drop=True)


def modes_table(record: Record) -> pd.DataFrame:
    """The modes that the pilot found, the best first."""
    modes = record.modes
    k = record.model.n_factors
    rates = np.array([(mode.loadings**2).sum(axis=1) for mode in modes]).reshape(len(modes), k)
    table: dict[str, Any] = {
        "mode": np.arange(1, len(modes) + 1),
        "below_best": np.array([modes[0].log_density - mode.log_density for mode in modes]),
        "n_starts": np.array([mode.n_starts for mode in modes], dtype=np.int64),
    }
    shares = rates / np.maximum(rates.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    for name, values in (("scale", np.sqrt(rates)), ("rate_share", shares)):
        table |= {f"{name}_{factor + 1}": values[:, factor] for factor in range(k)}
    return pd.DataFrame(table)


def _diagnosed(record: Record, name: str, draws: NDArray[Any], prob: float) -> Columns:
    rhat: Any
    ess: Any
    if not draws.size:
        rhat = ess = np.empty(0)
    elif name in record.rhat and name in record.ess:
        rhat = record.rhat[name]
        ess = record.ess[name]
    else:
        rhat, ess = rhat_and_ess(draws.reshape(*draws.shape[:2], -1).astype(np.float64))
    estimates = of_draws(end_to_end(draws), signs=True, prob=prob)
    return estimates | {"ess": np.ravel(ess), "r_hat": np.ravel(rhat)}


def _element_names(parameter: Parameter) -> list[str]:
    places = (", ".join(map(str, at)) for at in product(*parameter.axes.values()))
    return [f"{parameter.name}[{at}]" for at in places] if parameter.axes else [parameter.name]
