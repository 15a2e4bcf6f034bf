"""Imputed values that cannot be, and the median of a logged trait."""

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.results.estimates import of_lognormals, of_normals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fitted(transform, **options):
    """Three traits that follow one factor. The first is hidden where that is most extreme."""
    made = pfa.simulate(50, loadings=[[1.0, 1, 1]], precision=100.0, standardize="each", seed=1)
    table = pd.DataFrame(made.data.values, made.data.taxa, ["x", "b", "c"])
    order = table["x"].argsort().to_numpy()
    table["x"] = transform(table["x"])
    table.iloc[[*order[:2], *order[-2:], order[25]], 0] = np.nan
    data = pfa.load(table, made.data.tree, **options)
    return pfa.fit(data, 1, draws=40, seed=1, progress=False)


def warning_of(fit):
    return "".join(fit.findings().query("kind == 'impossible_values'")["text"])


def test_negative_masses_are_named_and_the_advice_cures_them():
    with pytest.warns(UserWarning, match=r'may be impossible.*\(log=\["x"\]\)'):
        fit = fitted(lambda x: np.exp(1.5 * x))
    table = fit.impute()
    assert f"{(table['mean'] < 0).sum()} of 5 imputed values" in warning_of(fit)
    assert f'"{table["taxon"][table["mean"].idxmin()]}"' in warning_of(fit)
    logged = fitted(lambda x: np.exp(1.5 * x), log=["x"])
    table = logged.impute()
    assert not warning_of(logged) and list(table.columns)[-1] == "median"
    assert (table["lower"] < table["median"]).all() and (table["median"] < table["mean"]).all()


def test_a_proportion_above_one_gets_another_cure():
    text = warning_of(fitted(lambda x: np.clip(0.8 + 0.3 * x, 0, 1)))
    assert "logit" in text and "--log" not in text


@pytest.mark.parametrize("transform", [lambda x: x, lambda x: 50 + x, lambda x: -50 + x])
def test_values_a_little_beyond_the_observed_range_are_no_fault(transform):
    assert not warning_of(fitted(transform))


def test_the_median_halves_a_mixture():
    from scipy.stats import norm

    rng = np.random.default_rng(0)
    mean, variance = rng.exponential(2, (50, 6)), rng.uniform(0.1, 3, (50, 6))
    median = of_normals(mean, variance, median=True)["median"]
    np.testing.assert_allclose(norm.cdf(median, mean, variance**0.5).mean(axis=0), 0.5, atol=1e-3)
    np.testing.assert_allclose(of_lognormals(mean, variance, median=True)["median"], np.exp(median))
