"""Trying the rotations on a few draws, to say in the warning which one separates the factors."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from ...base.prose import counted
from ...errors import InputError
from ...inference.execution import single_threaded_blas
from ...inference.switching import SWITCHING, Pairs, prior_advice, switching_warning
from ...model import Model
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


def with_one_switching_warning(
    record: Record, in_effect: Sequence[int], trials: Callable[[], Mapping[str, int]]
) -> Record:
    """The record with one warning of label switching, if it needs one, in place of all others.

    `trials` gives the result of `separated_by`, which is costly and not always needed.
    """
    places = [i for i, text in enumerate(record.warnings) if text.startswith(SWITCHING)]
    warnings = [text for text in record.warnings if not text.startswith(SWITCHING)]
    if record.switching:
        advice = _advice(record, in_effect, trials)
        text = switching_warning(record.switching, advice, record.rotation_name)
        warnings.insert(places[0] if places else int(not record.converged), text)
    return replace(record, warnings=tuple(warnings))


def is_prior_advised(warnings: Iterable[str], model: Model) -> bool:
    """For a fit whose labels switch: whether its warning has nothing better than another prior."""
    return all(prior_advice(model) in text for text in warnings if text.startswith(SWITCHING))


def _advice(
    record: Record, in_effect: Sequence[int], trials: Callable[[], Mapping[str, int]]
) -> str:
    now = _n_alone(in_effect, record.switching)
    if now == len(in_effect):
        return "None of them is in effect, so there is nothing to tell apart."
    if not (tried := trials()):
        return prior_advice(record.model)
    others = {how: count for how, count in tried.items() if how != record.rotation_name}
    best = max(others, key=others.__getitem__, default=None)
    if best is None or others[best] <= now:
        if record.rotation:
            return "No other rotation separates more of them."
        return f"No rotation separates them. {prior_advice(record.model)}"
    if others[best] == len(in_effect):
        mixing = set().union(*record.switching)
        count = len(mixing.intersection(in_effect))
        which = "them" if count == len(mixing) else f"the {counted(count, 'factor')} in effect"
        return f"The {best} rotation separates {which}, with no new fit (--rotate {best})."
    return (
        f"The {best} rotation lets {others[best]} of the {counted(len(in_effect), 'factor')} in "
        f"effect be read alone, with no new fit (--rotate {best})."
    )


def _n_alone(in_effect: Sequence[int], pairs: Pairs) -> int:
    return len(set(in_effect).difference(*pairs))
