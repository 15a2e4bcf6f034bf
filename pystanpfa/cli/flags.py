"""Gives a command its flags, from the table of options.

A command receives only the flags that were given, so that the library's defaults hold for the rest.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import typer

from ..options import SWITCH, Group, Option, flag_of

Flags: TypeAlias = Mapping[str, Any]
Command = TypeVar("Command", bound=Callable[..., Any])

Traits = Annotated[
    Path, typer.Argument(metavar="TRAITS", help="The table of traits: CSV, TSV, xlsx or Nexus.")
]
TreeFile = Annotated[
    Path, typer.Argument(metavar="TREE", help="One tree or a sample of trees: Newick or Nexus.")
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
Factors = Annotated[int, typer.Option("--factors", metavar="K", help="The number of factors.")]


def offers(*groups: Group, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Mark a command as having a flag for each option of these groups, but for those named."""

    def mark(function: Command) -> Command:
        vars(function).update(groups=groups, without=without)
        return function

    return mark


def for_typer(function: Callable[..., Any]) -> Callable[..., Any]:
    """The marked command, with its parameter `flags` spread out into one parameter an option."""
    own = dict(inspect.signature(function).parameters)
    del own["flags"]
    offered: dict[str, inspect.Parameter] = {}
    for group in vars(function)["groups"]:
        for option in group:
            if option.name not in (*offered, *vars(function)["without"]):
                offered[option.name] = _parameter(option, group.title)

    def command(**values: Any) -> Any:
        flags = given({name: values.pop(name) for name in offered})
        return function(**values, flags=flags)

    parameters = [*own.values(), *offered.values()]
    command.__doc__ = function.__doc__
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def given(values: Flags) -> dict[str, Any]:
    """The values that say something: not None, an empty list or a switch that is off."""
    return {k: v for k, v in values.items() if v is not None and v is not False and v != []}


def _parameter(option: Option, panel: str) -> inspect.Parameter:
    is_switch = option.kind is SWITCH
    default = option.default if option.unset is None else option.unset
    is_shown = not is_switch and default not in (None, "")
    flag = typer.Option(
        flag_of(option.name),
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
