"""How often a fit with no options claims what is false, and how often it finds what is true.

python -m benchmarks.claims [--sets 20] [--short] [--tree FILE] [--store FOLDER] [WORD ...]

Each fit's result is stored, so a run that is stopped or given more sets goes on from there. Empty
the folder after the package has changed.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import time
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import pystanpfa as pfa
from pystanpfa.base.files import atomic_path
from pystanpfa.data.tree import Tree
from pystanpfa.results.rates_findings import CLADE_RATES, rate_findings

from .cells import real_data
from .claim_cases import CASES, USUAL_KINDS, Case

SHORT = {"chains": 1, "warmup": 40, "draws": 200}
_MOST_TRAITS = 24
COLUMNS = (
    *("Data", "Fits", "False pairs", "True pairs above 0", "True pairs held", "Right count"),
    *("In effect", "Fast or slow clade", "Converged", "Seconds"),
)

Result = dict[str, Any]


def measure(case: Case, tree: Tree, seed: int, sampling: Mapping[str, Any]) -> Result:
    """What one fit claims, against the truth. Of many traits, evenly spread ones are paired."""
    data = case.data(tree, seed)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = pfa.fit(data, seed=seed, jobs=1, progress=False, **sampling)
    seconds = time.process_time() - start
    names = data.trait_names[:: -(-data.n_traits // _MOST_TRAITS)]
    pairs = fit.correlations(names)
    places = ([data.trait_names.index(x) for x in pairs[side]] for side in ("trait", "other"))
    truth = case.true_correlations(data.n_traits)[tuple(places)]
    holds = ((pairs["lower"] <= truth) & (truth <= pairs["upper"])).to_numpy()
    return {
        "unrelated": int((truth == 0).sum()),
        "false": int((~holds[truth == 0]).sum()),
        "related": int((truth > 0).sum()),
        "above_zero": int((pairs["lower"].to_numpy()[truth > 0] > 0).sum()),
        "held": int(holds[truth > 0].sum()),
        "true_factors": case.n_factors,
        "in_effect": fit.n_effective_factors,
        "n_factors": fit.model.n_factors,
        "names_a_clade": any(each.kind == CLADE_RATES for each in rate_findings(fit)),
        "findings": fit.findings()["kind"].tolist(),
        "converged": fit.converged,
        "seconds": seconds,
    }


def stored(folder: Path, name: str, tree: Tree, seed: int, sampling: Mapping[str, Any]) -> Result:
    """`measure`, which is run only if the folder lacks its result."""
    inputs = (tree.parent.tolist(), tree.branch_lengths.tolist(), sorted(sampling.items()))
    key = hashlib.sha256(repr(inputs).encode()).hexdigest()[:8]
    path = folder / f"{name.replace(' ', '-')}-{seed}-{key}.json"
    if not path.exists():
        result = measure(CASES[name], tree, seed, sampling)
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            Path(temporary).write_text(json.dumps(result), encoding="utf-8")
    return dict(json.loads(path.read_text(encoding="utf-8")))


def cells(name: str, results: Sequence[Result]) -> list[str]:
    """One for each of `COLUMNS`."""

    def total(key: str) -> int:
        return sum(each[key] for each in results)

    def share(key: str, among: str) -> str:
        return f"{total(key) / total(among):.1%}" if total(among) else ""

    counts = Counter(each["in_effect"] for each in results)
    return [
        name,
        str(len(results)),
        share("false", "unrelated"),
        share("above_zero", "related"),
        share("held", "related"),
        str(sum(each["in_effect"] == each["true_factors"] for each in results)),
        ", ".join(f"{count} in {n_fits}" for count, n_fits in sorted(counts.items())),
        str(total("names_a_clade")),
        str(total("converged")),
        f"{np.mean([each['seconds'] for each in results]):.1f}",
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="Run only the kinds whose names have one.")
    parser.add_argument("--sets", type=int, default=20, help="The number of data sets a kind.")
    parser.add_argument("--first", type=int, default=101, help="The seed of the first.")
    parser.add_argument("--short", action="store_true", help="Make one chain of 200 draws.")
    parser.add_argument("--tree", help="A tree in place of the Anolis tree.")
    parser.add_argument("--store", type=Path, default=Path("build/claims"), help="For results.")
    asked = parser.parse_args(arguments)
    names = [x for x in CASES if not asked.words or any(word in x for word in asked.words)]
    if not names or asked.sets < 1:
        parser.error(f"nothing to run. The kinds are: {', '.join(CASES)}.")
    tree = pfa.simulate(asked.tree, seed=0).data.tree if asked.tree else real_data("anolis").tree
    sampling = SHORT if asked.short else {}
    seeds = range(asked.first, asked.first + asked.sets)
    print("|", " | ".join(COLUMNS), f"|\n{'|---' * len(COLUMNS)}|")
    usual = []
    for name in names:
        results = [stored(asked.store, name, tree, seed, sampling) for seed in seeds]
        print("|", " | ".join(cells(name, results)), "|", flush=True)
        if name in USUAL_KINDS:
            usual += results
    if USUAL_KINDS.keys() <= set(names):
        print("|", " | ".join(cells("the first six together", usual)), "|")


if __name__ == "__main__":
    main()
