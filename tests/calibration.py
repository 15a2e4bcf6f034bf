"""Simulation-based calibration: `python tests/calibration.py` prints the manual's table.

Parameters are drawn from the prior, and data from them by the dense formula. If the whole fit is
right, the rank of each true value among its posterior draws is uniform.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import oracle
import priors
import row_oracle
from scipy import special, stats

from pystanpfa.base.progress import Progress
from pystanpfa.data import Data
from pystanpfa.data.individuals import taxon_means
from pystanpfa.inference import gibbs
from pystanpfa.inference.run import sample
from pystanpfa.inference.settings import Settings, available_cores
from pystanpfa.model import Full, Gamma, Independent, Mixed, Model, OrnsteinUhlenbeck, Shrinkage

N_TAXA, N_TRAITS = 10, 4
N_RANKED = 39
THINNING = {"gibbs": 15, "nuts": 5}
LEVEL = 0.001
# The default first multiplier depends on the data, so it has no prior to draw from.
SHRINKAGE = Shrinkage(shapes=[8, 4], rates=[40, 1])


@dataclass(frozen=True)
class Case:
    model: dict = field(default_factory=dict)
    binary: tuple = ()
    ordinal: tuple = ()
    missing: float = 0.2
    n_factors: int = 2
    parts: tuple = ()


CASES = {
    "independent, complete data": Case(missing=0),
    "independent": Case(),
    "as many factors as traits, few cells": Case(missing=0.8, n_factors=4),
    "triangular": Case({"prior": Independent("triangular")}),
    "shrinkage": Case({"prior": SHRINKAGE}),
    "binary": Case(binary=(0, 1)),
    "ordinal": Case(ordinal=(0, 1)),
    "shrinkage, binary and ordinal": Case({"prior": SHRINKAGE}, binary=(0,), ordinal=(1,)),
    "Ornstein-Uhlenbeck": Case({"process": "ou"}),
    "a half-life for each factor": Case({"process": OrnsteinUhlenbeck(per_factor=True)}),
    "early burst": Case({"process": "eb"}),
    "Pagel's lambda": Case({"process": "lambda"}),
    "mixed": Case({"mixed": Mixed()}),
    "mixed, no factor": Case({"mixed": Mixed()}, n_factors=0),
    "mixed, few cells": Case({"mixed": Mixed()}, missing=0.6),
    "mixed, binary and ordinal": Case({"mixed": Mixed()}, binary=(0,), ordinal=(1,)),
    "covariates": Case({"mixed": Mixed()}, binary=(0,), parts=("covariates",)),
    "known errors": Case({"mixed": Mixed()}, parts=("errors",)),
    "individuals": Case({"mixed": Mixed()}, n_factors=1, parts=("individuals",)),
    "covariates, individuals and errors": Case(
        {"mixed": Mixed()}, n_factors=1, parts=row_oracle.PARTS
    ),
    "mixed, shrinkage, Ornstein-Uhlenbeck": Case(
        {"mixed": Mixed(), "prior": SHRINKAGE, "process": "ou"}
    ),
    "full": Case({"mixed": Full()}, n_factors=3),
    "full, binary and ordinal, Ornstein-Uhlenbeck": Case(
        {"mixed": Full(), "process": "ou", "noise_factors": 1}, binary=(0,), ordinal=(1,)
    ),
}


def model_of(case):
    of_paper = {"root_precision": 1.0, "precision_prior": Gamma(3, 1)}
    return Model(case.n_factors, **({} if "mixed" in case.model else of_paper), **case.model)


def _as_drawn(data, model):
    """The data, marked so that the mixed model's priors do not follow their sds."""
    return replace(data, standardize="each") if model.mixed else data


def simulate(case, rng):
    """Data, and the parameters behind them as one draw of one chain."""
    model, tree = model_of(case), oracle.random_tree(rng, N_TAXA)
    layout = dict.fromkeys(case.binary) | dict.fromkeys(case.ordinal, (-1.0, 1.0))
    blank = Data.from_arrays(np.zeros((N_TAXA, N_TRAITS)), tree, standardize="none")
    blank = oracle.discretized(blank, layout)
    if case.parts:
        return _simulate_rows(case, _as_drawn(blank, model), model, rng)
    truth = priors.draw(rng, _as_drawn(blank, model), model, 1)
    one = {name: draws[0] for name, draws in truth.items()}
    loadings, precision, cutpoints = one["loadings"], one["precision"], one["cutpoints"]
    process = {"process": model.process.name, "value": one["value"], "root_precision": 1.0}
    if model.mixed:
        loadings, process["root_precision"] = np.vstack([loadings, np.diag(one["own_sd"])]), np.inf
    cells, _ = oracle.cell_covariance(tree, loadings, precision, **process)
    if model.name == "full":
        tips = oracle.with_rates(tree, one["log_rates"], model.process.name, one["value"])
        noise = one["noise_loadings"].T @ one["noise_loadings"] + np.diag(1 / precision)
        cells = np.kron(tips[:N_TAXA, :N_TAXA], loadings.T @ loadings)
        cells += np.kron(np.eye(N_TAXA), noise)
    values = (np.linalg.cholesky(cells) @ rng.normal(size=len(cells))).reshape(N_TAXA, N_TRAITS)
    values += one.get("intercept", 0)
    values[2:][rng.random((N_TAXA - 2, N_TRAITS)) < case.missing] = np.nan
    cuts = layout | {j: cutpoints[where] for j, where in blank.cutpoint_slices.items()}
    data = oracle.discretized(Data.from_arrays(values, tree, standardize="none"), cuts)
    truth = model.to_reported(data, truth)
    return _as_drawn(data, model), truth | {model.process.parameter: truth["value"]}


def _simulate_rows(case, blank, model, rng):
    hidden = rng.random(blank.measured.shape) < case.missing * (np.arange(N_TAXA) > 1)[:, None]
    data = replace(row_oracle.with_rows(blank.hide(hidden), case.parts, rng), traits=blank.traits)
    truth = priors.draw(rng, data, model, 1)
    mean, covariance = row_oracle.moments(data, {name: x[0] for name, x in truth.items()})
    rows = (mean + np.linalg.cholesky(covariance) @ rng.normal(size=len(mean))).reshape(
        -1, N_TRAITS
    )
    rows = np.where(np.isnan(data.row_values), np.nan, np.where(data.discrete, rows > 0, rows))
    individuals = data.individuals and replace(data.individuals, measured=rows)
    return replace(data, measured=taxon_means(rows, data.row_taxon), individuals=individuals), truth


def quantities(draws, data, model):
    """(draw, quantity): functions of the parameters that no rotation or sign changes."""
    loadings = draws["loadings"]
    gram = np.einsum("dkj,dkl->djl", loadings, loadings)
    columns = [np.linalg.svd(loadings, compute_uv=False), gram[:, 0, :2], gram[:, -1, -1:]]
    columns += [np.einsum("djj->d", gram)[:, None], draws["precision"][:, ~data.discrete]]
    if model.mixed:
        free = model.parameters(data)["intercept"].free
        columns = [*columns[: -1 if model.n_factors else 0], columns[-1], draws["own_sd"]]
        columns.append(draws["intercept"][:, free])
    if model.shared_noise:
        shared = draws["noise_loadings"]
        columns += [(shared * shared[..., :1]).sum(axis=1), (shared[..., -1:] ** 2).sum(axis=1)]
    if model.has_rates:
        columns += [draws[x][:, None] for x in ("rate_clade_sd", "rate_branch_sd", "mean_rate")]
        columns.append(draws["watched_log_rate"][:, ::3])
    if data.covariates:
        columns.append(draws["coefficients"].reshape(len(gram), -1))
    if data.individuals:
        within = draws["within_loadings"][:, 0]
        columns += [draws["within_sd"], within * within[:, :1]]
    if data.n_cutpoints:
        columns.append(draws["cutpoints"])
    if model.process.parameter:
        columns.append(np.sort(draws[model.process.parameter].reshape(len(gram), -1), axis=1))
    return np.hstack(columns)


def replicate(case, sampler, seed, **options):
    """The true values' ranks, spread to be uniform on (0, 1), and whether any draw diverged."""
    rng, model, thin = np.random.default_rng(seed), model_of(case), THINNING[sampler]
    data, truth = simulate(case, rng)
    thin = 5 if model.mixed else thin  # Its sweep does several times as much.
    settings = Settings(seed=seed, sampler=sampler, chains=1, draws=N_RANKED * thin, jobs=1)
    outcome = sample(data, model, replace(settings, **options), Progress())
    draws = {name: values[0, thin - 1 :: thin] for name, values in outcome.draws.values.items()}
    ranks = (quantities(draws, data, model) < quantities(truth, data, model)).sum(axis=0)
    return (ranks + rng.random(len(ranks))) / (N_RANKED + 1), outcome.n_divergent > 0


def p_value(ranks):
    """Neyman's smooth test of order 3 on each column, with Bonferroni's correction."""
    orders = np.arange(1, 4)[:, None]
    components = special.eval_sh_legendre(orders[..., None], ranks).sum(axis=1)
    statistic = ((2 * orders + 1) * components**2).sum(axis=0) / len(ranks)
    return min(stats.chi2.sf(statistic.max(), len(orders)) * ranks.shape[1], 1.0)


def calibrate(case, sampler, n_replicates, map=map, **options):
    """The p-value of uniform ranks, and the number of fits that had a divergence."""
    run = partial(replicate, case, sampler, **options)
    ranks, diverged = zip(*map(run, range(n_replicates)), strict=True)
    return p_value(np.array(ranks)), sum(diverged)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gibbs", type=int, default=300, help="replicates under Gibbs")
    parser.add_argument("--nuts", type=int, default=100, help="replicates under NUTS")
    parser.add_argument("--jobs", type=int, default=available_cores())
    parser.add_argument("cases", nargs="*", default=list(CASES), help="by default, all")
    arguments = parser.parse_args()
    print("| Model | Sampler | Replicates | p | Fits with a divergence |\n|---|---|---|---|---|")
    failed = False
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for name in arguments.cases:
            for sampler in ("gibbs", "nuts"):
                count, case = getattr(arguments, sampler), CASES[name]
                if count and (
                    sampler == "nuts" or gibbs.supports(model_of(case), Settings(seed=0))
                ):
                    p, diverged = calibrate(case, sampler, count, pool.map)
                    failed |= p < LEVEL
                    print(f"| {name} | {sampler} | {count} | {p:.2g} | {diverged} |", flush=True)
    raise SystemExit(int(failed))


if __name__ == "__main__":
    main()
