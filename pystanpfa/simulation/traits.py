"""Data drawn from the model, with the truth behind them."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..base.arrays import Floats, as_floats, frozen
from ..base.limits import MAX_CELLS, MAX_TAXA, MAX_TRAITS, check_limit
from ..data import Data, Trait
from ..data.covariates import Covariates, Variable
from ..data.tree import Tree
from ..errors import InputError, unknown_name
from ..inference.settings import fresh_seed
from ..model import PROCESSES, BrownianMotion, Mixed, Model, Process, check_count, check_positive
from ..model.mixed import mixed_named
from .individuals import numbers, standard_errors, taxa_of_rows, within_taxa

# Each random row of loadings is this much shorter than the last, so a fit can tell them apart.
_SCALE_RATIO = 0.7


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated data and the values that made them, on the scale of `data.measured`.

    Attributes:
        data: Ready to fit.
        loadings: Factors by traits.
        precision: Each trait's residual precision.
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

    def __repr__(self) -> str:
        return f"<Simulation of {self.data!r}, K = {len(self.loadings)}, seed {self.seed}>"


def simulate(
    tree: int | Tree | str | os.PathLike[str] = 100,
    n_traits: int | None = None,
    n_factors: int | None = None,
    *,
    model: Mixed | str | None = None,
    loadings: Any = None,
    precision: Any = None,
    own_sd: Any = None,
    intercept: Any = None,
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
        model: "paper", the default, or "mixed", in which the factors start at 0 and each trait
            has an intercept and evolves on its own. The priors of a `Mixed` play no part.
        loadings: Factors by traits. By default random orthogonal rows, each 0.7 times as long as
            the last, the first with a mean square of 1.
        precision: The continuous traits' residual precision: one number, or one per trait.
            By default drawn from Gamma(shape 4, rate 1).
        own_sd: For "mixed": the sd of own evolution, as one number or one per trait. By default
            drawn uniformly from 0.3 to 1.
        intercept: For "mixed": one number or one per trait. By default standard normal. An ordinal
            trait's is 0, as its cut points take that place.
        covariates: How many numeric covariates there are. Each evolves on the tree by Brownian
            motion. This, `individuals` and `se` imply the mixed model.
        coefficients: Covariates by traits, or one number. By default normal with an sd of 0.5.
        individuals: The number of rows for each taxon: one number, or one per taxon.
        within_loadings: Factors within taxa by continuous traits. By default one row of 0.5.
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
        liability_precision: The residual precision of discrete traits.
        standardize: How `data` is standardised for a fit. "none" keeps the scale of the truth.
        seed: The same seed gives the same data.

    Examples:
        >>> import pystanpfa as pfa
        >>> truth = pfa.simulate(50, n_traits=6, n_factors=2, missing=0.1, seed=1)
        >>> truth.data.n_taxa, truth.loadings.shape
        (50, (2, 6))
    """
    seed = fresh_seed() if seed is None else seed
    check_count("the seed", seed, least=0)
    # Each part has its own random stream, so hiding cells or giving loadings changes nothing else.
    for_tree, for_loadings, for_precision, for_factors, for_noise, for_hiding, for_own = (
        np.random.default_rng(seed).spawn(7)
    )
    for_covariates, for_rows = np.random.default_rng(seed).spawn(9)[7:]
    check_count("the number of covariates", covariates, least=0)
    of_rows = {"covariates": covariates or None, "individuals": individuals, "se": se}
    mixed = mixed_named(
        model or ("mixed" if any(x is not None for x in of_rows.values()) else None)
    )
    _check_needs("covariates", covariates or None, coefficients=coefficients)
    _check_needs("individuals", individuals, within_loadings=within_loadings, within_sd=within_sd)
    loadings, n_factors, n_traits = _checked_loadings(loadings, n_factors, n_traits, mixed)
    name, value = _checked_process(
        process, n_factors, half_life=half_life, decay=decay, pagel_lambda=pagel_lambda
    )
    _check_model(mixed, value, root_precision, own_sd=own_sd, intercept=intercept, **of_rows)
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
    tree = _checked_tree(tree, n_traits, for_tree)

    if loadings is None:
        loadings = _random_loadings(for_loadings, n_factors, n_traits)
    precisions = np.full(n_traits, float(liability_precision))
    precisions[:n_continuous] = _precisions(precision, for_precision, n_traits, n_continuous)
    root = for_factors.normal(size=n_factors) / math.sqrt(math.inf if mixed else root_precision)
    factors = root + _evolve(tree, name, value, for_factors.normal(size=(tree.n_nodes, n_factors)))
    noise = for_noise.normal(size=(tree.n_tips, n_traits)) / np.sqrt(precisions)
    complete = factors[: tree.n_tips] @ loadings + noise
    of_mixed = {}
    if mixed:
        intercepts = _per_trait("intercept", intercept, for_own.normal(size=n_traits))
        intercepts[n_traits - ordinal :] = 0.0
        own_sds = _per_trait("own_sd", own_sd, for_own.uniform(0.3, 1, n_traits), least=0)
        own = own_sds * _evolve(tree, name, value, for_own.normal(size=(tree.n_nodes, n_traits)))
        complete += intercepts + own[: tree.n_tips]
        of_mixed = {"intercept": intercepts, "own_sd": own_sds, "own": own}
    taxon = (
        np.arange(tree.n_tips) if individuals is None else taxa_of_rows(individuals, tree.n_tips)
    )
    check_limit(
        len(taxon) * (n_traits + covariates), MAX_CELLS, "cells", "the simulation", "Ask for fewer."
    )
    parts: dict[str, Any] = {}
    if covariates:
        shape = (covariates, n_traits)
        steps = for_covariates.normal(size=(tree.n_nodes, covariates))
        given = for_covariates.normal(0, 0.5, shape) if coefficients is None else coefficients
        of_mixed["coefficients"] = numbers("coefficients", given, shape, "covariates by traits")
        predictors = _evolve(tree, BrownianMotion.name, np.empty(0), steps)[: tree.n_tips]
        complete += predictors @ of_mixed["coefficients"]
        variables = tuple(Variable(f"covariate_{c + 1}") for c in range(covariates))
        parts["covariates"] = Covariates(variables, (), predictors[taxon])

    cuts = _cutpoints(cutpoints, levels, complete[:, n_traits - ordinal :])
    measured = complete.copy()
    traits = [Trait(f"trait_{j + 1}") for j in range(n_traits)]
    for j, points in enumerate([np.zeros(1)] * binary + cuts, start=n_continuous):
        measured[:, j] = np.searchsorted(points, complete[:, j])
        is_binary = j < n_continuous + binary
        names = ("0", "1") if is_binary else tuple(map(str, range(1, len(points) + 2)))
        traits[j] = replace(traits[j], kind="binary" if is_binary else "ordinal", levels=names)
    measured = measured[taxon]
    if individuals is not None:
        within = within_taxa(within_loadings, within_sd, len(taxon), n_continuous, for_rows)
        of_mixed |= {"within_loadings": within[0], "within_sd": within[1]}
        measured[:, :n_continuous] += within[2]
    if se is not None:
        errors = standard_errors(se, (len(taxon), n_continuous), for_rows)
        measured[:, :n_continuous] += errors * for_rows.normal(size=errors.shape)
        parts["errors"] = np.pad(errors, ((0, 0), (0, n_traits - n_continuous)))
    if missing:
        lots = for_hiding.random(measured.shape)
        measured[(lots < missing) & (lots < np.partition(lots, -2, axis=0)[-2])] = np.nan

    truth = (loadings, precisions, factors, complete, np.concatenate([np.empty(0), *cuts]), value)
    if individuals is None:
        data = Data.from_arrays(measured, tree, traits, standardize, **parts)
    else:
        data = Data.from_rows(measured, taxon, tree, traits, standardize, **parts)
    return Simulation(
        data,
        *(frozen(part, np.float64) for part in truth),
        process=name,
        seed=int(seed),
        **{key: frozen(part, np.float64) for key, part in of_mixed.items()},
    )


def random_tree(n_taxa: int, rng: np.random.Generator) -> Tree:
    """A pure-birth tree of height 1, built backwards by joining random pairs of lineages."""
    lineages = np.arange(n_taxa, 1, -1)
    ages = np.concatenate([np.zeros(n_taxa), np.cumsum(rng.exponential(1 / lineages))])
    parent = [-1] * (2 * n_taxa - 1)
    alive = list(range(n_taxa))
    pairs = zip(rng.integers(lineages).tolist(), rng.integers(lineages - 1).tolist(), strict=True)
    for node, (first, second) in enumerate(pairs, start=n_taxa):
        alive[first], alive[-1] = alive[-1], alive[first]
        parent[alive.pop()] = parent[alive[second]] = node
        alive[second] = node
    tips = {f"taxon_{i + 1}": i for i in range(n_taxa)}
    return Tree.from_parents(parent, (ages[parent] - ages) / ages[-1], tips)


def _evolve(tree: Tree, process: str, value: Floats, noise: Floats) -> Floats:
    """Factors at every node, from a root at 0.

    The processes are written out here, not taken from `model`, so that recovering the truth
    from a simulation tests the likelihood against independent code.
    """
    length = (tree.branch_lengths / tree.height)[:, None]
    depth = (tree.depths / tree.height)[:, None]
    pull = np.ones_like(noise)
    variance = length
    if process == "ou":
        alpha = np.log(2) / value
        pull = pull * np.exp(-alpha * length)
        variance = np.expm1(-2 * alpha * length) / np.expm1(-2 * alpha)
    elif process == "eb" and value > 0:
        variance = np.exp(-value * (depth - length)) * np.expm1(-value * length) / np.expm1(-value)
    elif process == "lambda":
        is_tip = (np.arange(tree.n_nodes) < tree.n_tips)[:, None]
        variance = value * length + (1 - value) * depth * is_tip
    factors = noise * np.sqrt(variance)
    starts = np.searchsorted(tree.levels, np.arange(tree.levels[-1] + 1)).tolist()
    for level in range(len(starts) - 2, -1, -1):
        nodes = slice(starts[level], starts[level + 1])
        factors[nodes] += pull[nodes] * factors[tree.parent[nodes]]
    return factors


def _finite_array(name: str, values: Any) -> Floats:
    array = as_floats(values)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers only, in rows of equal length.")
    return array


def _checked_loadings(
    loadings: Any, n_factors: int | None, n_traits: int | None, mixed: Mixed | None
) -> tuple[Floats | None, int, int]:
    if loadings is not None:
        loadings = np.atleast_2d(_finite_array("loadings", loadings))
        rows, columns = loadings.shape[:2]
        if loadings.ndim > 2 or n_factors not in (None, rows) or n_traits not in (None, columns):
            raise InputError(
                f"the loadings have shape {loadings.shape}. They need a row for each of "
                f"{n_factors or 'the'} factors and a column for each of {n_traits or 'the'} traits."
            )
        n_factors = rows
        n_traits = columns
    n_traits = 10 if n_traits is None else n_traits
    check_count("the number of traits", n_traits)
    n_factors = Model(min(2, n_traits) if n_factors is None else n_factors, mixed=mixed).n_factors
    if n_factors > n_traits:
        raise InputError(
            f"{n_factors} factors were asked for, but only {n_traits} traits. "
            f"Ask for at most {n_traits}."
        )
    return loadings, n_factors, int(n_traits)


def _check_model(
    mixed: Mixed | None, value: Floats, root_precision: float, **of_mixed: Any
) -> None:
    for name in (name for name, given in of_mixed.items() if given is not None and not mixed):
        raise InputError(
            f'{name} belongs to the mixed model. Add model="mixed" (--model mixed), or drop it.'
        )
    if mixed and len(value) > 1:
        raise InputError(
            "under the mixed model the factors and the traits' own evolution share one process. "
            "Give one half-life."
        )
    if mixed and root_precision not in (1, math.inf):
        raise InputError(
            "under the mixed model the factors start at 0. Leave out root_precision, and give "
            "intercepts instead."
        )


def _check_needs(needed: str, value: Any, **given: Any) -> None:
    for name in (name for name, x in given.items() if x is not None and value is None):
        raise InputError(f"{name} applies only with {needed}. Give that too, or drop it.")


def _per_trait(name: str, given: Any, drawn: Floats, least: float = -math.inf) -> Floats:
    values = drawn if given is None else _finite_array(name, given).ravel()
    if len(values) not in (1, len(drawn)) or (values < least).any():
        limit = f", each {least:g} or more" if least > -math.inf else ""
        raise InputError(
            f"{name} must be one number, or one for each of {len(drawn)} traits{limit}."
        )
    return np.resize(values, len(drawn))


def _checked_process(
    process: str | Process | None, n_factors: int, **values: Any
) -> tuple[str, Floats]:
    """The process's name and its parameter's value. `values` are keyed by parameter."""
    stated = [kind.name for kind in PROCESSES.values() if values.get(kind.parameter) is not None]
    name = getattr(process, "name", process) or (stated[0] if stated else BrownianMotion.name)
    if name not in PROCESSES:
        raise unknown_name("process", name, list(PROCESSES))
    for other in set(stated) - {name}:
        raise InputError(
            f'{PROCESSES[other].parameter} belongs to the process "{other}", not "{name}". '
            "Change the process, or leave it out."
        )
    kind = PROCESSES[name]
    if not (parameter := kind.parameter):
        return name, np.empty(0)
    if not stated:
        flag = "--" + parameter.replace("_", "-")
        raise InputError(f'the process "{name}" needs its true value. Give {parameter}= or {flag}.')
    value = _finite_array(parameter, values[parameter]).ravel()
    if not kind.accepts(value, n_factors):
        raise InputError(f"{parameter} is {values[parameter]!r}. Give {kind.valid_values}.")
    return name, value


def _checked_tree(tree: Any, n_traits: int, rng: np.random.Generator) -> Tree:
    if isinstance(tree, str | os.PathLike):
        from ..io.trees.reader import read_trees

        trees = read_trees(tree)
        if len(trees) > 1:
            raise InputError(f"{tree} holds {len(trees):,} trees. Simulate on a file of one.")
        tree = trees[0]
    if not isinstance(tree, Tree | Integral):
        raise InputError(f"the tree is {tree!r}. Give a number of taxa, a Tree or a tree file.")
    n_taxa = tree.n_tips if isinstance(tree, Tree) else int(tree)
    check_count("the number of taxa", n_taxa, least=2)
    for size in (
        (n_taxa, MAX_TAXA, "taxa"),
        (n_traits, MAX_TRAITS, "traits"),
        (n_taxa * n_traits, MAX_CELLS, "cells"),
    ):
        check_limit(*size, "the simulation", "Ask for fewer.")
    if not isinstance(tree, Tree):
        return random_tree(n_taxa, rng)
    # Prune as `load` does, so that a branch above the tips' common ancestor adds nothing.
    pruned = tree.prune(tree.tip_names)
    if pruned.height <= 0:
        raise InputError("every branch of the tree has length 0. Use a tree with some depth.")
    return tree if pruned.n_nodes == tree.n_nodes else pruned


def _random_loadings(rng: np.random.Generator, n_factors: int, n_traits: int) -> Floats:
    basis, triangle = np.linalg.qr(rng.normal(size=(n_traits, n_factors)))
    scales = math.sqrt(n_traits) * _SCALE_RATIO ** np.arange(n_factors)
    return (basis * np.sign(np.diag(triangle)) * scales).T


def _precisions(given: Any, rng: np.random.Generator, n_traits: int, n_continuous: int) -> Floats:
    if given is None:
        return rng.gamma(4.0, size=n_continuous)
    values = _finite_array("precision", given).ravel()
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
    cuts = [
        _finite_array("cutpoints", row).ravel()
        for row in (given if nested else [given] * n_ordinal)
    ]
    rising = all(len(points) and (np.diff(points) > 0).all() for points in cuts)
    if not n_ordinal or len(cuts) != n_ordinal or not rising:
        raise InputError(
            f"the cut points must increase: one list for all of the {n_ordinal} ordinal traits, "
            "or one list for each. Correct them, or the number of ordinal traits."
        )
    return cuts
