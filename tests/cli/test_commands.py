import errno
import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.cli.app import COMMANDS
from pystanpfa.cli.simulated import imaginary_birds
from pystanpfa.inference.execution import Store
from pystanpfa.io.writers import write_trees
from pystanpfa.simulation import random_tree

FIT = ("fit", "traits.csv", "tree.nwk", "--factors", 1)
SHORT = ("--draws", 20, "--no-report")


def names(folder):
    return {path.name for path in Path(folder).iterdir()} - {".pystanpfa"}


def loadings(folder):
    return pfa.read_fit(Path(folder) / "posterior.nc").draws["posterior"]["loadings"].values


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help(command, name):
    assert name in command("--help").out
    done = command(name, "--help")
    assert done.status == 0 and f"pystanpfa {name}" in done.out


def test_the_version_and_a_misspelt_command(command):
    assert command("--version").out == f"pystanpfa {pfa.__version__}\n"
    done = command("chek")
    assert done.status == 2 and "Did you mean 'check'" in done.err


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        ("--factors 1-3", "To compare several, use `pystanpfa run`"),
        ("--factors 1 --draws 1e3", "--draws takes one whole number, in digits.\n"),
        ("--factors 1 --loadings-sd 0,5", "--loadings-sd takes one number, with a point"),
        ("--factors 1 --log body mass", "quotes around any with a space"),
        ("--factors 1 --process OU", 'Did you mean "ou"?'),
    ],
)
def test_slips_in_flags_get_their_cure(command, flags, cure):
    done = command("fit", "traits.csv", "tree.nwk", "--out", "out", *flags.split())
    assert done.status == 2 and cure in done.err


def test_check_prints_json_alone_on_standard_output(command):
    Path("t.csv").write_text("name,mass,wings\nA,1,0\nB,3,1\nC,NA,1\nE,7,0\n")
    Path("t.nwk").write_text("(((A:1,B:1):2,C:3):1,D:4);")
    done = command("check", "t.csv", "t.nwk", "--json", "--binary", "wings")
    found = json.loads(done.out)
    assert (done.status, found["n_taxa"], found["n_missing"]) == (0, 3, 1)
    assert found["tree"] == {"n_trees": 1, "height": 3, "total_length": 7}
    assert [trait["kind"] for trait in found["traits"]] == ["continuous", "binary"]
    assert found["traits"][0]["mean"] == 2 and '"E"' in done.err


def test_names_stay_text(command):
    name = "[bold]a[/red] :smile:"
    Path("t.csv").write_text(Path("traits.csv").read_text().replace("trait_1", name))
    assert name in command("check", "t.csv", "tree.nwk").out
    assert name in command("check", "traits.csv", "tree.nwk", "--log", name).err
    assert name in command("check", "traits.csv", "tree.nwk", name).err
    assert "\x1b" not in command("check", "traits.csv", "tree.nwk", "--log", "\x1b[2J").err


def test_fit_then_report(command):
    Path("labels.csv").write_text("trait,pretty\ntrait_1,Beak depth\n")
    done = command(*FIT, "--seed", 1, "--labels", "labels.csv", "--no-report", "--out", "out")
    assert done.status == 0 and "Converged" in done.out and "trait_" in done.out
    assert {"posterior.nc", "loadings.csv", "factors.csv", "imputed.csv", "tree.nex"} <= names(
        "out"
    )
    assert not {"report.html", "figures"} & names("out")
    same = pfa.fit(pfa.load("traits.csv", "tree.nwk"), 1, seed=1, progress=False)
    np.testing.assert_array_equal(loadings("out"), same.draws["posterior"]["loadings"])

    table = Path("out/factors.csv").read_text()
    for name in ("traits.csv", "tree.nwk", "labels.csv", "out/factors.csv"):
        Path(name).unlink()
    assert command("report", "out", "--figure-format", "svg").status == 0
    assert Path("out/factors.csv").read_text() == table
    assert "Beak depth" in Path("out/report.html").read_text(encoding="utf-8")
    assert {path.suffix for path in Path("out/figures").iterdir()} == {".svg"}


def test_a_fit_that_did_not_converge_says_so(command):
    done = command(*FIT, *SHORT, "--out", "out")
    assert done.status == 3 and "NOT CONVERGED" in done.out and "warning: " in done.err
    assert not pfa.read_fit("out/posterior.nc").converged


def test_a_report_needs_a_fit(command):
    assert "there is no" in command("report", ".").err
    Path("posterior.nc").write_text("not a fit")
    done = command("report", ".")
    assert done.status == 2 and "posterior.nc" in done.err


def full_disk(*arguments, **keywords):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_loses_neither_the_old_result_nor_a_saved_new_one(command, monkeypatch):
    command(*FIT, *SHORT, "--seed", 1, "--out", "out")
    old, again = loadings("out"), (*FIT, *SHORT, "--seed", 2, "--out", "out")
    assert "--overwrite" in command(*again).err
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        done = command(*again, "--overwrite")
    assert done.status == 2 and "Free some space" in done.err
    assert np.array_equal(loadings("out"), old) and "loadings.csv" in names("out")

    monkeypatch.setattr("pystanpfa.report.outputs.write_outputs", full_disk)
    done = command(*again, "--overwrite")
    assert done.status == 2 and "pystanpfa report out" in done.err
    assert not np.array_equal(loadings("out"), old) and names("out") == {"posterior.nc"}


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_ends_a_fit_cleanly():
    words = [*map(str, FIT), "--draws", "500000", "--out", "out"]
    with subprocess.Popen(
        [sys.executable, "-m", "pystanpfa", *words],
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs ignore Ctrl-C, and pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert any(line.startswith("Sampling") for line in process.stderr)
            process.send_signal(signal.SIGINT)
            _, rest = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130 and "interrupted" in rest and "Traceback" not in rest
    assert not Path("out").exists()


def test_a_pooled_fit_resumes_to_the_numbers_of_an_unbroken_one(command, monkeypatch):
    write_trees("tree.nwk", [random_tree(20, np.random.default_rng(seed)) for seed in range(3)])
    pooled, put, kept = (*FIT, *SHORT, "--jobs", 1), Store.put, []

    def put_and_stop_at_the_second(store, key, result):
        put(store, key, result)
        kept.append(key)
        if len(kept) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Store, "put", put_and_stop_at_the_second)
    assert command(*pooled, "--out", "out").status == 130
    assert not names("out")
    refused = command(*pooled, "--loadings-sd", 2, "--out", "out")
    assert refused.status == 2 and "sd was 1.0 and is now 2.0" in refused.err
    resumed = command(*pooled, "--out", "out")
    assert "3 of the 3 trees were used" in resumed.out and len(kept) == 3
    command(*pooled, "--seed", pfa.read_fit("out/posterior.nc").seed, "--out", "unbroken")
    np.testing.assert_array_equal(loadings("out"), loadings("unbroken"))


def test_simulate_writes_what_python_draws_and_the_command_that_fits_it(command, no_sampling):
    flags = "--taxa 30 --traits 5 --binary 1 --ordinal 1 --missing 0.2 --half-life 0.5 --seed 4"
    done = command("simulate", *flags.split(), "--out", "my data")
    drawn = pfa.simulate(30, 5, binary=1, ordinal=1, missing=0.2, half_life=0.5, seed=4)
    truth = json.loads(Path("my data/truth.json").read_text())
    assert (truth["loadings"], truth["process_value"]) == (drawn.loadings.tolist(), [0.5])
    command(*shlex.split(done.out.partition("To fit them: pystanpfa")[2]))
    data, model, _ = no_sampling[0]
    pd.testing.assert_frame_equal(data.table.loc[list(drawn.data.taxa)], drawn.data.table)
    assert model.process == pfa.OrnsteinUhlenbeck() and data.discrete.sum() == 2


def test_simulate_on_a_given_tree_and_truth(command):
    assert (
        command("simulate", "--tree", "tree.nwk", "--truth", "truth.json", "--out", "b").status == 0
    )
    old, new = (json.loads(Path(path).read_text()) for path in ("truth.json", "b/truth.json"))
    assert (new["loadings"], new["precision"]) == (old["loadings"], old["precision"])
    assert sorted(new["taxa"]) == sorted(old["taxa"])
    assert command("simulate", "--tree", "tree.nwk", "--taxa", 5, "--out", "c").status == 2


def test_export_stan(command):
    export = ("export-stan", *FIT[1:], "--out", "stan")
    assert command(*export).status == 0
    assert "data.json" in names("stan")
    (program,) = Path("stan").glob("*.stan")
    assert "#include" not in program.read_text(encoding="utf-8")
    assert command(*export).status == 2
    done = command("from-cmdstan", "stan", "--out", "out")
    assert done.status == 2 and "CSV" in done.err and not Path("out").exists()


def test_the_demo_converges_recovers_hidden_cells_and_can_be_run_twice(command):
    Path("pystanpfa-demo").mkdir()
    done = command("demo", "--no-report")
    assert done.status == 0 and {"traits.csv", "posterior.nc"} <= names("pystanpfa-demo-2")
    assert "2 factors in effect in the full model" in done.out.splitlines()[0]
    inside, _, _, hidden, *_ = done.out.splitlines()[-1].split()
    assert int(inside) / int(hidden) > 0.85
    files = pfa.load("pystanpfa-demo-2/traits.csv", "pystanpfa-demo-2/tree.nwk", log="all")
    np.testing.assert_array_equal(pfa.read_fit("pystanpfa-demo-2").data.values, files.values)


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_demos_birds_could_exist(seed):
    birds = imaginary_birds(seed).data.table
    assert birds.min().min() > 0 and birds["clutch_size"].min() >= 1
    assert birds["body_mass"].dropna().between(1.5, 15_000).all()
    assert (birds["egg_mass"] / birds["body_mass"]).max() < 0.5


def test_a_demo_on_public_data(command, public_data):
    done = command("demo", "aquilegia", *SHORT)
    assert "30 taxa, 14 traits" in done.out and "Whittall" in done.err
    assert 'Did you mean "yeast"' in command("demo", "yeest").err
