"""What a fit says about its time, what it keeps of a large table, and its first compilation."""

import os
import subprocess
import sys

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.inference import draws, run
from pystanpfa.inference.draws import Pace
from pystanpfa.inference.forecast import extension, forecast, likely_draws
from pystanpfa.inference.gibbs.side_by_side import SideBySide
from pystanpfa.inference.second_compiler import compile_later_kernels
from pystanpfa.moves.interwoven import hamiltonian


@pytest.mark.parametrize(
    ("pace", "first", "cap", "said"),
    [
        (Pace(0.001, 1.0), 250, 10_000, ""),
        (Pace(0.01, 1.0), 250, 10_000, "is likely to take 2 to 20 seconds."),
        (Pace(0.2, 1.0), 250, 10_000, "is likely to take 50 seconds to 7 minutes."),
        (Pace(1.0, 0.27), 250, 10_000, "is likely to take 15 minutes to 2 hours."),
        (Pace(0.2, 0.001), 250, 1000, "is likely to take about 3 minutes."),
        (Pace(10.0, 1.0), 5000, 5000, "is likely to take about 15 hours."),
        (
            Pace(0.5, None),
            300,
            3000,
            "will take at least about 2 minutes, and may take far longer.",
        ),
        (Pace(0.01, None), 300, 3000, ""),
    ],
)
def test_only_a_long_wait_is_forecast(pace, first, cap, said):
    text = forecast(pace, first, cap)
    assert text.startswith(f"Sampling {said}") if said else not text


def test_further_draws_are_forecast_if_they_take_long():
    slow = Pace(0.1, 1.0)
    assert extension(slow, 250, 65, 750, 10_000).endswith("go on for about 4 minutes.")
    assert extension(slow, 250, 65, 750, 1000).endswith("go on for about 75 seconds.")
    assert extension(slow, 2000, 900, 2400, 10_000).endswith("go on for about 40 seconds.")
    assert not extension(slow, 250, 500, 300, 10_000)


def test_a_slow_fit_says_so_before_it_samples_and_a_quiet_one_does_not(monkeypatch, capsys):
    data = pfa.simulate(30, 5, standardize="each", seed=1).data
    monkeypatch.setattr(SideBySide, "pace", Pace(1.0, 2.0))
    pfa.fit(data, 1, sampler="gibbs", draws=600, seed=1)
    said = capsys.readouterr().err
    assert said.index("likely to take about 10 minutes") < said.index("Sampling to 600")
    pfa.fit(data, 1, sampler="gibbs", draws=600, seed=1, progress=False)
    assert not capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_a_fit_without_a_warm_up_has_nothing_to_forecast_from(sampler, monkeypatch):
    paces, data = [], pfa.simulate(30, 5, standardize="each", seed=1).data
    monkeypatch.setattr(run, "forecast", lambda pace, *rest: paces.append(pace))
    for warmup in (0, 100):
        pfa.fit(data, 1, sampler=sampler, warmup=warmup, draws=10, seed=1, progress=False)
    assert not forecast(paces[0], 10**6, 10**6) and paces[1].seconds > 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fits_usually_stop_within_the_forecast_range_of_draws(monkeypatch):
    ranges, within = [], []
    monkeypatch.setattr(run, "forecast", lambda *given: ranges.append(likely_draws(*given)))
    for seed in range(3):
        for drawn, options in [
            ({}, {}),
            ({"missing": 0.5}, {}),
            ({"binary": 3}, {}),
            ({"model": "mixed"}, {}),
            ({}, {"prior": "shrinkage"}),
            ({}, {"sampler": "nuts"}),
        ]:
            data = pfa.simulate(80, 8, standardize="each", seed=seed, **drawn).data
            fit = pfa.fit(data, 2, seed=seed, progress=False, **options)
            least, most = ranges[-1]
            assert most <= 8 * least
            within.append(least <= fit.draws["posterior"].sizes["draw"] <= most)
    assert np.mean(within) >= 0.8


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_large_table_keeps_fewer_liabilities_spread_over_the_whole_fit(monkeypatch, tmp_path):
    data = pfa.simulate(40, 6, binary=3, missing=0.1, standardize="each", seed=1).data
    monkeypatch.setattr(run, "growth", lambda outcome: 3.0)
    monkeypatch.setattr(run, "first_draws", lambda *given: 50)
    whole = pfa.fit(data, 1, seed=1, progress=False)._record.draws
    monkeypatch.setattr(draws, "_MOST_LATENT_NUMBERS", 20 * whole.liabilities[:, 0].size)
    fit = pfa.fit(data, 1, seed=1, progress=False)
    kept = fit._record.draws
    np.testing.assert_array_equal(kept.values["loadings"], whole.values["loadings"])
    assert len(kept.latent_draws) == 20 and kept.n_draws > 150
    assert np.diff(kept.latent_draws).max() < 2 * kept.n_draws / 20
    shared, here, there = np.intersect1d(kept.latent_draws, whole.latent_draws, return_indices=True)
    assert len(shared) > 2
    np.testing.assert_array_equal(kept.liabilities[:, here], whole.liabilities[:, there])
    fit.save(tmp_path / "fit.nc")
    assert pfa.read_fit(tmp_path / "fit.nc").impute().equals(fit.impute())


FIRST_FIT = """
import hashlib, pathlib, sys, warnings
import psutil
from numba.core.dispatcher import Dispatcher
import pystanpfa as pfa
from pystanpfa.inference import second_compiler as compiling
from pystanpfa.moves.interwoven import trajectory
from pystanpfa.moves.kernels import basis

def kernels():
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("pystanpfa.")]
    found = {x for module in modules for x in vars(module).values() if isinstance(x, Dispatcher)}
    return {f"{x.__name__}{types}" for x in found for types in x.signatures}

started, start = [], compiling.subprocess.Popen
def watched(command, **options):
    started.append(start(command, **options))
    started[-1].wait()
    return started[-1]

warnings.simplefilter("ignore")
model, is_first = sys.argv[1], sys.argv[2] == "first"
data = pfa.simulate(20, 4, missing=0.1, seed=1).data
compiling.subprocess.Popen = watched
sys.path += [pathlib.Path("elsewhere")]
fit = pfa.fit(data, 2, model=model, draws=20, seed=1, jobs=2)
fit.factors()
print(hashlib.sha256(fit.draws["posterior"]["loadings"].values.tobytes()).hexdigest())
assert [x.returncode for x in started] == [0] * is_first and not psutil.Process().children()
if is_first:
    late = trajectory.propose if model == "mixed" else basis.change_basis
    assert late.stats.cache_hits and not late.stats.cache_misses
    before = kernels()
    compiling.compile_later_kernels("spectral" if model == "mixed" else "paper")
    assert kernels() == before, kernels() - before
"""


@pytest.mark.parametrize("model", ["paper", "mixed"])
def test_the_first_fit_uses_a_second_process_and_draws_as_later_fits_do(model, tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit(5)")
    empty = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, later = (
        subprocess.run(
            [sys.executable, "-P", "-c", FIRST_FIT, model, which],
            cwd=tmp_path,
            env=empty,
            capture_output=True,
            text=True,
        )
        for which in ("first", "later")
    )
    assert first.returncode == later.returncode == 0, first.stderr[-3000:] + later.stderr[-3000:]
    assert first.stderr.count("Compiling for this machine") == 1
    assert first.stdout == later.stdout


@pytest.mark.parametrize(
    ("kind", "table"), [("sparse", "Sparse"), ("few", "Rotated"), ("many", ""), ("wide", "")]
)
def test_the_rehearsal_takes_the_steps_that_it_is_asked_for(kind, table, monkeypatch):
    tables, propose = [], hamiltonian.propose

    def watched(given, *rest):
        tables.append(type(given).__name__)
        return propose(given, *rest)

    monkeypatch.setattr(hamiltonian, "propose", watched)
    compile_later_kernels(kind)
    assert tables == [table] * bool(table)


@pytest.mark.parametrize("is_held", [False, True])
def test_draws_are_joined_where_they_lie_unless_something_holds_them(is_held):
    rng = np.random.default_rng(1)
    parts = [rng.normal(size=(3, count, 2, 5000)) for count in (40, 3, 2)]
    blocks = [
        draws.RawDraws({"x": x.copy(), "none": x[:, :, :0]}, {}, np.arange(0), np.empty((3, 0, 0)))
        for x in parts
    ]
    held = blocks[0].values["x"][1] if is_held else parts[0][1]
    identity = id(blocks[0].values["x"])
    joined = draws.RawDraws.join(blocks, sparing=True).values
    np.testing.assert_array_equal(joined["x"], np.concatenate(parts, axis=1))
    np.testing.assert_array_equal(held, parts[0][1])
    assert joined["none"].shape == (3, 45, 0, 5000)
    assert (id(joined["x"]) == identity) != is_held
