"""Running BEAST for a given CPU time, and reading its draws."""

from __future__ import annotations

import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.errors import InputError

from .beast_xml import LOG_FILE, beast_xml

# One thread for the chain and one collector: parallel ones would only add to BEAST's CPU time.
JAVA_OPTIONS = ("-XX:+UseSerialGC", "-Xms1g", "-Djava.awt.headless=true")
BEAST_OPTIONS = ("-seed", "1", "-threads", "0", "-citations_off", "-overwrite")
BEAGLE_OPTIONS = ("-beagle_SSE", "-beagle_double", "-beagle_threading_off")
SCREEN_FILE = "screen"
POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Chain:
    """BEAST's draws after burn-in, as (draw, ...), and the CPU time that they took."""

    loadings: Floats
    precision: Floats
    log_likelihood: Floats
    states: int
    cpu_seconds: float
    version: str


@dataclass(frozen=True)
class Stretch:
    """The timed part of a run: the log's size at its start and its end, and its CPU time."""

    first_byte: int
    last_byte: int
    cpu_seconds: float


def run_beast(
    class_path: str, data: Data, start: tuple[Floats, Floats], *, burn_in: float, seconds: float
) -> Chain:
    """Sample the loadings and precisions on a fixed tree."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        timed = sample(class_path, beast_xml(data, *start), folder, burn_in, seconds)
        text = (folder / LOG_FILE).read_bytes()
    return read_log(text, timed.first_byte, timed.last_byte, data.n_traits, timed.cpu_seconds)


def sample(class_path: str, xml: str, folder: Path, burn_in: float, seconds: float) -> Stretch:
    """Sample for `burn_in` CPU seconds, which also warm Java's compiler, then for `seconds`."""
    log = folder / LOG_FILE
    process = start_beast(class_path, xml, folder)
    try:
        began, _ = _next_draw(process, log, after=0)
        first_cpu, first_byte = _next_draw(process, log, after=began + burn_in)
        last_cpu, last_byte = _next_draw(process, log, after=first_cpu + seconds)
    except ChildProcessError:
        raise stopped_early(class_path, folder) from None
    finally:
        process.kill()
        process.wait()
    return Stretch(first_byte, last_byte, last_cpu - first_cpu)


def start_beast(class_path: str, xml: str, folder: Path) -> subprocess.Popen[bytes]:
    """BEAST writes its logs in the folder, and what it says goes to `SCREEN_FILE` there."""
    (folder / "model.xml").write_text(xml, encoding="utf-8")
    command = ["java", *JAVA_OPTIONS, "-cp", class_path, "dr.app.beast.BeastMain"]
    with (folder / SCREEN_FILE).open("wb") as output:
        return subprocess.Popen(
            [*command, *BEAST_OPTIONS, *BEAGLE_OPTIONS, "model.xml"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )


def stopped_early(class_path: str, folder: Path) -> InputError:
    said = (folder / SCREEN_FILE).read_text(errors="replace").strip().splitlines()[-15:]
    return InputError(
        f"BEAST stopped early. Check that {class_path} holds BEAST X 10.5 or later. "
        "Its last words:\n" + "\n".join(said)
    )


def read_log(text: bytes, first_byte: int, last_byte: int, n_traits: int, cpu: float) -> Chain:
    """The timed draws of a run on a fixed tree."""
    rows = timed_rows(text, first_byte, last_byte)
    return Chain(
        loadings=rows[:, 2:-n_traits].reshape(len(rows), -1, n_traits),
        precision=rows[:, -n_traits:],
        log_likelihood=rows[:, 1],
        states=int((rows[1, 0] - rows[0, 0]) * len(rows)),
        cpu_seconds=cpu,
        version=version_in(text),
    )


def timed_rows(text: bytes, first_byte: int, last_byte: int) -> Floats:
    """The rows that were completed while the log grew from `first_byte` to `last_byte`."""
    begin, end = (text.rfind(b"\n", 0, size) + 1 for size in (first_byte, last_byte))
    rows = np.loadtxt(text[begin:end].splitlines(), ndmin=2)
    if len(rows) < 4:
        raise InputError(f"BEAST made only {len(rows)} draws. Give it longer with --beast-time.")
    return rows


def version_in(log: bytes) -> str:
    return log[: log.index(b"\n")].decode().strip("# \r")


def _next_draw(process: subprocess.Popen[bytes], log: Path, after: float) -> tuple[float, int]:
    """The CPU time and the log's size when it first grows after `after` CPU seconds."""
    watched, size_then = psutil.Process(process.pid), None
    while process.poll() is None:
        size = log.stat().st_size if log.exists() else 0
        cpu = sum(watched.cpu_times()[:2])
        if size_then is not None and size > size_then:
            return cpu, size
        if cpu >= after:
            size_then = size
        time.sleep(POLL_SECONDS)
    raise ChildProcessError
