"""The public interface as JSON values, and the ways in which a later one breaks an earlier one."""

import dataclasses
import inspect
import re
from collections.abc import Mapping
from pathlib import Path

from released.internals import build

import pystanpfa as pfa

STAN_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
STAN_FUNCTION = re.compile(r"^(\w[\w\[\], ]*?)\s+(pfa_\w+)\s*\(([^{;]*)\)\s*\{", re.MULTILINE)
# What users reach from a fit, though the package does not export its class.
PARTS = (
    *("settings", "selection", "model", "model.prior", "model.process", "model.precision_prior"),
    *("model.mixed", "model.phylogeny", "data.traits.0", "data.individuals", "data.sequences"),
    *("data.covariates", "data.covariates.variables.0", "data.design"),
)

# Mixins that no program can name. Their methods are held to the release one by one.
RENAMED_BASES = {"RowMethods": "TermMethods"}


def describe():
    python = {}
    for name in pfa.__all__:
        python |= members(name, getattr(pfa, name))
    return {
        "python": python,
        "commands": commands(),
        "stan": stan_functions(),
        "stan_files": stan_files(),
    }


def reach(fit, dotted):
    """What a name such as "model.mixed.own_scale" stands for. None if a part on the way is."""
    thing = fit
    for name in dotted.split("."):
        if thing is None:
            break
        if name.isdigit():
            thing = thing[int(name)]
        else:
            thing = thing[name] if isinstance(thing, Mapping) else getattr(thing, name)
    return thing


def fields(fit):
    """The dotted names of the fields of this fit's parts."""
    yield "model.name"
    for part in PARTS:
        thing = reach(fit, part)
        if isinstance(thing, Mapping):
            yield from (f"{part}.{name}" for name in thing)
        elif thing is not None:
            names = [field.name for field in dataclasses.fields(thing)]
            yield from (f"{part}.{name}" for name in names if not name.startswith("_"))


def members(name, thing):
    """The thing, and whatever public lies in it, by dotted name."""
    if inspect.ismodule(thing):
        found = {name: {"kind": "module"}}
        for inner, value in vars(thing).items():
            is_own = getattr(value, "__module__", None) == thing.__name__ or inner.isupper()
            if is_own and not inner.startswith("_"):
                found |= members(f"{name}.{inner}", value)
        return found
    if inspect.isclass(thing):
        found = {name: {"kind": "class", "bases": [base.__name__ for base in thing.__mro__[1:]]}}
        if inspect.isfunction(thing.__init__):
            found[name]["parameters"] = parameters(thing)
        inside = {x for base in thing.__mro__ if is_ours(base) for x in vars(base)}
        if dataclasses.is_dataclass(thing):
            inside |= {field.name for field in dataclasses.fields(thing)}
        for inner in sorted(x for x in inside if not x.startswith("_")):
            value = getattr(thing, inner, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            found |= members(f"{name}.{inner}", value if is_method else None)
        return found
    if callable(thing):
        return {name: {"kind": "function", "parameters": parameters(thing)}}
    return {name: {"kind": "value"}}


def is_ours(kind):
    return kind.__module__.partition(".")[0] == "pystanpfa"


def parameters(function):
    found = {}
    for position, item in enumerate(inspect.signature(function).parameters.values()):
        stars = {item.VAR_POSITIONAL: "*", item.VAR_KEYWORD: "**"}.get(item.kind)
        entry = found[stars or item.name] = {}
        if item.kind in (item.POSITIONAL_ONLY, item.POSITIONAL_OR_KEYWORD):
            entry["position"] = position
        if item.kind in (item.KEYWORD_ONLY, item.POSITIONAL_OR_KEYWORD):
            entry["by_name"] = True
        if item.default is not item.empty:
            entry["default"] = repr(item.default)
        elif not stars:
            entry["required"] = True
    return found


def commands():
    top = build()
    return {
        name: {"kind": "command", "parameters": flags(command)}
        for name, command in {"pystanpfa": top, **top.commands}.items()
    }


def flags(command):
    found, position = {}, 0
    for item in command.params:
        entry = {"required": True} if item.required else {"default": repr(item.default)}
        if item.param_type_name == "argument":
            found[f"argument {position + 1}"] = entry | {"means": item.name}
            position += 1
            continue
        entry["is_switch"] = bool(item.is_flag)
        if item.multiple:
            entry["repeats"] = True
        found |= dict.fromkeys([*item.opts, *item.secondary_opts], entry)
    return found


def stan_functions():
    """Each function under its types, since Stan overloads, with the order of its arguments."""
    found = {}
    for path in sorted(Path(pfa.get_include(), "pfa").rglob("*.stan")):
        code = STAN_COMMENT.sub("", path.read_text(encoding="utf-8"))
        for result, name, arguments in STAN_FUNCTION.findall(code):
            types = re.sub(r"\s+\w+\s*(,|$)", r"\1", " ".join(arguments.split()))
            names = re.findall(r"\s(\w+)\s*(?:,|$)", arguments)
            found[f"{result} {name}({types})"] = {
                "kind": "function",
                "parameters": {x: {"position": i, "required": True} for i, x in enumerate(names)},
            }
    return found


def stan_files():
    """The programs and the includes, as a user's program names them."""
    folder = Path(pfa.get_include())
    paths = sorted(folder.rglob("*.stan"))
    return {path.relative_to(folder).as_posix(): {"kind": "file"} for path in paths}


def breaks(earlier, later):
    """What code written for the earlier interface can no longer count on."""
    for name, was in earlier.items():
        if (now := later.get(name)) is None:
            yield f"{name} is gone"
            continue
        if now["kind"] != was["kind"]:
            yield f"{name} was a {was['kind']} and is a {now['kind']}"
        for base in was.get("bases", []):
            if RENAMED_BASES.get(base, base) not in now.get("bases", []):
                yield f"{name} is no longer a {base}"
        old, new = was.get("parameters", {}), now.get("parameters", {})
        for key, promises in old.items():
            if key not in new:
                yield f"{name} has lost {key}"
                continue
            for aspect, value in promises.items():
                if aspect != "required" and new[key].get(aspect) != value:
                    yield f"{name}: the {aspect} of {key} was {value}, not {new[key].get(aspect)}"
        for key in new:
            if key not in old and new[key].get("required"):
                yield f"{name} now requires {key}"
