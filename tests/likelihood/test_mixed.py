"""The mixed model's likelihoods and latent values, against the dense formula."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pystanpfa as pfa
from pystanpfa.likelihood import complete, marginal, scalar_passes
from pystanpfa.likelihood.normals import standard_normals
from pystanpfa.model import Draw, Mixed, Model
from pystanpfa.model.likelihood import Likelihood
from pystanpfa.moves.interwoven import sparse, surrogate
from pystanpfa.moves.interwoven.surrogate import Quadratic
from pystanpfa.moves.interwoven.tables import Sparse

PROCESSES = [("bm", None), ("ou", 0.3), ("eb", 2.0), ("lambda", 0.6)]
EXACT = {"rel": 1e-8, "abs": 1e-8}


@st.composite
def cases(draw, fewest_factors=0, missing=(0, 0.3, 0.8)):
    """The numbers of traits lie on both sides of the eight that a pass takes at once."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    size = draw(st.integers(fewest_factors, 3))
    name, value = draw(st.sampled_from(PROCESSES if size else PROCESSES[:3]))
    data, values = oracle.random_mixed_case(
        *(rng, draw(st.integers(2, 9)), draw(st.sampled_from([3, 7, 8, 9, 19])), size),
        *(draw(st.sampled_from(oracle.TREE_KINDS)), draw(st.sampled_from(missing))),
    )
    model = Model(size, process=name, mixed=Mixed())
    values |= {model.process.parameter: value}
    expected = oracle.mixed_conditional(data.tree, data.values, values, process=name, value=value)
    return Likelihood(data, model), Draw(values), expected


@given(cases())
def test_the_likelihood_and_the_latent_values_equal_the_dense_formula(case):
    likelihood, draw, (total, factors, traits) = case
    conditional = likelihood.at(draw)
    assert conditional.log_likelihood == pytest.approx(total, **EXACT)
    mean, covariance = conditional.moments()
    assert mean == pytest.approx(factors[0], **EXACT)
    assert np.einsum("nkk->nk", covariance) == pytest.approx(factors[1], **EXACT)
    assert np.array(conditional.trait_moments()) == pytest.approx(np.array(traits), **EXACT)


@given(cases())
def test_every_way_to_the_marginal_likelihood_agrees(case):
    likelihood, draw, (total, _, _) = case
    seen, gaussian = likelihood.observations, likelihood.gaussian(draw)
    centered = seen.minus(draw.values["intercept"])
    assert marginal.log_likelihood(seen, gaussian) == pytest.approx(total, **EXACT)
    assert marginal._by_taxa(centered, gaussian) == pytest.approx(total, **EXACT)
    if likelihood.data.observed.all():
        assert marginal._by_rotation(centered, gaussian) == pytest.approx(total, **EXACT)


def assert_is_gradient(function, at, by_evolution, by_variance):
    gradient = (
        2 * at[0] @ by_evolution,
        2 * at[1] * by_evolution.diagonal(),
        2 * at[2] * by_variance,
    )
    for which, slope in enumerate(gradient):
        nudge = 1e-6 * np.random.default_rng(which).normal(size=slope.shape)
        up, down = (
            function(*(x + side * nudge if i == which else x for i, x in enumerate(at)))
            for side in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx((slope * nudge).sum(), rel=1e-5, abs=1e-11)


@given(cases(fewest_factors=1, missing=[0]))
def test_the_gradient_of_a_complete_table_equals_finite_differences(case):
    likelihood, draw, _ = case
    edges = scalar_passes.Edges.of(likelihood.branches(draw))
    centered = likelihood.data.values - draw.values["intercept"]
    at = draw.loadings, draw.values["own_sd"], draw.precision**-0.5
    slopes = complete.log_likelihood_and_slopes(edges, centered, *at)[1:]
    assert_is_gradient(
        lambda *x: complete.log_likelihood_and_slopes(edges, centered, *x)[0], at, *slopes
    )


@given(cases(fewest_factors=1))
def test_the_sparse_likelihood_equals_the_dense_formula_and_its_gradient_finite_differences(case):
    likelihood, draw, (total, factors, _) = case
    data, edges = likelihood.data, scalar_passes.Edges.of(likelihood.branches(draw))
    table = (
        edges,
        sparse.Pattern.of(edges.parent, data.observed),
        data.values - draw.values["intercept"],
    )
    at = draw.loadings, draw.values["own_sd"], draw.precision**-0.5
    found, by_evolution, by_variance = sparse.log_likelihood_and_slopes(*table, *at)
    assert found - data.observed.sum() * np.log(2 * np.pi) / 2 == pytest.approx(total, **EXACT)
    steps = sparse.factor_steps(*table, at[0], at[1], at[0][:0], at[2])
    assert scalar_passes.accumulate(edges, steps) == pytest.approx(factors[0], **EXACT)
    assert_is_gradient(
        lambda *x: sparse.log_likelihood_and_slopes(*table, *x)[0], at, by_evolution, by_variance
    )


def test_the_quadratic_matches_the_likelihood_to_second_order():
    sim = pfa.simulate(600, 4, 2, model="mixed", missing=0.3, seed=1)
    data, at = sim.data, (sim.loadings.copy(), sim.own_sd.copy(), sim.precision**-0.5)
    edges = scalar_passes.Edges.of(Model(2, mixed=Mixed()).branches(data.tree))
    pattern = sparse.Pattern.of(edges.parent, data.observed)
    table, covariance = Sparse(edges, pattern, data.values - sim.intercept), at[0].T @ at[0]
    order = np.array([2, 0, 3, 1])
    fitted = Quadratic.fitted(
        table.by_covariances, covariance + np.diag(at[1] ** 2), at[2] ** 2, order
    )

    def quadratic(*parameters):
        return surrogate.log_likelihood_and_slopes(fitted, *parameters)[0]

    def error(step):
        rng = np.random.default_rng(0)
        moved = [x + step * rng.normal(size=x.shape) for x in at]
        return table.log_likelihood(*moved) - table.log_likelihood(*at) - quadratic(*moved)

    assert error(0.004) / error(0.002) == pytest.approx(8, rel=0.1)
    moved = [1.1 * x for x in at]
    assert_is_gradient(quadratic, moved, *surrogate.log_likelihood_and_slopes(fitted, *moved)[1:])


@given(cases(fewest_factors=1))
def test_the_regression_sums_equal_the_dense_formula(case):
    likelihood, draw, _ = case
    data, seen, process = likelihood.data, likelihood.observations, likelihood.model.process
    nodes = oracle.node_covariance(data.tree, process.name, draw.values[process.parameter], np.inf)
    predictors = np.random.default_rng(0).normal(size=(data.n_taxa, 2))
    ratio, edges = draw.values["own_sd"] ** 2, scalar_passes.Edges.of(likelihood.branches(draw))
    sums = scalar_passes.regression_sums(edges, seen.observed, seen.values, predictors, ratio)
    for j, rows in enumerate(map(np.flatnonzero, data.observed.T)):
        columns = np.column_stack([predictors, seen.values[:, j]])[rows]
        covariance = ratio[j] * nodes[np.ix_(rows, rows)] + np.eye(len(rows))
        expected = columns.T @ np.linalg.solve(covariance, columns)
        assert sums[:, j] == pytest.approx(expected[np.tril_indices(3)], **EXACT)


def test_moments_given_sampled_factors_average_to_the_exact_ones():
    rng = np.random.default_rng(1)
    data, values = oracle.random_mixed_case(rng, 7, 11, 2)
    likelihood = Likelihood(data, Model(2, mixed=Mixed()))
    _, factors, traits = oracle.mixed_conditional(data.tree, data.values, values)
    exact, found = likelihood.at(Draw(values)), {"factors": [], "traits": [], "drawn": []}
    for _ in range(2000):
        # A draw's random numbers follow from its own sds, which differ between a fit's draws.
        nudged = values | {"own_sd": values["own_sd"] * (1 + 1e-10 * rng.random())}
        given = likelihood.at(Draw(nudged, factors=exact.draw_tips(rng)[0]))
        mean, covariance = given.moments()
        found["factors"].append((mean, np.einsum("nkk->nk", covariance)))
        found["traits"].append(given.trait_moments())
        found["drawn"].append((drawn := given.draw_tips(rng)[1], 0 * drawn))
    at_tips = [moment[: data.n_taxa] for moment in traits]
    for each, (mean, variance) in zip(found.values(), (factors, traits, at_tips), strict=True):
        means, variances = np.array(each).swapaxes(0, 1)
        assert (np.abs(means.mean(axis=0) - mean) <= 4.5 * np.sqrt(variance / 2000) + 1e-8).all()
        total = variances.mean(axis=0) + means.var(axis=0)
        assert total == pytest.approx(variance, rel=4.5 * np.sqrt(2 / 2000), abs=1e-8)


def test_the_determinant_does_not_overflow_on_a_large_tree():
    rng = np.random.default_rng(2)
    data, values = oracle.random_mixed_case(rng, 150, 2, 0, missing=0)
    values["precision"] = np.array([1e7, 1.0])
    total = oracle.mixed_conditional(data.tree, data.values, values)[0]
    found = Likelihood(data, Model(0, mixed=Mixed())).at(Draw(values)).log_likelihood
    assert found == pytest.approx(total, rel=1e-8)


def test_bulk_normals_are_normal_into_the_tails_and_independent():
    rng = np.random.default_rng(0)
    drawn = np.array([standard_normals(10_000, 8, rng).ravel() for _ in range(50)])
    inner = stats.norm.ppf(np.linspace(0, 1, 400)[1:-1])
    edges = np.r_[-np.inf, -4.2, -3.9, -3.6, -3.2, inner, 3.2, 3.6, 3.9, 4.2, np.inf]
    expected = drawn.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(drawn, edges)[0], expected).pvalue > 0.001
    for products in (drawn[:, 1:] * drawn[:, :-1], drawn[1:] * drawn[:-1]):
        assert abs(products.mean()) < 4.5 / np.sqrt(products.size)
