"""Tables of the branches' rates, and of one clade's against the rest of the tree."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..base.arrays import Floats, Ints
from ..data.tree import Tree
from ..errors import InputError
from ..storage.record import Record
from .estimates import PROB, Columns, checked_prob, tail_of
from .latent import names_at
from .rates_draws import naming_tips, rate_draws


class RateMethods:
    """A part of `Fit`."""

    _record: Record

    def rates(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each branch's rate of evolution, over the mean rate of the tree.

        A branch ends at the last common ancestor of `tip_a` and `tip_b`, which is the `node` of
        `ancestral`. Read the `median`, because a rate's mean grows with its uncertainty.
        `p_faster` is the chance that the rate is above 1. A branch of length 0 has no rate. With
        a sample of trees, the branches are the first tree's, each over the trees that have its
        clade, and `support` is their share.

        Args:
            prob: The probability of the central intervals.

        Raises:
            InputError: If the fit has one rate on every branch.

        Examples:
            >>> brief = {"chains": 2, "warmup": 20, "draws": 20}  # far too short for real use
            >>> varied = pfa.fit(data, n_factors=1, branch_rates="vary", seed=1, **brief)
            >>> fastest = varied.rates().nlargest(3, "median")
            >>> fastest.columns.tolist()[:7]
            ['tip_a', 'tip_b', 'n_tips', 'mean', 'lower', 'upper', 'median']
        """
        return rates_table(self._record, prob)

    def rate_ratio(self, tips: Iterable[str], *, prob: float = PROB) -> pd.DataFrame:
        """The rate of a clade over that of the rest of the tree, as one row.

        The clade is all that descends from the last common ancestor of the tips, with its stem.
        Each side's rate is the mean over its branches, weighted by their lengths. One jump or
        wrong row can dominate such a mean, so the columns `typical`, `typical_lower` and
        `typical_upper` give the ratio of the geometric means too. With a sample of trees, the
        clade is the first tree's, over the trees that have it, and `support` is their share.

        Args:
            tips: Two tips that span the clade are enough. One tip gives its own branch.
            prob: The probability of the central intervals.

        Raises:
            InputError: If the fit has one rate on every branch, or the clade is the whole tree.

        Examples:
            >>> brief = {"chains": 2, "warmup": 20, "draws": 20}  # far too short for real use
            >>> varied = pfa.fit(data, n_factors=1, branch_rates="vary", seed=1, **brief)
            >>> branch = varied.rates().query("n_tips >= 5").iloc[0]
            >>> ratio = varied.rate_ratio([branch["tip_a"], branch["tip_b"]], prob=0.9)
            >>> bool(ratio["n_tips"].item() == branch["n_tips"])
            True
        """
        rate_draws(self._record)
        if not isinstance(tips, Iterable):
            raise InputError(f"tips is {tips!r}. Give the names of tips that span the clade.")
        names = [tips] if isinstance(tips, str) else [str(name) for name in tips]
        return ratio_table(self._record, self._record.data.tree.common_ancestor(names), prob)


def rates_table(record: Record, prob: float = PROB) -> pd.DataFrame:
    """One row for the branch above each node but the root."""
    draws = rate_draws(record)
    nodes = np.arange(draws.tree.n_nodes - 1)
    estimates = _of_known(np.exp(draws.of_branches()[:-1]), prob)
    table = pd.DataFrame(clade_labels(draws.tree, nodes) | estimates | {"node": nodes})
    return table.assign(support=draws.support[:-1]) if len(record.data.trees) > 1 else table


def ratio_table(record: Record, node: int, prob: float = PROB) -> pd.DataFrame:
    """The one row for this node's clade."""
    draws = rate_draws(record)
    tree = draws.tree
    if tree.clade_sizes[node] == tree.n_tips:
        raise InputError(
            "the last common ancestor of these tips is the root, so no other branches are left to "
            "compare their clade with. Name tips of a smaller clade."
        )
    arithmetic, geometric = draws.ratios(node)
    if not len(arithmetic):
        raise InputError(
            "the branches of this clade, or all the others, have length 0, and so have no rate. "
            "Name the tips of another clade."
        )
    typical = _of_known(geometric[None], prob)
    table = pd.DataFrame(clade_labels(tree, np.array([node])) | _of_known(arithmetic[None], prob))
    table = table.assign(
        typical=typical["median"], typical_lower=typical["lower"], typical_upper=typical["upper"]
    )
    return table.assign(support=draws.support[node]) if len(record.data.trees) > 1 else table


def clade_labels(tree: Tree, nodes: Ints) -> dict[str, np.ndarray]:
    names = names_at(tree.tip_names, naming_tips(tree)[nodes])
    return {"tip_a": names[:, 0], "tip_b": names[:, 1], "n_tips": tree.clade_sizes[nodes]}


def _of_known(ratios: Floats, prob: float) -> Columns:
    """Summarise (quantity, draw), leaving out the draws that are NaN.

    The intervals are central, so that the inverse of a ratio has the inverse interval.
    """
    tail = tail_of(checked_prob(prob))
    ordered = np.sort(ratios, axis=1)
    known = np.count_nonzero(~np.isnan(ordered), axis=1)
    last = np.maximum(known - 1, 0)
    rows = np.arange(len(ordered))

    def quantile(share: float) -> Floats:
        # NumPy's nanquantile would loop over the rows in Python.
        below = (share * last).astype(np.int64)
        low = ordered[rows, below]
        high = ordered[rows, np.minimum(below + 1, last)]
        return low + (high - low) * (share * last - below)

    count = np.where(known, known, np.nan)
    return {
        "mean": np.nansum(ordered, axis=1) / count,
        "lower": quantile(tail),
        "upper": quantile(1 - tail),
        "median": quantile(0.5),
        "p_faster": (ordered > 1).sum(axis=1) / count,
    }
