from dataclasses import replace

import numpy as np
import oracle
import pytest
from scipy.stats import ortho_group
from starts import mode_of

from pystanpfa.inference.draws import RawDraws
from pystanpfa.inference.findings import findings_of
from pystanpfa.inference.settings import Settings
from pystanpfa.inference.verdict import conclude
from pystanpfa.model import Independent, Model, OrnsteinUhlenbeck, Shrinkage
from pystanpfa.model.identification import freely_rotating

DATA, _, _ = oracle.random_case(np.random.default_rng(0))
DIRECTIONS = ortho_group.rvs(4, random_state=0)[:3]


def noisy(scales, n_draws=500):
    rng = np.random.default_rng(1)
    centre = np.array(scales)[:, None] * DIRECTIONS[: len(scales)]
    return centre + rng.normal(0, 0.05, (4, n_draws, *centre.shape))


def judged(loadings, model=None, gaps=(0,), stats=None, data=DATA, **values):
    shape = loadings.shape[:2]
    values = {"precision": np.random.default_rng(2).gamma(9, size=(*shape, 4))} | values
    raw = RawDraws(
        values | {"loadings": loadings.copy()}, stats or {}, np.arange(1), np.empty((4, 1, 0))
    )
    modes = [mode_of(loadings[0, 0], np.ones(4), np.empty(0), np.nan, 0, -gap) for gap in gaps]
    return conclude(data, model or Model(loadings.shape[2]), Settings(seed=0), raw, modes, "nuts")


def warnings_of(outcome):
    return [finding.text for finding in findings_of(outcome)]


def gram(loadings):
    return loadings.swapaxes(-1, -2) @ loadings


def test_rotations_and_signs_of_the_draws_do_not_matter():
    loadings = noisy([3, 2, 1])
    turns = ortho_group.rvs(3, size=2000, random_state=3).reshape(4, 500, 3, 3)
    plain, turned = judged(loadings), judged(turns @ loadings)
    reported = turned.draws.values
    np.testing.assert_allclose(reported["loadings"], plain.draws.values["loadings"], atol=1e-10)
    np.testing.assert_allclose(gram(reported["loadings"]), gram(loadings), atol=1e-10)
    np.testing.assert_allclose(reported["scale"], np.linalg.svd(loadings, compute_uv=False))
    size = np.abs(reported["loadings"])
    anchors = (size.mean(axis=(0, 1)) / size.std(axis=(0, 1))).argmax(axis=1)
    assert (reported["loadings"][:, :, range(3), anchors] > 0).all()
    assert turned.converged
    assert warnings_of(turned) == []


def test_hybrid_rotates_only_the_later_factors():
    model = Model(3, Independent("hybrid"))
    loadings = noisy([1, 2, 4]) * model.free_loadings(DATA)
    outcome = judged(loadings, model)
    reported = outcome.draws.values["loadings"]
    np.testing.assert_allclose(np.abs(reported[:, :, 0]), np.abs(loadings[:, :, 0]))
    np.testing.assert_allclose((reported[:, :, 1] * reported[:, :, 2]).sum(-1), 0, atol=1e-10)
    assert (reported[:, :, 1:, 0] == 0).all()
    assert outcome.converged


def test_factors_with_their_own_half_lives_are_ordered_and_not_rotated():
    loadings = noisy([3, 1])
    half_life = np.random.default_rng(4).lognormal([2, -2], 0.1, (4, 500, 2))
    model = Model(2, process=OrnsteinUhlenbeck(per_factor=True))
    values = judged(loadings, model, half_life=half_life.copy()).draws.values
    np.testing.assert_array_equal(values["half_life"], half_life[..., ::-1])
    np.testing.assert_array_equal(np.abs(values["loadings"]), np.abs(loadings[:, :, ::-1]))


def test_a_program_that_is_not_invariant_is_left_as_sampled():
    loadings = -noisy([1, 3])
    outcome = judged(loadings, Model(2, rotation_invariant=False))
    np.testing.assert_array_equal(outcome.draws.values["loadings"], loadings)


def test_touching_scales_are_named():
    outcome = judged(noisy([3, 1, 1]))
    assert outcome.switching == ((2, 3),)
    assert "factors 2 and 3" in warnings_of(outcome)[-1]
    assert "--prior shrinkage" in warnings_of(outcome)[-1]


def spaced(ratio, turn_sd, size=1.0):
    """Two factors whose scales obey a spacing of 0.9, and whose plane turns from draw to draw."""
    rng = np.random.default_rng(8)
    angle = rng.normal(0, turn_sd, (4, 500))
    cos, sin = np.cos(angle), np.sin(angle)
    turn = np.stack([np.stack([cos, sin], -1), np.stack([-sin, cos], -1)], -2)
    first = size * rng.normal(2, 0.1, angle.shape)
    second = first * (ratio - np.abs(rng.normal(0, 0.03, angle.shape)))
    loadings = np.stack([first, second], -1)[..., None] * (turn @ DIRECTIONS[:2])
    return judged(loadings, Model(2, Shrinkage(spacing=0.9)))


def test_factors_that_trade_places_under_a_spacing_are_named():
    outcome = spaced(ratio=0.9, turn_sd=0.6)
    assert outcome.switching == ((1, 2),)
    assert "--spacing 0.72" in warnings_of(outcome)[-1]
    assert "--prior shrinkage" not in warnings_of(outcome)[-1]


def test_a_spacing_that_holds_the_factors_apart_gives_no_warning():
    assert spaced(ratio=0.9, turn_sd=0.1).switching == ()
    assert spaced(ratio=0.4, turn_sd=0.1).switching == ()


def test_factors_that_were_shrunk_away_do_not_count_as_switching():
    faded = 0.01 * np.abs(np.random.default_rng(9).normal(size=(4, 500)))
    assert spaced(ratio=0.9, turn_sd=3.0, size=faded).switching == ()


def mask_of(*rows):
    return np.array([[digit == "1" for digit in row] for row in rows])


@pytest.mark.parametrize(
    ("free", "rotating"),
    [
        (mask_of("111111", "011111", "101111"), [0, 1, 2]),
        (mask_of("111111", "011111", "001111"), []),
        (mask_of("111111", "011111", "011111"), []),
        (mask_of("111000", "000111"), []),
        (mask_of("111111", "111111"), []),
        # Enough zeros in all, but the last three factors have too few among themselves.
        (mask_of("11100000", "00011111", "00001111", "00010111"), [1, 2, 3]),
        (np.triu(np.ones((40, 45), dtype=bool)), []),
    ],
)
def test_the_rotations_that_a_mask_leaves_free(free, rotating):
    assert freely_rotating(free) == rotating


def test_only_a_mask_that_leaves_a_rotation_free_is_warned_of():
    def warnings(free, **options):
        values = {"half_life": np.exp(noisy([3, 2, 1])[..., 0])} if options else {}
        model = Model(3, Independent(mask=free), **options)
        return " ".join(warnings_of(judged(noisy([3, 2, 1]) * free, model, **values)))

    loose = mask_of("1111", "0111", "1011")
    assert "leaves a rotation free among factors 1, 2 and 3" in warnings(loose)
    assert "rotation" not in warnings(mask_of("1111", "0111", "0011"))
    assert "rotation" not in warnings(loose, process=OrnsteinUhlenbeck(per_factor=True))


def test_only_a_near_rival_is_reported():
    assert "5.5 log units" in warnings_of(judged(noisy([2]), gaps=(0, 5.5, 30)))[0]
    assert judged(noisy([2]), gaps=(0, 5.5)).converged
    assert warnings_of(judged(noisy([2]), gaps=(0, 10.5))) == []


def test_the_warning_says_whether_the_chains_visit_the_rival():
    staying = judged(noisy([2]), gaps=(0, 3))
    rival = staying.modes[1].with_values(loadings=2 * DIRECTIONS[1:2])
    staying = replace(staying, modes=[staying.modes[0], rival])
    assert "may never visit" in warnings_of(staying)[-1]
    moving = noisy([2])
    moving[:, ::3] = rival.loadings
    assert "mix the two" in warnings_of(replace(judged(moving), modes=staying.modes))[-1]


def apart():
    precision = np.random.default_rng(5).gamma(9, size=(4, 500, 4))
    precision[0, :, 2] += 3
    return judged(noisy([2]), precision=precision)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (apart, 'disagree on the precision of "trait_3"'),
        (lambda: judged(noisy([2], n_draws=60)), "fewer than 400"),
        (lambda: judged(noisy([2], n_draws=2)), "cannot be computed"),
        (lambda: judged(noisy([2]), precision=np.ones((4, 500, 4))), "cannot be computed"),
        (lambda: judged(noisy([2]), stats={"diverging": np.eye(4, 500)}), "4 of 2,000 draws"),
    ],
)
def test_each_fault_means_not_converged(make, cause):
    outcome = make()
    assert not outcome.converged
    assert warnings_of(outcome)[0].startswith("The fit has not converged")
    assert cause in warnings_of(outcome)[0]


def test_pooled_trees_may_differ_but_their_chains_may_not():
    data = replace(DATA, trees=DATA.trees * 2)
    tree = np.tile(np.arange(500) % 2, (4, 1))
    precision = np.random.default_rng(6).gamma(9, size=(4, 500, 4)) + 50 * tree[..., None]
    assert judged(noisy([2]), data=data, tree=tree, precision=precision).converged
    precision[0, ::2] += 3
    assert not judged(noisy([2]), data=data, tree=tree, precision=precision).converged


def test_chains_that_never_move_do_not_pass_by_averaging_over_many_trees():
    data = replace(DATA, trees=DATA.trees * 300)
    tree = np.tile(np.arange(3000) % 300, (4, 1))
    rng = np.random.default_rng(7)
    frozen = rng.gamma(9, size=(4, 300, 4))[:, tree[0]] + rng.normal(0, 0.01, (4, 3000, 4))
    assert judged(noisy([2], 3000), data=data, tree=tree).converged
    assert not judged(noisy([2], 3000), data=data, tree=tree, precision=frozen).converged
