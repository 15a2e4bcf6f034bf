"""What the page and the terminal say of covariates, individuals and known errors."""

from collections.abc import Iterator

import numpy as np

from ..base.prose import counted, joined
from ..data.covariates import WITHIN, Variable
from ..results.posterior import Posterior
from . import estimates
from .labels import trait_labels
from .page_tables import Cell, Table, pairs_table, share_cell
from .phrases import estimate_texts, fixed

_MOST_TRAITS = 40


def covariate_statements(fit: Posterior) -> list[str]:
    """The first sums up the effects. The others say how to read them, and the rest of the fit."""
    if not (covariates := fit.data.covariates):
        return []
    texts = [
        _clear_effects(fit),
        f"The {'factors and the ' * bool(fit.model.n_factors)}traits' own evolution describe what "
        f"is left after {joined(list(covariates.terms))}. Imputed values use each taxon's own "
        "covariates. Ancestors, and tips with no row, have none: they are given with numeric "
        "covariates at their means, and text ones at their reference levels.",
    ]
    if covariates.interactions:
        texts.append(
            "Where covariates interact, the effect of each alone holds with the other at its mean "
            "or its reference level."
        )
    if any(WITHIN in name for name in fit.data.design.names):
        texts.append(
            f'An effect marked "{WITHIN.strip()}" compares individuals of one taxon. The one '
            "without that mark compares the taxa's means."
        )
    return texts


def _clear_effects(fit: Posterior) -> str:
    table = fit.coefficients()
    n_clear = int(((table["lower"] > 0) | (table["upper"] < 0)).sum())
    if len(table) == 1:
        return f"The effect's 95% interval {'excludes' if n_clear else 'includes'} zero."
    chance = " If there were no effects, one in twenty would, on average." * (len(table) >= 10)
    return (
        f"For {n_clear:,} of the covariates' {len(table):,} effects, the 95% interval excludes "
        f"zero.{chance}"
    )


def individuals_statement(fit: Posterior) -> str:
    """How much of the variance lies between taxa. Empty without individuals."""
    if not fit.data.individuals:
        return ""
    shares = fit.repeatability()["mean"]
    low, high = fixed(shares.min()), fixed(shares.max())
    left = ", once the covariates are allowed for" * bool(fit.data.covariates)
    return (
        f"The {len(fit.data.row_taxon):,} individuals give a repeatability "
        f"{f'of {low}' if low == high else f'from {low} to {high}'}. That is the share of a "
        f"trait's variance that lies between taxa{left}."
    )


def covariate_tables(fit: Posterior) -> dict[str, Table | None]:
    """The page's tables on covariates, by name. None for one that does not apply."""
    return {
        "coefficients": _coefficients(fit),
        "covariate-shares": _covariate_shares(fit),
        "factor-effects": _factor_effects(fit) if fit.model.n_factors else None,
    }


def individuals_tables(fit: Posterior) -> dict[str, Table | None]:
    """The same on individuals."""
    return {"repeatability": _repeatability(fit), "within": _within(fit)}


def _effect(mean: float, lower: float, upper: float) -> Cell:
    if np.isnan(mean):
        return Cell("0", "fixed")
    return Cell(*estimate_texts(mean, lower, upper), strong=bool(lower > 0 or upper < 0))


def _coefficients(fit: Posterior) -> Table:
    values, named, data = estimates.coefficients(fit), trait_labels(fit), fit.data
    order = estimates.most_affected(fit, named.order, _MOST_TRAITS)
    rest = f" These are the {len(order)} traits with the clearest effects."
    by_trait = np.dstack([values[name].T for name in estimates.ESTIMATES]).tolist()
    assert data.covariates
    logged = [variable.name for variable in data.covariates.variables if variable.log]
    return Table(
        "Effects of the covariates",
        "Means and 95% intervals, in the trait's own units after any log, per unit of the covariate"
        + f" (after the log of {joined(logged)})" * bool(logged)
        + " or against its reference level. Bold where the interval excludes zero."
        + " A discrete trait's are on its liability." * bool(data.discrete.any())
        + f"{rest * (len(order) < data.n_traits)} All are in coefficients.csv.",
        ["Trait", *data.design.names],
        [
            [named.names[j] + " (log)" * data.traits[j].log, *(_effect(*x) for x in by_trait[j])]
            for j in order
        ],
    )


def _covariate_shares(fit: Posterior) -> Table:
    table = fit.covariate_shares()
    shares = {name: table[name].to_numpy() for name in estimates.ESTIMATES}
    return Table(
        "Each covariate's share of the variance",
        "Of all traits together, as standardised. Correlated covariates have shares that overlap. "
        "A share is never zero, as uncertainty adds to it, so judge an effect by its interval.",
        ["Covariate", "Share"],
        [[name, share_cell(shares, i)] for i, name in enumerate(table["covariate"])],
    )


def _factor_effects(fit: Posterior) -> Table:
    names, factors = fit.data.design.names, estimates.all_factors(fit)
    values = estimates.as_matrices(fit.factor_effects(), ("covariate", names), ("factor", factors))
    cells = np.dstack([values[name] for name in estimates.ESTIMATES]).tolist()
    return Table(
        "Effects along the factors",
        "How far one unit of a covariate moves the traits in the direction of each factor, where 1 "
        "is the sd of the factor's evolution over the tree's height. This means nothing for a "
        "factor that is not in effect, or that mixes with another.",
        ["Covariate", *(f"Factor {k}" for k in factors)],
        [[name, *(_effect(*x) for x in row)] for name, row in zip(names, cells, strict=True)],
    )


def _repeatability(fit: Posterior) -> Table:
    table = fit.repeatability().head(3 * _MOST_TRAITS)
    names = dict(zip(fit.data.trait_names, trait_labels(fit).names, strict=True))
    return Table(
        "Repeatability",
        "Means and 95% intervals. It is 1 if the individuals of a taxon are all alike, and 0 if "
        "taxa do not differ. All are in repeatability.csv.",
        ["Trait", "Repeatability"],
        [
            [
                names[x["trait"]],
                Cell(fixed(x["mean"]), f"{fixed(x['lower'])} to {fixed(x['upper'])}"),
            ]
            for x in table.to_dict("records")
        ],
    )


def _within(fit: Posterior) -> Table | None:
    if not estimates.has_within_correlations(fit):
        return None
    meaning = "They are among individuals of one taxon. All are in within_correlations.csv."
    return pairs_table(fit, fit.within_correlations(), "Correlations within taxa", meaning)


def methods(fit: Posterior) -> Iterator[str]:
    """The sentences on these in the methods paragraph."""
    data, mixed = fit.data, fit.model.mixed
    if data.source.get("average"):
        yield "Each taxon's values were the means of its individuals, taken after any logarithm."
    if not mixed:
        return
    if covariates := data.covariates:
        names = [
            *map(_described, covariates.variables),
            *list(covariates.terms)[len(covariates.variables) :],
        ]
        yield (
            f"Each trait was also regressed on {joined(names)}, with Normal(0, "
            f"{mixed.coefficient_sd:g}²) priors on the coefficients, in standard deviations of the "
            "trait and of any numeric covariate. Rows that lacked a covariate were left out."
        )
        if any(WITHIN in name for name in data.design.names):
            yield "A covariate that varied within taxa had separate slopes within and between them."
    if data.individuals:
        size = mixed.n_within_factors(data)
        shared = f"{counted(size, 'factor')} shared by the traits and " * bool(size)
        yield (
            f"The {len(data.row_taxon):,} individuals differed from their taxon's value by {shared}"
            "independent noise, with priors of the same forms as between taxa."
        )
    if data.errors is not None:
        yield (
            "The square of each value's known standard error was added to the variance of its noise"
            + "; for a logarithm we used the error divided by the value"
            * any(trait.log for trait in data.traits)
            + ". Values without an error were given the pooled error of their trait, if it had any."
        )


def _described(variable: Variable) -> str:
    if variable.levels:
        return f"{variable.name} (against {variable.levels[0]})"
    return "log " * variable.log + variable.name
