"""The result of cross-validation: the table of candidates, the best one, and notes on it."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis import fit_model, model_and_settings, warn_about
from ..base.arrays import Floats
from ..base.codec import field_values
from ..base.findings import SEVERE, Finding
from ..base.progress import Progress
from ..data import Data
from ..fits import Fit
from ..inference.retries import advised_acceptance
from ..inference.settings import Settings
from ..model import Model, Prior, check_count
from .candidates import describe, identifying_values, widest
from .plan import Plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCORE_COLUMNS = ("n_factors", "strength", "fold", "score")
CLEAR_STANDARD_ERRORS = 2


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """Models compared on the same folds. `select` makes it.

    Attributes:
        data: The data, with nothing hidden.
        table: One row per candidate: its mean score, its paired difference from the best with a
            standard error (se), and the mean's Monte Carlo error (mcse). Where `learned` is true,
            `n_factors` is only the number that a fit to all the data is given.
        diagnostics: A row for each fold of each candidate: its score, and how well it was sampled.
        notes: Reasons why the best candidate may not be the right choice.

    Examples:
        The examples of the methods use this selection.

        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(30, 5, standardize="each", seed=1).data
        >>> choice = pfa.select(data, n_factors=[1, 2], folds=3, seed=1)
    """

    data: Data
    _plan: Plan
    table: pd.DataFrame
    diagnostics: pd.DataFrame
    notes: list[str]

    @property
    def best(self) -> Model:
        """The model with the best mean score: see its `n_factors`, `prior` and `process`."""
        return self._plan.candidates[self._best_row]

    @property
    def clear(self) -> bool:
        """Whether the best beats every other model by more than two standard errors."""
        return not rivals(self.table)

    @property
    def converged(self) -> bool:
        """Whether every fold of every candidate converged."""
        return bool(self.table["converged"].all())

    @property
    def scores(self) -> pd.DataFrame:
        """Each candidate's score on each fold, as in selection.csv."""
        return self.diagnostics.filter(
            [*SCORE_COLUMNS, "process", "model", "covariates", "learned"]
        )

    @property
    def seed(self) -> int:
        """The seed that repeats this selection."""
        return self._plan.settings.seed

    def fit(
        self, *, progress: bool = True, executor: Executor | None = None, **options: Any
    ) -> Fit:
        """Fit the best model to all the data. The fit keeps these tables, for its report.

        It takes the keywords of `pystanpfa.fit`. The seed, sampler, engine and jobs are the
        selection's unless they are given. A keyword of the model, such as `precision_prior`,
        replaces the best model's value, and the fit's notes on the selection then say so.

        Examples:
            >>> fit = choice.fit(draws=500)
            >>> fit.model.n_factors == choice.best.n_factors
            True
        """
        best = _keywords(self.best)
        chosen = dict(best)
        given = {k: v for k, v in options.items() if v is not None or k not in chosen}
        shared = {k: getattr(self._plan.settings, k) for k in ("seed", "sampler", "engine", "jobs")}
        if "model" in given and self.best.precision_prior == Model(1).precision_prior:
            chosen["precision_prior"] = None  # Each model has a default of its own.
        if "model" in given:
            chosen |= dict.fromkeys(["shared_noise", "branch_rates"])  # The model says.
        if "model" in given or given.get("shared_noise") is False:
            chosen["noise_factors"] = None
        if "n_factors" in given and "prior" not in given:
            chosen["prior"] = self._prior_for(given["n_factors"])
        model, settings = model_and_settings(self.data, **(chosen | shared | given))
        with Progress(progress) as shown:
            result = fit_model(self.data, model, settings, shown, executor=executor)
        warn_about(result)
        notes = list(self.notes)
        differs = {k: x != best[k] for k, x in _keywords(model).items()}
        differs["model"] |= model.name != self.best.name
        if changed := [k for k in differs if k in given and differs[k]]:
            notes.append(
                "This fit differs from the model that cross-validation chose in its "
                f"{', '.join(changed)}."
            )
        return result.with_selection(self.scores, self.table, notes)

    def plot(self, **options: Any) -> Figure:
        """Each candidate's scores beside the best's.

        Examples:
            >>> choice.plot().savefig("selection.pdf")
        """
        from ..report.figures import plot_selection

        return plot_selection(self.scores, self.table, **options)

    def __repr__(self) -> str:
        plan = self._plan
        shown = self.table.drop(columns=["best", "statistic"]).dropna(axis=1, how="all")
        if self.converged:
            shown = shown.drop(columns="converged")
        decimals = 2 if plan.statistic == "clpd" else 4
        return (
            f"Best by {plan.statistic.upper()} over {plan.folds} folds: "
            f"{describe(plan.candidates)[self._best_row]}\n"
            + shown.to_string(index=False, float_format=f"{{:.{decimals}f}}".format)
            + "".join(f"\n{note}" for note in self.notes)
        )

    def _convergence_finding(self) -> Finding | None:
        return convergence_finding(self._plan.candidates, self.diagnostics, self._plan.settings)

    def _prior_for(self, n_factors: int) -> Prior:
        """The best model's prior, with as many rows of any mask as there are factors."""
        check_count("the number of factors", n_factors, least=0)
        prior = widest(self._plan.candidates).prior
        if not n_factors or (prior.mask is None and self.best.n_factors):
            return self.best.prior
        return prior.for_factors(n_factors, self.data)

    @property
    def _best_row(self) -> int:
        return int(self.table["best"].to_numpy().argmax())


def _keywords(model: Model) -> dict[str, Any]:
    """The keywords of `fit` that give this model."""
    keywords = field_values(model)
    del keywords["rotation_invariant"]
    keywords["model"] = keywords.pop("mixed")
    if keywords.pop("learns_factors"):
        keywords |= {"n_factors": None, "prior": None}
    return keywords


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
    names = describe(candidates)
    best = int(table["best"].to_numpy().argmax())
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
    counts = table["n_factors"].to_numpy()
    strengths = table["strength"].to_numpy()
    # Under shrinkage, one number of factors beside 0 is only an upper limit.
    varied = counts[counts > 0] if candidates[best].prior.shrinks else counts
    if "learned" in table:
        varied = counts[table["learned"].to_numpy() == table["learned"].iloc[best]]
    strengths = (
        strengths if np.isnan(strengths).all() else np.where(counts, strengths, strengths[best])
    )
    if varied.min() < counts[best] == varied.max() < most_factors:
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


def convergence_finding(
    candidates: Sequence[Model], diagnostics: pd.DataFrame, settings: Settings
) -> Finding | None:
    """The finding that lists the folds that did not converge, or None if all did."""
    converged = diagnostics["converged"].to_numpy().reshape(len(candidates), -1)
    failures = []
    for name, of_candidate in zip(describe(candidates), converged, strict=True):
        if folds := [str(fold + 1) for fold in np.flatnonzero(~of_candidate)]:
            noun = "folds" if len(folds) > 1 else "fold"
            failures.append(f"{name} ({noun} {', '.join(folds)})")
    if not failures:
        return None
    cures = {"more_draws": "Give each fold more draws (draws= in select, or --fold-draws)"}
    if diagnostics["divergences"].any():
        target = advised_acceptance(settings)
        cures["smaller_steps"] = (
            f"against the divergences a higher target_accept (--target-accept {target})"
        )
    return Finding(
        kind="folds_not_converged",
        severity=SEVERE,
        figures={"n_failed": (~converged).sum(), "n_fits": converged.size},
        cures=tuple(cures),
        text=f"Some folds did not converge, so these scores are unsure: {'; '.join(failures)}. "
        f"{', and '.join(cures.values())}.",
    )


def _paired_mcse(table: pd.DataFrame) -> Floats:
    mcse = table["mcse"].to_numpy()
    return np.nan_to_num(np.hypot(mcse, mcse[table["best"].to_numpy()]))
