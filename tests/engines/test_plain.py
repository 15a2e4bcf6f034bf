"""stan_data, then plain cmdstanpy on each shipped program, then read_cmdstan."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import cmdstanpy
import numpy as np
import oracle
import pytest
import stanli
from engines.own_programs import CENTER, beyond_embedded
from stan.mixed_cases import CASES, data_and_model
from stan.programs import INCLUDE, assert_means

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.io.writers import write_trees

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = oracle.random_case(np.random.default_rng(3), n_tips=8, n_traits=3, missing=0)[0]
SHIPPED = {
    "minimal": {},
    "independent": {},
    "shrinkage": {"prior": "shrinkage"},
    "ornstein_uhlenbeck": {"process": "ou"},
    "mixed": {"model": "mixed"},
    "full": {"model": "full", "noise_factors": 1},
}
BRIEF = {"chains": 2, "iter_warmup": 30, "iter_sampling": 20}


def sampled(source, stan_data, folder, **options):
    program = shutil.copy(source, folder / "copy.stan")
    model = cmdstanpy.CmdStanModel(stan_file=program, stanc_options={"include-paths": str(INCLUDE)})
    return model.sample(stan_data, seed=1, output_dir=folder, show_progress=False, **options)


def test_every_shipped_program_is_listed_here():
    assert {path.stem for path in INCLUDE.glob("*.stan")} == set(SHIPPED)


@pytest.mark.parametrize(("name", "keywords"), SHIPPED.items(), ids=SHIPPED)
def test_plain_cmdstanpy_gives_the_posterior_of_gibbs(name, keywords, cmdstan, tmp_path):
    stan_data = pfa.stan_data(DATA, 2, **keywords)
    length = {"chains": 2, "iter_warmup": 200, "iter_sampling": 500}
    run = sampled(INCLUDE / f"{name}.stan", stan_data, tmp_path, **length)
    theirs = pfa.read_cmdstan(run, DATA, 2, **keywords)
    ours = pfa.fit(
        DATA, 2, sampler="gibbs", chains=2, draws=800, seed=1, progress=False, **keywords
    )
    assert theirs.model == ours.model
    assert set(theirs.draws["posterior"]) == set(ours.draws["posterior"])
    for each in set(ours.draws["posterior"]) & {"scale", "precision", "half_life", "own_sd"}:
        one, two = (np.log(fit.draws["posterior"][each].values) for fit in (ours, theirs))
        assert_means(two, one.mean(axis=(0, 1)), mcse_of_mean(one))


@pytest.mark.parametrize("name", ["minimal", "independent", "ornstein_uhlenbeck"])
def test_draws_of_another_model_are_refused(name, cmdstan, tmp_path):
    run = sampled(INCLUDE / f"{name}.stan", pfa.stan_data(DATA, 2), tmp_path, **BRIEF)
    right = SHIPPED[name]
    assert not pfa.read_cmdstan(tmp_path, DATA, 2, **right).converged
    changed = replace(DATA, measured=DATA.measured + 0.3 * np.eye(8, 3))
    for data, n_factors, keywords in [
        (changed, 2, right),
        (DATA, 1, right),
        (DATA, 2, right | {"precision_prior": pfa.Gamma(2, 1)}),
        (DATA, 2, right | {"prior": pfa.Independent("triangular")}),
        (DATA, 2, right | {"model": "mixed"}),
        (DATA, 2, {} if right else {"process": "ou"}),
    ]:
        with pytest.raises(pfa.InputError, match=r"does not hold (draws of this model|at zero)"):
            pfa.read_cmdstan(run, data, n_factors, **keywords)


def test_an_edited_program_brings_its_variables_and_its_process(cmdstan, tmp_path):
    own = {"program": beyond_embedded(tmp_path / "mine.stan"), "extra_data": CENTER}
    run = sampled(own["program"], pfa.stan_data(DATA, 2, **own), tmp_path, **BRIEF)
    fit = pfa.read_cmdstan(run, DATA, 2, rotation_invariant=True, **own)
    assert "jacobian +=" in fit.program
    expected = run.stan_variable("rate") * DATA.tree.lengths[0] / DATA.tree.height
    found = fit.draws["latent"]["branch_variance"].values[..., 0, 0]
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-6)
    with pytest.raises(pfa.InputError, match="if you edited the program"):
        pfa.read_cmdstan(run, DATA, 2)


def test_the_commands_go_from_files_to_a_report(cmdstan, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.table.to_csv("traits.csv")
    write_trees("tree.nwk", [DATA.tree])
    files, flags = ("traits.csv", "tree.nwk"), ("--factors", 1, "--model", "mixed")
    writing = ("stan-data", *files, *flags, "--out")
    assert command(*writing, "data.json", "--out-program", "model.stan").status == 0
    written = Path("data.json").read_text()
    assert json.loads(written) == pfa.stan_data(pfa.load(*files), 1, model="mixed")
    for refused in (["data.json"], ["traits.csv", "--overwrite"], ["."], ["no/data.json"]):
        assert command(*writing, *refused).status == 2
    assert Path("data.json").read_text() == written
    sampled(Path("model.stan"), "data.json", tmp_path, save_diagnostics=True, **BRIEF)
    done = command("read-cmdstan", *files, ".", *flags, "--out", "results")
    assert done.status == 3, done.err
    assert "run by CmdStan" in Path("results/report.html").read_text()
    assert pfa.read_fit("results/posterior.nc").settings["chains"] == 2


@pytest.mark.parametrize("case", ["all rows, ou", "covariates, complete", "no factor", "shrinkage"])
def test_a_model_with_no_shipped_file_has_a_program_for_its_data(case):
    data, model = data_and_model(**CASES[case])
    keywords = {"model": model.mixed, "prior": model.prior, "process": model.process}
    stan_data = json.loads(json.dumps(pfa.stan_data(data, model.n_factors, **keywords)))
    code = pfa.stan_program(data, model.n_factors, **keywords)
    assert ("matrix[C, P] coefficients" in code) == bool(data.covariates)
    engine = stanli.Model(stan_code=code, data=stan_data)
    position = np.random.default_rng(1).uniform(-2, 2, engine.n_unconstrained)
    assert np.isfinite(engine.log_prob_grad(position)[1]).all()


def test_what_one_run_cannot_do_is_refused():
    trees = (DATA.tree, DATA.tree)
    several = replace(DATA, trees=trees, source_trees=trees)
    assert pfa.stan_data(several, 2, trees="joint")["n_trees"] == 2
    with pytest.raises(pfa.InputError, match="cannot pool"):
        pfa.stan_data(several, 2)
    with pytest.raises(pfa.InputError, match='Leave out "chains"'):
        pfa.stan_data(DATA, 2, chains=2)
    with pytest.raises(pfa.InputError, match="neither what cmdstanpy"):
        pfa.read_cmdstan(3, DATA, 2)


def test_the_minimal_program_is_also_a_start_for_ones_own():
    options = {"program": INCLUDE / "minimal.stan", "rotation_invariant": True, "progress": False}
    fit = pfa.fit(DATA, 2, chains=1, draws=20, warmup=30, seed=1, **options)
    assert set(fit.draws["posterior"]) == {"loadings", "scale", "precision"}
    with pytest.raises(pfa.InputError, match="does not hold at zero"):
        pfa.fit(DATA, 2, prior=pfa.Independent("triangular"), **options)
    with pytest.raises(pfa.InputError, match="n_continuous"):
        pfa.fit(oracle.discretized(DATA, {0: None}), 2, **options)


def test_only_the_covariates_that_are_used_reach_stan():
    data = pfa.simulate(8, 2, covariates=2, seed=1).data
    assert pfa.stan_data(data, 1, use_covariates="covariate_2")["C"] == 1
    assert "coefficient_sd" not in pfa.stan_program(data, 1, use_covariates="none", model="mixed")
