"""The "cmdstan" engine, on a real CmdStan."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cmdstanpy
import numpy as np
import oracle
import pytest
from engines.own_programs import CENTER, beyond_embedded, clade_rate
from stan.programs import assert_means

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.inference.stan import nuts
from pystanpfa.inference.stan.cmdstan import CmdStanEngine, build, cached_path
from pystanpfa.inference.stan.engine import Tuning
from pystanpfa.inference.stan.source import read_program
from pystanpfa.io.writers import write_trees

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = oracle.random_case(np.random.default_rng(3), n_tips=8, n_traits=3)[0]
# Not among the programs that are built ahead of time, so the real `make` builds it.
SMALL = """\
data { real center; }
parameters { matrix[2, 3] x; real<lower=0> spread; }
model { to_vector(x) ~ normal(center, 1); spread ~ lognormal(0, 1); }
"""
ON_CMDSTAN = {"engine": "cmdstan"}
START = {"x": np.arange(6.0).reshape(2, 3), "spread": np.array(2.0)}


def written(path, code=SMALL):
    path.write_text(code)
    return read_program(path)


@pytest.fixture(scope="module")
def engine(cmdstan, tmp_path_factory):
    return CmdStanEngine(written(tmp_path_factory.mktemp("small") / "small.stan"), {"center": 3})


@pytest.fixture
def without_embedded(monkeypatch):
    monkeypatch.setitem(sys.modules, "pystanpfa.inference.stan.embedded", None)


def empty_cmdstan(folder, version):
    (folder / "make").mkdir(parents=True)
    (folder / "makefile").write_text(f"CMDSTAN_VERSION := {version}\n")
    return folder


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """The programs that were sent to be built. Only the cache is tested, so none is."""
    monkeypatch.setenv("CMDSTAN", str(empty_cmdstan(tmp_path / "cmdstan", "2.39.0")))
    monkeypatch.setenv("PYSTANPFA_CACHE", str(tmp_path / "cache"))
    sent = []
    monkeypatch.setattr(cmdstanpy, "compile_stan_file", lambda path: sent.append(path) or path)
    return sent


def test_positions_and_gradients_are_stans_unconstrained_ones(engine):
    assert (engine.parameters, engine.size) == (("x", "spread"), 7)
    density, position, gradient = engine.inspect(START)
    expected = np.append(START["x"].ravel(order="F"), np.log(2))
    np.testing.assert_allclose(position, expected, atol=1e-12)
    np.testing.assert_allclose(gradient, np.append(np.full(6, 3), 0) - expected, atol=1e-12)
    at_mode = engine.inspect({"x": np.full((2, 3), 3), "spread": np.array(1)})[0]
    assert density - at_mode == pytest.approx(-0.5 * gradient @ gradient)
    assert engine.inspect(START | {"spread": -1})[0] == -np.inf
    points = [START | {"spread": np.array(n + 1.0)} for n in range(12)]
    np.testing.assert_allclose(engine.replay(points).variables["spread"][:, 0], np.arange(1, 13))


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
    other = engine.sample([START] * 2, tuning, draws=5, seed=3, jobs=1)
    assert (one.variables["x"] != other.variables["x"]).any(axis=(1, 2, 3)).all()


def test_a_failed_chain_gives_stans_reason_once(engine):
    with pytest.raises(pfa.InputError, match=r"could not sample .*small\.stan") as refusal:
        engine.sample([START | {"spread": -1}], Tuning(np.ones(7), 1, 0.8), draws=1, seed=1, jobs=1)
    assert str(refusal.value).count("Exception:") == 1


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


def test_the_shrinkage_prior_needs_no_other_engine(cmdstan, without_embedded):
    options = {"prior": "shrinkage", "chains": 2, "draws": 500, "seed": 1, "progress": False}
    ours, theirs = (pfa.fit(DATA, 2, **options, **x) for x in ({"sampler": "gibbs"}, ON_CMDSTAN))
    for name in ("scale", "precision"):
        one, two = (np.log(fit.draws["posterior"][name].values) for fit in (ours, theirs))
        assert_means(two, one.mean(axis=(0, 1)), mcse_of_mean(one))


def test_what_only_cmdstan_can_run_is_fitted_from_the_command_line(
    cmdstan, without_embedded, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(nuts, "_NUMBERS_PER_RUN", 3000)
    DATA.table.to_csv("traits.csv")
    write_trees("tree.nwk", [DATA.tree])
    Path("extra.json").write_text(json.dumps(CENTER))
    words = ["fit", "traits.csv", "tree.nwk", "--factors", 2, "--rotation-invariant", "--seed", 1]
    words += ["--program", beyond_embedded(Path("mine.stan")), "--extra-data", "extra.json"]
    done = command(*words, "--engine", "cmdstan", "--chains", 2, "--draws", 300, "--out", "out")
    assert done.status in (0, 3), done.err
    assert "changes the likelihood" not in done.out + done.err
    draws = pfa.read_fit("out/posterior.nc").draws
    at = {name: x.values for name, x in draws["posterior"].data_vars.items()}
    np.testing.assert_allclose(at["singular"], at["scale"])
    np.testing.assert_allclose(np.sort(at["roots.real"])[..., ::-1], at["scale"] ** 2, atol=1e-9)
    np.testing.assert_allclose(at["middle"], np.median(at["precision"], axis=-1))
    np.testing.assert_allclose(at["both.2.imag"], at["z.imag"][..., None] * [1, -1])
    assert np.ptp(at["drawn_once"]) == 0 and len(np.unique(at["wishart"][..., 0, 0])) == 600
    assert_means(at["wishart"], 4 * np.eye(2))
    assert_means(at["pair.2"], CENTER["center"]["2"])
    assert_means(at["z.real"], at["drawn_once"][0, 0])
    # Without `jacobian +=` this mean would be -1.
    assert_means(at["z.imag"], 0)
    rate = draws["posterior"]["rate"].sel(draw=draws["latent"]["draw"])
    stretched = rate * DATA.tree.lengths[0] / DATA.tree.height
    np.testing.assert_allclose(draws["latent"]["branch_variance"][..., 0, 0], stretched)


def test_missing_data_are_named(cmdstan, without_embedded, tmp_path):
    with pytest.raises(pfa.InputError, match='data variable "in_clade", which was not given'):
        pfa.fit(DATA, 2, program=clade_rate(tmp_path / "a.stan"), progress=False, **ON_CMDSTAN)


def test_a_program_is_built_once_for_each_text_and_set_of_options(builds, tmp_path):
    program = written(tmp_path / "a.stan")
    with ThreadPoolExecutor(3) as threads:
        (first,) = set(threads.map(build, [program] * 3))
    assert build(written(tmp_path / "same text.stan")) == first
    assert len(builds) == 1
    assert cached_path(written(tmp_path / "b.stan", SMALL.replace("(0, 1)", "(0, 2)"))) != first
    (tmp_path / "cmdstan" / "make" / "local").write_text("STAN_THREADS = true\n")
    assert build(program) != first
    assert tmp_path not in builds[0].parents, "nothing is built beside the source"


def test_a_cache_that_cannot_be_used_is_named(builds, tmp_path):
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
        empty_cmdstan(tmp_path / "cmdstan", "2.30.1")
    with pytest.raises(pfa.InputError, match=f"{message}.*install_cmdstan"):
        pfa.fit(DATA, 2, engine="cmdstan", progress=True)
    assert capsys.readouterr().err == ""
