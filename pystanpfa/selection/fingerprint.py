"""All that decides a run's numbers, as the record of its folder keeps it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..codec import to_json_values
from ..data import Data
from ..inference.settings import Settings
from ..model import Model
from ..options import FILE, PROGRAM, READING, SAMPLING, SELECTION, Group, by_name
from ..storage.run_record import digest, model_entries
from .candidates import describe
from .plan import Plan

# The list of models has the numbers of factors, and a mask is in the traits' order by now.
_IMPLIED = ("n_factors", "prior.mask_columns")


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
