"""The "cmdstan" engine through cmdstanpy: on a stand-in, and on CmdStan where CMDSTAN is set."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from engines import stand_in
from engines.own_programs import clade_rate

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.stan.cmdstan import CmdStanEngine, build
from pystanpfa.inference.stan.engine import Tuning
from pystanpfa.inference.stan.source import read_program

DATA = oracle.random_case(np.random.default_rng(3), n_tips=8, n_traits=3)[0]
SMALL = """\
data { real center; }
parameters { matrix[2, 3] x; real<lower=0> spread; }
model { to_vector(x) ~ normal(center, 1); spread ~ lognormal(0, 1); }
"""
START = {"x": np.arange(6.0).reshape(2, 3), "spread": np.array(2.0)}


def written(path, code=SMALL):
    path.write_text(code)
    return read_program(path)


@pytest.fixture(scope="module")
def engine(cmdstan, tmp_path_factory):
    return CmdStanEngine(written(tmp_path_factory.mktemp("small") / "small.stan"), {"center": 3})


@pytest.fixture
def own_stand_in(stand_in_folder, tmp_path, monkeypatch):
    folder = stand_in.install(tmp_path / "cmdstan")
    monkeypatch.setenv("CMDSTAN", str(folder))
    monkeypatch.setenv("PYSTANPFA_CACHE", str(tmp_path / "cache"))
    return folder


def test_chains_begin_at_their_starts_with_the_given_step(engine):
    starts = [START, START | {"x": -START["x"]}]
    output = engine.sample(starts, Tuning(np.ones(7), 1e-12, 0.8), draws=1, seed=1, jobs=1)
    np.testing.assert_allclose(output.variables["x"][:, 0], [START["x"], -START["x"]], atol=1e-7)
    np.testing.assert_allclose(output.arviz_stats()["step_size"], 1e-12)


def test_the_seed_fixes_the_draws_for_any_jobs(engine):
    tuning = Tuning(np.eye(7), 0.5, 0.8)
    one, two = (engine.sample([START] * 2, tuning, draws=5, seed=1, jobs=n) for n in (1, 2))
    np.testing.assert_array_equal(one.variables["x"], two.variables["x"])
    assert (one.variables["x"][0] != one.variables["x"][1]).any()


def test_a_failed_chain_gives_stans_reason_once(engine):
    with pytest.raises(pfa.InputError, match=r"could not sample .*small\.stan") as refusal:
        engine.sample([START | {"spread": -1}], Tuning(np.ones(7), 1, 0.8), draws=1, seed=1, jobs=1)
    assert str(refusal.value).count("Exception:") == 1


@pytest.mark.filterwarnings("ignore::pystanpfa.ConvergenceWarning", "ignore:Label")
def test_both_engines_give_a_users_program_the_same_posterior(cmdstan, tmp_path):
    options = {
        "program": clade_rate(tmp_path / "clade.stan"),
        "extra_data": {"in_clade": [True] * 3 + [False] * 5},
        "rotation_invariant": True,
        "chains": 2,
        "draws": 400,
        "seed": 1,
        "progress": False,
    }
    fits = [pfa.fit(DATA, 2, engine=name, **options) for name in ("embedded", "cmdstan")]
    for name in ("scale", "precision", "clade_rate", "table"):
        ours, theirs = (np.log(fit.draws["posterior"][name].values) for fit in fits)
        error = np.hypot(mcse_of_mean(ours), mcse_of_mean(theirs))
        assert (abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error).all()
    assert fits[1].settings["engine"] == "cmdstan"
    assert "branch_variance" in fits[1].draws["latent"]


def test_a_program_is_built_once_for_each_text_and_set_of_options(own_stand_in, tmp_path):
    program = written(tmp_path / "a.stan")
    with ThreadPoolExecutor(3) as threads:
        (first,) = set(threads.map(build, [program] * 3))
    assert build(written(tmp_path / "same text.stan")) == first
    assert len((own_stand_in / "builds.log").read_text().splitlines()) == 1
    assert build(written(tmp_path / "b.stan", SMALL.replace("(0, 1)", "(0, 2)"))) != first
    (own_stand_in / "make" / "local").write_text("STAN_THREADS = true\n")
    assert build(program) != first
    assert not list(tmp_path.glob("a")), "nothing is built beside the source"


def test_a_cache_that_cannot_be_used_is_named(own_stand_in, tmp_path):
    program = written(tmp_path / "a.stan")
    (tmp_path / "cache").write_text("a file")
    with pytest.raises(pfa.InputError, match="Set PYSTANPFA_CACHE"):
        build(program)


def test_a_failed_build_points_to_the_users_line(cmdstan, tmp_path):
    (tmp_path / "part.stan").write_text("real x;\nreal y;\nreal z;\n")
    program = written(tmp_path / "a.stan", "parameters {\n#include part.stan\n}\nmodel { oops; }\n")
    with pytest.raises(pfa.InputError, match=r"(?s)could not build .*a\.stan', line 4,"):
        build(program)


@pytest.mark.parametrize(
    ("state", "message"),
    [("unset", "it was not found"), ("wrong", "does not hold it"), ("old", r"is version 2\.30")],
)
def test_the_lack_of_cmdstan_is_said_before_the_pilot(
    state, message, tmp_path, monkeypatch, capsys
):
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    monkeypatch.setenv("CMDSTAN", "" if state == "unset" else str(tmp_path / "cmdstan"))
    if state == "old":
        stand_in.install(tmp_path / "cmdstan", "2.30.1")
    with pytest.raises(pfa.InputError, match=f"{message}.*install_cmdstan"):
        pfa.fit(DATA, 2, engine="cmdstan", progress=True)
    assert capsys.readouterr().err == ""
