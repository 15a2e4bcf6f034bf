"""Whether draws can be trusted, and in plain words why not."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Floats, Ints
from ..base.prose import counted, joined
from ..data import Data
from ..errors import listed
from ..model import Model, Parameter
from ..model.identification import Identification
from ..model.mixed import split_is_identified
from .diagnostics import label_rhat_and_ess, rhat_and_ess
from .draws import Mode, RawDraws
from .execution import single_threaded_blas
from .pilot.modes import RIVAL_GAP
from .retries import advised_acceptance
from .settings import Settings
from .switching import prior_advice, switching_pairs, switching_warning

MAX_RHAT = 1.01
MIN_ESS = 400
# The largest sd, between chains, of a clade's share of their draws. At the least ESS, four
# chains give an even clade an sd of 0.05 on average, and above this about one time in twelve.
MAX_CLADE_SPREAD = 0.075
FEW_TREES = 10
# In substitutions per site. Sequences that part so early are as unlike as unrelated ones.
_SATURATED_HEIGHT = 5.0
# The mean over the sd of |x|, for a normal x whose 95% interval just reaches zero.
CLEAR_SDS = 2.06
# Part of a warning on a user's program. Saved fits hold these words, and the checks look for them.
OTHER_LIKELIHOOD = "changes the likelihood in more than its process"
# Chains of ten or so draws a tree reach this when they hold less than one independent draw.
_STUCK_RHAT = 1.25


@dataclass(frozen=True, eq=False)
class Outcome:
    """Identified draws with their diagnostics. A quantity that cannot vary has NaN for both."""

    data: Data
    model: Model
    settings: Settings
    sampler: str
    draws: RawDraws
    rhat: dict[str, Floats]
    ess: dict[str, Floats]
    modes: list[Mode]
    notes: tuple[str, ...] = ()  # Warnings that were known before sampling.
    discarded: tuple[int, ...] = ()  # Runs that diverged and were repeated, for each tree fitted.
    clade_spread: tuple[float, str] = (0.0, "")  # The largest, and whose it is.
    trees_alone: Ints | None = None  # See `Record`.

    @property
    def n_divergent(self) -> int:
        return self.draws.n_divergent

    @property
    def converged(self) -> bool:
        agrees = self.worst_rhat[0] <= MAX_RHAT and self.clade_spread[0] <= MAX_CLADE_SPREAD
        return agrees and self.least_ess[0] >= MIN_ESS and not self.n_divergent

    @cached_property
    def worst_rhat(self) -> tuple[float, str]:
        """The largest R-hat and whose it is. Infinite where it could not be computed."""
        return self._extreme(self.rhat, 1.0, np.inf)

    @cached_property
    def least_ess(self) -> tuple[float, str]:
        return self._extreme(self.ess, -1.0, 0.0)

    @cached_property
    def switching(self) -> tuple[tuple[int, int], ...]:
        return switching_pairs(self.draws, self.data, self.model)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The first says that the fit has not converged, if it has not."""
        kinds = (
            _not_converged,
            _free_rotation,
            _label_switching,
            _unsure_split,
            _rival_modes,
            _few_trees,
            _saturated,
        )
        return tuple(text for kind in kinds for text in kind(self)) + self.notes

    def _extreme(
        self, figures: dict[str, Floats], sign: float, unknown: float
    ) -> tuple[float, str]:
        table = self.model.parameters(self.data)
        worst = (-np.inf, "")
        for name, figure in figures.items():
            parameter = table.get(name) or Parameter(name, free=~np.isnan(figure))
            known = np.where(np.isnan(figure), unknown, figure)
            signed = np.where(parameter.free, sign * known, -np.inf)
            if signed.size and signed.max() > worst[0]:
                where = np.unravel_index(signed.argmax(), signed.shape)
                worst = (float(signed.max()), parameter.describe(where))
        return sign * worst[0], worst[1]


def conclude(
    data: Data,
    model: Model,
    settings: Settings,
    raw: RawDraws,
    modes: Sequence[Mode],
    sampler_name: str,
) -> Outcome:
    """Identify the draws, in place, and diagnose every reported quantity."""
    with single_threaded_blas():
        draws = raw.identified(data, model)
    rhat, ess = diagnose(draws.extras | draws.values, draws, model)
    return Outcome(data, model, settings, sampler_name, draws, rhat, ess, list(modes))


def diagnose(
    quantities: Mapping[str, np.ndarray], draws: RawDraws, model: Model
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """R-hat and ESS of quantities that have a value at each of these draws."""
    pooled = draws.values.get("tree") if model.trees == "pooled" else None
    rhat, ess = {}, {}
    for name, values in quantities.items():
        if name != "tree":
            judged = values if pooled is None else _within_trees(values, pooled[0])
            rhat[name], ess[name] = rhat_and_ess(judged)
            if pooled is not None:
                rhat[name] = np.maximum(rhat[name], _stuck(judged, pooled[0]))
        elif pooled is None:
            rhat[name], ess[name] = label_rhat_and_ess(values)
    return rhat, ess


def _within_trees(values: Floats, tree: np.ndarray) -> Floats:
    """Each tree's draws in a row, less their mean: trees may differ, but their chains may not."""
    shifted = values - values[:1, :1]
    blocks = (shifted[:, tree == index] for index in np.unique(tree))
    return np.concatenate([block - block.mean(axis=(0, 1)) for block in blocks], axis=1)


def _stuck(within_trees: Floats, tree: np.ndarray) -> Floats:
    """R-hat with each tree's chains kept apart where it is gross, and otherwise 0.

    Over hundreds of trees, chains that never moved would average out and pass for well mixed.
    """
    counts = np.unique(tree, return_counts=True)[1]
    blocks = [b for b in np.split(within_trees, counts.cumsum()[:-1], axis=1) if b.shape[1] > 1]
    if not blocks:
        return np.full(within_trees.shape[2:], np.nan)
    within = sum(block.var(axis=1, ddof=1).mean(axis=0) for block in blocks) / len(blocks)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.sqrt(within_trees.var(axis=(0, 1)) / within)
    return np.where(ratio > _STUCK_RHAT, ratio, 0.0)


def effective_trees(tree: np.ndarray) -> float:
    """The number of equally weighted trees that the drawn indices are worth."""
    weights = np.bincount(tree.ravel()) / tree.size
    return float(1 / (weights @ weights))


def _not_converged(outcome: Outcome) -> Iterator[str]:
    if outcome.converged:
        return
    (rhat, rhat_of), (ess, ess_of) = outcome.worst_rhat, outcome.least_ess
    draws, model, settings = outcome.draws, outcome.model, outcome.settings
    faults, cures = [], []
    if outcome.n_divergent:
        total = draws.n_chains * draws.n_draws
        faults.append(f"{outcome.n_divergent:,} of {total:,} draws ended in a divergence")
        cures.append(f"take smaller steps (--target-accept {advised_acceptance(settings)})")
    if not np.isfinite(rhat):
        faults.append(f"R-hat cannot be computed for {rhat_of}")
    elif rhat > MAX_RHAT:
        faults.append(f"the chains disagree on {rhat_of} (R-hat {rhat:.4f}, above {MAX_RHAT})")
    if ess < MIN_ESS:
        faults.append(f"{ess_of} has {int(ess)} effective draws, fewer than {MIN_ESS}")
    spread, clade = outcome.clade_spread
    if spread > MAX_CLADE_SPREAD:
        faults.append(
            f"the chains disagree on the clade of {clade} (the sd of its support is "
            f"{spread:.3f}, above {MAX_CLADE_SPREAD})"
        )
    if rhat > MAX_RHAT or ess < MIN_ESS or spread > MAX_CLADE_SPREAD:
        cures.append(
            f"allow more draws (--max-draws {4 * draws.n_draws})"
            if settings.draws is None
            else "leave out --draws, so that sampling goes on until it converges"
        )
    if spread > MAX_CLADE_SPREAD:
        cures.append("force the clades that you are sure of, such as the ingroup (--clade)")
    # Stan's program of the mixed model is a reference, and is far slower than the tuned sampler.
    is_tuned = (model.mixed and outcome.sampler == "gibbs") or outcome.data.sequences
    if settings.program is None and not model.per_factor_process and not is_tuned:
        other = "gibbs" if outcome.sampler == "nuts" else "nuts"
        cures.append(f"use the other sampler (--sampler {other})")
    if not model.rotation_invariant and model.n_factors > 1:
        cures.append(
            "say so if rotations leave your program's density alone (--rotation-invariant)"
        )
    if model.prior.constraint != "orthogonal":
        cures.append("constrain traits that load strongly, or use --constraint orthogonal")
    if model.n_factors > 1:
        cures.append("ask for fewer factors")
    yield (
        f"The fit has not converged, so do not rely on its numbers: {'; '.join(faults)}. "
        f"What to try: {'; '.join(cures)}."
    )


def _label_switching(outcome: Outcome) -> Iterator[str]:
    """Whether a rotation would do better than another prior is tried later, with the results."""
    if outcome.switching:
        yield switching_warning(outcome.switching, prior_advice(outcome.model))


def _free_rotation(outcome: Outcome) -> Iterator[str]:
    if rows := Identification(outcome.data, outcome.model).left_free():
        yield (
            f"The mask leaves a rotation free among factors {joined([str(k + 1) for k in rows])}. "
            "The data cannot fix it, so their loadings are averages over that rotation. "
            "Correlations and imputed values do not depend on it. Hold more loadings at zero, as "
            "--constraint triangular does."
        )


def _unsure_split(outcome: Outcome) -> Iterator[str]:
    model, n_traits = outcome.model, outcome.data.n_traits
    if not model.mixed or not model.n_factors:
        return
    rest = "The correlations, the imputed values and the phylogenetic signal do not depend on it."
    if not split_is_identified(n_traits, model.n_factors):
        most = max(k for k in range(model.n_factors) if split_is_identified(n_traits, k))
        yield (
            f"With {counted(n_traits, 'trait')}, the data cannot tell "
            f"{counted(model.n_factors, 'shared factor')} from the traits' own evolution, so the "
            f"loadings and the shares of the two partly reflect the prior. {rest}"
            + f" To read loadings, ask for at most {counted(most, 'factor')}."
            * (most > 0)
        )
        return
    loadings = outcome.draws.values["loadings"]
    for k in range(model.n_factors):
        row = loadings[:, :, k]
        clear = np.abs(row.mean(axis=(0, 1))) > CLEAR_SDS * row.std(axis=(0, 1))
        if 0 < clear.sum() < 3:
            names = listed(np.array(outcome.data.trait_names)[clear])
            yield (
                f"Factor {k + 1} clearly loads on {names} alone, and it takes three traits to tell "
                "a shared factor from their own evolution. So that split partly reflects the "
                f"prior. {rest}"
            )


def _rival_modes(outcome: Outcome) -> Iterator[str]:
    gaps = [outcome.modes[0].log_density - mode.log_density for mode in outcome.modes[1:]]
    rivals = [gap for gap in gaps if gap <= RIVAL_GAP]
    if rivals:
        scales = np.linalg.svd(outcome.modes[1].loadings, compute_uv=False)
        more = f", and {len(rivals) - 1} more within {RIVAL_GAP:g}" if len(rivals) > 1 else ""
        meaning = (
            "The chains started in the best and may never visit another, which R-hat cannot show. "
            "Trust what holds in both: start a fit in the rival to compare, or ask for fewer "
            "factors."
        )
        if len(rivals) == 1 and _visited(outcome):
            meaning = "Every chain spends time nearer to each, so the summaries mix the two."
        yield (
            f"A rival mode lies {rivals[0]:.1f} log units below the best (singular values "
            f"{', '.join(f'{scale:.2f}' for scale in scales)}){more}. {meaning}"
        )


def _visited(outcome: Outcome) -> bool:
    """Whether every chain is often nearer to each of the two best modes, by the angle of L'L."""
    draws = outcome.draws.values["loadings"]
    best, rival = (
        ((draws @ at.T) ** 2).sum(axis=(2, 3)) / max(float(np.linalg.norm(at @ at.T)), 1e-300)
        for at in (mode.loadings for mode in outcome.modes[:2])
    )
    return bool((np.abs((rival > best).mean(axis=1) - 0.5) < 0.45).all())


def _saturated(outcome: Outcome) -> Iterator[str]:
    if not outcome.data.sequences:
        return
    if (share := (outcome.draws.values["tree_height"] > _SATURATED_HEIGHT).mean()) > 0.05:
        yield (
            f"The sequences do not fix the tree's depth: in {share:.0%} of the draws it is over "
            f"{_SATURATED_HEIGHT:g} substitutions per site, so its deep branches come from the "
            "prior. Check that they are aligned, or use longer or more slowly evolving ones."
        )


def _few_trees(outcome: Outcome) -> Iterator[str]:
    n_trees = len(outcome.data.trees)
    if n_trees == 1 or outcome.data.sequences:
        return
    effective = effective_trees(outcome.draws.values["tree"])
    if outcome.model.trees == "joint" and effective < min(FEW_TREES, 0.6 * n_trees):
        yield (
            f"The traits put their weight on few trees: the effective number is {effective:.1f} of "
            f"{n_trees:,}, so the fit shows little of the tree's uncertainty. Give more trees, or "
            "weigh them equally (--trees pooled)."
        )
    if outcome.settings.draws is None:
        return  # The fit chose its own trees, and its ESS counts any that it left out.
    if outcome.model.trees == "pooled" and outcome.draws.n_draws < n_trees:
        yield (
            f"Only {outcome.draws.n_draws:,} of the {n_trees:,} trees were used, evenly spread, as "
            f"each needs a draw. Ask for at least {n_trees:,} draws, or leave out --draws."
        )
    elif outcome.model.trees == "pooled" and effective < 0.99 * n_trees:
        yield (
            f"The trees' weights are uneven, as {outcome.draws.n_draws:,} draws do not divide "
            f"among {n_trees:,} trees. Ask for a multiple of that, or leave out --draws."
        )
