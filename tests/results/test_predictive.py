import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from results.made_up import PROCESSES, dense_process, made_up_fit, made_up_record
from scipy.stats import multivariate_normal

from pystanpfa.results.predictive import pointwise_log_likelihood, replicates


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("kind", ["uneven", "zero", "polytomy"])
def test_each_taxons_density_given_the_others_equals_the_dense_formula(kind, process):
    data, *parameters = oracle.random_case(np.random.default_rng(1), 8, kind=kind, missing=0.5)

    def dense(values):
        return oracle.log_likelihood(data.tree, values, *parameters, **dense_process(process))

    others = [np.where(np.arange(8)[:, None] == i, np.nan, data.values) for i in range(8)]
    record = made_up_record(data, *parameters, process=process, shape=(1, 1))
    expected = [dense(data.values) - dense(values) for values in others]
    assert_allclose(pointwise_log_likelihood(record, np.arange(1))[0], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("cuts", "tolerance"), [({1: [-0.5, 0.7]}, 1e-8), ({0: None, 1: [-0.5, 0.7], 3: None}, 0.01)]
)
def test_discrete_cells_count_by_the_probability_of_their_levels(cuts, tolerance):
    latent, loadings, precision = oracle.random_case(np.random.default_rng(2), 8, missing=0.15)
    data = oracle.discretized(latent, cuts)
    raw = {"liabilities": latent.values[data.liability_cells][None, None]}
    points = np.array([[cuts[1]]])
    fit = made_up_fit(data, loadings, precision, shape=(1, 1), raw=raw, cutpoints=points)
    cells, _ = oracle.cell_covariance(data.tree, loadings, precision)
    flat, expected = latent.values.ravel(), []
    for i in range(8):
        own = (np.arange(8) == i)[:, None]
        boxed, given = data.liability_cells & own, data.observed & ~(own & data.discrete)
        densities = [
            oracle.log_likelihood(
                data.tree, np.where(c, latent.values, np.nan), loadings, precision
            )
            for c in (given, data.observed & ~own)
        ]
        expected.append(densities[0] - densities[1])
        if boxed.any():
            b, g = boxed.ravel(), given.ravel()
            gain = np.linalg.solve(cells[np.ix_(g, g)], cells[np.ix_(g, b)]).T
            law = multivariate_normal(
                gain @ flat[g], cells[np.ix_(b, b)] - gain @ cells[np.ix_(g, b)], seed=1
            )
            lower, upper = np.transpose(
                [
                    np.r_[-40, cuts[j] or 0, 40][int(data.values[i, j]) + np.arange(2)]
                    for j in np.flatnonzero(boxed[i])
                ]
            )
            expected[-1] += np.log(law.cdf(upper, lower_limit=lower))
    found = pointwise_log_likelihood(fit._record, np.arange(1))[0]
    assert_allclose(found, expected, atol=tolerance)


def test_replicates_scatter_around_the_conditional_mean_and_keep_the_gaps():
    data, loadings, precision = oracle.random_case(np.random.default_rng(3))
    cells = replicates(made_up_record(data, loadings, precision, shape=(1, 900)), np.arange(900))
    mean, cov = oracle.factor_moments(data.tree, data.values, loadings, precision)
    variance = np.einsum("kj,nkl,lj->nj", loadings, cov[:12], loadings) + 1 / precision
    z = ((cells - mean[:12] @ loadings) / np.sqrt(variance))[:, data.observed]
    assert np.isnan(cells[:, ~data.observed]).all()
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(900)
    assert np.abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(1800)


def test_thinning_keeps_the_groups_in_step_and_drops_taxa_without_data():
    data, *parameters = oracle.random_case(np.random.default_rng(4), missing=0)
    data = data.hide(np.arange(12)[:, None] == 5)
    fit = made_up_fit(data, *parameters, shape=(2, 30), jitter=0.1)
    thinned = fit.to_arviz(log_likelihood=True, predictive=True, draws=10)
    whole = fit.to_arviz(log_likelihood=True)
    draws = thinned["posterior"]["draw"]
    assert len(draws) == 5 and draws.equals(thinned["posterior_predictive"]["draw"])
    assert whole["log_likelihood"]["y"].shape == (2, 30, 11)
    assert thinned["log_likelihood"]["y"].equals(whole["log_likelihood"]["y"].sel(draw=draws))
