"""Timed fits for `release.py`. It uses only the public names, so that any release can run it."""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import pystanpfa as pfa

# The correlations among at most this many traits, evenly spread, are compared.
_MOST_TRAITS = 100


def main(folder: Path, source: list[str], seeds: list[int]) -> None:
    warnings.simplefilter("ignore")
    data = pfa.load(*source) if len(source) > 1 else pfa.datasets.load(source[0])
    start_up = time.process_time()
    # A first fit loads the compiled code, so it takes longer than a second by that much.
    brief: dict[str, Any] = {
        "chains": 1,
        "draws": 8,
        "warmup": 12,
        "init": {"loadings": np.eye(3, data.n_traits)},
    }
    first, second = (_timed(data, seed=1, **brief)[1] for _ in range(2))
    start_up += first - second
    traits = np.unique(np.linspace(0, data.n_traits - 1, _MOST_TRAITS).round().astype(int))
    for seed in seeds:
        fit, seconds = _timed(data, seed=seed)
        draws = fit.draws["posterior"]
        np.savez(
            folder / f"{seed}.npz",
            loadings=draws["loadings"].to_numpy()[..., traits],
            own_sd=draws["own_sd"].to_numpy()[..., traits],
            seconds=seconds,
            start_up=start_up,
            converged=fit.converged,
        )


def _timed(data: pfa.Data, **options: Any) -> tuple[pfa.Fit, float]:
    began = time.process_time()
    fit = pfa.fit(data, 3, model="mixed", jobs=1, progress=False, **options)
    return fit, time.process_time() - began


if __name__ == "__main__":
    main(Path(sys.argv[1]), *json.loads(sys.argv[2]))
