"""The branches' rates of simulated data."""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..data.tree import Tree
from ..errors import InputError
from .arguments import finite_array
from .trees import brownian

_CLADE_SD = 1.0
_BRANCH_SD = 0.5


class Rates(NamedTuple):
    """The rate above each node, and the two sds with which they were drawn, if they were."""

    of_nodes: Floats
    clade_sd: float | None = None
    branch_sd: float | None = None


def rates_on(
    tree: Tree, given: Any, clade_sd: Any, branch_sd: Any, rng: np.random.Generator
) -> Rates:
    """Those given, or else drawn. Their mean, weighted by branch length, is 1."""
    if given is None:
        clade_sd = _checked_sd("rate_clade_sd", _CLADE_SD if clade_sd is None else clade_sd)
        branch_sd = _checked_sd("rate_branch_sd", _BRANCH_SD if branch_sd is None else branch_sd)
        of_clades = brownian(tree, rng.normal(size=(tree.n_nodes, 1)))[:, 0]
        logs = clade_sd * of_clades + branch_sd * rng.normal(size=tree.n_nodes)
        return Rates(_relative(tree, logs), clade_sd, branch_sd)
    if clade_sd is not None or branch_sd is not None:
        raise InputError(
            "rate_clade_sd and rate_branch_sd say how to draw the rates, which rates gives. "
            "Drop one or the other."
        )
    rates = finite_array("rates", given)
    if rates.shape != (tree.n_nodes,) or (rates <= 0).any():
        raise InputError(
            f"rates must be {tree.n_nodes:,} numbers above 0: one for the branch above each node "
            "of the tree, once any nodes with one child are joined."
        )
    return Rates(_relative(tree, np.log(rates)))


def _checked_sd(name: str, given: Any) -> float:
    sd = finite_array(name, given)
    if sd.size != 1 or sd.item() < 0:
        raise InputError(f"{name} is {given!r}. Give one number, 0 or more.")
    return float(sd.item())


def _relative(tree: Tree, log_rates: Floats) -> Floats:
    """A branch of length 0 has no rate, and holds 1."""
    has_rate = tree.branch_lengths > 0
    found = np.exp(log_rates[has_rate] - log_rates[has_rate].max())
    rates = np.ones(tree.n_nodes)
    rates[has_rate] = found / np.average(found, weights=tree.branch_lengths[has_rate])
    return rates
