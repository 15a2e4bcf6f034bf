"""Reading the CSV files of CmdStan's sampler, and refusing those that are not whole.

cmdstanpy's own reader needs the JSON files that it has CmdStan write beside each CSV file, which
a run from the shell or from R does not have.
"""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import stanio

from ...base.arrays import Floats
from ...errors import InputError, listed
from .engine import NUTS_COLUMNS, StanOutput

_FIRST_WORDS = "# stan_version_major"
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\S*)")
_DEFAULT_FIGURES = 6
_RUN_AGAIN = "Wait for the chain to end, run it again, or move the file away."


@dataclass(frozen=True, eq=False)
class ChainFile:
    """One file: its settings as text, its column names, and its draws after the warm-up."""

    path: Path
    settings: dict[str, str]
    columns: tuple[str, ...]
    table: Floats

    @property
    def seed(self) -> int:
        seed = self.settings.get("seed", "")
        return int(seed) if seed.isdecimal() else 0

    @property
    def significant_figures(self) -> int:
        figures = int(self.settings.get("sig_figs", -1))
        return figures if figures > 0 else _DEFAULT_FIGURES


def is_stan_output(path: Path) -> bool:
    """Whether CmdStan wrote this file, or had only just begun to."""
    with path.open("rb") as file:
        return _FIRST_WORDS.encode().startswith(file.read(len(_FIRST_WORDS)))


def _is_diagnostic(path: Path) -> bool:
    """Whether this is a `diagnostic_file` of CmdStan, which looks much like a file of draws."""
    try:
        with path.open(encoding="utf-8", errors="replace") as lines:
            header = next((line for line in lines if line.strip() and line[0] != "#"), "")
    except OSError:
        return False  # `read_chain` will say why.
    return _has_momenta(header.strip().split(","))


def unconstrained_names(diagnostics: ChainFile) -> list[str]:
    """The names of the unconstrained parameters in a diagnostic file."""
    names = [name for name in diagnostics.columns if not name.endswith("__")]
    return names[: len(names) // 3]


def chain_files(given: Any) -> list[Path]:
    """The files of draws in a `CmdStanMCMC`, a folder, or one or more paths.

    Diagnostic files are left out.
    """
    given = getattr(given, "csv_files", given)
    is_one = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    given = [given] if is_one else list(given)
    if not all(isinstance(item, str | os.PathLike) for item in given):
        raise InputError(
            "the draws are neither what cmdstanpy's sample() returned nor paths. Give that "
            "result, CmdStan's CSV files, or their folder."
        )
    paths: list[Path] = []
    for path in map(Path, given):
        if path.is_dir():
            found = (x for x in path.glob("*.csv") if x.is_file() and is_stan_output(x))
            # Shorter names first, so that chain 10 follows chain 9.
            paths += sorted(found, key=lambda each: (len(each.name), each.name))
        else:
            paths.append(path)
    return [path for path in paths if not _is_diagnostic(path)]


def _has_momenta(columns: Sequence[str]) -> bool:
    names = [name for name in columns if not name.endswith("__")]
    first = names[: len(names) // 3]
    return bool(first) and names == [sign + name for sign in ("", "p_", "g_") for name in first]


def read_chain(path: Path) -> ChainFile:
    """The draws of one finished NUTS chain."""
    try:
        if not is_stan_output(path):
            raise InputError(
                f'{path} is not a CSV file of CmdStan, which begin with "{_FIRST_WORDS}". '
                "Name the files that the sampler wrote."
            )
        with path.open(encoding="utf-8", errors="replace") as lines:
            return _parse(path, lines)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from None


def join_chains(chains: Sequence[ChainFile]) -> StanOutput:
    """The chains of one run, side by side."""
    first = chains[0]
    for number, chain in enumerate(chains):
        if chain.columns != first.columns:
            raise InputError(
                f"{first.path} and {chain.path} have different columns, so they come from "
                "different programs or data. Move away the one that does not belong."
            )
        if len(chain.table) != len(first.table):
            raise InputError(
                f"{first.path} has {len(first.table):,} draws and {chain.path} has "
                f"{len(chain.table):,}. Chains must be equally long: keep the files of one run."
            )
        for earlier in chains[:number]:
            if np.array_equal(earlier.table, chain.table, equal_nan=True):
                raise InputError(
                    f"{earlier.path} and {chain.path} hold the same draws, which would pass for "
                    "two chains that agree. Move one away, or run each chain with its own id=."
                )
    return as_output(first.columns, np.stack([chain.table for chain in chains]))


def as_output(columns: Sequence[str], table: Floats) -> StanOutput:
    """A (chain, draw, column) table as variables in their declared shapes."""
    found = stanio.stan_variables(stanio.parse_header(",".join(columns)), table, object=False)
    return StanOutput(
        {name: values for name, values in found.items() if not name.endswith("__")},
        {name: values for name, values in found.items() if name.endswith("__")},
    )


def _parse(path: Path, lines: Iterable[str]) -> ChainFile:
    settings: dict[str, str] = {}
    columns: tuple[str, ...] = ()
    draws: list[Floats] = []
    for number, line in enumerate(lines, 1):
        if not line.endswith("\n"):
            # The writer stopped within this line, perhaps within a number.
            break
        if line.startswith("#") or not line.strip():
            if not columns and (setting := _SETTING.match(line)):
                settings.setdefault(setting[1], setting[2])
        elif not columns:
            columns = tuple(line.strip().split(","))
            _check_sampler(path, settings, columns)
        else:
            draws.append(_parse_draw(path, number, line, len(columns)))
    if not columns:
        raise InputError(f"{path} is cut short: it ends before its first draw. {_RUN_AGAIN}")
    n_warmup, n_draws = _expected_draws(path, settings)
    if len(draws) < n_warmup + n_draws:
        raise InputError(
            f"{path} is cut short: it has {len(draws):,} of {n_warmup + n_draws:,} draws. "
            f"{_RUN_AGAIN}"
        )
    if len(draws) > n_warmup + n_draws or not n_draws:
        raise InputError(
            f"{path} has {len(draws) - n_warmup:,} draws after the warm-up, and its header says "
            f"{n_draws:,}. Give each chain's own file as CmdStan wrote it, with at least one draw."
        )
    return ChainFile(path, settings, columns, np.array(draws[n_warmup:]))


def _check_sampler(path: Path, settings: dict[str, str], columns: Sequence[str]) -> None:
    method = settings.get("method", "unknown")
    if method != "sample":
        raise InputError(
            f'{path} is from CmdStan\'s method "{method}", not "sample". Move it away.'
        )
    if absent := [name for name in NUTS_COLUMNS if name not in columns]:
        raise InputError(
            f"{path} is not from NUTS: it lacks the columns {listed(absent)}. Sample with "
            "algorithm=hmc engine=nuts."
        )


def _parse_draw(path: Path, number: int, line: str, n_columns: int) -> Floats:
    try:
        draw = np.array(line.split(","), dtype=np.float64)
    except ValueError:
        draw = np.empty(0)
    if len(draw) != n_columns:
        raise InputError(
            f"{path}, line {number}: this is not a row of {n_columns:,} numbers, so the file is "
            "damaged. Copy it again, or run the chain again."
        )
    return draw


def _expected_draws(path: Path, settings: dict[str, str]) -> tuple[int, int]:
    try:
        thin, n_draws = int(settings["thin"]), int(settings["num_samples"])
        n_warmup = int(settings["num_warmup"]) * (settings["save_warmup"] in ("1", "true"))
        return math.ceil(n_warmup / thin), math.ceil(n_draws / thin)
    except (KeyError, ValueError, ZeroDivisionError):
        raise InputError(
            f"{path} does not say how many draws it holds, so it may be cut short. Give the file "
            "as CmdStan wrote it, with its comments."
        ) from None
