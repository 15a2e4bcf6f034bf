"""What the terminal and the page both say first about the factors."""

from ..base.prose import counted
from ..inference.counting.in_draws import is_counted
from ..inference.effect import WELL_IDENTIFIED
from ..inference.switching import named
from ..results.posterior import Posterior
from ..results.rotation import is_prior_advised
from .command import shrinkage_command

# The one scale of every loading that the terminal and the page show.
SCALE = "both"
LOADINGS = (
    "Loadings are standardised: each is how many sds a trait moves when the factor rises by one sd "
    f'(scale "{SCALE}" in loadings_scaled.csv).'
)
HERITABLE = (
    "Heritable variance is the part of the differences among taxa that evolved along the tree. "
    "It is not heritability within a population."
)
AGREEMENT = (
    "Agreement is the mean cosine between a factor's loadings in two draws: from "
    f"{WELL_IDENTIFIED} up, the factor is well identified."
)
_ROTATIONS = {
    "realized": "the principal axes of what the factors explain in these taxa",
    "varimax": "turned so that each has few large loadings",
    "procrustes": "turned in each draw towards their mean. That makes draws agree even where the "
    "data prefer no axes",
    "permutation": "reordered and flipped in each draw to match their mean",
}


def in_effect(fit: Posterior) -> str:
    """How many factors are in effect, and what that means."""
    n = fit.n_effective_factors
    total = fit.model.n_factors
    if fit.model.learns_factors:
        return _learned(n, total)
    if is_counted(fit.model):
        return (
            f"{n} of {counted(total, 'factor')} {'is' if n == 1 else 'are'} in effect, as needed "
            "for the evolutionary correlation that is beyond chance."
        )
    if not n:
        return (
            f"0 of {counted(total, 'factor')} are in effect: no trait clearly loads on "
            f"{'it' if total == 1 else 'any'}, so there is nothing to interpret."
        )
    when = "" if fit.rotation == "svd" else " That was decided before rotating."
    return (
        f"{n} of {counted(total, 'factor')} {'is' if n == 1 else 'are'} in effect: some traits "
        f"clearly load on {'it' if n == 1 else 'them'}.{when}"
    )


def _learned(n: int, total: int) -> str:
    start = f"The number of factors was learned: of the {total} that the fit had room for,"
    if not total:
        return "With one trait there is no factor to learn."
    if not n:
        return f"{start} none is in effect. The correlations still count them all."
    return (
        f"{start} {n} {'is' if n == 1 else 'are'} in effect. Correlations, imputed values and "
        f"ancestors count {'it' if total == 1 else f'all {total}'}."
    )


def rotation(fit: Posterior) -> str:
    """How the factors were rotated. Empty for the default."""
    meaning = _ROTATIONS.get(fit.rotation)
    return f"Under the {fit.rotation} rotation, the factors are {meaning}." if meaning else ""


def mixing(fit: Posterior) -> list[str]:
    """For each factor, the others with which it mixes, in words. Empty where there are none."""
    partners = (list(map(int, text.split())) for text in fit.identification()["mixes_with"])
    return [(named(x) if len(x) < 4 else f"{len(x)} other factors") if x else "" for x in partners]


def advised_command(fit: Posterior) -> str | None:
    """The fit under the prior that the warning of label switching advises, if it advises one."""
    return shrinkage_command(fit) if is_prior_advised(fit._record) else None
