"""The steps of a run. Each is kept as it finishes, so that the same command resumes."""

import json
import shutil
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import fit_model
from ..data import Data
from ..errors import InputError
from ..execution import Store
from ..fits import Fit, read_fit
from ..inference.settings import Settings
from ..io.writers import write_csv
from ..progress import Progress
from ..selection.candidates import describe
from ..selection.cross_validation import cross_validate
from ..selection.fingerprint import describe_run
from ..selection.plan import Plan
from ..selection.result import SCORE_COLUMNS, Selection
from ..storage.run_record import RunRecord
from .console import DONE, NOT_CONVERGED, show, show_notes
from .folder import OutputFolder
from .options import named_files
from .results import POSTERIOR, finish, show_result
from .run_options import Instructions

CONFIG, SCORES = "config.toml", "selection.csv"
# The stored list of the files of a finished run.
_OUTPUTS = "outputs"
_CURE = "Repeat the earlier command, give --out another folder, or add --overwrite to start afresh."


def carry_out(told: Instructions) -> int:
    """Do what is left to do of a run, and return the exit status."""
    show_notes(told.notes)
    work = OutputFolder(told.out).work
    begun = RunRecord(work, told.out, _CURE).exists()
    # An unfinished run may have been started with --overwrite, over a result that is still there.
    replaces = told.output.overwrite or (begun and Store(work).get(_OUTPUTS) is None)
    with OutputFolder(told.out, overwrite=replaces, resume=begun, inputs=told.inputs) as folder:
        run = _Run(told, folder, told.reading.load(told.traits, told.tree))
        # All input is checked before anything in the folder changes.
        plan, settings = run.planned(told.sampling.seed)
        display = told.figures.display(run.data)
        show_notes(run.data.notes)
        with told.sampling.executor() as executor:
            plan, settings = run.claimed(plan, settings)
            selection = run.select(plan, executor)
            fit = run.saved_fit() or run.final_fit(plan, selection, settings, executor)
        return run.report(fit, display, partial(run.write_choice, plan, selection))


class _Run:
    def __init__(self, told: Instructions, folder: OutputFolder, data: Data) -> None:
        self.told, self.folder, self.data = told, folder, data
        self.record = RunRecord(folder.work, folder.path, _CURE)
        self.store = Store(folder.work)
        self.final_store = Store(folder.work / "final")

    def planned(self, seed: int | None) -> tuple[Plan, Settings]:
        try:
            settings = replace(self.told.sampling, seed=seed).settings()
            return self.told.plan(self.data, settings), settings
        except InputError as error:
            if self.told.config is None:
                raise
            raise InputError(f"{self.told.config}: {error}") from None

    def claimed(self, plan: Plan, settings: Settings) -> tuple[Plan, Settings]:
        """Make the folder this run's. --overwrite keeps only this very run, if it is unfinished."""
        overwrite = self.told.output.overwrite
        if self.record.exists() and not (overwrite and self.store.get(_OUTPUTS)):
            try:
                seed = self.told.sampling.seed
                resumed = self.planned(self.record.seed if seed is None else seed)
                show_notes(self.record.claim(describe_run(self.data, *resumed)))
                return resumed
            except InputError:
                if not overwrite:
                    raise
        self.folder.discard_work()
        self.record.claim(describe_run(self.data, plan, settings))
        return plan, settings

    def write_choice(self, plan: Plan, selection: Selection | None, stage: Path) -> None:
        """Write config.toml, and selection.csv once its scores are known."""
        config = self.told.config
        if config is None or config.resolve() != (self.folder.path / CONFIG).resolve():
            (stage / CONFIG).write_text(self.told.config_text(plan), encoding="utf-8")
        if selection:
            write_csv(stage / SCORES, selection.scores)
        elif len(plan.candidates) == 1:
            write_csv(stage / SCORES, pd.DataFrame(columns=SCORE_COLUMNS))

    def publish_early(self, plan: Plan, selection: Selection | None = None) -> None:
        """Show how far the run has come, unless that would disturb a result that is there."""
        if not (self.folder.path / POSTERIOR).exists():
            with self.folder.publishing() as stage:
                self.write_choice(plan, selection, stage)

    def select(self, plan: Plan, executor: Executor | None) -> Selection | None:
        self.publish_early(plan)
        if len(plan.candidates) == 1:
            only = describe(plan.candidates)[0]
            show_notes([f"there is one model, {only}, so it is fitted without cross-validation."])
            return None
        with Progress(not self.told.output.quiet) as progress:
            choice = cross_validate(self.data, plan, progress, executor=executor, store=self.store)
        self.publish_early(plan, choice)
        show(f"{replace(choice, notes=[])!r}\n")
        n_warnings = 0 if choice.converged else 1
        show_notes(choice.notes[:n_warnings], "warning")
        show_notes(choice.notes[n_warnings:])
        return choice

    def saved_fit(self) -> Fit | None:
        """The final fit, if an earlier command of this run got that far."""
        if self.told.output.overwrite:
            return None
        try:
            fit = read_fit(self.folder.path / POSTERIOR)
        except InputError:
            return None
        return fit if fit.settings.get("run") == self.record.fingerprint else None

    def final_fit(
        self, plan: Plan, selection: Selection | None, settings: Settings, executor: Executor | None
    ) -> Fit:
        model = selection.best if selection else plan.candidates[0]
        with Progress(not self.told.output.quiet) as progress:
            fit = fit_model(
                self.data, model, settings, progress, executor=executor, store=self.final_store
            )
        if selection:
            fit = fit.with_selection(selection.scores, selection.table, selection.notes)
        files = named_files(self.told.modelling, self.told.sampling)
        return fit.with_settings(files=files, run=self.record.fingerprint)

    def report(
        self, fit: Fit, display: Mapping[str, Any], write_more: Callable[[Path], None]
    ) -> int:
        """Write the outputs, unless the very same ones are there already."""
        figures, output, folder = self.told.figures, self.told.output, self.folder
        wanted = json.dumps([display, figures.formats, output.no_report])
        done = self.store.get(_OUTPUTS)
        if done and done["wanted"] == wanted:
            names = done["files"].tolist()
            if all((folder.path / name).is_file() for name in names):
                show_notes([f"the run in {folder.path} was finished, so its results stay."])
                folder.written = names
                show_result(fit, folder)
                return DONE if fit.converged else NOT_CONVERGED
        status = finish(fit, folder, figures, output, display, write_more, keep_work=True)
        self.store.put(_OUTPUTS, {"wanted": np.array(wanted), "files": np.array(folder.written)})
        shutil.rmtree(self.final_store.folder, ignore_errors=True)
        return status
