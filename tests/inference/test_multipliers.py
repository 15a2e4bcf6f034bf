"""The shrinkage prior's multipliers in the posterior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import gamma

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::pystanpfa.ConvergenceWarning"
)

DATA = pfa.simulate(20, 5, 2, seed=1).data
FIRST_FIXED = pfa.Shrinkage(3)
ALL_FREE = pfa.Shrinkage(shapes=[2, 3, 4], rates=[4, 1, 2])


def fitted(prior, data=DATA, n_factors=3, draws=20, **options):
    return pfa.fit(
        data,
        n_factors,
        prior=prior,
        draws=draws,
        chains=2,
        seed=1,
        jobs=1,
        progress=False,
        **options,
    )


def assert_conditional_law(fit):
    """Given the scales and the other multipliers, each multiplier is gamma."""
    prior, posterior = fit.model.prior.multipliers(3, fit.data), fit.draws["posterior"]
    free, squares = posterior["multipliers"].values, posterior["scale"].values ** 2
    first = 3 - len(prior.shapes)
    assert posterior["multiplier_factor"].values.tolist() == [1, 2, 3][first:]
    nu = np.insert(free, 0, prior.first, axis=-1) if first else free
    for k, shape, rate in zip(range(first, 3), prior.shapes, prior.rates, strict=True):
        rest = (nu.cumprod(axis=-1) * squares)[..., k:].sum(axis=-1) / nu[..., k]
        uniform = gamma.cdf(nu[..., k] * (rate + rest / 2), shape + (3 - k) / 2)
        moments = np.stack([uniform - 1 / 2, (uniform - 1 / 2) ** 2 - 1 / 12], axis=-1)
        assert (np.abs(moments.mean(axis=(0, 1))) < 4 * mcse_of_mean(moments)).all()


@pytest.mark.parametrize("prior", [FIRST_FIXED, ALL_FREE], ids=["first fixed", "all free"])
@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_multipliers_follow_their_conditional_law(sampler, prior):
    assert_conditional_law(fitted(prior, sampler=sampler, draws=500))


@pytest.mark.parametrize("trees", ["pooled", "joint"])
def test_multipliers_on_a_sample_of_trees(trees):
    other = replace(DATA.tree, lengths=DATA.tree.lengths + 0.01)
    data = pfa.Data.from_arrays(DATA.values, [DATA.tree, other])
    assert_conditional_law(fitted(ALL_FREE, data, trees=trees, sampler="gibbs", draws=400))


def test_multipliers_are_summarised_and_saved(tmp_path):
    fit = fitted(FIRST_FIXED, sampler="gibbs")
    fit.save(tmp_path / "posterior.nc")
    again = pfa.read_fit(tmp_path / "posterior.nc")
    drawn = fit.draws["posterior"]["multipliers"]
    assert again.draws["posterior"]["multipliers"].equals(drawn)
    rows = again.summary().loc[["multipliers[2]", "multipliers[3]"]]
    np.testing.assert_allclose(rows["mean"], drawn.mean(["chain", "draw"]))
    assert np.isfinite(rows["r_hat"]).all()


def test_a_file_without_multipliers_opens(tmp_path):
    fit = fitted(FIRST_FIXED, sampler="gibbs")
    del fit._record.draws.values["multipliers"]
    fit.save(tmp_path / "posterior.nc")
    again = pfa.read_fit(tmp_path / "posterior.nc")
    assert "multipliers" not in again.draws["posterior"]
    assert again.summary().equals(fit.summary())


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_one_factor_has_no_free_multiplier(sampler):
    assert "multipliers" not in fitted(FIRST_FIXED, n_factors=1, sampler=sampler).draws["posterior"]
