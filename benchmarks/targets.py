"""The targets for time and memory, each measured on a fresh process."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.arrays import Ints
from pystanpfa.data import Data
from pystanpfa.inference.gibbs.paper_chain import PaperChain
from pystanpfa.likelihood import passes
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model import Mode, Model
from pystanpfa.simulation.trees import random_tree

from .cells import real_data
from .fits import timed_stages, warm_up
from .inputs import jittered, real_arguments, write_inputs
from .processes import Usage, call, measure
from .results import Record
from .synthetic import simulate

PYSTANPFA = (sys.executable, "-m", "pystanpfa")
# A command is stopped at this multiple of its target, so that one miss cannot stall the rest.
PATIENCE = 3
LONGEST_CALL = 600
_SWEEPS_A_CALL = 4

# Makes a command's input files in a folder, and returns the arguments that name them.
Inputs = Callable[[Path], list[str]]


@dataclass(frozen=True)
class Target:
    """`measure` gets an empty folder. It returns "figures", and "converged" where that applies."""

    title: str
    measure: Callable[[Path], Record]


def figure(what: str, value: float, unit: str, limit: float | None = None) -> Record:
    """A measured value, and the limit that it is held to."""
    return {"what": what, "value": value, "unit": unit, "limit": limit}


def holds(record: Record) -> bool:
    """Whether it ran to the end, converged where it must, and kept to every limit."""
    if "failed" in record or record.get("converged") is False:
        return False
    return all(f["limit"] is None or f["value"] <= f["limit"] for f in record["figures"])


def fill_caches() -> None:
    """Compile what the commands need, so that only the first-run case pays for it."""
    measure([*PYSTANPFA, "compile"], limit=LONGEST_CALL)


def _run(
    command: str,
    inputs: Inputs,
    options: str,
    folder: Path,
    limit: float,
    environment: Mapping[str, str] | None = None,
) -> Usage:
    arguments = [*inputs(folder), *options.split(), "--seed", 1, "--out", folder / "out"]
    return measure(
        [*PYSTANPFA, command, *arguments, "--overwrite"], limit=limit, environment=environment
    )


def _command(
    command: str, inputs: Inputs, options: str, seconds: float, megabytes: float | None = None
) -> Callable[[Path], Record]:
    def measured(folder: Path) -> Record:
        usage = _run(command, inputs, options, folder, max(PATIENCE * seconds, 60))
        figures = [
            figure("", usage.seconds, "s", seconds),
            figure("", usage.megabytes, "MB", megabytes),
        ]
        return {"figures": figures, "converged": usage.converged}

    return measured


def fit_of(
    inputs: Inputs, options: str, seconds: float, megabytes: float | None = None
) -> Callable[[Path], Record]:
    return _command("fit", inputs, f"{options} --no-report", seconds, megabytes)


def whole_fit_of(
    inputs: Inputs, options: str, seconds: float, megabytes: float | None = None
) -> Callable[[Path], Record]:
    """`fit_of`, with the report."""
    return _command("fit", inputs, options, seconds, megabytes)


def real(name: str) -> Inputs:
    return lambda folder: real_arguments(name)


def _small(folder: Path) -> list[str]:
    return write_inputs(simulate(30, 10, 2, missing=0.1).data, folder)


def _square(folder: Path) -> list[str]:
    return write_inputs(simulate(1000, 1000, 4).data, folder)


def _hundred_trees(folder: Path) -> list[str]:
    data = real_data("yeast")
    return write_inputs(data, folder, jittered(data.tree, 100))


def _thousand_trees(folder: Path) -> list[str]:
    data = real_data("anolis")
    return write_inputs(data, folder, jittered(data.tree, 1000))


def _start_up(arguments: list[str], folder: Path) -> Record:
    seconds = median(measure([sys.executable, *arguments], limit=60).seconds for _ in range(5))
    return {"figures": [figure("", seconds, "s", 1)]}


def _first_run(model: str, limit: float | None, folder: Path) -> Record:
    empty_cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    options = f"--factors 2 --model {model} --no-report"
    first, second = (
        _run("fit", _small, options, folder, LONGEST_CALL, empty_cache) for _ in range(2)
    )
    figures = [figure("first", first.seconds, "s", limit), figure("second", second.seconds, "s")]
    return {"figures": figures}


def _ou_against_brownian(folder: Path) -> Record:
    options = "--factors 3 --sampler nuts --no-report --process"
    bm, ou = (
        _run("fit", real("mammals"), f"{options} {process}", folder, LONGEST_CALL)
        for process in ("bm", "ou")
    )
    figures = [figure("", ou.seconds / bm.seconds, "times", 3), figure("OU", ou.seconds, "s")]
    return {"figures": figures, "converged": bm.converged and ou.converged}


def time_outputs(folder: str) -> float:
    """Fit the mammals, then time the latent values, tables, figures and page."""
    fit = pfa.fit(real_data("mammals"), 5, prior=pfa.Independent(constraint="hybrid"), seed=1)
    began = time.perf_counter()
    from pystanpfa.report.outputs import write_outputs

    write_outputs(fit, Path(folder))
    return time.perf_counter() - began


def _outputs(folder: Path) -> Record:
    seconds, usage = call(time_outputs, folder=str(folder), limit=LONGEST_CALL)
    figures = [
        figure("added", seconds, "s", 30),
        figure("peak", usage.megabytes, "MB", 2000),
        figure("page", (folder / "report.html").stat().st_size / 1e6, "MB", 10),
    ]
    return {"figures": figures}


def time_draws(size: list[int], shape: str, sampler: str, draws: int) -> Record:
    """The stages of a one-chain fit with 3 factors. Missing cells rule out any shortcut."""
    warm_up(pfa.Independent(), (sampler,))
    data = simulate(size[0], size[1], 3, shape=shape, missing=0.1).data
    return timed_stages(data, Model(3), sampler, chains=1, draws=draws)


def _growth(
    sampler: str, draws: int, limit: float, *cases: tuple[int, int, str]
) -> Callable[[Path], Record]:
    """The second case's time a draw, and its memory, as multiples of the first's."""

    def measured(folder: Path) -> Record:
        # Gibbs's easy case lasts a fraction of a second, so one ratio varies by a tenth.
        pairs = [once() for _ in range(5 if sampler == "gibbs" else 1)]
        return sorted(pairs, key=lambda pair: pair["figures"][0]["value"])[len(pairs) // 2]

    def once() -> Record:
        (easy, easy_use), (hard, hard_use) = (
            call(
                time_draws,
                size=[n, p],
                shape=shape,
                sampler=sampler,
                draws=draws,
                limit=LONGEST_CALL,
            )
            for n, p, shape in cases
        )
        sampling = hard["seconds"]["sampling"]
        growth = sampling / easy["seconds"]["sampling"]
        step = "a sweep" if sampler == "gibbs" else "a gradient"
        whole = sum(hard["seconds"].values()) / sum(easy["seconds"].values())
        figures = [
            figure("a draw", growth, "times", limit),
            figure(step, growth * easy["steps"] / hard["steps"], "times"),
            figure("memory", hard_use.megabytes / easy_use.megabytes, "times", limit),
            figure("whole fit", whole, "times"),
            figure("at", 1000 * sampling / draws, "ms a draw"),
            figure("peak", hard_use.megabytes, "MB"),
        ]
        return {"figures": figures}

    return measured


def median_seconds(work: Callable[[], object]) -> float:
    """The CPU time of a call, in the middle one of seven batches. The first call may compile."""
    work()
    times = []
    for _ in range(7):
        began = time.process_time()
        count = 0
        while time.process_time() - began < 0.2:
            work()
            count += 1
        times.append((time.process_time() - began) / count)
    return median(times)


def time_memory(n_bytes: int, parent: Ints) -> Record:
    """Memory's speed, with no arithmetic: in order, and in the order of a tree's parents."""
    numbers = np.ones(n_bytes // 8)
    # A line of the cache for each node, which is about the size of a message.
    lines = np.ones((len(parent), 8))
    out = np.empty_like(lines)
    return {
        "pass": median_seconds(numbers.max),
        "parents": median_seconds(lambda: lines.take(parent, axis=0, out=out, mode="wrap")),
    }


def time_sweep(n_taxa: int, n_traits: int) -> Record:
    """A sweep of the paper's model with 3 factors, and passes over as many bytes as it keeps."""
    # Plain noise, since `simulate` is too slow for a million taxa, and values do not affect time.
    rng = np.random.default_rng(1)
    values = rng.normal(size=(n_taxa, n_traits))
    values[rng.random(values.shape) < 0.1] = np.nan
    data = Data.from_arrays(values, random_tree(n_taxa, rng))
    start = Mode({"loadings": np.eye(3, n_traits), "precision": np.ones(n_traits)})
    chain = PaperChain(data, Model(3), Observations(data.values), start, rng)
    draw = np.empty((1, chain.layout.width))
    evolution = chain.process.evolution
    kept = [*chain.traits, *evolution, *passes.steps_for(evolution.parent, n_taxa, 3)]
    n_bytes = sum(x.nbytes for x in kept if isinstance(x, np.ndarray))
    seconds = median_seconds(lambda: chain.run(draw, _SWEEPS_A_CALL)) / _SWEEPS_A_CALL
    return {"sweep": seconds, "bytes": n_bytes, **time_memory(n_bytes, evolution.parent)}


def sweep_growth(
    limit: float | None, *sizes: tuple[int, int], timed: Callable[[int, int], Record] = time_sweep
) -> Callable[[Path], Record]:
    """How a sweep's time grows from one size to the other, beside how memory's does."""

    def measured(folder: Path) -> Record:
        pairs = [
            [call(timed, n_taxa=n, n_traits=p, limit=LONGEST_CALL)[0] for n, p in sizes]
            for _ in range(3)
        ]

        def growth(key: str) -> float:
            return median(large[key] / small[key] for small, large in pairs)

        def excess(key: str) -> float:
            return 1000 * median(large[key] - 10 * small[key] for small, large in pairs)

        figures = [
            figure("a sweep", growth("sweep"), "times", limit),
            figure("a plain pass over its bytes", growth("pass"), "times"),
        ]
        if sizes[0][0] != sizes[1][0]:
            # The way up, the way down and each factor's contrasts all go to each node's parent.
            figures += [
                figure("fetching each node's parent", growth("parents"), "times"),
                figure("beyond ten times, a sweep", excess("sweep"), "ms"),
                figure("and one such fetching", excess("parents"), "ms"),
            ]
        for word, runs in zip(("from", "to"), zip(*pairs, strict=True), strict=True):
            n_bytes = runs[0]["bytes"]
            figures += [
                figure(word, 1000 * median(run["sweep"] for run in runs), "ms"),
                figure("on", n_bytes / 1e6, "MB"),
                figure("read at", n_bytes / median(run["pass"] for run in runs) / 1e9, "GB/s"),
            ]
        return {"figures": figures}

    return measured


_NUTS = "--sampler nuts"
_YEAST_SHRINKAGE = "--factors 5 --prior shrinkage --strength 30 --spacing 0.8"
_BINARY = "--factors 2 --liability-precision 2"
_TAXA = ((5000, 20, "yule"), (50_000, 20, "yule"))
_TRAITS = ((200, 2000, "yule"), (200, 20_000, "yule"))
_LADDER = ((2000, 10, "balanced"), (2000, 10, "ladder"))

# fmt: off
CASES = {
    "import": Target("`import pystanpfa`", partial(_start_up, ["-c", "import pystanpfa"])),
    "help": Target("`pystanpfa --help`", partial(_start_up, ["-m", "pystanpfa", "--help"])),
    "first-run": Target(
        "A small fit, before and after Numba has compiled", partial(_first_run, "paper", 10)),
    "first-run-mixed": Target("The same, in the mixed model", partial(_first_run, "mixed", None)),
    "nuts-aquilegia": Target(
        "Aquilegia, K = 2, NUTS", fit_of(real("aquilegia"), f"--factors 2 {_NUTS}", 5, 1000)),
    "nuts-aquilegia-report": Target(
        "The same with its figures and report",
        _command("fit", real("aquilegia"), f"--factors 2 {_NUTS}", 5, 1000)),
    "nuts-yeast": Target(
        "Yeast, K = 3, NUTS", fit_of(real("yeast"), f"--factors 3 {_NUTS}", 30, 1000)),
    "nuts-mammals": Target(
        "Mammals, K = 3, NUTS", fit_of(real("mammals"), f"--factors 3 {_NUTS}", 45, 1000)),
    "binary": Target(
        "Aquilegia with its binary traits, K = 2", fit_of(real("aquilegia_binary"), _BINARY, 20)),
    "binary-nuts": Target(
        "Aquilegia with its binary traits, K = 2, NUTS",
        fit_of(real("aquilegia_binary"), f"{_BINARY} {_NUTS}", 20)),
    "shrinkage-yeast": Target(
        "Yeast, K = 5, strength 30, spacing 0.8", fit_of(real("yeast"), _YEAST_SHRINKAGE, 180)),
    "shrinkage-yeast-nuts": Target(
        "Yeast, K = 5, strength 30, spacing 0.8, NUTS",
        fit_of(real("yeast"), f"{_YEAST_SHRINKAGE} {_NUTS}", 180)),
    "turtles": Target(
        "Turtles (71 x 1,914), K = 3, strength 1,000",
        fit_of(real("turtles"), "--factors 3 --prior shrinkage --strength 1000", 300, 2000)),
    "birds": Target("Birds (6,670 x 11), K = 3", fit_of(real("birds"), "--factors 3", 8)),
    "mammals": Target("Mammals (3,691 x 11), K = 3", fit_of(real("mammals"), "--factors 3", 8)),
    "prokaryotes": Target(
        "Prokaryotes (20,000 x 41, all binary), K = 3",
        fit_of(real("prokaryotes"), "--factors 3", 600, 2000)),
    "square": Target("Simulated 1,000 x 1,000, K = 4", fit_of(_square, "--factors 4", 60, 1000)),
    "run-aquilegia": Target("`run` on Aquilegia", _command("run", real("aquilegia"), "", 20)),
    "run-yeast": Target("`run` on the yeast", _command("run", real("yeast"), "", 60)),
    "run-mammals": Target("`run` on the mammals", _command("run", real("mammals"), "", 35)),
    "report": Target("Latent values, figures and report: mammals, hybrid, K = 5", _outputs),
    "ou": Target("Ornstein-Uhlenbeck against Brownian: mammals, K = 3, NUTS", _ou_against_brownian),
    "trees-pooled": Target(
        "Yeast on 100 trees, K = 3, pooled", fit_of(_hundred_trees, "--factors 3", 300)),
    "trees-many": Target(
        "Anolis on 1,000 trees, K = 3, pooled", fit_of(_thousand_trees, "--factors 3", 30)),
    "trees-joint": Target(
        "Yeast on 100 trees, K = 3, joint",
        fit_of(_hundred_trees, "--factors 3 --trees joint", 300)),
    "taxa": Target("50,000 x 20 against 5,000 x 20, Gibbs", _growth("gibbs", 200, 12, *_TAXA)),
    "taxa-nuts": Target("50,000 x 20 against 5,000 x 20, NUTS", _growth("nuts", 30, 12, *_TAXA)),
    "traits": Target(
        "200 x 20,000 against 200 x 2,000, Gibbs", _growth("gibbs", 200, 12, *_TRAITS)),
    # A limit holds only where both sizes are well beyond a cache of 32 MB.
    "sweep-taxa-cached": Target(
        "A sweep, 50,000 x 20 against 5,000 x 20, which fits in the cache",
        sweep_growth(None, (5000, 20), (50_000, 20))),
    "sweep-taxa": Target(
        "A sweep, 1,000,000 x 20 against 100,000 x 20",
        sweep_growth(12, (100_000, 20), (1_000_000, 20))),
    "sweep-traits-cached": Target(
        "A sweep, 200 x 20,000 against 200 x 2,000, which fits in the cache",
        sweep_growth(None, (200, 2000), (200, 20_000))),
    "sweep-traits": Target(
        "A sweep, 200 x 200,000 against 200 x 20,000",
        sweep_growth(12, (200, 20_000), (200, 200_000))),
    "ladder": Target(
        "2,000 tips, a ladder against a balanced tree, Gibbs", _growth("gibbs", 500, 5, *_LADDER)),
    "ladder-nuts": Target(
        "2,000 tips, a ladder against a balanced tree, NUTS", _growth("nuts", 50, 5, *_LADDER)),
}
# fmt: on
QUICK = ("import", "help", "ladder")


def measure_case(name: str) -> Record:
    with TemporaryDirectory() as folder:
        return CASES[name].measure(Path(folder))
