"""The models that have names. Each is a list of terms, in the order of its parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ..data import Data
from ..errors import unknown_name
from .mixed import Full, Mixed, MixedTerms
from .stan_frames import MIXED_FRAME, PAPER_FRAME, Frame
from .term import Term
from .terms.discrete.term import Discrete
from .terms.known_errors.term import KnownErrors
from .terms.loadings.term import Loadings
from .terms.noise.term import GammaNoise
from .terms.process.term import Evolution
from .terms.root.term import RootPrior
from .terms.shared_noise.term import NOISE_LOADINGS

if TYPE_CHECKING:
    from .specification import Model


@dataclass(frozen=True, kw_only=True)
class Preset:
    """What belongs to a named model and to no one of its terms.

    Attributes:
        terms: Gives its terms. Those of the tree, and a user's own, follow them.
        frame: The Stan code around the terms.
        shipped: Gives the name of the file in `stan/` that its program is a variant of.
        as_shipped: Gives the model that this file holds.
        title: Its name in a sentence.
        equation: What it says that traits are.
        introduction: Gives what a methods paragraph says of it, given a way to cite.
        first_format: The earliest version of the stored formats that can hold it.
        label: What headings call it.
        own_keywords: The keywords of `fit` that no other preset takes.
    """

    name: str
    terms: Callable[[Model], list[Term]]
    frame: Frame
    shipped: Callable[[Model], str]
    as_shipped: Callable[[Model], Model]
    title: str
    equation: str
    introduction: Callable[[Model, Callable[[str], str]], str]
    first_format: int
    label: str
    own_keywords: tuple[str, ...]
    takes_covariates: bool


def _paper_terms(model: Model) -> list[Term]:
    return [
        Loadings(model.n_factors, model.prior),
        GammaNoise(model.liability_precision, model.precision_gamma, is_declared=True),
        Discrete(model.liability_precision, model.cutpoint_sd),
        RootPrior(model.root_precision),
        Evolution(model.process, model.n_factors, PAPER_FRAME.width, "Factors"),
    ]


def _mixed_terms(model: Model) -> list[Term]:
    assert model.mixed
    own = MixedTerms(model.mixed)
    evolving = "The traits' own parts"
    if model.n_factors:
        evolving = "The factors, and each trait's own part,"
    shared = NOISE_LOADINGS if model.shared_noise else None
    terms: list[Term] = [
        Loadings(model.n_factors, model.prior, own.learning),
        own.noise(model.precision_prior, model.liability_precision, shared),
        Discrete(model.liability_precision, model.cutpoint_sd),
        own.intercept,
        own.own_evolution,
        Evolution(model.process, model.n_factors, MIXED_FRAME.width, evolving),
        own.covariates,
        own.individuals,
        KnownErrors(),
    ]
    if model.shared_noise:
        terms.append(own.shared_noise(model.noise_factors, model.liability_precision))
    if model.has_rates:
        terms.append(own.rates)
    return terms


def _mixed_introduction(model: Model, cite: Callable[[str], str]) -> str:
    parts = "an intercept, the shared factors," if model.n_factors else "an intercept,"
    return (
        f"We extended that model as in the phylogenetic mixed model ({cite('mixed')}): each trait "
        f"was the sum of {parts} a part that evolved on its own, and noise."
    )


PAPER = Preset(
    name="paper",
    terms=_paper_terms,
    frame=PAPER_FRAME,
    shipped=lambda model: model.prior.name,
    as_shipped=lambda model: type(model)(1, model.prior),
    title="the paper's model",
    equation="factors x loadings + normal noise",
    introduction=lambda model, cite: "",
    first_format=1,
    label="paper's model",
    own_keywords=("root_precision",),
    takes_covariates=False,
)
MIXED = Preset(
    name="mixed",
    terms=_mixed_terms,
    frame=MIXED_FRAME,
    shipped=lambda model: "mixed",
    as_shipped=lambda model: type(model)(1, mixed=model.mixed),
    title="the mixed model",
    equation="intercept + own evolution + factors x loadings + normal noise",
    introduction=_mixed_introduction,
    first_format=2,
    label="mixed model",
    own_keywords=(),
    takes_covariates=True,
)
FULL = replace(
    MIXED,
    name="full",
    shipped=lambda model: "full",
    as_shipped=lambda model: type(model)(1, mixed=Full()),
    title="the full model",
    equation="intercept + own evolution + factors x loadings + shared noise + normal noise",
    first_format=3,
    label="full model",
)
PRESETS = {preset.name: preset for preset in (PAPER, MIXED, FULL)}
_SETTINGS = {kind.name: kind for kind in (Mixed, Full)}


def usual_preset(data: Data, has_terms: bool = False) -> Preset:
    """The paper's model, unless the data or further terms need the mixed one."""
    return MIXED if has_terms or data.mixed_parts else PAPER


def mixed_named(
    model: Mixed | str | None, data: Data | None = None, has_terms: bool = False
) -> Mixed | None:
    """The field `Model.mixed` that the keyword `model` asks for. It is None for the paper's."""
    if model is None:
        model = PAPER.name if data is None else usual_preset(data, has_terms).name
    if isinstance(model, Mixed):
        return model
    if not isinstance(model, str) or model not in PRESETS:
        raise unknown_name("model", model, list(PRESETS))
    return _SETTINGS[model]() if model in _SETTINGS else None


def chosen_model(
    model: Mixed | str | None, data: Data, has_terms: bool
) -> tuple[Mixed | str, Preset]:
    """The keyword `model` in a form that is equal for equal models, and its preset."""
    mixed = mixed_named(model, data, has_terms)
    return (mixed, PRESETS[mixed.name]) if mixed else (PAPER.name, PAPER)


def with_settings(name: str, **settings: float) -> Mixed | str:
    """What the keyword `model` takes for the model of this name, with these settings of priors."""
    usual = mixed_named(name)
    return name if usual is None else replace(usual, **settings)  # type: ignore[arg-type]
