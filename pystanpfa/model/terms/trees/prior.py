"""The log prior of an inferred tree, and of the parameters of the sequences' model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from ....base.arrays import Floats
from ....data import Data
from ....data.tree import Tree
from .phylogeny import LOG_BIRTH_RATE, LOG_KAPPA, MEAN_CLOCK_SD, MEAN_GAMMA_SHAPE, Phylogeny

# The sampler's statistic that holds the log density of the branches' rates, given their sd. The
# rates themselves are not kept.
RATES_LOG_PRIOR = "branch_rates_log_prior"


def phylogeny_log_prior(
    phylogeny: Phylogeny, data: Data, values: Mapping[str, Any]
) -> dict[str, Floats]:
    """Each parameter's log prior density (chain, draw), up to a constant and with no Jacobian.

    That of "tree" is of its shape and its nodes' heights, given the population size or the birth
    rate. The rates of a relaxed clock are not among the values: see `RATES_LOG_PRIOR`.
    """
    terms = {"tree": _tree(phylogeny, data, values)}
    # The Dirichlet priors are flat.
    terms["base_frequencies"] = np.zeros(values["tree"].shape)
    if phylogeny.substitution == "hky":
        terms["kappa"] = _log_normal(values["kappa"], *LOG_KAPPA)
    else:
        terms["exchange_rates"] = np.zeros(values["tree"].shape)
    if phylogeny.gamma_categories > 1:
        terms["gamma_shape"] = stats.expon.logpdf(values["gamma_shape"], scale=MEAN_GAMMA_SHAPE)
    if phylogeny.is_relaxed:
        terms["clock_sd"] = stats.expon.logpdf(values["clock_sd"], scale=MEAN_CLOCK_SD)
    if phylogeny.tree_prior == "yule":
        terms["birth_rate"] = _log_normal(values["birth_rate"], *LOG_BIRTH_RATE)
    elif phylogeny.population_size is None:
        terms["population_size"] = -np.log(values["population_size"])
    return terms


def _tree(phylogeny: Phylogeny, data: Data, values: Mapping[str, Any]) -> Floats:
    trees = [data.trees[int(index)] for index in values["tree"].flat]
    if phylogeny.tree_prior == "yule":
        rate = values["birth_rate"]
        waiting = [tree.branch_lengths.sum() for tree in trees]
    else:
        rate = 1 / (phylogeny.population_size or values["population_size"])
        waiting = [_time_of_pairs(tree) for tree in trees]
    return (data.n_taxa - 1) * np.log(rate) - rate * np.reshape(waiting, values["tree"].shape)


def _time_of_pairs(tree: Tree) -> float:
    """Summed over every pair of lineages. The k-th oldest node ends k of those pairs."""
    oldest_first = tree.height - np.sort(tree.depths[tree.n_tips :])
    return float(oldest_first @ np.arange(1, tree.n_tips))


def _log_normal(value: Floats, log_mean: float, log_sd: float) -> Floats:
    return stats.lognorm.logpdf(value, log_sd, scale=np.exp(log_mean))
