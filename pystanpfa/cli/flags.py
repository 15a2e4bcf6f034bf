"""Gives a command its flags, from the table of options.

A command receives only the flags that were given, so that the library's defaults hold for the rest.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from ..options import (
    FIGURES,
    FITTING,
    OUTPUT,
    READING,
    SELECTION,
    SWITCH,
    Group,
    Option,
    by_name,
    flag_of,
)

Flags: TypeAlias = Mapping[str, Any]
Command: TypeAlias = Callable[..., Any]

RUN_GROUPS = (SELECTION, READING, *FITTING, FIGURES, OUTPUT)
_NEGATABLE = {name for name, option in by_name(*RUN_GROUPS).items() if option.negatable}


def with_flags(function: Command, groups: Iterable[Group], without: Collection[str]) -> Command:
    """The command, with its parameter `flags` spread out into one parameter an option."""
    own = dict(inspect.signature(function).parameters)
    del own["flags"]
    offered: dict[str, inspect.Parameter] = {}
    for group in groups:
        for option in group:
            if option.name not in (*offered, *without):
                offered[option.name] = _parameter(option, group.title)

    def spread(**values: Any) -> Any:
        flags = given({name: values.pop(name) for name in offered})
        return function(**values, flags=flags)

    parameters = [*own.values(), *offered.values()]
    spread.__doc__ = function.__doc__
    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return spread


def given(values: Flags) -> dict[str, Any]:
    """The values that say something: not None, an empty list or a plain switch that is off."""
    return {
        name: value
        for name, value in values.items()
        if value is not None and value != [] and (value is not False or name in _NEGATABLE)
    }


def input_files(flags: Flags) -> list[Path]:
    """The files that these flags may name, which no result may replace."""
    return [Path(v) for name, v in flags.items() if isinstance(v, Path) or name == "groups"]


def _parameter(option: Option, panel: str) -> inspect.Parameter:
    is_switch = option.kind is SWITCH and not option.negatable
    negation = f"/{flag_of(f'no_{option.name}')}" if option.negatable else ""
    default = option.default if option.unset is None else option.unset
    is_shown = not is_switch and default not in (None, "")
    flag = typer.Option(
        flag_of(option.name) + negation,
        metavar=option.kind.metavar,
        help=f"{option.help} Default: {default}." if is_shown else option.help,
        rich_help_panel=panel,
        show_default=False,
    )
    kind: Any = list[str] if option.kind.type is list else option.kind.type
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if is_switch else None,
        annotation=Annotated[kind if is_switch else kind | None, flag],
    )
