"""What the terminal says first, and what --prob and --imputations write."""

from pathlib import Path

import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.base.findings import CAUTION, Finding
from pystanpfa.cli import results
from pystanpfa.cli.folder import OutputFolder
from pystanpfa.cli.summary import correlations_text
from pystanpfa.report.command import repeat_command
from pystanpfa.results.checks import MISFIT

BRIEF = "--chains 1 --draws 20 --warmup 6 --seed 1 --jobs 1 --quiet --no-report --out out"
FIT = ("fit", "traits.csv", "tree.nwk", *BRIEF.split())


@pytest.mark.parametrize(
    ("flags", "model", "paragraphs"),
    [
        ("", "in the full model (K learned);", ["Evolution", "Noise", "Rates"]),
        ("--model mixed", "in the mixed model (K learned);", ["Evolution"]),
        ("--factors 0 --shared-noise", "in the mixed model with shared noise;", ["Noise"]),
        ("--factors 1 --model mixed", "1 factor in the mixed model;", []),
        ("--factors 1", "1 factor in the paper's model;", []),
    ],
)
def test_the_first_line_names_the_model_and_the_rest_suits_it(command, flags, model, paragraphs):
    lines = command(*FIT, *flags.split()).out.splitlines()
    assert model in lines[0]
    titles = [line.partition(": ")[0] for line in lines]
    assert [x for x in titles if x in ("Evolution", "Noise", "Rates")] == paragraphs


def test_a_model_that_does_not_suit_the_data_is_the_first_thing_said(command, monkeypatch):
    command(*FIT, "--factors", 1)
    fit = pfa.read_fit("out")
    misfit = Finding(kind=MISFIT, severity=CAUTION, text="It does not suit.")
    fit = fit._relabelled(findings=(*fit._record.findings, misfit))
    said = []
    for name in ("cli.results.show", "cli.console.say"):
        monkeypatch.setattr(f"pystanpfa.{name}", lambda text="": said.append(text))
    results.show_result(fit, OutputFolder(Path("out")))
    first = [line for line in said[1:] if line.startswith(("warning: ", "NOT CONVERGED"))]
    before = first[: [line.startswith("NOT") for line in first].index(True)]
    assert "warning: It does not suit." in before and said[1] == before[0]
    assert said.count("warning: It does not suit.") == 1
    assert not any("has not converged" in line for line in before)


def pairs(*rows):
    return pd.DataFrame(rows, columns=["trait", "other", "mean", "lower", "upper"])


def test_only_pairs_whose_interval_excludes_zero_are_named_strongest_first():
    unclear = ("a", "b", 0.9, -0.1, 1.0)
    table = pairs(unclear, ("a", "{c}", 0.3, 0.1, 0.5), ("b", "{c}", -0.6, -0.8, -0.4))
    lines = correlations_text(table, "Noise", "here").splitlines()
    assert lines[0].startswith("Noise: In 2 of 3 pairs")
    assert lines[-2:] == ["  b, {c}  -0.60 (-0.80 to -0.40)", "  a, {c}  +0.30 (+0.10 to +0.50)"]
    assert "No two traits" in correlations_text(pairs(unclear), "Noise", "here")


def imputations():
    return sorted(path.name for path in Path("out").glob("imputations/*"))


def test_the_tables_follow_prob_and_imputations_and_report_keeps_them(command, monkeypatch):
    monkeypatch.setattr("pystanpfa.report.page.write_report", lambda *_: None)

    def assert_written_at(prob):
        written = pd.read_csv("out/correlations.csv")["lower"]
        assert written.tolist() == pytest.approx(fit.correlations(prob=prob)["lower"], abs=1e-4)

    command(*FIT, "--prob", 0.5, "--imputations", 3)
    fit = pfa.read_fit("out")
    assert_written_at(0.5)
    assert "--prob 0.5 --imputations 3" in repeat_command(fit)
    table = pd.read_csv("out/imputations/table_3.csv", index_col=0)
    assert table.shape == (20, 4) and table.notna().all(axis=None)

    command("report", "out")
    assert_written_at(0.5)
    assert len(imputations()) == 3
    Path("out/imputations/mine.txt").touch()
    command("report", "out", "--prob", 0.9, "--imputations", 1)
    assert_written_at(0.9)
    assert imputations() == ["mine.txt", "table_1.csv"]


def test_run_writes_other_tables_without_a_new_fit(command, monkeypatch):
    run = ("run", *FIT[1:], "--model", "full")
    assert "the full model (K learned)" in command(*run).out
    monkeypatch.setattr("pystanpfa.cli.run.fit_model", None)
    command(*run, "--imputations", 2)
    assert len(imputations()) == 2
    assert "was finished" in command("run", "out/config.toml").err
    command(*run)
    assert not imputations()
