"""The instructions of a run: its flags, over those of a config file."""

import os
import re
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args, get_origin, get_type_hints

from ..errors import InputError
from .flags import flag, given, numbers
from .options import FigureFlags, ModelFlags, OutputFlags, ReadingFlags, SamplerFlags

if TYPE_CHECKING:
    from ..data import Data
    from ..inference.settings import Settings
    from ..selection.plan import Plan

_CHOOSE = "Choosing the model"
# A config file may have come from someone else, so it can neither destroy a result nor connect.
_COMMAND_LINE_ONLY = ("overwrite", "scheduler")
_NOT_RECORDED = (*_COMMAND_LINE_ONLY, "jobs", "quiet")
_NUMBER_LISTS = ("shapes", "rates")


@dataclass(frozen=True)
class SelectionFlags:
    """What is compared, and how."""

    factors: Annotated[
        list[str] | None,
        flag(_CHOOSE, "K,...", "Numbers of factors, as 2,4 or 1-8.", default="1-5; shrinkage: 5"),
    ] = None
    strength: Annotated[
        list[str] | None, flag(_CHOOSE, "X,...", "Shrinkage strengths.", default="five, 10 to 1000")
    ] = None
    process: Annotated[
        list[str] | None, flag(_CHOOSE, "NAME,...", "Any of bm, ou, eb and lambda.", default="bm")
    ] = None
    paired: Annotated[
        bool, flag(_CHOOSE, "", "Pair the factors with the strengths, in order.", "--paired")
    ] = False
    statistic: Annotated[str | None, flag(_CHOOSE, "NAME", "clpd or mse.", default="clpd")] = None
    folds: Annotated[int | None, flag(_CHOOSE, "N", "The number of folds.", default="5")] = None
    fold_seed: Annotated[
        int | None, flag(_CHOOSE, "N", "Fixes the folds alone.", default="the seed")
    ] = None
    fold_draws: Annotated[
        int | None,
        flag(_CHOOSE, "N", "Exact draws per chain of a fold.", default="until its score is known"),
    ] = None
    trees_per_fold: Annotated[
        int | None, flag(_CHOOSE, "N", "Trees of a pooled sample for each fold.", default="4")
    ] = None


@dataclass(frozen=True)
class Instructions:
    """All that `run` was told."""

    traits: Path
    tree: Path
    out: Path
    choosing: SelectionFlags
    reading: ReadingFlags
    modelling: ModelFlags
    sampling: SamplerFlags
    figures: FigureFlags
    output: OutputFlags
    config: Path | None = None
    notes: tuple[str, ...] = ()

    @property
    def inputs(self) -> list[Path]:
        """The files that are read."""
        files = [*self.values().values(), self.config]
        return [file for file in files if isinstance(file, Path)]

    def plan(self, data: "Data", settings: "Settings") -> "Plan":
        """The cross-validation that goes before a final fit with these settings."""
        from ..analysis import check_fit
        from ..selection.candidates import list_candidates
        from ..selection.plan import FOLD_CHAINS, Plan

        flags = self.choosing
        strengths = numbers("--strength", ",".join(flags.strength) if flags.strength else None)
        modelling = replace(self.modelling, strength=strengths[0] if strengths else None)
        names = tuple(_split(flags.process)) or ("bm",)
        processes = [replace(modelling, process=name).factor_process(names) for name in names]
        base = replace(modelling, process=names[0]).model(
            1, data, self.sampling.program, among=names, check=False
        )
        counts = _factor_counts(flags.factors)
        candidates = list_candidates(data, base, counts, strengths, processes, paired=flags.paired)
        if len(candidates) > 1 and (settings.init or settings.program):
            raise InputError(
                "--init and --program describe one model, so no others can be compared with it. "
                "Drop them, or name that model with --factors."
            )
        of_a_fold = replace(
            settings,
            chains=FOLD_CHAINS,
            draws=flags.fold_draws,
            max_draws=None,
            init=None,
            program=None,
            extra_data={},
        )
        plan = Plan(
            candidates=candidates,
            settings=of_a_fold,
            **given(
                statistic=flags.statistic,
                folds=flags.folds,
                fold_seed=flags.fold_seed,
                trees_per_fold=flags.trees_per_fold,
            ),
        )
        if len(candidates) > 1:
            plan.check(data)
        for model in candidates:
            check_fit(data, model, settings)
        return plan

    def values(self) -> dict[str, Any]:
        """What was given, under the keys of a config file."""
        values: dict[str, Any] = {"traits": self.traits, "tree": self.tree}
        for group in (self.reading, self.choosing, self.modelling, self.sampling, self.figures):
            values |= _given(group)
        if self.figures.labels is not None:
            values["labels"] = Path(self.figures.labels)
        if groups := _groups_file(self.figures.groups, Path()):
            values["groups"] = groups
        return values | _given(self.output)

    def config_text(self, plan: "Plan") -> str:
        """The config.toml that repeats this run, with the defaults of the choice spelled out."""
        from ..io.config import config_text

        models, prior = plan.candidates, plan.candidates[0].prior
        alike = [model for model in models if model.process == models[0].process]

        def listing(items: list[Any]) -> list[Any]:
            return items if self.choosing.paired else list(dict.fromkeys(items))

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
        rest = {k: v for k, v in self.values().items() if k not in (*values, *_NOT_RECORDED)}
        return config_text(values | rest, self.out)


def gather(inputs: list[Path], out: Path | None, *groups: Any) -> Instructions:
    """The instructions of `run TRAITS TREE` or `run CONFIG`, given its groups of flags."""
    if len(inputs) > 2 or (len(inputs) == 1 and _looks_like_data(inputs[0])):
        raise InputError(
            "give a table and a tree (pystanpfa run TRAITS TREE --out DIR), or one config file "
            "(pystanpfa run CONFIG)."
        )
    config = inputs[0] if len(inputs) == 1 else None
    files = {"traits": inputs[0], "tree": inputs[-1]}
    values, notes = _read(config, groups) if config else (files, ())
    if not (out := out or values.get("out")):
        raise InputError("there is no folder to write to. Add --out DIR.")
    merged = []
    for group in groups:
        from_file = {
            item.name: values.pop(item.name) for item in fields(group) if item.name in values
        }
        merged.append(replace(group, **(from_file | _given(group))))
    choosing, reading, modelling, sampling, figures, output = merged
    return Instructions(
        values["traits"], values["tree"], out,
        choosing, reading, modelling, sampling, figures, output, config, notes,
    )  # fmt: skip


def config_kinds(groups: tuple[Any, ...]) -> dict[str, type]:
    """The keys of a config file, with their types. The first group to have a name decides."""
    kinds: dict[str, type] = {"traits": Path, "tree": Path, "out": Path, "labels": Path}
    kinds |= dict.fromkeys(_NUMBER_LISTS, list)
    for group in groups:
        for name, hint in get_type_hints(type(group)).items():
            kind = get_args(hint)[0] if get_args(hint) else hint
            kinds.setdefault(name, get_origin(kind) or kind)
    return kinds


def _read(config: Path, groups: tuple[Any, ...]) -> tuple[dict[str, Any], tuple[str, ...]]:
    from ..io.config import read_config

    read = read_config(config, config_kinds(groups))
    values = dict(read.values)
    for key in ("traits", "tree"):
        if key not in values:
            raise InputError(f'{config} names no {key} file. Add a line such as {key} = "FILE".')
    for key in _COMMAND_LINE_ONLY:
        if values.get(key):
            raise InputError(
                f"{config}: {key} cannot be set in a file. Remove it, and add --{key} to the "
                "command."
            )
    values |= {key: ",".join(values[key]) for key in _NUMBER_LISTS if key in values}
    if "labels" in values:
        values["labels"] = str(values["labels"])
    if beside := _groups_file(values.get("groups"), config.parent):
        values["groups"] = str(beside)
    return values, read.notes


def _groups_file(groups: str | None, folder: Path) -> Path | None:
    """FILE or FILE:COLUMN as a path from `folder`. None where `groups` names a column."""
    if groups and any(os.path.isfile(folder / x) for x in (groups, groups.rpartition(":")[0])):
        return folder / groups
    return None


def _given(group: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(group).items()
        if value is not None and value is not False and value != []
    }


def _looks_like_data(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".nex", ".nwk", ".tre", ".trees")


def _split(values: list[str] | None) -> list[str]:
    return [part.strip() for value in values or () for part in value.split(",")]


def _factor_counts(values: list[str] | None) -> list[int] | None:
    counts: list[int] = []
    for part in _split(values):
        span = re.fullmatch(r"(\d{1,4})(?: *(?:-|:|\.\.) *(\d{1,4}))?", part)
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise InputError(
                f'"{part}" is not a number of factors. Give whole numbers, as 2,4 or as 1-8.'
            )
        counts += range(int(span[1]), int(span[2] or span[1]) + 1)
    return counts or None
