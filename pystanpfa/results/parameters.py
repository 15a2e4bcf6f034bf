"""Tables of the sampled parameters, and of what follows from them alone."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..base.arrays import Floats
from ..errors import unknown_name
from ..inference.diagnostics import rhat_and_ess
from ..model import Parameter
from ..storage.record import Record, end_to_end
from ..storage.variables import posterior_variables
from .conditionals import thinned
from .estimates import BLOCK, Columns, joined, of_draws
from .latent import names_at

_CORRELATION_NUMBERS = 20_000_000
_FEWEST_CORRELATION_DRAWS = 400


def summary_table(record: Record, raw_loadings: pd.DataFrame) -> pd.DataFrame:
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
            table = pd.DataFrame(_diagnosed(record, name, variable.values))
        table.index = pd.Index(_element_names(parameter), name="parameter")
        judged.append(record.judges(parameter)[np.broadcast_to(parameter.free, parameter.shape)])
        parts.append(table[np.broadcast_to(parameter.free, parameter.shape).ravel()])
    return pd.concat(parts).assign(judged=np.concatenate(judged))


def loadings_table(record: Record, scaled: Floats | None = None) -> pd.DataFrame:
    """The loadings as sampled, or these draws of them on another scale."""
    data = record.data
    k = record.model.n_factors
    labels = {
        "factor": np.repeat(np.arange(1, k + 1), data.n_traits),
        "trait": names_at(data.trait_names, np.tile(np.arange(data.n_traits), k)),
    }
    if scaled is None:
        return pd.DataFrame(labels | _diagnosed(record, "loadings", record.reported["loadings"]))
    return pd.DataFrame(labels | of_draws(scaled, signs=True))


def cutpoints_table(record: Record) -> pd.DataFrame:
    """Each cut point of each ordinal trait, with the levels that it separates."""
    return _cuts_table(record, "ordinal")


def thresholds_table(record: Record) -> pd.DataFrame:
    """The threshold of each level of each categorical column."""
    return _cuts_table(record, "binary").drop(columns=["below", "above"])


def _cuts_table(record: Record, kind: str) -> pd.DataFrame:
    traits = [record.data.traits[j] for j in record.data.cutpoint_slices]
    labels: dict[str, Any] = {
        "trait": [trait.name for trait in traits for _ in trait.levels[1:]],
        "below": [level for trait in traits for level in trait.levels[:-1]],
        "above": [level for trait in traits for level in trait.levels[1:]],
    }
    draws = record.draws.values.get("cutpoints", np.empty((1, 1, 0)))
    table = pd.DataFrame(labels | _diagnosed(record, "cutpoints", draws)).drop(columns="p_positive")
    wanted = np.array([trait.kind == kind for trait in traits for _ in trait.levels[1:]], bool)
    return table[wanted].reset_index(drop=True)


def correlations_table(
    record: Record, traits: Sequence[str] | None, parts: tuple[str, str] = ("loadings", "own_sd")
) -> pd.DataFrame:
    """The correlations of L'L + diag(sd²), for each pair of traits. `parts` names L and sd."""
    all_names = record.data.trait_names
    names = list(all_names if traits is None else dict.fromkeys(traits))
    column = {name: j for j, name in enumerate(all_names)}
    for name in names:
        if name not in column:
            raise unknown_name("trait", name, all_names)
    first, second = np.triu_indices(len(names), 1)
    n_draws = max(_CORRELATION_NUMBERS // max(len(first), 1), _FEWEST_CORRELATION_DRAWS)
    positions = thinned(record, np.arange(record.draws.n_draws), n_draws)
    chosen = [column[name] for name in names]
    loadings = record.flat(parts[0], positions)[:, :, chosen]
    rate = (loadings**2).sum(axis=1)
    if parts[1] in record.draws.values:
        rate += record.flat(parts[1], positions)[:, chosen] ** 2
    with np.errstate(invalid="ignore"):  # A trait that loads on nothing has no correlations.
        unit = np.ascontiguousarray((loadings / np.sqrt(rate)[:, None]).T)
    blocks = []
    step = max(BLOCK // len(loadings), 1)
    for start in range(0, max(len(first), 1), step):
        pairs = slice(start, start + step)
        cosines = np.einsum("pkd,pkd->pd", unit[first[pairs]], unit[second[pairs]])
        blocks.append(of_draws(cosines.clip(-1, 1).T, signs=True))
    labels = {"trait": names_at(names, first), "other": names_at(names, second)}
    return pd.DataFrame(labels | joined(blocks))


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


def _diagnosed(record: Record, name: str, draws: NDArray[Any]) -> Columns:
    rhat: Any
    ess: Any
    if not draws.size:
        rhat = ess = np.empty(0)
    elif name in record.rhat and name in record.ess:
        rhat = record.rhat[name]
        ess = record.ess[name]
    else:
        rhat, ess = rhat_and_ess(draws.reshape(*draws.shape[:2], -1).astype(np.float64))
    estimates = of_draws(end_to_end(draws), signs=True)
    return estimates | {"ess": np.ravel(ess), "r_hat": np.ravel(rhat)}


def _element_names(parameter: Parameter) -> list[str]:
    places = (", ".join(map(str, at)) for at in product(*parameter.axes.values()))
    return [f"{parameter.name}[{at}]" for at in places] if parameter.axes else [parameter.name]
