"""The check for label switching, on draws that a sampler made under the shrinkage prior."""

import numpy as np
import pytest

import pystanpfa as pfa


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("scales", "n_factors", "pairs"), [([2, 2], 2, ((1, 2),)), ([3, 1], 2, ()), ([3, 1], 5, ())]
)
def test_only_factors_of_equal_strength_switch_under_a_spacing(scales, n_factors, pairs, seed):
    directions = np.linalg.qr(np.random.default_rng(seed).normal(size=(10, 2)))[0].T
    data = pfa.simulate(60, loadings=np.array(scales)[:, None] * directions, seed=seed).data
    options = {"sampler": "gibbs", "chains": 2, "draws": 300, "seed": 1, "progress": False}
    assert pfa.fit(data, n_factors, prior=pfa.Shrinkage(), **options).switching == pairs
