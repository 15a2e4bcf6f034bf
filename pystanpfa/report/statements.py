"""Sentences that both the page and the terminal say of a fit."""

from ..results.posterior import Posterior
from . import estimates
from .phrases import percent


def own_evolution(fit: Posterior) -> str:
    """How the traits' variance splits under the mixed model. Empty under the paper's."""
    if not fit.model.mixed:
        return ""
    shared, own, noise = (
        percent(estimates.shares(fit, name)["mean"].mean())
        for name in ("explained", "own", "noise")
    )
    split = f"{own} of the variance comes from"
    if fit.model.n_factors:
        split = f"{shared} of the variance comes from the factors, {own} from"
    signal = estimates.shares(fit, "signal")["mean"]
    low, high = f"{signal.min():.2f}", f"{signal.max():.2f}"
    span = f"is {low}" if low == high else f"ranges from {low} to {high}"
    return (
        f"Averaged over the traits, {split} each trait's own evolution and {noise} from noise. "
        f"The phylogenetic signal {span}."
    )
