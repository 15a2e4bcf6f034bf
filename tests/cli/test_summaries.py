"""What the terminal and the page say of the factors, with and without a rotation."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.cli.simulated import write_simulation
from pystanpfa.options import spelling
from pystanpfa.report.command import repeat_code, repeat_command
from pystanpfa.report.page import render_page

FILES = ("traits.csv", "tree.nwk", "--seed", 1, "--jobs", 1, "--quiet", "--no-report")
FIT = ("fit", *FILES, "--out", "out")


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(loadings):
        write_simulation(pfa.simulate(50, loadings=loadings, precision=4.0, seed=1), tmp_path)

    return write


def written(folder="out"):
    return pd.read_csv(Path(folder, "loadings.csv"))["mean"].to_numpy()


def test_noise_gets_its_share_of_all_variance_and_no_meaning(simulate, command):
    simulate(np.zeros((1, 12)))
    done = command(*FIT, "--factors", 2)
    share = pd.read_csv("out/variance_shares.csv").query("measure == 'total'")["mean"].iloc[0]
    assert re.search(rf"^1 +{share:.0%} \(.*\) +no$", done.out, re.M)
    assert "0 of 2 factors are in effect" in done.out
    assert "heritable" not in done.out and "trait_" not in done.out
    assert "shrinkage" not in done.err and "--rotate" not in done.err
    page = render_page(pfa.read_fit("out"), {}, [])
    assert f"<b>{share:.0%}</b> of all variance" in page and 'id="shrinkage-command"' not in page


def test_the_terminal_and_the_page_show_one_scale_and_name_it(simulate, command):
    simulate([[2.0, 1, 1, 0]])
    done, fit = command(*FIT, "--factors", 1, "--draws", 50), pfa.read_fit("out")
    page, value = render_page(fit, {}, []), fit.loadings("both")["mean"][0]
    assert f"trait_1 {value:+.2f}" in done.out
    assert f'class="number">{value:.2f}</span>' in page and f'strong">{value:.2f} <small>' in page
    for text in (" ".join(done.out.split()), page):
        assert "Loadings are standardised" in text and "not heritability" in text


def test_report_rotates_a_saved_fit_as_fit_would_have(simulate, command):
    simulate(np.kron(np.eye(2), np.ones(4)))
    command(*FIT, "--factors", 2, "--draws", 50)
    plain, saved = written(), Path("out/posterior.nc").read_bytes()
    done = command("report", "out", "--rotate", "varimax", "--figure-format", "png")
    assert "Under the varimax rotation" in done.out and "left as it was" in done.err
    assert "rotated the factors in effect" in Path("out/report.html").read_text()
    assert Path("out/posterior.nc").read_bytes() == saved and not np.allclose(written(), plain)
    rotated = pfa.read_fit("out").rotate("varimax")
    assert repeat_code(rotated).endswith('.rotate("varimax")')
    command(*shlex.split(repeat_command(rotated))[1:], "--no-report")
    np.testing.assert_allclose(written("repeat"), written())
    assert pfa.read_fit("repeat").rotation == "varimax"


def test_run_changes_its_rotation_without_a_new_fit(simulate, command):
    simulate(np.kron(np.eye(2), np.ones(4)))
    run = ("run", *FILES, "--out", "out", "--factors", 2, "--draws", 50)
    command(*run)
    plain = written()
    command(*run, "--rotate", "realized")
    assert pfa.read_fit("out").rotation == "realized" and not np.allclose(written(), plain)
    assert 'rotate = "realized"' in Path("out/config.toml").read_text()
    command(*run)
    np.testing.assert_array_equal(written(), plain)


@pytest.mark.parametrize("name", ["fit", "run"])
@pytest.mark.parametrize(
    ("flags", "words"),
    [("--rotate promax", "no rotation"), ("--rotate realized --constraint triangular", "break")],
)
def test_a_rotation_is_refused_before_sampling(simulate, command, name, flags, words):
    simulate(np.ones((1, 4)))
    done = command(name, *FILES, "--out", "out", "--factors", 2, *flags.split())
    assert done.status == 2 and words in done.err and not Path("out").exists()


def test_python_is_told_keywords_and_the_shell_flags(simulate, command):
    simulate(np.ones((1, 4)))
    assert "leave out --draws" in command(*FIT, "--factors", 1, "--draws", 10).err
    with pytest.warns(UserWarning) as caught:
        fit = pfa.fit(pfa.load("traits.csv", "tree.nwk"), 1, draws=10, seed=1, progress=False)
    for text in (" ".join(str(each.message) for each in caught), repr(fit)):
        assert "leave out draws=" in text and '(sampler="' in text and " --" not in text


def test_printed_commands_use_windows_quotes(simulate, command, monkeypatch):
    monkeypatch.setattr(spelling, "on_windows", lambda: True)
    done = command("simulate", "--taxa", 10, "--out", "my data")
    assert 'fit "my data/traits.csv"' in done.out.replace("\\", "/")
    data = pfa.load("my data/traits.csv", "my data/tree.nwk")
    with pytest.warns(UserWarning):
        fit = pfa.fit(data, 1, draws=5, seed=1, progress=False)
    assert 'fit "my data/traits.csv"' in repeat_command(fit).replace("\\", "/")


def test_an_interrupted_rotation_does_not_cost_the_fit(simulate, command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    simulate(np.ones((1, 4)))
    monkeypatch.setattr("pystanpfa.results.rotation.records.rotated_draws", interrupt)
    done = command(*FIT, "--factors", 2, "--draws", 10, "--rotate", "realized")
    assert done.status == 130 and "saved unrotated" in done.err
    assert pfa.read_fit("out").rotation == "svd"
