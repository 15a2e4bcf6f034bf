"""Sentences that both the page and the terminal say of a fit."""

from ..base.prose import counted, joined
from ..results.posterior import Posterior
from . import estimates
from .phrases import percent

# With a wider 95% interval, a signal's mean owes more to the prior than to the data.
_WIDEST_SIGNAL = 0.6


def own_evolution(fit: Posterior) -> str:
    """How the traits' variance splits. Empty if they do not evolve on their own."""
    if not estimates.has_parameter(fit, "own_sd"):
        return ""
    data = fit.data
    sources = {}
    means = estimates.source_of_means(fit)
    is_all_within_taxa = data.covariates and data.design.varies.all() and not fit.model.terms
    if means and not is_all_within_taxa:
        sources["covariates"] = means
    if fit.model.n_factors:
        sources["explained"] = "the factors"
    sources |= {"own": "each trait's own evolution", "noise": "noise"}
    whole = "the variance between taxa" if data.individuals else "the variance"
    parts: list[str] = []
    for measure, source in sources.items():
        share = percent(estimates.shares(fit, measure)["mean"].mean())
        parts.append(
            f"{share} from {source}" if parts else f"{share} of {whole} comes from {source}"
        )
    scope = "Averaged over the traits" if data.n_traits > 1 else "In this trait"
    text = f"{scope}, {joined(parts)}. {_signal(fit)}"
    if fit.model.n_factors or fit._record.form.n_tip_factors or data.n_traits == 1:
        return text
    beyond = f", beyond what {means} explain" if means else ""
    return f"With no factor, the model assumes that no two traits are correlated{beyond}. {text}"


def _signal(fit: Posterior) -> str:
    signal = estimates.shares(fit, "signal")
    known = signal["mean"][signal["upper"] - signal["lower"] <= _WIDEST_SIGNAL]
    if not len(known):
        return "The data say little about the phylogenetic signal."
    low = f"{known.min():.2f}"
    high = f"{known.max():.2f}"
    span = f"is {low}" if low == high else f"ranges from {low} to {high}"
    unknown = len(signal["mean"]) - len(known)
    if unknown:
        span += f", apart from {counted(unknown, 'trait')} for which the data say little about it"
    return f"The phylogenetic signal {span}."
