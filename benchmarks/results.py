"""Stored results: one small file each, so that a stopped benchmark goes on where it was."""

from __future__ import annotations

import json
import platform
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from pystanpfa.base.files import atomic_path
from pystanpfa.errors import InputError
from pystanpfa.inference.settings import available_cores

FORMAT_VERSION = 1
DEFAULT_FOLDER = Path(__file__).parent / "results"

Record = dict[str, Any]


@dataclass(frozen=True)
class Results:
    """A folder of JSON records, by kind and name. A record may have arrays beside it."""

    folder: Path = DEFAULT_FOLDER

    def get(self, kind: str, name: str) -> Record | None:
        path = self.folder / kind / f"{name}.json"
        if not path.exists():
            return None
        record: Record = json.loads(path.read_text(encoding="utf-8"))
        if record.get("format_version") != FORMAT_VERSION:
            raise InputError(f"{path} is from another version of the benchmark. Delete it.")
        return record

    def arrays(self, kind: str, name: str) -> dict[str, Any]:
        with np.load(self.folder / kind / f"{name}.npz") as stored:
            return dict(stored)

    def put(self, kind: str, name: str, record: Record, **arrays: Any) -> Record:
        """Store the record last: it is what marks the result as complete."""
        (self.folder / kind).mkdir(parents=True, exist_ok=True)
        if arrays:
            with atomic_path(self.folder / kind / f"{name}.npz") as path, path.open("wb") as file:
                np.savez(file, **arrays)
        stamp = {"format_version": FORMAT_VERSION, "date": str(date.today()), "machine": machine()}
        with atomic_path(self.folder / kind / f"{name}.json") as path:
            path.write_text(json.dumps(record | stamp, indent=1), encoding="utf-8")
        return record | stamp


def machine() -> str:
    """The processor, the cores and the system."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    return f"{processor}, {available_cores()} cores, {platform.system()}"
