"""The words for failed checks of correlation, each with the term that the model lacks."""

from collections.abc import Callable, Iterator

import pandas as pd

from ...base.findings import CAUTION, Finding
from ...base.prose import counted, joined
from ...model import Model
from ...model.factor_counts import allows_any_covariance, most_factors
from ...model.specification import MAX_FACTORS
from ...storage.record import Record
from .factor_noise import FACTOR_NOISE
from .left_over import IN_EVOLUTION, IN_NOISE
from .result import MISFIT, UNSURE

FACTOR_LIMIT = "factor_limit"
FULL_MODEL = "full_model"
USE_FULL_MODEL = "Fit the full model (--model full), and leave out the number of factors:"


def missing_terms(
    failed: pd.DataFrame, record: Record, command: Callable[[], str]
) -> Iterator[Finding]:
    """`command` gives the line that fits the full model and learns the number of factors."""
    model = record.model
    rows = {x: failed[failed["check"] == x] for x in (FACTOR_NOISE, IN_NOISE, IN_EVOLUTION)}
    rows = {check: each for check, each in rows.items() if len(each)}
    # A fit that learned a count cannot be told to learn it.
    learned = [IN_EVOLUTION, IN_NOISE] if model.shared_noise else [IN_EVOLUTION]
    bounded = {x: rows.pop(x) for x in learned if x in rows and model.learns_factors}
    if rows:
        yield _misfit(rows, model, record.converged, command())
    if bounded or _has_none_to_spare(record):
        yield _limit(bounded, record)


def _has_none_to_spare(record: Record) -> bool:
    """Whether every factor is in effect, in a fit that was meant to have more than it needs."""
    has_surplus = record.unjudged is not None and "loadings" in record.unjudged.factors
    is_bounded = record.model.learns_factors and not allows_any_covariance(record.data)
    return is_bounded and not has_surplus


def _misfit(rows: dict[str, pd.DataFrame], model: Model, converged: bool, command: str) -> Finding:
    subject = f"The {model.name} model"
    if not model.learns_factors:
        subject += f" with {counted(model.n_factors, 'factor')}"
    claim = "does not fit these data." if converged else f"may not fit these data, {UNSURE}."
    sentences = [f"{subject} {claim}"]
    of_noise = {"shared_noise": "shared noise"}
    if model.shared_noise:
        of_noise = {"more_noise_factors": "more factors of noise"}
    cures: dict[str, str] = {}
    if FACTOR_NOISE in rows:
        verb = "does" if len(rows[FACTOR_NOISE]) == 1 else "do"
        sentences.append(
            f"{joined(list(rows[FACTOR_NOISE]['where'])).capitalize()} {verb} not follow the "
            "tree, so noise that traits share passes for evolution, and the phylogenetic signal "
            "is too high."
        )
        cures |= of_noise
    if IN_NOISE in rows:
        sentences.append(f"Correlation is left over in the noise, {_where(rows[IN_NOISE])}.")
        cures |= of_noise
    if IN_EVOLUTION in rows:
        sentences.append(f"Correlation is left over in evolution, {_where(rows[IN_EVOLUTION])}.")
        cures["more_factors"] = "more factors"
    return Finding(
        kind=MISFIT,
        severity=CAUTION,
        figures=_figures(rows),
        cures=(*cures, FULL_MODEL),
        command=command,
        text=f"{' '.join(sentences)} The correlations can then be wrong, even in sign. The figures "
        f"are in the table of checks. The model needs {joined(list(cures.values()))}. "
        f"{USE_FULL_MODEL}\n{command}",
    )


def _limit(rows: dict[str, pd.DataFrame], record: Record) -> Finding:
    data = record.data
    model = record.model
    most = most_factors(data)
    verb = "is still" if record.converged else "may still be"
    figures = {**_figures(rows), "n_factors": model.n_factors, "most_factors": most}
    sentences = []
    cures = {}
    if IN_EVOLUTION in rows or _has_none_to_spare(record):
        reached = "its limit for these data" if model.n_factors >= most else "what seemed enough"
        sign = "all of them are in effect, so there may be more"
        if IN_EVOLUTION in rows:
            sign = f"correlation {verb} left over, {_where(rows[IN_EVOLUTION])}"
        sentences.append(
            f"The number of factors was raised to {model.n_factors}, {reached}, and {sign}."
        )
        more = min(2 * model.n_factors, data.n_traits - 1, MAX_FACTORS)
        if more > model.n_factors:
            cures["more_factors"] = f"more factors (--model {model.name} --factors {more})"
    if IN_NOISE in rows:
        size = model.parameters(data)["noise_loadings"].shape[0]
        sentences.append(
            f"The noise has {counted(size, 'factor')}, and correlation {verb} left over in "
            f"it, {_where(rows[IN_NOISE])}."
        )
        more = min(max(2 * size, 2), data.n_traits - 1)
        cures["more_noise_factors"] = f"more factors of noise (--noise-factors {more})"
    sentences.append("Correlations that the factors do not carry are pulled towards zero.")
    if cures:
        sentences.append(f"A slower fit can have {joined(list(cures.values()))}.")
    return Finding(
        kind=FACTOR_LIMIT,
        severity=CAUTION,
        figures=figures,
        cures=tuple(cures),
        text=" ".join(sentences),
    )


def _where(rows: pd.DataFrame) -> str:
    pairs = rows[rows["trait"] != ""]
    if not len(pairs):
        return "among many traits together"
    return f'most of all between "{pairs["trait"].iloc[0]}" and "{pairs["where"].iloc[0]}"'


def _figures(rows: dict[str, pd.DataFrame]) -> dict[str, dict[str, float]]:
    return {x: {"n_failed": len(each), "largest": each["value"].max()} for x, each in rows.items()}
