"""A whole model: its terms, and its form as JSON."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..base.arrays import Bools
from ..base.codec import fields_from_json, fields_to_json
from ..base.prose import joined
from ..data import Data
from ..errors import InputError, unknown_name
from .loadings import PRIORS, Independent, Prior, labelled, mask_labels
from .mixed import Mixed
from .observation import observation_data
from .parameters import Parameter
from .phylogeny import Phylogeny
from .processes import PROCESSES, BrownianMotion, Process
from .residuals import Gamma, residual_parameters
from .stan_parts import StanParts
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
        precision_prior: The prior of the continuous traits' residual precisions. None, under the
            mixed model, stands for the prior of the noise in `mixed`.
        root_precision: The precision of each factor's normal prior at the root (kappa0).
        liability_precision: The fixed residual precision of discrete traits' liabilities.
        cutpoint_sd: The sd of the normal prior of each cut point, and of each level's threshold.
        trees: What a sample of trees means: "pooled" or "joint".
        rotation_invariant: False for a user's Stan program in which rotations matter.
        mixed: The priors of the mixed model, or None for the paper's model.
        use_covariates: The covariates and interactions to use, if not all that the data have.
        phylogeny: The model of the sequences and the tree, if the data have sequences.
    """

    n_factors: int
    prior: Prior = field(default_factory=Independent)
    process: Process = field(default_factory=BrownianMotion)
    precision_prior: Gamma | None = None
    root_precision: float = 0.001
    liability_precision: float = 1.0
    cutpoint_sd: float = 3.0
    trees: str = "pooled"
    rotation_invariant: bool = True
    mixed: Mixed | None = None
    use_covariates: tuple[str, ...] | None = None
    phylogeny: Phylogeny | None = None

    def __post_init__(self) -> None:
        if self.n_factors == 0 and not self.mixed:
            raise InputError(
                "the number of factors is 0, and under the paper's model all that traits inherit "
                "passes through the factors. Give a whole number, 1 or more, or use the mixed "
                'model (model="mixed", or --model mixed).'
            )
        check_count("the number of factors", self.n_factors, least=0 if self.mixed else 1)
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
        # With no factors there are no loadings to constrain or to shrink.
        prior = self.prior if self.n_factors else Independent()
        object.__setattr__(self, "prior", prior.under(self.mixed is not None))
        if self.mixed:
            self._check_mixed()
        elif self.precision_prior is None:
            object.__setattr__(self, "precision_prior", Gamma())
        if not isinstance(self.precision_prior, Gamma | None):
            raise InputError(
                f"precision_prior is {self.precision_prior!r}. Give pystanpfa.Gamma(shape, rate)."
            )
        if not isinstance(self.phylogeny, Phylogeny | None):
            raise InputError(f"phylogeny is {self.phylogeny!r}. Give pystanpfa.Phylogeny(...).")
        check_positive("the root's precision", self.root_precision)
        check_positive("the liability's precision", self.liability_precision)
        check_positive("the cut points' sd", self.cutpoint_sd)
        if self.trees not in TREE_MODES:
            raise unknown_name("way to use a sample of trees", self.trees, TREE_MODES)

    @property
    def name(self) -> str:
        """Which model it is: "paper" or "mixed"."""
        return self.mixed.name if self.mixed else "paper"

    @property
    def precision_gamma(self) -> Gamma:
        """`precision_prior`, for code that needs a gamma prior even where the model has none."""
        return self.precision_prior or Gamma()

    @property
    def per_factor_process(self) -> bool:
        """Whether factors evolve differently, so that rotating them changes the likelihood."""
        return self.process.per_factor

    @property
    def n_branch_columns(self) -> int:
        """How many variances a branch has: one a factor, or one that all evolution shares."""
        return 1 if self.mixed else self.n_factors

    def check(self, data: Data) -> None:
        """Refuse a model that does not suit these data."""
        if self.n_factors > data.n_traits:
            raise InputError(
                f"{self.n_factors} factors were asked for, but there are only {data.n_traits} "
                f"traits. Ask for at most {data.n_traits}."
            )
        if not self.mixed and (parts := data.with_covariates(self.use_covariates).mixed_parts):
            cure = ", or take each taxon's means with --average" * (parts == ["individuals"])
            raise InputError(
                f"the paper's model cannot use {joined(parts, 'or')}, which these data have. Use "
                f'the mixed model (model="mixed", or --model mixed){cure}.'
            )
        if self.phylogeny and data.sequences:
            self.phylogeny.check(data, self.process)
        self.free_loadings(data)
        self.prior.multipliers(self.n_factors, data)

    def parameters(self, data: Data) -> dict[str, Parameter]:
        """The table of parameters, by which draws are laid out, diagnosed, shown and stored."""
        table = [
            *self.prior.parameters(self.n_factors, data),
            *residual_parameters(data),
            *(self.mixed.parameters(data) if self.mixed else ()),
            *self.prior.hyperparameters(self.n_factors, data),
            *self.process.parameters(self.n_factors),
            *(self.phylogeny.parameters() if self.phylogeny and data.sequences else ()),
        ]
        if len(data.trees) > 1:
            table.append(Parameter("tree", phrase="the choice of tree", kind="label"))
        return {parameter.name: parameter for parameter in table}

    def residual_parts(self) -> StanParts:
        """The Stan code for all that the factors leave."""
        if self.mixed:
            return self.mixed.stan_parts(self.precision_prior)
        assert self.precision_prior
        return self.precision_prior.stan_parts()

    def residual_data(self, data: Data) -> dict[str, Any]:
        """The settings that this code reads, and the root's prior if there is one."""
        if self.mixed:
            of_rows = observation_data(data, self.mixed)
            return self.mixed.stan_data(data, self.precision_prior) | of_rows
        assert self.precision_prior
        return {"root_precision": self.root_precision, **self.precision_prior.stan_data()}

    def free_loadings(self, data: Data) -> Bools:
        """Factors by traits: false where the constraint holds a loading at zero."""
        return self.prior.free_loadings(self.n_factors, data)

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON values."""
        # The paper's model is written as in format 1, which the records of run folders rely on.
        newer = "mixed", "use_covariates", "phylogeny"
        unset = [name for name in newer if getattr(self, name) is None]
        values = fields_to_json(self, without=unset)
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

    def _check_mixed(self) -> None:
        if self.root_precision != Model.root_precision:
            raise InputError(
                "root_precision (--root-precision) is the prior of the factors at the root, but "
                "under the mixed model they start at 0 and each trait has an intercept. Leave it "
                "out, or set the intercepts' prior with Mixed(intercept_sd=...)."
            )
        if self.per_factor_process:
            raise InputError(
                "under the mixed model the factors and the traits' own evolution share one "
                "process, so the factors cannot each have a half-life. Leave out per_factor "
                "(--per-factor), or use the paper's model."
            )
        if self.process.acts_as_noise and not self.n_factors:
            raise InputError(
                f"with no factors, {self.process.wording.label} cannot be told from the noise, "
                "which already gives each trait its own phylogenetic signal. Use Brownian motion, "
                "or ask for at least 1 factor."
            )
