"""Measure speed and memory. Results are stored, so a stopped command goes on where it was."""

from __future__ import annotations

import argparse
import os
import shutil
import sys
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from pystanpfa.errors import InputError, unknown_name

from . import efficiency, sequence_cases, sequences, tables, targets
from .beast_reference import FILE, write_reference
from .processes import FailedError
from .results import DEFAULT_FOLDER, Results
from .suites import SUITES


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status 0 when all was measured, held or not; 1 when a case failed; 2 on bad input."""
    options = _parser().parse_args(arguments)
    results = Results(options.results)
    try:
        if options.command == "page":
            from .page import PAGE, write_page

            print(f"{PAGE.name}: rewrote {', '.join(write_page(results)) or 'nothing'}")
            return 0
        if options.command == "reference":
            written = write_reference(results, options.beast and _absolute(options.beast))
            print(f"{FILE.name}: rewrote {', '.join(written) or 'nothing'}")
            return 0
        names = choose(options.cases, options.names or options.quick)
        if options.list:
            print("\n".join(names))
            return 0
        run = {"grid": _grid, "sequences": _sequences}.get(options.command, _suite)
        return run(names, results, options)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return 130


def choose(cases: Collection[str], patterns: Collection[str] | None) -> list[str]:
    """The cases that match, in the order of the patterns. No pattern means all."""
    chosen = []
    for pattern in patterns or ["*"]:
        if not (matching := [name for name in cases if fnmatchcase(name, pattern)]):
            raise unknown_name("case", pattern, list(cases))
        chosen += matching
    return list(dict.fromkeys(chosen))


def _grid(names: list[str], results: Results, options: argparse.Namespace) -> int:
    class_path = _class_path(options)
    found, status = [], 0
    for name in names:
        try:
            due = options.again_beast or not results.get("beast", name)
            if class_path and due and name not in efficiency.SHRINKAGE:
                cell = efficiency.CASES[name]
                efficiency.measure_beast(cell, results, class_path, options.beast_time)
            if not options.only_beast and (options.again or not results.get("ours", name)):
                efficiency.measure_ours(name, results)
            found.append(efficiency.comparison(name, results))
            print(tables.line(tables.comparison_row(found[-1])), flush=True)
        except InputError as error:
            print(f"{name} | failed: {error}", flush=True)
            status = 1
    print(tables.headline(found).replace("**", ""))
    return status


def _sequences(names: list[str], results: Results, options: argparse.Namespace) -> int:
    class_path, status = _class_path(options), 0
    for name in names:
        try:
            if class_path:
                sequences.measure_beast(
                    name, results, class_path, options.beast_time, options.again_beast
                )
            stored = None if options.again else results.get(sequences.KIND, name)
            if not options.only_beast and (stored is None or "failed" in stored):
                try:
                    record = sequences.measure_ours(name)
                except FailedError as error:
                    record, status = {"failed": str(error)}, 1
                results.put(sequences.KIND, name, record)
            print(tables.line(sequences.row(name, results)), flush=True)
        except InputError as error:
            print(f"{name} | not measured: {error}", flush=True)
            status = 1
    return status


def _class_path(options: argparse.Namespace) -> str | None:
    if options.beast is None:
        if options.again_beast or options.only_beast:
            raise InputError("there is no BEAST to run. Name its jar or class path with --beast.")
        return None
    if options.beast_time <= 0:
        raise InputError(f"--beast-time is {options.beast_time:g}. Give a positive factor.")
    return _absolute(options.beast)


def _absolute(class_path: str) -> str:
    """BEAST runs in a folder of its own, so its class path must be absolute."""
    if shutil.which("java") is None:
        raise InputError("BEAST needs Java, and there is no java on the PATH. Install it.")
    parts = [Path(part).absolute() for part in class_path.split(os.pathsep)]
    for part in parts:
        if not (part.parent if part.name == "*" else part).exists():
            raise InputError(f"--beast: {part} does not exist. Give beast.jar or a class path.")
    return os.pathsep.join(map(str, parts))


def _suite(names: list[str], results: Results, options: argparse.Namespace) -> int:
    kind, suite, status = options.command, SUITES[options.command], 0
    stored = {name: None if options.again else results.get(kind, name) for name in names}
    due = {name for name, record in stored.items() if record is None or "failed" in record}
    if kind in ("targets", "mixed") and due - {"import", "help", "first-run", "first-run-mixed"}:
        targets.fill_caches()
    for name in names:
        record = stored[name] or {}
        try:
            if name in due:
                record = results.put(kind, name, suite.measure(name))
        except FailedError as error:
            record, status = results.put(kind, name, {"failed": str(error)}), 1
        except InputError as error:
            # Data that cannot be had say nothing about the product, so nothing is stored.
            print(f"{name} | not measured: {error}", flush=True)
            status = 1
            continue
        print(tables.line(suite.row(name, record)), flush=True)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(
        name: str, summary: str, cases: Collection[str] = (), quick: Collection[str] = ()
    ) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.set_defaults(cases=cases)
        option = added.add_argument
        option("--results", type=Path, default=DEFAULT_FOLDER, help="where results are stored")
        if quick:
            option("names", nargs="*", metavar="CASE", help="names or patterns; all by default")
            option("--quick", action="store_const", const=quick, help="a few small cases")
            option("--list", action="store_true", help="name the cases, and measure nothing")
            option("--again", action="store_true", help="replace pystanpfa's stored results")
        return added

    beast_help = "beast.jar, or a Java class path"
    for name, summary, source in (
        ("grid", "ESS per CPU minute, against BEAST.", efficiency),
        ("sequences", "The tree from sequences, against BEAST.", sequence_cases),
    ):
        option = command(name, summary, source.CASES, source.QUICK).add_argument
        option("--beast", metavar="CLASS_PATH", help=beast_help)
        option(
            "--beast-time", type=float, default=1, metavar="X", help="give BEAST X times as long"
        )
        option("--again-beast", action="store_true", help="replace BEAST's stored results")
        option("--only-beast", action="store_true", help="leave pystanpfa's side for later")
    for name, suite in SUITES.items():
        command(name, suite.summary, suite.cases, suite.quick)
    command("page", "Rewrite the manual's measured tables, and its figure.")
    option = command("reference", "Rewrite BEAST's figures for the tests of trees.").add_argument
    option("--beast", metavar="CLASS_PATH", help=f"{beast_help}; rewrites the fixed points too")
    return parser


if __name__ == "__main__":
    sys.exit(main())
