"""The order of a sweep's moves, and the general move."""

import numpy as np
import pytest
from scipy import stats

from pystanpfa.inference.diagnostics import mcse_of_mean
from pystanpfa.moves.slices import Slices
from pystanpfa.moves.sweep import Latent, Move, OrderError, Stage, Sweep

OWN = (Latent.OWN,)


def move(stage, **declared):
    return type("Some", (Move,), {"stage": stage, **declared})()


def test_moves_go_by_stage_and_then_as_given():
    moves = [move(Stage.BASIS), move(Stage.CELLS), move(Stage.BASIS)]
    assert Sweep(moves).moves == [moves[1], moves[0], moves[2]]


@pytest.mark.parametrize("stage", [Stage.INTEGRATED, Stage.COLLAPSED])
def test_a_value_that_was_integrated_out_must_be_redrawn_even_in_the_next_sweep(stage):
    moves = [move(stage, integrates_out=OWN), move(Stage.CELLS, needs=OWN)]
    with pytest.raises(OrderError, match="needs own to be redrawn"):
        Sweep(moves, OWN)
    assert len(Sweep([*moves, move(Stage.OWN_EVOLUTION, draws=OWN)], OWN).moves) == 3
    assert len(Sweep(moves, latent=()).moves) == 2


def test_a_redraw_is_kept_only_if_something_reads_it():
    integrating = move(Stage.INTEGRATED, integrates_out=OWN)
    redraw = move(Stage.OWN_EVOLUTION, draws=OWN, is_redraw=True)
    assert Sweep([integrating, redraw], OWN).moves == [integrating]
    assert Sweep([integrating, redraw], OWN, read_after=OWN).moves == [integrating, redraw]
    with pytest.raises(OrderError, match="ends before own is redrawn"):
        Sweep([integrating], OWN, read_after=OWN)


def test_a_move_with_a_period_runs_less_often_and_cannot_be_what_others_rely_on():
    ran = []
    always = move(Stage.CELLS, run=lambda self, adapt: ran.append("always"))
    seldom = move(Stage.BASIS, run=lambda self, adapt: ran.append("seldom"), period=3)
    sweep = Sweep([always, seldom])
    for _ in range(6):
        sweep.run(adapt=False)
    assert ran == 2 * ["always", "seldom", "always", "always"]
    moves = [move(Stage.INTEGRATED, integrates_out=OWN), move(Stage.CELLS, needs=OWN)]
    with pytest.raises(OrderError, match="needs own to be redrawn"):
        Sweep([*moves, move(Stage.OWN_EVOLUTION, draws=OWN, period=2)], OWN)


def test_slices_keep_a_distribution_with_any_bounds_and_any_scale():
    targets = [stats.norm(50, 20), stats.gamma(0.5, scale=1e-3), stats.beta(2, 0.7, -1, 3)]
    targets.append(stats.weibull_max(2, loc=4))
    densities = [
        lambda x: -(((x - 50) / 20) ** 2) / 2,
        lambda x: -0.5 * np.log(x) - 1000 * x,
        lambda x: np.log(x + 1) - 0.3 * np.log(2 - x),
        lambda x: np.log(4 - x) - (4 - x) ** 2,
    ]
    lower, upper = np.transpose([*(each.support() for each in targets), (0, 9)])
    values = np.array([0.0, 1.0, 0.0, 0.0, 7.0])
    slices = Slices(np.arange(5) < 4, lower, upper, np.random.default_rng(1))

    def log_density():
        return sum(density(x) for density, x in zip(densities, values, strict=False))

    drawn = []
    for step in range(3100):
        slices.move(values, log_density, adapt=step < 100)
        drawn.append(values.copy())
    ranks = np.transpose([x.cdf(np.array(drawn)[100:, j]) for j, x in enumerate(targets)])
    for found, expected in ((ranks, 1 / 2), ((ranks - 0.5) ** 2, 1 / 12)):
        assert (np.abs(found.mean(axis=0) - expected) < 4 * mcse_of_mean(found[None])).all()
    assert values[4] == 7
