"""What a fit shows as JSON values, and whether a later version shows the same."""

import json

import numpy as np
import pandas as pd
import pytest

TABLES = (
    *("summary", "loadings", "cutpoints", "thresholds", "correlations", "variance_shares"),
    *("factors", "ancestral", "ancestral_levels", "impute", "level_probabilities"),
    *("process_summary", "tree_weights", "identification", "modes", "checks"),
)
OF_COVARIATES = ("coefficients", "covariate_shares", "factor_effects")
OF_INDIVIDUALS = ("within_correlations", "repeatability", "impute_individuals")
# The tables that take a keyword, and their methods.
VARIANTS = {
    "scaled_loadings": ("loadings", {"scale": "both"}),
    "unsampled": ("impute", {"unsampled": True}),
}
# These need a random draw of the tips' factors, which a saved fit holds and CmdStan's files do not.
FROM_TIP_FACTORS = ("variance_shares", "covariate_shares", "repeatability", "scaled_loadings")
# With individuals, these need a random draw of their own factors in the same way.
FROM_WITHIN_SCORES = (
    *("factors", "ancestral", "ancestral_levels", "impute", "level_probabilities"),
    "impute_individuals",
)
NUMBERS = (
    *("mean", "sd", "lower", "upper", "median", "probability", "p_positive", "weight"),
    *("support", "support_without_traits", "agreement", "log_density"),
)
ROWS_KEPT = 3
# The parts of the data that `Fit.draws` has as arrays.
ARRAYS = ("measured", "trees", "source_trees", "individuals", "errors", "sequences")


def table_of(fit, name):
    method, options = VARIANTS.get(name, (name, {}))
    table = fit.modes if name == "modes" else getattr(fit, method)(**options)
    return table if isinstance(table.index, pd.RangeIndex) else table.reset_index()


def tables_of(fit):
    names = [*TABLES, *VARIANTS]
    if fit.data.covariates:
        names += OF_COVARIATES
    if fit.data.individuals:
        names += OF_INDIVIDUALS
    if fit.data.sequences:
        names.append("clades")
    return {name: table_of(fit, name) for name in names}


def some_rows(table):
    """A few rows: their labels, and the numbers beside them."""
    labels = [name for name in table if table[name].dtype.kind not in "fb"]
    numbers = [name for name in NUMBERS if name in table]
    picks = np.unique(np.linspace(0, len(table) - 1, ROWS_KEPT).astype(int))
    return [
        {
            "labels": {name: str(row[name]) for name in labels if pd.notna(row[name])},
            "numbers": {x: float(f"{row[x]:.9g}") for x in numbers if np.isfinite(row[x])},
        }
        for row in table.iloc[picks].to_dict("records")
    ]


def results_of(fit, without=()):
    """The verdict and the tables. Of those in `without`, only the columns are kept."""
    # The checks simulate, so their numbers do not follow from the draws alone.
    without = [*without, "checks"]
    if fit.data.covariates:
        # The intervals that 73be88f gives these tips are known to be wrong.
        without.append("unsampled")
    tables = {name: table for name, table in tables_of(fit).items() if not table.empty}
    posterior = fit.draws["posterior"]
    return {
        "model": fit.model.to_dict(),
        "seed": fit.seed,
        "converged": fit.converged,
        "warnings": fit.warnings,
        "shapes": {name: posterior[name].shape for name in posterior.data_vars},
        "columns": {name: " ".join(table) for name, table in tables.items()},
        "lengths": {name: len(table) for name, table in tables.items() if name not in without},
        "tables": {name: some_rows(table) for name, table in tables.items() if name not in without},
        "shown": {
            "settings": fit.settings,
            "rotation": fit.rotation,
            "switching": fit.switching,
            "n_effective_factors": fit.n_effective_factors,
        },
        "data": {name: x for name, x in fit.data.to_dict().items() if name not in ARRAYS},
    }


def assert_includes(now, then):
    """New keys do no harm, at any depth."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_includes(now[name], value)
    elif isinstance(then, list):
        for item, value in zip(now, then, strict=True):
            assert_includes(item, value)
    else:
        assert json.loads(json.dumps(now)) == then


def assert_same_results(fit, then):
    """Rows are found by their labels, so that new rows, columns and variables do no harm."""
    assert_includes(fit.model.to_dict(), then["model"])
    assert (fit.seed, fit.converged) == (then["seed"], then["converged"])
    for name, shape in then["shapes"].items():
        assert list(fit.draws["posterior"][name].shape) == shape
    for name, rows in then["tables"].items():
        table = table_of(fit, name)
        for row in rows:
            found = table
            for column, label in row["labels"].items():
                found = found[found[column].map(str) == label]
            assert len(found) == 1, (name, row["labels"])
            numbers = {column: found[column].item() for column in row["numbers"]}
            assert numbers == pytest.approx(row["numbers"], rel=1e-6, abs=1e-9), (name, row)
    # The first release's files record none of the rest.
    for name, text in then.get("columns", {}).items():
        columns = text.split()
        table = table_of(fit, name)
        assert list(table)[: len(columns)] == columns, name
        assert len(table) >= then["lengths"].get(name, 0), name
    for name, value in then.get("shown", {}).items():
        assert_includes(getattr(fit, name), value)
    assert_includes(fit.data.to_dict(), then.get("data", {}))
