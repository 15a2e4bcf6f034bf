"""The files of a result: which tables a fit has, and what the page says of each file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from ..results.estimates import PROB
from ..results.posterior import Posterior
from ..results.rates import rates_table
from ..storage.record import StoredSelection
from . import estimates, own_terms

IMPUTATIONS = "imputations/"


class _Make(Protocol):
    def __call__(self, fit: Posterior, /, *, prob: float) -> pd.DataFrame: ...


@dataclass(frozen=True)
class ResultTable:
    """A table that is written to a file, for the fits to which it applies."""

    file_name: str
    description: str
    make: _Make
    applies: Callable[[Posterior], bool] = lambda fit: True
    omit_if_empty: bool = False


def _without_intervals(make: Callable[[Posterior], pd.DataFrame]) -> _Make:
    return lambda fit, prob: make(fit)


def _scaled_loadings(fit: Posterior, prob: float) -> pd.DataFrame:
    scaled = {scale: fit.loadings(scale, prob=prob) for scale in ("factor", "trait", "both")}
    return pd.concat(scaled, names=["scale"]).reset_index("scale")


def _clades(fit: Posterior) -> pd.DataFrame:
    clades = fit.clades()
    return clades.assign(taxa=clades["taxa"].map(", ".join))


def _selection(fit: Posterior) -> StoredSelection:
    assert fit.selection is not None
    return fit.selection


TABLES = (
    ResultTable(
        "loadings.csv",
        "The raw loadings, on the traits as modelled, with their diagnostics.",
        Posterior.loadings,
    ),
    ResultTable(
        "loadings_scaled.csv",
        "The loadings times the factor's sd, over the trait's sd, and both.",
        _scaled_loadings,
    ),
    ResultTable(
        "factors.csv",
        "Each taxon's factors.",
        Posterior.factors,
    ),
    ResultTable(
        "identification.csv",
        "How well each factor is identified, and whether it is in effect.",
        _without_intervals(Posterior.identification),
        applies=lambda fit: fit.model.n_factors > 0,
    ),
    ResultTable(
        "imputed.csv",
        "The missing cells, in your own units, with predictive intervals.",
        Posterior.impute,
    ),
    ResultTable(
        "level_probabilities.csv",
        "Each level's probability, for the missing discrete cells.",
        _without_intervals(Posterior.level_probabilities),
        applies=lambda fit: bool((~fit.data.observed & fit.data.discrete).any()),
    ),
    ResultTable(
        "variance_shares.csv",
        "Each factor's shares of variance, and how each trait's splits.",
        Posterior.variance_shares,
    ),
    ResultTable(
        "correlations.csv",
        "The evolutionary correlation of each pair of traits.",
        Posterior.correlations,
        applies=estimates.has_few_pairs,
    ),
    ResultTable(
        "noise_correlations.csv",
        "The correlation of each pair of traits in what taxa do not inherit.",
        Posterior.noise_correlations,
        applies=lambda fit: estimates.has_shared_noise(fit) and estimates.has_few_pairs(fit),
    ),
    ResultTable(
        "rates.csv",
        "Each branch's rate of evolution, over the mean rate of the tree.",
        lambda fit, prob: rates_table(fit._record, prob),
        applies=estimates.has_rates,
    ),
    ResultTable(
        "coefficients.csv",
        "Each covariate's effect on each trait, in your own units.",
        Posterior.coefficients,
        applies=estimates.has_covariates,
    ),
    ResultTable(
        "covariate_shares.csv",
        "Each covariate's share of the variance of all traits.",
        Posterior.covariate_shares,
        applies=estimates.has_covariates,
    ),
    ResultTable(
        "factor_effects.csv",
        "Each covariate's effect along each factor.",
        Posterior.factor_effects,
        applies=lambda fit: estimates.has_covariates(fit) and estimates.has_factors(fit),
    ),
    ResultTable(
        "repeatability.csv",
        "The share of each trait's variance that lies between taxa.",
        Posterior.repeatability,
        applies=estimates.has_individuals,
    ),
    ResultTable(
        "within_correlations.csv",
        "The correlation of each pair of traits within taxa.",
        Posterior.within_correlations,
        applies=estimates.has_within_correlations,
    ),
    ResultTable(
        "imputed_individuals.csv",
        "The individuals' missing cells, by their lines in the table.",
        Posterior.impute_individuals,
        applies=estimates.has_individuals,
        omit_if_empty=True,
    ),
    ResultTable(
        "summary.csv",
        "Every sampled parameter, with its diagnostics.",
        lambda fit, prob: fit.summary(prob=prob).reset_index(),
    ),
    ResultTable(
        "checks.csv",
        "Each check of the model against the data, and whether it passed.",
        _without_intervals(Posterior.checks),
    ),
    ResultTable(
        "cutpoints.csv",
        "The ordinal traits' cut points.",
        Posterior.cutpoints,
        applies=lambda fit: any(trait.kind == "ordinal" for trait in fit.data.traits),
    ),
    ResultTable(
        "thresholds.csv",
        "The threshold of each level of the categorical columns.",
        Posterior.thresholds,
        applies=lambda fit: bool(fit.data.categories),
    ),
    ResultTable(
        "process.csv",
        "The process's parameter beside its prior.",
        Posterior.process_summary,
        applies=estimates.has_process,
    ),
    ResultTable(
        "clades.csv",
        "Each clade's support, with and without the traits.",
        _without_intervals(_clades),
        applies=estimates.has_sequences,
    ),
    ResultTable(
        "tree_weights.csv",
        "Each tree's share of the draws.",
        _without_intervals(Posterior.tree_weights),
        applies=lambda fit: len(fit.data.trees) > 1 and not fit.data.sequences,
    ),
    ResultTable(
        "modes.csv",
        "The modes that the search before sampling found.",
        _without_intervals(lambda fit: fit.modes),
        applies=lambda fit: len(fit.modes) > 1,
    ),
    ResultTable(
        "selection.csv",
        "Each candidate's score in each fold.",
        _without_intervals(lambda fit: _selection(fit).scores),
        applies=estimates.has_selection,
    ),
    ResultTable(
        "selection_summary.csv",
        "Each candidate's mean score, and its difference from the best.",
        _without_intervals(lambda fit: _selection(fit).table),
        applies=estimates.has_selection,
    ),
)
_OTHER_FILES = {
    "posterior.nc": "The draws, with the data, the tree and the settings. Opens in ArviZ.",
    "trees.nex": "The sampled trees, one for each draw.",
    "tree.nex": "The tree with the estimates at every node, for FigTree and treeio.",
    IMPUTATIONS: "Complete tables for multiple imputation. Each is one joint draw.",
}


def result_tables(
    fit: Posterior, *, prob: float = PROB, imputations: int | None = None
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table that applies to this fit, and then so many complete ones, by file name."""
    for table in TABLES:
        if table.applies(fit):
            content = table.make(fit, prob=prob)
            if len(content) or not table.omit_if_empty:
                yield table.file_name, content
    for name, content in own_terms.tables(fit, prob).items():
        yield own_terms.file_name(name), content
    for number, content in enumerate(fit.impute_tables(imputations) if imputations else (), 1):
        # A trait may itself be called "taxon".
        yield f"{IMPUTATIONS}table_{number}.csv", content.reset_index(allow_duplicates=True)


def description_of(file_name: str) -> str:
    """What a file of a result holds."""
    if file_name.startswith(own_terms.FILE_PREFIX):
        return "A table that a term of your own gives."
    described = _OTHER_FILES | {table.file_name: table.description for table in TABLES}
    return described[file_name]
