"""Inferring the tree with the factors: our time, efficiency and posterior against BEAST's."""

from __future__ import annotations

import time
from collections.abc import Sequence

import pystanpfa as pfa

from .agreement import LARGEST_Z, TRUSTED_ESS
from .beast_joint import KIND as BEAST_KIND
from .beast_joint import measure_run, stored_run
from .fits import SEED
from .joint_posterior import summary_of_fit, unmixed, z_scores
from .processes import call, cpu_seconds
from .results import Record, Results
from .sequence_cases import CASES, RUNS, sequence_fingerprint
from .tables import Row, number, verdict
from .targets import LONGEST_CALL, PATIENCE

KIND = "sequences"
PAGE = "sequences.md"
LEAST_RATIO = 2
_WORDS = {"tree_height": "height", "sequence_log_likelihood": "likelihood", "loadings": "loadings"}


def runs_of(name: str) -> list[str]:
    return [key for key, run in RUNS.items() if run.case == name]


def measure_beast(
    name: str, results: Results, class_path: str, time_factor: float, again: bool
) -> None:
    for run in runs_of(name):
        if again or not results.get(BEAST_KIND, run):
            measure_run(run, results, class_path, time_factor)


def measure_ours(name: str) -> Record:
    """A default fit in a fresh process, once Numba has compiled what it needs."""
    case = CASES[name]
    # Data that cannot be had must be told from a fit that fails.
    case.data()
    call(compile_fit, n_factors=case.n_factors, limit=LONGEST_CALL)
    limit = PATIENCE * (case.most_seconds or 60)
    record, usage = call(time_fit, name=name, limit=limit)
    return dict(record, seconds=usage.seconds - record.pop("summary_seconds"))


def compile_fit(n_factors: int) -> None:
    data = CASES["simulated"].data()
    for some in (data, data.hide(data.values > 1.5)):
        pfa.fit(some, n_factors, seed=SEED, draws=20, progress=False)


def time_fit(name: str) -> Record:
    case = CASES[name]
    data, began = case.data(), cpu_seconds()
    fit = pfa.fit(data, case.n_factors, seed=SEED, progress=False)
    spent, ended = cpu_seconds() - began, time.perf_counter()
    record = {"data": sequence_fingerprint(data), "cpu_seconds": spent, "converged": fit.converged}
    return record | summary_of_fit(fit) | {"summary_seconds": time.perf_counter() - ended}


def row(name: str, results: Results) -> Row:
    """As far as both sides are measured. Rates are the least ESS per CPU minute."""
    case, ours = CASES[name], results.get(KIND, name)
    timed = stored_run(case.timed, results)
    reference = timed if case.reference == case.timed else stored_run(case.reference, results)
    cells = {"Data": f"{case.title}, K = {case.n_factors}", "Time": _time(ours, case.most_seconds)}
    if ours and "failed" in ours:
        ours = None
    if ours and any(beast and beast["data"] != ours["data"] for beast in (timed, reference)):
        raise pfa.InputError(
            f"{name}: the stored results are of different data. Measure both again with --again "
            "and --again-beast."
        )
    return cells | {
        "pystanpfa": _efficiency(ours),
        "BEAST": _efficiency(timed),
        "Ratio": _ratio(ours, timed) if ours and timed else "",
        "Same posterior": _agreement(ours, reference) if ours and reference else "",
        "Same but for the root": (
            _agreement(_unrooted(ours), _unrooted(reference)) if ours and reference else ""
        ),
    }


def stored_records(results: Results) -> list[Record]:
    found = [results.get(KIND, name) for name in CASES]
    return [x for x in found + [results.get(BEAST_KIND, name) for name in RUNS] if x]


def beast_used(records: Sequence[Record]) -> str:
    """A sentence on the versions of BEAST and BEAGLE behind these records."""
    used = {
        f"{x['version']} " + (f"with BEAGLE {x['beagle']}" if x["beagle"] else "without BEAGLE")
        for x in records
        if "version" in x
    }
    return f" The peer is {' and '.join(sorted(used))}." if used else ""


def _time(ours: Record | None, limit: float | None) -> str:
    if ours is None:
        return "not measured"
    if "failed" in ours:
        return f"{verdict(False)}: {ours['failed']}"
    text = f"{number(ours['seconds'])} s" + ("" if ours["converged"] else ", **not converged**")
    if limit:
        text += f" (target {limit:g} s: {verdict(ours['converged'] and ours['seconds'] <= limit)})"
    return text


def _rate(record: Record) -> float:
    return float(60 * min(record["ess"].values()) / record["cpu_seconds"])


def _is_bound(record: Record) -> bool:
    return bool(min(record["ess"].values()) < TRUSTED_ESS)


def _efficiency(record: Record | None) -> str:
    if record is None:
        return "not measured"
    slowest = _WORDS[min(record["ess"], key=record["ess"].get)]
    return f"{'≤ ' * _is_bound(record)}{number(_rate(record))} ({slowest})"


def _ratio(ours: Record, beast: Record) -> str:
    ratio = _rate(ours) / _rate(beast)
    shown = "≥ " * _is_bound(beast) + number(ratio)
    return f"{shown} (target {LEAST_RATIO}: {verdict(ratio >= LEAST_RATIO)})"


def _unrooted(record: Record) -> Record:
    return record | {"clades": record["splits"]}


def _agreement(ours: Record, beast: Record) -> str:
    """As in the grid, a quantity is compared only if both samplers have mixed in it."""
    every, left_out = z_scores(ours, beast), unmixed(ours) | unmixed(beast)
    scores = {name: abs(z) for name, z in every.items() if name not in left_out}
    if not scores:
        return "too few draws"
    part = f"{len(scores)} of {len(every)}" if left_out else f"all {len(every)}"
    worst = max(scores, key=scores.__getitem__)
    if scores[worst] > LARGEST_Z:
        return f"**no** ({part}, z = {scores[worst]:.1f} for {_short(worst)})"
    return f"yes ({part}, z ≤ {scores[worst]:.1f})"


def _short(label: str) -> str:
    first, *others = label.split(",")
    return f"the clade of {first} and {len(others)} more" if others else first
