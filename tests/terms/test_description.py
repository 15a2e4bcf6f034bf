"""Each part of the Gaussian description, alone and with the others, against the dense formula."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import row_oracle
from hypothesis import given, settings
from hypothesis import strategies as st
from starts import mode_of
from terms import other_terms
from terms.other_terms import IN_STAN, NAMES, from_priors, terms_named

from pystanpfa.inference.settings import Settings
from pystanpfa.inference.stan.engines import open_engine
from pystanpfa.inference.stan.output import Decoder
from pystanpfa.inference.stan.programs import assemble
from pystanpfa.likelihood import conditioning, marginal
from pystanpfa.model import Draw, Mixed, Model
from pystanpfa.model.likelihood import Likelihood

EXACT = {"rel": 1e-8, "abs": 1e-8}


def case_of(seed, names, parts=(), size=1, process=("bm", None), kind="uneven", n_traits=4):
    rng = np.random.default_rng(seed)
    process = dict(zip(("process", "value"), process, strict=True))
    data, values = oracle.random_mixed_case(rng, 7, n_traits, size, kind, 0.25, **process)
    data = row_oracle.with_rows(data, parts, rng)
    model = Model(size, process=process["process"], mixed=Mixed(), terms=terms_named(names, data))
    values |= row_oracle.random_terms(data, rng)
    values |= {name: x[0] for name, x in from_priors(names, data, 1, rng).items()}
    if model.process.parameter:
        values[model.process.parameter] = process["value"]
    return Likelihood(data, model), values, process


def cases(parts):
    return st.builds(
        case_of,
        st.integers(0, 10_000),
        st.sets(st.sampled_from(NAMES), min_size=1),
        st.sets(st.sampled_from(parts)),
        st.integers(0, 2),
        st.sampled_from([("bm", None), ("ou", 0.3), ("eb", 2.0)]),
        st.sampled_from(oracle.TREE_KINDS),
        st.sampled_from([2, 4, 9]),
    )


@settings(max_examples=150)
@given(cases(row_oracle.PARTS))
def test_the_likelihood_equals_the_dense_formula(case):
    likelihood, values, process = case
    expected = other_terms.log_likelihood(likelihood.data, values, **process)
    assert likelihood.integrated(Draw(values)) == pytest.approx(expected, **EXACT)


@settings(max_examples=100)
@given(cases(("covariates", "errors")))
def test_every_way_to_compute_it_agrees(case):
    likelihood, values, process = case
    expected = other_terms.log_likelihood(likelihood.data, values, **process)
    gaussian = likelihood.gaussian(Draw(values))
    if gaussian.tip_loadings is None:
        by_taxa = marginal._by_taxa(gaussian.cells.minus(values["intercept"]), gaussian)
        assert by_taxa == pytest.approx(expected, **EXACT)
    assert likelihood.at(Draw(values)).log_likelihood == pytest.approx(expected, **EXACT)


@settings(max_examples=100)
@given(cases(("errors",)))
def test_missing_cells_and_ancestors_have_the_dense_moments(case):
    likelihood, values, process = case
    data = likelihood.data
    table, seen = other_terms.cells(data)
    mean, covariance = other_terms.moments(data, values, **process)
    inverse = np.linalg.inv(covariance[np.ix_(seen, seen)])
    surprise = inverse @ (table - mean)[seen]
    gaussian = likelihood.gaussian(Draw(values))
    found_mean, found_variance = conditioning.condition(gaussian).trait_moments()

    cross = covariance[np.ix_(~seen, seen)]
    missing = ~data.observed
    expected = np.diag(covariance)[~seen] - np.diag(cross @ inverse @ cross.T)
    total = (found_variance + gaussian.noise_at_nodes())[: data.n_taxa] + data.error_variance
    assert found_mean[: data.n_taxa][missing] == pytest.approx(
        mean[~seen] + cross @ surprise, **EXACT
    )
    assert total[missing] == pytest.approx(expected, **EXACT)

    inner = slice(data.n_taxa, None)
    nodes = other_terms.node_covariance(data.tree, values, **process)
    rates = other_terms.rates(values)
    cross = np.kron(nodes[inner, : data.n_taxa], rates)[:, seen]
    prior = values["intercept"] + other_terms.node_means(data, values, data.tree, **process)[inner]
    variance = np.diag(np.kron(nodes[inner, inner], rates) - cross @ inverse @ cross.T)
    assert found_mean[inner].ravel() == pytest.approx(prior.ravel() + cross @ surprise, **EXACT)
    assert found_variance[inner].ravel() == pytest.approx(variance, **EXACT)


def test_new_taxa_have_the_dense_mean_and_covariance():
    likelihood, values, process = case_of(1, NAMES, process=("ou", 0.3), n_traits=2)
    gaussian = likelihood.gaussian(Draw(values))
    rng = np.random.default_rng(0)
    drawn = np.array([conditioning.draw_taxa(gaussian, rng).ravel() for _ in range(3000)])
    mean, covariance = other_terms.moments(likelihood.data, values, **process)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(3000)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4.5 * np.sqrt(2 / 3000)


# The embedded engine warns where it falls back on its slow interpreter.
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("names", "options"),
    [
        *(((name,), {}) for name in IN_STAN),
        (IN_STAN, {"size": 0, "process": ("ou", 0.3), "kind": "polytomy"}),
        (IN_STAN, {"size": 2, "parts": row_oracle.PARTS}),
        (IN_STAN, {"parts": ["errors"], "levels": {0: None, 1: [-0.5, 0.5]}}),
    ],
)
def test_stans_likelihood_equals_the_dense_formula(names, options):
    options = dict(options)
    levels = options.pop("levels", {})
    likelihood, values, process = case_of(2, names, **options)
    data = likelihood.data
    if levels:
        data = oracle.discretized(replace(data, errors=None), levels)
    model = likelihood.model
    start = {name: x for name, x in values.items() if name != model.process.parameter}
    start["intercept"] = start["intercept"] * model.parameters(data)["intercept"].free
    mode = mode_of(cutpoints=np.arange(data.n_cutpoints), process_value=0.3, **start)
    program, stan_data, _ = assemble(data, model, Settings(seed=1), mode)
    output = open_engine("embedded", program, stan_data, 1).anywhere(np.random.default_rng(1))
    draw = Decoder(data, model, program, stan_data).decode(output).at(0, 0)
    table = data.values.copy()
    if levels:
        table[data.liability_cells] = draw.liabilities
    process["value"] = draw.values.get(model.process.parameter)
    expected = other_terms.log_likelihood(data, draw.values, table, **process)
    assert output.variables["tree_log_likelihood"].item() == pytest.approx(expected, **EXACT)
