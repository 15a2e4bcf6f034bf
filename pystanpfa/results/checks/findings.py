"""The findings that a fit's failed checks make."""

from collections.abc import Callable, Iterator

import pandas as pd

from ...base.findings import CAUTION, Finding
from ...base.prose import joined
from ...errors import listed
from .outliers import MOST_NAMED
from .table import failing

_MISFIT = "misfit"
_OUTLIERS = "outliers"
CHECK_KINDS = (_MISFIT, _OUTLIERS)
MIXED_MODEL = "mixed_model"

_UNSURE = "though only a fit that has converged can settle that"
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
    table: pd.DataFrame, converged: bool, command: Callable[[], str]
) -> Iterator[Finding]:
    """What the failed checks show. `command` gives the line that fits the mixed model."""
    failed = table[failing(*(table[name].to_numpy() for name in ("value", "limit", "p_value")))]
    faults = failed[failed["check"].isin(list(_FAULTS))]
    if len(faults):
        yield _misfit(faults, converged, command())
    outliers = failed[failed["check"].isin(["taxon", "branch"])]
    if len(outliers):
        yield _outliers(outliers, converged)


def _misfit(failed: pd.DataFrame, converged: bool, command: str) -> Finding:
    if converged:
        sentences = ["The paper's model does not fit these data."]
    else:
        sentences = [f"The paper's model may not fit these data, {_UNSURE}."]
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
        kind=_MISFIT,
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
        claim = f"may have changed more than the model allows, {_UNSURE}"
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
