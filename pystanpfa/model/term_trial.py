"""Trying a further term at its start, so that one which breaks the protocol is never sampled."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import Data
from ..errors import InputError, listed
from ..likelihood.draw import Draw
from ..likelihood.gaussian import Gaussian
from .term import Term


def check_start(term: Term, data: Data, start: Any) -> None:
    for each in term.parameters(data):
        is_given = isinstance(start, Mapping) and each.name in start
        if not is_given or np.shape(start[each.name]) != each.shape:
            raise InputError(
                f'the term "{term.name}" gives no start of the shape {each.shape} for '
                f'"{each.name}". Mend its `start`.'
            )


def check_log_prior(term: Term, data: Data, start: Mapping[str, Any]) -> None:
    densities = term.log_prior(data, start)
    if not isinstance(densities, Mapping) or any(np.ndim(x) for x in densities.values()):
        raise InputError(
            f'the `log_prior` of the term "{term.name}" must return a dict with one number for '
            "each parameter. Sum each density over that parameter's own axes."
        )
    sampled = [each.name for each in term.parameters(data) if each.size and np.any(each.free)]
    if omitted := [name for name in sampled if name not in densities]:
        raise InputError(
            f'the `log_prior` of the term "{term.name}" leaves out {listed(omitted)}, which would '
            "then have a flat prior. Begin from super().log_prior(data, values)."
        )
    for name, density in densities.items():
        if not np.isfinite(density):
            raise InputError(
                f'the term "{term.name}" starts "{name}" where its prior has no density. Mend its '
                "`start`, or its prior."
            )


def check_contribution(term: Term, alone: Gaussian, start: Mapping[str, Any]) -> None:
    """`alone` is a description to which no term has added."""
    try:
        term.contribute(alone, Draw(start))
    except InputError:
        raise
    except (KeyError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f'the term "{term.name}" could not add its part ({type(error).__name__}: {error}). '
            "`contribute` reads only the term's own parameters, and the data, tree and "
            "process_value of the description, which is None under Brownian motion. Its arrays "
            f"are for {alone.data.n_taxa:,} taxa by {alone.data.n_traits:,} traits, or for the "
            f"{alone.tree.n_nodes:,} nodes."
        ) from error
    parts = [
        ("mean", alone.tip_mean, -np.inf),
        ("mean", alone.inner_mean, -np.inf),
        ("loading at the tips", alone.tip_loadings, -np.inf),
        ("multiplier of the noise", alone.noise_multiplier, 0.0),
        ("multiplier of a branch", alone.branch_multiplier, 0.0),
    ]
    if all(part is None for _, part, _ in parts):
        raise InputError(
            f'the term "{term.name}" changes nothing. At every draw, its `contribute` must call '
            "add_mean, multiply_noise, multiply_branches or add_tip_loadings."
        )
    for what, part, least in parts:
        if part is not None and not (np.isfinite(part) & (part > least)).all():
            wanted = "finite and above 0" if least == 0 else "finite"
            raise InputError(
                f'the term "{term.name}" gives a {what} that is not {wanted}. Mend its '
                "`contribute`."
            )
