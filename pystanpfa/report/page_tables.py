"""The page's tables, as text. Long ones are cut short, and say which file has the rest."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base.arrays import Floats
from ..results.posterior import Posterior
from . import estimates
from .factor_summary import HERITABLE, LOADINGS, SCALE
from .labels import trait_labels
from .phrases import candidate_columns, candidate_value, fixed, number, percent, with_learning_shown

_MOST_TRAITS = 120
_MOST_ROWS = 12


@dataclass(frozen=True)
class Cell:
    """An estimate, its interval in smaller type, and whether it stands out."""

    text: str
    interval: str = ""
    strong: bool = False


@dataclass(frozen=True)
class Table:
    """A table on the page. Strings are aligned to the left, and a `Cell` to the right."""

    title: str
    caption: str
    header: list[str]
    rows: list[list[str | Cell]]


def share_cell(share: dict[str, Floats], i: int) -> Cell:
    mean, lower, upper = (percent(share[name][i]) for name in estimates.ESTIMATES)
    return Cell(mean, f"{lower} to {upper}" if lower != upper else "")


def _cell(row: Mapping[Any, float], strong: bool = False) -> Cell:
    return Cell(fixed(row["mean"]), f"{fixed(row['lower'])} to {fixed(row['upper'])}", strong)


def _wide_cell(center: float, lower: float, upper: float) -> Cell:
    return Cell(number(center), f"{number(lower)} to {number(upper)}")


def shares(fit: Posterior) -> Table:
    measures = [estimates.shares(fit, name) for name in ("total", "heritable", "rate")]
    caption = (
        f"Means and 95% intervals. {HERITABLE} Factors that happen to be correlated over the taxa "
        "have shares of heritable variance that do not add up to 100%."
    )
    if estimates.has_parameter(fit, "own_sd"):
        caption += " The traits' own evolution also takes a share of each."
    return Table(
        "Shares of variance",
        caption,
        ["Factor", "All variance", "Heritable variance", "Rate of evolution"],
        [
            [str(k), *(share_cell(share, k - 1) for share in measures)]
            for k in estimates.shown_factors(fit)
        ],
    )


def variance(fit: Posterior) -> Table | None:
    if not estimates.has_parameter(fit, "own_sd"):
        return None
    named = trait_labels(fit)
    signal = estimates.shares(fit, "signal")
    means = estimates.title_of_means(fit)
    titles = {"covariates": means} if means else {}
    titles |= {"explained": "Shared factors", "own": "Own evolution", "noise": "Noise"}
    parts = [estimates.shares(fit, name) for name in titles]
    order = named.order[:_MOST_TRAITS]
    rest = f" These are the first {len(order)} traits." if len(order) < fit.data.n_traits else ""
    return Table(
        "Each trait's variance",
        "Means and 95% intervals. The shares are of the variance over these taxa. The signal is "
        "the share that evolution adds to a trait's variance over the height of the tree."
        f"{rest} All are in variance_shares.csv.",
        ["Trait", *titles.values(), "Phylogenetic signal"],
        [
            [
                named.names[j],
                *(share_cell(part, j) for part in parts),
                _cell({name: signal[name][j] for name in estimates.ESTIMATES}),
            ]
            for j in order
        ],
    )


def loadings(fit: Posterior) -> Table | None:
    if not (factors := estimates.shown_factors(fit)):
        return None
    named = trait_labels(fit)
    values = estimates.loadings(fit, SCALE)
    explained = estimates.shares(fit, "explained")
    clear = estimates.clear_loadings(fit, SCALE)
    free = fit.model.free_loadings(fit.data)
    order = named.order
    rest = ""
    if len(order) > _MOST_TRAITS:
        order = np.argsort(-explained["mean"], kind="stable")[:30].tolist()
        rest = f" These are the 30 best explained of {fit.data.n_traits:,} traits."

    def cell(k: int, j: int) -> Cell:
        numbers = {name: values[name][k, j] for name in estimates.ESTIMATES}
        return _cell(numbers, strong=bool(clear[k, j])) if free[k, j] else Cell("0", "fixed")

    return Table(
        "Standardised loadings",
        f"{LOADINGS} Bold where the 95% interval excludes zero. The last column is the share of "
        f"the trait's variance that the factors explain.{rest}",
        ["Trait", *(f"Factor {k}" for k in factors), "Explained"],
        [
            [named.names[j], *(cell(k - 1, j) for k in factors), share_cell(explained, j)]
            for j in order
        ],
    )


def correlations(fit: Posterior) -> Table | None:
    if estimates.has_parameter(fit, "own_sd"):
        fewest = 1  # With no factor, every correlation is 0.
        meaning = "They count all of a trait's evolution, shared and its own, but not its noise."
    else:
        fewest = 2  # With one factor, every correlation is 1 or -1.
        meaning = (
            "They describe the part of each trait that the factors drive and leave out the "
            "residual, so they are stronger than correlations of measured values."
        )
    if fit.model.n_factors < fewest or not estimates.has_few_pairs(fit):
        return None
    if fit.data.covariates:
        meaning += " They are of what the covariates leave."
    meaning += " All are in correlations.csv."
    return pairs_table(fit, fit.correlations(), "Evolutionary correlations", meaning)


def noise_correlations(fit: Posterior) -> Table | None:
    if not estimates.has_shared_noise(fit) or not estimates.has_few_pairs(fit):
        return None
    meaning = (
        "They are of what moves several traits of one taxon and is not inherited, such as one "
        "large specimen or one laboratory. All are in noise_correlations.csv."
    )
    return pairs_table(fit, fit.noise_correlations(), "Correlations of the noise", meaning)


def pairs_table(fit: Posterior, table: pd.DataFrame, title: str, meaning: str) -> Table:
    """The surest of these correlations."""
    names = dict(zip(fit.data.trait_names, trait_labels(fit).names, strict=True))
    table = table.dropna(subset="mean")
    surest = np.argsort(-np.asarray(np.maximum(table["lower"], -table["upper"])), kind="stable")
    return Table(
        title,
        f"The pairs whose intervals lie farthest from zero. {meaning}",
        ["Trait", "Other trait", "Correlation"],
        [
            [names[row["trait"]], names[row["other"]], _cell(row)]
            for row in table.iloc[surest[:_MOST_ROWS]].to_dict("records")
        ],
    )


def cutpoints(fit: Posterior) -> Table | None:
    if not any(trait.kind == "ordinal" for trait in fit.data.traits):
        return None
    names = dict(zip(fit.data.trait_names, trait_labels(fit).names, strict=True))
    return Table(
        "Cut points",
        "The liability at which an ordinal trait passes from one level to the next.",
        ["Trait", "From level", "To level", "Cut point"],
        [
            [names[row["trait"]], str(row["below"]), str(row["above"]), _cell(row)]
            for row in fit.cutpoints().to_dict("records")
        ],
    )


def thresholds(fit: Posterior) -> Table | None:
    if not fit.data.categories:
        return None
    names = dict(zip(fit.data.trait_names, trait_labels(fit).names, strict=True))
    return Table(
        "Thresholds",
        "The liability above which a level of a categorical column is present.",
        ["Level", "Threshold"],
        [[names[row["trait"]], _cell(row)] for row in fit.thresholds().to_dict("records")],
    )


def process(fit: Posterior) -> Table | None:
    if not estimates.has_process(fit):
        return None
    label = fit.model.process.wording.label
    table = fit.process_summary()
    return Table(
        "The process beside its prior",
        "Medians and central 95% intervals. A posterior as wide as the prior has learnt little.",
        ["Parameter", "Unit", "Posterior", "Prior"],
        [
            [
                label + ("" if shared else f" of factor {row['factor']}"),
                row["unit"],
                _wide_cell(row["median"], row["lower"], row["upper"]),
                _wide_cell(row["prior_median"], row["prior_lower"], row["prior_upper"]),
            ]
            for row, shared in zip(table.to_dict("records"), table["factor"].isna(), strict=True)
        ],
    )


def trees(fit: Posterior) -> Table | None:
    if len(fit.data.trees) == 1 or fit.model.trees != "joint" or fit.data.sequences:
        return None
    table = fit.tree_weights().sort_values("weight", ascending=False, kind="stable")
    return Table(
        "The trees with most weight",
        "Each tree's share of the draws. All are in tree_weights.csv.",
        ["Tree", "Weight"],
        [
            [row["name"] or f"number {row['tree'] + 1}", Cell(percent(row["weight"]))]
            for row in table.head(_MOST_ROWS).to_dict("records")
        ],
    )


def modes(fit: Posterior) -> Table | None:
    if len(fit.modes) < 2:
        return None
    factors = estimates.all_factors(fit)
    return Table(
        "Modes of the posterior",
        "What the search before sampling found. The chains started in the first, and may never "
        "visit the others. A mode more than 10 log units below the best hardly matters.",
        ["Mode", "Log units below the best", "Starts that found it", "Shares of the rate"],
        [
            [
                str(row["mode"]),
                Cell(fixed(row["below_best"], 1)),
                Cell(str(row["n_starts"])),
                Cell(", ".join(percent(row[f"rate_share_{k}"]) for k in factors)),
            ]
            for row in fit.modes.head(_MOST_ROWS).to_dict("records")
        ],
    )


def selection(fit: Posterior) -> Table | None:
    if fit.selection is None:
        return None
    table = with_learning_shown(fit.selection.table)
    columns = candidate_columns(table)
    titles = {
        "n_factors": "Factors",
        "strength": "Strength",
        "process": "Process",
        "model": "Model",
        "covariates": "Covariates",
    }
    decimals = 4 if table["statistic"].iloc[0] == "mse" else 2
    return Table(
        "The candidates",
        "The chosen one is in bold. Each difference from it is paired by fold.",
        [
            *map(titles.__getitem__, columns),
            "Mean score",
            "Difference",
            "Its standard error",
            "Monte Carlo error",
            "Converged",
        ],
        [
            [
                *(candidate_value(column, row[column]) for column in columns),
                *(
                    Cell(fixed(row[name], decimals), strong=bool(row["best"]))
                    for name in ("mean", "difference", "se", "mcse")
                ),
                Cell("yes" if row["converged"] else "NO", strong=not row["converged"]),
            ]
            for row in table.to_dict("records")
        ],
    )


def traits(fit: Posterior) -> Table:
    data = fit.data
    n_observed = data.observed.sum(axis=0)
    rows: list[list[str | Cell]] = []
    for j, trait in enumerate(data.traits[:_MOST_TRAITS]):
        treatment = " < ".join(trait.levels)
        if not trait.levels:
            treatment = "log x" if trait.log else "x"
            if data.standardize != "none":
                sign = "+" if trait.center < 0 else "\N{MINUS SIGN}"
                treatment = (
                    f"({treatment} {sign} {number(abs(trait.center))}) / {number(trait.scale)}"
                )
        rows.append([trait.name, trait.kind, treatment, Cell(f"{n_observed[j]:,}")])
    rest = f" The first {len(rows)} of {data.n_traits:,}." if len(rows) < data.n_traits else ""
    return Table(
        "The traits as modelled",
        f"How each measured value x was transformed, or a discrete trait's levels in order.{rest}",
        ["Trait", "Kind", "Modelled as", "Taxa observed"],
        rows,
    )
