"""Terms that use the other parts of the Gaussian description, and the dense formula for all."""

from dataclasses import dataclass

import numpy as np
import oracle
import row_oracle
from scipy import stats
from terms.group_noise import GroupNoise

import pystanpfa as pfa


@dataclass(frozen=True)
class Trend(pfa.Term):
    """Each trait drifts with depth. Under Ornstein-Uhlenbeck it levels off, as at a new optimum."""

    name = "trend"

    def parameters(self, data):
        return [pfa.Parameter("trend", {"trait": data.trait_names}, prior=stats.norm(0, 0.8))]

    def contribute(self, gaussian, draw):
        depth = gaussian.tree.depths / gaussian.tree.height
        gaussian.add_mean(np.outer(_reach(depth, draw.values.get("half_life")), draw["trend"]))


@dataclass(frozen=True)
class Shift(pfa.Term):
    """Every other taxon has higher values, which its ancestors do not."""

    name = "shift"

    def parameters(self, data):
        return [pfa.Parameter("shift", prior=stats.norm(0, 0.8))]

    def contribute(self, gaussian, draw):
        gaussian.add_mean(draw["shift"] * _every_other(gaussian.data)[:, None])

    def stan_parts(self, data):
        return pfa.StanParts(
            data="vector[N] is_shifted;",
            parameters="real shift;",
            local="tip_mean += rep_matrix(shift * is_shifted, P);",
            model="shift ~ normal(0, 0.8);",
        )

    def stan_data(self, data):
        return {"is_shifted": _every_other(data)}


@dataclass(frozen=True)
class TipRate(pfa.Term):
    """The branches that end in tips evolve at another rate."""

    name = "tip rate"

    def parameters(self, data):
        return [pfa.Parameter("tip_rate", prior=stats.uniform(0.2, 3.8))]

    def contribute(self, gaussian, draw):
        tree = gaussian.tree
        is_tip = np.arange(tree.n_nodes) < tree.n_tips
        gaussian.multiply_branches(np.where(is_tip, draw["tip_rate"], 1.0))

    def stan_parts(self, data):
        return pfa.StanParts(
            parameters="real<lower=0.2, upper=4> tip_rate;",
            local="branch_multiplier .*= 1 + (tip_rate - 1) * is_tip;",
        )


@dataclass(frozen=True)
class SharedNoise(pfa.Term):
    """The traits of one taxon share noise."""

    name = "shared noise"
    size: int = 1

    def parameters(self, data):
        axes = {"noise_factor": range(1, self.size + 1), "trait": data.trait_names}
        return [pfa.Parameter("noise_loadings", axes, prior=stats.norm(0, 0.5), rotates=True)]

    def contribute(self, gaussian, draw):
        gaussian.add_tip_loadings(draw["noise_loadings"])

    def stan_parts(self, data):
        return pfa.StanParts(
            parameters="matrix[n_tip_factors, P] noise_loadings;",
            local="tip_loadings = noise_loadings;",
            model="to_vector(noise_loadings) ~ normal(0, 0.5);",
        )


NAMES = ("group noise", "trend", "shift", "tip rate", "shared noise")
PARAMETERS = ("noise_ratio", "trend", "shift", "tip_rate", "noise_loadings")
IN_STAN = tuple(name for name in NAMES if name != "trend")


def terms_named(names, data):
    known = GroupNoise(tuple(data.taxa[::3]), 0.8), Trend(), Shift(), TipRate(), SharedNoise()
    return tuple(term for term in known if term.name in names)


def from_priors(names, data, count, rng):
    """Draws of those terms' parameters, made without the terms."""
    drawn = {
        "noise_ratio": np.exp(rng.normal(0, 0.8, (count, data.n_traits))),
        "trend": rng.normal(0, 0.8, (count, data.n_traits)),
        "shift": rng.normal(0, 0.8, count),
        "tip_rate": rng.uniform(0.2, 4, count),
        "noise_loadings": rng.normal(0, 0.5, (count, 1, data.n_traits)),
    }
    pairs = zip(NAMES, drawn.items(), strict=True)
    return dict(item for name, item in pairs if name in names)


def node_covariance(tree, draw, process="bm", value=None):
    """That of one factor. A tip's branch adds to that tip's variance alone."""
    nodes = oracle.node_covariance(tree, process, value, np.inf)
    tips = np.arange(tree.n_tips)
    above = tree.parent[tips]
    kept = np.ones(tree.n_tips)
    if process == "ou":
        kept = 0.5 ** (2 * tree.branch_lengths[tips] / tree.height / value)
    added = nodes[tips, tips] - kept * nodes[above, above]
    nodes[tips, tips] += (draw.get("tip_rate", 1) - 1) * added
    return nodes


def node_means(data, draw, tree, process="bm", value=None):
    """(node, trait): what the terms add to the intercept."""
    depth = np.diag(oracle.shared_paths(tree))
    trend = draw.get("trend", np.zeros(data.n_traits))
    means = np.outer(_reach(depth, value if process == "ou" else None), trend)
    means[: data.n_taxa : 2] += draw.get("shift", 0.0)
    return means


def noise_multiplier(data, draw):
    multiplier = np.ones((data.n_taxa, data.n_traits))
    multiplier[::3] = np.where(data.discrete, 1.0, draw.get("noise_ratio", 1.0))
    return multiplier


def moments(data, draw, tree=None, **process):
    """As `row_oracle.moments`, with the terms whose parameters the draw has."""
    tree = tree or data.tree
    mean, covariance = row_oracle.moments(data, draw, tree, **process)
    taxon = data.row_taxon
    same = taxon[:, None] == taxon
    plain = oracle.node_covariance(tree, root_precision=np.inf, **process)
    added = (node_covariance(tree, draw, **process) - plain)[np.ix_(taxon, taxon)]
    covariance += np.kron(added, rates(draw))
    shared = draw.get("noise_loadings", np.zeros((1, data.n_traits)))
    covariance += np.kron(same, shared.T @ shared)
    extra = ((noise_multiplier(data, draw) - 1) / draw["precision"])[taxon].ravel()
    covariance += np.kron(same, np.eye(data.n_traits)) * extra
    return mean + node_means(data, draw, tree, **process)[taxon].ravel(), covariance


def rates(draw):
    return draw["loadings"].T @ draw["loadings"] + np.diag(draw["own_sd"] ** 2)


def cells(data, values=None):
    """The cells that `moments` describes, and which of them count."""
    table = (data.values if values is None else values)[data.row_taxon]
    if data.individuals:
        table = np.where(data.individuals.varies, data.row_values, table)
    return table.ravel(), row_oracle.counted_cells(data).ravel()


def log_likelihood(data, draw, values=None, **options):
    table, seen = cells(data, values)
    mean, covariance = moments(data, draw, **options)
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    white = np.linalg.solve(root, (table - mean)[seen])
    return stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()


def _every_other(data):
    return 1.0 - np.arange(data.n_taxa) % 2


def _reach(depth, half_life):
    return depth if half_life is None else 1 - 0.5 ** (depth / half_life)
