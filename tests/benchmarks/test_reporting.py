"""Judging, storing and showing results. The results here are made up: nothing is timed."""

import re
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ortho_group

import pystanpfa as pfa
from benchmarks import efficiency, processes, tables
from benchmarks.__main__ import main
from benchmarks.agreement import compare, identified, invariants, least_ess
from benchmarks.page import PAGE, write_page
from benchmarks.results import Results
from benchmarks.suites import SUITES
from benchmarks.targets import figure

LOADINGS = np.array([[3.0, 3, 3], [1, -1, 0]])


def draws(seed, n=1000, stretch=1.0):
    """Independent draws of one chain, each turned at random."""
    rng = np.random.default_rng(seed)
    loadings = stretch * LOADINGS + 0.1 * rng.normal(size=(n, 2, 3))
    return (ortho_group.rvs(2, n, rng) @ loadings)[None], rng.gamma(9, size=(1, n, 3))


def store(results, name, ours_ess, beast_draws=None):
    """A minute of each side, so that an ESS is also a rate."""
    both = {"data": "same", "cpu_seconds": 60}
    results.put("ours", name, both | {"ess": ours_ess, "sampler": "gibbs"}, **invariants(*draws(1)))
    if beast_draws:
        loadings, precision = draws(2, beast_draws)
        results.put("beast", name, both, loadings=loadings[0], precision=precision[0])


def test_rotations_do_not_hide_a_slow_chain():
    loadings, _ = draws(0)
    assert least_ess(identified(loadings)) > 700
    drifting = loadings * np.linspace(1, 2, 1000)[:, None, None]
    assert least_ess(identified(drifting)) < 10 < 500 < least_ess(drifting)


def test_another_posterior_is_told_apart():
    ours = invariants(*draws(1))
    assert compare(ours, invariants(*draws(2))).same
    assert compare(ours, invariants(*draws(2, stretch=1.02))).same is False
    assert compare(ours, invariants(*draws(2, n=12))).same is None


def test_bounds_misses_and_the_papers_figures_are_marked(tmp_path):
    results = Results(tmp_path)
    store(results, "50x10x1", ours_ess=2000, beast_draws=1000)
    store(results, "50x10x2", ours_ess=500_000, beast_draws=20)
    store(results, "50x10x4", ours_ess=223_200)
    found = [efficiency.comparison(f"50x10x{k}", results) for k in (1, 2, 4)]
    missed, bound, paper = map(tables.comparison_row, found)
    assert missed["Target"] == "150: **misses**"
    assert missed["Same posterior"].startswith("yes (all")
    assert (bound["BEAST"][0], bound["Ratio"][0], bound["Target"]) == ("≤", "≥", "150: holds")
    assert (paper["BEAST"], paper["Ratio"]) == ("2,230 (paper, another machine)", "100")
    headline = tables.headline(found)
    assert f"**{tables.number(np.sqrt(found[0].ratio * 500_000 / 50))} times** BEAST" in headline
    assert headline.endswith(f"it is {tables.number(np.sqrt(found[0].ratio * found[1].ratio))}.")
    assert "another machine" in tables.headline(found[2:])


def test_results_of_other_data_are_not_compared(tmp_path):
    results = Results(tmp_path)
    store(results, "50x10x1", ours_ess=2000, beast_draws=20)
    results.put("beast", "50x10x1", {"data": "other", "cpu_seconds": 60})
    with pytest.raises(pfa.InputError, match="different data"):
        efficiency.comparison("50x10x1", results)


@pytest.mark.parametrize(
    ("record", "result"),
    [
        ({"figures": [figure("", 59, "s", 60)], "converged": True}, "holds"),
        ({"figures": [figure("", 59, "s", 60)], "converged": False}, "**misses**"),
        ({"figures": [figure("", 59, "s", 60), figure("", 1001, "MB", 1000)]}, "**misses**"),
        ({"failed": "stopped after 180 s"}, "**misses**"),
    ],
)
def test_a_target_holds_only_in_full(record, result):
    assert tables.target_row("square", record)["Result"] == result


def test_the_page_changes_only_where_there_are_results(tmp_path):
    page, results = tmp_path / "docs" / "performance.md", Results(tmp_path / "results")
    page.parent.mkdir()
    shutil.copy(PAGE, page)
    shutil.copy(PAGE.parent.parent / "README.md", tmp_path)
    before = page.read_text(encoding="utf-8")
    store(results, "50x10x1", ours_ess=123_456, beast_draws=200)
    results.put("samplers", "yeast", {"auto": "gibbs", "gibbs": 40, "nuts": 100})
    assert write_page(results, page) == ["grid", "headline", "samplers"]
    after = page.read_text(encoding="utf-8")
    assert "| 50 x 10, 1 | Gibbs | 123,000 |" in after
    assert "| yeast | 40 | 100 | Gibbs | 0.4 |\n" in after
    for text in (after, (tmp_path / "README.md").read_text(encoding="utf-8")):
        assert not re.search(r"\(target|\| Target|holds [|)]|misses", text)
    assert "Not measured: `50x10x1`" in after
    assert after.split("<!-- end samplers -->")[1] == before.split("<!-- end samplers -->")[1]
    assert "over 1 of the 36 cells" in (tmp_path / "README.md").read_text(encoding="utf-8")
    assert (page.parent / "img" / "performance.png").read_bytes().startswith(b"\x89PNG")


def test_a_suite_goes_on_where_it_was_and_retries_failures(tmp_path, monkeypatch, capsys):
    measured = []

    def measure(name):
        measured.append(name)
        if measured == ["yeast"]:
            raise processes.FailedError("exit status 1")
        return {"auto": "gibbs", "gibbs": 5, "nuts": 1}

    monkeypatch.setitem(SUITES, "samplers", replace(SUITES["samplers"], measure=measure))
    command = ["samplers", "yeast", "mam*", "--results", str(tmp_path)]
    assert [main(command), main(command), main(command)] == [1, 0, 0]
    assert measured == ["yeast", "mammals", "yeast"]
    main([*command, "--again"])
    assert measured[3:] == ["yeast", "mammals"]
    assert main(["samplers", "yeest"]) == 2
    assert "yeast" in capsys.readouterr().err


def test_a_command_is_measured_from_the_outside():
    hold = "import sys, time; held = b'x' * 100_000_000; time.sleep(0.4); sys.exit(3)"
    usage = processes.measure([sys.executable, "-c", hold], limit=60)
    assert 100 < usage.megabytes < 200
    assert not usage.converged
    with pytest.raises(processes.FailedError, match="exit status 2"):
        processes.measure([sys.executable, "-c", "exit(2)"], limit=60)
    with pytest.raises(processes.TooSlowError):
        processes.measure([sys.executable, "-c", "import time; time.sleep(60)"], limit=0.1)
