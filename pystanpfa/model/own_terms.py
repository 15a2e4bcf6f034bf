"""A user's own terms: refusing those that cannot work, and storing what they said.

A file holds a term's name, settings, parameters and sentence, and never its code. Opening the file
gives an `AbsentTerm`, which imports and runs nothing.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Floats
from ..base.codec import field_values, to_json_values
from ..data import Data
from ..errors import InputError, listed
from ..likelihood.draw import Draw
from .mode import OWN_FIELDS
from .parameters import Parameter
from .stan_parts import StanParts
from .term import CoreTerm, Draws, Quantities, Term, Values

if TYPE_CHECKING:
    from ..likelihood.gaussian import Gaussian
    from .survey import Survey

# Stan, netCDF and file names all take such a name.
PLAIN_NAME = re.compile(r"[A-Za-z](?:[A-Za-z0-9_]*[A-Za-z0-9])?")
# Axes that files and ArviZ give a meaning of their own.
_RESERVED_AXES = ("chain", "draw", "mode", "statistic", "cutpoint", "multiplier_factor")
_PRIOR_CURE = "Give a continuous distribution of scipy.stats, as in prior=stats.gamma(2)"
_PRIOR_METHODS = ("logpdf", "rvs", "median", "support")


def as_terms(given: Any) -> tuple[Term, ...]:
    """What the keyword `terms` holds, checked."""
    if given is None:
        return ()
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    terms = tuple(given) if is_several else (given,)
    for term in terms:
        if isinstance(term, type) and issubclass(term, Term):
            raise InputError(f"terms has the class {term.__name__}. Give an instance of it.")
        if not isinstance(term, Term) or isinstance(term, CoreTerm):
            raise InputError(
                f"terms has {term!r}. Give instances of classes that extend pystanpfa.Term."
            )
        if not isinstance(term.name, str) or not term.name:
            raise InputError(
                f'the term {type(term).__name__} has no name. Give its class one: name = "...".'
            )
    names = [term.name for term in terms]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"two terms have the name {listed(repeated)}. Give each its own.")
    return terms


def check_terms(terms: Sequence[Term], built_in: Mapping[str, Parameter], data: Data) -> None:
    """Refuse what could not be sampled, or stored beside the rest."""
    axes = {axis: labels for each in built_in.values() for axis, labels in each.axes.items()}
    axes["taxon"] = data.taxa
    names = {*built_in, *OWN_FIELDS, "cutpoints", "multipliers"}
    for term in terms:
        identity_of(term)
        if not isinstance(term.describe(data), str):
            raise InputError(f'the `describe` of the term "{term.name}" must return one text.')
        given = term.parameters(data)
        parameters = list(given) if isinstance(given, Iterable) else [None]
        for each in parameters:
            if not isinstance(each, Parameter):
                raise InputError(
                    f'the `parameters` of the term "{term.name}" must return a list of '
                    "pystanpfa.Parameter."
                )
            if fault := _fault(each, names, axes):
                raise InputError(f'the term "{term.name}" has a parameter "{each.name}" {fault}.')
            names.add(each.name)
            axes |= each.axes


def _fault(parameter: Parameter, names: set[str], axes: Mapping[str, Sequence[Any]]) -> str | None:
    if not PLAIN_NAME.fullmatch(str(parameter.name)):
        return "whose name Stan cannot take. Use letters, digits and _, and begin with a letter"
    is_labelled = isinstance(parameter.axes, Mapping) and all(
        isinstance(labels, Collection) and not isinstance(labels, str)
        for labels in parameter.axes.values()
    )
    if not is_labelled:
        return 'whose axes have no labels. Give them as {"axis": [labels]}, and a prior as prior='
    if parameter.name in {*names, *axes, *parameter.axes, *_RESERVED_AXES}:
        return "whose name is taken. Give it another"
    for axis, labels in parameter.axes.items():
        if not PLAIN_NAME.fullmatch(str(axis)) or axis in names or axis in _RESERVED_AXES:
            return f'with an axis "{axis}", a name that cannot be used. Give it another'
        if axis in axes and list(axes[axis]) != list(labels):
            return f'whose axis "{axis}" has other labels than elsewhere. Give it another name'
    if not all(callable(getattr(parameter.prior, name, None)) for name in _PRIOR_METHODS):
        return f"with no prior that can be used. {_PRIOR_CURE}"
    try:
        for given in (parameter.free, parameter.prior.median()):
            np.broadcast_to(given, parameter.shape)
    except TypeError:
        return f"whose prior lacks its own parameters. {_PRIOR_CURE}"
    except ValueError:
        return f"of the shape {parameter.shape}, which its prior or `free` does not have. Mend that"
    if parameter.follows_factors or parameter.kind != "sampled" or parameter.optional:
        return "with follows_factors, kind or optional set. Those are for the built-in terms"
    if parameter.rotates and len(parameter.axes) != 2:
        return "that rotates, but is no matrix. Give it two axes: its factors, and the traits"
    return None


def identity_of(term: Term) -> dict[str, Any]:
    """What tells a term from any other, as JSON values."""
    if isinstance(term, AbsentTerm):
        return term.to_dict()
    given = field_values(term) if is_dataclass(term) else vars(term)
    settings = {}
    for name, value in given.items():
        if name.startswith("_"):
            continue
        try:
            settings[name] = _plain(value)
        except TypeError as error:
            raise InputError(
                f'the setting "{name}" of the term "{term.name}" holds a {error}, which a saved '
                "fit could not tell from another. Use numbers, text, arrays, tables or SciPy's "
                "distributions. If it has no bearing on the model, begin its name with _."
            ) from None
    return {"name": term.name, "settings": settings}


def _plain(value: Any) -> Any:
    """JSON values that differ if the value does, and are the same in every process."""
    if isinstance(value, str | int | float | np.generic | None):
        return to_json_values(value)
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=json.dumps)
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        return _plain(field_values(value))
    if hasattr(value, "axes") and hasattr(value, "iloc"):  # A Series or a table of pandas'.
        return {"labels": _plain(value.axes), "values": _plain(np.asarray(value))}
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # A frozen distribution of SciPy's.
        return [value.dist.name, _plain(value.args), _plain(value.kwds)]
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    raise TypeError(type(value).__name__)


@dataclass(frozen=True)
class _StoredParameter:
    name: str
    axes: Mapping[str, Sequence[Any]]
    free: Any
    rotates: bool
    is_hyperparameter: bool

    def parameter(self) -> Parameter:
        return Parameter(**vars(self))


@dataclass(frozen=True)
class AbsentTerm(Term):
    """All that a file knows of a user's term. Whatever needs more says how to supply it."""

    name: str  # type: ignore[misc]
    settings: Mapping[str, Any] = field(default_factory=dict)
    stored_parameters: tuple[_StoredParameter, ...] = ()
    sentence: str = ""

    @classmethod
    def of(cls, term: Term, data: Data) -> AbsentTerm:
        if isinstance(term, AbsentTerm):
            return term
        parameters = tuple(
            _StoredParameter(
                x.name, _plain(x.axes), _plain(x.free), bool(x.rotates), bool(x.is_hyperparameter)
            )
            for x in term.parameters(data)
        )
        return cls(term.name, identity_of(term)["settings"], parameters, str(term.describe(data)))

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "settings": self.settings,
            "parameters": [vars(each) for each in self.stored_parameters],
            "sentence": self.sentence,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> AbsentTerm:
        parameters = tuple(_StoredParameter(**each) for each in stored.get("parameters", ()))
        return cls(stored["name"], stored["settings"], parameters, str(stored.get("sentence", "")))

    def parameters(self, data: Data) -> list[Parameter]:
        return [each.parameter() for each in self.stored_parameters]

    def describe(self, data: Data) -> str:
        return self.sentence

    def check(self, data: Data) -> None:
        raise self._needed()

    def log_prior(self, data: Data, values: Values) -> dict[str, Floats]:
        raise self._needed()

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        raise self._needed()

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        raise self._needed()

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        raise self._needed()

    def stan_parts(self, data: Data) -> StanParts:
        raise self._needed()

    def tables(self, draws: Draws) -> Mapping[str, Quantities]:
        raise self._needed()

    def _needed(self) -> InputError:
        return InputError(
            f'this needs the term "{self.name}", which was your own. A file holds no code, so give '
            "the term again in Python when you open it: read_fit(path, terms=[...]), or "
            "from_cmdstan(folder, terms=[...])."
        )


def restored(stored: Sequence[Term], given: Any, data: Data) -> tuple[Term, ...]:
    """A file's terms, with those that the user gave again in the place of their absent selves."""
    supplied = {term.name: term for term in as_terms(given)}
    known = {term.name: term for term in stored}
    for name, term in supplied.items():
        if name not in known:
            had = f"Its terms are {listed(known)}" if known else "It has none of your own"
            raise InputError(f'this fit has no term "{name}". {had}, so leave that one out.')
        was = AbsentTerm.of(known[name], data)
        now = AbsentTerm.of(term, data)
        changed = [x for x in {**was.settings, **now.settings} if _differ(was, now, x)]
        if changed or was.stored_parameters != now.stored_parameters:
            what = f"settings ({listed(changed)})" if changed else "parameters"
            raise InputError(
                f'the term "{name}" has other {what} than when it was fitted. Give it as it was, '
                "or fit again."
            )
    return tuple(supplied.get(term.name, term) for term in stored)


def _differ(was: AbsentTerm, now: AbsentTerm, setting: str) -> bool:
    return was.settings.get(setting) != now.settings.get(setting)
