import pickle
from dataclasses import replace

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from results.made_up import each_draw, made_up_fit, made_up_record
from starts import mode_of

from pystanpfa import Independent, InputError, OrnsteinUhlenbeck
from pystanpfa.base.findings import user_finding
from pystanpfa.data import Data
from pystanpfa.fits import Fit
from pystanpfa.model import Model


@pytest.fixture(scope="module")
def case():
    return oracle.random_case(np.random.default_rng(1))


@pytest.fixture(scope="module")
def fit(case):
    return made_up_fit(*case, shape=(2, 20), jitter=0.2)


def with_factors(fit):
    factors = fit.draws["tip_factors"]["factors"].to_numpy().reshape(-1, 12, 2)
    return [(f, *d) for f, d in zip(factors, each_draw(fit, "loadings", "precision"), strict=True)]


def test_shares_follow_their_definitions(fit):
    expected = []
    for factors, loadings, precision in with_factors(fit):
        g, rate = np.cov(factors.T) * (loadings @ loadings.T), np.diag(loadings @ loadings.T)
        heritable = np.var(factors @ loadings, axis=0, ddof=1)
        total = g.sum() + (1 / precision).sum()
        explained = heritable / (heritable + 1 / precision)
        expected.append(
            np.r_[np.diag(g) / g.sum(), np.diag(g) / total, rate / rate.sum(), explained]
        )
    table = fit.variance_shares()
    assert list(table["measure"][::2]) == ["heritable", "total", "rate", "explained", "explained"]
    assert list(table["factor"].dropna()) == [1, 2] * 3
    assert tuple(table["trait"].dropna()) == fit.data.trait_names
    assert_allclose(table["mean"], np.mean(expected, axis=0))
    assert_allclose(table["sd"], np.std(expected, axis=0, ddof=1))


@pytest.mark.parametrize("scale", ["raw", "factor", "trait", "both"])
def test_loadings_are_scaled_draw_by_draw(fit, scale):
    expected = []
    for factors, loadings, precision in with_factors(fit):
        times = factors.std(axis=0, ddof=1)[:, None] if scale in ("factor", "both") else 1
        total = np.sqrt(np.var(factors @ loadings, axis=0, ddof=1) + 1 / precision)
        expected.append(loadings * times / (total if scale in ("trait", "both") else 1))
    assert_allclose(fit.loadings(scale)["mean"], np.mean(expected, axis=0).ravel())


def test_tip_factors_are_joint_draws_that_flip_with_their_loadings(case):
    data, loadings, precision = case
    signs = np.random.default_rng(2).choice([-1, 1], size=(1, 400, 2, 1))
    record = made_up_record(data, loadings, precision, shape=(1, 400))
    record.draws.values["loadings"] *= signs
    drawn = Fit(record).draws["tip_factors"]["factors"].to_numpy()[0] * signs[0].swapaxes(1, 2)
    mean, cov = oracle.factor_moments(data.tree, data.values, loadings, precision)
    z = (drawn - mean[:12]) / np.sqrt(np.einsum("nkk->nk", cov[:12]))
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(400)
    assert np.abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(800)


def test_correlations_are_those_of_the_rate_matrix(fit):
    rates = [loadings.T @ loadings for (loadings,) in each_draw(fit, "loadings")]
    expected = np.mean([r / np.sqrt(np.outer(np.diag(r), np.diag(r))) for r in rates], axis=0)
    assert_allclose(fit.correlations()["mean"], expected[np.triu_indices(4, 1)])
    (row,) = fit.correlations(["trait_4", "trait_2"]).itertuples()
    assert (row.trait, row.other, row.mean) == ("trait_4", "trait_2", pytest.approx(expected[3, 1]))


def test_unknown_names_get_the_nearest_known_one(fit):
    with pytest.raises(InputError, match='Did you mean "trait"'):
        fit.loadings("traits")
    with pytest.raises(InputError, match='no trait "mass"'):
        fit.correlations(["trait_1", "mass"])


def test_the_summary_lists_what_is_free_to_vary(case):
    data = oracle.discretized(case[0], {1: [-0.5, 0.5]})
    cuts = np.sort(np.random.default_rng(3).normal(size=(2, 20, 2)))
    record = made_up_record(
        data, np.triu(case[1]), case[2], shape=(2, 20), jitter=0.1, cutpoints=cuts
    )
    extras = {"rate": cuts[..., 0], "scale": cuts}
    model = Model(2, Independent("triangular"))
    fit = Fit(replace(record, model=model, draws=replace(record.draws, extras=extras)))
    summary = fit.summary()
    assert list(summary) == ["mean", "sd", "lower", "upper", "p_positive", "ess", "r_hat", "judged"]
    assert summary.notna().all(axis=None)
    assert not {"loadings[2, trait_1]", "precision[trait_2]"} & set(summary.index)
    assert len(summary) == 7 + 2 + 3 + 2 + 1 + 2
    for name in ("cutpoints[trait_2: 0 | 1]", "rate", "scale_[1]"):
        assert summary["mean"][name] == pytest.approx(cuts[..., 0].mean())
    assert fit.cutpoints().iloc[1, :4].tolist() == [
        "trait_2",
        "1",
        "2",
        pytest.approx(cuts[..., 1].mean()),
    ]


def test_a_factor_of_noise_is_not_in_effect_although_one_loading_is_always_positive(case):
    drawn = 0.1 * np.random.default_rng(4).normal(size=(2, 500, 3, 4))
    drawn[:, :, 0] -= 1
    drawn[:, :, 1, 0] += 0.3
    drawn *= np.sign(drawn[..., :1])
    record = made_up_record(case[0], drawn[0, 0], case[2], shape=(2, 500))
    record.draws.values["loadings"] = drawn
    assert Fit(record).n_effective_factors == 2


def test_modes_are_measured_from_the_best(case):
    loadings = np.array([[3.0, 0, 0, 0], [0, 1, 0, 0]])
    modes = [
        mode_of(loadings, case[2], np.empty(0), np.nan, 0, x, n) for x, n in ((-5, 3), (-9, 1))
    ]
    table = Fit(replace(made_up_record(*case), modes=tuple(modes))).modes
    assert table.iloc[1].tolist() == [2, 4, 1, 3, 1, 0.9, 0.1]


def process_fit(case, process, name, draws):
    return made_up_fit(*case, process=process, shape=draws.shape[:2], **{name: draws})


def test_half_lives_are_given_in_the_units_of_each_draws_tree(case):
    rng = np.random.default_rng(5)
    trees = [case[0].tree, oracle.random_tree(rng, 12)]
    data = Data.from_arrays(case[0].values, trees)
    half_life, tree = rng.lognormal(size=(2, 50)), rng.integers(2, size=(2, 50))
    fit = made_up_fit(data, *case[1:], process="ou", shape=(2, 50), half_life=half_life, tree=tree)
    table = fit.process_summary().set_index("unit")
    heights = np.array([t.height for t in trees])[tree]
    assert_allclose(table["mean"], [half_life.mean(), (half_life * heights).mean()])
    prior = table.loc["tree heights", ["prior_lower", "prior_median", "prior_upper"]]
    assert_allclose(prior.astype(float), np.exp([-2 * 1.959964, 0, 2 * 1.959964]), rtol=1e-6)


@pytest.mark.parametrize(
    ("process", "name", "draw", "finding"),
    [
        ("ou", "half_life", lambda rng, n: rng.lognormal(-2, 0.3, n), "favour"),
        ("ou", "half_life", lambda rng, n: rng.lognormal(2, 1.2, n), "cannot tell"),
        ("ou", "half_life", lambda rng, n: rng.lognormal(0, 2, n), "cannot tell"),
        ("eb", "decay", lambda rng, n: rng.gamma(25, 0.2, n), "favour"),
        ("eb", "decay", lambda rng, n: rng.exponential(3, n), "cannot tell"),
        ("lambda", "pagel_lambda", lambda rng, n: rng.beta(20, 20, n), "favour"),
        ("lambda", "pagel_lambda", lambda rng, n: rng.beta(20, 1, n), "cannot tell"),
    ],
)
def test_the_statement_says_whether_brownian_motion_remains(case, process, name, draw, finding):
    fit = process_fit(case, process, name, draw(np.random.default_rng(6), (4, 400)))
    assert fit.process_statement.startswith(f"The data {finding} ")


def test_a_few_draws_that_miss_brownian_motion_are_no_evidence(case):
    fit = process_fit(case, "eb", "decay", np.array([[0.3, 0.8, 1.3, 2.0, 4.5]]))
    assert fit.process_statement.startswith("The data cannot tell")


def test_each_factors_half_life_gets_its_own_statement(case):
    draws = np.random.default_rng(7).lognormal([-2, 2], 0.5, size=(2, 200, 2))
    fit = process_fit(case, "ou-per-factor", "half_life", draws)
    assert "factor 1, the data favour" in fit.process_statement
    assert "factor 2, the data cannot tell" in fit.process_statement
    assert list(fit.process_summary()["factor"]) == [1, 1, 2, 2]


def test_a_prior_that_excludes_brownian_motion_is_not_taken_for_evidence(case):
    model = Model(2, process=OrnsteinUhlenbeck(median_half_life=0.4, log_sd=0.2))
    fit = Fit(replace(made_up_record(*case, process="ou"), model=model))
    assert fit.process_statement.startswith("The prior all but rules out Brownian motion")


def test_brownian_motion_has_nothing_to_state(fit):
    assert (fit.process_statement, len(fit.process_summary()), fit.effective_trees) == ("", 0, 1)


def test_a_fit_that_did_not_converge_says_so(case, fit):
    record = made_up_record(*case, process="ou")
    failed = Fit(replace(record, converged=False, findings=(user_finding("R-hat is 1.3."),)))
    assert "NOT CONVERGED" in repr(failed) and "R-hat is 1.3." in repr(failed)
    assert failed.process_statement.startswith("The fit did not converge")
    assert repr(fit).endswith("; converged>")


def test_a_pickle_leaves_out_what_can_be_computed_again(fit):
    shares, copy = fit.variance_shares(), pickle.loads(pickle.dumps(fit))
    assert list(vars(copy._cache)) == ["_record"]
    assert copy.variance_shares().equals(shares)


def test_changing_a_result_leaves_the_fit_alone(fit):
    for method in (fit.loadings, fit.factors, fit.impute, lambda: fit.ancestral(traits=False)):
        table = method()
        table.loc[0, "mean"] = 99.0
        assert method()["mean"][0] != 99
    with pytest.raises(ValueError, match="read-only"):
        fit.draws["posterior"]["loadings"].data[0] = 0
