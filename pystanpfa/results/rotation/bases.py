"""What each rotation may change, the basis that it gives each draw, and what then still mixes."""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Floats, Ints
from ...data import Data
from ...errors import InputError, unknown_name
from ...inference.switching import Pairs, mixing_groups, touching_pairs, turning_pairs
from ...model import Model
from ...model.identification import Identification
from ...storage.record import Record, TipFactors, end_to_end
from . import alignment
from .realized import contrast_covariances, realized

ROTATIONS = ("svd", "realized", "procrustes", "varimax", "permutation")

Groups = list[list[int]]


def check_rotation(how: str, data: Data, model: Model) -> None:
    """Refuse a rotation that does not exist, or that would change what this model says."""
    if not isinstance(how, str) or how not in ROTATIONS:
        raise unknown_name("rotation", how, ROTATIONS)
    if how == "svd" or not model.n_factors:
        return
    several = model.n_factors > 1
    cause = ""
    cure = ""
    if not model.rotation_invariant:
        cause = "rotations may matter to your Stan program"
        cure = "If they do not, fit it again and say so (--rotation-invariant)"
    elif model.per_factor_process and several:
        cause = "it would mix factors that have different half-lives"
        cure = "Fit one half-life for all, without --per-factor"
    elif how == "realized" and several and not Identification(data, model).groups:
        cause = f"it would break the {model.prior.constraint} constraint, which fixes every factor"
        cure = "Fit without the constraint (--constraint orthogonal)"
    elif (
        how == "realized"
        and not model.learns_factors
        and model.n_factors > (most := _n_contrasts(data))
    ):
        cause = f"the taxa give {most} contrasts, fewer than the {model.n_factors} factors"
        cure = "Fit fewer factors"
    if cause:
        raise InputError(
            f"the {how} rotation cannot be used, because {cause}. {cure}, or do not rotate."
        )


def _n_contrasts(data: Data) -> int:
    """Tips with no distance between them have the same factors, and count as one."""
    counts = []
    for tree in data.trees:
        place = np.arange(tree.n_nodes)
        for node in np.flatnonzero(tree.branch_lengths[:-1] == 0)[::-1]:
            place[node] = place[tree.parent[node]]
        counts.append(len(np.unique(place[: tree.n_tips])) - 1)
    return min(counts)


def turned_groups(record: Record, how: str, in_effect: Sequence[int]) -> Groups:
    """The sets of factors that a rotation mixes: those with the same zeros.

    Varimax would share the signal out among surplus factors, so it leaves those alone, unless they
    mix with a factor that is in effect. Where the number of factors is learned, every rotation
    leaves them all alone, so that what those in effect explain stays the same.
    """
    groups = Identification(record.data, record.model).groups
    wanted = set(in_effect)
    if not record.model.learns_factors:
        if how != "varimax":
            return groups
        mixing = [group for group in mixing_groups(record.switching) if set(group) & wanted]
        wanted = wanted.union(*mixing)
    groups = [[k for k in members if k + 1 in wanted] for members in groups]
    return [members for members in groups if len(members) > 1]


def rotated_draws(
    record: Record, how: str, groups: Groups, tips: TipFactors, positions: Ints | None = None
) -> tuple[Floats, Floats]:
    """The basis and the new loadings, each (chain, draw, ...), at these positions or at all."""
    sampled = record.draws.values["loadings"]
    loadings = end_to_end(sampled if positions is None else sampled[:, positions])
    if how == "realized":
        at = np.arange(record.draws.n_draws) if positions is None else positions
        basis = realized(loadings, contrast_covariances(record, tips, at), groups)
        basis = alignment.with_matched_signs(loadings, basis)
    else:
        basis = np.tile(np.eye(loadings.shape[1]), (len(loadings), 1, 1))
        for members in groups:
            own = loadings if len(members) == loadings.shape[1] else loadings.take(members, axis=1)
            first, second = np.ix_(members, members)
            basis[:, first, second] = getattr(alignment, how)(own)
    rotated = basis @ loadings
    signs = _steadiest_signs(rotated)[:, None]
    rotated *= signs
    rotated[:, ~record.model.free_loadings(record.data)] = 0.0
    chains = (len(sampled), -1)
    return (signs * basis).reshape(chains + basis.shape[1:]), rotated.reshape(
        chains + rotated.shape[1:]
    )


def _steadiest_signs(loadings: Floats) -> Floats:
    """For each factor, the sign of the mean loading that is farthest from zero in its own sds."""
    total = loadings.sum(axis=0)
    squares = np.einsum("dkj,dkj->kj", loadings, loadings)
    steadiest = (total**2 / np.maximum(squares, 1e-300)).argmax(axis=1)
    return np.where(total[np.arange(len(total)), steadiest] < 0, -1.0, 1.0)


def carried_effect(in_effect: Sequence[int], groups: Groups) -> tuple[int, ...]:
    """As many of each group as were in effect before: its first, which are the strongest."""
    carried = set(in_effect)
    for members in groups:
        numbers = [k + 1 for k in members]
        count = len(carried.intersection(numbers))
        carried = carried.difference(numbers).union(numbers[:count])
    return tuple(sorted(carried))


def still_mixing(how: str, loadings: Floats, groups: Groups, in_effect: Sequence[int]) -> Pairs:
    """The pairs that mix in rotated draws, apart from those in which neither is in effect."""
    if how == "realized":
        scale = np.sqrt(np.einsum("cdkj,cdkj->cdk", loadings, loadings))
        pairs = touching_pairs(loadings, scale, groups)
    else:
        pairs = turning_pairs(loadings, groups)
    return tuple(pair for pair in pairs if set(pair) & set(in_effect))
