"""What convergence is judged on where the data do not identify every parameter.

A surplus factor can take up any one trait's own variance, and with too few traits so can every
factor. The chains then wander along a ridge on which no covariance changes. So the parameters on
such a ridge are not judged, and the covariance that they make up is judged in their place.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..data import Data
from ..model import Model, Parameter
from ..model.terms.own_evolution.term import split_is_identified
from ..model.terms.shared_noise.term import NOISE_LOADINGS
from .counting.in_draws import is_counted
from .draws import RawDraws
from .effect import has_a_clear_loading, in_effect
from .switching import switching_pairs

# With more traits, a covariance is judged through its diagonal and some projections.
_MOST_TRAITS_IN_PAIRS = 16
_N_PROJECTIONS = 32
# The draws of a chain from which the direction of its surplus factors is found.
_DRAWS_FOR_DIRECTION = 20

_Axes = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class Unjudged:
    """What the verdict left out, and the worst figures of what it judged in its place.

    Attributes:
        factors: For each parameter that holds loadings, its surplus factors, numbered from 1.
        sds: The sds that those factors can trade with.
    """

    factors: Mapping[str, tuple[int, ...]]
    sds: tuple[str, ...]
    r_hat: float = np.nan
    ess: float = np.nan

    def to_json(self) -> dict[str, Any]:
        # JSON has no number for an R-hat that is infinite or unknown.
        figures = {"r_hat": repr(self.r_hat), "ess": repr(self.ess)}
        return {"factors": dict(self.factors), "sds": self.sds, **figures}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], table: Mapping[str, Parameter]) -> Self:
        """Raises ValueError or KeyError if it names a factor that this table lacks."""
        factors = {name: tuple(map(int, each)) for name, each in dict(stored["factors"]).items()}
        for name, each in factors.items():
            if not set(each) <= set(range(1, table[name].shape[0] + 1)):
                raise ValueError(f"the surplus factors of {name} do not agree with the model")
        return cls(factors, tuple(stored["sds"]), float(stored["r_hat"]), float(stored["ess"]))

    def judges(self, parameter: Parameter) -> Bools:
        """True for each element that counts towards the verdict."""
        judged = np.full(parameter.shape, parameter.name not in self.sds)
        follows = "loadings" if parameter.name == "scale" else parameter.name
        for factor in self.factors.get(follows, ()):
            judged[factor - 1] = False
        return judged


class StandIn(NamedTuple):
    """Identified quantities (chain, draw, ...), which `parameter` names."""

    parameter: Parameter
    draws: Floats


def find_unjudged(data: Data, model: Model, draws: RawDraws) -> Unjudged | None:
    """None if every parameter is judged."""
    # Factors that follow different processes make up no single covariance.
    if model.per_factor_process:
        return None
    factors = {}
    sds = []
    for sd in model.parameters(data).values():
        if sd.completes and (surplus := _surplus(sd, data, model, draws)):
            factors[sd.completes] = surplus
            sds.append(sd.name)
    return Unjudged(factors, tuple(sds)) if sds else None


def stand_ins(unjudged: Unjudged, data: Data, model: Model, draws: RawDraws) -> Iterator[StandIn]:
    """The identified functions of the parameters that are not judged."""
    table = model.parameters(data)
    for name in unjudged.sds:
        sd = table[name]
        assert sd.completes
        loadings = draws.values[sd.completes]
        surplus = np.array(unjudged.factors[sd.completes]) - 1
        rest = draws.values[name] ** (-1 if sd.is_precision else 2)
        yield from _of_covariance(sd, loadings, rest, surplus)


def _surplus(sd: Parameter, data: Data, model: Model, draws: RawDraws) -> tuple[int, ...]:
    assert sd.completes
    loadings = draws.values[sd.completes]
    every = range(1, loadings.shape[2] + 1)
    if sd.completes == "loadings":
        switching = () if is_counted(model) else switching_pairs(draws, data, model)
        kept = in_effect(data, model, draws, switching)
    elif sd.completes == NOISE_LOADINGS:
        # Only the noise's covariance is reported, and never its factors.
        kept = ()
    elif split_is_identified(_n_free(sd), len(every)):
        kept = tuple(k for k in every if has_a_clear_loading(loadings[:, :, k - 1]))
    else:
        kept = ()
    return tuple(k for k in every if k not in kept)


def _of_covariance(
    sd: Parameter, loadings: Floats, rest: Floats, surplus: Ints
) -> Iterator[StandIn]:
    """Of L'L + diag(rest), in a sentence's words."""
    traits = sd.axes["trait"]
    free = np.broadcast_to(sd.free, sd.shape)

    def named(label: str, axes: _Axes, phrase: str, where: Bools | bool = True) -> Parameter:
        return Parameter(f"{sd.name} {label}", axes, f"{phrase} {sd.covariance_phrase}", where)

    variance = np.einsum("cdkj,cdkj->cdj", loadings, loadings) + rest
    yield StandIn(named("total", sd.axes, 'the variance of "{trait}"', free), variance)
    if split_is_identified(_n_free(sd), loadings.shape[2] - len(surplus)):
        unshared = sum((loadings[:, :, k] ** 2 for k in surplus), rest)
        phrase = 'the variance of "{trait}" that no factor in effect explains'
        yield StandIn(named("unshared", sd.axes, phrase, free), unshared)
    if _n_free(sd) <= _MOST_TRAITS_IN_PAIRS:
        first, second = (np.flatnonzero(free)[x] for x in np.triu_indices(_n_free(sd), 1))
        pairs = [f'"{traits[a]}" and "{traits[b]}"' for a, b in zip(first, second, strict=True)]
        covariances = np.zeros((*rest.shape[:2], len(pairs)))
        for factor in np.moveaxis(loadings, 2, 0):
            covariances += factor[..., first] * factor[..., second]
        correlations = covariances / np.sqrt(variance[..., first] * variance[..., second])
        yield StandIn(named("pairs", {"pair": pairs}, "the correlation of {pair}"), correlations)
        return
    unit = np.sqrt(np.where(free, variance.mean(axis=(0, 1)), np.inf))
    directions = _directions(loadings, surplus, unit) / unit[:, None]
    along = np.array([((chain @ directions) ** 2).sum(axis=1) for chain in loadings])
    axes = {"direction": range(1, directions.shape[1] + 1)}
    phrase = "the variance of combination {direction} of the traits"
    yield StandIn(named("projections", axes, phrase), along + rest @ directions**2)


def _directions(loadings: Floats, surplus: Ints, unit: Floats) -> Floats:
    """(trait, direction): some that are fixed at random, and one for each chain's surplus factors.

    A chain that is stuck on a factor of its own makes that factor look like noise among the other
    chains' draws. Along its direction, it stands out.
    """
    found = list(np.random.default_rng(0).normal(size=(_N_PROJECTIONS, len(unit))))
    step = max(loadings.shape[1] // _DRAWS_FOR_DIRECTION, 1)
    for chain in loadings[:, ::step, surplus]:
        lines = np.nan_to_num(chain.reshape(-1, len(unit)) / unit)
        found.append(np.linalg.eigh(lines @ lines.T)[1][:, -1] @ lines)
    return np.transpose(found)


def _n_free(sd: Parameter) -> int:
    return int(np.broadcast_to(sd.free, sd.shape).sum())
