"""CmdStan's draws of an export, checked against it and turned into a fit."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..analysis import checked, warn_about
from ..base.findings import Finding, without_kinds
from ..data import Data
from ..errors import InputError
from ..fits import Fit
from ..inference.draws import RawDraws
from ..inference.pool import pool_draws
from ..inference.stan.csv_files import chain_files, read_chain
from ..inference.stan.finished_runs import decode_chains
from ..inference.stan.source import Program, read_program
from ..inference.units import unit_findings
from ..inference.verdict import conclude
from ..model import Term
from ..results.assembly import record_of
from ..storage.manifest import ExportedPosterior, Manifest, digest, program_digest, read_manifest

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def from_cmdstan(
    folder: str | os.PathLike[str], files: Paths | None = None, *, terms: Sequence[Term] = ()
) -> Fit:
    """The fit that CmdStan's CSV files make, for a model that `export_stan` wrote.

    As with `fit`, one that has not converged is returned too, with a `ConvergenceWarning`.

    Args:
        folder: The export.
        files: The chains' files, one per chain, or the `CmdStanMCMC` that has them. By default, all
            CmdStan's files of draws in the folder.
        terms: Any terms of your own that the export was made with.

    Raises:
        InputError: If a file is cut short, or holds draws of another program or other data.

    Examples:
        Once `sh exported/run.sh` has sampled an export:

        >>> import pystanpfa as pfa
        >>> fit = pfa.from_cmdstan("exported")  # doctest: +SKIP
    """
    result = read_export(folder, files, terms)
    warn_about(result)
    return result


def read_export(
    folder: str | os.PathLike[str], files: Paths | None = None, terms: Sequence[Term] = ()
) -> Fit:
    """`from_cmdstan`, with no Python warning."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    data = manifest.data
    manifest = replace(manifest, model=manifest.model.restored(terms, data))
    runs = manifest.runs
    if len(runs) == 1:
        raw, found = _read_run(folder, manifest, runs[0], data, files)
    elif files is not None:
        raise InputError(
            f"{folder} pools {len(runs):,} trees. Put each tree's CSV files in its own folder, "
            "and leave out files=."
        )
    else:
        read = [_read_run(folder, manifest, x, data.with_tree(i)) for i, x in enumerate(runs)]
        parts = [raw for raw, _ in read]
        found = [finding for _, findings in read for finding in findings]
        _check_equal_sizes(folder, runs, parts)
        raw = pool_draws(parts)
    settings = replace(manifest.settings, chains=raw.n_chains, draws=raw.n_draws)
    if settings.program is not None:
        settings = replace(settings, program=folder / runs[0].program)
    outcome = conclude(data, manifest.model, settings, raw, manifest.modes, "nuts")
    return checked(Fit(record_of(outcome, _known_findings(manifest, found))))


def _known_findings(manifest: Manifest, of_draws: list[Finding]) -> list[Finding]:
    """What the export found, and what its draws show. No kind is taken from two sources."""
    findings: list[Finding] = []
    # An older export does not list the findings on units.
    for source in (unit_findings(manifest.data, manifest.model), manifest.findings, of_draws):
        kinds = [finding.kind for finding in findings]
        # Each pooled tree's draws show the same.
        findings += without_kinds(dict.fromkeys(source), *kinds)
    return findings


def _read_run(
    folder: Path, manifest: Manifest, run: ExportedPosterior, data: Data, files: Any = None
) -> tuple[RawDraws, list[Finding]]:
    program, stan_data = _unedited_inputs(folder, run)
    if not (paths := chain_files(folder / run.folder if files is None else files)):
        raise InputError(
            f"there is no CSV file from CmdStan in {folder / run.folder}. Run the commands in "
            f"{folder / 'README.md'}, or copy the chains' files there."
        )

    def foreign(path: Path) -> InputError:
        return InputError(
            f"{path} does not hold draws of {program.path} with this export's data: it "
            "is from another model, or from an earlier export. Move it away, and run the "
            f"commands in {folder / 'README.md'}."
        )

    chains = [read_chain(path) for path in paths]
    is_own = manifest.settings.program is not None
    return decode_chains(
        data, manifest.model, program, stan_data, chains, own_program=is_own, foreign=foreign
    )


def _unedited_inputs(folder: Path, run: ExportedPosterior) -> tuple[Program, dict[str, Any]]:
    program = read_program(folder / run.program)
    data_file = folder / run.folder / "data.json"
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


def _check_equal_sizes(folder: Path, runs: list[ExportedPosterior], parts: list[RawDraws]) -> None:
    sizes = [f"{part.n_chains} chains of {part.n_draws:,} draws" for part in parts]
    for run, size in zip(runs, sizes, strict=True):
        if size != sizes[0]:
            raise InputError(
                f"{folder / run.folder} has {size}, and {folder / runs[0].folder} has {sizes[0]}. "
                "Pooled trees weigh the same, so run the same commands for each."
            )
