"""How flags, and the small files that they name, become the keywords of the library."""

import json
from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..data import Data
from ..errors import InputError, listed, unknown_name
from ..inference.execution import dask_executor
from ..inference.settings import Settings
from ..io.loader import load_quietly
from ..io.sequences.beast_settings import advice
from ..io.tables.table import read_table
from ..io.text.decoding import read_text
from ..model import PRIORS, PROCESSES, Gamma, Mixed, Model, Phylogeny, Prior, Process
from ..model.presets import FULL, usual_preset, with_settings
from ..model.terms.rates import options as of_rates
from ..model.terms.shared_noise import options as of_shared_noise
from ..options import FITTING, NUMBERS, PHYLOGENY, READING, Group, Option, by_name, flag_of
from .flags import Flags

_FREE = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}


def keywords_of(flags: Flags, *groups: Group) -> dict[str, Any]:
    """The keywords that these groups' flags give, apart from those that belong to a term."""
    options = [option for name, option in by_name(*groups).items() if name in flags]
    for option in options:
        if option.needs and option.needs not in flags:
            raise misplaced(option.name, flag_of(option.needs))
    return {option.keyword: _value(option, flags) for option in options if not option.of}


def load_data(traits: Path, tree: Path | None, flags: Flags) -> Data:
    """The data. Their warnings are among their notes."""
    keywords = keywords_of(flags, READING)
    if used := [names for names in flags.get("use_covariates", []) if names != "none"]:
        keywords.setdefault("covariates", used)
    data = load_quietly(traits, tree, **keywords)
    # A note on BEAST's XML is not needed where a flag already follows its advice.
    followed = tuple(
        advice(name, value)
        for name in by_name(PHYLOGENY).keys() & flags.keys()
        for value in (flags[name] if name == "clade" else [flags[name]])
    )
    return replace(data, notes=tuple(note for note in data.notes if not note.endswith(followed)))


def usual_model(data: Data, flags: Flags, learns: bool = False) -> str:
    """The name of the model that these data get if no flag names one."""
    if learns:
        return FULL.name
    adds_term = bool(flags.get("shared_noise")) or flags.get("branch_rates") == "vary"
    return usual_preset(data, adds_term).name


def specified(data: Data, n_factors: int | None, flags: Flags) -> tuple[Model, Settings]:
    """The model and the settings that these flags ask for. With None, the factors are learned."""
    # `check` uses this module too, and must not wait for the samplers to load.
    from ..analysis import model_and_settings

    keywords = fit_keywords(flags, data, learns=n_factors is None)
    model, settings = model_and_settings(data, n_factors, **keywords)
    check_terms_present(flags, [model])
    return model, settings


def check_terms_present(flags: Flags, models: Sequence[Model]) -> None:
    """Refuse the settings of a term that none of these models has."""
    absent: dict[str, Sequence[Option]] = {}
    if not any(model.shared_noise for model in models):
        absent["--shared-noise"] = of_shared_noise.SETTINGS
    if not any(model.branch_rates == "vary" for model in models):
        absent["--branch-rates vary"] = of_rates.SETTINGS
    for switch, settings in absent.items():
        for option in settings:
            if option.name in flags:
                raise misplaced(option.name, switch)


def fit_keywords(
    flags: Flags, data: Data, compared: Collection[str] = (), *, learns: bool = False
) -> dict[str, Any]:
    """The keywords of `fit`. The flags of the `compared` models and processes are let pass."""
    keywords = keywords_of(flags, *FITTING)
    keywords.pop("scheduler", None)
    for name, read in (("init", read_start), ("extra_data", read_json)):
        if name in keywords:
            keywords[name] = read(keywords[name])
    if data.sequences and "trees" in flags:
        raise InputError(
            "--trees says how to use a sample of trees, but with --sequences the tree is inferred. "
            "Drop one of them."
        )
    gamma, phylogeny = (_term_keywords(flags, term) for term in ("precision_prior", "phylogeny"))
    model = flags.get("model") or usual_model(data, flags, learns)
    return keywords | {
        "model": model_from(flags, model, compared),
        "prior": _prior(flags, data),
        "process": process_from(flags, flags.get("process") or "bm", compared),
        "precision_prior": Gamma(**gamma) if gamma else None,
        "phylogeny": Phylogeny(**phylogeny) if phylogeny else None,
    }


def model_from(flags: Flags, name: str, compared: Collection[str] = ()) -> Mixed | str:
    with_settings(name)  # A wrong name is the first thing to refuse.
    return with_settings(name, **_term_keywords(flags, "model", name, compared))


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
            if option.of.is_named(name):
                keywords[option.keyword] = _value(option, flags)
            elif not any(map(option.of.is_named, compared)):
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


def read_json(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(read_text(path)[0])
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not JSON "
            f"({error.msg}). Correct it there."
        ) from None
    except RecursionError:
        values = None
    if not isinstance(values, dict):
        raise InputError(f'{path} must hold one JSON object, such as {{"name": [1, 2]}}.')
    return values


def read_start(path: Path) -> dict[str, Any]:
    start = read_json(path)
    if "loadings" not in start:
        raise InputError(
            f'{path} has no "loadings". Give them as a list for each factor, with a number for '
            'each trait; "precision", a number for each trait, is optional.'
        )
    return start


def read_mask(path: Path, data: Data) -> list[list[bool]]:
    """Factors by traits, from a table of 0 and 1.

    The traits may be named in the first row or the first column, in any order. A table without
    names has a row for each factor, and the traits in the order of the data.
    """
    rows: list[Sequence[str]] = list(read_table(path, header=False).rows)
    names = set(data.trait_names)
    if len(names.intersection(row[0] for row in rows)) > len(names.intersection(rows[0])):
        rows = [list(column) for column in zip(*rows, strict=True)]
    if not all(cell.lower() in _FREE for cell in rows[0]):
        header = rows[0]
        rows = rows[1:]
        # The first column may hold the factors' own names.
        labelled = len(header) > len(names) or header[0].lower() in ("", "factor")
        first = int(labelled and header[0] not in names)
        for name in header[first:]:
            if name not in names:
                raise InputError(f"{path}: {unknown_name('trait', name, data.trait_names)}")
        if unclear := [name for name in data.trait_names if header.count(name) != 1]:
            raise InputError(f"{path} must name each trait once. Mend {listed(unclear)}.")
        rows = [[row[header.index(name)] for name in data.trait_names] for row in rows]
    for k, row in enumerate(rows, 1):
        for name, cell in zip(data.trait_names, row, strict=False):
            if cell.lower() not in _FREE:
                raise InputError(
                    f'{path}, factor {k}, trait "{name}": "{cell}" is neither 0 nor 1. Write 1 '
                    "where a loading is free, and 0 where it is zero."
                )
    return [[_FREE.get(cell.lower(), False) for cell in row] for row in rows]
