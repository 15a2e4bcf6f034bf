"""A whole model: the fields that users set and files store, and the terms that they stand for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Bools, Floats
from ..base.codec import field_values, fields_from_json, fields_to_json
from ..base.prose import joined
from ..data import Data
from ..data.tree import Tree
from ..errors import InputError, unknown_name
from ..likelihood.branches import Branches
from .mixed import Full, Mixed
from .own_terms import AbsentTerm, as_terms, check_terms, identity_of, restored
from .parameters import Parameter
from .presets import FULL, MIXED, PAPER, Preset
from .term import CoreTerm, Term, Values, overrides
from .terms.loadings.priors import PRIORS, Independent, Prior, labelled, mask_labels
from .terms.noise.gamma import Gamma
from .terms.process.processes import PROCESSES, BrownianMotion, Process
from .terms.process.term import Evolution
from .terms.root.term import Root
from .terms.trees.phylogeny import Phylogeny
from .terms.trees.term import InferredTree, TreeSample
from .validation import check_count, check_positive

SomeTerm = TypeVar("SomeTerm", bound=Term)

TREE_MODES = ("pooled", "joint")
BRANCH_RATES = ("constant", "vary")
MAX_FACTORS = 50
FORMAT_WITH_TERMS = 3
# The fields of a model that hold one of several kinds of term, and those kinds by name.
_KINDS: dict[str, Mapping[str, Any]] = {"prior": PRIORS, "process": PROCESSES}
# The fields that format 3 added, with the values at which they are left out of a file.
_SINCE_FORMAT_3 = {
    "shared_noise": False,
    "branch_rates": "constant",
    "noise_factors": None,
    "learns_factors": False,
}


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
        mixed: The priors of the mixed or the full model, or None for the paper's model.
        use_covariates: The covariates and interactions to use, if not all that the data have.
        phylogeny: The model of the sequences and the tree, if the data have sequences.
        terms: The user's own terms, which follow the built-in ones.
        shared_noise: Whether the traits of one taxon share noise.
        branch_rates: "vary" or "constant". Left out, these two are on if `mixed` is a `Full`.
        noise_factors: The number of factors of shared noise, if not the usual one for the data.
        learns_factors: Whether `n_factors` is only a bound, and those in effect are the answer.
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
    terms: tuple[Term, ...] = field(default=(), hash=False)
    shared_noise: bool | None = None
    branch_rates: str | None = None
    noise_factors: int | None = None
    learns_factors: bool = False

    def __post_init__(self) -> None:
        self._settle_switches()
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
        object.__setattr__(self, "terms", as_terms(self.terms))
        if self.terms:
            self._check_terms()

    @property
    def preset(self) -> Preset:
        if self.shared_noise and self.branch_rates == "vary":
            return FULL
        return MIXED if self.mixed else PAPER

    @property
    def has_rates(self) -> bool:
        """Whether rates vary. They belong to branches, so not where the chains change the tree."""
        return self.branch_rates == "vary" and not self.phylogeny and self.trees != "joint"

    @property
    def has_part_of_full(self) -> bool:
        """Whether it shares noise, was asked for rates that vary, or learns how many factors."""
        return bool(self.shared_noise or self.branch_rates == "vary" or self.learns_factors)

    @property
    def name(self) -> str:
        """Which model it is: "paper", "mixed" or "full"."""
        return self.preset.name

    @property
    def label(self) -> str:
        """What headings call it, such as "mixed model with shared noise"."""
        added = self.terms if self.preset is FULL else self.further_terms
        if not added:
            return self.preset.label
        names = [f'"{x.name}"' if x in self.terms else x.name for x in added]
        return f"{self.preset.label} with {joined(names)}"

    @property
    def first_format(self) -> int:
        """The earliest version of the stored formats that can hold its terms."""
        is_new = self.further_terms or self.learns_factors
        if is_new or self.branch_rates == "vary" or (self.mixed and self.mixed.needs_third_format):
            return FORMAT_WITH_TERMS
        return self.preset.first_format

    @property
    def allows_no_factors(self) -> bool:
        """Whether it would still be a model with no factor at all."""
        return self.mixed is not None and not self.process.acts_as_noise

    @cached_property
    def all_terms(self) -> tuple[Term, ...]:
        """The list that the model is. Some of its terms apply only to some data."""
        of_tree: list[Term] = [TreeSample()]
        if self.phylogeny:
            of_tree.insert(0, InferredTree(self.phylogeny, self.process))
        return (*self.preset.terms(self), *self.terms, *of_tree)

    def terms_on(self, data: Data) -> list[Term]:
        """Those that apply to these data."""
        return [x for x in self.all_terms if not isinstance(x, CoreTerm) or x.applies(data)]

    @cached_property
    def further_terms(self) -> tuple[Term, ...]:
        """Those that the tuned moves know only by their part of the Gaussian description."""
        return tuple(term for term in self.all_terms if not isinstance(term, CoreTerm))

    def term(self, kind: type[SomeTerm]) -> SomeTerm:
        """Its one term of this kind."""
        return next(term for term in self.all_terms if isinstance(term, kind))

    @cached_property
    def root(self) -> Root:
        return self.term(Root)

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
        return self.root.n_columns(self.n_factors)

    def check(self, data: Data) -> None:
        """Refuse a model that does not suit these data."""
        if self.n_factors > data.n_traits:
            raise InputError(
                f"{self.n_factors} factors were asked for, but there are only {data.n_traits} "
                f"traits. Ask for at most {data.n_traits}."
            )
        if not self.mixed and (parts := data.with_covariates(self.use_covariates).mixed_parts):
            cure = ", or take each taxon's means with --average" if parts == ["individuals"] else ""
            raise InputError(
                f"the paper's model cannot use {joined(parts, 'or')}, which these data have. Use "
                f'the mixed model (model="mixed", or --model mixed){cure}.'
            )
        if self.has_rates and self.process.acts_as_noise:
            self._check_tips_have_rates(data)
        used = data.with_covariates(self.use_covariates)
        for term in self.terms_on(used):
            term.check(used)
        if self.terms:
            check_terms(self.terms, replace(self, terms=()).parameters(used), used)

    def parameters(self, data: Data) -> dict[str, Parameter]:
        """The table of parameters, by which draws are laid out, diagnosed, shown and stored."""
        table = [each for term in self.terms_on(data) for each in term.parameters(data)]
        table.sort(key=lambda each: each.is_hyperparameter)
        return {each.name: each for each in table}

    def log_prior(self, data: Data, values: Values) -> dict[str, Floats]:
        """Each parameter's log prior density in draws (chain, draw, ...), up to a constant.

        It is the density of the parameter itself, with no Jacobian, but of the sd for a
        half-Student-t prior of the noise. What the draws do not hold is integrated out.
        """
        densities: dict[str, Floats] = {}
        values = self.to_sampled(data, values)
        for term in self.terms_on(data):
            densities |= term.log_prior(data, values)
        return densities

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Independent draws (draw, ...) of the parameters, not rotated and with no signs fixed."""
        for term in self.further_terms:
            if overrides(term, "log_prior") and not overrides(term, "draw_prior"):
                raise InputError(
                    f'the term "{term.name}" has a `log_prior` of its own, so its `prior` cannot '
                    "give draws from it. Give the term a `draw_prior` too."
                )
        values: dict[str, Floats] = {}
        for term in self.terms_on(data):
            values |= term.draw_prior(data, count, rng)
        return self.to_reported(data, values)

    def to_reported(self, data: Data, values: Values) -> dict[str, Any]:
        """A sampler's values, with any latent ones, on the scales on which fits hold them."""
        reported = dict(values)
        for term in self.further_terms:
            reported |= term.to_reported(data, reported)
        return reported

    def to_sampled(self, data: Data, values: Values) -> dict[str, Any]:
        """Undo `to_reported`."""
        sampled = dict(values)
        for term in reversed(self.further_terms):
            sampled |= term.to_sampled(data, sampled)
        return sampled

    def branches(
        self, tree: Tree, value: ArrayLike | None = None, *, height: float | None = None
    ) -> Branches:
        """The process at this value of its parameter, scaled to add variance 1 over `height`.

        `height` is the tree's own unless it is given.
        """
        height = tree.height if height is None else height
        length = tree.branch_lengths[:, None] / height
        depth = tree.depths[:, None] / height
        value = np.asarray(value, dtype=float)
        variance = self.process.variance(length, depth, tree.n_tips, value)
        pull = self.process.pull(length, value)
        ones = np.ones((tree.n_nodes, self.n_branch_columns))
        return self.root.above(tree.parent, variance * ones, pull * ones)

    def describe(self, data: Data, cite: Callable[[str], str]) -> list[str]:
        """The sentences on its terms in a methods paragraph. `cite` spells out a citation's key."""
        sentences = [self.term(Evolution).describe_citing(cite)]
        sentences += [term.describe(data) for term in self.terms_on(data)]
        return [sentence for sentence in sentences if sentence]

    def stored(self, data: Data) -> Model:
        """The model as a file holds it: with what the user's terms said, but not their code."""
        if not self.terms:
            return self
        return replace(self, terms=tuple(AbsentTerm.of(term, data) for term in self.terms))

    def free_loadings(self, data: Data) -> Bools:
        """Factors by traits: false where the constraint holds a loading at zero."""
        return self.prior.free_loadings(self.n_factors, data)

    def restored(self, terms: Any, data: Data) -> Model:
        """A stored model, with these terms of the user's given back to it."""
        return replace(self, terms=restored(self.terms, terms, data))

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON values."""
        # The paper's model is written as in format 1, which the records of run folders rely on.
        newer = "mixed", "use_covariates", "phylogeny"
        unset = [name for name in newer if getattr(self, name) is None]
        unset += [name for name, usual in _SINCE_FORMAT_3.items() if getattr(self, name) == usual]
        values = fields_to_json(self, without=[*unset, "terms"])
        if self.terms:
            values["terms"] = [identity_of(term) for term in self.terms]
        for name in _KINDS:
            values[name] = {"name": getattr(self, name).name} | values[name]
        if labels := mask_labels(self.prior.mask):
            values["prior"]["mask_columns"] = list(labels)
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Model:
        """The model that `to_dict` described."""
        terms: dict[str, Any] = {"terms": tuple(map(AbsentTerm.from_dict, values.get("terms", ())))}
        for name, kinds in _KINDS.items():
            options = dict(values[name])
            if "mask_columns" in options:
                options["mask"] = labelled(options["mask"], options.pop("mask_columns"))
            terms[name] = fields_from_json(kinds[options.pop("name")], options)
        return fields_from_json(cls, values, **terms)

    def _settle_switches(self) -> None:
        """Two models with the same terms are then equal, however they were asked for."""
        is_full = isinstance(self.mixed, Full)
        if is_full:
            object.__setattr__(self, "mixed", Mixed(**field_values(self.mixed)))
        if self.shared_noise is None:
            object.__setattr__(self, "shared_noise", is_full)
        if self.branch_rates is None:
            object.__setattr__(self, "branch_rates", "vary" if is_full else "constant")
        if not isinstance(self.shared_noise, bool):
            raise InputError(f"shared_noise is {self.shared_noise!r}. Give True or False.")
        if self.branch_rates not in BRANCH_RATES:
            raise unknown_name("choice of branch_rates", self.branch_rates, BRANCH_RATES)
        if self.noise_factors is not None:
            check_count("the number of factors of noise", self.noise_factors, least=0)
            object.__setattr__(self, "noise_factors", int(self.noise_factors))
            if not self.shared_noise:
                raise InputError(
                    "noise_factors (--noise-factors) counts the factors of shared noise, which "
                    "this model does not have. Leave it out, or add --shared-noise."
                )
        if not self.mixed and (self.shared_noise or self.branch_rates == "vary"):
            raise InputError(
                "the paper's model is fitted only as it was published, so it has no shared noise "
                'and no rates that vary. Use the full model (model="full", or --model full).'
            )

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
        if self.process.acts_as_noise and self.shared_noise:
            raise InputError(
                f"{self.process.wording.label} cannot be told from noise that the traits share, "
                "which the full model has. Use Brownian motion, under which each trait still has "
                "its own phylogenetic signal, or leave that noise out (shared_noise=False, or "
                "--no-shared-noise)."
            )
        if self.process.acts_as_noise and not self.n_factors:
            raise InputError(
                f"with no factors, {self.process.wording.label} cannot be told from the noise, "
                "which already gives each trait its own phylogenetic signal. Use Brownian motion, "
                "or ask for at least 1 factor."
            )

    def _check_tips_have_rates(self, data: Data) -> None:
        if any((tree.branch_lengths[: tree.n_tips] == 0).any() for tree in data.trees):
            raise InputError(
                f"under {self.process.wording.label} a tip varies even if its branch has length 0, "
                "and such a branch has no rate. Use Brownian motion, or one rate for all branches "
                '(branch_rates="constant", or --branch-rates constant).'
            )

    def _check_terms(self) -> None:
        if not self.mixed:
            raise InputError(
                "the paper's model is fitted only as it was published, so it takes no further "
                'terms. Use the mixed model (model="mixed").'
            )
        if self.phylogeny:
            raise InputError(
                "the moves on a tree that is inferred from sequences cannot weigh terms of your "
                "own. Infer the tree without them, and give its trees.nex as a sample of trees."
            )
