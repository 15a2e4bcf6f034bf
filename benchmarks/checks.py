"""How often the checks warn, on data that the model suits and on data that it does not.

python -m benchmarks.checks [--sets 20] [--tree FILE] [--public] [WORD ...]
"""

from __future__ import annotations

import argparse
import copy
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data, Trait
from pystanpfa.data.tree import Tree
from pystanpfa.results.checks.result import FALSE_ALARMS

from .cells import real_data

PUBLIC = {"anolis": 2, "yeast": 3, "turtles": 3, "mammals": 3, "birds": 3}

Maker = Callable[[int], Data]


def from_the_paper(*shape: int, **keywords: Any) -> Maker:
    """Data from the paper's own model."""
    return lambda seed: pfa.simulate(*shape, seed=seed, **keywords).data


def evolved(tree: Tree, seed: int, shared: int = 0, noise: float = 0.3) -> Floats:
    """Ten traits that each evolve on their own. The first `shared` also have a common factor."""
    loadings = np.vstack([np.eye(10), np.arange(10) < shared])[: 10 + bool(shared)]
    factors = pfa.simulate(tree, 11, 11, seed=seed).factors[: tree.n_tips, : len(loadings)]
    return factors @ loadings + np.random.default_rng(seed).normal(0, noise, (tree.n_tips, 10))


def on_their_own(tree: Tree, seed: int, shared: int = 0) -> Data:
    return Data.from_arrays(evolved(tree, seed, shared), tree)


def centred_with_binary(seed: int) -> Data:
    """Factors whose means are 0. Only then does centring leave binary traits within the model."""
    truth = pfa.simulate(binary=3, seed=seed)
    values = truth.complete - truth.factors[: truth.data.n_taxa].mean(axis=0) @ truth.loadings
    values = np.where(truth.data.discrete, values > 0, values)
    return Data.from_arrays(values, truth.data.tree, truth.data.traits)


def with_rare_traits(seed: int) -> Data:
    """Four traits with one factor, and three coin flips that come up in 12% of the taxa."""
    data = pfa.simulate(120, 4, 1, seed=seed).data
    flips = np.random.default_rng(seed).random((120, 3)) < 0.12
    traits = [*data.traits, *(Trait(f"rare_{j}", "binary", ("0", "1")) for j in range(3))]
    return Data.from_arrays(np.hstack([data.measured, flips]), data.tree, traits)


def with_a_shift(tree: Tree, seed: int, size: int) -> Data:
    """`on_their_own`, with 6 added to the last trait in the clade whose size is nearest to this."""
    data = on_their_own(tree, seed, shared=5)
    values = data.measured.copy()
    below = np.arange(tree.n_nodes) == np.abs(tree.clade_sizes - size).argmin()
    for node in range(tree.n_nodes - 2, -1, -1):
        below[node] |= below[tree.parent[node]]
    values[below[: tree.n_tips], -1] += 6
    return Data.from_arrays(values, tree)


def trials(tree: Tree) -> Iterator[tuple[str, Maker, dict[str, Any]]]:
    """Each trial's name, its data, and the keywords of its fit."""
    for how in ("none", "each"):
        paper = partial(from_the_paper, standardize=how)
        name = f"paper, standardize {how}"
        yield name, paper(), {}
        yield f"{name}, 30% missing", paper(missing=0.3), {}
        yield f"{name}, 3 binary", paper(binary=3), {}
        yield f"{name}, 3 ordinal", paper(ordinal=3), {}
        yield f"{name}, 15 taxa", paper(15), {}
        yield f"{name}, 30 taxa, 100 traits", paper(30, 100), {}
        yield f"{name}, shrinkage", paper(), {"n_factors": 4, "prior": "shrinkage"}
    yield "paper, centred factors, 3 binary", centred_with_binary, {}
    yield "paper, all binary", from_the_paper(binary=10), {}
    yield "paper, 3 binary, surplus factor", from_the_paper(binary=3), {"n_factors": 3}
    yield "paper, process ou", from_the_paper(half_life=0.3), {"process": "ou"}
    yield "paper, process eb", from_the_paper(decay=3.0), {"process": "eb"}
    yield "paper, process lambda", from_the_paper(pagel_lambda=0.6), {"process": "lambda"}
    yield "independent traits", partial(on_their_own, tree), {}
    yield "five share a factor", partial(on_their_own, tree, shared=5), {}
    yield "rare coin flips, 1 factor", with_rare_traits, {"n_factors": 1}
    yield "rare coin flips, 2 factors", with_rare_traits, {}
    mixed = {"n_factors": 1, "model": "mixed"}
    yield "mixed", partial(on_their_own, tree, shared=5), mixed
    yield "mixed, a shifted taxon", partial(with_a_shift, tree, size=1), mixed
    yield "mixed, a shifted clade", partial(with_a_shift, tree, size=10), mixed


def run(data: Data, seed: int, keywords: dict[str, Any]) -> tuple[set[str], bool, float]:
    """The checks that fail, whether the fit converged, and the checks' share of its CPU time."""
    keywords = {"n_factors": 2} | keywords
    start = time.process_time()
    fit = pfa.fit(data, **keywords, seed=seed, jobs=1, progress=False)
    middle = time.process_time()
    table = copy.copy(fit).checks()  # A copy has forgotten the table.
    share = (time.process_time() - middle) / (middle - start)
    failed = table[(table["value"] > table["limit"]) & (table["p_value"] < FALSE_ALARMS)]
    return set(failed["check"]), fit.converged, share


def show_public(words: list[str]) -> None:
    """The rows that fail on each public data set, and the CPU seconds of sampling and of checks."""
    run(pfa.simulate(30, 5, missing=0.1, seed=1).data, 1, {})  # This pays for the start-up.
    print("| Data | Taxa, traits, factors | Rows that fail | Sampling | Checks |")
    for name, n_factors in PUBLIC.items():
        if words and not any(word in name for word in words):
            continue
        data, start = real_data(name), time.process_time()
        fit = pfa.fit(data, n_factors, seed=1, jobs=1, progress=False)
        middle = time.process_time()
        table = copy.copy(fit).checks()
        seconds = f"{middle - start:.2g} | {time.process_time() - middle:.2g}"
        counts = Counter(table.loc[table["passed"].eq(False), "check"])
        failed = ", ".join(f"{check} {count}" for check, count in counts.items())
        print(f"| {name} | {data.n_taxa}, {data.n_traits}, {n_factors} | {failed} | {seconds} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="Run only the trials whose names have one.")
    parser.add_argument("--sets", type=int, default=20, help="The number of data sets a trial.")
    parser.add_argument("--tree", help="The tree for traits that evolve on their own.")
    parser.add_argument("--public", action="store_true", help="Check the public data instead.")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if asked.public:
        show_public(asked.words)
        return
    print("| Data | Warned | By check | Converged | Share of the time |\n|---|---|---|---|---|")
    for name, make, keywords in trials(pfa.simulate(asked.tree or 100, seed=0).data.tree):
        if asked.words and not any(word in name for word in asked.words):
            continue
        runs = [run(make(seed), seed, keywords) for seed in range(1, asked.sets + 1)]
        failed, converged, shares = zip(*runs, strict=True)
        counts = Counter(check for checks in failed for check in sorted(checks))
        by_check = ", ".join(f"{check} {count}" for check, count in counts.items())
        cells = [name, sum(map(bool, failed)), by_check, sum(converged), f"{np.median(shares):.1%}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
