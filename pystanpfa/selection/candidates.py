"""The models to compare, and what to call them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..base.prose import counted
from ..data import Data
from ..errors import InputError
from ..model import Model
from ..model.presets import FULL

DEFAULT_MOST_FACTORS = 5
DEFAULT_STRENGTHS = tuple(10 ** ((i + 1) / 2) for i in range(1, 6))


def list_candidates(
    data: Data,
    base: Model | Sequence[Model],
    n_factors: Any = None,
    strength: Any = None,
    process: Any = None,
    *,
    paired: bool = False,
) -> tuple[Model, ...]:
    """Each base with every combination of the values given, each of which is one value or several.

    With `paired`, the numbers of factors and the strengths go together in order. No factor at all
    is tried once for each model and process that allows it. A base that learns its number of
    factors keeps its own.
    """
    bases = several("model", base)
    asked = several("number of factors", n_factors)
    prior = bases[0].prior
    counts = asked or _default_counts(data, bases[0])
    processes = several("process", process) or [bases[0].process]
    strengths = several("strength", strength)
    if not prior.shrinks:
        if strengths:
            raise InputError(
                "a strength was given, which only the shrinkage prior has. Choose that prior, "
                "or leave the strength out."
            )
        strengths = [None]
    elif prior.strength_in_use is None and strengths:
        raise InputError("shrinkage shapes take the place of the strength. Give one of the two.")
    elif not strengths:
        compares_others = (
            max(map(len, (counts, processes, bases))) > 1 or prior.strength_in_use is None
        )
        strengths = [prior.strength_in_use] if compares_others else list(DEFAULT_STRENGTHS)
    if paired and len(counts) != len(strengths):
        raise InputError(
            f"{len(counts)} numbers of factors cannot be paired with {len(strengths)} strengths. "
            "Give as many of each."
        )
    sizes = list(zip(counts, strengths, strict=True) if paired else product(counts, strengths))
    patterns = [replace(each, process=kind) for each, kind in product(bases, processes)]
    can_have_none = [model for model in patterns if model.allows_no_factors]
    if can_have_none and not asked:
        sizes.insert(0, (0, None))
    models = []
    for model in patterns:
        if model.learns_factors:
            models.append(model)
            continue
        for count, value in sizes:
            if count != 0 or model in can_have_none or not can_have_none:
                models.append(_variant(replace(model, n_factors=count), value, data))
    candidates = tuple(dict.fromkeys(models))
    for model in candidates:
        model.check(data)
    if len({m.process for m in candidates}) > len({process_label(m) for m in candidates}):
        raise InputError(
            "two of the processes differ only in their priors, so the table could not tell them "
            "apart. Compare them in two selections with the same seed: the folds are the same."
        )
    return candidates


def process_label(model: Model) -> str:
    return model.process.name + ("-per-factor" if model.per_factor_process else "")


def identifying_values(candidates: Sequence[Model]) -> list[dict[str, Any]]:
    """The values that tell the candidates apart. All but two are given only if they vary."""
    processes, models, sets = (
        len({getattr(x, name) for x in candidates})
        for name in ("process", "name", "use_covariates")
    )
    any_learns = any(model.learns_factors for model in candidates)
    return [
        {"n_factors": model.n_factors, "strength": float(model.prior.strength_in_use or np.nan)}
        | ({"process": process_label(model)} if processes > 1 else {})
        | ({"model": model.name} if models > 1 else {})
        | ({"covariates": _covariates_label(model)} if sets > 1 else {})
        | ({"learned": model.learns_factors} if any_learns else {})
        for model in candidates
    ]


def _covariates_label(model: Model) -> str:
    return "all" if model.use_covariates is None else " + ".join(model.use_covariates) or "none"


def describe(candidates: Sequence[Model]) -> list[str]:
    """Each candidate in words, such as "5 factors at strength 31.6"."""
    return list(map(_in_words, candidates, identifying_values(candidates)))


def model_title(model: Model) -> str:
    """Such as "the full model", or "the mixed model with shared noise"."""
    title = model.preset.title
    if model.preset is FULL:
        return title
    if model.shared_noise:
        return f"{title} with shared noise"
    return f"{title} with rates that vary" if model.branch_rates == "vary" else title


def _in_words(model: Model, values: dict[str, Any]) -> str:
    text = "learned factors" if values.get("learned") else counted(values["n_factors"], "factor")
    if not np.isnan(values["strength"]):
        text += f" at strength {values['strength']:.4g}"
    if "process" in values:
        text += f' under "{values["process"]}"'
    if "model" in values:
        text += f" in {model_title(model)}"
    if "covariates" in values:
        text += f" (covariates: {values['covariates']})"
    return text


def most_factors(data: Data, base: Model) -> int:
    """The largest number of factors that these data and this prior allow."""
    mask = base.prior.mask
    return data.n_traits if mask is None else min(len(mask), data.n_traits)


def widest(candidates: Sequence[Model]) -> Model:
    """The first with the most factors. One with none has lost the prior that was asked for."""
    return max(candidates, key=lambda model: model.n_factors)


def several(what: str, given: Any) -> list[Any]:
    """One value or several, as a list. It is empty for None."""
    if given is None:
        return []
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    if not (values := list(given)):
        raise InputError(f"no {what} was given to compare. Give at least one.")
    return values


def _default_counts(data: Data, base: Model) -> list[int]:
    most = most_factors(data, base)
    if base.prior.shrinks:
        return [min(most, DEFAULT_MOST_FACTORS)]
    if base.prior.mask is None:
        most = min(most, DEFAULT_MOST_FACTORS)
    return list(range(1, most + 1))


def _variant(model: Model, strength: Any, data: Data) -> Model:
    prior = model.prior.for_factors(model.n_factors, data).with_strength(strength)
    return replace(model, prior=prior)
