"""The one warning that a fit's failed checks make."""

from collections.abc import Callable

import pandas as pd

from ...base.prose import joined
from ...errors import listed
from ...model import Model
from .outliers import MOST_NAMED
from .table import failing

_MISFIT = "The paper's model does not fit these data."
_POSSIBLE_MISFIT = "The paper's model may not fit these data"
_OUTLIERS = "Some taxa or branches"
_UNSURE = "though only a fit that has converged can settle that"
_CURE = "Use the mixed model (--model mixed):\n"
_TRAITS_NAMED, _PLACES_NAMED = 3, 5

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


def check_warning(
    table: pd.DataFrame, model: Model, converged: bool, command: Callable[[], str]
) -> str | None:
    """The warning, if any check fails. `command` gives the line that fits the mixed model."""
    fails = failing(*(table[name].to_numpy() for name in ("value", "limit", "p_value")))
    if not fails.any():
        return None
    if model.mixed:
        return _outliers(table[fails], converged)
    return _misfit(table[fails], converged) + command()


def is_check_warning(text: str) -> bool:
    """Whether `check_warning` wrote this."""
    return text.startswith((_MISFIT, _POSSIBLE_MISFIT, _OUTLIERS))


def split_warning(text: str) -> tuple[str, str]:
    """A warning's words, and the command with which it ends. Other warnings have no command."""
    if not text.startswith((_MISFIT, _POSSIBLE_MISFIT)):
        return text, ""
    words, cure, command = text.partition(_CURE)
    return words + cure.rstrip(), command


def _misfit(failed: pd.DataFrame, converged: bool) -> str:
    sentences = [_MISFIT if converged else f"{_POSSIBLE_MISFIT}, {_UNSURE}."]
    affected: dict[str, None] = {}
    checks, traits, values = (failed[name].to_numpy() for name in ("check", "trait", "value"))
    for check, (fault, results) in _FAULTS.items():
        if (rows := checks == check).any():
            worst_first = traits[rows][(-values[rows]).argsort(kind="stable")]
            names = listed(worst_first, _TRAITS_NAMED)
            sentences.append(fault.format(traits=names, value=values[rows].max()))
            affected |= dict.fromkeys(results)
    verb = "can make" if converged else "could make"
    sentences.append(f"This {verb} these results misleading: {joined(list(affected))}.")
    return " ".join([*sentences, "The figures are in the table of checks.", _CURE])


def _outliers(failed: pd.DataFrame, converged: bool) -> str:
    places = []
    for check, trait, where in failed[["check", "trait", "where"]].to_numpy()[:_PLACES_NAMED]:
        place = f'the taxon "{where}"' if check == "taxon" else f"the branch to {where}"
        places.append(place + (f' in "{trait}"' if trait else ""))
    if more := len(failed) - len(places):
        places.append(f"{'at least ' * (len(failed) == MOST_NAMED)}{more} more")
    claim = "changed more than the model allows"
    if not converged:
        claim = f"may have changed more than the model allows, {_UNSURE}"
    return (
        f"{_OUTLIERS} {claim}: {joined(places)}. A few large changes can inflate the traits' rates "
        "and noise, and make or hide correlations. Look for mistakes in those values and in the "
        "tree, and see whether your conclusions hold without those taxa. The figures are in "
        "the table of checks."
    )
