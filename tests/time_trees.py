"""Trees and sequences drawn by plain code that shares nothing with the sampler."""

from functools import cache
from itertools import combinations, product

import numpy as np
from scipy import linalg, stats

import pystanpfa as pfa
from pystanpfa.data.sequences import Sequences, distance_tree
from pystanpfa.inference.phylogeny.time_tree import TimeTree, as_tree, in_order


def coalescent(rng, n_tips, size=1.0, clock_sd=0.0):
    """A `TimeTree` with log-normal rates. Its inner nodes are numbered at random."""
    n_nodes, now = 2 * n_tips - 1, 0.0
    parent, children = np.full(n_nodes, -1), np.full((n_nodes, 2), -1)
    height, lineages = np.zeros(n_nodes), list(range(n_tips))
    order = n_tips + rng.permutation(n_tips - 1)
    for node in order:
        now += rng.exponential(2 * size / (len(lineages) * (len(lineages) - 1)))
        children[node] = [lineages.pop(rng.integers(len(lineages))) for _ in range(2)]
        parent[children[node]], height[node] = node, now
        lineages.append(node)
    log_sd = np.sqrt(np.log1p(clock_sd**2))
    length = (height[parent] - height) * rng.lognormal(-(log_sd**2) / 2, log_sd, n_nodes)
    scalars = np.array([clock_sd, n_tips - 1.0])
    return TimeTree(parent, children, order, height, length * (parent >= 0), scalars)


@cache
def prior_columns(n_tips, count):
    """The parents and the heights of this many trees, from the coalescent of size 1."""
    rng = np.random.default_rng(0)
    drawn = zip(*(in_order(coalescent(rng, n_tips)) for _ in range(count)), strict=True)
    return dict(zip(("parents", "heights"), map(np.array, drawn), strict=True))


def named(tree):
    return as_tree(*in_order(tree), tuple(f"t{tip}" for tip in range(len(tree.order) + 1)))


def generator(exchanges, frequencies):
    rates = np.zeros((4, 4))
    for (i, j), rate in zip(combinations(range(4), 2), exchanges, strict=True):
        rates[i, j], rates[j, i] = rate * frequencies[j], rate * frequencies[i]
    rates -= np.diag(rates.sum(axis=1))
    return rates / -(np.diag(rates) @ frequencies)


def site_rates(shape, count):
    rates = stats.gamma(shape).ppf((np.arange(count) + 0.5) / count)
    return rates / rates.mean()


def brute_force(states, tree, exchanges, frequencies, rates):
    """The log-likelihood, as a sum over every base at every node."""
    q, n_tips = generator(exchanges, frequencies), len(states)
    total = np.zeros(states.shape[1])
    for rate in rates:
        chances = [linalg.expm(q * rate * length) for length in tree.length]
        for inner in product(range(4), repeat=n_tips - 1):
            base = dict(enumerate(inner, n_tips))
            term = np.full(len(total), frequencies[base[tree.order[-1]]] / len(rates))
            for node, above in enumerate(tree.parent):
                if node < n_tips:
                    term *= ((states[node, :, None] >> np.arange(4)) & 1) @ chances[node][
                        base[above]
                    ]
                elif above >= 0:
                    term *= chances[node][base[above], base[node]]
            total += term
    return np.log(total).sum()


def evolved(rng, tree, n_sites, exchanges=(1, 4, 1, 1, 4, 1), frequencies=(0.25,) * 4, rates=(1,)):
    """The tips' sequences, as `Sequences.states`."""
    q, kind = generator(exchanges, np.array(frequencies)), rng.integers(len(rates), size=n_sites)
    bases = np.zeros((len(tree.parent), n_sites), int)
    bases[tree.order[-1]] = rng.choice(4, n_sites, p=frequencies)
    for above in tree.order[::-1]:
        for node in tree.children[above]:
            chances = np.array([linalg.expm(q * rate * tree.length[node]) for rate in rates])
            below = chances[kind, bases[above]].cumsum(axis=1)[:, :3]
            bases[node] = (rng.random((n_sites, 1)) > below).sum(axis=1)
    return 1 << bases[: len(tree.order) + 1]


def data_of(values, states, **others):
    sequences = Sequences(states)
    tree = distance_tree(sequences.distances, [f"t{tip}" for tip in range(len(states))])
    return pfa.Data.from_arrays(values, tree, sequences=sequences, **others)


def covariance(tree):
    """Of Brownian motion on the tree divided by its height."""
    n_tips = len(tree.order) + 1
    below, shared = {tip: [tip] for tip in range(n_tips)}, np.eye(n_tips)
    for node in tree.order:
        a, b = (below[child] for child in tree.children[node])
        depth = 1 - tree.height[node] / tree.height.max()
        shared[np.ix_(a, b)] = shared[np.ix_(b, a)] = depth
        below[node] = a + b
    return shared
