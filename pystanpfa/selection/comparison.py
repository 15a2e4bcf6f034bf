"""Summarising the folds' scores: the table of candidates, the best one, and notes on it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..inference.retries import advised_acceptance
from ..inference.settings import Settings
from ..model import Model
from .candidates import describe, identifying_values

CLEAR_STANDARD_ERRORS = 2


def compare(candidates: Sequence[Model], diagnostics: pd.DataFrame, statistic: str) -> pd.DataFrame:
    """A table with one row per candidate. `diagnostics` is ordered by candidate, then by fold."""

    def by_fold(column: str) -> Floats:
        return diagnostics[column].to_numpy().reshape(len(candidates), -1)

    scores = by_fold("score")
    n_folds = scores.shape[1]
    mean = scores.mean(axis=1)
    best = np.nanargmax(mean) if statistic == "clpd" else np.nanargmin(mean)
    return pd.DataFrame(identifying_values(candidates)).assign(
        mean=mean,
        difference=mean - mean[best],
        se=(scores - scores[best]).std(axis=1, ddof=1) / np.sqrt(n_folds),
        mcse=np.sqrt((by_fold("mcse") ** 2).sum(axis=1)) / n_folds,
        converged=np.asarray(by_fold("converged").all(axis=1)),
        best=np.arange(len(candidates)) == best,
        statistic=statistic,
    )


def rivals(table: pd.DataFrame) -> list[int]:
    """The rows that the best does not clearly beat."""
    # The standard error includes Monte Carlo error, but with few folds it can be too small.
    error = np.maximum(table["se"], _paired_mcse(table))
    close = table["difference"].abs() <= CLEAR_STANDARD_ERRORS * error
    return np.flatnonzero(close & ~table["best"]).tolist()


def remarks(candidates: Sequence[Model], table: pd.DataFrame, most_factors: int) -> list[str]:
    """Notes on why the best candidate may not be the right choice."""
    names, best = describe(candidates), int(table["best"].to_numpy().argmax())
    notes = []
    if close := rivals(table):
        notes.append(
            f"The best model, {names[best]}, is not clearly better than "
            f"{' or '.join(names[row] for row in close)}: the difference is within "
            f"{CLEAR_STANDARD_ERRORS} standard errors. Check that your conclusions hold under each."
        )
        noise = CLEAR_STANDARD_ERRORS * _paired_mcse(table)
        if (np.abs(table["difference"].to_numpy()) <= noise)[close].any():
            notes.append(
                "Monte Carlo error alone could change which model is best. To lessen it, give each "
                "fold more draws (draws= in select, or --fold-draws)."
            )
    counts, strengths = table["n_factors"].to_numpy(), table["strength"].to_numpy()
    if counts.min() < counts[best] == counts.max() < most_factors:
        notes.append(
            f"The best number of factors, {counts[best]}, is the largest tried, so more may be "
            f"better still. Try up to {min(counts[best] + 3, most_factors)} "
            "(n_factors=, or --factors)."
        )
    if strengths.min() < strengths.max() and strengths[best] in (strengths.min(), strengths.max()):
        end = "largest" if strengths[best] == strengths.max() else "smallest"
        notes.append(
            f"The best strength, {strengths[best]:.4g}, is the {end} tried, so one beyond it "
            "may be better still. Try some (strength=, or --strength)."
        )
    return notes


def convergence_remark(
    candidates: Sequence[Model], diagnostics: pd.DataFrame, settings: Settings
) -> str | None:
    """A note that lists the folds that did not converge, or None if all did."""
    converged = diagnostics["converged"].to_numpy().reshape(len(candidates), -1)
    failures = []
    for name, row in zip(describe(candidates), converged, strict=True):
        if folds := [str(fold + 1) for fold in np.flatnonzero(~row)]:
            failures.append(f"{name} (fold{'s' * (len(folds) > 1)} {', '.join(folds)})")
    if not failures:
        return None
    cure = "Give each fold more draws (draws= in select, or --fold-draws)"
    if diagnostics["divergences"].any():
        target = advised_acceptance(settings)
        cure += f", and against the divergences a higher target_accept (--target-accept {target})"
    return (
        f"Some folds did not converge, so these scores are unsure: {'; '.join(failures)}. {cure}."
    )


def _paired_mcse(table: pd.DataFrame) -> Floats:
    mcse = table["mcse"].to_numpy()
    return np.nan_to_num(np.hypot(mcse, mcse[table["best"].to_numpy()]))
