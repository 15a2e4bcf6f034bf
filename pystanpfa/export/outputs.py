"""CmdStan's draws of an export, checked against it and turned into a fit."""

import json
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import checked, warn_about
from ..data import Data
from ..errors import InputError
from ..fits import Fit
from ..inference.draws import RawDraws, latent_indices
from ..inference.pool import pool_draws
from ..inference.stan.csv_files import ChainFile, as_output, is_stan_output, join_chains, read_chain
from ..inference.stan.embedded import EmbeddedEngine
from ..inference.stan.output import Decoder
from ..inference.stan.source import Program, read_program
from ..inference.units import unit_warnings
from ..inference.verdict import conclude
from ..results.assembly import record_of
from ..storage.manifest import ExportedPosterior, Manifest, digest, program_digest, read_manifest

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_DRAWS_CHECKED = 12
_LEAST_TOLERANCE = 1e-3


def from_cmdstan(folder: str | os.PathLike[str], files: Paths | None = None) -> Fit:
    """The fit that CmdStan's CSV files make, for a model that `export_stan` wrote.

    As with `fit`, one that has not converged is returned too, with a `ConvergenceWarning`.

    Args:
        folder: The export.
        files: The chains' files, one per chain. By default, all CmdStan's CSV files in the folder.

    Raises:
        InputError: If a file is cut short, or holds draws of another program or other data.
    """
    result = read_export(folder, files)
    warn_about(result)
    return result


def read_export(folder: str | os.PathLike[str], files: Paths | None = None) -> Fit:
    """`from_cmdstan`, with no Python warning."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    data, runs = manifest.data, manifest.runs
    if len(runs) == 1:
        raw = _read_run(folder, manifest, runs[0], data, files)
    elif files is not None:
        raise InputError(
            f"{folder} pools {len(runs):,} trees. Put each tree's CSV files in its own folder, "
            "and leave out files=."
        )
    else:
        parts = [_read_run(folder, manifest, x, data.with_tree(i)) for i, x in enumerate(runs)]
        _check_equal_sizes(folder, runs, parts)
        raw = pool_draws(parts)
    settings = replace(manifest.settings, chains=raw.n_chains, draws=raw.n_draws)
    if settings.program is not None:
        settings = replace(settings, program=folder / runs[0].program)
    outcome = conclude(data, manifest.model, settings, raw, manifest.modes, "nuts")
    # An older export does not list the warning on units.
    notes = dict.fromkeys([*unit_warnings(data, manifest.model), *manifest.warnings])
    return checked(Fit(record_of(replace(outcome, notes=tuple(notes)))))


def _read_run(
    folder: Path, manifest: Manifest, run: ExportedPosterior, data: Data, files: Paths | None = None
) -> RawDraws:
    program, stan_data = _unedited_inputs(folder, run)
    chains = [read_chain(path) for path in _chain_files(folder, run, files)]
    engine = EmbeddedEngine(program, stan_data)
    for chain in chains:
        if not _comes_from(engine, chain):
            raise InputError(
                f"{chain.path} does not hold draws of {program.path} with this export's data: it "
                "is from another model, or from an earlier export. Move it away, and run the "
                f"commands in {folder / 'README.md'}."
            )
    is_own = manifest.settings.program is not None
    return Decoder(data, manifest.model, program, stan_data, is_own).decode(join_chains(chains))


def _unedited_inputs(folder: Path, run: ExportedPosterior) -> tuple[Program, dict[str, Any]]:
    program, data_file = read_program(folder / run.program), folder / run.folder / "data.json"
    if program_digest(program.code) != run.program_digest:
        raise InputError(
            f"{program.path} was changed after the export, whose coordinates may not suit the "
            "change. Export the changed program (program=, or --program), and run that."
        )
    try:
        stan_data = json.loads(data_file.read_bytes())
    except (OSError, ValueError):
        stan_data = None
    if digest(stan_data) != run.data_digest:
        raise InputError(
            f"{data_file} is missing, or was changed after the export, so the fit would "
            "misdescribe its data or priors. Export again, with the settings that you want."
        )
    return program, stan_data


def _chain_files(folder: Path, run: ExportedPosterior, files: Paths | None) -> list[Path]:
    if files is None:
        found = (path for path in (folder / run.folder).glob("*.csv") if path.is_file())
        # Shorter names first, so that chain 10 follows chain 9.
        paths = sorted(filter(is_stan_output, found), key=lambda path: (len(path.name), path.name))
    else:
        paths = [Path(files)] if isinstance(files, str | os.PathLike) else list(map(Path, files))
    if not paths:
        raise InputError(
            f"there is no CSV file from CmdStan in {folder / run.folder}. Run the commands in "
            f"{folder / 'README.md'}, or copy the chains' files there."
        )
    return paths


def _comes_from(engine: EmbeddedEngine, chain: ChainFile) -> bool:
    """Whether the file's log densities are this model's. Column names cannot tell data apart."""
    rows = chain.table[latent_indices(len(chain.table), _DRAWS_CHECKED)]
    try:
        output = as_output(chain.columns, rows[None])
        points = [output.point(engine.parameters, 0, draw) for draw in range(len(rows))]
    except (KeyError, ValueError):
        return False
    gaps, rounding = [], 0.0
    for point, written in zip(points, output.stats["lp__"][0], strict=True):
        try:
            position = engine.unconstrain(point)
        except ValueError:
            continue  # Rounding can put a draw of the right model just outside its bounds.
        density, gradient = engine.log_density(position)
        if np.isfinite(density):
            gaps.append(density - written)
            rounding = max(rounding, abs(written) + np.abs(gradient) @ (1 + np.abs(position)))
    tolerance = _LEAST_TOLERANCE + rounding * 10.0 ** (1 - chain.significant_figures)
    # Versions of Stan may leave out different constants, so only the changes are compared.
    return 2 * len(gaps) > len(rows) and bool(np.ptp(gaps) <= tolerance)


def _check_equal_sizes(folder: Path, runs: list[ExportedPosterior], parts: list[RawDraws]) -> None:
    sizes = [f"{part.n_chains} chains of {part.n_draws:,} draws" for part in parts]
    for run, size in zip(runs, sizes, strict=True):
        if size != sizes[0]:
            raise InputError(
                f"{folder / run.folder} has {size}, and {folder / runs[0].folder} has {sizes[0]}. "
                "Pooled trees weigh the same, so run the same commands for each."
            )
