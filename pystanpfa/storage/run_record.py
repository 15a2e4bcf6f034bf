"""What a folder of finished fits was made from, so that only the same run goes on with it."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..base.codec import refuse_newer
from ..base.files import PARTIAL_SUFFIX, atomic_path, locked
from ..data import Data
from ..errors import InputError, listed
from ..model import Model
from ..model.presets import PAPER, PRESETS
from ..model.specification import FORMAT_WITH_TERMS
from ..options import FITTING, READING, SELECTION, by_name

FORMAT_VERSION = 3
# The entry of a run whose categorical columns have thresholds.
CATEGORIES = "the categorical columns"
SEQUENCES = "the sequences"
_TERMS = "the terms of your own"
_SWITCHES = ("shared_noise", "branch_rates", "learns_factors")
# A record has these entries only where a model needs them, and no earlier format knows them.
_SINCE_FORMAT_3 = {
    _TERMS,
    *_SWITCHES,
    "model.noise_wishart_scale",
    "model.clade_rate_scale",
    "model.branch_rate_scale",
    "model.most_rate_sd",
}
_NAME = "run.json"
_DIGEST = "sha256:"


class RunRecord:
    """The description of a run, kept beside its fits.

    Args:
        folder: Where the fits are kept.
        shown: The folder as the user knows it.
        cure: What the user can do about a folder that belongs to another run.
    """

    def __init__(self, folder: Path, shown: Path, cure: str) -> None:
        self._path = folder / _NAME
        self._shown = shown
        self._cure = cure

    def exists(self) -> bool:
        return self._path.is_file()

    @property
    def seed(self) -> int | None:
        """The earlier run's seed, which a command that names none goes on with."""
        return self._read()["run"].get("seed") if self.exists() else None

    @property
    def fingerprint(self) -> str:
        """The same for two records only if they describe the same run."""
        return digest(json.dumps(self._read()["run"], sort_keys=True))

    def data_as_begun(self, data: Data) -> tuple[Data, list[str]]:
        """The data to go on with, and notes. A run begun with plain levels keeps them."""
        if not data.categories or not self.exists() or CATEGORIES in self._read()["run"]:
            return data, []
        return data.with_plain_levels(), [
            f"{self._shown} was begun with the levels of {listed(data.categories)} as unrelated "
            "binary traits, so it keeps that model and its folds. To give the levels thresholds, "
            "which is better, start again in another folder."
        ]

    def claim(self, run: Mapping[str, Any]) -> list[str]:
        """Record this run, or check that it is the one recorded. Returns notes for the user."""
        run = json.loads(json.dumps(run, default=lambda value: np.asarray(value).tolist()))
        for leftover in self._path.parent.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        if not self.exists():
            version = _format_version(run)
            record = {"format_version": version, "pystanpfa": __version__, "run": run}
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(self._path) as partial:
                partial.write_text(json.dumps(record, indent=1), encoding="utf-8")
            return []
        earlier = self._read()
        if differences := list(_differences(earlier["run"], run)):
            raise InputError(
                f"{self._shown} holds a run made from other data or settings: "
                f"{'; '.join(differences)}. {self._cure}"
            )
        if earlier.get("pystanpfa") == __version__:
            return []
        return [
            f"{self._shown} was begun with pystanpfa {earlier.get('pystanpfa')}, and this is "
            f"{__version__}. The numbers may differ from an unbroken run's by Monte Carlo error."
        ]

    def _read(self) -> dict[str, Any]:
        try:
            record: dict[str, Any] = json.loads(self._path.read_text(encoding="utf-8"))
            if record["format_version"] <= FORMAT_VERSION:
                record["run"].keys()
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{self._path} is damaged, so the run cannot be resumed. {self._cure}"
            ) from None
        refuse_newer(self._shown, record["format_version"], FORMAT_VERSION)
        return record


@contextmanager
def held_folder(path: str | os.PathLike[str]) -> Iterator[RunRecord]:
    """Lock a folder that is new, empty, or an earlier selection's."""
    from filelock import Timeout

    folder = Path(path)
    record = RunRecord(folder, folder, "Give another folder, or delete this one to start afresh.")
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            names = sorted(entry.name for entry in folder.iterdir() if entry.name[0] != ".")
            if names and not record.exists():
                raise InputError(
                    f"the folder {folder} holds {listed(names, 3)}, and no earlier selection. "
                    "Give a new or empty folder."
                )
            stack.enter_context(locked(folder / ".lock"))
        except Timeout:
            raise InputError(
                f"another run is writing to {folder}. Wait for it to end, or give another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"the folder {folder} cannot be written: {error.strerror}. Give another."
            ) from None
        yield record


def digest(*parts: Any) -> str:
    """Stands in a record for texts and arrays that are too long to show."""
    checksum = hashlib.sha256()
    for part in parts:
        checksum.update(part.encode() if isinstance(part, str) else part.tobytes())
    return _DIGEST + checksum.hexdigest()


def model_entries(model: Model) -> dict[str, Any]:
    """A model as a record keeps it, with keys such as "prior.sd" for the fields of its terms."""
    values = model.to_dict()
    values["model"] = {"name": model.name} | values.pop("mixed", {})
    if terms := values.pop("terms", None):
        values[_TERMS] = digest(json.dumps(terms))
    return dict(_flattened(values))


def _format_version(run: Mapping[str, Any]) -> int:
    """An older reader would pass over the newer entries, and go on with another model."""
    if not _SINCE_FORMAT_3.isdisjoint(run):
        return FORMAT_WITH_TERMS
    names = np.atleast_1d(run.get("model.name", PAPER.name))
    of_data = 2 if CATEGORIES in run or SEQUENCES in run else 1
    return max(of_data, *(PRESETS[name].first_format for name in names))


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif name == "mask" and value is not None:
            yield "the mask's entries", digest(repr(value))
        else:
            yield prefix + name, value


def _differences(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    """How two runs differ. An option that a record lacks, being newer, counts as its default."""
    defaults = {
        f"{option.of.keyword}.{option.keyword}" if option.of else name: option.default
        for name, option in by_name(READING, *FITTING, SELECTION).items()
    } | model_entries(Model(1))
    defaults |= {name: getattr(Model(1), name) for name in _SWITCHES}
    old = {**defaults, **earlier}
    new = {**defaults, **now}
    for name in {**earlier, **now}:
        before = old.get(name)
        after = new.get(name)
        if before == after:
            continue
        # Where a term was exchanged for another, saying so is enough: their fields are not listed.
        term = f"{name.partition('.')[0]}.name"
        exchanged = name != term and old.get(term) != new.get(term)
        if _DIGEST in f"{before}{after}":
            yield f"{name} differ"
        elif not exchanged or (name in earlier and name in now):
            yield f"{name.removesuffix('.name')} was {_shown(before)} and is now {_shown(after)}"


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_shown, value))})"
    return "unset" if value is None else str(value)
