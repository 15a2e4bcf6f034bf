import warnings

import pytest

import pystanpfa as pfa
from benchmarks.checks import on_their_own


@pytest.fixture(scope="session")
def fitted():
    """`pfa.fit` on one core, with its warnings left in `fit.warnings`."""

    def fit(data, n_factors=2, seed=1, **keywords):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return pfa.fit(data, n_factors, seed=seed, jobs=1, progress=False, **keywords)

    return fit


@pytest.fixture(scope="session")
def tree():
    return pfa.simulate(80, seed=0).data.tree


@pytest.fixture(scope="session")
def independent(tree):
    """Ten traits that share no factor."""
    return on_their_own(tree, seed=1)


@pytest.fixture(scope="session")
def failed():
    """The traits that fail each check."""

    def by_check(fit):
        assert fit.converged
        table = fit.checks()
        return {
            name: list(rows["trait"]) for name, rows in table[~table["passed"]].groupby("check")
        }

    return by_check
