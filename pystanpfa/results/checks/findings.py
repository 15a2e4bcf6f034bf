"""The findings that a fit's failed checks make."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

from ...base.findings import CAUTION, Finding
from ...base.prose import joined
from ...errors import listed
from ...storage.record import Record
from .missing_terms import FACTOR_LIMIT, FULL_MODEL, USE_FULL_MODEL, missing_terms
from .outliers import MOST_NAMED
from .result import MISFIT, UNSURE
from .table import failing

_OUTLIERS = "outliers"
CHECK_KINDS = (MISFIT, FACTOR_LIMIT, _OUTLIERS)
MIXED_MODEL = "mixed_model"

_TRAITS_NAMED = 3
_PLACES_NAMED = 5

# For each check, what was found and the results that it makes unreliable.
_FAULTS = {
    "signal": (
        "Related taxa have similar residuals in {traits}, so the factors miss part of what is "
        "inherited.",
        (
            "the correlations",
            "the loadings",
            "the number of factors",
            "the imputed values",
            "the ancestors",
        ),
    ),
    "frequency": (
        "The fit cannot reproduce the frequencies of {traits}.",
        ("the correlations", "the loadings", "the imputed values", "the ancestors"),
    ),
    "intercept": (
        "Binary traits have no intercept, so a factor is spent on the frequencies of {traits}.",
        ("the correlations", "the loadings", "the number of factors", "the shares of variance"),
    ),
    "noise": (
        "The prior holds the noise of {traits} at up to {value:,.1f} times what the data show.",
        ("the shares of variance", "the imputed values' intervals"),
    ),
    "scale": (
        "With more traits than taxa, the prior makes the factors' scales {value:,.1f} times as "
        "large as the data show.",
        ("the loadings", "the correlations", "the shares of variance", "the order of the factors"),
    ),
}


def check_findings(
    table: pd.DataFrame,
    record: Record,
    mixed_command: Callable[[], str],
    full_command: Callable[[], str],
) -> Iterator[Finding]:
    """What the failed checks show. The last two give the lines that fit those models."""
    converged = record.converged
    failed = table[failing(*(table[name].to_numpy() for name in ("value", "limit", "p_value")))]
    faults = failed[failed["check"].isin(list(_FAULTS))]
    if len(faults):
        yield _misfit(faults, converged, mixed_command())
    lacking = list(missing_terms(failed, record, full_command))
    yield from lacking
    outliers = failed[failed["check"].isin(["taxon", "branch"])]
    if len(outliers):
        found = _outliers(outliers, converged)
        if record.model.branch_rates == "constant":
            is_given = any(each.command for each in lacking)
            found = _with_rates_advised(found, None if is_given else full_command())
        yield found


def _with_rates_advised(finding: Finding, command: str | None) -> Finding:
    advice = "Rates that vary among branches allow for such changes"
    if command:
        advice += f". {USE_FULL_MODEL}\n{command}"
    else:
        advice += ", and the full model has them."
    cures = (*finding.cures, "varying_rates", FULL_MODEL)
    return replace(finding, cures=cures, command=command, text=f"{finding.text} {advice}")


def _misfit(failed: pd.DataFrame, converged: bool, command: str) -> Finding:
    if converged:
        sentences = ["The paper's model does not fit these data."]
    else:
        sentences = [f"The paper's model may not fit these data, {UNSURE}."]
    affected: dict[str, None] = {}
    figures = {}
    for check, (fault, results) in _FAULTS.items():
        rows = failed[failed["check"] == check].sort_values("value", ascending=False, kind="stable")
        if len(rows):
            largest = rows["value"].max()
            names = listed(rows["trait"], _TRAITS_NAMED)
            sentences.append(fault.format(traits=names, value=largest))
            affected |= dict.fromkeys(results)
            figures[check] = {"n_failed": len(rows), "largest": largest}
    verb = "can make" if converged else "could make"
    sentences.append(f"This {verb} these results misleading: {joined(list(affected))}.")
    return Finding(
        kind=MISFIT,
        severity=CAUTION,
        figures=figures,
        cures=(MIXED_MODEL,),
        command=command,
        text=f"{' '.join(sentences)} The figures are in the table of checks. "
        f"Use the mixed model (--model mixed):\n{command}",
    )


def _outliers(failed: pd.DataFrame, converged: bool) -> Finding:
    places = []
    for check, trait, where in failed[["check", "trait", "where"]].to_numpy()[:_PLACES_NAMED]:
        place = f'the taxon "{where}"' if check == "taxon" else f"the branch to {where}"
        places.append(f'{place} in "{trait}"' if trait else place)
    if more := len(failed) - len(places):
        # The search stops at MOST_NAMED.
        places.append(f"at least {more} more" if len(failed) == MOST_NAMED else f"{more} more")
    claim = "changed more than the model allows"
    if not converged:
        claim = f"may have changed more than the model allows, {UNSURE}"
    return Finding(
        kind=_OUTLIERS,
        severity=CAUTION,
        figures={name: failed[name].tolist() for name in ("where", "trait", "value")},
        cures=("check_data",),
        text=f"Some taxa or branches {claim}: {joined(places)}. A few large changes can inflate "
        "the traits' rates and noise, and make or hide correlations. Look for mistakes in those "
        "values and in the tree, and see whether your conclusions hold without those taxa. The "
        "figures are in the table of checks.",
    )
