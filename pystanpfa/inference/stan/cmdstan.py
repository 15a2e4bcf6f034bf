"""The engine that runs a program under the user's CmdStan, through cmdstanpy."""

import hashlib
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np
from platformdirs import user_cache_dir

from ...base.arrays import Floats
from ...base.files import atomic_path, locked
from ...base.progress import Progress
from ...errors import InputError
from .csv_files import as_output, read_chain, unconstrained_names
from .engine import Exploration, Point, StanOutput, Tuning
from .refusals import missing_data
from .source import Program

OLDEST_VERSION = (2, 37)
# A chain goes on from the last draw in its file, so that must keep every bit of a double.
SIGNIFICANT_FIGURES = 17

_HOW_TO_GET = (
    "Install it with `conda install -c conda-forge cmdstan`, or with `python -m "
    "cmdstanpy.install_cmdstan` (which needs make and a C++ compiler), or set CMDSTAN to its "
    "folder."
)
_LOG_LINES_SHOWN = 25
_FROM_STANC = re.compile(r"(?:Syntax|Semantic) error in .*?(?=\n\S*make|\Z)", re.DOTALL)
_FIRST_RADIUS = 1.0
# CmdStan writes all variables only as it samples, so this takes one step that is too small to move.
_STILL: dict[str, Any] = {
    "iter_warmup": 0,
    "adapt_engaged": False,
    "iter_sampling": 1,
    "step_size": 1e-300,
    "max_treedepth": 1,
}


class CmdStanEngine:
    """An `Engine` on a program that CmdStan built. It needs nothing of the embedded engine."""

    def __init__(self, program: Program, stan_data: Mapping[str, Any], seed: int = 1) -> None:
        self._program = program
        self._data = stan_data
        self._seed = seed
        executable = build(program)
        try:
            # Given the source too, cmdstanpy would decide for itself whether to build again.
            self._model = cmdstanpy.CmdStanModel(exe_file=executable)
        except RuntimeError as error:
            raise InputError(
                f"the program that CmdStan built does not run: {error} Delete "
                f"{executable.parent} to build it again."
            ) from None
        with self._run(chains=1, inits=_FIRST_RADIUS, save_diagnostics=True, **_STILL) as run:
            self._anywhere = _output(run)
            names = unconstrained_names(read_chain(Path(run.diagnostic_files[0])))
        self.parameters = tuple(dict.fromkeys(re.split("[.:]", name)[0] for name in names))
        self.size = len(names)

    def sample(
        self, starts: Sequence[Point], tuning: Tuning, *, draws: int, seed: int, jobs: int
    ) -> StanOutput:
        with self._run(**_chains(starts, seed, jobs), **_fixed(tuning, draws)) as run:
            return _output(run)

    def explore(
        self, starts: Sequence[Point], tuning: Tuning, *, draws: int, seed: int, jobs: int
    ) -> Exploration:
        options = _chains(starts, seed, jobs) | _fixed(tuning, draws)
        with self._run(save_diagnostics=True, **options) as run:
            return self._exploration(run)

    def anywhere(self, rng: np.random.Generator) -> StanOutput:
        return self._anywhere

    def replay(self, points: Sequence[Point]) -> StanOutput:
        # One process for them all, as starting one costs more than a draw.
        with self._run(**_chains(points, 0, 1), one_process=True, **_STILL) as run:
            return _output(run)

    def inspect(self, point: Point) -> tuple[float, Floats, Floats]:
        try:
            with self._run(**_chains([point], 0, 1), save_diagnostics=True, **_STILL) as run:
                output, positions, gradients = self._exploration(run)
        except InputError:
            return -np.inf, np.zeros(self.size), np.zeros(self.size)
        return float(output.stats["lp__"][0, 0]), positions[0, 0], gradients[0, 0]

    def adapt(
        self, starts: Sequence[Point], tuning: Tuning, *, warmup: int, seed: int, jobs: int
    ) -> tuple[list[Point], Tuning]:
        """Stan's own warm-up: where the chains end, and their average step and diagonal metric."""
        with self._run(
            **_chains(starts, seed, jobs),
            iter_warmup=warmup,
            iter_sampling=1,
            adapt_delta=tuning.target_accept,
            max_treedepth=tuning.max_depth,
        ) as run:
            inv_metric = np.exp(np.log(np.reshape(run.inv_metric, (-1, self.size))).mean(axis=0))
            found = replace(tuning, inv_metric=inv_metric, step_size=np.median(run.step_size))
            return _output(run).last_points(self.parameters), found

    def climb(self, start: Point, n_steps: int) -> Point:
        """The parameters nearer to the mode, or as they were if Stan's optimiser fails."""
        with tempfile.TemporaryDirectory(prefix="pystanpfa-") as work, cmdstanpy.disable_logging():
            try:
                found = self._model.optimize(
                    data=self._data,
                    seed=self._seed,
                    inits=dict(start),
                    iter=n_steps,
                    jacobian=True,
                    require_converged=False,
                    sig_figs=SIGNIFICANT_FIGURES,
                    output_dir=work,
                ).stan_variables()
            except (RuntimeError, ValueError):
                return start
        return {name: found[name] for name in self.parameters}

    def _exploration(self, run: Any) -> Exploration:
        table = np.stack([read_chain(Path(name)).table for name in run.diagnostic_files])
        # The last columns are the position, the momentum, and minus the log density's gradient.
        positions, _, slopes = np.split(table[..., -3 * self.size :], 3, axis=-1)
        return Exploration(_output(run), positions, -slopes)

    @contextmanager
    def _run(self, one_process: bool = False, **options: Any) -> Iterator[Any]:
        """A finished run of cmdstanpy, whose files last as long as the context."""
        with tempfile.TemporaryDirectory(prefix="pystanpfa-") as work, cmdstanpy.disable_logging():
            try:
                run = self._model.sample(
                    data=self._data,
                    seed=self._seed,
                    # Left to itself, a threaded build would tie the random streams to `jobs`.
                    force_one_process_per_chain=not one_process,
                    sig_figs=SIGNIFICANT_FIGURES,
                    output_dir=work,
                    show_progress=False,
                    **options,
                )
            except RuntimeError as error:
                log = str(error).partition("\nCommand and output files:")[0]
                raise missing_data(self._program, log, self._data) or InputError(
                    f"CmdStan could not sample {self._program.path}. It said:\n"
                    f"{_last_lines(self._program.locate(log))}"
                ) from None
            yield run


def _chains(starts: Sequence[Point], seed: int, jobs: int) -> dict[str, Any]:
    """CmdStan's seed also draws `transformed data`, so runs differ by their chains' numbers."""
    first = int(seed) % 2**30 + 1
    return {
        "chains": len(starts),
        "parallel_chains": min(jobs, len(starts)),
        "chain_ids": list(range(first, first + len(starts))),
        "inits": [dict(start) for start in starts] if len(starts) > 1 else dict(starts[0]),
    }


def _fixed(tuning: Tuning, draws: int) -> dict[str, Any]:
    return {
        "iter_warmup": 0,
        "adapt_engaged": False,
        "iter_sampling": int(draws),
        "metric": tuning.metric,
        "inv_metric": tuning.inv_metric,
        "step_size": float(tuning.step_size),
        "max_treedepth": tuning.max_depth,
    }


def _output(run: Any) -> StanOutput:
    chains = [read_chain(Path(name)) for name in run.csv_files]
    return as_output(chains[0].columns, np.stack([chain.table for chain in chains]))


def has_cmdstan() -> bool:
    """Whether a CmdStan that can be used is installed."""
    try:
        return bool(find_cmdstan())
    except InputError:
        return False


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
    executable = cached_path(program)
    folder = executable.parent
    if executable.is_file():
        return executable
    if progress:
        progress.stage("Building the program with CmdStan, once")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Folds and trees start at the same moment. One builds, and the others wait for it.
        with locked(folder / "lock", wait=True):
            if not executable.is_file():
                _compile(program, cmdstan, executable)
    except OSError as error:
        raise InputError(
            f"the program cannot be built in {folder}: {error.strerror}. Set PYSTANPFA_CACHE to "
            "a folder that you can write to."
        ) from None
    return executable


def cached_path(program: Program) -> Path:
    """Where the program's executable is kept."""
    cache = Path(os.environ.get("PYSTANPFA_CACHE") or user_cache_dir("pystanpfa"))
    folder = cache / "cmdstan" / _build_key(program, find_cmdstan())
    return folder / ("model.exe" if os.name == "nt" else "model")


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
            if mistake := _FROM_STANC.search(log):
                raise InputError(
                    f"CmdStan could not build {program.path}: {mistake[0].strip()}"
                ) from None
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
