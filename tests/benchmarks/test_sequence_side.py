"""The comparison with BEAST on sequences: its input, its logs, and how posteriors are judged."""

import json
import os

import numpy as np
import pytest
from defusedxml import ElementTree

import pystanpfa as pfa
from benchmarks import sequences
from benchmarks.__main__ import main
from benchmarks.beast_joint import KIND, logged_trees, measure_run, split_columns, stored_run
from benchmarks.beast_joint_xml import COLUMNS, TREE_FILE, joint_xml, letters
from benchmarks.beast_reference import FILE, write_reference
from benchmarks.joint_posterior import clade_z_scores, clades, summary
from benchmarks.page import write_page
from benchmarks.results import Results
from benchmarks.sequence_cases import sequence_fingerprint, simulated

TAXA = ["a", "b", "c"]
AB, BC = [3, 3, 4, 4, -1], [4, 3, 3, 4, -1]


def made_up(seed, kappa=0.0):
    """Independent draws of one chain, in which a and b are sisters 7 times in 10."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(1000, 1 + sum(COLUMNS.values()) + 1 + 2 + 2))
    draws = split_columns(rows, n_traits=2)
    draws["kappa"] += kappa
    return draws | {"parents": np.where(rng.random((1000, 1)) < 0.7, AB, BC)}


def store(results, *, kappa=0.0, data="same"):
    run = {"data": "same", "taxa": TAXA, "cpu_seconds": 60, "states": 1, "version": "BEAST v10"}
    results.put(KIND, "simulated", run | {"beagle": "4.0.1, SSE"}, **made_up(1))
    draws = {name: values[None] for name, values in made_up(2, kappa).items()}
    fit = {"data": data, "cpu_seconds": 6, "seconds": 4, "converged": True}
    results.put(sequences.KIND, "simulated", fit | summary(draws, draws["parents"], TAXA))


def test_the_simulated_case_is_the_one_that_beast_fitted():
    stored = json.loads(FILE.read_text(encoding="utf-8"))["posteriors"]["simulated"]
    assert sequence_fingerprint(simulated()) == stored["data"]


@pytest.mark.parametrize("n_factors", [0, 2])
def test_the_xml_holds_the_sequences_and_refers_only_to_what_it_has(n_factors):
    data = simulated()
    root = ElementTree.fromstring(joint_xml(data, n_factors, continuous_rates=True, log_every=5))
    assert [row[0].tail for row in root.iter("sequence")] == letters(data.sequences.states)
    ids, used = ({element.get(key) for element in root.iter()} for key in ("id", "idref"))
    assert used <= ids
    assert ("loadings" in ids) == bool(n_factors)


def test_trees_are_read_from_a_file_that_was_cut_short(tmp_path):
    (tmp_path / TREE_FILE).write_text(
        "#NEXUS\nBegin trees;\nTranslate 1 t3, 2 t1, 3 t2;\n"
        "tree STATE_0 = [&R] ((2:1,3:1):1,1:2);\n"
        "tree STATE_5 = [&R] ((1:1,3:1):1,2:2);\n"
        "tree STATE_10 = [&R] ((1:1,3"
    )
    assert [tree.parent.tolist() for tree in logged_trees(tmp_path, [0, 5])] == [AB, BC]


def test_a_clades_error_follows_its_autocorrelation():
    held = np.random.default_rng(1).random(400).repeat(25) < 0.7
    found = clades(np.where(held[None, :, None], AB, BC), TAXA, ess=10_000)
    assert found["a,b"]["mean"] == held.mean()
    assert found["a,b"]["mcse"] == pytest.approx(np.sqrt(0.21 / 400), rel=0.25)


def test_a_clade_that_a_chain_never_left_still_has_an_error():
    found = clades(np.tile(AB, (2, 100, 1)), TAXA, ess=50)
    assert found == {"a,b": {"mean": 1, "mcse": 0.02, "ess": 50}}


def test_a_clade_that_only_one_side_found_is_compared():
    one = {"a,b": {"mean": 0.9, "mcse": 0.01, "ess": 900}}
    scores = clade_z_scores(one, {"b,c": {"mean": 0.021, "mcse": 0.01, "ess": 200}})
    assert scores["a,b"] > 50
    assert -1 < scores["b,c"] < 0


def test_a_clade_that_was_left_out_has_the_error_of_the_side_that_left_it_out():
    listed = {"b,c": {"mean": 0.04, "mcse": 0.002, "ess": 10_000}}
    short, long = ({"a,b": {"mean": 1.0, "mcse": 1 / ess, "ess": ess}} for ess in (200, 10_000))
    assert clade_z_scores(short, listed)["b,c"] == pytest.approx(-2, abs=0.05)
    assert clade_z_scores(long, listed)["b,c"] < -8


def test_the_row_gives_the_ratio_and_names_what_differs(tmp_path):
    results = Results(tmp_path)
    store(results)
    row = sequences.row("simulated", results)
    assert float(row["Ratio"].split()[0]) == pytest.approx(10, rel=0.3)
    assert row["Same posterior"].startswith("yes (all 16,")
    store(results, kappa=np.linspace(0, 20, 1000))
    assert sequences.row("simulated", results)["Same posterior"].startswith("yes (15 of 16,")
    store(results, kappa=0.5)
    assert sequences.row("simulated", results)["Same posterior"].endswith("for kappa)")
    store(results, data="other")
    with pytest.raises(pfa.InputError, match="different data"):
        sequences.row("simulated", results)


def test_stored_results_are_shown_and_not_measured_again(tmp_path, capsys):
    results, page = Results(tmp_path / "results"), tmp_path / "performance.md"
    store(results)
    assert main(["sequences", "--quick", "--results", str(results.folder)]) == 0
    assert "Time: 4 s" in capsys.readouterr().out
    page.touch()
    (tmp_path / "sequences.md").write_text("<!-- begin sequences --><!-- end sequences -->")
    assert write_page(results, page) == ["sequences"]
    text = (tmp_path / "sequences.md").read_text(encoding="utf-8")
    assert "| Finches, K = 1 | not measured |" in text
    assert "BEAST v10 with BEAGLE 4.0.1, SSE" in text


def test_rewriting_the_reference_keeps_what_was_not_measured(tmp_path):
    results, file = Results(tmp_path), tmp_path / "beast.json"
    store(results)
    file.write_bytes(FILE.read_bytes())
    assert write_reference(results, None, file) == ["simulated"]
    before, after = (json.loads(path.read_text(encoding="utf-8")) for path in (FILE, file))
    assert before["posteriors"].pop("simulated") != after["posteriors"].pop("simulated")
    assert before == after


@pytest.mark.skipif("BEAST_CLASS_PATH" not in os.environ, reason="BEAST_CLASS_PATH is not set")
def test_beast_scales_each_tree_as_we_do(tmp_path):
    # Storing a run fails unless the two likelihoods of the traits agree along it.
    measure_run("simulated", Results(tmp_path), os.environ["BEAST_CLASS_PATH"], time_factor=0.02)
    assert stored_run("simulated", Results(tmp_path))["clades"]["t1,t2"]["mean"] > 0.9
