"""Writing a tuned model as the files that CmdStan reads, with the commands that run it."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from stanio import dump_stan_json

from ..analysis import model_and_settings
from ..base.files import atomic_path
from ..base.progress import Progress
from ..base.streams import Stream
from ..data import Data
from ..errors import InputError, listed
from ..inference.budget import check_memory, check_work
from ..inference.execution import single_threaded_blas
from ..inference.pool import draws_per_tree, mode_on_tree
from ..inference.search import search_modes
from ..inference.settings import Settings
from ..inference.stan.engine import MAX_DEPTH, Tuning
from ..inference.stan.nuts import TunedProgram
from ..inference.stan.programs import assemble
from ..inference.stan.refusals import UnsupportedError
from ..inference.stan.user_program import preflight_elsewhere
from ..inference.units import unit_findings
from ..model import Mode, Model
from ..options.spelling import in_python
from ..storage.manifest import (
    FILE_NAME,
    ExportedPosterior,
    Manifest,
    digest,
    program_digest,
    read_manifest,
)
from .as_fitted import as_fitted, check_model_is_named

_USUAL_FILES = (FILE_NAME, "model.stan", "data.json", "metric.json", "README.md", "run.sh")
_NOT_FOR_EXPORT = ("sampler", "engine", "max_draws", "executor")
SIGNIFICANT_FIGURES = 12
_STANS_WARMUP = 1000
# Up to this many numbers per draw, a program that only CmdStan runs also writes its process.
_MOST_SAVED_BRANCHES = 2000

_SCRIPT = """\
#!/bin/sh
# Build the program and run its chains side by side: CMDSTAN=/path/to/cmdstan sh run.sh
set -e
: "${{CMDSTAN:?Set CMDSTAN to the folder of CmdStan.}}"
CMDSTAN=$(cd "$CMDSTAN" && pwd)
cd "$(dirname "$0")"
trap 'kill $chains 2>/dev/null; exit 130' INT TERM
wait_for_chains() {{
  status=0
  for chain in $chains; do wait "$chain" || status=1; done
  chains=
  return $status
}}

{builds}

{runs}
"""

_PAGE = """\
# A phylogenetic factor analysis for CmdStan

Run it all with `CMDSTAN=/path/to/cmdstan sh run.sh`. Then read the draws, with
`pystanpfa from-cmdstan THIS_FOLDER --out RESULTS` or `pystanpfa.from_cmdstan(THIS_FOLDER)`.
That rotates the loadings, fixes their signs and judges convergence. In CmdStan's own files the
loadings are not yet identified.

| File | Holds |
|---|---|
| `model.stan` | the whole program |
| `data.json` | its data |
{starts}
| `export.json` | names, units, trees and settings, for reading the draws |
{pooled}
## The commands

Run them in this folder. CmdStan's makefile cannot build where the path has a space.

```sh
{builds}

{chains}
```

For more draws, raise `num_samples` in every chain. To change the model, edit a copy of the program
and export that with `--program`: draws of a program or data edited here are refused.
"""

_TUNED_FILES = """\
| `init_N.json` | where chain N starts, already warmed up |
| `metric.json` | the inverse metric that the warm-up found |"""
_UNTUNED_FILES = """\
| `init_N.json` | where chain N starts its warm-up; `init=1` starts it at random instead |"""

_POOLED = """
The trees are fitted one by one and their draws pooled. Each has a folder of its own data, starts
and metric. The commands below are the first tree's, and `run.sh` has them all.
"""


def export_stan(
    data: Data,
    n_factors: int | None,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool = True,
    **keywords: Any,
) -> Path:
    """Write one self-contained Stan program with its data, starts, metric and CmdStan commands.

    The pilot and the warm-up run here, so CmdStan only samples. It need not be installed. If the
    embedded engine cannot run a program of your own, the commands have CmdStan do the warm-up.
    `from_cmdstan` reads the draws back. Warnings that are known before sampling, such as that on
    the traits' units, are issued here, and the fit that is read back carries them too.

    Args:
        data: What `load` returned.
        n_factors: The number of factors. It may be None if `model` names one that learns it.
        folder: Where to write. It must be new or empty.
        overwrite: Whether to replace an earlier export there. Other files are kept.
        progress: Whether to show progress on standard error.
        **keywords: Those of `fit`, except `sampler`, `engine`, `max_draws` and `executor`.
            `draws` is 1,000 per chain unless it is given.

    Returns:
        The folder.

    Examples:
        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(30, 5, standardize="each", seed=1).data
        >>> folder = pfa.export_stan(data, 2, "exported", seed=1)
        >>> (folder / "run.sh").exists()
        True
    """
    if refused := [name for name in _NOT_FOR_EXPORT if name in keywords]:
        raise InputError(
            f"an export is always a fixed number of NUTS draws under CmdStan. Leave out "
            f"{listed(refused)}."
        )
    check_model_is_named(n_factors, keywords.get("model"))
    model, settings = model_and_settings(data, n_factors, **keywords)
    with Progress(progress) as shown:
        return export_model(data, model, settings, folder, shown, overwrite=overwrite)


def export_model(
    data: Data,
    model: Model,
    settings: Settings,
    folder: str | os.PathLike[str],
    progress: Progress,
    *,
    overwrite: bool = False,
) -> Path:
    """`export_stan`, for a model and settings that are already made."""
    folder = Path(folder)
    data, model = as_fitted(data, model)
    # The warm-up runs here, but the draws are not held here.
    warming = replace(settings, sampler="nuts", draws=None)
    check_work(data, model, warming)
    check_memory(data, model, warming)
    replaceable = _replaceable_files(folder, overwrite, settings)
    _refuse_to_replace(folder, _USUAL_FILES, replaceable)
    of_program, can_tune = preflight_elsewhere(data, model, settings, progress)
    findings = (*unit_findings(data, model), *of_program)
    is_pooled = len(data.trees) > 1 and model.trees == "pooled"
    modes = search_modes(data.with_tree(0) if is_pooled else data, model, settings, progress)
    texts: dict[str, str] = {}
    with single_threaded_blas():
        if is_pooled:
            n_trees = len(data.trees)
            runs = []
            progress.stage("Tuning for each tree", n_trees)
            seeds = settings.rng(Stream.EXPORT, 0).integers(2**31 - 1, size=n_trees).tolist()
            for index, seed in enumerate(seeds):
                one = data.with_tree(index)
                own = replace(settings, seed=seed)
                mode = mode_on_tree(one, model, own, modes[0], Progress())
                inputs = _inputs(one, model, own, mode, Progress(), can_tune)
                name = f"tree_{index + 1:0{len(str(n_trees))}}"
                runs.append(_add_run(texts, name, inputs, own, draws_per_tree(settings, n_trees)))
                progress.advance()
        else:
            inputs = _inputs(data, model, settings, modes[0], progress, can_tune)
            runs = [_add_run(texts, ".", inputs, settings, draws_per_tree(settings, 1))]
    texts |= {"README.md": _page(runs, settings), "run.sh": _script(runs, settings)}
    manifest = Manifest(
        data=data,
        model=model,
        settings=replace(settings, sampler="nuts", engine="cmdstan"),
        modes=modes,
        runs=runs,
        findings=findings,
        files=[FILE_NAME, *texts],
    )
    # The manifest is written first, so that a killed export can still tell which files are its own.
    _write(folder, {FILE_NAME: manifest.to_json()} | texts, replaceable)
    for finding in findings:
        warnings.warn(in_python(finding.text), UserWarning, stacklevel=3)
    return folder


class _Inputs(NamedTuple):
    """What CmdStan reads for one posterior. With no `tuning`, it does the warm-up itself."""

    code: str
    stan_data: Mapping[str, Any]
    starts: Sequence[Mapping[str, Any]]
    tuning: Tuning | None


def _inputs(
    data: Data, model: Model, settings: Settings, mode: Mode, progress: Progress, can_tune: bool
) -> _Inputs:
    if can_tune:
        # What the embedded engine lacks may lie in a branch that the checks did not reach.
        with suppress(UnsupportedError):
            tuned = TunedProgram(data, model, replace(settings, engine="embedded"), mode, progress)
            return _Inputs(tuned.program.code, tuned.stan_data, tuned.starts, tuned.tuning)
    program, stan_data, start = assemble(data, model, settings, mode)
    n_saved = stan_data["n_nodes"] * 2 * model.n_branch_columns
    stan_data["save_branches"] = int(n_saved <= _MOST_SAVED_BRANCHES)
    return _Inputs(program.code, stan_data, [start] * settings.chains, None)


def _add_run(
    texts: dict[str, str], folder: str, prepared: _Inputs, settings: Settings, draws: int
) -> ExportedPosterior:
    """Add the files of one posterior to `texts`, which holds each file's content by name."""
    # Trees share a program, unless only some of them allow a shortcut.
    code = prepared.code
    tuning = prepared.tuning
    programs = {text: name for name, text in texts.items() if name.endswith(".stan")}
    program = programs.get(code, f"model_{len(programs) + 1}.stan" if programs else "model.stan")
    texts[program] = code
    values = {"data": prepared.stan_data}
    values |= {"metric": {"inv_metric": tuning.inv_metric}} if tuning else {}
    values |= {f"init_{chain}": dict(start) for chain, start in enumerate(prepared.starts, 1)}
    for name, value in values.items():
        texts[str(PurePosixPath(folder, f"{name}.json"))] = dump_stan_json(value) + "\n"
    return ExportedPosterior(
        folder=folder,
        program=program,
        program_digest=program_digest(code),
        data_digest=digest(json.loads(texts[str(PurePosixPath(folder, "data.json"))])),
        seed=settings.stan_seed,
        metric=tuning.metric if tuning else "diag_e",
        step_size=float(tuning.step_size) if tuning else 0.0,
        chains=len(prepared.starts),
        draws=int(draws),
    )


def _replaceable_files(folder: Path, overwrite: bool, settings: Settings) -> set[Path]:
    """An earlier export's files. Refuses a folder that may not be written to."""
    nearest = next(path for path in (folder, *folder.resolve().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Name another folder for the export.")
    if not os.access(nearest, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"{nearest} cannot be written. Name a folder that you can write to.")
    names = sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
    if names and not overwrite:
        raise InputError(
            f"the folder {folder} already holds {listed(names, 3)}. Name a new folder, or replace "
            "an earlier export and keep other files (overwrite=True, or --overwrite)."
        )
    try:
        listing = read_manifest(folder).files
    except InputError:
        return set()
    # The folder may have come from someone else, so its list must not reach outside it.
    paths = ((folder / name).resolve() for name in listing)
    ours = {path for path in paths if folder.resolve() in path.parents}
    return ours - {Path(str(settings.program)).resolve()}


def _refuse_to_replace(folder: Path, names: Iterable[str], replaceable: set[Path]) -> None:
    paths = ((folder / name).resolve() for name in names)
    if taken := [path.name for path in paths if path.exists() and path not in replaceable]:
        raise InputError(
            f"the export would replace {listed(taken)} in {folder}, and it replaces only an "
            "earlier export's files, never an input. Move them, or name another folder."
        )


def _write(folder: Path, texts: dict[str, str], replaceable: set[Path]) -> None:
    _refuse_to_replace(folder, texts, replaceable)
    paths = {(folder / name).resolve(): text for name, text in texts.items()}
    try:
        for path, text in paths.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as partial:
                partial.write_text(text, encoding="utf-8", newline="\n")
        for stale in replaceable - paths.keys():
            stale.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"the export cannot be written to {folder}: {error.strerror}. Name another folder."
        ) from None


def _script(runs: Sequence[ExportedPosterior], settings: Settings) -> str:
    """run.sh."""
    groups = (
        "".join(f'{command} &\nchains="$chains $!"\n' for command in _chains(run, settings))
        + "wait_for_chains"
        for run in runs
    )
    return _SCRIPT.format(builds=_builds(runs), runs="\n\n".join(groups))


def _page(runs: Sequence[ExportedPosterior], settings: Settings) -> str:
    """README.md."""
    return _PAGE.format(
        pooled=_POOLED if len(runs) > 1 else "",
        builds=_builds(runs),
        chains="\n".join(_chains(runs[0], settings)),
        starts=_TUNED_FILES if runs[0].step_size else _UNTUNED_FILES,
    )


def _builds(runs: Sequence[ExportedPosterior]) -> str:
    names = dict.fromkeys(PurePosixPath(run.program).stem for run in runs)
    return "\n".join(f'make -C "$CMDSTAN" "$PWD/{name}"' for name in names)


def _chains(run: ExportedPosterior, settings: Settings) -> list[str]:
    folder = PurePosixPath(run.folder)
    warmup = "num_warmup=0 adapt engaged=0"
    tuning = f" metric_file={folder / 'metric.json'} stepsize={run.step_size:.6g}"
    if not run.step_size:
        n_warmup = settings.warmup or _STANS_WARMUP
        tuning = ""
        warmup = f"num_warmup={n_warmup} adapt delta={settings.target_accept or 0.9}"
    return [
        f"./{PurePosixPath(run.program).stem} id={chain} random seed={run.seed}"
        f" data file={folder / 'data.json'} init={folder / f'init_{chain}.json'} \\\n"
        f"  output file={folder / f'output_{chain}.csv'} sig_figs={SIGNIFICANT_FIGURES} \\\n"
        f"  method=sample num_samples={run.draws} {warmup} \\\n"
        f"  algorithm=hmc engine=nuts max_depth={MAX_DEPTH} metric={run.metric}{tuning}"
        for chain in range(1, run.chains + 1)
    ]
