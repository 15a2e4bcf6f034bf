"""Sentences that both the page and the terminal say of a fit."""

from ..base.prose import counted
from ..results.posterior import Posterior
from . import estimates
from .phrases import percent

# With a wider 95% interval, a signal's mean owes more to the prior than to the data.
_WIDEST_SIGNAL = 0.6


def own_evolution(fit: Posterior) -> str:
    """How the traits' variance splits under the mixed model. Empty under the paper's."""
    if not fit.model.mixed:
        return ""
    shared, own, noise = (
        percent(estimates.shares(fit, name)["mean"].mean())
        for name in ("explained", "own", "noise")
    )
    opening, split = "", f"{shared} of the variance comes from the factors, {own} from"
    if not fit.model.n_factors:
        opening = "With no factor, the model assumes that no two traits are correlated"
        opening += ", beyond what the covariates explain. " if fit.data.covariates else ". "
        opening *= fit.data.n_traits > 1
        split = f"{own} of the variance comes from"
    if fit.data.covariates and not fit.data.design.varies.all():
        explained = percent(estimates.shares(fit, "covariates")["mean"].mean())
        split = f"{explained} of the variance comes from the covariates, "
        split += f"{shared} from the factors, " * bool(fit.model.n_factors) + f"{own} from"
    split = split.replace(
        "the variance", "the variance between taxa" if fit.data.individuals else "the variance"
    )
    scope = "Averaged over the traits" if fit.data.n_traits > 1 else "In this trait"
    return (
        f"{opening}{scope}, {split} each trait's own evolution and {noise} from "
        f"noise. {_signal(fit)}"
    )


def _signal(fit: Posterior) -> str:
    signal = estimates.shares(fit, "signal")
    known = signal["mean"][signal["upper"] - signal["lower"] <= _WIDEST_SIGNAL]
    if not len(known):
        return "The data say little about the phylogenetic signal."
    low, high = f"{known.min():.2f}", f"{known.max():.2f}"
    span = f"is {low}" if low == high else f"ranges from {low} to {high}"
    unknown = len(signal["mean"]) - len(known)
    rest = f", apart from {counted(unknown, 'trait')} for which the data say little about it"
    return f"The phylogenetic signal {span}{rest * bool(unknown)}."
