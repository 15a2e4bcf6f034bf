"""A fit's tidy tables as the arrays that figures and files need."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..base.arrays import Bools, Floats
from ..base.prose import joined
from ..errors import InputError
from ..model.terms.shared_noise.term import NOISE_LOADINGS
from ..results.posterior import Posterior
from ..results.rates import rates_table

ESTIMATES = ("mean", "lower", "upper")
# With more traits there are too many pairs to write. `Fit.correlations` still gives chosen ones.
MOST_CORRELATED_TRAITS = 100


def as_matrices(
    table: pd.DataFrame, rows: tuple[str, Sequence[Any]], columns: tuple[str, Sequence[Any]]
) -> dict[str, Floats]:
    """Each float column of a long table as a matrix. Each axis is a column's name and values."""
    i, j = (pd.Index(list(order)).get_indexer(table[name]) for name, order in (rows, columns))
    found = (i >= 0) & (j >= 0)
    matrices = {}
    for name in table.select_dtypes("float").columns:
        matrices[name] = np.full((len(rows[1]), len(columns[1])), np.nan)
        matrices[name][i[found], j[found]] = table[name].to_numpy()[found]
    return matrices


def all_factors(fit: Posterior) -> list[int]:
    return list(range(1, fit.model.n_factors + 1))


def shown_factors(fit: Posterior) -> list[int]:
    """All the factors or, if their number was learned, those in effect.

    The matrices below keep a place for every factor, with NaN for those that are not shown.
    """
    return list(fit._cache.shown_factors)


def chosen_factors(fit: Posterior, factors: int | Iterable[int] | None) -> list[int]:
    """The factors that a user asked for, numbered from 1; all that are shown by default."""
    if not (valid := shown_factors(fit)) and fit.model.n_factors:
        raise InputError(
            "this fit has no factor in effect, so there is none to draw. Use plot_correlations() "
            "or plot_variance()."
        )
    if not valid:
        raise InputError(
            "this fit has no factors to draw. Use plot_variance(), or fit with 1 factor or more."
        )
    if factors is None:
        return valid
    chosen = list(factors) if isinstance(factors, Iterable) else [factors]
    if not chosen or not all(isinstance(k, Integral) and k in valid for k in chosen):
        cure = f"numbers from 1 to {len(valid)}"
        if fit.model.learns_factors:
            cure = f"factors that are in effect: {joined([str(k) for k in valid], 'or')}"
        raise InputError(f"factors is {factors!r}. Give {cure}.")
    return list(dict.fromkeys(map(int, chosen)))


def loadings(fit: Posterior, scale: str) -> dict[str, Floats]:
    """The loadings' estimates, each as a matrix of factors by traits."""
    return as_matrices(
        fit.loadings(scale=scale), ("factor", all_factors(fit)), ("trait", fit.data.trait_names)
    )


def tip_factors(fit: Posterior) -> dict[str, Floats]:
    """The factors' estimates at the tips, each as a matrix of taxa by factors."""
    return as_matrices(fit.factors(), ("taxon", fit.data.taxa), ("factor", all_factors(fit)))


def node_factors(fit: Posterior) -> dict[str, Floats]:
    """The factors' estimates at all nodes, each as a matrix of nodes by factors, tips first."""
    tree = fit.data.tree
    tips = tip_factors(fit)
    table = fit.ancestral(traits=False)
    names = [str(k) for k in all_factors(fit)]
    inner = as_matrices(table, ("node", range(tree.n_tips, tree.n_nodes)), ("name", names))
    return {name: np.vstack([tips[name], inner[name]]) for name in ESTIMATES}


def branch_rates(fit: Posterior) -> dict[str, Floats]:
    """The estimates of the rate above each node. NaN at the root, and where there is no length."""
    table = rates_table(fit._record)
    return {x: np.append(table[x], np.nan) for x in ("median", "lower", "upper", "p_faster")}


def shares(fit: Posterior, measure: str) -> dict[str, Floats]:
    """The estimates of one measure, with one value per factor or else one per trait."""
    table = fit.variance_shares()
    table = table[table["measure"] == measure]
    of_factors = measure in ("heritable", "total", "rate")
    rows = ("factor", all_factors(fit)) if of_factors else ("trait", fit.data.trait_names)
    return {name: x[:, 0] for name, x in as_matrices(table, rows, ("measure", [measure])).items()}


def draws(fit: Posterior, name: str) -> Floats:
    """A parameter's draws: (chain, draw, ...)."""
    return np.asarray(fit.draws["posterior"][name], dtype=np.float64)


def divergences(fit: Posterior) -> Bools:
    """Chains by draws: which transitions diverged. Only NUTS has any."""
    if "sample_stats" in fit.draws.children and "diverging" in fit.draws["sample_stats"]:
        return np.asarray(fit.draws["sample_stats"]["diverging"].values, dtype=bool)
    return np.zeros(draws(fit, "precision").shape[:2], dtype=bool)


def has_parameter(fit: Posterior, name: str) -> bool:
    """Whether the fit's model has this parameter."""
    return name in fit.model.parameters(fit.data)


def has_factors(fit: Posterior) -> bool:
    """Whether there is any to show."""
    return bool(shown_factors(fit))


def has_rates(fit: Posterior) -> bool:
    return fit.model.has_rates and fit._record.draws.log_rates is not None


def has_shared_noise(fit: Posterior) -> bool:
    """Whether the built-in term has any factor. A user's term may have the same parameter."""
    return bool(fit.model.shared_noise) and fit.model.parameters(fit.data)[NOISE_LOADINGS].size > 0


def leads_with_correlations(fit: Posterior) -> bool:
    """Whether its factors do not show all its correlations, so that those get a section."""
    return has_shared_noise(fit) or (fit.model.learns_factors and fit.data.n_traits > 1)


def has_few_pairs(fit: Posterior) -> bool:
    """Whether there are pairs of traits, and few enough to write."""
    return 1 < fit.data.n_traits <= MOST_CORRELATED_TRAITS


def has_covariates(fit: Posterior) -> bool:
    return bool(fit.data.covariates)


def source_of_means(fit: Posterior) -> str:
    """What the share called "covariates" comes from. Empty if the model has no such share."""
    if not fit._record.form.has_mean:
        return ""
    if not fit.model.terms:
        return "the covariates"
    return "the covariates and added means" if fit.data.covariates else "the added means"


def title_of_means(fit: Posterior) -> str:
    return source_of_means(fit).removeprefix("the ").capitalize()


def has_individuals(fit: Posterior) -> bool:
    return bool(fit.data.individuals)


def has_sequences(fit: Posterior) -> bool:
    return bool(fit.data.sequences)


def has_selection(fit: Posterior) -> bool:
    return fit.selection is not None


def has_process(fit: Posterior) -> bool:
    """Whether a built-in process's parameter was sampled."""
    return fit.model.process.parameter in fit.draws["posterior"].data_vars


def worst_diagnostics(fit: Posterior) -> tuple[float, float]:
    """The largest R-hat and the least bulk ESS of all that is judged. NaN with too few draws."""
    summary = fit.summary()
    judged = summary[summary["judged"]]
    rhat = float(judged["r_hat"].max())
    ess = float(judged["ess"].min())
    if in_place := fit._record.unjudged:
        return float(np.fmax(rhat, in_place.r_hat)), float(np.fmin(ess, in_place.ess))
    return rhat, ess


def effective_factors(fit: Posterior) -> list[int]:
    """The factors that `Fit.n_effective_factors` counts."""
    table = fit.identification()
    return table["factor"][table["in_effect"]].tolist()


def clear_loadings(fit: Posterior, scale: str) -> Bools:
    """Factors by traits: true where an effective factor's interval excludes zero."""
    values = loadings(fit, scale)
    in_effect = np.isin(all_factors(fit), effective_factors(fit))
    return ((values["lower"] > 0) | (values["upper"] < 0)) & in_effect[:, None]


def coefficients(fit: Posterior) -> dict[str, Floats]:
    """The effects' estimates, each as a matrix of covariates by traits. NaN where one is fixed."""
    axes = ("covariate", fit.data.design.names), ("trait", fit.data.trait_names)
    return as_matrices(fit.coefficients(), *axes)


def most_affected(fit: Posterior, order: Sequence[int], most: int) -> list[int]:
    """At most this many of these traits, in their order: those with the clearest effects."""
    values = coefficients(fit)
    clarity = np.nan_to_num(np.abs(values["mean"]) / values["sd"]).max(axis=0)
    chosen = set(np.argsort(-clarity, kind="stable")[:most].tolist())
    return [j for j in order if j in chosen]


def has_within_correlations(fit: Posterior) -> bool:
    """Whether the model lets individuals' traits be correlated, and the pairs are few enough."""
    within = fit.model.parameters(fit.data).get("within_loadings")
    has_factors = within is not None and within.shape[0] > 0
    return has_factors and fit.data.n_traits <= MOST_CORRELATED_TRAITS


def n_trees_used(fit: Posterior) -> int:
    """How many trees of a sample have a draw."""
    return int((fit.tree_weights()["weight"] > 0).sum())
