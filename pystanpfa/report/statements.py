"""Sentences that both the page and the terminal say of a fit."""

from ..base.findings import Finding, has_kind
from ..base.prose import counted, joined
from ..results.checks import CHECK_KINDS
from ..results.posterior import Posterior
from ..results.rates_findings import CLADE_RATES, TIED_RATES, can_judge_rates, rate_findings
from ..results.rates_ties import sds_at_cut
from . import estimates
from .phrases import percent

# With a wider 95% interval, a signal's mean owes more to the prior than to the data.
_WIDEST_SIGNAL = 0.6


def heading(fit: Posterior) -> str:
    """The model and its factors, such as "2 factors in the mixed model"."""
    model = fit.model
    if not model.learns_factors:
        return f"{counted(model.n_factors, 'factor')} in the {model.label}"
    count = counted(fit.n_effective_factors, "factor") if fit.n_effective_factors else "no factor"
    return f"{count} in effect in the {model.label} (K learned)"


def in_order(fit: Posterior) -> list[Finding]:
    """The warnings. If the model does not suit the data, nothing else matters as much."""
    return sorted(fit._record.findings, key=lambda finding: finding.kind not in CHECK_KINDS)


def rates(fit: Posterior, *, with_warnings: bool = False) -> list[str]:
    """What the rates say, by default without the fit's warnings. Empty if none was asked for."""
    if fit.model.branch_rates == "vary" and not fit.model.has_rates:
        return ["All branches have one rate, because the tree changes from draw to draw."]
    if not estimates.has_rates(fit):
        return []
    if not can_judge_rates(fit._record):
        return ["There are too few draws to say whether any clade is fast or slow."]
    found = rate_findings(fit)
    said = () if with_warnings else fit._record.findings
    texts = [each.text for each in found if not has_kind(said, each.kind)]
    if not has_kind(found, CLADE_RATES):
        texts.insert(0, "No clade is clearly faster or slower than the rest of the tree.")
    if (at_cut := sds_at_cut(fit._record)) and not has_kind(found, TIED_RATES):
        texts.append(
            f"The prior's limit holds {joined(at_cut)} down, so the rates may vary more than they "
            "seem to. Skewed traits that need a log can cause that."
        )
    return texts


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
    if estimates.has_factors(fit):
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
    text = f"{scope}, {joined(parts)}. {_surplus(fit)}{_signal(fit)}"
    if fit.model.n_factors or fit._record.form.n_tip_factors or data.n_traits == 1:
        return text
    beyond = f", beyond what {means} explain" if means else ""
    return f"With no factor, the model assumes that no two traits are correlated{beyond}. {text}"


def _surplus(fit: Posterior) -> str:
    if len(estimates.shown_factors(fit)) == fit.model.n_factors:
        return ""
    share = percent(fit.variance_shares().query("measure == 'surplus'")["mean"].item())
    return f"Own evolution includes the factors that are not in effect, with {share} of the whole. "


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
