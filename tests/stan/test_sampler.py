"""What callers of NutsSampler rely on, with the shipped programs and with a user's."""

import numpy as np
import oracle
import pytest
from stan.programs import assert_means, edited, mode_at, sampler

from pystanpfa.base.progress import Progress
from pystanpfa.errors import InputError
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.stan import metric, nuts
from pystanpfa.model import Model

BROWNIAN = "matrix[n_nodes, K] branches = pfa_brownian(branch_length, K);"
PARAMETERS = "// The process's parameters go here."
PRIORS = "// The priors of the process's parameters go here."


@pytest.fixture(scope="module")
def case():
    data, *truth = oracle.random_case(np.random.default_rng(1), kind="polytomy")
    return data, mode_at(data, *truth)


class Counting(Progress):
    steps = 0

    def advance(self, steps=1):
        self.steps += steps


def test_draws_depend_on_the_seed_and_not_on_jobs(case):
    data, mode = case
    first, again, other = (
        sampler(data, Model(2), mode, **settings).extend(20).values["loadings"]
        for settings in ({"jobs": 1}, {"jobs": 3}, {"seed": 2})
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert not np.allclose(first[0], first[1])


def test_extend_continues_the_chains_in_runs(case, monkeypatch):
    monkeypatch.setattr(nuts, "_NUMBERS_PER_RUN", 1)
    data = oracle.discretized(case[0], {0: None})
    progress = Counting()
    chains = nuts.NutsSampler(data, Model(2), Settings(seed=1, chains=3), case[1], progress)
    progress.steps = 0
    first, second = chains.extend(125), chains.extend(3)
    assert progress.steps == 3 * 128
    assert first.values["loadings"].shape == (3, 125, 2, 4)
    assert first.liabilities.shape == (3, 100, data.liability_cells.sum())
    assert first.latent_draws[-1] == 124
    assert ((first.liabilities > 0) == data.values[data.liability_cells]).all()
    assert len(np.unique(np.hstack([first.stats["step_size"], second.stats["step_size"]]))) == 1
    assert len(np.unique(first.stats["energy"])) == 3 * 125


@pytest.mark.parametrize("warmup", [0, 1, 15, 30, 200])
def test_a_given_warmup_is_used_in_full(case, warmup):
    progress = Counting()
    settings = Settings(seed=1, chains=1, warmup=warmup, target_accept=0.97)
    prepared = nuts.TunedProgram(case[0], Model(2), settings, case[1], progress)
    assert progress.steps == warmup
    assert prepared.tuning.target_accept == 0.97


def test_a_diagonal_metric_gives_the_same_posterior(case, monkeypatch):
    data, mode = case
    dense = sampler(data, Model(2), mode).extend(2000).values["precision"]
    monkeypatch.setattr(metric, "MOST_DENSE", 0)
    chains = sampler(data, Model(2), mode)
    assert chains.prepared.tuning.metric == "diag_e"
    error = dense.std(axis=(0, 1)) / np.sqrt(2000)
    assert_means(chains.extend(400).values["precision"], dense.mean(axis=(0, 1)), error)


def test_metric_of_a_normal_is_found_from_few_draws():
    rng = np.random.default_rng(2)
    root = rng.normal(size=(6, 6)) + 3 * np.eye(6)
    covariance = 0.01 * root @ root.T
    precision = np.linalg.inv(covariance)
    found = metric.from_curvature(lambda x: (0.0, -precision @ x), np.zeros(6), rng)
    np.testing.assert_allclose(found, covariance, rtol=1e-6)
    x = metric.draw_normal(covariance, 4, rng).reshape(2, 2, 6)
    assert metric.misfit(covariance, x, -x @ precision) < 1e-20
    np.testing.assert_allclose(metric.from_draws(covariance, x, -x @ precision), covariance)
    x = metric.draw_normal(covariance, 400, rng).reshape(2, 200, 6)
    improved = metric.from_draws(0.1 * np.eye(6), x, -x @ precision)
    np.testing.assert_allclose(np.linalg.eigvals(improved @ precision), 1, atol=0.2)


def test_own_parameters_process_and_data(case, tmp_path):
    data, mode = case
    tree = data.tree
    ancestor = tree.parent[0]
    inside = np.zeros(tree.n_nodes, dtype=bool)
    for node in range(ancestor, -1, -1):
        inside[node] = node == ancestor or inside[tree.parent[node]]
    clade = "vector[n_nodes] clade = pfa_clade(marked, node_taxon, left_child, right_child);"
    program = edited(
        tmp_path,
        (
            "}\nparameters {",
            f"vector[N] marked;\n}}\ntransformed data {{ {clade} }}\nparameters {{",
        ),
        (PARAMETERS, "real<lower=0> sigma; simplex[3] unused; vector[0] nothing;"),
        ("pfa_brownian(branch_length, K)", "pfa_brownian(branch_length .* (1 + sigma * clade), K)"),
        (PRIORS, "sigma ~ lognormal(0, 0.5); unused ~ dirichlet([2, 3, 5]');"),
    )
    extra_data = {"marked": inside[: tree.n_tips].astype(float)}
    draws = sampler(data, Model(2), mode, program=program, extra_data=extra_data).extend(200)
    assert set(draws.extras) == {"sigma", "unused"}
    assert_means(draws.extras["unused"], [0.2, 0.3, 0.5])
    sigma = draws.extras["sigma"][:, draws.latent_draws, None]
    expected = tree.lengths / tree.height * (1 + sigma * inside)
    np.testing.assert_allclose(draws.branches["variance"], np.stack([expected] * 2, axis=-1))
    assert (draws.branches["pull"] == 1).all()


def test_an_untouched_process_takes_the_models(case, tmp_path):
    data, mode = case
    draws = sampler(data, Model(2, process="ou"), mode, program=edited(tmp_path)).extend(5)
    assert not draws.extras
    pull = 0.5 ** (data.tree.lengths / data.tree.height / draws.values["half_life"][..., None])
    np.testing.assert_allclose(draws.branches["pull"][..., 1], pull)


def test_a_prior_that_rotations_change_is_kept(case, tmp_path):
    data = case[0].hide(case[0].observed)
    program = edited(tmp_path, ("normal(0, loadings_sd)", "normal(linspaced_vector(8, -2, 5), 1)"))
    model = Model(2, rotation_invariant=False)
    loadings = sampler(data, model, case[1], program=program).extend(300).values["loadings"]
    assert_means(loadings, np.arange(-2, 6).reshape(4, 2).T)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        ((PRIORS, "typo ~ normal(0, 1);"), {}, r"(?s)mine.stan', line 27.* 27: +typo"),
        ((PRIORS, "target += log(-1 - loadings[1, 1]^2);"), {}, "not finite at any"),
        ((PRIORS, ""), {"extra_data": {"K": 3}}, 'extra_data has "K"'),
    ],
)
def test_faulty_programs_are_refused(case, tmp_path, edit, options, message):
    with pytest.raises(InputError, match=message):
        sampler(case[0], Model(2), case[1], program=edited(tmp_path, edit), **options)


def test_a_program_must_have_the_models_process(case, tmp_path):
    program = edited(tmp_path, (BROWNIAN, BROWNIAN.replace("(branch", "(2 * branch")))
    with pytest.raises(InputError, match='no variable "half_life"'):
        sampler(case[0], Model(2, process="ou"), case[1], program=program, warmup=0)
