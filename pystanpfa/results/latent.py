"""Tables of what was not measured: factors, ancestors and missing cells."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..base.arrays import Bools, Floats, Ints
from ..data import Trait
from ..data.ancestry import is_clade, shared_clades
from ..data.tree import Tree
from ..storage.record import Record
from .categories import shared_out
from .estimates import PROB, Columns, joined, of_lognormals, of_normals, tail_of
from .moments import NodeMoments, ancestor_moments

_ESTIMATES = ("mean", "sd", "lower", "upper")


def factors_table(record: Record, moments: NodeMoments, prob: float = PROB) -> pd.DataFrame:
    """Each taxon's factors."""
    data = record.data
    k = len(moments.factors)
    labels = {
        "taxon": names_at(data.taxa, np.repeat(np.arange(data.n_taxa), k)),
        "factor": np.tile(moments.factors + 1, data.n_taxa),
    }
    tips = np.arange(data.n_taxa)
    return pd.DataFrame(labels | _factor_estimates(record, moments, tips, prob))


def ancestral_table(
    record: Record, moments: NodeMoments, nodes: Ints, with_traits: bool, prob: float = PROB
) -> pd.DataFrame:
    """The factors at these nodes, and the traits that they imply."""
    data = record.data
    k = len(moments.factors)
    columns = _factor_estimates(record, moments, nodes, prob)
    names = [str(factor + 1) for factor in moments.factors.tolist()]
    if with_traits:
        names += data.trait_names
        wanted = np.ones((len(nodes), data.n_traits), dtype=bool)
        traits = _trait_estimates(record, moments, nodes, wanted, prob, residual=False)
        columns = {
            name: np.hstack(
                [columns[name].reshape(len(nodes), k), traits[name].reshape(wanted.shape)]
            )
            for name in columns
        }
    quantity = np.tile(np.arange(len(names)), len(nodes))
    labels = {
        "node": np.repeat(nodes, len(names)),
        "kind": names_at(("factor", "trait"), (quantity >= k).astype(np.int64)),
        "name": names_at(names, quantity),
    }
    table = pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})
    if len(data.trees) > 1:
        table["support"] = node_support(record)[table["node"]]
    return table


def common_ancestor_table(
    record: Record, tips: Sequence[str], factors: Sequence[int], with_traits: bool, prob: float
) -> pd.DataFrame:
    """The same for the tips' common ancestor, in whichever tree of a sample each draw is on."""
    node = record.data.tree.common_ancestor(tips)
    moments = ancestor_moments(record, tips, factors)
    table = ancestral_table(record, moments, np.arange(1), with_traits, prob)
    return table.assign(node=node, support=_support(record, partial(is_clade, tips=tips)))


def common_ancestor_levels(record: Record, tips: Sequence[str]) -> pd.DataFrame:
    """The probability of each level at that ancestor."""
    node = record.data.tree.common_ancestor(tips)
    wanted = np.ones((1, record.data.n_traits), dtype=bool)
    table = levels_table(record, ancestor_moments(record, tips), np.arange(1), wanted)
    return table.assign(node=node)


def imputed_table(
    record: Record, moments: NodeMoments, taxa: Sequence[str], wanted: Bools, prob: float = PROB
) -> pd.DataFrame:
    """Predictions of the wanted cells. Row i of `wanted` is taxon i and node i of the moments."""
    data = record.data
    nodes = np.arange(len(taxa))
    rows, columns = np.nonzero(wanted)
    estimates = {x: np.full(len(rows), np.nan) for x in (*_ESTIMATES, "probability", "median")}
    continuous = _trait_estimates(
        record, moments, nodes, wanted & ~data.discrete, prob, residual=True
    )
    for name, values in continuous.items():
        estimates[name][~data.discrete[columns]] = values
    likeliest = np.full(len(rows), None, dtype=object)
    for j, chances in _discrete_chances(record, moments, nodes, wanted):
        for name, values in _level_estimates(data.traits[j], chances, prob).items():
            estimates[name][columns == j] = values
        likeliest[columns == j] = names_at(data.traits[j].levels, chances.argmax(axis=1))
    probability = estimates.pop("probability")
    median = estimates.pop("median")
    labels = {"taxon": names_at(taxa, rows), "trait": names_at(data.trait_names, columns)}
    table = pd.DataFrame(labels | estimates)
    if data.discrete.any():
        table = table.assign(level=likeliest, probability=probability)
    return table.assign(median=median)


def levels_table(record: Record, moments: NodeMoments, nodes: Ints, wanted: Bools) -> pd.DataFrame:
    """The probability of each level, for the discrete ones among the wanted (node, trait) cells."""
    parts = []
    for j, chances in _discrete_chances(record, moments, nodes, wanted):
        trait = record.data.traits[j]
        chosen = nodes[wanted[:, j]]
        part = {
            "node": np.repeat(chosen, len(trait.levels)),
            "trait": trait.name,
            "level": names_at(trait.levels, np.tile(np.arange(len(trait.levels)), len(chosen))),
            "probability": chances.ravel(),
        }
        parts.append(pd.DataFrame(part))
    if not parts:
        return pd.DataFrame({"node": nodes[:0], "trait": [], "level": [], "probability": []})
    return pd.concat(parts).sort_values("node", kind="stable", ignore_index=True)


def taxon_levels_table(
    record: Record, moments: NodeMoments, taxa: Sequence[str], wanted: Bools
) -> pd.DataFrame:
    """The same for the cells of `imputed_table`."""
    table = levels_table(record, moments, np.arange(len(taxa)), wanted)
    table.insert(0, "taxon", names_at(taxa, table.pop("node").to_numpy()))
    return table


def names_at(names: Sequence[str], index: Ints) -> np.ndarray:
    """The names at these positions, as objects: NumPy's own strings would trim some."""
    return np.array(names, dtype=object)[index]


def _factor_estimates(record: Record, moments: NodeMoments, nodes: Ints, prob: float) -> Columns:
    blocks = moments.factor_normals(record, nodes)
    return joined([of_normals(*block, prob=prob) for block in blocks])


def _trait_estimates(
    record: Record, moments: NodeMoments, nodes: Ints, wanted: Bools, prob: float, *, residual: bool
) -> Columns:
    """The wanted cells in the user's units, row by row. With their noise, they get a median."""
    traits = record.data.traits
    center, scale = np.array([(trait.center, trait.scale) for trait in traits]).T
    logged = np.array([trait.log for trait in traits])
    cells = np.flatnonzero(wanted)
    names = (*_ESTIMATES, "median") if residual else _ESTIMATES
    estimates = {name: np.empty(len(cells)) for name in names}
    for summarise, these in ((of_normals, ~logged), (of_lognormals, logged)):
        blocks = moments.trait_normals(record, nodes, wanted & these, with_noise=residual)
        for rows, j, mean, variance in blocks:
            places = np.searchsorted(cells, rows * len(traits) + j)
            block = summarise(
                mean * scale[j] + center[j], variance * scale[j] ** 2, median=residual, prob=prob
            )
            for name, values in block.items():
                estimates[name][places] = values
    return estimates


def _discrete_chances(
    record: Record, moments: NodeMoments, nodes: Ints, wanted: Bools
) -> Iterator[tuple[int, Floats]]:
    """Each discrete trait's position, and the chances (node, level) of its wanted cells."""
    discrete = np.flatnonzero(record.data.discrete).tolist()
    chances = {j: _level_chances(record, moments, nodes[wanted[:, j]], j) for j in discrete}
    yield from (chances | shared_out(record.data, chances, nodes, wanted)).items()


def _level_chances(record: Record, moments: NodeMoments, nodes: Ints, trait: int) -> Floats:
    """(node, level): the chance that the trait's liability, noise and all, falls in each level."""
    data = record.data
    cuts = cutpoint_draws(record, moments.positions, trait)
    wanted = np.zeros((len(nodes), data.n_traits), dtype=bool)
    wanted[:, trait] = True
    below = np.empty((len(nodes), cuts.shape[1]))
    for rows, _, mean, variance in moments.trait_normals(record, nodes, wanted, with_noise=True):
        sd = np.sqrt(variance)
        for c in range(cuts.shape[1]):
            below[rows, c] = ndtr((cuts[:, c, None] - mean) / sd).mean(axis=0)
    return np.diff(below, axis=1, prepend=0, append=1)


def cutpoint_draws(record: Record, positions: Ints, trait: int) -> Floats:
    """(draw, cut point) of a discrete trait. One that has none of its own is cut at 0."""
    if trait in record.data.cutpoint_slices:
        return record.flat("cutpoints", positions)[:, record.data.cutpoint_slices[trait]]
    return np.zeros((record.draws.n_chains * len(positions), 1))


def _level_estimates(trait: Trait, chances: Floats, prob: float) -> Columns:
    """Summaries of the levels as numbers: their own if they are numbers, otherwise 0, 1, ..."""
    numbers = np.array(trait.numeric_levels() or range(len(trait.levels)), dtype=np.float64)
    order = np.argsort(numbers)
    numbers = numbers[order]
    chances = chances[:, order]
    mean = chances @ numbers
    cumulative = chances.cumsum(axis=1)
    return {
        "mean": mean,
        "sd": np.sqrt((chances * (numbers - mean[:, None]) ** 2).sum(axis=1)),
        "lower": numbers[(cumulative >= tail_of(prob)).argmax(axis=1)],
        "upper": numbers[(cumulative >= 1 - tail_of(prob)).argmax(axis=1)],
        "probability": chances.max(axis=1),
        "median": numbers[(cumulative >= 0.5).argmax(axis=1)],
    }


def node_support(record: Record) -> Floats:
    """The share of draws that have each clade of the first tree. NaN for its tips."""
    tree = record.data.tree
    support = _support(record, partial(shared_clades, tree))
    return np.where(np.arange(tree.n_nodes) < tree.n_tips, np.nan, support)


def _support(record: Record, has_clade: Callable[[Tree], Bools | bool]) -> Floats:
    """The share of draws on a tree that has the clade, or each of several."""
    used, counts = np.unique(record.trees_at(), return_counts=True)
    having = [has_clade(record.data.trees[tree]) for tree in used]
    return np.average(np.array(having), axis=0, weights=counts)
