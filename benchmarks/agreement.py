"""Judging draws, ours or BEAST's, with one estimator, and comparing two posteriors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pystanpfa.base.arrays import Floats
from pystanpfa.inference.diagnostics import mcse_of_mean, rhat_and_ess
from pystanpfa.inference.draws import RawDraws
from pystanpfa.model import Model

from .synthetic import simulate

# Below this ESS neither the ESS itself nor a Monte Carlo error can be trusted.
TRUSTED_ESS = 50
# Two-sided, this is 1 in 1.7 million for a normal: room for 2,000 quantities and noisy errors.
LARGEST_Z = 5.0


@dataclass(frozen=True)
class Agreement:
    """How far apart two posteriors' means are, in Monte Carlo standard errors."""

    compared: int
    quantities: int
    largest_z: float

    @property
    def same(self) -> bool | None:
        """None where nothing mixed well enough to be compared."""
        return self.largest_z <= LARGEST_Z if self.compared else None


def identified(loadings: Floats) -> Floats:
    """Raw loadings, (chain, draw, factor, trait), rotated and sign-fixed as a fit's are."""
    n_factors, n_traits = loadings.shape[2:]
    raw = RawDraws({"loadings": loadings.copy()}, {}, np.empty(0, np.int64), np.empty(0))
    # Only the number of traits is read, so stored draws can be judged without their data.
    stand_in = simulate(3, n_traits, 1).data
    return raw.identified(stand_in, Model(n_factors)).values["loadings"]


def least_ess(draws: Floats) -> float:
    """The least bulk ESS over the entries of (chain, draw, ...)."""
    return float(np.nanmin(rhat_and_ess(draws)[1]))


def invariants(loadings: Floats, precision: Floats) -> dict[str, Floats]:
    """The mean, its error and the ESS of what needs no rotation or sign.

    These are the singular values of L, the precisions and the diagonal of L'L.
    """
    scales = np.sqrt(np.linalg.eigvalsh(loadings @ loadings.swapaxes(-1, -2)))
    draws = np.concatenate([scales, precision, (loadings**2).sum(axis=-2)], axis=-1)
    ess = np.array(rhat_and_ess(draws)[1])
    # A stuck scale biases all of L'L, though each entry's own noise hides that from its ESS.
    diagonal = slice(-precision.shape[-1], None)
    ess[diagonal] = np.minimum(ess[diagonal], ess[: scales.shape[-1]].min())
    return {"mean": draws.mean(axis=(0, 1)), "mcse": mcse_of_mean(draws), "ess": ess}


def compare(one: Mapping[str, Floats], other: Mapping[str, Floats]) -> Agreement:
    """Compare two results of `invariants`, wherever both have mixed."""
    mixed = np.minimum(one["ess"], other["ess"]) >= TRUSTED_ESS
    z = np.abs(one["mean"] - other["mean"]) / np.hypot(one["mcse"], other["mcse"])
    return Agreement(int(mixed.sum()), len(z), float(z[mixed].max(initial=0)))
