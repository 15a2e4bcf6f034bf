import numpy as np
import oracle
import pytest
from scipy.optimize import minimize

import pystanpfa as pfa
from pystanpfa.base.progress import Progress
from pystanpfa.inference.pilot.modes import find_modes
from pystanpfa.inference.pilot.starts import missed_factors
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Model

DATA, _, _ = oracle.random_case(np.random.default_rng(0), n_tips=25, missing=0.2)


def modes(data, model, seed=1, **settings):
    return find_modes(data, model, Settings(seed=seed, **settings), Progress())


@pytest.mark.parametrize(
    "prior",
    [
        pfa.Independent(sd=2),
        pfa.Independent("triangular"),
        pfa.Independent("hybrid", trait="trait_3"),
        pfa.Independent(mask=[[1, 1, 0, 0], [0, 1, 1, 1]]),
    ],
    ids=lambda prior: prior.constraint,
)
def test_a_general_optimiser_cannot_improve_on_the_mode(prior):
    model = Model(2, prior)
    mode, free = modes(DATA, model)[0], model.free_loadings(DATA)

    def negative_log_density(point):
        loadings, log_precision = point[:8].reshape(2, 4) * free, point[8:]
        likelihood = pfa.log_likelihood(DATA, loadings, np.exp(log_precision))
        prior_part = (log_precision - np.exp(log_precision)).sum()
        return (loadings**2).sum() / (2 * prior.sd**2) - prior_part - likelihood

    start = np.concatenate([mode.loadings.ravel(), np.log(mode.precision)])
    assert (mode.loadings[~free] == 0).all()
    assert -negative_log_density(start) == pytest.approx(mode.log_density, abs=1e-6)
    assert -minimize(negative_log_density, start).fun < mode.log_density + 0.01


def test_shrinkage_keeps_the_real_factors_and_drops_the_rest():
    data = pfa.simulate(60, 40, 2, seed=1).data
    scales = np.linalg.norm(modes(data, Model(4, pfa.Shrinkage(10)))[0].loadings, axis=1)
    assert (scales[:2] > 1).all()
    assert (scales[2:] < 0.01).all()


@pytest.fixture(scope="module")
def mammals(shared):
    folder = shared / "data" / "mammals"
    return pfa.load(folder / "mammals.csv", folder / "mammals_newick_processed.txt")


@pytest.mark.parametrize("seed", [1, 2])
def test_the_mammals_modes_are_found_and_a_start_is_honoured(mammals, seed):
    model = Model(5, pfa.Independent("hybrid"))
    found = modes(mammals, model, seed)
    gaps = [found[0].log_density - mode.log_density for mode in found]
    assert gaps[:3] == pytest.approx([0, 5.5, 37.6], abs=0.1)
    scales = np.linalg.svd(found[0].loadings, compute_uv=False)
    assert scales == pytest.approx([1.90, 1.40, 0.89, 0.67, 0.56], abs=0.01)

    third = found[2]
    (only,) = modes(mammals, model, init={"loadings": third.loadings, "precision": third.precision})
    rates = (only.loadings**2).sum(axis=1)
    assert 100 * rates / rates.sum() == pytest.approx([16, 46, 23, 11, 4], abs=1)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ({"loading": np.ones((2, 4))}, 'Did you mean "loadings"'),
        ({"loadings": np.ones((4, 2))}, "2 x 4 finite numbers"),
        ({"precision": [1, 1, -1, 1]}, "not above 0"),
        ([1, 2], "must be a mapping"),
    ],
)
def test_bad_starting_values_are_refused(init, message):
    with pytest.raises(pfa.InputError, match=message):
        modes(DATA, Model(2), init=init)


@pytest.mark.parametrize("seed", range(1, 7))
def test_the_yeasts_narrow_mode_is_found_from_every_seed(public_data, seed):
    """About one random start in thirty reaches it, and most end in the rival."""
    yeast, model = pfa.datasets.load("yeast"), Model(5, pfa.Shrinkage(strength=30, spacing=0.8))
    best, rival, *_ = modes(yeast, model, seed)
    assert best.log_density - rival.log_density == pytest.approx(6.3, abs=0.2)
    assert "Actidione" in yeast.traits[np.abs(best.loadings[-1]).argmax()].name


def test_a_missed_factor_is_proposed_for_correlated_residuals_alone():
    rng, counts = np.random.default_rng(1), np.full(12, 200.0)
    residuals = rng.normal(size=(200, 12))
    assert not list(missed_factors(residuals, counts, rng))
    residuals[:, 7] = 0.1 * residuals[:, 7] - residuals[:, 3]
    (row,) = missed_factors(residuals, counts, rng)
    assert np.flatnonzero(row).tolist() == [3, 7] and row[3] * row[7] < -0.95
