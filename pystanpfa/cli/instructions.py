"""The instructions of a run: its flags, over those of a config file."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..analysis import check_fit
from ..data import Data
from ..errors import InputError
from ..inference.settings import Settings
from ..io.config import config_text, read_config
from ..options import FILE, NUMBERS, READING, SELECTION, by_name
from ..selection.plan import FOLD_CHAINS, Plan, plan_and_settings
from .flags import RUN_GROUPS, Flags, given
from .keywords import fit_keywords, keywords_of, numbers, process_from


@dataclass(frozen=True)
class Instructions:
    """All that `run` was told. `notes` are what the user should know about the config file."""

    traits: Path
    tree: Path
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
        flags, compared = dict(self.flags), keywords_of(self.flags, SELECTION)
        # The first value of each option that is compared gives the model that the others vary.
        if "strength" in flags:
            compared["strength"] = numbers("strength", ",".join(flags["strength"]))
            flags["strength"] = compared["strength"][0]
        names = _split(flags.pop("process", ["bm"]))
        compared["process"] = [process_from(flags, name, names) for name in names]
        compared["n_factors"] = _factor_counts(flags.get("factors", []))
        keywords = fit_keywords(flags | {"process": names[0]}, data, names)
        of_a_fold = {"chains": FOLD_CHAINS, "draws": compared.pop("fold_draws", None)}
        of_a_fold |= {"max_draws": None, "init": None, "program": None, "extra_data": {}}
        plan, settings = plan_and_settings(data, keywords | compared, of_a_fold)
        if len(plan.candidates) > 1:
            if settings.init or settings.program:
                raise InputError(
                    "--init and --program describe one model, so no others can be compared with "
                    "it. Drop them, or name that model with --factors."
                )
            plan.check(data)
        for model in plan.candidates:
            check_fit(data, model, settings)
        return plan, settings

    def config_text(self, plan: Plan) -> str:
        """The config.toml that repeats this run, with the defaults of the choice spelled out."""
        models, prior = plan.candidates, plan.candidates[0].prior
        alike = [model for model in models if model.process == models[0].process]

        def listing(items: list[Any]) -> list[Any]:
            return items if "paired" in self.flags else list(dict.fromkeys(items))

        values: dict[str, Any] = {
            "traits": self.traits,
            "tree": self.tree,
            "out": self.out,
            "prior": prior.name,
            "factors": listing([model.n_factors for model in alike]),
            "process": list(dict.fromkeys(model.process.name for model in models)),
            "statistic": plan.statistic,
            "folds": plan.folds,
            "seed": plan.settings.seed,
        }
        if prior.strength_in_use is not None:
            values["strength"] = listing([model.prior.strength_in_use for model in alike])
        rest = {key: value for key, value in self._config_values().items() if key not in values}
        return config_text(values | rest, self.out)

    def _config_values(self) -> dict[str, Any]:
        """The flags that bear on the result, as a config file holds them."""
        kept = [x.name for x in by_name(READING, *RUN_GROUPS).values() if not x.incidental]
        values = {name: self.flags[name] for name in kept if name in self.flags}
        return values | given({"groups": _groups_file(values.get("groups"), Path())})


def gather(inputs: list[Path], out: Path | None, flags: Flags) -> Instructions:
    """The instructions of `run TRAITS TREE` or `run CONFIG`."""
    if len(inputs) > 2 or (len(inputs) == 1 and _looks_like_data(inputs[0])):
        raise InputError(
            "give a table and a tree (pystanpfa run TRAITS TREE --out DIR), or one config file "
            "(pystanpfa run CONFIG)."
        )
    config = inputs[0] if len(inputs) == 1 else None
    values, notes = _read(config) if config else ({"traits": inputs[0], "tree": inputs[1]}, ())
    traits, tree, out_in_file = values.pop("traits"), values.pop("tree"), values.pop("out", None)
    if not (out := out or out_in_file):
        raise InputError("there is no folder to write to. Add --out DIR.")
    return Instructions(traits, tree, out, {**values, **flags}, config, notes)


def config_kinds() -> dict[str, type]:
    """The keys of a config file, with their types."""
    kinds: dict[str, type] = {"traits": Path, "tree": Path, "out": Path}
    for name, option in by_name(*RUN_GROUPS).items():
        kinds[name] = list if option.kind is NUMBERS else option.kind.type
    return kinds


def _read(config: Path) -> tuple[dict[str, Any], tuple[str, ...]]:
    """A config file's values, in the form that flags would give them, and its notes."""
    read, notes = read_config(config, config_kinds())
    values = given(read)
    for key in ("traits", "tree"):
        if key not in values:
            raise InputError(f'{config} names no {key} file. Add a line such as {key} = "FILE".')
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
