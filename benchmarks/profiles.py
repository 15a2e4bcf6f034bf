"""Where a mixed fit's CPU time goes: by stage, by move, and by function.

    python -m benchmarks.profiles DATA [FACTORS]

It profiles a second fit on one core, so nothing is compiled or loaded in it. A compiled kernel
counts as one function. The profiler slows Python's own calls, so it overstates their share.
"""

from __future__ import annotations

import cProfile
import sys
import warnings
from pathlib import Path
from typing import Any

import pystanpfa as pfa

from .cells import real_data

_STAGES = {
    "search_modes": "pilot",
    "start_sampler": "warm-up",
    "extend": "draws",
    "conclude": "diagnostics",
    "checked": "checks and the trial of rotations",
}
_N_FUNCTIONS = 20


def profile(data: pfa.Data, n_factors: int) -> dict[str, dict[str, float]]:
    """Seconds. Those of a stage or a move include all that it calls; a function's do not."""
    options: dict[str, Any] = {"model": "mixed", "seed": 1, "jobs": 1, "progress": False}
    profiler = cProfile.Profile()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        pfa.fit(data, n_factors, **options)
        profiler.runcall(pfa.fit, data, n_factors, **options)
    profiler.create_stats()
    found: dict[str, dict[str, float]] = {"Stages": {}, "Moves": {}, "Functions": {}}
    for (file, line, name), (_, _, own, whole, _) in profiler.stats.items():
        path = Path(file)
        place = f"{path.parent.name}/{path.name}:{line} {name}"
        found["Functions"][place] = own
        if "pystanpfa" not in path.parts:
            continue
        if name in _STAGES:
            found["Stages"][_STAGES[name]] = whole
        elif name in ("run", "run_many") and (path.stem == "moves" or "interwoven" in path.parts):
            found["Moves"][place] = whole
    return found


def main(name: str, n_factors: str = "3") -> None:
    for title, seconds in profile(real_data(name), int(n_factors)).items():
        print(title)
        for place in sorted(seconds, key=seconds.__getitem__, reverse=True)[:_N_FUNCTIONS]:
            print(f"{seconds[place]:8.3f} s  {place}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
