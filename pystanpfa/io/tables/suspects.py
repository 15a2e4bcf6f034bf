"""Signs that a column is not the measurement that it seems to be."""

import re
from collections.abc import Collection, Sequence

from ...base.arrays import Floats

_COMPONENT = re.compile(
    r"(?:.*[\W_])?(?:p?pco?a?|comp(?:onent)?|dim|axis|rw|prin)[\W_]?\d+(?:[\W_].*)?", re.IGNORECASE
)
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_IDENTIFIER = re.compile(
    r"\b(id|ids|taxid|taxonid|uid|tsn|ott|aphiaid|accession|voucher|catalog(ue)?|barcode|sno)\b"
    r"|\b(taxon|species|usage|gbif) ?(key|code)\b|\bspec code\b"
    r"|\b(specimen|sample|record|serial|row|museum) (no|nr|num|number)$"
)
_SAMPLE_SIZE = re.compile(
    r"^n$| n$|\bsample ?sizes?\b|\b(nobs|individuals|specimens|replicates)\b"
    r"|^(n|no|num|number)( of)? (obs\w*|samples?|records|ind|measured)$"
)
_ERROR = re.compile(r"\b(se|sem|sd|std|stdev|stddev|stderr|sterr|standard (error|deviation))\b")
# What `bookkeeping` can find, each with a cure other than leaving it out.
BOOKKEEPING = {
    "identifiers": "",
    "years": ", or give them to --covariates",
    "sample sizes": ", or give them to --sample-size",
    "standard errors or deviations": ", or give them to --se or --sd",
}
_YEAR = re.compile(r"\b(year|yr|date)\b")


def is_rounding_noise(observed: Floats, largest_range: float) -> bool:
    """Whether a column is a constant, often 0, but for the errors of floating-point arithmetic.

    Real measurements can be tiny too, but then they are positive.
    """
    low = observed.min()
    high = observed.max()
    if high - low <= 1e-13 * max(abs(low), abs(high)):
        return True
    return bool(low <= 0 <= high and high - low < min(1e-12, 1e-10 * largest_range))


def are_components(names: Sequence[str]) -> list[str]:
    """The names such as PC1 or Comp.2, if there are several."""
    found = [name for name in names if len(name) < 100 and _COMPONENT.fullmatch(name)]
    return found if len(found) > 2 else []


def bookkeeping(name: str, observed: Floats, names: Collection[str]) -> str | None:
    """What a column is, if its name and values are those of a record about the measurements."""
    words = " ".join(_WORDS.findall(name)).lower()
    # SE_L may be a sepal's length, unless there is a column L.
    if error := _ERROR.search(words):
        rest = re.sub(r"^[A-Za-z]+[\W_]*", "", name)
        is_clear = error.start() or len(error[0]) > 2 or not rest or rest in names
        if is_clear and observed.min() >= 0:
            return "standard errors or deviations"
    if observed.min() < 0 or (observed % 1).any():
        return None
    if _IDENTIFIER.search(words):
        return "identifiers"
    if _SAMPLE_SIZE.search(words) or (words[:2] == "n " and name[2:] in names):
        return "sample sizes"
    are_years = observed.min() >= 1700 and observed.max() <= 2100
    if are_years and (_YEAR.search(words) or (len(observed) >= 10 and observed.max() < 2040)):
        return "years"
    return None


def has_na_among_codes(cells: Collection[str]) -> bool:
    """Whether NA may be a code like the column's others, as for the Nearctic or for Namibia."""
    if "NA" not in cells:
        return False
    others = set(cells) - {"NA", ""}
    codes = [cell for cell in others if re.fullmatch("[A-Z]{2}", cell) and cell != "NO"]
    return len(codes) >= max(2, len(others) / 2)
