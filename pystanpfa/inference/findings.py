"""What the draws themselves show to be wrong with a fit. Each function finds one kind."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

from ..base.arrays import Floats
from ..base.findings import CAUTION, NOTE, SEVERE, Finding
from ..base.prose import counted, joined
from ..errors import listed
from ..model.identification import Identification
from ..model.terms.own_evolution.term import split_is_identified
from .counting.covariances import some_traits, tip_covariances
from .effect import CLEAR_SDS
from .gibbs.schemes import scheme_for
from .pilot.modes import RIVAL_GAP
from .retries import advised_acceptance
from .switching import prior_advice, switching_finding
from .verdict import MAX_CLADE_SPREAD, MAX_RHAT, MIN_ESS, Outcome, effective_trees

FEW_TREES = 10
# In substitutions per site. Sequences that part so early are as unlike as unrelated ones.
_SATURATED_HEIGHT = 5.0
_FEWEST_DRAWS = 40
_MOST_DRAWS = 1000
_APART_FROM_SPLIT = (
    "The correlations, the imputed values and the phylogenetic signal do not depend on it."
)

Finder = Callable[[Outcome], Iterator[Finding]]
_FINDERS: list[Finder] = []


def findings_of(outcome: Outcome) -> tuple[Finding, ...]:
    """All that these draws show, in the order of the functions below."""
    return tuple(finding for find in _FINDERS for finding in find(outcome))


def _finder(find: Finder) -> Finder:
    """Have every fit ask this function."""
    _FINDERS.append(find)
    return find


@_finder
def _not_converged(outcome: Outcome) -> Iterator[Finding]:
    if outcome.converged:
        return
    rhat, rhat_of = outcome.worst_rhat
    ess, ess_of = outcome.least_ess
    spread, clade = outcome.clade_spread
    figures = {"r_hat": rhat, "r_hat_of": rhat_of, "ess": ess, "ess_of": ess_of}
    figures["divergences"] = outcome.n_divergent
    if clade:
        figures |= {"clade_spread": spread, "clade": clade}
    cures = _convergence_cures(outcome)
    yield Finding(
        kind="not_converged",
        severity=SEVERE,
        figures=figures,
        cures=tuple(cures),
        text="The fit has not converged, so do not rely on its numbers: "
        f"{'; '.join(_convergence_faults(outcome))}. What to try: {'; '.join(cures.values())}.",
    )


def _convergence_faults(outcome: Outcome) -> Iterator[str]:
    if outcome.n_divergent:
        total = outcome.draws.n_chains * outcome.draws.n_draws
        yield f"{outcome.n_divergent:,} of {total:,} draws ended in a divergence"
    rhat, rhat_of = outcome.worst_rhat
    if not np.isfinite(rhat):
        yield f"R-hat cannot be computed for {rhat_of}"
    elif rhat > MAX_RHAT:
        yield f"the chains disagree on {rhat_of} (R-hat {rhat:.4f}, above {MAX_RHAT})"
    ess, ess_of = outcome.least_ess
    if ess < MIN_ESS:
        yield f"{ess_of} has {int(ess)} effective draws, fewer than {MIN_ESS}"
    spread, clade = outcome.clade_spread
    if spread > MAX_CLADE_SPREAD:
        yield (
            f"the chains disagree on the clade of {clade} (the sd of its support is "
            f"{spread:.3f}, above {MAX_CLADE_SPREAD})"
        )


def _convergence_cures(outcome: Outcome) -> dict[str, str]:
    """The words for each cure that may help, by its name."""
    model = outcome.model
    settings = outcome.settings
    cures = {}
    if outcome.n_divergent:
        target = advised_acceptance(settings)
        cures["smaller_steps"] = f"take smaller steps (--target-accept {target})"
    clades_differ = outcome.clade_spread[0] > MAX_CLADE_SPREAD
    if outcome.worst_rhat[0] > MAX_RHAT or outcome.least_ess[0] < MIN_ESS or clades_differ:
        if settings.draws is None:
            cures["more_draws"] = f"allow more draws (--max-draws {4 * outcome.draws.n_draws})"
        else:
            cures["more_draws"] = "leave out --draws, so that sampling goes on until it converges"
    if clades_differ:
        cures["force_clades"] = (
            "force the clades that you are sure of, such as the ingroup (--clade)"
        )
    is_tuned = outcome.sampler == "gibbs" and not scheme_for(model).rivals_nuts
    has_choice = not is_tuned and not outcome.data.sequences
    if settings.program is None and not model.per_factor_process and has_choice:
        other = "gibbs" if outcome.sampler == "nuts" else "nuts"
        cures["other_sampler"] = f"use the other sampler (--sampler {other})"
    if not model.rotation_invariant and model.n_factors > 1:
        cures["declare_invariance"] = (
            "say so if rotations leave your program's density alone (--rotation-invariant)"
        )
    if model.prior.constraint != "orthogonal":
        cures["other_constraint"] = (
            "constrain traits that load strongly, or use --constraint orthogonal"
        )
    if model.has_rates and settings.draws is None:
        cures["constant_rates"] = "give all branches one rate (--branch-rates constant)"
    if model.n_factors > 1 and not model.learns_factors:
        cures["fewer_factors"] = "ask for fewer factors"
    return cures


@_finder
def _free_rotation(outcome: Outcome) -> Iterator[Finding]:
    factors = [k + 1 for k in Identification(outcome.data, outcome.model).left_free()]
    if factors:
        yield Finding(
            kind="free_rotation",
            severity=CAUTION,
            figures={"factors": factors},
            cures=("other_constraint",),
            text=f"The mask leaves a rotation free among factors {joined(list(map(str, factors)))}"
            ". The data cannot fix it, so their loadings are averages over that rotation. "
            "Correlations and imputed values do not depend on it. Hold more loadings at zero, as "
            "--constraint triangular does.",
        )


@_finder
def _label_switching(outcome: Outcome) -> Iterator[Finding]:
    """Whether a rotation would do better than another prior is tried later, with the results."""
    if outcome.switching:
        yield switching_finding(outcome.switching, prior_advice(outcome.model))


def _has_split(outcome: Outcome) -> bool:
    """Whether the traits' evolution is split between shared factors and their own."""
    return outcome.model.n_factors > 0 and "own_sd" in outcome.model.parameters(outcome.data)


def _n_reported(outcome: Outcome) -> int:
    """All factors if their number was given, and else those in effect, which are the first."""
    if not outcome.model.learns_factors:
        return outcome.model.n_factors
    surplus = outcome.unjudged.factors.get("loadings", ()) if outcome.unjudged else ()
    return outcome.model.n_factors - len(surplus)


@_finder
def _too_few_traits(outcome: Outcome) -> Iterator[Finding]:
    n_traits = outcome.data.n_traits
    n_factors = _n_reported(outcome)
    if not _has_split(outcome) or split_is_identified(n_traits, n_factors):
        return
    most = max(k for k in range(n_factors) if split_is_identified(n_traits, k))
    text = (
        f"With {counted(n_traits, 'trait')}, the data cannot tell "
        f"{counted(n_factors, 'shared factor')} from the traits' own evolution, so the "
        f"loadings and the shares of the two partly reflect the prior. {_APART_FROM_SPLIT}"
    )
    advises_fewer = most > 0 and not outcome.model.learns_factors
    if advises_fewer:
        text += f" To read loadings, ask for at most {counted(most, 'factor')}."
    yield Finding(
        kind="too_few_traits",
        severity=CAUTION,
        figures={"n_traits": n_traits, "n_factors": n_factors, "most_factors": most},
        cures=("fewer_factors",) if advises_fewer else (),
        text=text,
    )


@_finder
def _narrow_factors(outcome: Outcome) -> Iterator[Finding]:
    n_factors = _n_reported(outcome)
    if not _has_split(outcome) or not split_is_identified(outcome.data.n_traits, n_factors):
        return
    # Mixing blurs a factor's loadings, however many traits it has, and has its own finding.
    mixing = set().union(*outcome.switching) if outcome.model.learns_factors else set()
    for k in range(n_factors):
        if k + 1 in mixing:
            continue
        loadings = outcome.draws.values["loadings"][:, :, k]
        clear = np.abs(loadings.mean(axis=(0, 1))) > CLEAR_SDS * loadings.std(axis=(0, 1))
        if 0 < clear.sum() < 3:
            traits = np.array(outcome.data.trait_names)[clear]
            yield Finding(
                kind="narrow_factor",
                severity=CAUTION,
                figures={"factor": k + 1, "traits": traits},
                text=f"Factor {k + 1} clearly loads on {listed(traits)} alone, and it takes three "
                "traits to tell a shared factor from their own evolution. So that split partly "
                f"reflects the prior. {_APART_FROM_SPLIT}",
            )


@_finder
def _rival_modes(outcome: Outcome) -> Iterator[Finding]:
    gaps = [outcome.modes[0].log_density - mode.log_density for mode in outcome.modes[1:]]
    rivals = [gap for gap in gaps if gap <= RIVAL_GAP]
    if not rivals:
        return
    scales = np.linalg.svd(outcome.modes[1].loadings, compute_uv=False)
    visited = len(rivals) == 1 and _visits_both(outcome)
    more = f", and {len(rivals) - 1} more within {RIVAL_GAP:g}" if len(rivals) > 1 else ""
    cures: tuple[str, ...] = ()
    if visited:
        meaning = "Every chain spends time nearer to each, so the summaries mix the two."
    else:
        meaning = (
            "The chains started in the best and may never visit another, which R-hat cannot show. "
            "Trust what holds in both: start a fit in the rival to compare"
        )
        is_given = not outcome.model.learns_factors
        meaning += ", or ask for fewer factors." if is_given else "."
        cures = ("start_in_rival", "fewer_factors") if is_given else ("start_in_rival",)
    yield Finding(
        kind="rival_mode",
        severity=CAUTION,
        figures={"below_best": rivals, "singular_values": scales, "visited": visited},
        cures=cures,
        text=f"A rival mode lies {rivals[0]:.1f} log units below the best (singular values "
        f"{', '.join(f'{scale:.2f}' for scale in scales)}){more}. {meaning}",
    )


def _visits_both(outcome: Outcome) -> bool:
    """Whether every chain is often nearer to each of the two best modes, by the angle of L'L."""
    draws = outcome.draws.values["loadings"]
    best, rival = (
        ((draws @ at.T) ** 2).sum(axis=(2, 3)) / max(float(np.linalg.norm(at @ at.T)), 1e-300)
        for at in (mode.loadings for mode in outcome.modes[:2])
    )
    return bool((np.abs((rival > best).mean(axis=1) - 0.5) < 0.45).all())


@_finder
def _constant_rates(outcome: Outcome) -> Iterator[Finding]:
    model = outcome.model
    if model.branch_rates != "vary" or model.has_rates:
        return
    if model.phylogeny:
        cause = "the tree is inferred from sequences"
        cure = "fit again with this fit's trees.nex as a sample of trees, and no sequences"
    else:
        cause = "the traits choose among the trees"
        cure = "weigh the trees equally (--trees pooled)"
    yield Finding(
        kind="constant_rates",
        severity=NOTE,
        cures=("pool_trees",),
        text=f"All branches were given one rate, because {cause}, and rates belong to the "
        f"branches of one tree. To let them vary, {cure}.",
    )


@_finder
def _evolution_or_noise(outcome: Outcome) -> Iterator[Finding]:
    """Pairs that are clearly correlated, though neither in evolution nor in noise taken alone."""
    data = outcome.data
    draws = outcome.draws
    if not outcome.model.shared_noise or not outcome.model.n_factors or data.n_traits < 2:
        return
    if draws.n_chains * draws.n_draws < _FEWEST_DRAWS or not draws.values["noise_loadings"].size:
        return
    traits = some_traits(data)
    positions = draws.thinned(np.arange(draws.n_draws), _MOST_DRAWS, outcome.model)
    first, second = np.triu_indices(len(traits), 1)
    parts = tip_covariances(data, outcome.model, draws, positions, traits)
    evolution, noise = (part[:, first, second] for part in parts)
    total = _distance_from_zero(evolution + noise)
    is_clear = total > -ndtri(0.025 / len(first))
    is_placed = (_one_sided_share(evolution) >= 0.975) | (_one_sided_share(noise) >= 0.975)
    unsettled = np.flatnonzero(is_clear & ~is_placed)
    if not len(unsettled):
        return
    clearest = unsettled[total[unsettled].argmax()]
    names = [data.trait_names[traits[each[clearest]]] for each in (first, second)]
    among = "" if len(traits) == data.n_traits else f" among {len(traits)} evenly spread traits"
    yield Finding(
        kind="evolution_or_noise",
        severity=NOTE,
        figures={"n_pairs": len(unsettled), "n_correlated": is_clear.sum(), "clearest": names},
        text=f'The data cannot tell whether "{names[0]}" and "{names[1]}" evolve together or '
        "share noise. They are clearly correlated, but the intervals of both kinds of correlation "
        "include zero, so do not take either for a sign that they are unrelated. This holds for "
        f"{len(unsettled):,} of the {counted(int(is_clear.sum()), 'clearly correlated pair')}"
        f"{among}.",
    )


def _distance_from_zero(draws: Floats) -> Floats:
    return np.abs(draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)


def _one_sided_share(draws: Floats) -> Floats:
    return np.maximum((draws > 0).mean(axis=0), (draws < 0).mean(axis=0))


def _samples_trees(outcome: Outcome, how: str) -> bool:
    """Whether the user gave a sample of trees, to be used in this way."""
    data = outcome.data
    return len(data.trees) > 1 and not data.sequences and outcome.model.trees == how


@_finder
def _few_trees(outcome: Outcome) -> Iterator[Finding]:
    if not _samples_trees(outcome, "joint"):
        return
    n_trees = len(outcome.data.trees)
    effective = effective_trees(outcome.draws.values["tree"])
    if effective < min(FEW_TREES, 0.6 * n_trees):
        yield Finding(
            kind="few_trees",
            severity=CAUTION,
            figures={"effective_trees": effective, "n_trees": n_trees},
            cures=("more_trees", "pool_trees"),
            text="The traits put their weight on few trees: the effective number is "
            f"{effective:.1f} of {n_trees:,}, so the fit shows little of the tree's uncertainty. "
            "Give more trees, or weigh them equally (--trees pooled).",
        )


@_finder
def _unequal_trees(outcome: Outcome) -> Iterator[Finding]:
    # With no fixed number of draws the fit chose its own trees, and its ESS counts any left out.
    if not _samples_trees(outcome, "pooled") or outcome.settings.draws is None:
        return
    n_trees = len(outcome.data.trees)
    n_draws = outcome.draws.n_draws
    figures = {"draws": n_draws, "n_trees": n_trees}
    if n_draws < n_trees:
        yield Finding(
            kind="unused_trees",
            severity=NOTE,
            figures=figures,
            cures=("more_draws",),
            text=f"Only {n_draws:,} of the {n_trees:,} trees were used, evenly spread, as "
            f"each needs a draw. Ask for at least {n_trees:,} draws, or leave out --draws.",
        )
    elif effective_trees(outcome.draws.values["tree"]) < 0.99 * n_trees:
        yield Finding(
            kind="uneven_trees",
            severity=NOTE,
            figures=figures,
            cures=("more_draws",),
            text=f"The trees' weights are uneven, as {n_draws:,} draws do not divide "
            f"among {n_trees:,} trees. Ask for a multiple of that, or leave out --draws.",
        )


@_finder
def _saturated(outcome: Outcome) -> Iterator[Finding]:
    if not outcome.data.sequences:
        return
    share = (outcome.draws.values["tree_height"] > _SATURATED_HEIGHT).mean()
    if share > 0.05:
        yield Finding(
            kind="saturated_sequences",
            severity=CAUTION,
            figures={"share_of_draws": share, "height": _SATURATED_HEIGHT},
            cures=("check_data", "other_sequences"),
            text=f"The sequences do not fix the tree's depth: in {share:.0%} of the draws it is "
            f"over {_SATURATED_HEIGHT:g} substitutions per site, so its deep branches come from "
            "the prior. Check that they are aligned, or use longer or more slowly evolving ones.",
        )
