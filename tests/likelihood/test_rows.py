"""Covariates, individuals and known errors, against the dense formula."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import row_oracle
from hypothesis import given
from hypothesis import strategies as st

from pystanpfa.likelihood import marginal
from pystanpfa.likelihood.taxon_messages import IntegratedIndividuals
from pystanpfa.model import Draw, Mixed, Model
from pystanpfa.model.likelihood import Likelihood

EXACT = {"rel": 1e-8, "abs": 1e-8}


def case_of(seed, parts, size=1, n_within=1, name="bm", value=None, kind="uneven", n_traits=4):
    rng, process = np.random.default_rng(seed), {"process": name, "value": value}
    data, values = oracle.random_mixed_case(rng, 7, n_traits, size, kind, 0.25, **process)
    data = row_oracle.with_rows(data, parts, rng)
    if data.individuals and seed % 2:  # One trait belongs to the taxon.
        copied = data.individuals.measured.copy()
        copied[:, 1] = data.measured[data.row_taxon, 1]
        others = {"covariates": data.covariates, "errors": data.errors}
        data = data.from_rows(copied, data.row_taxon, data.tree, None, "none", **others)
    model = Model(size, process=name, mixed=Mixed(within_factors=n_within))
    values |= row_oracle.random_terms(data, rng, n_within) | {model.process.parameter: value}
    return Likelihood(data, model), values, process


cases = st.builds(
    lambda seed, parts, size, n_within, process, kind, n_traits: case_of(
        seed, parts, size, n_within, *process, kind, n_traits
    ),
    st.integers(0, 10_000),
    st.sets(st.sampled_from(row_oracle.PARTS), min_size=1),
    st.integers(0, 2),
    st.integers(0, 2),
    st.sampled_from([("bm", None), ("ou", 0.3), ("eb", 2.0)]),
    st.sampled_from(oracle.TREE_KINDS),
    st.sampled_from([4, 9]),
)


@given(cases)
def test_the_likelihood_equals_the_dense_formula(case):
    likelihood, values, process = case
    expected = row_oracle.log_likelihood(likelihood.data, values, **process)
    assert likelihood.integrated(Draw(values)) == pytest.approx(expected, **EXACT)


@given(cases)
def test_given_the_individuals_factors_every_way_gives_the_dense_formula(case):
    likelihood, values, process = case
    data, draw = likelihood.data, Draw(values)
    if rows := data.individuals:
        loadings = values["within_loadings"]
        scores = np.random.default_rng(0).normal(size=(len(rows.taxon), len(loadings)))
        draw = replace(draw, within_scores=scores)
        data = replace(data, individuals=replace(rows, measured=rows.measured - scores @ loadings))
        values = values | {"within_loadings": 0 * loadings}
    expected = row_oracle.log_likelihood(data, values, **process)
    assert likelihood.at(draw).log_likelihood == pytest.approx(expected, **EXACT)
    gaussian = likelihood.gaussian(draw)
    by_taxa = marginal._by_taxa(gaussian.cells.minus(values["intercept"]), gaussian)
    assert by_taxa == pytest.approx(expected, **EXACT)


@given(st.integers(0, 10_000), st.integers(0, 2))
def test_missing_cells_are_predicted_as_by_the_dense_formula(seed, size):
    likelihood, values, _ = case_of(seed, ("covariates", "errors"), size)
    missing = ~likelihood.data.observed
    mean, variance = row_oracle.predicted(likelihood.data, values)
    conditional, n_taxa = likelihood.at(Draw(values)), likelihood.data.n_taxa
    for found in (conditional.tip_moments(), [x[:n_taxa] for x in conditional.trait_moments()]):
        assert found[0][missing] == pytest.approx(mean[missing], **EXACT)
        total = found[1] + 1 / values["precision"]
        assert total[missing] == pytest.approx(variance[missing], **EXACT)


def test_drawn_factors_of_individuals_have_the_dense_mean_and_covariance():
    likelihood, values, _ = case_of(3, row_oracle.PARTS, n_within=2)
    data, draw, rng = likelihood.data, Draw(values), np.random.default_rng(0)
    seen, (mean, covariance) = (
        row_oracle.counted_cells(data).ravel(),
        row_oracle.moments(data, values),
    )
    cross = np.kron(np.eye(len(data.row_taxon)), values["within_loadings"])[:, seen]
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], cross.T).T
    center = gain @ (data.row_values.ravel() - mean)[seen]
    root = np.linalg.cholesky(np.eye(len(gain)) - gain @ cross.T)
    individuals = IntegratedIndividuals(likelihood.gaussian(draw))
    drawn = np.array([individuals.draw_scores(rng).ravel() for _ in range(2000)])
    white = np.linalg.solve(root, (drawn - center).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(2000)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4.5 * np.sqrt(2 / 2000)
