"""The steps of a run. Each is kept as it finishes, so that the same command resumes."""

import json
import shutil
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import fit_model
from ..errors import InputError
from ..execution import Store
from ..fits import Fit, read_fit
from ..inference.settings import Settings
from ..io.writers import write_csv
from ..progress import Progress
from ..selection.candidates import describe
from ..selection.cross_validation import cross_validate
from ..selection.plan import Plan, describe_run
from ..selection.result import SCORE_COLUMNS, Selection
from ..storage.run_record import RunRecord
from .console import show, show_notes
from .folder import POSTERIOR, OutputFolder
from .instructions import Instructions
from .keywords import executor_from, load_data, named_files
from .results import display_from, figure_formats, finish, show_result

CONFIG, SCORES = "config.toml", "selection.csv"
# The stored list of the files of a finished run.
_OUTPUTS = "outputs"
_CURE = "Repeat the earlier command, give --out another folder, or add --overwrite to start afresh."


def carry_out(instructions: Instructions) -> int:
    """Do what is left to do of a run, and return the exit status."""
    show_notes(instructions.notes)
    out, flags = instructions.out, instructions.flags
    work = OutputFolder(out).work
    begun = RunRecord(work, out, _CURE).exists()
    # An unfinished run may have been started with --overwrite, over a result that is still there.
    continues = begun and Store(work).get(_OUTPUTS) is None
    with OutputFolder(
        out, overwrite="overwrite" in flags or continues, resume=begun, inputs=instructions.inputs
    ) as folder:
        # All input is checked before anything in the folder changes.
        run = _Run(instructions, folder)
        display = display_from(flags, run.data)
        show_notes(run.data.notes)
        with executor_from(flags) as executor:
            run.claim_folder()
            selection = run.select(executor)
            fit = run.saved_fit() or run.final_fit(selection, executor)
        return run.report(fit, display, selection)


class _Run:
    """One run in its folder. Making it reads the data and checks the plan."""

    def __init__(self, instructions: Instructions, folder: OutputFolder) -> None:
        self.instructions, self.flags, self.folder = instructions, instructions.flags, folder
        self.data = load_data(instructions.traits, instructions.tree, self.flags)
        self.record = RunRecord(folder.work, folder.path, _CURE)
        self.store = Store(folder.work)
        self.final_store = Store(folder.work / "final")
        try:
            self.plan, self.settings = instructions.plan(self.data)
        except InputError as error:
            if instructions.config is None:
                raise
            raise InputError(f"{instructions.config}: {error}") from None

    def claim_folder(self) -> None:
        """Make the folder this run's. --overwrite keeps only this very run, if it is unfinished."""
        overwrite = "overwrite" in self.flags
        if not self.record.exists() or (overwrite and self.store.get(_OUTPUTS)):
            self.folder.discard_work()
        seed = self.folder.claim_work(self.record, self._describe, self.flags, self.settings.seed)
        self.plan, self.settings = self._seeded(seed)

    def _seeded(self, seed: int) -> tuple[Plan, Settings]:
        plan = self.plan.with_seed(seed, self.flags.get("fold_seed"))
        return plan, replace(self.settings, seed=seed)

    def _describe(self, seed: int) -> dict[str, Any]:
        return describe_run(self.data, *self._seeded(seed))

    def write_choice(self, selection: Selection | None, stage: Path) -> None:
        """Write config.toml, and selection.csv once its scores are known."""
        config = self.instructions.config
        if config is None or config.resolve() != (self.folder.path / CONFIG).resolve():
            (stage / CONFIG).write_text(self.instructions.config_text(self.plan), encoding="utf-8")
        if selection:
            write_csv(stage / SCORES, selection.scores)
        elif len(self.plan.candidates) == 1:
            write_csv(stage / SCORES, pd.DataFrame(columns=SCORE_COLUMNS))

    def publish_early(self, selection: Selection | None = None) -> None:
        """Show how far the run has come, unless that would disturb a result that is there."""
        if not (self.folder.path / POSTERIOR).exists():
            with self.folder.publishing() as stage:
                self.write_choice(selection, stage)

    def select(self, executor: Executor | None) -> Selection | None:
        plan = self.plan
        self.publish_early()
        if len(plan.candidates) == 1:
            only = describe(plan.candidates)[0]
            show_notes([f"there is one model, {only}, so it is fitted without cross-validation."])
            return None
        with Progress("quiet" not in self.flags) as progress:
            choice = cross_validate(self.data, plan, progress, executor=executor, store=self.store)
        self.publish_early(choice)
        show(f"{replace(choice, notes=[])!r}\n")
        n_warnings = 0 if choice.converged else 1
        show_notes(choice.notes[:n_warnings], "warning")
        show_notes(choice.notes[n_warnings:])
        return choice

    def saved_fit(self) -> Fit | None:
        """The final fit, if an earlier command of this run got that far."""
        if "overwrite" in self.flags:
            return None
        try:
            fit = read_fit(self.folder.path / POSTERIOR)
        except InputError:
            return None
        return fit if fit.settings.get("run") == self.record.fingerprint else None

    def final_fit(self, selection: Selection | None, executor: Executor | None) -> Fit:
        model = selection.best if selection else self.plan.candidates[0]
        with Progress("quiet" not in self.flags) as progress:
            fit = fit_model(
                self.data, model, self.settings, progress, executor=executor, store=self.final_store
            )
        if selection:
            fit = fit.with_selection(selection.scores, selection.table, selection.notes)
        return fit.with_settings(files=named_files(self.flags), run=self.record.fingerprint)

    def report(self, fit: Fit, display: Mapping[str, Any], selection: Selection | None) -> int:
        """Write the outputs, unless the very same ones are there already."""
        flags, folder = self.flags, self.folder
        wanted = json.dumps([display, figure_formats(flags), "no_report" in flags])
        done = self.store.get(_OUTPUTS)
        if done and done["wanted"] == wanted:
            names = done["files"].tolist()
            if all((folder.path / name).is_file() for name in names):
                show_notes([f"the run in {folder.path} was finished, so its results stay."])
                folder.written = names
                return show_result(fit, folder)
        write_more = partial(self.write_choice, selection)
        status = finish(fit, folder, flags, display, write_more, keep_work=True)
        self.store.put(_OUTPUTS, {"wanted": np.array(wanted), "files": np.array(folder.written)})
        shutil.rmtree(self.final_store.folder, ignore_errors=True)
        return status
