"""The engine that runs a program under the user's CmdStan, through cmdstanpy."""

import hashlib
import os
import platform
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cmdstanpy
from filelock import FileLock
from platformdirs import user_cache_dir

from ...errors import InputError
from ...files import atomic_path
from ...progress import Progress
from .csv_files import join_chains, read_chain
from .engine import MAX_DEPTH, Point, StanOutput, Tuning
from .source import Program

OLDEST_VERSION = (2, 37)
# A chain goes on from the last draw in its file, so that must keep every bit of a double.
SIGNIFICANT_FIGURES = 17

_HOW_TO_GET = (
    "Install it with `python -m cmdstanpy.install_cmdstan` (it needs make and a C++ compiler) or "
    "`conda install -c conda-forge cmdstan`, or set CMDSTAN to its folder. The default engine, "
    '"embedded", runs the same program and needs none of this.'
)
_LOG_LINES_SHOWN = 25


class CmdStanEngine:
    """A program built by CmdStan, bound to its data."""

    def __init__(self, program: Program, stan_data: Mapping[str, Any]) -> None:
        self._program = program
        self._data = stan_data
        executable = build(program)
        try:
            # Given the source too, cmdstanpy would decide for itself whether to build again.
            self._model = cmdstanpy.CmdStanModel(exe_file=executable)
        except RuntimeError as error:
            raise InputError(
                f"the program that CmdStan built does not run: {error} Delete "
                f"{executable.parent} to build it again."
            ) from None

    def sample(
        self, starts: Sequence[Point], tuning: Tuning, *, draws: int, seed: int, jobs: int
    ) -> StanOutput:
        """One chain from each start, with no warm-up and no adaptation."""
        with tempfile.TemporaryDirectory(prefix="pystanpfa-") as work, cmdstanpy.disable_logging():
            try:
                fit = self._model.sample(
                    data=self._data,
                    chains=len(starts),
                    parallel_chains=min(jobs, len(starts)),
                    # A threaded build would otherwise tie the random streams to `jobs`.
                    force_one_process_per_chain=True,
                    seed=int(seed),
                    inits=[dict(start) for start in starts],
                    iter_warmup=0,
                    adapt_engaged=False,
                    iter_sampling=int(draws),
                    metric=tuning.metric,
                    inv_metric=tuning.inv_metric,
                    step_size=float(tuning.step_size),
                    max_treedepth=MAX_DEPTH,
                    sig_figs=SIGNIFICANT_FIGURES,
                    output_dir=work,
                    show_progress=False,
                )
            except RuntimeError as error:
                log = str(error).partition("\nCommand and output files:")[0]
                raise InputError(
                    f"CmdStan could not sample {self._program.path}. It said:\n"
                    f"{_last_lines(self._program.locate(log))}"
                ) from None
            return join_chains([read_chain(Path(name)) for name in fit.csv_files])


def find_cmdstan() -> Path:
    """CmdStan's folder, or an error that says how to get it."""
    try:
        with cmdstanpy.disable_logging():
            folder, version = Path(cmdstanpy.cmdstan_path()), cmdstanpy.cmdstan_version()
    except ValueError:
        named = os.environ.get("CMDSTAN")
        cause = f"CMDSTAN is {named}, which does not hold it" if named else "it was not found"
        raise InputError(
            f'the "cmdstan" engine needs CmdStan, and {cause}. {_HOW_TO_GET}'
        ) from None
    if version is not None and version < OLDEST_VERSION:
        found, needed = (".".join(map(str, parts)) for parts in (version, OLDEST_VERSION))
        raise InputError(
            f'the CmdStan in {folder} is version {found}, and the "cmdstan" engine needs {needed} '
            f"or later. {_HOW_TO_GET}"
        )
    return folder.resolve()


def build(program: Program, progress: Progress | None = None) -> Path:
    """The program's executable, built once for each text, CmdStan and set of its options."""
    cmdstan = find_cmdstan()
    cache = Path(os.environ.get("PYSTANPFA_CACHE") or user_cache_dir("pystanpfa"))
    folder = cache / "cmdstan" / _build_key(program, cmdstan)
    executable = folder / ("model.exe" if os.name == "nt" else "model")
    if executable.is_file():
        return executable
    if progress:
        progress.stage("Building the program with CmdStan, once")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Folds and trees start at the same moment. One builds, and the others wait for it.
        with FileLock(folder / "lock"):
            if not executable.is_file():
                _compile(program, cmdstan, executable)
    except OSError as error:
        raise InputError(
            f"the program cannot be built in {folder}: {error.strerror}. Set PYSTANPFA_CACHE to "
            "a folder that you can write to."
        ) from None
    return executable


def _build_key(program: Program, cmdstan: Path) -> str:
    # The executable links to libraries in CmdStan's folder, so the place matters too.
    parts = [program.code, str(cmdstan), platform.system(), platform.machine()]
    parts += [os.environ.get(name, "") for name in ("CXX", "CXXFLAGS", "STANCFLAGS")]
    users_options = Path(os.path.expanduser("~/.config/stan/make.local"))
    for path in (cmdstan / "makefile", cmdstan / "make" / "local", users_options):
        parts.append(path.read_text(errors="replace") if os.path.isfile(path) else "")
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:24]


def _compile(program: Program, cmdstan: Path, executable: Path) -> None:
    with tempfile.TemporaryDirectory(prefix="pystanpfa-") as work, cmdstanpy.disable_logging():
        source = Path(work) / "model.stan"
        source.write_text(program.code, encoding="utf-8")
        try:
            built = Path(cmdstanpy.compile_stan_file(source))
        except ValueError as error:
            log = program.locate(str(error).partition("Console:\n")[2] or str(error))
            raise InputError(
                f"the CmdStan in {cmdstan} could not build {program.path}. It needs make and a "
                f"C++ compiler that builds its own examples. It said:\n{_last_lines(log)}"
            ) from None
        # On Windows CmdStan may put the libraries that the program needs beside it.
        for library in built.parent.glob("*.dll"):
            shutil.copy(library, executable.parent)
        with atomic_path(executable) as partial:
            shutil.copy(built, partial)


def _last_lines(log: str) -> str:
    # CmdStan repeats an error for each of a hundred tries in each chain.
    distinct = dict.fromkeys(line.lstrip("\t") for line in log.strip().splitlines())
    return "\n".join(list(distinct)[-_LOG_LINES_SHOWN:])
