"""export.json: what turns CmdStan's draws back into a fit, with no other file of the user's."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..data import Data, Trait
from ..errors import InputError
from ..inference.draws import Mode
from ..inference.settings import Settings
from ..inference.stan.user_program import stan_tokens
from ..model import Model
from ..tree import Tree
from .json_values import to_json_values

FILE_NAME = "export.json"
FORMAT = "pystanpfa export"
FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Run:
    """One posterior for CmdStan to sample: the only one, or that of one pooled tree.

    Attributes:
        folder: Where its data, starts, metric and draws are, from the export's folder.
        program: The name of its Stan file.
        program_digest, data_digest: Of what was written, to notice later edits.
        seed, metric, step_size, chains, draws: For the commands.
    """

    folder: str
    program: str
    program_digest: str
    data_digest: str
    seed: int
    metric: str
    step_size: float
    chains: int
    draws: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Manifest:
    """An export. `files` lists all that it wrote, and `warnings` are those known beforehand."""

    data: Data
    model: Model
    settings: Settings
    modes: list[Mode]
    runs: list[Run]
    warnings: tuple[str, ...]
    files: list[str]

    def to_json(self) -> str:
        measured = self.data.measured.astype(object)
        measured[~self.data.observed] = None
        data = {item.name: getattr(self.data, item.name) for item in fields(Data)} | {
            "measured": measured,
            "traits": map(asdict, self.data.traits),
            "trees": map(asdict, self.data.trees),
            "source_trees": map(asdict, self.data.source_trees),
        }
        content = to_json_values(
            {
                "model": self.model.to_dict(),
                "settings": {x.name: getattr(self.settings, x.name) for x in fields(Settings)},
                "runs": map(asdict, self.runs),
                "warnings": self.warnings,
                "files": self.files,
                "modes": map(asdict, self.modes),
                "data": data,
            }
        )
        heading = {"format": FORMAT, "format_version": FORMAT_VERSION, "pystanpfa": __version__}
        return json.dumps(heading | {"digest": digest(content), "content": content}) + "\n"


def digest(value: Any) -> str:
    """A checksum of JSON values that does not depend on how a file lays them out."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def program_digest(code: str) -> str:
    """A checksum of a program that does not depend on its comments or layout."""
    return digest(stan_tokens(code))


def read_manifest(folder: Path) -> Manifest:
    """The export in this folder."""
    path = folder / FILE_NAME
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError
        is_newer = stored["format_version"] > FORMAT_VERSION
        if not is_newer and stored["digest"] == digest(stored["content"]):
            return _restored(stored["content"])
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}). Name the folder that export_stan or "
            "`pystanpfa export-stan` wrote."
        ) from None
    except (ValueError, KeyError, TypeError, RecursionError):
        is_newer = False
    if is_newer:
        raise InputError(
            f"{path} was written by a newer pystanpfa, in format {stored['format_version']}; "
            f"version {__version__} reads formats up to {FORMAT_VERSION}. Upgrade pystanpfa."
        )
    raise InputError(f"{path} is damaged, or was edited. Copy it again, or export again.")


def _restored(content: Mapping[str, Any]) -> Manifest:
    return Manifest(
        data=_data(content["data"]),
        model=Model.from_dict(content["model"]),
        settings=Settings(**content["settings"]),
        modes=[_mode(mode) for mode in content["modes"]],
        runs=[Run(**run) for run in content["runs"]],
        warnings=tuple(content["warnings"]),
        files=content["files"],
    )


def _data(stored: Mapping[str, Any]) -> Data:
    def trees(name: str) -> tuple[Tree, ...]:
        return tuple(Tree(**x | {"tip_names": tuple(x["tip_names"])}) for x in stored[name])

    return Data(
        np.array(stored["measured"], dtype=np.float64),
        tuple(Trait(**trait | {"levels": tuple(trait["levels"])}) for trait in stored["traits"]),
        trees("trees"),
        trees("source_trees"),
        stored["standardize"],
        tuple(stored["notes"]),
        {name: tuple(column) for name, column in stored["annotations"].items()},
        stored["source"],
    )


def _mode(stored: dict[str, Any]) -> Mode:
    arrays = {
        name: np.array(stored[name], float) for name in ("loadings", "precision", "cutpoints")
    }
    numbers = {name: float(stored[name]) for name in ("process_value", "log_density")}
    parts: dict[str, Any] = {**stored, **arrays, **numbers}
    return Mode(**parts)
