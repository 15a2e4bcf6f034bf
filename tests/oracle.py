"""The dense formulas, written to be obviously right, and random cases to hold fast code to them."""

import numpy as np
from scipy.stats import multivariate_normal

from pystanpfa.data import Data, Trait
from pystanpfa.data.tree import Tree

TREE_KINDS = ("ultrametric", "uneven", "polytomy", "zero", "ladder", "star")


def random_tree(rng, n_tips, kind="uneven"):
    parent, age, open_nodes = [-1] * n_tips, [0.0] * n_tips, list(range(n_tips))
    while len(open_nodes) > 1:
        n_children = {"polytomy": rng.integers(2, 5), "star": n_tips}.get(kind, 2)
        if kind != "ladder":
            rng.shuffle(open_nodes)
        age.append(max(age) + rng.exponential() / len(open_nodes))
        for _ in range(min(n_children, len(open_nodes))):
            parent[open_nodes.pop()] = len(parent)
        open_nodes.append(len(parent))
        parent.append(-1)
    lengths = np.array(age)[parent] - age
    if kind != "ultrametric":
        lengths = rng.exponential(size=len(parent))
    if kind == "zero":
        lengths[1:][rng.random(len(parent) - 1) < 0.4] = 0
    return Tree.from_parents(parent, lengths, {f"t{i}": i for i in range(n_tips)})


def shared_paths(tree):
    """Shared path lengths between all nodes, in tree heights."""
    above = np.eye(tree.n_nodes)
    for node in range(tree.n_nodes - 2, -1, -1):
        above[node] += above[tree.parent[node]]
    shared = (above * tree.lengths) @ above.T
    return shared / shared.max()


def node_covariance(tree, process="bm", value=None, root_precision=0.001):
    """One factor's covariance between all nodes. The tips come first."""
    shared = shared_paths(tree)
    depth = np.diag(shared)
    if process == "ou":
        alpha = np.log(2) / value
        distance = depth[:, None] + depth - 2 * shared
        shared = np.exp(-alpha * distance) * np.expm1(-2 * alpha * shared) / np.expm1(-2 * alpha)
    elif process == "eb":
        shared = np.expm1(-value * shared) / np.expm1(-value)
    elif process == "lambda":
        is_tip = np.arange(tree.n_nodes) < tree.n_tips
        shared = value * shared + np.diag((1 - value) * depth * is_tip)
    return shared + 1 / root_precision


def with_rates(tree, log_rates, process="bm", value=None):
    """`node_covariance` from 0 at the root, with what each branch adds multiplied by its rate."""
    plain = node_covariance(tree, process, value, np.inf)
    paths = np.zeros(plain.shape)
    for node in range(tree.n_nodes - 2, -1, -1):
        above = tree.parent[node]
        pull = 0.5 ** (tree.branch_lengths[node] / tree.height / value) if process == "ou" else 1
        added = max(plain[node, node] - pull**2 * plain[above, above], 0)
        paths[node] = pull * paths[above]
        paths[node, node] = np.sqrt(added * np.exp(log_rates[node]))
    return paths @ paths.T


def factor_covariance(tree, n_factors, process="bm", value=None, root_precision=0.001):
    """The covariance of all factors at all nodes, read node by node."""
    values = [None] * n_factors if value is None else np.broadcast_to(value, n_factors)
    return sum(
        np.kron(node_covariance(tree, process, values[k], root_precision), np.diag(unit))
        for k, unit in enumerate(np.eye(n_factors))
    )


def cell_covariance(tree, loadings, precision, **process):
    """The covariance of all cells, read row by row, and their covariance with all factors."""
    factors = factor_covariance(tree, len(loadings), **process)
    to_cells = np.kron(np.eye(tree.n_tips, tree.n_nodes), loadings.T)
    noise = np.kron(np.eye(tree.n_tips), np.diag(1 / precision))
    return to_cells @ factors @ to_cells.T + noise, to_cells @ factors


def log_likelihood(tree, values, loadings, precision, **process):
    seen = ~np.isnan(values).ravel()
    cells, _ = cell_covariance(tree, loadings, precision, **process)
    root = np.linalg.cholesky(cells[np.ix_(seen, seen)])
    white = np.linalg.solve(root, values.ravel()[seen])
    return multivariate_normal.logpdf(white[:, None]).sum() - np.log(np.diag(root)).sum()


def factor_moments(tree, values, loadings, precision, **process):
    """Each node's conditional mean (node, factor) and covariance (node, factor, factor)."""
    seen = ~np.isnan(values).ravel()
    cells, cross = cell_covariance(tree, loadings, precision, **process)
    gain = np.linalg.solve(cells[np.ix_(seen, seen)], cross[seen]).T
    covariance = factor_covariance(tree, len(loadings), **process) - gain @ cross[seen]
    blocks = covariance.reshape(2 * (tree.n_nodes, len(loadings)))
    mean = (gain @ values.ravel()[seen]).reshape(tree.n_nodes, -1)
    return mean, np.einsum("ikil->ikl", blocks)


def mixed_covariance(tree, draw, process="bm", value=None):
    """The covariances of all (node, trait) less noise, of the factors with them, and of nodes."""
    nodes, loadings = node_covariance(tree, process, value, np.inf), draw["loadings"]
    rates = loadings.T @ loadings + np.diag(draw["own_sd"] ** 2)
    return np.kron(nodes, rates), np.kron(nodes, loadings), nodes


def mixed_conditional(tree, values, draw, **process):
    """The log-likelihood, and the means and variances of the factors and of the traits by node."""
    traits, cross, nodes = mixed_covariance(tree, draw, **process)
    seen = np.flatnonzero(~np.isnan(values))
    cells = traits[np.ix_(seen, seen)] + np.diag(np.tile(1 / draw["precision"], len(values))[seen])
    root = np.linalg.cholesky(cells)
    white = np.linalg.solve(root, (values - draw["intercept"]).ravel()[seen])
    total = multivariate_normal.logpdf(white[:, None]).sum() - np.log(np.diag(root)).sum()

    def given(with_cells, variance, shape):
        gain = np.linalg.solve(root, with_cells[:, seen].T).T
        return (gain @ white).reshape(shape), (variance - (gain**2).sum(axis=1)).reshape(shape)

    size = len(draw["loadings"])
    factors = given(cross, np.repeat(np.diag(nodes), size), (tree.n_nodes, size))
    mean, variance = given(traits, np.diag(traits), (tree.n_nodes, -1))
    return total, factors, (draw["intercept"] + mean, variance)


def random_mixed_case(
    rng, n_tips=12, n_traits=4, n_factors=2, kind="uneven", missing=0.3, **process
):
    """Unstandardised data drawn from the mixed model, and the parameters behind them."""
    tree = random_tree(rng, n_tips, kind)
    draw = {
        "loadings": rng.normal(size=(n_factors, n_traits)),
        "precision": rng.gamma(4, 1, size=n_traits),
        "intercept": rng.normal(0, 2, size=n_traits),
        "own_sd": rng.exponential(0.7, size=n_traits),
    }
    size = n_tips * n_traits
    cells = mixed_covariance(tree, draw, **process)[0][:size, :size]
    cells = cells + np.diag(np.tile(1 / draw["precision"], n_tips))
    values = (np.linalg.cholesky(cells) @ rng.normal(size=size)).reshape(n_tips, n_traits)
    hidden = rng.random(values.shape) < missing
    hidden[0] = False
    values = np.where(hidden, np.nan, values + draw["intercept"])
    return Data.from_arrays(values, tree, standardize="none"), draw


def random_case(rng, n_tips=12, n_traits=4, n_factors=2, kind="uneven", missing=0.3, **process):
    """Unstandardised data drawn from the model, with the loadings and precisions behind them."""
    tree = random_tree(rng, n_tips, kind)
    loadings = rng.normal(size=(n_factors, n_traits))
    precision = rng.gamma(4, 1, size=n_traits)
    cells, _ = cell_covariance(tree, loadings, precision, **{"root_precision": 1.0} | process)
    values = (np.linalg.cholesky(cells) @ rng.normal(size=len(cells))).reshape(n_tips, n_traits)
    hidden = rng.random(values.shape) < missing
    hidden[0] = False
    values[hidden] = np.nan
    return Data.from_arrays(values, tree, standardize="none"), loadings, precision


def discretized(data, cuts):
    """Cut some traits into levels: {column: None for binary at 0, or ordinal cut points}."""
    values, traits = data.values.copy(), list(data.traits)
    for j, points in cuts.items():
        edges = [0.0] if points is None else points
        levels = tuple(str(level) for level in range(len(edges) + 1))
        traits[j] = Trait(traits[j].name, "binary" if points is None else "ordinal", levels)
        values[:, j] = np.where(data.observed[:, j], np.digitize(values[:, j], edges), np.nan)
    return Data.from_arrays(values, data.trees, traits, standardize="none")
