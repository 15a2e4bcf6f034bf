"""What the page and the terminal say of covariates, individuals and known errors."""

import numpy as np

from ..base.prose import joined
from ..data.covariates import WITHIN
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
    evolution = "The traits' own evolution describes"
    if estimates.has_factors(fit):
        evolution = "The factors and the traits' own evolution describe"
    texts = [
        _clear_effects(fit),
        f"{evolution} what is left after {joined(list(covariates.terms))}. Imputed values use each "
        "taxon's own covariates. Those of a tip with no row are predicted from its relatives. "
        "Ancestors are given with numeric covariates at their means, and text ones at their "
        "reference levels.",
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
    chance = (
        " If there were no effects, one in twenty would, on average." if len(table) >= 10 else ""
    )
    return (
        f"For {n_clear:,} of the covariates' {len(table):,} effects, the 95% interval excludes "
        f"zero.{chance}"
    )


def individuals_statement(fit: Posterior) -> str:
    """How much of the variance lies between taxa. Empty without individuals."""
    if not fit.data.individuals:
        return ""
    shares = fit.repeatability()["mean"]
    low = fixed(shares.min())
    high = fixed(shares.max())
    left = ", once the covariates are allowed for" if fit.data.covariates else ""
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
        "factor-effects": _factor_effects(fit) if estimates.has_factors(fit) else None,
    }


def individuals_tables(fit: Posterior) -> dict[str, Table | None]:
    """The same on individuals."""
    return {"repeatability": _repeatability(fit), "within": _within(fit)}


def _effect(mean: float, lower: float, upper: float) -> Cell:
    if np.isnan(mean):
        return Cell("0", "fixed")
    return Cell(*estimate_texts(mean, lower, upper), strong=bool(lower > 0 or upper < 0))


def _coefficients(fit: Posterior) -> Table:
    values = estimates.coefficients(fit)
    named = trait_labels(fit)
    data = fit.data
    order = estimates.most_affected(fit, named.order, _MOST_TRAITS)
    by_trait = np.dstack([values[name].T for name in estimates.ESTIMATES]).tolist()
    assert data.covariates
    logged = [variable.name for variable in data.covariates.variables if variable.log]
    caption = "Means and 95% intervals, in the trait's own units after any log, per unit of the "
    caption += f"covariate (after the log of {joined(logged)})" if logged else "covariate"
    caption += " or against its reference level. Bold where the interval excludes zero."
    if data.discrete.any():
        caption += " A discrete trait's are on its liability."
    if len(order) < data.n_traits:
        caption += f" These are the {len(order)} traits with the clearest effects."
    rows: list[list[str | Cell]] = []
    for j in order:
        name = f"{named.names[j]} (log)" if data.traits[j].log else named.names[j]
        rows.append([name, *(_effect(*x) for x in by_trait[j])])
    return Table(
        "Effects of the covariates",
        f"{caption} All are in coefficients.csv.",
        ["Trait", *data.design.names],
        rows,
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
    names = fit.data.design.names
    factors = estimates.shown_factors(fit)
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
