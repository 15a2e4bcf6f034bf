"""How factors evolve. Each process owns its prior, its branches, its Stan code and its wording."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ....base.arrays import Floats
from ...parameters import Parameter, factor_axis
from ...stan_parts import StanParts
from ...validation import check_positive


class Wording(NamedTuple):
    """How tables, figures and sentences speak of a process and its parameter.

    `units` gives each unit, and the power of the tree's height that converts to it. Within
    `brownian`, the process is Brownian motion for any practical purpose.
    """

    process: str
    parameter: str
    label: str
    axis: str
    units: dict[str, int]
    brownian: tuple[float, float]
    log_axis: bool = False


class Process:
    """A process with at most one parameter, which is positive unless a subclass says otherwise.

    The pilot and Gibbs move the parameter's *position*, which lies on the whole real line.
    """

    name: ClassVar[str]
    title: ClassVar[str] = ""
    parameter: ClassVar[str] = ""
    wording: ClassVar[Wording]
    has_optimum: ClassVar[bool] = False
    valid_values: ClassVar[str] = "one number above 0"
    acts_as_noise: ClassVar[bool] = False  # Whether its parameter adds variance at the tips alone.
    per_factor: bool = False

    @property
    def is_brownian(self) -> bool:
        """Whether each branch adds its own length. Having no parameter does not show that."""
        return type(self) is BrownianMotion

    def parameters(self, n_factors: int) -> Iterator[Parameter]:
        """The process's parameter, if it has one."""
        if self.per_factor:
            yield Parameter(self.parameter, factor_axis(n_factors), follows_factors="sorted")
        elif self.parameter:
            yield Parameter(self.parameter)

    def shared(self) -> Self:
        """This process with one value of its parameter for all factors."""
        return self

    @classmethod
    def accepts(cls, values: Floats, n_factors: int) -> bool:
        """Whether the parameter can take these finite values. `valid_values` says so in words."""
        return len(values) == 1 and values[0] > 0

    def variance(self, length: Floats, depth: Floats, n_tips: int, value: Floats) -> Floats:
        """The variance added along each branch. Times are in tree heights, and tips come first."""
        raise NotImplementedError

    def pull(self, length: Floats, value: Floats) -> Floats:
        """The share of a factor's distance from its optimum that is left after each branch."""
        return np.ones((1, 1))

    def outside_variance(self, before: Floats, after: Floats, value: Any) -> Floats | None:
        """The variance along a path that is partly before the root, if `variance` cannot tell."""
        return None

    def time_warp(self, value: float) -> tuple[float, float] | None:
        """(c, share) if, on a time tree, tips that part at depth d have this covariance:

        share * (exp(c d) - 1) / (exp(c) - 1). A process without that form cannot infer the tree.
        """
        return None

    def prior(self) -> Any:
        """The parameter's prior, as a distribution of `scipy.stats`."""
        raise NotImplementedError

    def constrained(self, position: float) -> float:
        """The parameter's value at a position."""
        return math.exp(min(max(position, -300.0), 300.0))

    def unconstrained(self, value: float) -> float:
        """The position of a value."""
        return math.log(value)

    def log_prior(self, position: float) -> float:
        """The log density of a position, up to a constant. SciPy is too slow for every sweep."""
        return 0.0

    def prior_mode(self) -> float:
        """The position at which `log_prior` is greatest."""
        return 0.0

    def stan_parts(self, ultrametric: bool, width: str) -> StanParts:
        """One line each for its parameter, for the local matrix `branches`, and for its prior.

        `width` is the Stan expression for the number of factors that `branches` describes.
        """
        raise NotImplementedError

    def stan_prior(self) -> list[float]:
        """The two numbers that a Stan program reads as `process_prior`."""
        return [0.0, 0.0]

    def describe(self, cite: Callable[[str], str]) -> str:
        """The end of the methods' sentence that begins "Factors evolved"."""
        raise NotImplementedError


@dataclass(frozen=True)
class BrownianMotion(Process):
    """Factors drift at a constant rate."""

    name: ClassVar[str] = "bm"
    title: ClassVar[str] = "Brownian motion"

    def variance(self, length: Floats, depth: Floats, n_tips: int, value: Floats) -> Floats:
        return length

    def time_warp(self, value: float) -> tuple[float, float]:
        return 0.0, 1.0

    def stan_parts(self, ultrametric: bool, width: str) -> StanParts:
        return StanParts(
            "// The process's parameters go here.",
            f"matrix[n_nodes, {width}] branches = pfa_brownian(branch_length, {width});",
            "// The priors of the process's parameters go here.",
        )

    def describe(self, cite: Callable[[str], str]) -> str:
        return "by Brownian motion of unit rate"


@dataclass(frozen=True, kw_only=True)
class OrnsteinUhlenbeck(Process):
    """Factors are pulled back to an optimum.

    Attributes:
        per_factor: Whether each factor has a half-life of its own.
        median_half_life: The median of the half-life's log-normal prior, in tree heights.
        log_sd: That prior's sd on the log scale.
    """

    name: ClassVar[str] = "ou"
    title: ClassVar[str] = "Ornstein-Uhlenbeck"
    valid_values: ClassVar[str] = "one number above 0, or one a factor"
    parameter: ClassVar[str] = "half_life"
    has_optimum: ClassVar[bool] = True
    wording: ClassVar[Wording] = Wording(
        process="Ornstein-Uhlenbeck",
        parameter="the half-life",
        label="Half-life",
        axis="Half-life, in tree heights (log scale)",
        units={"tree heights": 0, "tree units": 1},
        brownian=(10, math.inf),
        log_axis=True,
    )
    per_factor: bool = False
    median_half_life: float = 1.0
    log_sd: float = 2.0

    def __post_init__(self) -> None:
        check_positive("the median half-life", self.median_half_life)
        check_positive("the half-life's log sd", self.log_sd)

    def shared(self) -> Self:
        return replace(self, per_factor=False)

    @classmethod
    def accepts(cls, values: Floats, n_factors: int) -> bool:
        return len(values) in (1, n_factors) and bool((values > 0).all())

    def variance(self, length: Floats, depth: Floats, n_tips: int, value: Floats) -> Floats:
        strength = np.log(2) / value
        return np.expm1(-2 * strength * length) / np.expm1(-2 * strength)

    def pull(self, length: Floats, value: Floats) -> Floats:
        return np.exp(-np.log(2) / value * length)

    def time_warp(self, value: float) -> tuple[float, float] | None:
        return None if self.per_factor else (2 * math.log(2) / value, 1.0)

    def prior(self) -> Any:
        from scipy import stats

        return stats.lognorm(self.log_sd, scale=self.median_half_life)

    def log_prior(self, position: float) -> float:
        return -0.5 * ((position - self.prior_mode()) / self.log_sd) ** 2

    def prior_mode(self) -> float:
        return math.log(self.median_half_life)

    def stan_parts(self, ultrametric: bool, width: str) -> StanParts:
        declared = "real<lower=0>"
        columns = f"2 * {width}"
        call = f"pfa_ornstein_uhlenbeck(branch_length, half_life, {width})"
        if self.per_factor:
            declared = "vector<lower=0>[K]"
            call = "pfa_ornstein_uhlenbeck_each(branch_length, half_life)"
        elif ultrametric:
            columns = width
            times = "branch_length, branch_start"
            call = f"pfa_ornstein_uhlenbeck_ultrametric({times}, half_life, {width})"
        return StanParts(
            f"{declared} half_life;",
            f"matrix[n_nodes, {columns}] branches = {call};",
            "half_life ~ lognormal(log(process_prior[1]), process_prior[2]);",
        )

    def stan_prior(self) -> list[float]:
        return [self.median_half_life, self.log_sd]

    def describe(self, cite: Callable[[str], str]) -> str:
        whose = "a half-life each" if self.per_factor else "a shared half-life"
        return (
            f"as Ornstein-Uhlenbeck processes ({cite('ou')}) that start at their optima, with "
            f"{whose}, whose prior was log-normal (median {self.median_half_life:g} in tree "
            f"heights, log standard deviation {self.log_sd:g})"
        )


@dataclass(frozen=True, kw_only=True)
class EarlyBurst(Process):
    """The rate falls as exp(-decay * time), in tree heights. The decay's prior is exponential."""

    name: ClassVar[str] = "eb"
    title: ClassVar[str] = "early burst"
    valid_values: ClassVar[str] = "one number, 0 or more"
    parameter: ClassVar[str] = "decay"
    wording: ClassVar[Wording] = Wording(
        process="early burst",
        parameter="the decay",
        label="Decay",
        axis="Decay of the rate, per tree height",
        units={"per tree height": 0, "per tree unit": -1},
        brownian=(0, 0.1),
    )
    mean_decay: float = 3.0

    def __post_init__(self) -> None:
        check_positive("the mean decay", self.mean_decay)

    @classmethod
    def accepts(cls, values: Floats, n_factors: int) -> bool:
        return len(values) == 1 and values[0] >= 0

    def variance(self, length: Floats, depth: Floats, n_tips: int, value: Floats) -> Floats:
        decay = np.maximum(value, 1e-100)
        return np.exp(-decay * (depth - length)) * np.expm1(-decay * length) / np.expm1(-decay)

    def outside_variance(self, before: Floats, after: Floats, value: Any) -> Floats:
        # The burst says nothing of earlier times, so until the root its first rate holds.
        decay = max(float(value), 1e-100)
        return (np.expm1(-decay * after) - decay * before) / np.expm1(-decay)

    def time_warp(self, value: float) -> tuple[float, float]:
        return -value, 1.0

    def prior(self) -> Any:
        from scipy import stats

        return stats.expon(scale=self.mean_decay)

    def log_prior(self, position: float) -> float:
        return position - self.constrained(position) / self.mean_decay

    def prior_mode(self) -> float:
        return math.log(self.mean_decay)

    def stan_parts(self, ultrametric: bool, width: str) -> StanParts:
        return StanParts(
            "real<lower=0> decay;",
            f"matrix[n_nodes, {width}] branches"
            f" = pfa_early_burst(branch_length, branch_start, decay, {width});",
            "decay ~ exponential(1 / process_prior[1]);",
        )

    def stan_prior(self) -> list[float]:
        return [self.mean_decay, 0.0]

    def describe(self, cite: Callable[[str], str]) -> str:
        return (
            f"under an early burst ({cite('eb')}): their rate fell exponentially, and its decay "
            f"had an exponential prior with mean {self.mean_decay:g}"
        )


@dataclass(frozen=True, kw_only=True)
class Pagel(Process):
    """Pagel's lambda multiplies the covariance between tips. Its prior is Beta(a, b)."""

    name: ClassVar[str] = "lambda"
    title: ClassVar[str] = "Pagel's lambda"
    valid_values: ClassVar[str] = "one number from 0 to 1"
    parameter: ClassVar[str] = "pagel_lambda"
    acts_as_noise: ClassVar[bool] = True
    wording: ClassVar[Wording] = Wording(
        process="Pagel's model",
        parameter="lambda",
        label="Pagel's lambda",
        axis="Pagel's \N{GREEK SMALL LETTER LAMDA}",
        units={"": 0},
        brownian=(0.99, 1),
    )
    a: float = 1.0
    b: float = 1.0

    def __post_init__(self) -> None:
        check_positive("the beta prior's a", self.a)
        check_positive("the beta prior's b", self.b)

    @classmethod
    def accepts(cls, values: Floats, n_factors: int) -> bool:
        return len(values) == 1 and 0 <= values[0] <= 1

    def variance(self, length: Floats, depth: Floats, n_tips: int, value: Floats) -> Floats:
        variance = value * length
        variance[:n_tips] += (1 - value) * depth[:n_tips]
        return variance

    def time_warp(self, value: float) -> tuple[float, float]:
        return 0.0, value

    def prior(self) -> Any:
        from scipy import stats

        return stats.beta(self.a, self.b)

    def constrained(self, position: float) -> float:
        return 1 / (1 + super().constrained(-position))

    def unconstrained(self, value: float) -> float:
        return math.log(value / (1 - value))

    def log_prior(self, position: float) -> float:
        softplus = max(position, 0.0) + math.log1p(math.exp(-abs(position)))
        return self.a * position - (self.a + self.b) * softplus

    def prior_mode(self) -> float:
        return math.log(self.a / self.b)

    def stan_parts(self, ultrametric: bool, width: str) -> StanParts:
        return StanParts(
            "real<lower=0, upper=1> pagel_lambda;",
            f"matrix[n_nodes, {width}] branches"
            f" = pfa_pagel(branch_length, branch_start, is_tip, pagel_lambda, {width});",
            "pagel_lambda ~ beta(process_prior[1], process_prior[2]);",
        )

    def stan_prior(self) -> list[float]:
        return [self.a, self.b]

    def describe(self, cite: Callable[[str], str]) -> str:
        return (
            "by Brownian motion with the covariances between taxa multiplied by lambda "
            f"({cite('lambda')}), which had a Beta({self.a:g}, {self.b:g}) prior"
        )


PROCESSES: dict[str, type[Process]] = {
    kind.name: kind for kind in (BrownianMotion, OrnsteinUhlenbeck, EarlyBurst, Pagel)
}
