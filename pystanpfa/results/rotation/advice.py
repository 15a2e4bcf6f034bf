"""Trying the rotations on a few draws, to say in the warning which one separates the factors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ...base.findings import Finding, without_kinds
from ...base.prose import counted
from ...errors import InputError
from ...inference.execution import single_threaded_blas
from ...inference.switching import (
    LABEL_SWITCHING,
    OTHER_PRIOR,
    Advice,
    Pairs,
    prior_advice,
    switching_finding,
)
from ...storage.record import Record, TipFactors
from .bases import carried_effect, check_rotation, rotated_draws, still_mixing, turned_groups

# Procrustes and permutation make draws alike whether or not the data prefer any axes.
_TRIED = ("realized", "varimax")
_FEWEST_DRAWS = 100


def separated_by(record: Record, tips: TipFactors, in_effect: Sequence[int]) -> dict[str, int]:
    """How many factors in effect each rotation of an unrotated record leaves standing alone."""
    counts: dict[str, int] = {}
    if record.draws.n_chains * len(tips.positions) < _FEWEST_DRAWS:
        return counts
    # The first wins a tie. With more traits than taxa, only realized has scales that mean much.
    for how in _TRIED if record.data.n_traits > record.data.n_taxa else _TRIED[::-1]:
        try:
            check_rotation(how, record.data, record.model)
        except InputError:
            continue
        groups = turned_groups(record, how, in_effect)
        with single_threaded_blas():
            loadings = rotated_draws(record, how, groups, tips, tips.positions)[1]
        carried = carried_effect(in_effect, groups)
        counts[how] = _n_alone(carried, still_mixing(how, loadings, groups, carried))
    return counts


def with_one_switching_finding(
    record: Record, in_effect: Sequence[int], trials: Callable[[], Mapping[str, int]]
) -> Record:
    """The record with one finding of label switching, if it needs one, in place of all others.

    `trials` gives the result of `separated_by`, which is costly and not always needed.
    """
    findings = list(without_kinds(record.findings, LABEL_SWITCHING))
    if record.switching:
        advice = _advice(record, in_effect, trials)
        finding = switching_finding(record.switching, advice, record.rotation_name)
        findings.insert(_switching_place(record.findings), finding)
    return replace(record, findings=tuple(findings))


def _switching_place(findings: Sequence[Finding]) -> int:
    """Where the finding of label switching was, or else just after the severe ones."""
    kinds = [finding.kind for finding in findings]
    if LABEL_SWITCHING in kinds:
        return kinds.index(LABEL_SWITCHING)
    return max((i + 1 for i, finding in enumerate(findings) if finding.is_severe), default=0)


def is_prior_advised(record: Record) -> bool:
    """Whether the labels switch, and nothing better than another prior was found to cure that."""
    on_switching = [finding for finding in record.findings if finding.kind == LABEL_SWITCHING]
    return bool(record.switching) and all(OTHER_PRIOR in each.cures for each in on_switching)


def _advice(
    record: Record, in_effect: Sequence[int], trials: Callable[[], Mapping[str, int]]
) -> Advice:
    now = _n_alone(in_effect, record.switching)
    if now == len(in_effect):
        return Advice("None of them is in effect, so there is nothing to tell apart.")
    if not (tried := trials()):
        return prior_advice(record.model)
    others = {how: count for how, count in tried.items() if how != record.rotation_name}
    best = max(others, key=others.__getitem__, default=None)
    if best is None or others[best] <= now:
        if record.rotation:
            return Advice("No other rotation separates more of them.")
        prior = prior_advice(record.model)
        return Advice(f"No rotation separates them. {prior.text}", prior.cures)
    if others[best] == len(in_effect):
        mixing = set().union(*record.switching)
        count = len(mixing.intersection(in_effect))
        which = "them" if count == len(mixing) else f"the {counted(count, 'factor')} in effect"
        gain = f"separates {which}"
    else:
        total = counted(len(in_effect), "factor")
        gain = f"lets {others[best]} of the {total} in effect be read alone"
    text = f"The {best} rotation {gain}, with no new fit (--rotate {best})."
    return Advice(text, (f"rotate_{best}",))


def _n_alone(in_effect: Sequence[int], pairs: Pairs) -> int:
    return len(set(in_effect).difference(*pairs))
