"""What the page says under each figure."""

from ..base.prose import joined
from ..results.posterior import Posterior
from . import estimates
from .correlation_matrices import MOST_MARKED_TRAITS
from .figures.coefficients import MOST_COLUMNS, MOST_TRAITS
from .figures.factors import MOST_INTERVALS, default_factors
from .figures.loadings import MOST_NAMED_TRAITS
from .phrases import tree_name


def captions(fit: Posterior) -> dict[str, str]:
    """Each figure's caption, keyed by the figure's name."""
    data = fit.data
    n_factors = len(estimates.shown_factors(fit))
    loadings = (
        "Posterior means and 95% highest-density intervals of the standardised loadings. Red "
        "traits rise with the factor, blue ones fall, and the sign of grey ones is uncertain."
    )
    if data.n_traits > MOST_NAMED_TRAITS:
        loadings += " Each factor's largest and smallest are named."
    elif not fit.model.free_loadings(data).all():
        loadings += " Hollow points are fixed at zero."
    which = tree_name(data) if len(data.trees) > 1 else "the tree"
    shown = [str(k) for k in default_factors(fit)] if n_factors else []
    intervals = "with 95% intervals"
    if data.n_taxa > MOST_INTERVALS and len(shown) > 1:
        intervals = "and a cross as large as the median 95% interval"
    some = ""
    if len(shown) < n_factors:
        some = f" Of the {n_factors} factors, this shows {joined(shown)}: the first in effect."
    support = ""
    if data.sequences:
        support = " In a rectangular tree, a number gives the support of each clade that is in "
        support += "doubt."
    left_out = ""
    if data.n_traits > MOST_TRAITS:
        left_out += f" These are the {MOST_TRAITS} traits with the clearest effects."
    if len(data.design.names) > MOST_COLUMNS:
        left_out += " The table has the other covariates."
    ordered = ""
    if fit.model.per_factor_process and not fit.model.prior.shrinks:
        ordered = " Putting factors in order of half-life spreads them apart even without data."
    sources = "the shared factors"
    if means := estimates.source_of_means(fit):
        sources = f"{means}, from {sources}"
    return {
        "loadings": loadings,
        "tree": f"Each factor's posterior mean on {which} and at its tips. Colour runs evenly "
        f"along a branch from one node to the next. The bar is in the tree's own units.{support}",
        "factors": f"Each taxon's posterior mean factors, {intervals}.{some}",
        "shares": "Left: each factor's share of all variance, of the heritable variance, and "
        "of the rate of evolution. Right: the share of each trait's variance that the factors "
        "explain. Means and 95% intervals.",
        "variance": "Left: the mean shares of each trait's variance over the taxa that come from "
        f"{sources}, from its own evolution and from noise. Right: its phylogenetic "
        "signal, with a 95% interval. That is 1 for a trait that follows the tree exactly, and 0 "
        "for one in which relatives are no more alike than other taxa.",
        "coefficients": "Posterior means and 95% highest-density intervals. Red traits rise with "
        f"the covariate, blue ones fall, and the sign of grey ones is uncertain.{left_out}",
        "traces": "Each factor's scale along each chain. The chains should look alike. Where two "
        "factors' bands touch, their labels may switch, and they cannot be read separately.",
        "shape": "The mean shape (grey), with an arrow from each landmark to where a rise of two "
        "sds in the factor moves it.",
        "rates": _rates(fit),
        "correlations": _correlations(fit),
        "process": f"The posterior of the process's parameter, over its prior.{ordered}",
        "selection": "How well each candidate predicted cells that were hidden from it. Folds "
        "differ from each other, so judge by the paired differences on the right.",
    }


def _rates(fit: Posterior) -> str:
    which = tree_name(fit.data) if len(fit.data.trees) > 1 else "the tree"
    return (
        f"Each branch's median rate on {which}, over the mean rate. Red ones are faster than most, "
        "and blue ones slower. Single branches are uncertain, so trust only what is marked: a bar "
        "spans any clade that is named as fast or slow, with its typical ratio to the rest, and a "
        "triangle points to any row to check."
    )


def _correlations(fit: Posterior) -> str:
    text = "Posterior means of the evolutionary correlations"
    if estimates.has_shared_noise(fit):
        text += " below the diagonal, and of the noise's above it"
    text += ". Traits that are alike lie together."
    if fit.data.n_traits <= MOST_MARKED_TRAITS:
        text += " A dot marks a pair whose 95% interval excludes zero."
    return text
