"""The verdict on the trees of a joint fit, and pools that older results join."""

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.fits import Fit
from pystanpfa.inference.draws import RawDraws
from pystanpfa.inference.pool import pool_draws
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.verdict import conclude
from pystanpfa.model import Model
from pystanpfa.results.assembly import record_of

ONE = pfa.simulate(10, 3, 1, seed=1).data
DATA = pfa.Data.from_arrays(ONE.values, [ONE.tree] * 4)
SHAPE = (4, 500)


def well_mixed(**more):
    rng = np.random.default_rng(0)
    values = {
        "loadings": rng.normal(1, 0.1, (*SHAPE, 1, 3)),
        "precision": rng.gamma(9, size=(*SHAPE, 3)),
    }
    return RawDraws(values | more, {}, np.arange(1), np.empty((4, 1, 0)))


@pytest.mark.parametrize(
    ("tree", "converged"),
    [
        (np.full(SHAPE, 2), True),
        (np.random.default_rng(1).integers(4, size=SHAPE), True),
        (np.indices(SHAPE)[0], False),
    ],
    ids=["one tree", "mixing", "stuck"],
)
def test_chains_must_agree_on_the_trees(tree, converged, tmp_path):
    model, raw = Model(1, trees="joint"), well_mixed(tree=tree)
    fit = Fit(record_of(conclude(DATA, model, Settings(seed=0), raw, [], "gibbs")))
    assert fit.converged == converged
    assert any("disagree on the choice of tree" in text for text in fit.warnings) != converged
    assert (fit.summary().loc["tree", "r_hat"] <= 1.01) == converged
    fit.save(tmp_path / "posterior.nc")
    assert pfa.read_fit(tmp_path / "posterior.nc").summary().equals(fit.summary())


def test_trees_with_and_without_multipliers_pool():
    new, old = well_mixed(multipliers=np.ones((*SHAPE, 1))), well_mixed()
    assert "multipliers" not in pool_draws([old, new]).values
    assert pool_draws([new, new]).values["multipliers"].shape == (4, 1000, 1)
