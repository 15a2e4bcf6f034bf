"""A methods paragraph that says what was done in one fit and nothing else."""

import math
from collections.abc import Iterator
from pathlib import PurePath

from .. import __version__
from ..base.prose import counted, joined
from ..inference.counting.in_draws import FALSE_FACTOR, is_counted
from ..inference.gibbs.schemes import scheme_for
from ..inference.switching import mixing_groups, named
from ..model.factor_counts import allows_any_covariance
from ..model.identification import Identification
from ..model.presets import FULL
from ..model.term import CoreTerm
from ..results.posterior import Posterior
from ..results.rates_findings import can_judge_rates
from ..results.rates_search import ERROR_RATE
from . import estimates, phylogeny
from .citations import cite
from .phrases import (
    STATISTIC_NAMES,
    candidate_columns,
    candidate_value,
    number,
    with_learning_shown,
)

_STANDARDIZING = {
    "each": "were centred and divided by their standard deviations",
    "center": "were centred but not scaled",
    "largest": "were centred and all divided by the largest of their standard deviations",
    "landmarks": "were centred; the landmarks' coordinates were all divided by the largest of "
    "their standard deviations, and any other trait by its own",
    "none": "were not standardised",
}


def methods_text(fit: Posterior) -> str:
    parts = (
        _data,
        _model,
        _trees,
        _selection,
        _sampling,
        _identification,
        _counting,
        _rates,
        _diagnostics,
    )
    return " ".join(sentence for part in parts for sentence in part(fit))


def version(fit: Posterior) -> str:
    """The version that made the draws, which may be older than the one that makes the page."""
    return str(fit.versions.get("pystanpfa", __version__))


def _data(fit: Posterior) -> Iterator[str]:
    data = fit.data
    kinds = [trait.kind for trait in data.traits]
    counts = [f"{kinds.count(kind):,} {kind}" for kind in dict.fromkeys(sorted(kinds))]
    traits = "traits" if data.n_traits > 1 else "trait"
    factors = counted(fit.model.n_factors, "factor")
    if fit.model.learns_factors:
        factors = "the number of factors learned from the data"
    yield (
        f"We analysed {joined(counts)} {traits} of "
        f"{counted(data.n_taxa, 'taxon', 'taxa')} by Bayesian phylogenetic factor analysis "
        f"({cite('model', 'method')}) with {factors}, in "
        f"pystanpfa {version(fit)}."
    )
    if "continuous" in kinds:
        logged = [trait.name for trait in data.traits if trait.log]
        which = joined(logged) if len(logged) <= 4 else f"{len(logged):,} of them"
        which = "each" if len(logged) == kinds.count("continuous") else which
        after = f", after taking the natural logarithm of {which}" if logged else ""
        yield f"Continuous traits {_STANDARDIZING[data.standardize]}{after}."
    if n_missing := int((~data.observed).sum()):
        share = number(100 * n_missing / data.observed.size, 2)
        yield (
            f"Missing values ({n_missing:,}; {share}% of all) were treated as missing at random "
            "and integrated out."
        )
    if data.source.get("average"):
        yield "Each taxon's values were the means of its individuals, taken after any logarithm."


def _model(fit: Posterior) -> Iterator[str]:
    model = fit.model
    sentences = [model.preset.introduction(model, cite), _further_terms(fit)]
    if program := fit.settings.get("program"):
        name = PurePath(program).name
        sentences.append(
            f"The factors' process and the priors were those of our own Stan program, {name}."
        )
        terms = (x for x in model.terms_on(fit.data) if isinstance(x, CoreTerm))
        sentences += [term.describe_in_a_users_program(fit.data) for term in terms]
    else:
        sentences += model.describe(fit.data, cite)
    yield from filter(None, sentences)


def _further_terms(fit: Posterior) -> str:
    model = fit.model
    added = []
    if estimates.has_shared_noise(fit):
        added.append(f"noise that is correlated between traits ({cite('shared_noise')})")
    if model.has_rates:
        added.append(
            f"rates of evolution that vary over the tree ({cite('branch_rates', 'clade_rates')})"
        )
    subject = (
        "Our model, the package's full model, also had" if model.preset is FULL else "We added"
    )
    text = f"{subject} {joined(added)}." if added else ""
    if model.branch_rates == "vary" and not model.has_rates:
        text += " All branches had one rate, because the tree changed from draw to draw."
    return text.strip()


def _counting(fit: Posterior) -> Iterator[str]:
    model = fit.model
    if not is_counted(model) or not model.n_factors:
        return
    if model.learns_factors:
        reason = "more than the traits' independent contrasts needed or as many as were allowed"
        if allows_any_covariance(fit.data):
            reason = "which allows any covariance between the traits"
        yield (
            f"We gave the model {counted(model.n_factors, 'factor')}, {reason}, and let the prior "
            "shrink any surplus. Correlations, imputed values and ancestral values used them all."
        )
    n = fit.n_effective_factors
    yield (
        "The number of factors in effect was the larger of two counts, each made at the "
        f"{FALSE_FACTOR:.0%} level: the fewest factors that left no more evolutionary correlation "
        "than chance gives, and the number of separate pairs of traits with an inherited "
        f"correlation. By that rule {counted(n, 'factor') if n else 'no factor'} "
        f"{'were' if n > 1 else 'was'} in effect."
    )


def _rates(fit: Posterior) -> Iterator[str]:
    if can_judge_rates(fit._record):
        yield (
            "We called a clade fast or slow if the mean log rate of its branches, weighted by "
            "their lengths, differed from that of the rest of the tree by more than a "
            f"{1 - ERROR_RATE:.0%} credible band that held for all clades at once. Intervals for "
            "rates and their ratios are central."
        )


def _trees(fit: Posterior) -> Iterator[str]:
    n_trees = len(fit.data.trees)
    if fit.data.sequences:
        yield from phylogeny.methods(fit)
    elif n_trees > 1 and fit.model.trees == "joint":
        yield (
            f"The tree was a parameter, with a uniform prior over a sample of {n_trees:,} trees; "
            f"their effective number in the posterior was {number(fit.effective_trees)}."
        )
    elif n_trees > 1:
        n_used = estimates.n_trees_used(fit)
        trees = counted(n_used, "tree")
        if n_used < n_trees:
            trees += f" out of {n_trees:,}"
        yield f"We fitted {trees} separately, and pooled the draws."


def _selection(fit: Posterior) -> Iterator[str]:
    if fit.selection is None:
        return
    table = with_learning_shown(fit.selection.table)
    compared = []
    nouns = {"n_factors": "number of factors", "strength": "shrinkage strength"}
    for column in candidate_columns(table):
        if len(values := list(dict.fromkeys(table[column].dropna()))) > 1:
            texts = [candidate_value(column, value) for value in values]
            compared.append(f"the {nouns.get(column, column)} ({joined(texts, 'or')})")
    folds = f"{fit.selection.scores['fold'].max()}-fold cross-validation over the observed values"
    statistic = STATISTIC_NAMES[table["statistic"].iloc[0]]
    if compared:
        yield f"We chose {joined(compared)} by the {statistic} in {folds}."
    else:
        yield f"We scored the model by the {statistic} in {folds}."
    best = table.loc[table["best"], "n_factors"].iloc[0]
    reported = math.inf if fit.model.learns_factors else fit.model.n_factors
    if best != reported:
        scored = "a learned number of factors" if best == math.inf else counted(int(best), "factor")
        shown = "a learned number" if fit.model.learns_factors else reported
        yield f"The best score was for {scored}, but we report the fit with {shown}."


def _sampling(fit: Posterior) -> Iterator[str]:
    settings = fit.settings
    n_chains, n_draws = estimates.draws(fit, "precision").shape[:2]
    engine = "CmdStan" if settings["engine"] == "cmdstan" else "stanli"
    scheme = scheme_for(fit.model)
    samplers = {
        "gibbs": scheme.sampling(cite),
        "nuts": f"the No-U-Turn sampler ({cite('nuts')}) of Stan ({cite('stan')}), run by "
        f"{engine}, with {scheme.integrated} integrated out",
    }
    # Pooled trees may each have had their own sampler.
    used = [text for name, text in samplers.items() if name in settings["sampler"]]
    yield f"We sampled the posterior with {' or, on other trees, '.join(used)}."
    start = ""
    if _is_pooled(fit):
        start = ", started on each tree near the best mode found on it"
    elif settings.get("init"):
        start = ", started near the mode reached from given starting values"
    elif (n_starts := int(fit.modes["n_starts"].sum())) > 1:
        found = "the only mode" if len(fit.modes) == 1 else f"the best of {len(fit.modes)} modes"
        start = f", started near {found} found from {n_starts} starting points"
    chains = f"each of {n_chains} chains" if n_chains > 1 else "one chain"
    yield (
        f"We kept {counted(n_draws, 'draw')} after warm-up from {chains} "
        f"(seed {settings['seed']}){start}."
    )
    if discarded := settings.get("discarded_runs"):
        again = "again with a target acceptance rate of"
        if _is_pooled(fit):
            again = f"the trees concerned {again} up to"
        yield (
            f"We discarded {counted(discarded, 'run')} that had divergent transitions, and sampled "
            f"{again} {settings['retry_target_accept']:g}."
        )


def _identification(fit: Posterior) -> Iterator[str]:
    model = fit.model
    if not model.n_factors:
        return
    if not model.rotation_invariant:
        yield "Draws are reported as sampled, with no change of rotation, order or sign."
        return
    step = ""
    if groups := Identification(fit.data, model).groups:
        which = ", and ".join(f"factors {joined([str(k + 1) for k in rows])}" for rows in groups)
        which = "the factors" if len(groups[0]) == model.n_factors else which
        if model.prior.shrinks:
            step = f"{which} were ordered by scale" if model.prior.spacing is None else ""
        elif model.per_factor_process:
            step = f"{which} were ordered by half-life"
        else:
            step = f"{which} were rotated to orthogonal loadings and ordered by their norms"
    if step:
        step += ", and "
    yield (
        f"In each draw {step}each factor's sign was set so that its "
        "best-determined loading is positive."
    )
    if fit.rotation != "svd":
        yield from _rotation(fit)


def _rotation(fit: Posterior) -> Iterator[str]:
    matched = "matched the draws to their mean by the order and signs of the factors"
    steps = {
        "realized": "expressed each draw in the basis in which the factors' independent contrasts "
        "are uncorrelated with variance 1 and their loadings orthogonal, which gives the "
        "phylogenetic principal axes of the fitted values, and matched the signs between draws",
        "procrustes": "aligned the draws to their mean by iterated orthogonal Procrustes rotation, "
        "and turned that mean to its principal axes",
        "varimax": f"rotated the factors in effect in each draw by raw varimax "
        f"({cite('varimax')}), together with any that mixed with them, and {matched}",
        "permutation": matched,
    }
    step = steps[fit.rotation]
    if not fit.model.free_loadings(fit.data).all():
        step += ", combining only factors with the same zero loadings"
    yield (
        f"We then {step} (the {fit.rotation} rotation). The number of factors in effect "
        f"({fit.n_effective_factors}) was decided before this step, and predictions and "
        "correlations use the draws from before it."
    )


def _is_pooled(fit: Posterior) -> bool:
    return len(fit.data.trees) > 1 and fit.model.trees == "pooled"


def _diagnostics(fit: Posterior) -> Iterator[str]:
    rhat, ess = estimates.worst_diagnostics(fit)
    figures = [
        f"the largest R-hat was {rhat:.3f}",
        f"the least bulk effective sample size {ess:,.0f}",
    ]
    if fit.settings["sampler"] != "gibbs":
        n_divergent = int(estimates.divergences(fit).sum())
        figures.append(
            f"{counted(n_divergent, 'transition') if n_divergent else 'no transition'} diverged"
        )
    if not math.isnan(rhat + ess):
        within = ", within trees" if _is_pooled(fit) else ""
        judged = "all reported parameters"
        if fit._record.unjudged:
            judged = "the covariances between traits and all parameters that the data identify"
        yield f"Over {judged}{within} ({cite('diagnostics')}), {joined(figures)}."
    if fit.data.sequences:
        spread = fit.clades()["spread"].max()
        yield f"No clade's support had a standard deviation above {spread:.3f} between chains."
    if not fit.converged:
        yield "THE SAMPLER DID NOT CONVERGE, so these results are not reliable."
    if fit.switching:
        pairs = ", and between ".join(map(named, mixing_groups(fit.switching)))
        yield f"Labels switched between {pairs}, which are therefore not separately identified."
    estimated = "loadings and shares" if estimates.has_factors(fit) else "shares"
    yield f"Intervals for {estimated} are 95% highest posterior density intervals."
