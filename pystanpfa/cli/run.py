"""A run: its instructions, and its steps. Each is kept as it ends, so the same command resumes."""

import json
import os
import re
import shutil
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import check_fit, fit_model
from ..base.progress import Progress
from ..data import Data
from ..errors import InputError
from ..fits import Fit, read_fit
from ..inference.execution import Store
from ..inference.settings import Settings
from ..io.instructions.config import config_text, read_config
from ..io.writers import write_csv
from ..options import FILE, NUMBERS, READING, SELECTION, by_name
from ..results.rotation import check_rotation
from ..selection.candidates import describe, widest
from ..selection.cross_validation import cross_validate
from ..selection.plan import FOLD_CHAINS, Plan, describe_run, plan_and_settings
from ..selection.result import SCORE_COLUMNS, Selection
from ..storage.run_record import RunRecord
from .console import show, show_notes
from .flags import RUN_GROUPS, Flags, given
from .folder import POSTERIOR, OutputFolder
from .keywords import (
    check_terms_present,
    executor_from,
    fit_keywords,
    keywords_of,
    load_data,
    model_from,
    named_files,
    numbers,
    process_from,
    usual_model,
)
from .results import display_from, figure_formats, finish, show_result, table_options

CONFIG = "config.toml"
SCORES = "selection.csv"
# The stored list of the files of a finished run.
_OUTPUTS = "outputs"
_CURE = "Repeat the earlier command, give --out another folder, or add --overwrite to start afresh."


@dataclass(frozen=True)
class Instructions:
    """All that `run` was told. `notes` are what the user should know about the config file."""

    traits: Path
    tree: Path | None
    out: Path
    flags: Flags
    config: Path | None = None
    notes: tuple[str, ...] = ()

    @property
    def inputs(self) -> list[Path]:
        """The files that are read."""
        files = [self.traits, self.tree, self.config, *self._config_values().values()]
        return [file for file in files if isinstance(file, Path)]

    def plan(self, data: Data) -> tuple[Plan, Settings]:
        """The cross-validation, and the settings of the final fit. Both have been checked."""
        flags = dict(self.flags)
        compared = keywords_of(self.flags, SELECTION)
        # The first value of each option that is compared gives the model that the others vary.
        if "strength" in flags:
            compared["strength"] = numbers("strength", ",".join(flags["strength"]))
            flags["strength"] = compared["strength"][0]
        names = _split(flags.pop("process", ["bm"]))
        compared["process"] = [process_from(flags, name, names) for name in names]
        kinds = _split(flags.pop("model", [usual_model(data, flags)]))
        compared["model"] = [model_from(flags, name, kinds) for name in kinds]
        compared["n_factors"] = _factor_counts(flags.get("factors", []))
        keywords = fit_keywords(flags | {"process": names[0]}, data, names + kinds)
        of_a_fold = {"chains": FOLD_CHAINS, "draws": compared.pop("fold_draws", None)}
        of_a_fold |= {"max_draws": None, "init": None, "program": None, "extra_data": {}}
        plan, settings = plan_and_settings(data, keywords | compared, of_a_fold)
        check_terms_present(flags, plan.candidates)
        if len(plan.candidates) > 1:
            if settings.init or settings.program:
                raise InputError(
                    "--init and --program describe one model, so no others can be compared with "
                    "it. Drop them, or name that model with --factors."
                )
            plan.check(data)
        for model in plan.candidates:
            check_fit(data, model, settings)
        check_rotation(flags.get("rotate", "svd"), data, widest(plan.candidates))
        return plan, settings

    def config_text(self, plan: Plan) -> str:
        """The config.toml that repeats this run, with the defaults of the choice spelled out."""
        models = plan.candidates
        prior = widest(plan.candidates).prior
        # Only some models and processes are tried with no factor, so one of those sets the lists.
        first = min(models, key=lambda model: model.n_factors)
        alike = [x for x in models if (x.process, x.name) == (first.process, first.name)]

        def listing(items: list[Any]) -> list[Any]:
            return items if "paired" in self.flags else list(dict.fromkeys(items))

        values: dict[str, Any] = {
            "traits": self.traits,
            **given({"tree": self.tree, "sequences": self.flags.get("sequences")}),
            "out": self.out,
            "prior": prior.name,
            "factors": listing([model.n_factors for model in alike]),
            "process": list(dict.fromkeys(model.process.name for model in models)),
            "statistic": plan.statistic,
            "folds": plan.folds,
            "seed": plan.settings.seed,
        }
        if any(model.learns_factors for model in models):
            # Any list would be given to that model too.
            del values["factors"]
        if prior.strength_in_use is not None:
            values["strength"] = listing(
                [
                    x.prior.strength_in_use or prior.strength_in_use
                    for x in alike
                    if x.n_factors or "paired" in self.flags
                ]
            )
        rest = {key: value for key, value in self._config_values().items() if key not in values}
        return config_text(values | rest, self.out)

    def _config_values(self) -> dict[str, Any]:
        """The flags that bear on the result, as a config file holds them."""
        kept = [x.name for x in by_name(READING, *RUN_GROUPS).values() if not x.incidental]
        values = {name: self.flags[name] for name in kept if name in self.flags}
        return values | given({"groups": _groups_file(values.get("groups"), Path())})


def gather(inputs: list[Path], out: Path | None, flags: Flags) -> Instructions:
    """The instructions of `run TRAITS TREE`, `run TRAITS --sequences FILE` or `run CONFIG`."""
    is_table = "sequences" in flags and inputs[0].suffix.lower() not in (".toml", ".xml")
    config = inputs[0] if len(inputs) == 1 and not is_table else None
    if len(inputs) > 2 or (config and _looks_like_data(config)):
        raise InputError(
            "give a table and a tree (pystanpfa run TRAITS TREE --out DIR), a table and "
            "--sequences FILE, or one config file (pystanpfa run CONFIG)."
        )
    named = dict(zip(("traits", "tree"), inputs, strict=False))
    values, notes = _read(config, flags) if config else (named, ())
    traits = values.pop("traits")
    tree = values.pop("tree", None)
    out_in_file = values.pop("out", None)
    if not (out := out or out_in_file):
        raise InputError("there is no folder to write to. Add --out DIR.")
    return Instructions(traits, tree, out, {**values, **flags}, config, notes)


def config_kinds() -> dict[str, type]:
    """The keys of a config file, with their types."""
    kinds: dict[str, type] = {"traits": Path, "tree": Path, "out": Path}
    for name, option in by_name(*RUN_GROUPS).items():
        kinds[name] = list if option.kind is NUMBERS else option.kind.type
    return kinds


def _read(config: Path, flags: Flags) -> tuple[dict[str, Any], tuple[str, ...]]:
    """A config file's values, in the form that flags would give them, and its notes."""
    read, notes = read_config(config, config_kinds())
    values = given(read)
    if "traits" not in values:
        raise InputError(f'{config} names no traits file. Add a line such as traits = "FILE".')
    if not {"tree", "sequences"} & {*values, *flags}:
        raise InputError(
            f'{config} names no tree file. Add a line such as tree = "FILE", or sequences = "FILE" '
            "to infer the tree."
        )
    if flags.get("tree_prior", "coalescent") != "coalescent":
        values.pop("population_size", None)  # It belongs to the prior that the flag replaces.
    for key, option in by_name(*RUN_GROUPS).items():
        if key not in values:
            continue
        if not option.in_config:
            raise InputError(
                f"{config}: {key} cannot be set in a file. Remove it, and add --{key} to the "
                "command."
            )
        if option.kind is NUMBERS:
            values[key] = ",".join(values[key])
        elif option.kind is FILE:
            values[key] = Path(values[key])
    if beside := _groups_file(values.get("groups"), config.parent):
        values["groups"] = str(beside)
    return values, tuple(notes)


def _groups_file(groups: str | None, folder: Path) -> Path | None:
    """FILE or FILE:COLUMN as a path from `folder`. None where `groups` names a column."""
    if groups and any(os.path.isfile(folder / x) for x in (groups, groups.rpartition(":")[0])):
        return folder / groups
    return None


def _looks_like_data(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".nex", ".nwk", ".tre", ".trees")


def _split(values: list[str]) -> list[str]:
    return [part.strip() for value in values for part in value.split(",")]


def _factor_counts(values: list[str]) -> list[int] | None:
    counts: list[int] = []
    for part in _split(values):
        span = re.fullmatch(r"(\d{1,4})(?: *(?:-|:|\.\.) *(\d{1,4}))?", part)
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise InputError(
                f'"{part}" is not a number of factors. Give whole numbers, as 2,4 or as 1-8.'
            )
        counts += range(int(span[1]), int(span[2] or span[1]) + 1)
    return counts or None


def carry_out(instructions: Instructions) -> int:
    """Do what is left to do of a run, and return the exit status."""
    show_notes(instructions.notes)
    out = instructions.out
    flags = instructions.flags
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
        self.instructions = instructions
        self.flags = instructions.flags
        self.folder = folder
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
        self.data, seed = self.folder.claim_work(
            self.record, self._describe, self.flags, self.data, self.settings.seed
        )
        self.plan, self.settings = self._seeded(seed)
        if self.data.has_plain_levels:
            # The folder may have asked for this, and config.toml must repeat what is done.
            self.instructions = replace(
                self.instructions, flags={**self.flags, "plain_levels": True}
            )

    def _seeded(self, seed: int) -> tuple[Plan, Settings]:
        plan = self.plan.with_seed(seed, self.flags.get("fold_seed"))
        return plan, replace(self.settings, seed=seed)

    def _describe(self, data: Data, seed: int) -> dict[str, Any]:
        return describe_run(data, *self._seeded(seed))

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
        notes = list(choice.notes)
        if unconverged := choice._convergence_finding():
            show_notes([unconverged.text], "warning")
            notes.remove(unconverged.text)
        show_notes(notes)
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
        flags = self.flags
        folder = self.folder
        # Later options count only where they are given, so that older folders stay finished.
        later = list(filter(None, [flags.get("rotate"), table_options(flags)]))
        wanted = json.dumps([display, figure_formats(flags), "no_report" in flags, *later])
        done = self.store.get(_OUTPUTS)
        if done and done["wanted"] == wanted:
            names = done["files"].tolist()
            if all((folder.path / name).is_file() for name in names):
                show_notes([f"the run in {folder.path} was finished, so its results stay."])
                folder.written = names
                return show_result(fit._advised(), folder)
        write_more = partial(self.write_choice, selection)
        status = finish(fit, folder, flags, display, write_more, keep_work=True)
        self.store.put(_OUTPUTS, {"wanted": np.array(wanted), "files": np.array(folder.written)})
        shutil.rmtree(self.final_store.folder, ignore_errors=True)
        return status
