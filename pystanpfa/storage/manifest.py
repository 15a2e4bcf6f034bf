"""export.json: what turns CmdStan's draws back into a fit, with no other file of the user's."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..base.codec import fields_from_json, fields_to_json, refuse_newer
from ..base.findings import Finding
from ..data import Data
from ..errors import InputError
from ..inference.settings import Settings
from ..inference.stan.source import stan_tokens
from ..model import Mode, Model
from .findings import findings_from_json, findings_to_json

FILE_NAME = "export.json"
FORMAT = "pystanpfa export"
FORMAT_VERSION = 3


@dataclass(frozen=True, kw_only=True)
class ExportedPosterior:
    """One posterior for CmdStan to sample: the only one, or that of one pooled tree.

    Attributes:
        folder: Where its data, starts, metric and draws are, from the export's folder.
        program: The name of its Stan file.
        program_digest, data_digest: Checksums of the program and data, which show later edits.
        seed, metric, step_size, chains, draws: The arguments of CmdStan's commands. A step size of
            0 says that nothing was tuned, so CmdStan does the warm-up.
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
    """An export. `files` lists all that it wrote, and `findings` were known before sampling."""

    model: Model
    settings: Settings
    runs: list[ExportedPosterior]
    findings: tuple[Finding, ...]
    files: list[str]
    modes: list[Mode]
    data: Data

    def to_json(self) -> str:
        content = fields_to_json(
            replace(self, model=self.model.stored(self.data)), without=["findings"]
        )
        content["warnings"] = [finding.text for finding in self.findings]
        # A missing cell is stored as null.
        missing_as_none = np.where(self.data.observed, self.data.measured, np.array(None))
        content["data"]["measured"] = missing_as_none.tolist()
        # The earliest format that can hold it, so that older versions open all that they can.
        version = max(self.model.first_format, 2 if self.data.categories else 1)
        heading = {"format": FORMAT, "format_version": version, "pystanpfa": __version__}
        # Older releases refuse a field of the content that they do not know, but ignore any
        # beside it.
        findings = {"findings": _sealed(findings_to_json(self.findings))}
        return json.dumps(heading | _sealed(content) | findings) + "\n"


def digest(value: Any) -> str:
    """A checksum of JSON values that does not depend on how a file lays them out."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _sealed(content: Any) -> dict[str, Any]:
    return {"digest": digest(content), "content": content}


def _unsealed(stored: dict[str, Any]) -> Any:
    if stored["digest"] != digest(stored["content"]):
        raise ValueError("the checksum does not match")
    return stored["content"]


def program_digest(code: str) -> str:
    """A checksum of a program that does not depend on its comments or layout."""
    return digest(stan_tokens(code))


def read_manifest(folder: Path) -> Manifest:
    """The export in this folder."""
    path = folder / FILE_NAME
    version = FORMAT_VERSION
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] == FORMAT:
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                return _manifest(stored)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}). Name the folder that export_stan or "
            "`pystanpfa export-stan` wrote."
        ) from None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        pass
    refuse_newer(path, version, FORMAT_VERSION)
    raise InputError(f"{path} is damaged, or was edited. Copy it again, or export again.")


def _manifest(stored: dict[str, Any]) -> Manifest:
    content = dict(_unsealed(stored))
    beside = _unsealed(stored["findings"]) if "findings" in stored else None
    findings = findings_from_json(content.pop("warnings"), beside)
    return fields_from_json(Manifest, content, findings=findings)
