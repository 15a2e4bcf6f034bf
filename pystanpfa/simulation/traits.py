"""Data drawn from the model, with the truth behind them."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats, frozen
from ..base.limits import MAX_CELLS, check_limit
from ..data import Data, Trait
from ..data.covariates import Covariates, Variable
from ..data.tree import Tree
from ..errors import InputError
from ..inference.settings import fresh_seed
from ..model import Full, Mixed, Process, check_count, check_positive
from ..model.presets import mixed_named
from .arguments import (
    check_needs,
    checked_loadings,
    checked_process,
    finite_array,
    numbers,
    per_trait,
)
from .individuals import standard_errors, taxa_of_individuals, within_taxa
from .rates import rates_on
from .rules import FULL, MIXED, PAPER, Rules
from .shared_noise import split_noise
from .trees import brownian, checked_tree, evolve

# Each random factor is this much shorter than the last, so that a fit can tell them apart.
_SCALE_RATIO = 0.7


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated data and the values that made them, on the scale of `data.measured`.

    Attributes:
        data: Ready to fit.
        loadings: Factors by traits.
        precision: Each trait's residual precision: that of the noise which it does not share.
        factors: Nodes by factors. The tips come first, in the order of `data.taxa`.
        complete: Taxa by traits, before cells were hidden and liabilities cut into levels.
        cutpoints: The ordinal traits' cut points, one trait after another.
        process_value: The half-life or half-lives, the decay or lambda. Empty under "bm".
        process: "bm", "ou", "eb" or "lambda".
        seed: The seed that repeats the simulation.
        intercept: Each trait's intercept, under the mixed model.
        own_sd: The sd of each trait's own evolution over the tree's height, likewise.
        own: Nodes by traits: that evolution.
        coefficients: Covariates by traits, per unit of each covariate.
        within_loadings: Factors within taxa by continuous traits.
        within_sd: The sd of each continuous trait's noise within taxa.
        noise_loadings: Factors of shared noise by traits, if traits share noise.
        rates: Where rates vary, that of the branch above each node of `data.tree`. As in a fit,
            their mean over the tree's length is 1, so `loadings` and `own_sd` describe the average
            branch. A branch of length 0 has no rate, and holds 1.
        rate_clade_sd: The sd of the clades' part of the log rates, if they were drawn.
        rate_branch_sd: That of the single branches' part.
    """

    data: Data
    loadings: Floats
    precision: Floats
    factors: Floats
    complete: Floats
    cutpoints: Floats
    process_value: Floats
    process: str
    seed: int
    intercept: Floats | None = None
    own_sd: Floats | None = None
    own: Floats | None = None
    coefficients: Floats | None = None
    within_loadings: Floats | None = None
    within_sd: Floats | None = None
    noise_loadings: Floats | None = None
    rates: Floats | None = None
    rate_clade_sd: float | None = None
    rate_branch_sd: float | None = None

    def __repr__(self) -> str:
        return f"<Simulation of {self.data!r}, K = {len(self.loadings)}, seed {self.seed}>"


class _Streams(NamedTuple):
    """Each part has its own, so hiding cells or giving loadings changes nothing else.

    The order decides what a seed gives, so a new stream goes last.
    """

    tree: np.random.Generator
    loadings: np.random.Generator
    precision: np.random.Generator
    factors: np.random.Generator
    noise: np.random.Generator
    hiding: np.random.Generator
    own: np.random.Generator
    covariates: np.random.Generator
    individuals: np.random.Generator
    shared_noise: np.random.Generator
    rates: np.random.Generator


def simulate(
    tree: int | Tree | str | os.PathLike[str] = 100,
    n_traits: int | None = None,
    n_factors: int | None = None,
    *,
    model: Mixed | str | None = None,
    shared_noise: bool | None = None,
    branch_rates: str | None = None,
    loadings: Any = None,
    precision: Any = None,
    own_sd: Any = None,
    intercept: Any = None,
    noise_loadings: Any = None,
    rate_clade_sd: float | None = None,
    rate_branch_sd: float | None = None,
    rates: Any = None,
    covariates: int = 0,
    coefficients: Any = None,
    individuals: int | Sequence[int] | None = None,
    within_loadings: Any = None,
    within_sd: Any = None,
    se: Any = None,
    process: str | Process | None = None,
    half_life: float | Sequence[float] | None = None,
    decay: float | None = None,
    pagel_lambda: float | None = None,
    missing: float = 0.0,
    binary: int = 0,
    ordinal: int = 0,
    levels: int = 3,
    cutpoints: Any = None,
    root_precision: float = 1.0,
    liability_precision: float = 1.0,
    standardize: str = "none",
    seed: int | None = None,
) -> Simulation:
    """Draw traits from the model, in time linear in taxa and traits.

    Args:
        tree: A number of taxa, for a random pure-birth tree; a `Tree`; or a file of one tree.
        n_traits: The number of traits: 10, unless `loadings` says.
        n_factors: The number of factors: 2, unless `loadings` says. The mixed model allows 0.
        model: "paper", the default; "mixed", in which the factors start at 0 and each trait has an
            intercept and evolves on its own; or "full", in which traits also share noise and rates
            vary. The priors of a `Mixed` or a `Full` play no part.
        shared_noise: Whether traits share noise, if not as the model has it.
        branch_rates: "vary" or "constant", likewise. Either term implies the mixed model.
        loadings: Factors by traits. By default random orthogonal factors, each 0.7 times as long
            as the last, the first with a mean square of 1.
        precision: The continuous traits' residual precision: one number, or one per trait.
            By default drawn from Gamma(shape 4, rate 1).
        own_sd: For "mixed": the sd of own evolution, as one number or one per trait. By default
            drawn uniformly from 0.3 to 1.
        intercept: For "mixed": one number or one per trait. By default standard normal. An ordinal
            trait's is 0, as its cut points take that place.
        noise_loadings: Factors of shared noise by traits; giving them turns that term on. By
            default one factor, with random signs, makes half of each trait's noise.
        rate_clade_sd: The sd of the log rate's Brownian motion over the tree's height; 1 by
            default. This and the next two turn on rates that vary.
        rate_branch_sd: The sd of each branch's own part of the log rate; 0.5 by default.
        rates: In place of those two, the rate of the branch above each node of a `Tree`. They are
            divided by their mean over the tree's length.
        covariates: How many numeric covariates there are. Each evolves on the tree by Brownian
            motion. This, `individuals` and `se` imply the mixed model.
        coefficients: Covariates by traits, or one number. By default normal with an sd of 0.5.
        individuals: How many each taxon has: one number, or one per taxon.
        within_loadings: Factors within taxa by continuous traits. By default one factor of 0.5.
        within_sd: The sd of the individuals' noise: 0.3, or as given for each continuous trait.
        se: Known errors: one for each cell of the continuous traits; or one number, or one per
            trait, of which each cell gets from half to one and a half times.
        process: "bm", "ou", "eb" or "lambda". By default the one whose parameter is given.
        half_life: For "ou", in tree heights: one number, or one per factor.
        decay: For "eb": the rate falls as exp(-decay * time), in tree heights.
        pagel_lambda: For "lambda": between 0 and 1.
        missing: The chance that a cell is hidden. Each trait keeps at least two.
        binary: How many traits are binary. They follow the continuous ones.
        ordinal: How many traits are ordinal. They come last.
        levels: The number of levels of each ordinal trait.
        cutpoints: Increasing cut points for all ordinal traits, or one list per trait. By default
            they make the levels equally common.
        root_precision: The precision of the factors at the root; `math.inf` fixes them at 0.
        liability_precision: The precision of all the noise of discrete traits, shared or not.
        standardize: How `data` is standardised for a fit. "none" keeps the scale of the truth.
        seed: The same seed gives the same data.

    Examples:
        >>> import pystanpfa as pfa
        >>> truth = pfa.simulate(50, n_traits=6, n_factors=2, missing=0.1, seed=1)
        >>> truth.data.n_taxa, truth.loadings.shape
        (50, (2, 6))
        >>> truth = pfa.simulate(50, n_traits=6, model="full", seed=1)
        >>> truth.noise_loadings.shape, truth.rates.shape
        ((1, 6), (99,))
    """
    seed = fresh_seed() if seed is None else seed
    check_count("the seed", seed, least=0)
    streams = _Streams(*np.random.default_rng(seed).spawn(len(_Streams._fields)))
    check_count("the number of covariates", covariates, least=0)
    extras = {"covariates": covariates or None, "individuals": individuals, "se": se}
    of_noise = {"noise_loadings": noise_loadings}
    of_rates = {"rate_clade_sd": rate_clade_sd, "rate_branch_sd": rate_branch_sd, "rates": rates}
    asked = PAPER.switched(shared_noise, branch_rates, of_noise, of_rates)
    mixed, rules = _model_and_rules(model, extras, asked.shares_noise or asked.has_rates)
    rules = rules.switched(shared_noise, branch_rates, of_noise, of_rates)
    check_needs("covariates", covariates or None, coefficients=coefficients)
    check_needs("individuals", individuals, within_loadings=within_loadings, within_sd=within_sd)
    loadings, n_factors, n_traits = checked_loadings(loadings, n_factors, n_traits, mixed)
    process_name, process_value = checked_process(
        process, n_factors, half_life=half_life, decay=decay, pagel_lambda=pagel_lambda
    )
    rules.check(process_value, root_precision, own_sd=own_sd, intercept=intercept, **extras)
    check_count("the number of binary traits", binary, least=0)
    check_count("the number of ordinal traits", ordinal, least=0)
    check_positive("the liability's precision", liability_precision)
    if root_precision != math.inf:
        check_positive("the root's precision", root_precision)
    if not (isinstance(missing, Real) and 0 <= missing < 1):
        raise InputError(f"missing is {missing!r}. Give a share from 0 up to 1, such as 0.2.")
    n_continuous = n_traits - binary - ordinal
    if n_continuous < 0:
        raise InputError(
            f"{binary} binary and {ordinal} ordinal traits are more than the {n_traits} traits in "
            "all. Ask for more traits."
        )
    tree = checked_tree(tree, n_traits, streams.tree)

    if loadings is None:
        loadings = _random_loadings(streams.loadings, n_factors, n_traits)
    precisions = np.full(n_traits, float(liability_precision))
    precisions[:n_continuous] = _precisions(precision, streams.precision, n_traits, n_continuous)
    if rules.shares_noise:
        noise_loadings, precisions = split_noise(
            noise_loadings, precisions, n_continuous, streams.shared_noise
        )
    step_sd: Floats | float = 1.0
    if rules.has_rates:
        rates, rate_clade_sd, rate_branch_sd = rates_on(
            tree, rates, rate_clade_sd, rate_branch_sd, streams.rates
        )
        step_sd = np.sqrt(rates)[:, None]
    if rules.fixes_root:
        root_precision = math.inf
    root = streams.factors.normal(size=n_factors) / math.sqrt(root_precision)
    steps = step_sd * streams.factors.normal(size=(tree.n_nodes, n_factors))
    factors = root + evolve(tree, process_name, process_value, steps)
    noise = streams.noise.normal(size=(tree.n_tips, n_traits)) / np.sqrt(precisions)
    complete = factors[: tree.n_tips] @ loadings + noise
    truth = {
        "loadings": loadings,
        "precision": precisions,
        "factors": factors,
        "process_value": process_value,
    }

    if rules.has_own_terms:
        intercepts = per_trait("intercept", intercept, streams.own.normal(size=n_traits))
        intercepts[n_traits - ordinal :] = 0.0
        own_sds = per_trait("own_sd", own_sd, streams.own.uniform(0.3, 1, n_traits), least=0)
        steps = step_sd * streams.own.normal(size=(tree.n_nodes, n_traits))
        own = own_sds * evolve(tree, process_name, process_value, steps)
        complete += intercepts + own[: tree.n_tips]
        truth |= {"intercept": intercepts, "own_sd": own_sds, "own": own}

    if rules.shares_noise:
        scores = streams.shared_noise.normal(size=(tree.n_tips, len(noise_loadings)))
        complete += scores @ noise_loadings
        truth["noise_loadings"] = noise_loadings
    if rules.has_rates:
        truth["rates"] = rates

    if individuals is None:
        taxon = np.arange(tree.n_tips)
    else:
        taxon = taxa_of_individuals(individuals, tree.n_tips)
    n_cells = len(taxon) * (n_traits + covariates)
    check_limit(n_cells, MAX_CELLS, "cells", "the simulation", "Ask for fewer.")

    parts: dict[str, Any] = {}
    if covariates:
        shape = (covariates, n_traits)
        steps = streams.covariates.normal(size=(tree.n_nodes, covariates))
        given = streams.covariates.normal(0, 0.5, shape) if coefficients is None else coefficients
        truth["coefficients"] = numbers("coefficients", given, shape, "covariates by traits")
        predictors = brownian(tree, steps)[: tree.n_tips]
        complete += predictors @ truth["coefficients"]
        variables = tuple(Variable(f"covariate_{c + 1}") for c in range(covariates))
        parts["covariates"] = Covariates(variables, (), predictors[taxon])

    cuts = _cutpoints(cutpoints, levels, complete[:, n_traits - ordinal :])
    truth["complete"] = complete
    truth["cutpoints"] = np.array([point for points in cuts for point in points])
    traits, measured = _cut_into_levels(complete, binary, cuts)
    measured = measured[taxon]
    if individuals is not None:
        truth["within_loadings"], truth["within_sd"], deviations = within_taxa(
            within_loadings, within_sd, len(taxon), n_continuous, streams.individuals
        )
        measured[:, :n_continuous] += deviations
    if se is not None:
        errors = standard_errors(se, (len(taxon), n_continuous), streams.individuals)
        measured[:, :n_continuous] += errors * streams.individuals.normal(size=errors.shape)
        parts["errors"] = np.pad(errors, ((0, 0), (0, n_traits - n_continuous)))
    if missing:
        lots = streams.hiding.random(measured.shape)
        measured[(lots < missing) & (lots < np.partition(lots, -2, axis=0)[-2])] = np.nan

    if individuals is None:
        data = Data.from_arrays(measured, tree, traits, standardize, **parts)
    else:
        data = Data.from_rows(measured, taxon, tree, traits, standardize, **parts)
    truth = {key: frozen(part, np.float64) for key, part in truth.items()}
    return Simulation(
        data,
        process=process_name,
        seed=int(seed),
        rate_clade_sd=rate_clade_sd,
        rate_branch_sd=rate_branch_sd,
        **truth,
    )


def _model_and_rules(
    model: Mixed | str | None, extras: Mapping[str, Any], has_further_terms: bool
) -> tuple[Mixed | None, Rules]:
    """The one place that asks which model is meant. Extras or terms imply the mixed one."""
    if not model:
        has_extras = any(given is not None for given in extras.values())
        model = "mixed" if has_extras or has_further_terms else None
    mixed = mixed_named(model)
    if isinstance(mixed, Full):
        return mixed, FULL
    return mixed, MIXED if mixed else PAPER


def _cut_into_levels(
    complete: Floats, n_binary: int, cuts: list[Floats]
) -> tuple[list[Trait], Floats]:
    """The traits and their values. The binary ones follow the continuous, and then the ordinal."""
    measured = complete.copy()
    traits = [Trait(f"trait_{j + 1}") for j in range(complete.shape[1])]
    first_ordinal = len(traits) - len(cuts)
    for j in range(first_ordinal - n_binary, first_ordinal):
        measured[:, j] = complete[:, j] > 0
        traits[j] = replace(traits[j], kind="binary", levels=("0", "1"))
    for j, points in enumerate(cuts, start=first_ordinal):
        measured[:, j] = np.searchsorted(points, complete[:, j])
        levels = tuple(map(str, range(1, len(points) + 2)))
        traits[j] = replace(traits[j], kind="ordinal", levels=levels)
    return traits, measured


def _random_loadings(rng: np.random.Generator, n_factors: int, n_traits: int) -> Floats:
    basis, triangle = np.linalg.qr(rng.normal(size=(n_traits, n_factors)))
    scales = math.sqrt(n_traits) * _SCALE_RATIO ** np.arange(n_factors)
    return (basis * np.sign(np.diag(triangle)) * scales).T


def _precisions(given: Any, rng: np.random.Generator, n_traits: int, n_continuous: int) -> Floats:
    if given is None:
        return rng.gamma(4.0, size=n_continuous)
    values = finite_array("precision", given).ravel()
    if len(values) not in (1, n_continuous, n_traits) or (values <= 0).any():
        raise InputError(
            f"the precision must be above 0: one number, or one for each of {n_traits} traits."
        )
    return values[:n_continuous]


def _cutpoints(given: Any, levels: int, liabilities: Floats) -> list[Floats]:
    n_ordinal = liabilities.shape[1]
    if given is None:
        check_count("the number of levels", levels, least=2)
        return [np.quantile(column, np.arange(1, levels) / levels) for column in liabilities.T]
    nested = np.iterable(given) and any(np.iterable(item) for item in given)
    if not nested:
        given = [given] * n_ordinal
    cuts = [finite_array("cutpoints", points).ravel() for points in given]
    rising = all(len(points) and (np.diff(points) > 0).all() for points in cuts)
    if not n_ordinal or len(cuts) != n_ordinal or not rising:
        raise InputError(
            f"the cut points must increase: one list for all of the {n_ordinal} ordinal traits, "
            "or one list for each. Correct them, or the number of ordinal traits."
        )
    return cuts
