"""What the page, the figures and the terminal say of a mixed fit."""

import re
import shlex

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.report.command import repeat_code, repeat_command
from pystanpfa.report.methods import methods_text
from pystanpfa.report.statements import own_evolution

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BRIEF = {"draws": 10, "warmup": 12, "chains": 2, "seed": 1, "progress": False}


@pytest.fixture
def files(command, tmp_path):
    command(
        "simulate", "--model", "mixed", "--taxa", 20, "--traits", 5, "--seed", 1, "--out", tmp_path
    )
    return tmp_path / "traits.csv", tmp_path / "tree.nwk"


@pytest.mark.parametrize("n_factors", [0, 1])
def test_the_report_has_the_split_and_the_factors_only_if_there_are_any(
    n_factors, command, files, tmp_path
):
    out = tmp_path / "out"
    flags = ("--factors", n_factors, "--model", "mixed", "--draws", 10, "--figure-format", "png")
    printed = command("fit", *files, *flags, "--out", out)
    page, sentence = (out / "report.html").read_text(), own_evolution(pfa.read_fit(out))
    assert sentence in printed.out
    assert ("from the factors" in sentence) == bool(n_factors)
    assert 'id="figure-variance"' in page
    assert 'id="table-variance"' in page
    for part in ("figure-loadings", "table-loadings", "table-correlations"):
        assert (f'id="{part}"' in page) == bool(n_factors)
    assert command("report", out).status == 3


@pytest.mark.parametrize(
    "options",
    [
        {"model": "mixed"},
        {
            "model": pfa.Mixed(own_scale=2.0),
            "prior": pfa.Independent(sd=1),
            "precision_prior": pfa.Gamma(),
        },
        {"model": "mixed", "prior": pfa.Independent("hybrid"), "process": "eb"},
    ],
)
def test_the_command_and_the_code_repeat_the_fit(options, command, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = pfa.fit(pfa.load(*files), 2, **options, **BRIEF)
    fit.save("posterior.nc")
    command(*shlex.split(repeat_command(fit))[1:], "--no-report")
    exec(repeat_code(fit), namespace := {})
    for again in (pfa.read_fit("repeat"), namespace["fit"]):
        assert again.model == fit.model
        assert again.draws["posterior"].equals(fit.draws["posterior"])


def test_the_methods_name_the_priors_that_were_used_and_no_others():
    data = pfa.simulate(15, 5, model="mixed", seed=2).data
    learned = methods_text(pfa.fit(data, 2, model=pfa.Mixed(own_scale=2), **BRIEF))
    for words in ("half-Student-t(3, 0, 2)", "inverse-Wishart(3, 0.1 I)", "exp(-0.0001 / sd²)"):
        assert words in learned
    assert "root prior" not in learned
    assert "Gamma" not in learned
    given = {"prior": pfa.Independent(sd=2), "precision_prior": pfa.Gamma(2, 3)}
    fixed = methods_text(pfa.fit(data, 2, model="mixed", **given, **BRIEF))
    assert "Gamma(shape 2, rate 3)" in fixed
    assert "Wishart" not in fixed
    assert "sd²)" not in fixed
    assert "oading" not in methods_text(pfa.fit(data, 0, model="mixed", **BRIEF))


@pytest.mark.parametrize("n_traits", [4, 100])
def test_the_figure_of_the_split_draws_the_table(n_traits):
    fit = pfa.fit(pfa.simulate(12, n_traits, model="mixed", seed=3).data, 1, model="mixed", **BRIEF)
    means = {
        name: rows["mean"].to_numpy() for name, rows in fit.variance_shares().groupby("measure")
    }
    bars, points = fit.plot_variance().axes
    if n_traits == 4:
        widths = [bar.get_width() for bar in bars.patches]
        assert np.allclose(
            widths, 100 * np.concatenate([means[x] for x in ("explained", "own", "noise")])
        )
        assert np.allclose(points.lines[1].get_xdata(), means["signal"])
    else:
        assert np.allclose(points.lines[1].get_ydata(), np.sort(means["signal"])[::-1])


def test_a_figure_that_does_not_apply_names_one_that_does():
    data = pfa.simulate(12, 4, seed=4).data
    with pytest.raises(pfa.InputError, match="plot_shares"):
        pfa.fit(data, 1, **BRIEF).plot_variance()
    none = pfa.fit(data, 0, model="mixed", **BRIEF)
    for name in ("loadings", "tree", "factors", "shares", "traces"):
        with pytest.raises(pfa.InputError, match="plot_variance"):
            getattr(none, f"plot_{name}")()


@pytest.mark.parametrize(
    ("n_taxa", "binary", "words"),
    [
        (300, 0, r"signal (is|ranges from) [\d. to]+$"),
        (40, 1, "apart from 1 trait"),
        (4, 0, "The data say little"),
    ],
)
def test_a_signal_is_given_only_where_the_data_fix_it(n_taxa, binary, words):
    truth = {"own_sd": [3, 3, 3 - 2.5 * binary], "precision": 25, "intercept": 0, "binary": binary}
    data = pfa.simulate(n_taxa, 3, 0, model="mixed", seed=5, **truth).data
    fit = pfa.fit(data, 0, model="mixed", draws=200, chains=2, seed=1, progress=False)
    assert re.search(words, own_evolution(fit))
