"""The commands under one name, and how each way of failing becomes a message and a status."""

import errno
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError
from ..export.fixed_trees import NO_SEQUENCES
from . import console
from .commands import COMMANDS
from .stan_commands import FOR_STAN  # Importing it also registers its commands.

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _show_version(wanted: bool) -> None:
    if wanted:
        console.show(f"pystanpfa {__version__}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", metavar="", callback=_show_version, help="Show the version."),
    ] = False,
) -> None:
    """Bayesian phylogenetic factor analysis: which few evolving factors drive many traits.

    Exit status: 0 done, 2 bad input, 3 written but not converged.
    """


def build(only: str | None = None) -> Any:
    """The Click command. Declaring flags takes time, so `only` names the one command in use."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_overview)
    for name, make in COMMANDS.items():
        if name == only or only not in COMMANDS:
            app.command(name)(make())
    return typer.main.get_command(app)


def run_command(arguments: Sequence[str] | None) -> int:
    words = [str(word) for word in (sys.argv[1:] if arguments is None else arguments)]
    console.tolerate_any_text()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: console.show_notes([str(text)], "warning")
            command = build(words[0] if words else None)
            status = command.main(words, prog_name="pystanpfa", standalone_mode=False)
    except KeyboardInterrupt:
        status = console.INTERRUPTED
    except (InputError, typer.TyperException, OSError, MemoryError) as error:
        if message := _explain(error, words):
            console.say(f"error: {message}")
        return console.BAD_INPUT
    if status == console.INTERRUPTED:
        console.say("interrupted. No file is half written, and finished fits are kept.")
    return status or console.DONE


def _explain(error: Exception, words: Sequence[str]) -> str:
    if isinstance(error, typer.TyperException):
        if not words:
            return ""  # The help has been shown.
        command = f"pystanpfa {words[0]}" if words[0] in COMMANDS else "pystanpfa"
        return f"{_misuse(error, words[0])}\nSee `{command} --help`."
    if isinstance(error, MemoryError):
        return (
            "the memory ran out. Use fewer traits, factors, draws or --jobs, or a larger machine."
        )
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        if error.errno in _DISK_FULL:
            return (
                f"{place}{os.strerror(error.errno)}. Free some space, or give --out a folder on "
                "another disk, and run the same command again."
            )
        return f"{place}{error.strerror or error}. Check the path and its permissions."
    return str(error)


def _misuse(error: typer.TyperException, command: str) -> str:
    """Typer's message, in plainer words for the commonest slips."""
    message = error.format_message()
    if isinstance(error, typer.BadParameter) and error.param is not None:
        flag = error.param.opts[0]
        if "valid integer" in message:
            several = (command, flag) == ("fit", "--factors")
            cure = " To compare several, use `pystanpfa run`." if several else ""
            return f"{flag} takes one whole number, in digits.{cure}"
        if "valid number" in message or "valid float" in message:
            return f"{flag} takes one number, with a point as its decimal mark."
    if command in FOR_STAN and getattr(error, "option_name", None) == "--sequences":
        return NO_SEQUENCES
    if "unexpected extra argument" in message:
        return f"{message}. Put commas between names, and quotes around any with a space."
    return message
