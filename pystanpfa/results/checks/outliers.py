"""Taxa and branches whose change is more than the mixed model allows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ...base.arrays import Bools, Floats, Ints
from ...base.prose import counted
from ...data import Data
from ...data.tree import Tree
from .completions import Completion
from .result import FALSE_ALARMS, CheckResult
from .shifts import add_squares, shift_scores

MOST_NAMED = 10
LIMIT = 1.0
# Drawn factors have no noise. Giving them a little keeps tips at no distance apart.
_FACTOR_RATE = 1e6
# Below this sum of squares, no p-value rounds to 0.
_FAR_TAIL = 1400.0


@dataclass(frozen=True, eq=False)
class _Columns:
    """One draw's factors and residuals. Under the model they are independent of each other."""

    tree: int
    variance: Floats
    pull: Floats
    values: Floats
    rates: Floats
    weights: Floats

    @classmethod
    def of(cls, state: Completion) -> "_Columns":
        gaussian = state.gaussian
        factors = state.tip_factors
        own_sd = gaussian.own_sd
        assert own_sd is not None
        values = [state.residuals.values * np.sqrt(gaussian.precision), factors * _FACTOR_RATE**0.5]
        rates = [own_sd**2 * gaussian.precision, np.full(factors.shape[1], _FACTOR_RATE)]
        variance = gaussian.branches.variance[:, 0].copy()
        pull = gaussian.branches.pull[:, 0].copy()
        weights = np.ones((len(factors), len(gaussian.precision) + factors.shape[1]))
        weights[:, : len(gaussian.precision)] = state.cells.weights(gaussian.precision)
        return cls(
            gaussian.draw.tree, variance, pull, np.hstack(values), np.concatenate(rates), weights
        )


class Outliers:
    """Keeps what the search needs of each draw, because it passes over them several times."""

    def __init__(self, data: Data) -> None:
        self._data = data

    def measure(self, state: Completion) -> _Columns:
        return _Columns.of(state)

    def results(self, measures: list[_Columns]) -> list[CheckResult]:
        """From `measure` of every draw."""
        return _Search(self._data, measures).results()


class _Search:
    """Finds the most surprising branch, frees it, and looks again, until none is surprising.

    A taxon is the branch that leads to it. One wild value also makes its neighbours look odd,
    which is why they are judged only once it has been freed.
    """

    def __init__(self, data: Data, draws: list[_Columns]) -> None:
        self._data = data
        self._draws = draws
        used = sorted({draw.tree for draw in self._draws})
        self._clades = dict(zip(used, _numbered([data.trees[i] for i in used]), strict=True))
        self._n_clades = 1 + max(int(numbers.max()) for numbers in self._clades.values())

    def results(self) -> list[CheckResult]:
        """A row for each outlier, and for the most surprising taxon and branch of the rest."""
        is_tip = np.arange(self._n_clades) < self._data.n_taxa
        freed = np.zeros(self._n_clades, dtype=bool)
        found: list[CheckResult] = []
        while len(found) < MOST_NAMED:
            size, trait, p_value = self._surprises(freed)
            # P-values far in the tail all round to 0.
            order = np.lexsort((-size, p_value))
            if p_value[order[0]] >= FALSE_ALARMS or size[order[0]] <= LIMIT:
                rest = (order[(is_tip[order] == tips) & (size[order] > 0)] for tips in (1, 0))
                return found + [self._row(x[0], size, trait, p_value) for x in rest if len(x)]
            found.append(self._row(order[0], size, trait, p_value))
            freed[order[0]] = True
        return found

    def _surprises(self, freed: Bools) -> tuple[Floats, Ints, Floats]:
        """Each clade's shift in sds, its one odd trait or -1, and its p-value among all clades.

        They are right for the most surprising taxon and branch. Other p-values may be too large.
        """
        n_traits = self._data.n_traits
        squares = np.zeros((self._n_clades, len(self._draws[0].rates)))
        informed = np.zeros(squares.shape, dtype=bool)
        for draw in self._draws:
            clades = self._clades[draw.tree]
            parent = self._data.trees[draw.tree].parent.copy()
            variance = np.where(freed[clades], np.inf, draw.variance)
            scores = shift_scores(
                parent, variance, draw.pull, draw.weights, draw.values, draw.rates
            )
            # A tree that lacks a clade counts as no surprise there.
            add_squares(scores, clades, squares, informed)
        squares /= len(self._draws)
        # Three ways to be odd: in one trait, along the factors, and a little in everything.
        own = squares[:, :n_traits]
        shared = squares[:, n_traits:]
        sums = np.array([own.max(axis=1), shared.sum(axis=1), squares.sum(axis=1)])
        counts = [informed[:, n_traits:].sum(axis=1), informed.sum(axis=1)]
        degrees = np.maximum([np.ones(self._n_clades, int), *counts], 1)
        p_values = np.full(sums.shape, np.inf)
        leads = _may_lead(sums, degrees, self._data.n_taxa)
        p_values[leads] = chdtrc(degrees[leads], sums[leads])
        p_values[0] *= n_traits
        way = p_values.argmin(axis=0)
        clade = np.arange(self._n_clades)
        trait = np.where(way == 0, own.argmax(axis=1), -1)
        n_tests = len(p_values) * self._data.tree.n_nodes
        return np.sqrt(sums / degrees)[way, clade], trait, p_values[way, clade] * n_tests

    def _row(self, clade: int, size: Floats, trait: Ints, p_value: Floats) -> CheckResult:
        name = self._data.trait_names[trait[clade]] if trait[clade] >= 0 else ""
        chance = np.minimum(p_value[[clade]], 1)
        row = CheckResult("taxon", LIMIT, [name], size[[clade]], chance, is_adjusted=True)
        if clade < self._data.n_taxa:
            return replace(row, places=[self._data.taxa[clade]])
        index, numbers = next(item for item in self._clades.items() if clade in item[1])
        place = _clade_name(self._data.trees[index], int(np.argmax(numbers == clade)))
        return replace(row, check="branch", places=[place])


def _may_lead(sums: Floats, degrees: Ints, n_tips: int) -> Bools:
    """Which of (way, clade) can have the least p-value of the taxa, or of the other branches.

    P-values are costly, and among sums with the same degrees the largest has the least.
    """
    kind = 2 * np.arange(len(sums))[:, None] + (np.arange(sums.shape[1]) < n_tips)
    group = 2 * len(sums) * degrees + kind
    largest = np.zeros(group.max() + 1)
    np.maximum.at(largest, group.ravel(), sums.ravel())
    return sums >= np.minimum(largest, _FAR_TAIL)[group]


def _numbered(trees: list[Tree]) -> list[Ints]:
    """A number for each node of each tree, which nodes share if they have the same tips."""
    if len(trees) == 1:
        return [np.arange(trees[0].n_nodes)]
    # Random labels make a sum stand for a set of tips.
    labels = np.random.default_rng(0).integers(2**62, size=trees[0].n_tips).tolist()
    numbers: dict[int, int] = {}
    numbered = []
    for tree in trees:
        sums = labels + [0] * (tree.n_nodes - tree.n_tips)
        for node, parent in enumerate(tree.parent[:-1].tolist()):
            sums[parent] += sums[node]
        numbered.append(np.array([numbers.setdefault(total, len(numbers)) for total in sums]))
    return numbered


def _clade_name(tree: Tree, node: int) -> str:
    """Two tips whose common ancestor is the node, and the number of tips below it."""
    ends = []
    for side in (0, -1):
        tip = node
        while tip >= tree.n_tips:
            tip = tree.children[tip][side]
        ends.append(tree.tip_names[tip])
    size = counted(int(tree.clade_sizes[node]), "taxon", "taxa")
    return f'the common ancestor of "{ends[0]}" and "{ends[1]}" ({size})'
