"""The full model under Stan as a user meets it: engines, exports, edited copies and refusals."""

import json

import numpy as np
import oracle
import pytest
from engines.own_programs import edited
from engines.test_export import run_script
from scipy import stats
from stan.mixed_cases import data_and_model
from stan.programs import INCLUDE

import pystanpfa as pfa
from pystanpfa.analysis import check_fit, model_and_settings
from pystanpfa.inference import budget
from pystanpfa.io.writers import write_trees
from pystanpfa.model.factor_counts import SPARE_FACTORS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = data_and_model(n_taxa=6, n_traits=2, kind="polytomy", levels={0: None})[0]
BRIEF = {"model": "full", "chains": 1, "draws": 10, "warmup": 30, "seed": 1, "progress": False}


def checked(data=DATA, n_factors=1, **keywords):
    keywords = {"model": "full", "seed": 1} | keywords
    return check_fit(data, *model_and_settings(data, n_factors, **keywords))


def assert_reported_scales(fit):
    raw = fit._record.draws
    for draw in raw.each(raw.latent_draws):
        lengths = fit.data.trees[draw.tree].branch_lengths
        rates = np.exp(draw["log_rates"][: len(lengths)])
        assert np.ptp(rates) > 0
        assert np.average(rates, weights=lengths) == pytest.approx(1)
        assert 1 / draw.precision[0] + (draw["noise_loadings"][:, 0] ** 2).sum() == pytest.approx(1)
    assert len(fit.impute()) == (~fit.data.observed).sum()


def test_an_export_of_pooled_trees_with_learned_factors_is_read_back(cmdstan, tmp_path):
    binary = oracle.random_tree(np.random.default_rng(1), DATA.n_taxa)
    assert binary.n_nodes > DATA.tree.n_nodes
    data = pfa.Data.from_arrays(DATA.measured, (DATA.tree, binary), DATA.traits, "none")
    folder = run_script(pfa.export_stan(data, None, tmp_path / "out", **BRIEF), cmdstan)
    assert json.loads((folder / "export.json").read_text())["format_version"] == 3
    fit = pfa.from_cmdstan(folder)
    assert fit.model == model_and_settings(data, None)[0]
    fit.save(tmp_path / "posterior.nc")
    assert_reported_scales(pfa.read_fit(tmp_path / "posterior.nc"))


def test_the_cmdstan_engine_samples_it(cmdstan):
    assert_reported_scales(pfa.fit(DATA, engine="cmdstan", **BRIEF))


def test_an_edited_copy_brings_its_own_prior(tmp_path):
    prior = ("rate_clade_sd ~ normal(0, clade_rate_scale)", "rate_clade_sd ~ normal(center, 0.01)")
    program = edited(
        tmp_path / "mine.stan",
        base="full",
        parameters="real center;",
        model="center ~ normal(1.5, 0.01);",
        replacing=[prior],
    )
    fit = pfa.fit(DATA, 1, program=program, **BRIEF)
    assert not any("changes the likelihood" in text for text in fit.warnings)
    assert list(fit._record.draws.extras) == ["center"]
    np.testing.assert_allclose(fit.draws["posterior"]["rate_clade_sd"], 1.5, atol=0.1)
    assert_reported_scales(fit)


def test_a_copy_whose_rates_do_not_reach_the_likelihood_is_found_out(tmp_path):
    halved = [("exp(log_rates[tree_node])", "exp(log_rates[tree_node] / 2)")]
    program = edited(tmp_path / "mine.stan", base="full", replacing=halved)
    assert [finding.kind for finding in checked(program=program)] == ["other_likelihood"]
    assert checked(program=INCLUDE / "full.stan", process="ou") == ()


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("full", {"model": "paper"}, "shared noise.*--model full"),
        ("full", {"model": "mixed"}, "shared noise.*--model full"),
        ("full", {"branch_rates": "constant"}, "rates that vary.*stan_program"),
        ("mixed", {}, 'no variable "noise_loadings".*full.stan'),
    ],
)
def test_a_program_for_another_model_is_refused(name, keywords, message):
    with pytest.raises(pfa.InputError, match=message):
        checked(program=INCLUDE / f"{name}.stan", **keywords)


def test_the_number_of_factors_is_learned_only_under_a_named_model(command, tmp_path):
    for call in (pfa.stan_data, pfa.stan_program, lambda x: pfa.export_stan(x, None, tmp_path)):
        with pytest.raises(pfa.InputError, match="number of factors is missing"):
            call(DATA)
    blocks = np.kron(np.eye(4), np.ones(5))
    wide = pfa.simulate(100, loadings=blocks, model="mixed", own_sd=0.5, precision=50, seed=1).data
    assert pfa.stan_data(wide, model="full")["K"] >= len(blocks) + SPARE_FACTORS
    data = pfa.simulate(8, 3, seed=1).data
    data.table.to_csv(tmp_path / "traits.csv")
    write_trees(tmp_path / "tree.nwk", data.tree)
    words = ("stan-data", tmp_path / "traits.csv", tmp_path / "tree.nwk", "--out", tmp_path / "a")
    refused = command(*words)
    assert refused.status == 2
    assert "--factors" in refused.err
    assert command(*words, "--model", "full").status == 0
    written = json.loads((tmp_path / "a").read_text())
    assert (written["K"], written["n_noise_factors"], written["n_rates"]) == (2, 2, 15)


def test_the_limit_of_work_counts_the_factors_of_shared_noise(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_TRAVERSAL_WORK", 8 * 5.5**3)
    data = pfa.simulate(8, 4, missing=0.1, seed=1).data
    budget.check_work(data, *model_and_settings(data, 1, branch_rates="vary", sampler="nuts"))
    with pytest.raises(pfa.InputError, match="3 factors of shared noise the limit is 2 traits"):
        checked(data, sampler="nuts")


def test_the_limit_of_memory_counts_the_kept_rates(monkeypatch):
    data = pfa.simulate(2000, 1, seed=1).data
    of_rates = 8 * 4 * 100 * data.tree.n_nodes
    monkeypatch.setattr(budget, "physical_memory", lambda: of_rates)
    budget.check_memory(data, *model_and_settings(data, 0, model="mixed"))
    with pytest.raises(pfa.InputError, match="GB of memory"):
        budget.check_memory(data, *model_and_settings(data, 0, model="full"))


class OneSpecimen(pfa.Term):
    name = "one specimen"

    def parameters(self, data):
        return [pfa.Parameter("bulk", prior=stats.norm())]

    def contribute(self, gaussian, draw):
        gaussian.add_tip_loadings(np.full((1, gaussian.data.n_traits), draw["bulk"]))

    def stan_parts(self, data):
        return pfa.StanParts(
            parameters="real bulk;",
            local="tip_loadings[n_noise_factors + 1] = rep_row_vector(bulk, P);",
            model="bulk ~ std_normal();",
        )


def test_a_users_term_sets_the_tip_loadings_that_follow_the_shared_noise():
    assert checked(terms=[OneSpecimen()], sampler="nuts") == ()
