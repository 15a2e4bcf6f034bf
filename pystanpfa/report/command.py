"""The shell command and the Python that repeat a fit, built from the fit alone."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

from ..inference.settings import Settings
from ..model import Model

if TYPE_CHECKING:
    from ..results.posterior import Posterior

_READING_DEFAULTS = {"standardize": "each", "burn_in": 0, "thin": 1}
# A flag has its keyword's name, but for these.
_FLAG_NAMES = {
    "sd": "loadings_sd",
    "trait": "hybrid_trait",
    "log_sd": "half_life_log_sd",
    "a": "lambda_a",
    "b": "lambda_b",
    "shape": "precision_shape",
    "rate": "precision_rate",
}
# The command line takes these from files, whose names only it can have recorded.
_FROM_FILES = ("mask", "init", "extra_data")


def repeat_command(fit: Posterior) -> str | None:
    """The `pystanpfa fit` line that gives the same draws. None if an input came from no file."""
    return _shell(fit, fit.model, _sampling(fit), "repeat")


def repeat_code(fit: Posterior) -> str:
    """Python that gives the same draws from `posterior.nc`."""
    return _python(fit, fit.model, _sampling(fit))


def shrinkage_command(fit: Posterior) -> str:
    """What to run when labels switch: the same data and process, with the scales further apart."""
    # The sampler, the starting values and a user's program were chosen for the old prior.
    model = replace(fit.model, prior=fit.model.prior.further_apart(), rotation_invariant=True)
    sampling = {k: v for k, v in _sampling(fit).items() if k in ("seed", "chains", "engine")}
    return _shell(fit, model, sampling, "shrinkage") or _python(fit, model, sampling)


def _changed(value: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    changed = {}
    for item in fields(value):
        default = item.default if item.default_factory is MISSING else item.default_factory()
        if getattr(value, item.name) != default:
            changed[item.name] = getattr(value, item.name)
    return changed


def _sampling(fit: Posterior) -> dict[str, Any]:
    """The settings that were asked for and that the draws depend on."""
    asked = {item.name: fit.settings.get(item.name) for item in fields(Settings)}
    asked |= {"sampler": fit.settings.get("sampler_asked"), "jobs": None}
    defaults = Settings(seed=0)
    return {
        name: value
        for name, value in asked.items()
        if name == "seed" or value not in (None, getattr(defaults, name))
    }


def _shell(fit: Posterior, model: Model, sampling: dict[str, Any], out: str) -> str | None:
    source = dict(fit.data.source)
    paths = [source.pop("traits", None), source.pop("tree", None)]
    options = {"factors": model.n_factors} | _reading(source) | _modelling(model) | sampling
    if "program" in options:
        options["rotation_invariant"] = model.rotation_invariant
    elif not model.rotation_invariant:
        return None
    files = {
        name: fit.settings.get("files", {}).get(name) for name in _FROM_FILES if name in options
    }
    if not all(isinstance(path, str) for path in [*paths, *files.values()]):
        return None
    display = {name: part["source"] for name, part in fit.settings.get("display", {}).items()}
    words = ["pystanpfa", "fit", *(f"./{p}" if p.startswith("-") else p for p in paths)]
    for name, value in (options | files | display | {"out": out}).items():
        flag = "--" + _FLAG_NAMES.get(name, name).replace("_", "-")
        if isinstance(value, bool):
            words += [flag] * value
        elif value is not None:
            for text in map(_text, value if isinstance(value, list | tuple) else [value]):
                words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return shlex.join(words)


def _text(value: Any) -> str:
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def _reading(source: Mapping[str, Any]) -> dict[str, Any]:
    options = {}
    for name, value in source.items():
        if value is None or value == _READING_DEFAULTS.get(name):
            continue
        if isinstance(value, Mapping):
            value = [
                f"{trait}={'<'.join(map(str, levels))}" if levels else trait
                for trait, levels in value.items()
            ]
        if isinstance(value, list | tuple) and name not in ("na", "not_na"):
            names = list(map(str, value))
            if names and not any(mark in item for item in names for mark in ",="):
                value = ",".join(names)
        options[name] = value
    return options


def _modelling(model: Model) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, value in _changed(model).items():
        if is_dataclass(value):
            if name != "precision_prior" and value.name != "independent":  # type: ignore[union-attr]
                options[name] = value.name  # type: ignore[union-attr]
            options |= _changed(value)
        elif name not in ("n_factors", "rotation_invariant"):
            options[name] = value
    if model.prior.shrinks:
        options |= {name: getattr(model.prior, name) for name in ("strength", "spacing")}
        options["no_ordering"] = model.prior.spacing is None
    for name in options.keys() & {"shapes", "rates"}:
        options[name] = ",".join(map(_text, options[name]))
    return options


def _python(fit: Posterior, model: Model, sampling: dict[str, Any]) -> str:
    keywords = {name: _expression(value) for name, value in (_changed(model) | sampling).items()}
    if "program" in sampling:
        keywords["rotation_invariant"] = repr(model.rotation_invariant)
    for name in keywords.keys() & {"init", "extra_data"}:
        keywords[name] = f'saved.settings["{name}"]'
    if model.prior.mask is not None:
        keywords["prior"] = "saved.model.prior"
    arguments = ", ".join(f"{name}={text}" for name, text in keywords.items())
    return (
        "import pystanpfa as pfa\n"
        'saved = pfa.read_fit("posterior.nc")\n'
        f"fit = pfa.fit(saved.data, {arguments})"
    )


def _expression(value: Any) -> str:
    if not is_dataclass(value):
        return repr(value.item() if hasattr(value, "item") else value)
    arguments = ", ".join(f"{name}={_expression(item)}" for name, item in _changed(value).items())
    return f"pfa.{type(value).__name__}({arguments})"
