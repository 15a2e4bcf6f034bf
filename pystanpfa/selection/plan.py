"""All that decides a selection's numbers: its plan, its folds, and their record in a folder."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..analysis import check_fit, model_and_settings
from ..base.arrays import Bools, Ints
from ..base.codec import to_json_values
from ..base.streams import Stream
from ..data import ROW_PARTS, Data
from ..errors import InputError, unknown_name
from ..inference.learning import with_learned_factors
from ..inference.settings import Settings
from ..model import Model, check_count
from ..model.presets import FULL, PAPER, chosen_model
from ..options import FILE, PROGRAM, READING, SAMPLING, SELECTION, Group, by_name
from ..storage.run_record import CATEGORIES, SEQUENCES, digest, model_entries
from .candidates import describe, list_candidates, several

STATISTICS = ("clpd", "mse")
FOLD_CHAINS = 2
# R-hat splits each chain in two. With fewer draws than this, the halves are too short to compare.
LEAST_FOLD_DRAWS = 8
_COMPARED = ("n_factors", "strength", "process", "paired")
_OF_FULL = ("shared_noise", "branch_rates", "noise_factors")
NEVER_HIDDEN = -1
# The list of models has the numbers of factors, and a mask is in the traits' order by now.
_IMPLIED = ("n_factors", "prior.mask_columns")


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What to compare and how. `select` documents the fields; `settings` are those of a fold."""

    candidates: tuple[Model, ...]
    settings: Settings
    statistic: str = "clpd"
    folds: int = 5
    fold_seed: int | None = None
    trees_per_fold: int = 4

    def __post_init__(self) -> None:
        if str(self.statistic).lower() not in STATISTICS:
            raise unknown_name("statistic", self.statistic, STATISTICS)
        object.__setattr__(self, "statistic", self.statistic.lower())
        check_count("the number of folds", self.folds, least=2)
        check_count("the number of trees per fold", self.trees_per_fold)
        if self.fold_seed is None:
            object.__setattr__(self, "fold_seed", self.settings.seed)
        check_count("the folds' seed", self.fold_seed, least=0)
        for draws in (self.settings.draws, self.settings.max_draws):
            if draws is not None:
                check_count("the number of draws for a fold", draws, LEAST_FOLD_DRAWS)

    def with_seed(self, seed: int, fold_seed: int | None) -> Self:
        """The plan with another seed, which also fixes the folds unless they have their own."""
        return replace(self, settings=replace(self.settings, seed=seed), fold_seed=fold_seed)

    def check(self, data: Data) -> None:
        """Raise whatever `InputError` can be known before any fold is fitted."""
        self.hidden_cells(data)
        for model in self.candidates:
            check_fit(data, model, self.settings)

    def hidden_cells(self, data: Data) -> list[Bools]:
        """The cells that each fold hides."""
        seeds = np.random.SeedSequence(self.fold_seed, spawn_key=(Stream.FOLDS,))
        rng = np.random.default_rng(seeds)
        fold_of_cell = assign_folds(data.observed, self.folds, rng, data.categories.values())
        return [fold_of_cell == fold for fold in range(self.folds)]


def plan_and_settings(
    data: Data, keywords: Mapping[str, Any], of_a_fold: Mapping[str, Any] | None = None
) -> tuple[Plan, Settings]:
    """Sort the keywords of `select` into a plan, and the settings that `fit` would make of them.

    The folds are sampled with those settings too, apart from any that `of_a_fold` replaces.
    """
    rest = dict(keywords)
    model_and_settings(data, 1, check_model=False)  # It refuses anything but `Data`.
    compared = {name: rest.pop(name) for name in _COMPARED if name in rest}
    own = {item.name: rest.pop(item.name) for item in fields(Plan) if item.name in rest}
    asked = several("model", rest.pop("model", None)) or [None]
    adds_term = rest.get("terms") or rest.get("shared_noise") or rest.get("branch_rates") == "vary"
    kinds = dict(chosen_model(each, data, bool(adds_term)) for each in asked)
    sets = several("set of covariates", rest.pop("use_covariates", None)) or [None]
    if len(set(kinds.values())) < len(kinds):
        raise InputError(
            "two of the models differ only in their priors, so the table could not tell them "
            "apart. Compare them in two selections with the same seed: the folds are the same."
        )
    bases = []
    for kind, preset in kinds.items():
        # Each model lets pass the keywords that only another of those compared can take.
        of_others = (name for x in kinds.values() if x is not preset for name in x.own_keywords)
        its_own: dict[str, Any] = {"model": kind, **dict.fromkeys(of_others)}
        if preset is PAPER and len(kinds) > 1:
            its_own |= dict.fromkeys(_OF_FULL)
        elif preset is not FULL and FULL in kinds.values() and not rest.get("shared_noise"):
            its_own["noise_factors"] = None
        count = None if preset is FULL and compared.get("n_factors") is None else 1
        # Where the sets include the empty one, a model without covariates takes part with that.
        usable = [x for x in sets if preset.takes_covariates or data.covariates_named(x) == ()]
        for names in usable if usable and len(kinds) > 1 else sets:
            its_own["use_covariates"] = names
            base, settings = model_and_settings(data, count, check_model=False, **(rest | its_own))
            # The table shows what the final fit would be given. Each fold decides for itself.
            bases.append(replace(base, n_factors=with_learned_factors(data, base).n_factors))
    if len({base.name for base in bases}) < len(kinds):
        raise InputError(
            "the choice of shared noise (--shared-noise, --no-shared-noise) and of rates "
            "(--branch-rates) applies to the mixed and the full model alike, so the table could "
            "not tell them apart. Leave out that choice, or one of the two models."
        )
    candidates = list_candidates(data, bases, **compared)
    plan = Plan(candidates=candidates, settings=replace(settings, **(of_a_fold or {})), **own)
    return plan, settings


def assign_folds(
    observed: Bools, n_folds: int, rng: np.random.Generator, together: Iterable[Sequence[int]] = ()
) -> Ints:
    """Each cell's fold, from 0. It depends on which cells are observed, never on their values.

    Each trait's cells are dealt round the folds like cards, so every fold leaves every trait
    something to train on. A trait's only value is never hidden.

    Each group of traits in `together` is dealt as one trait. They are the levels of a category,
    any of which would give the others away.
    """
    dealt_as = np.arange(observed.shape[1])
    for traits in together:
        dealt_as[list(traits)] = traits[0]
    dealt = np.zeros_like(observed)
    np.logical_or.at(dealt.T, dealt_as, observed.T)
    taxon, trait = np.nonzero(dealt & (dealt.sum(axis=0) > 1))
    if len(taxon) < n_folds:
        raise InputError(
            f"{n_folds:,} folds were asked for, but only {len(taxon):,} cells can be hidden. "
            "Ask for fewer folds."
        )
    order = np.lexsort((rng.random(len(taxon)), trait))
    fold = np.full(observed.shape, NEVER_HIDDEN, dtype=np.int64)
    fold[taxon[order], trait[order]] = np.arange(len(order)) % n_folds
    return np.where(observed, fold[:, dealt_as], NEVER_HIDDEN)


def trees_of_folds(n_trees: int, n_folds: int, per_fold: int) -> list[list[int]]:
    """Choose a few trees for each fold, evenly spaced and, if possible, not shared by folds.

    A pooled score is a mean over trees, so a few evenly spaced trees are enough to estimate it.
    """
    if n_trees <= per_fold:
        return [list(range(n_trees))] * n_folds
    n_picks = n_folds * per_fold
    picks = np.arange(n_picks) * n_trees // n_picks
    return [picks[fold::n_folds].tolist() for fold in range(n_folds)]


def describe_fit(data: Data, models: Sequence[Model], settings: Settings) -> dict[str, Any]:
    """All that decides the numbers of fits of these models.

    Where the files lie and where the fits run are no part of it.
    """
    run: dict[str, Any] = {
        "the traits": digest(repr([(t.name, t.kind, t.levels, t.log) for t in data.traits])),
        "the taxa": digest(repr(data.taxa)),
        "the traits' values": digest(np.where(data.observed, data.measured, np.inf)),
        "the tree's branches": digest(*(x for t in data.trees for x in (t.parent, t.lengths))),
        "standardize": data.standardize,
        "the list of models": describe(models),
        "seed": settings.seed,
    }
    if data.categories:
        run[CATEGORIES] = digest(repr(data.categories))
    if data.sequences:
        run[SEQUENCES] = digest(data.sequences.states, repr(data.sequences.has_tree))
    for name in (name for name in ROW_PARTS if getattr(data, name) is not None):
        described = to_json_values(getattr(data, name))
        if name == "individuals":
            del described["lines"]
        run[f"the {name}"] = digest(repr(described))
    flat = [model_entries(model) for model in models]
    for name in dict.fromkeys(name for model in flat for name in model if name not in _IMPLIED):
        given = [model[name] for model in flat if name in model]
        values = [value for i, value in enumerate(given) if value not in given[:i]]
        run[name] = values[0] if len(values) == 1 else values
    run |= _recorded(data.source, READING) | _recorded(vars(settings), PROGRAM, SAMPLING)
    program = settings.program and Path(settings.program).read_bytes()
    if settings.init or program:
        # Arrays become lists first, because the repr of a large array leaves out its middle.
        text = repr((to_json_values(settings.init), program, to_json_values(settings.extra_data)))
        run["the starting values, Stan program or extra data"] = digest(text)
    return run


def describe_run(data: Data, plan: Plan, final: Settings | None = None) -> dict[str, Any]:
    """The same for a selection, and for the final fit if it has these settings."""
    run = describe_fit(data, plan.candidates, final or plan.settings)
    run |= _recorded(vars(plan), SELECTION)
    run["fold_seed"] = None if plan.fold_seed == plan.settings.seed else plan.fold_seed
    return run | ({"fold_draws": plan.settings.draws} if final else {})


def _recorded(values: Mapping[str, Any], *groups: Group) -> dict[str, Any]:
    """Those of the values that a record keeps by name. A file counts by its contents instead."""
    return {
        name: values[name]
        for name, option in by_name(*groups).items()
        if name in values and option.recorded and not option.incidental and option.kind is not FILE
    }
