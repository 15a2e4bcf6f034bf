"""A whole model: its terms, and its form as JSON."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..arrays import Bools
from ..codec import fields_from_json, fields_to_json
from ..data import Data
from ..errors import InputError, unknown_name
from .loadings import PRIORS, Independent, Prior, labelled, mask_labels
from .parameters import Parameter
from .processes import PROCESSES, BrownianMotion, Process
from .residuals import Gamma, residual_parameters
from .validation import check_count, check_positive

TREE_MODES = ("pooled", "joint")
MAX_FACTORS = 50
# The fields of a model that hold one of several kinds of term, and those kinds by name.
_KINDS: dict[str, Mapping[str, Any]] = {"prior": PRIORS, "process": PROCESSES}


@dataclass(frozen=True)
class Model:
    """Everything that, with the data, defines a posterior.

    Attributes:
        n_factors: The number of factors.
        prior: The prior of the loadings.
        process: How the factors evolve.
        precision_prior: The prior of the continuous traits' residual precisions.
        root_precision: The precision of each factor's normal prior at the root (kappa0).
        liability_precision: The fixed residual precision of discrete traits' liabilities.
        cutpoint_sd: The sd of each ordinal cut point's normal prior.
        trees: What a sample of trees means: "pooled" or "joint".
        rotation_invariant: False for a user's Stan program in which rotations matter.
    """

    n_factors: int
    prior: Prior = field(default_factory=Independent)
    process: Process = field(default_factory=BrownianMotion)
    precision_prior: Gamma = field(default_factory=Gamma)
    root_precision: float = 0.001
    liability_precision: float = 1.0
    cutpoint_sd: float = 3.0
    trees: str = "pooled"
    rotation_invariant: bool = True

    def __post_init__(self) -> None:
        check_count("the number of factors", self.n_factors)
        object.__setattr__(self, "n_factors", int(self.n_factors))
        if self.n_factors > MAX_FACTORS:
            raise InputError(
                f"{self.n_factors} factors are more than the limit of {MAX_FACTORS}. Ask for fewer."
            )
        for name, kinds in _KINDS.items():
            given = getattr(self, name)
            if isinstance(given, str) and given in kinds:
                object.__setattr__(self, name, kinds[given]())
            elif not isinstance(given, tuple(kinds.values())):
                raise unknown_name(name, given, list(kinds))
        if not isinstance(self.precision_prior, Gamma):
            raise InputError(
                f"precision_prior is {self.precision_prior!r}. Give pystanpfa.Gamma(shape, rate)."
            )
        check_positive("the root's precision", self.root_precision)
        check_positive("the liability's precision", self.liability_precision)
        check_positive("the cut points' sd", self.cutpoint_sd)
        if self.trees not in TREE_MODES:
            raise unknown_name("way to use a sample of trees", self.trees, TREE_MODES)

    @property
    def per_factor_process(self) -> bool:
        """Whether factors evolve differently, so that rotating them changes the likelihood."""
        return self.process.per_factor

    def check(self, data: Data) -> None:
        """Refuse a model that does not suit these data."""
        if self.n_factors > data.n_traits:
            raise InputError(
                f"{self.n_factors} factors were asked for, but there are only {data.n_traits} "
                f"traits. Ask for at most {data.n_traits}."
            )
        self.free_loadings(data)
        self.prior.multipliers(self.n_factors, data)

    def parameters(self, data: Data) -> dict[str, Parameter]:
        """The table of parameters, by which draws are laid out, diagnosed, shown and stored."""
        table = [
            *self.prior.parameters(self.n_factors, data),
            *residual_parameters(data),
            *self.prior.hyperparameters(self.n_factors, data),
            *self.process.parameters(self.n_factors),
        ]
        if len(data.trees) > 1:
            table.append(Parameter("tree", phrase="the choice of tree", kind="label"))
        return {parameter.name: parameter for parameter in table}

    def free_loadings(self, data: Data) -> Bools:
        """Factors by traits: false where the constraint holds a loading at zero."""
        return self.prior.free_loadings(self.n_factors, data)

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON values."""
        values = fields_to_json(self)
        for name in _KINDS:
            values[name] = {"name": getattr(self, name).name} | values[name]
        if labels := mask_labels(self.prior.mask):
            values["prior"]["mask_columns"] = list(labels)
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Model:
        """The model that `to_dict` described."""
        terms = {}
        for name, kinds in _KINDS.items():
            options = dict(values[name])
            if "mask_columns" in options:
                options["mask"] = labelled(options["mask"], options.pop("mask_columns"))
            terms[name] = fields_from_json(kinds[options.pop("name")], options)
        return fields_from_json(cls, values, **terms)
