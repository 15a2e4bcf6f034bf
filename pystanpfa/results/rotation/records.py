"""The record of a fit under another rotation, with the diagnostics of what it then reports."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.findings import NOTE, SEVERE, Finding, without_kinds
from ...inference.execution import single_threaded_blas
from ...inference.verdict import MAX_RHAT, MIN_ESS, diagnose
from ...storage.record import Record, Rotation, TipFactors, Verdict
from .bases import carried_effect, rotated_draws, still_mixing, turned_groups

_NOT_CONVERGED = "rotation_not_converged"
_IMPRECISE = "rotation_imprecise"
# Sampling stops as soon as the worst R-hat passes, so that of new quantities often just fails.
# Only beyond these limits does that speak against the chains.
_GROSS_RHAT = 1.05
_GROSS_ESS = 100


def unrotated(record: Record) -> Record:
    """The record as it was before `rotated`, apart from its finding of label switching."""
    if not record.rotation:
        return record
    findings = without_kinds(record.findings, _NOT_CONVERGED, _IMPRECISE)
    return replace(record, rotation=None, findings=findings, **vars(record.rotation.before))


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
    table = record.model.parameters(record.data)
    figures = (
        np.concatenate([x[result.judges(table[name])] for name, x in part.items()])
        for part in (rhat, ess)
    )
    return _judged(result, *figures) if record.converged else result


def _judged(record: Record, rhat: np.ndarray, ess: np.ndarray) -> Record:
    worst = np.nanmax(rhat, initial=1.0)
    least = np.nanmin(ess, initial=np.inf)
    if worst <= MAX_RHAT and least >= MIN_ESS:
        return record
    times = max(2, int(np.ceil(max((worst - 1) / (MAX_RHAT - 1), MIN_ESS / least) + 0.25)))
    draws = times * record.draws.n_draws
    figures = {"r_hat": worst, "ess": least, "advised_draws": draws}
    fault = f"their largest R-hat is {worst:.3f}, and their least ESS {int(least):,}"
    cure = f"fit again with more draws (--draws {draws})"
    if worst <= _GROSS_RHAT and least >= _GROSS_ESS:
        imprecise = Finding(
            kind=_IMPRECISE,
            severity=NOTE,
            figures=figures,
            cures=("more_draws",),
            text=f"The rotated loadings are less precise than the sampled ones: {fault}. Before "
            f"you publish their intervals, {cure}.",
        )
        return replace(record, findings=(*record.findings, imprecise))
    not_converged = Finding(
        kind=_NOT_CONVERGED,
        severity=SEVERE,
        figures=figures,
        cures=("other_rotation", "more_draws"),
        text=f"The rotated loadings have not converged, so do not rely on them: {fault}. Use "
        f"another rotation, or {cure}.",
    )
    return replace(record, converged=False, findings=(not_converged, *record.findings))
