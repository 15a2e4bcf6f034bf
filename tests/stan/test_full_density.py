"""The full program's log density against the dense formula, and its output as a fit holds it."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import row_oracle
from scipy import stats
from scipy.special import logsumexp
from stan.full_cases import CASES, assembled, data_and_model, some_mode
from stan.programs import engine_at, variables_at
from stan.test_mixed_density import (
    differences,
    jacobians_alone,
    log_prior,
    positions,
    wishart_terms,
)

import pystanpfa as pfa
from pystanpfa.inference.stan.embedded import EmbeddedEngine
from pystanpfa.inference.stan.output import Decoder


def log_likelihood(data, model, at, liabilities):
    """`liabilities` is a table that holds them in their cells."""
    none = np.empty((0, data.n_traits))
    draw = {"loadings": none, "within_loadings": none, "noise_loadings": none} | at
    process = {"process": model.process.name, "value": at.get(model.process.parameter)}
    taxon = data.row_taxon
    still = draw | {"loadings": none, "own_sd": np.zeros(data.n_traits)}
    mean, of_noise = row_oracle.moments(data, still)
    of_noise += np.kron(taxon[:, None] == taxon, draw["noise_loadings"].T @ draw["noise_loadings"])
    sigma = draw["loadings"].T @ draw["loadings"] + np.diag(draw["own_sd"] ** 2)
    cells = np.where(data.discrete, liabilities[taxon], data.row_values).ravel()
    seen = row_oracle.counted_cells(data).ravel()
    found = []
    for tree in data.trees:
        nodes = oracle.with_rates(tree, at.get("log_rates", np.zeros(tree.n_nodes)), **process)
        dense = np.kron(nodes[np.ix_(taxon, taxon)], sigma) + of_noise
        found.append(
            stats.multivariate_normal(mean[seen], dense[seen][:, seen]).logpdf(cells[seen])
        )
    return logsumexp(found)


def table_of(data, at, stan_data):
    cells = np.zeros(data.values.size)
    cells[stan_data["liability_cell"] - 1] = at.get("liabilities", [])
    return cells.reshape(data.n_traits, -1).T


def of_new_terms(data, model, at):
    mixed = model.mixed
    terms = []
    if "noise_loadings" in at:
        unit = np.where(data.discrete, 1, np.nanstd(data.values, axis=0))
        of_noise = replace(mixed, wishart_scale=mixed.noise_wishart_scale)
        terms += wishart_terms(at["noise_loadings"] / unit, of_noise)
    if model.has_rates:
        terms += [
            stats.halfnorm(0, mixed.clade_rate_scale).logpdf(at["rate_clade_sd"]),
            stats.halfnorm(0, mixed.branch_rate_scale).logpdf(at["rate_branch_sd"]),
            stats.norm.logpdf([at["clade_steps"], at["branch_jumps"]]),
        ]
    return sum(map(np.sum, terms))


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_the_dense_formula_times_the_priors(case):
    data, model = data_and_model(**CASES[case])
    program, stan_data = assembled(case)
    engine = EmbeddedEngine(program, stan_data)
    jacobians = jacobians_alone(program, stan_data)
    gaps = []
    for position in positions(engine, 4):
        at = variables_at(engine, position)
        dense = log_likelihood(data, model, at, table_of(data, at, stan_data))
        assert logsumexp(at["tree_log_likelihood"]) == pytest.approx(dense, abs=1e-8)
        found = engine.log_density(position)[0] - jacobians.log_density(position)[0]
        gaps.append(found - dense - log_prior(data, model, at) - of_new_terms(data, model, at))
    assert np.ptp(gaps) < 1e-8
    gradient = engine.log_density(position)[1]
    expected = differences(lambda x: engine.log_density(x)[0], position)
    np.testing.assert_allclose(gradient, expected, atol=1e-6 * np.abs(gradient).max())


def test_the_standard_normals_give_the_log_rates_their_covariance():
    case = "complete, branches of length zero"
    data, model = data_and_model(**CASES[case])
    engine = EmbeddedEngine(*assembled(case))
    point = engine.evaluate(positions(engine, 1)).point(engine.parameters, 0)
    size = data.tree.n_nodes
    points = [point | {"clade_steps": x[:size], "branch_jumps": x[size:]} for x in np.eye(2 * size)]
    root = engine.replay(points).variables["log_rates"][:, 0]
    expected = point["rate_clade_sd"] ** 2 * oracle.shared_paths(data.tree)
    expected += point["rate_branch_sd"] ** 2 * np.eye(size)
    has_rate = data.tree.branch_lengths > 0
    np.testing.assert_allclose(root.T @ root, expected * np.outer(has_rate, has_rate), atol=1e-12)
    far = variables_at(engine, 12.0 * is_rate_sd(engine))
    for name in ("rate_clade_sd", "rate_branch_sd"):
        assert far[name] == pytest.approx(model.mixed.most_rate_sd, rel=1e-4)


def is_rate_sd(engine):
    origin = engine.evaluate(np.zeros((1, engine.size))).point(engine.parameters, 0)
    return abs(engine.unconstrain(origin | {"rate_clade_sd": 0.1, "rate_branch_sd": 0.1})) > 1


@pytest.mark.parametrize(
    "case", ["any covariance, polytomies", "complete, branches of length zero"]
)
def test_the_start_is_the_pilots_state(case):
    data, model = data_and_model(**CASES[case])
    mode = some_mode(data, model)
    at = variables_at(*engine_at(data, model, mode))
    for name in ("noise_loadings", "log_rates", "rate_clade_sd", "rate_branch_sd", "precision"):
        np.testing.assert_allclose(at[name], mode[name], atol=1e-10)


def test_decoded_draws_are_on_the_reported_scales():
    data, model = data_and_model(**CASES["discrete"])
    program, stan_data = assembled("discrete")
    engine = EmbeddedEngine(program, stan_data)
    output = engine.evaluate(positions(engine, 2))
    raw = Decoder(data, model, program, stan_data).decode(output)
    assert list(raw.values) == [x for x in model.parameters(data) if x != "scale"]
    draw = raw.at(1, 0)
    lengths = data.tree.branch_lengths
    assert np.average(np.exp(draw["log_rates"]), weights=lengths) == pytest.approx(1)
    noise = 1 / draw.precision + (draw["noise_loadings"] ** 2).sum(axis=0)
    np.testing.assert_allclose(noise[data.discrete], 1 / model.liability_precision)

    # The likelihood stays, but for the Jacobian of the liabilities' new scale.
    at = {name: values[1, 0] for name, values in output.variables.items()}
    assert draw["mean_rate"] == pytest.approx(np.average(np.exp(at["log_rates"]), weights=lengths))
    table = np.zeros(data.values.shape)
    table[data.liability_cells] = draw.liabilities
    jacobian = np.log(draw.liabilities / table_of(data, at, stan_data)[data.liability_cells]).sum()
    found = log_likelihood(data, model, dict(draw.values), table) + jacobian
    assert abs(jacobian) > 1
    assert found == pytest.approx(at["tree_log_likelihood"].item(), abs=1e-8)


def test_a_branch_has_one_rate_wherever_it_was_cut():
    tree = pfa.Tree.from_parents([3, 3, 5, 4, 5, -1], [1, 1, 3, 1, 1, 0], {"a": 0, "b": 1, "c": 2})
    values = np.array([[0.0], [1.0], [3.0]])
    found = pfa.stan_data(pfa.Data.from_arrays(values, tree), 0, model="full")
    np.testing.assert_allclose(found["rate_length"], [1 / 3, 1 / 3, 1, 2 / 3, 0])
