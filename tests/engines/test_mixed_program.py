"""The mixed model under Stan as a user meets it: engines, exports, edited copies and refusals."""

import json

import numpy as np
import oracle
import pytest
from engines.own_programs import edited
from engines.test_export import run_script
from stan.mixed_cases import LEVELS, data_and_model
from stan.programs import INCLUDE

import pystanpfa as pfa
from pystanpfa.analysis import check_fit, model_and_settings
from pystanpfa.inference import budget
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.model.likelihood import Likelihood
from pystanpfa.storage.manifest import read_manifest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = data_and_model(n_traits=3, kind="polytomy")[0]
DISCRETE = data_and_model(n_traits=3, levels=LEVELS)[0]
QUICK = {"model": "mixed", "chains": 2, "draws": 200, "seed": 1, "jobs": 1, "progress": False}


def checked(data=DATA, n_factors=2, **keywords):
    keywords = {"model": "mixed", "seed": 1} | keywords
    return check_fit(data, *model_and_settings(data, n_factors, **keywords))


def assert_same_posterior(one, other):
    assert set(one.draws["posterior"]) == set(other.draws["posterior"])
    for name in ("intercept", "own_sd", "precision"):
        x, y = (np.arcsinh(fit.draws["posterior"][name].values) for fit in (one, other))
        error = np.nan_to_num(np.hypot(mcse_of_mean(x), mcse_of_mean(y)))
        assert (abs(x.mean(axis=(0, 1)) - y.mean(axis=(0, 1))) <= 4.5 * error + 1e-12).all()


@pytest.mark.parametrize(("data", "n_factors"), [(DATA, 0), (DISCRETE, 1)])
def test_an_export_gives_the_tuned_samplers_posterior(data, n_factors, cmdstan, tmp_path):
    folder = run_script(pfa.export_stan(data, n_factors, tmp_path / "out", **QUICK), cmdstan)
    theirs, ours = pfa.from_cmdstan(folder), pfa.fit(data, n_factors, **QUICK)
    assert theirs.model == ours.model
    assert_same_posterior(theirs, ours)


def test_the_cmdstan_engine_gives_the_embedded_ones_posterior(cmdstan):
    engines = ("embedded", "cmdstan")
    assert_same_posterior(*(pfa.fit(DATA, 2, sampler="nuts", engine=x, **QUICK) for x in engines))


def test_pooled_trees_take_turns():
    data = data_and_model(n_traits=2, n_trees=2)[0]
    posterior = pfa.fit(data, 1, sampler="nuts", **QUICK | {"draws": 20}).draws["posterior"]
    assert posterior["own_sd"].shape == (2, 20, 2)
    assert (posterior["tree"].values == np.arange(20) % 2).all()


@pytest.mark.parametrize(("model", "version"), [("paper", 1), ("mixed", 2)])
def test_only_a_mixed_export_has_the_second_format(model, version, command, tmp_path):
    pfa.simulate(8, 3, 1, seed=1).data.table.to_csv(tmp_path / "traits.csv")
    (tmp_path / "tree.nwk").write_text(
        "(" + ",".join(f"{x}:1" for x in pfa.simulate(8, 3, 1, seed=1).data.taxa) + ");"
    )
    files = (tmp_path / "traits.csv", tmp_path / "tree.nwk", "--out", tmp_path / "out")
    flags = ("--factors", 1, "--model", model, "--chains", 1, "--warmup", 30, "--seed", 1)
    assert command("export-stan", *files, *flags).status == 0
    stored = json.loads((tmp_path / "out" / "export.json").read_text())
    assert stored["format_version"] == version
    assert ("own_sd" in stored["content"]["modes"][0]) == (model == "mixed")
    assert read_manifest(tmp_path / "out").model.name == model


@pytest.mark.parametrize("n_factors", [0, 2])
def test_an_edited_copy_brings_its_own_process_and_prior(n_factors, tmp_path):
    program = edited(
        tmp_path / "mine.stan",
        base="mixed",
        parameters="real<lower=0> pull_rate;",
        branches="matrix[n_nodes, 2] branches"
        " = append_col(branch_length, exp(-pull_rate * branch_length));",
        model="pull_rate ~ lognormal(0, 0.5);",
        replacing=[("own_sd ~ student_t(degrees, 0, own_scale)", "own_sd ~ lognormal(0, 0.01)")],
    )
    fit = pfa.fit(DATA, n_factors, program=program, **QUICK | {"draws": 10, "warmup": 60})
    assert not any("changes the likelihood" in text for text in fit.warnings)
    fit.save(tmp_path / "posterior.nc")
    read = pfa.read_fit(tmp_path / "posterior.nc")
    assert len(read.impute()) == (~DATA.observed).sum()
    raw = read._record.draws
    assert list(raw.extras) == ["pull_rate"]
    np.testing.assert_allclose(raw.values["own_sd"], 1, atol=0.05)
    draw = raw.at(1, 3)
    pull = np.exp(-raw.extras["pull_rate"][1, 3] * DATA.tree.branch_lengths / DATA.tree.height)
    np.testing.assert_allclose(Likelihood(DATA, fit.model).branches(draw).pull[:, 0], pull)


def test_a_copy_is_checked_against_the_mixed_likelihood_and_for_rotations(tmp_path):
    plain = INCLUDE / "mixed.stan"
    for keywords in ({}, {"process": "ou"}, {"prior": pfa.Independent("hybrid")}):
        assert checked(DISCRETE, 3, program=plain, rotation_invariant=True, **keywords) == ()
    assert "pass rotation_invariant=True" in checked(program=plain)[0].text
    tilted = edited(tmp_path / "a.stan", base="mixed", model="loadings[1, 1] ~ normal(1, 1);")
    with pytest.raises(pfa.InputError, match="said to be invariant"):
        checked(program=tilted, rotation_invariant=True)
    likelihood = "#include pfa/blocks/mixed_likelihood.stan"
    tempered = [(likelihood, f"{likelihood}\ntree_log_likelihood /= 2;")]
    program = edited(tmp_path / "b.stan", base="mixed", replacing=tempered)
    assert "own evolution" in checked(program=program, rotation_invariant=True)[0].text


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("independent", {}, "the paper's model.*copy of mixed.stan"),
        ("shrinkage", {"prior": "shrinkage"}, "the paper's model"),
        ("mixed", {"model": "paper"}, "the mixed model.*--model mixed"),
        ("mixed", {"prior": "shrinkage"}, "the learned prior"),
        ("mixed", {"prior": pfa.Independent(sd=1)}, "the learned prior"),
        ("mixed", {"precision_prior": pfa.Gamma()}, "Leave out precision_prior"),
    ],
)
def test_a_program_for_another_model_is_refused(name, keywords, message):
    with pytest.raises(pfa.InputError, match=message):
        checked(program=INCLUDE / f"{name}.stan", **keywords)


def test_the_manuals_way_to_another_prior_of_the_loadings(tmp_path):
    ours, theirs = (x.stan_parts() for x in (pfa.Independent().under(True), pfa.Shrinkage()))
    lines = [(old.replace("\n", "\n  "), new) for old, new in zip(ours, theirs, strict=True) if old]
    program = edited(tmp_path / "mine.stan", base="mixed", replacing=lines)
    assert checked(program=program, prior="shrinkage", rotation_invariant=True) == ()
    with pytest.raises(pfa.InputError, match='the "shrinkage" prior'):
        checked(program=program)


def test_a_hopeless_size_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "physical_memory", lambda: 2**30)
    rng = np.random.default_rng(1)
    tree = oracle.random_tree(rng, 50)
    wide, widest = (pfa.Data.from_arrays(rng.normal(size=(50, n)), tree) for n in (120, 400))
    gappy = wide.hide(np.eye(50, 120, dtype=bool))
    assert checked(gappy) == checked(wide, sampler="nuts") == checked(widest, 0, sampler="nuts")
    for data, keywords in [
        (gappy, {"sampler": "nuts"}),
        (wide, {"program": INCLUDE / "mixed.stan"}),
        (widest, {"engine": "cmdstan"}),
    ]:
        with pytest.raises(pfa.InputError, match=r"cube of the number.*default sampler"):
            checked(data, **keywords)
    with pytest.raises(pfa.InputError, match="cube of the number"):
        pfa.export_stan(gappy, 2, tmp_path / "out", **QUICK)
    with pytest.raises(pfa.InputError, match=r"GB of memory.*fewer traits"):
        checked(pfa.Data.from_arrays(gappy.values[:, :50], tree), sampler="nuts")
