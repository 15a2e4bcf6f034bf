"""How flags become the keywords of the library."""

from collections.abc import Collection
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from ..data import Data
from ..errors import InputError, unknown_name
from ..execution import dask_executor
from ..io.loader import load_quietly
from ..model import PRIORS, PROCESSES, Gamma, Prior, Process
from ..options import FITTING, NUMBERS, READING, Group, Option, by_name, flag_of
from .flags import Flags
from .side_files import read_json, read_mask, read_start


def keywords_of(flags: Flags, *groups: Group) -> dict[str, Any]:
    """The keywords that these groups' flags give, apart from those that belong to a term."""
    options = [option for name, option in by_name(*groups).items() if name in flags]
    for option in options:
        if option.needs and option.needs not in flags:
            raise misplaced(option.name, flag_of(option.needs))
    return {option.keyword: _value(option, flags) for option in options if not option.of}


def load_data(traits: Path, tree: Path, flags: Flags) -> Data:
    """The data. Their warnings are among their notes."""
    return load_quietly(traits, tree, **keywords_of(flags, READING))


def fit_keywords(flags: Flags, data: Data, compared: Collection[str] = ()) -> dict[str, Any]:
    """The keywords of `fit`. The flags of the `compared` processes are let pass."""
    keywords = keywords_of(flags, *FITTING)
    keywords.pop("scheduler", None)
    for name, read in (("init", read_start), ("extra_data", read_json)):
        if name in keywords:
            keywords[name] = read(keywords[name])
    return keywords | {
        "prior": _prior(flags, data),
        "process": process_from(flags, flags.get("process") or "bm", compared),
        "precision_prior": Gamma(**_term_keywords(flags, "precision_prior")),
    }


def process_from(flags: Flags, name: str, compared: Collection[str] = ()) -> Process:
    if name not in PROCESSES:
        raise unknown_name("process", name, list(PROCESSES))
    return PROCESSES[name](**_term_keywords(flags, "process", name, compared))


def executor_from(flags: Flags) -> AbstractContextManager[Executor | None]:
    """The Dask cluster that --scheduler names, or None for this machine."""
    return dask_executor(flags["scheduler"]) if "scheduler" in flags else nullcontext()


def named_files(flags: Flags) -> dict[str, str]:
    """The files whose values a fit holds, for the report to name in its command."""
    return {name: str(flags[name]) for name in ("mask", "init", "extra_data") if name in flags}


def misplaced(name: str, needs: str) -> InputError:
    """The error for a flag that would otherwise be ignored in silence."""
    flag = flag_of(name)
    return InputError(f"{flag} applies only with {needs}. Use that, or drop {flag}.")


def numbers(name: str, text: str) -> list[float]:
    """The numbers in a flag's value, such as "2,10,10"."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f'{flag_of(name)} is "{text}". Give numbers with commas between them.'
        ) from None


def _value(option: Option, flags: Flags) -> Any:
    value = flags[option.name]
    return numbers(option.name, value) if option.kind is NUMBERS else value


def _term_keywords(
    flags: Flags, keyword: str, name: str = "", compared: Collection[str] = ()
) -> dict[str, Any]:
    """The keywords of the term with this name. The flags of its alternatives are refused."""
    keywords = {}
    for option in by_name(*FITTING).values():
        if option.name in flags and option.of and option.of.keyword == keyword:
            if option.of.name in ("", name):
                keywords[option.keyword] = _value(option, flags)
            elif option.of.name not in compared:
                raise misplaced(option.name, f"{flag_of(keyword)} {option.of.name}")
    return keywords


def _prior(flags: Flags, data: Data) -> Prior:
    name = flags.get("prior", "independent")
    if name not in PRIORS:
        raise unknown_name("prior", name, list(PRIORS))
    keywords = _term_keywords(flags, "prior", name)
    if keywords.pop("no_ordering", False):
        if "spacing" in keywords:
            raise InputError("--spacing orders the scales, and --no-ordering does not. Give one.")
        keywords["spacing"] = None
    if mask := keywords.pop("mask", None):
        # Shrinkage takes no mask, and explains why when it is given this constraint.
        shrinks = PRIORS[name].shrinks
        keywords |= {"constraint": "mask"} if shrinks else {"mask": read_mask(mask, data)}
    return PRIORS[name](**keywords)
