"""Geweke's joint-distribution test of a Gibbs chain.

A chain that alternates a sweep with fresh data drawn given its parameters keeps the prior as its
distribution if, and only if, the sweep is right.
"""

from copy import deepcopy

import numpy as np
import oracle
import priors
import time_trees
from starts import mode_of
from terms import other_terms

from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.gibbs.interwoven_chain import InterwovenChain
from pystanpfa.inference.gibbs.paper_chain import PaperChain
from pystanpfa.inference.phylogeny.chain import TreeChain
from pystanpfa.inference.phylogeny.joint import JointChain
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model.terms.discrete.moves import Liabilities
from pystanpfa.model.terms.discrete.scores import normal_scores
from pystanpfa.model.terms.individuals.moves import WithinTaxa
from pystanpfa.moves.interwoven.whole_sweeps import SpectralSweep, WholeSweep


def features(draws, model):
    """Bounded functions of the parameters that no rotation or sign changes."""
    loadings = draws["loadings"]
    gram = np.einsum("dkj,dkl->djl", loadings, loadings)
    scales = np.linalg.svd(loadings, compute_uv=False)
    columns = [np.log(scales), np.log(scales) ** 2, np.tanh(gram).reshape(len(gram), -1)]
    columns += [np.log(draws["precision"]), draws["cutpoints"], draws["cutpoints"] ** 2]
    if model.prior.constraint != "orthogonal":
        columns.append(np.tanh(np.abs(loadings).reshape(len(gram), -1)))
    if model.mixed:
        own, intercept = np.tanh(draws["own_sd"]), np.tanh(draws["intercept"])
        columns += [own, own**2, intercept, intercept**2, own * np.log(draws["precision"])]
    if "coefficients" in draws:
        effects = np.tanh(draws["coefficients"].reshape(len(gram), -1))
        columns += [effects, effects**2]
    if "within_sd" in draws:
        within = np.einsum("dkj,dkl->djl", draws["within_loadings"], draws["within_loadings"])
        columns += [np.tanh(within).reshape(len(gram), -1), np.tanh(draws["within_sd"])]
        columns.append(np.tanh(draws["within_sd"]) * np.log(draws["precision"]))
    for name in sorted(draws.keys() & other_terms.PARAMETERS):
        own = draws[name].reshape(len(gram), -1)
        if name == "noise_loadings":
            own = np.einsum("dkj,dk->dj", draws[name], draws[name][:, :, 0])
        columns += [own, own * np.log(draws["precision"][:, -1:]), own * draws["own_sd"][:, -1:]]
    if model.has_rates:
        sds = np.column_stack([draws["rate_clade_sd"], draws["rate_branch_sd"]])
        rates = draws["log_rates"]
        columns += [sds, rates, np.abs(rates[:, :1]) / sds, rates[:, 1:] - rates[:, :-1]]
        columns.append(rates[:, :1] + np.log(draws["own_sd"]))
    if model.process.parameter:
        columns.append(np.log(draws["value"])[:, None])
    if model.phylogeny:
        heights, parents = draws["heights"], draws["parents"]
        shares = heights[:, heights.shape[1] // 2 + 1 : -1] / heights[:, -1:]
        columns += [shares, np.log(heights[:, -1:]), parents[:, :1] == parents[:, 1:2]]
        columns.append(shares[:, -1:] * np.log(draws["precision"]))
    return np.hstack([*columns, draws["tree"][:, None]])


def z_scores(data, model, n_steps, seed, overrelaxation=0.0):
    """How far the chain's means lie from the prior's, in standard errors.

    A short chain can miss a heavy tail, and then understates its error. So features count by their
    ranks in the prior, and a doubtful chain goes on to four times its length, which doubles the
    score of a real fault.
    """
    rng = np.random.default_rng(seed)
    direct = priors.draw(rng, data, model, 20_000)
    if model.terms:
        direct |= other_terms.from_priors([term.name for term in model.terms], data, 20_000, rng)
    start = {name: values[0] for name, values in direct.items()}
    mode = mode_of(
        start["loadings"], start["precision"], start["cutpoints"], start["value"], start["tree"], 0
    )
    of_mixed = ("intercept", "own_sd", "coefficients", "within_loadings", "within_sd")
    of_mixed += other_terms.PARAMETERS + priors.OF_RATES
    mode = mode.with_values(**{name: start[name] for name in of_mixed if name in start})
    kind = InterwovenChain if model.mixed else PaperChain
    chain = whole = kind(
        data.on_fixed_tree() if data.sequences else data,
        model,
        Observations(normal_scores(data, model.liability_precision)[0]),
        mode,
        rng,
    )
    chain.overrelaxation = overrelaxation
    if data.sequences:
        direct |= time_trees.prior_columns(data.n_taxa, len(direct["tree"]))
        of_tree = TreeChain(data, model.phylogeny, rng)
        whole = JointChain(data, model, of_tree, chain, 1)
    of_prior = features(direct, model)
    expected = _ranks(of_prior, of_prior)

    def advance(n_steps, adapt=False):
        rows = np.empty((n_steps, whole.layout.width))
        sampled = []
        for step in range(n_steps):
            tree = time_trees.named(of_tree.tree) if data.sequences else None
            _replace_data(chain, data, model, rng, tree)
            whole.run(rows[step : step + 1], 1, adapt=adapt)
            if model.shared_noise or model.has_rates:
                sampled.append(deepcopy(chain.sampled_values()))
        draws = {"cutpoints": np.empty((n_steps, 0)), "tree": np.zeros(n_steps)}
        draws |= whole.layout.named(rows)
        if sampled:
            draws |= {name: np.array([x[name] for x in sampled]) for name in sampled[0]}
        draws["value"] = draws.get(model.process.parameter)
        return _ranks(features(draws, model), of_prior)

    def scores(chained):
        error = np.sqrt(mcse_of_mean(chained[None]) ** 2 + expected.var(axis=0) / len(expected))
        return (chained.mean(axis=0) - expected.mean(axis=0)) / (error + 1e-9)

    advance(100, adapt=True)
    chained = advance(n_steps)
    if np.abs(scores(chained)).max() > 3.5:
        chained = np.vstack([chained, advance(3 * n_steps)])
    return scores(chained)


def _ranks(values, of_prior):
    """Each column's quantile in the prior, less a half, and then its square."""
    # Rounding keeps a constant from being ranked by its last digits.
    pairs = zip(np.sort(of_prior.round(10), axis=0).T, values.round(10).T, strict=True)
    ranks = [np.searchsorted(x, y) + np.searchsorted(x, y, "right") for x, y in pairs]
    centred = np.transpose(ranks) / (2 * len(of_prior)) - 0.5
    return np.hstack([centred, centred**2])


def _with_terms(chain, tree, process, value, rng):
    """The cells' means, with new scores of any shared noise."""
    data = chain.data
    added = other_terms.node_means(data, chain.further, tree, process, value)[: data.n_taxa]
    if chain.tip_scores is not None:
        chain.tip_scores[:] = rng.normal(size=chain.tip_scores.shape)
        added += chain.tip_scores @ chain.further["noise_loadings"]
        chain.refresh()
    return chain.cells.design @ chain.state.coefficients + added / chain.scale


def _move_of(chain, kind):
    return next((move for move in chain.sweep.moves if isinstance(move, kind)), None)


def _replace_data(chain, data, model, rng, tree=None):
    tree, process = tree or data.trees[chain.process.tree], model.process.name
    value = chain.process.values[model.process.parameter]
    nodes = oracle.node_covariance(
        tree, process, value, np.inf if model.mixed else model.root_precision
    )
    if model.terms:
        nodes = other_terms.node_covariance(tree, chain.workspace.further, process, value)
    if model.has_rates:
        nodes = oracle.with_rates(tree, chain.workspace.further["log_rates"], process, value)
    root = np.linalg.cholesky(nodes[: data.n_taxa, : data.n_taxa] + 1e-14 * np.eye(data.n_taxa))
    factors, noise = (
        root @ rng.normal(size=(data.n_taxa, model.n_factors)),
        rng.normal(size=data.values.shape),
    )
    is_whole = model.mixed and _move_of(chain, WholeSweep)
    spectral = _move_of(chain, SpectralSweep) if model.mixed else None
    if model.mixed:
        within = _move_of(chain, WithinTaxa)
        liabilities = _move_of(chain, Liabilities)
        levels = liabilities and liabilities.levels
        chain = chain.workspace
        state = chain.state
        state.factors[:], state.shared[:] = factors, factors @ state.loadings
        means = chain.cells.design @ state.coefficients if is_whole else state.means
        if model.terms or model.shared_noise:
            means = _with_terms(chain, tree, process, value, rng)
            noise = noise * np.sqrt(other_terms.noise_multiplier(data, chain.further))
        values = means + state.shared + noise * state.noise_sd
        values += root @ rng.normal(size=noise.shape) * state.own_sd
        if data.errors is not None:
            values += np.sqrt(data.error_variance) / chain.scale * rng.normal(size=noise.shape)
    else:
        within = None
        levels = chain.levels
        values = factors @ chain.loadings + noise / np.sqrt(chain.precision)
    chain.seen.values[:] = values * data.observed
    chain.seen.sum_squares[:] = (chain.seen.values**2).sum(axis=0)
    if spectral:
        spectral.take_cells(values)
    if moves := within:
        rows, moves.scores[:] = moves.individuals, rng.normal(size=moves.scores.shape)
        new = values[data.row_taxon][:, data.individuals.varies] + moves.scores.T @ moves.loadings
        new += np.sqrt(moves.sd**2 + rows.errors) * rng.normal(size=new.shape)
        rows.values[:] = (new + moves.covariates.T @ moves.coefficients) * rows.observed
        moves.update_cells()
    if levels is not None:
        for d, j in enumerate(levels.columns):
            cells = slice(*levels.first_cell[d : d + 2])
            cuts = levels.cutpoints[slice(*levels.first_cutpoint[d : d + 2])]
            levels.codes[cells] = np.digitize(
                values[levels.rows[cells], j], cuts if len(cuts) else [0]
            )
