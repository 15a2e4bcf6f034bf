"""What the report and the terminal say of a tree that was inferred from sequences."""

from collections.abc import Iterator

import pandas as pd

from ..base.prose import counted
from ..inference.phylogeny.clades import clade_name
from ..model.terms.trees.phylogeny import LOG_BIRTH_RATE, LOG_KAPPA, MEAN_GAMMA_SHAPE
from ..results.clades import LEAST_CHANGE
from ..results.posterior import Posterior
from .citations import cite
from .page_tables import Cell, Table
from .phrases import fixed, number

WELL_SUPPORTED = 0.95
_MOST_CLADES = 30


def statement(fit: Posterior) -> str:
    """How sure the tree is, and what the traits did to it."""
    if not fit.data.sequences:
        return ""
    opening = f"The tree was inferred from {counted(fit.data.sequences.n_sites, 'site')}"
    if not fit.converged:
        return f"{opening}, but the fit has not converged, so its clades cannot be judged."
    clades = fit.clades()
    shown = clades[clades["in_summary"]]
    n_changed = int(clades["changed"].sum())
    effect = f"The traits changed no clade's support clearly, by {LEAST_CHANGE:g} or more."
    if n_changed:
        effect = (
            f"The traits changed the support of {counted(n_changed, 'clade')}. Taxa that became "
            "alike by convergence are drawn together too, so check those before you rely on them."
        )
    return (
        f"{opening} and the traits. Of the {counted(len(shown), 'clade')} in its summary, "
        f"{int((shown['support'] >= WELL_SUPPORTED).sum()):,} reached a support of "
        f"{WELL_SUPPORTED}. {effect}"
    )


def tables(fit: Posterior) -> dict[str, Table]:
    """The page's tables on a tree that was inferred, by name."""
    assert fit.model.phylogeny
    clades = fit.clades()
    summary = fit.summary()
    change = (clades["support"] - clades["support_without_traits"]).abs()
    changed = clades.loc[change[clades["changed"] & fit.converged].sort_values().index[::-1]]
    is_open = clades["in_summary"] & (clades["support"] < WELL_SUPPORTED)
    names = [each.name for each in fit.model.phylogeny.parameters()]
    rows = summary[summary.index.str.partition("[").get_level_values(0).isin(names)]
    return {
        "changed-clades": _clades(fit, "Clades whose support the traits changed", changed),
        "open-clades": _clades(
            fit, "Clades of the summary tree that are in doubt", clades[is_open]
        ),
        "sequences": Table(
            "The model of the sequences",
            "Means and 95% intervals. Times are in expected substitutions per site.",
            ["Parameter", "Estimate"],
            [
                [str(name).replace("_", " "), _estimate(row["mean"], row["lower"], row["upper"])]
                for name, row in rows.iterrows()
            ],
        ),
    }


def _estimate(mean: float, lower: float, upper: float) -> Cell:
    show = (lambda x: fixed(x, 0)) if abs(mean) >= 100 else number
    return Cell(show(mean), f"{show(lower)} to {show(upper)}")


def _clades(fit: Posterior, title: str, clades: pd.DataFrame) -> Table:
    return Table(
        title,
        "Support is the share of the sampled trees that have the clade. clades.csv lists every "
        "clade with all its taxa.",
        ["Taxa", "Sequences alone", "With the traits"],
        [
            [
                clade_name(row["taxa"], fit.data.taxa),
                *(Cell(fixed(row[x])) for x in ("support_without_traits", "support")),
            ]
            for row in clades.head(_MOST_CLADES).to_dict("records")
        ],
    )


def methods(fit: Posterior) -> Iterator[str]:
    model = fit.model.phylogeny
    sequences = fit.data.sequences
    if not model or not sequences:
        return
    exchanges = f"the GTR model ({cite('gtr')}), with flat Dirichlet priors on the rates and the"
    if model.substitution == "hky":
        exchanges = (
            f"the HKY model ({cite('hky')}), with a LogNormal({LOG_KAPPA[0]:g}, {LOG_KAPPA[1]:g}) "
            "prior on kappa and a flat Dirichlet prior on the"
        )
    yield (
        "The tree was inferred together with the factors, from "
        f"{counted(sequences.n_sites, 'site')} of DNA under {exchanges} base frequencies."
    )
    if model.gamma_categories > 1:
        yield (
            f"Rates across sites followed a gamma distribution in {model.gamma_categories} "
            f"categories ({cite('gamma')}), whose shape had an exponential prior with mean "
            f"{MEAN_GAMMA_SHAPE:g}."
        )
    clock = "The clock was strict, with rate 1."
    if model.is_relaxed:
        clock = (
            f"The branches' rates were uncorrelated and log-normal with mean 1 ({cite('clock')}), "
            "and their standard deviation had an exponential prior with mean 1/3."
        )
    prior = "a coalescent of constant size, with the prior 1/x on that size"
    if model.population_size:
        prior = f"a coalescent of constant size {model.population_size:g}"
    elif model.tree_prior == "yule":
        mean, sd = LOG_BIRTH_RATE
        prior = f"a Yule process, with a LogNormal({mean:g}, {sd:g}) prior on its birth rate"
    forced = f", and we forced {counted(len(model.clades), 'clade')}" if model.clades else ""
    yield f"{clock} The tree's prior was {prior}{forced}."
    yield (
        "The tree moved by Metropolis-Hastings steps between sweeps of the factor model. Figures "
        "show the maximum clade credibility tree, with the mean heights of common ancestors."
    )
