"""The record of a fit under another rotation, with the diagnostics of what it then reports."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...inference.execution import single_threaded_blas
from ...inference.verdict import MAX_RHAT, MIN_ESS, diagnose
from ...storage.record import Record, Rotation, TipFactors, Verdict
from .bases import carried_effect, rotated_draws, still_mixing, turned_groups

_UNSETTLED = "The rotated loadings have not converged"
_IMPRECISE = "The rotated loadings are less precise than the sampled ones"
# Sampling stops as soon as the worst R-hat passes, so that of new quantities often just fails.
# Only beyond these limits does that speak against the chains.
_GROSS_RHAT, _GROSS_ESS = 1.05, 100


def unrotated(record: Record) -> Record:
    """The record as it was before `rotated`, apart from its warning of label switching."""
    if not record.rotation:
        return record
    warnings = tuple(x for x in record.warnings if not x.startswith((_UNSETTLED, _IMPRECISE)))
    return replace(record, rotation=None, warnings=warnings, **vars(record.rotation.before))


def rotated(record: Record, how: str, tips: TipFactors, in_effect: Sequence[int]) -> Record:
    """An unrotated record under this rotation. Unchanged if there is nothing to rotate."""
    groups = turned_groups(record, how, in_effect)
    if how == "svd" or not (record.model.n_factors if how == "realized" else groups):
        return record
    with single_threaded_blas():
        basis, loadings = rotated_draws(record, how, groups, tips)
    before = Verdict(record.rhat, record.ess, record.converged, record.switching)
    rotation = Rotation(how, basis, loadings, carried_effect(in_effect, groups), before)
    rhat, ess = diagnose(rotation.values, record.draws, record.model)
    result = replace(
        record,
        rotation=rotation,
        rhat={**record.rhat, **rhat},
        ess={**record.ess, **ess},
        switching=still_mixing(how, loadings, groups, rotation.in_effect),
    )
    figures = (np.concatenate([x.ravel() for x in part.values()]) for part in (rhat, ess))
    return _judged(result, *figures) if record.converged else result


def _judged(record: Record, rhat: np.ndarray, ess: np.ndarray) -> Record:
    worst, least = np.nanmax(rhat, initial=1.0), np.nanmin(ess, initial=np.inf)
    if worst <= MAX_RHAT and least >= MIN_ESS:
        return record
    figures = f"their largest R-hat is {worst:.3f}, and their least ESS {int(least):,}"
    times = max(2, int(np.ceil(max((worst - 1) / (MAX_RHAT - 1), MIN_ESS / least) + 0.25)))
    cure = f"fit again with more draws (--draws {times * record.draws.n_draws})"
    if worst <= _GROSS_RHAT and least >= _GROSS_ESS:
        text = f"{_IMPRECISE}: {figures}. Before you publish their intervals, {cure}."
        return replace(record, warnings=(*record.warnings, text))
    text = f"{_UNSETTLED}, so do not rely on them: {figures}. Use another rotation, or {cure}."
    return replace(record, converged=False, warnings=(text, *record.warnings))
