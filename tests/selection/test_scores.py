"""A fold's score at fixed parameters, against the dense formulas."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from scipy.stats import multivariate_normal, norm

from pystanpfa.base.progress import Progress
from pystanpfa.inference.draws import RawDraws
from pystanpfa.model import Draw, Model
from pystanpfa.selection.scores import Scorer, log_normal_mass

CUTS = {1: None, 2: [-0.5, 0.7], 4: [-1.0, 0.0, 1.0]}
CUTPOINTS = np.array([*CUTS[2], *CUTS[4]])


def predictive(tree, values, hidden, loadings, precision, **process):
    """The hidden cells' mean and covariance, given the other values."""
    cells, _ = oracle.cell_covariance(tree, loadings, precision, **process)
    rest, hidden = (~np.isnan(values) & ~hidden).ravel(), hidden.ravel()
    gain = np.linalg.solve(cells[np.ix_(rest, rest)], cells[np.ix_(rest, hidden)]).T
    covariance = cells[np.ix_(hidden, hidden)] - gain @ cells[np.ix_(rest, hidden)]
    return gain @ values.ravel()[rest], (covariance + covariance.T) / 2


def draw_of(loadings, precision, liabilities=(), **values):
    return Draw({"loadings": loadings, "precision": precision, **values}, np.array(liabilities))


def case(kind="uneven", n_traits=4):
    rng = np.random.default_rng(3)
    data, loadings, precision = oracle.random_case(rng, 14, n_traits, kind=kind, missing=0.2)
    return data, data.observed & (rng.random(data.observed.shape) < 0.3), loadings, precision


@pytest.mark.parametrize("kind", oracle.TREE_KINDS)
@pytest.mark.parametrize(
    ("process", "value"), [("bm", None), ("ou", 0.2), ("eb", 2.0), ("lambda", 0.6)]
)
def test_continuous_scores(kind, process, value):
    data, hidden, *parameters = case(kind)
    mean, covariance = predictive(
        data.tree, data.values, hidden, *parameters, process=process, value=value
    )
    expected = {
        "clpd": multivariate_normal.logpdf(data.values[hidden], mean, covariance),
        "mse": np.mean((data.values[hidden] - mean) ** 2),
    }
    for statistic, score in expected.items():
        model = Model(2, process=process)
        draw = draw_of(*parameters, **{model.process.parameter: value})
        assert Scorer(data, hidden, model, statistic).score(draw) == pytest.approx(score, rel=1e-8)


def test_a_discrete_cell_is_scored_by_the_probability_of_its_level():
    latent, hidden, *parameters = case(n_traits=5)
    data = oracle.discretized(latent, CUTS)
    mean, covariance = predictive(data.tree, latent.values, hidden, *parameters)
    value, trait = data.values[hidden], np.nonzero(hidden)[1]
    plain = ~data.discrete[trait]
    assert set(trait) == set(range(5))
    clpd = multivariate_normal.logpdf(value[plain], mean[plain], covariance[np.ix_(plain, plain)])
    errors = list(value[plain] - mean[plain])
    for cell in np.flatnonzero(~plain):
        edges = [-np.inf, *(CUTS[trait[cell]] or [0]), np.inf]
        chances = np.diff(norm.cdf(edges, mean[cell], np.sqrt(covariance[cell, cell])))
        clpd += np.log(chances[int(value[cell])])
        errors.append((chances @ np.arange(len(chances)) - value[cell]) / (len(chances) - 1))
    liabilities = latent.values[data.hide(hidden).liability_cells]
    for statistic, expected in (("clpd", clpd), ("mse", np.mean(np.square(errors)))):
        scorer = Scorer(data, hidden, Model(2), statistic)
        score = scorer.score(draw_of(*parameters, liabilities, cutpoints=CUTPOINTS))
        assert score == pytest.approx(expected, rel=1e-8)


def test_a_category_is_scored_once_by_its_levels_share_of_the_probability():
    latent, *parameters = oracle.random_case(np.random.default_rng(3), 14, 6, missing=0)
    columns, thresholds = {"diet": [0, 1, 2], "nest": [4, 5]}, np.array([0.3, -0.2, 1, 0, 0.5, -1])
    data = oracle.discretized(latent, dict.fromkeys(range(6)))
    measured, traits = data.measured.copy(), list(data.traits)
    hidden = np.zeros(measured.shape, dtype=bool)
    hidden[:4, :3] = hidden[2:7, 3:] = True
    for name, js in columns.items():
        measured[:, js] = np.eye(len(js))[latent.values[:, js].argmax(axis=1)]
        for j in js:
            traits[j] = replace(traits[j], category=name)
    data = replace(data, measured=measured, traits=tuple(traits))

    mean, covariance = predictive(data.tree, latent.values, hidden, *parameters)
    present = np.full(hidden.shape, np.nan)
    present[hidden] = norm.sf(thresholds[np.nonzero(hidden)[1]], mean, np.diag(covariance) ** 0.5)
    clpd = np.nansum(np.log(np.where(measured[:, 3], present[:, 3], 1 - present[:, 3])))
    for js in columns.values():
        present[:, js] /= present[:, js].sum(axis=1, keepdims=True)
        clpd += np.nansum(np.log((present * measured)[:, js].sum(axis=1)))
    draw = draw_of(*parameters, latent.values[~hidden], cutpoints=np.delete(thresholds, 3))
    for statistic, expected in (("clpd", clpd), ("mse", np.nanmean((present - measured) ** 2))):
        score = Scorer(data, hidden, Model(2), statistic).score(draw)
        assert score == pytest.approx(expected, rel=1e-8)


def test_redrawing_integrates_the_training_liabilities_out():
    latent, *parameters = oracle.random_case(np.random.default_rng(5), 3, 2, 1, missing=0)
    data = oracle.discretized(latent, {0: None, 1: [-0.5, 0.7]})
    hidden = np.array([[True, False], [False, False], [False, False]])
    cells, _ = oracle.cell_covariance(data.tree, *parameters, root_precision=1)
    rng = np.random.default_rng(6)
    simulated = rng.multivariate_normal(np.zeros(6), cells, 400_000).reshape(-1, 3, 2)
    levels = np.stack([simulated[..., 0] > 0, np.digitize(simulated[..., 1], [-0.5, 0.7])], -1)
    matches = levels == data.values
    right = matches[matches[:, ~hidden].all(axis=1), 0, 0]

    scorer = Scorer(data, hidden, Model(1, root_precision=1), "clpd")
    draw = draw_of(*parameters, latent.values[~hidden], cutpoints=np.array([-0.5, 0.7]))
    chances = np.exp([scorer.score(draw, n_redraws=500) for _ in range(10)])
    error = np.sqrt(chances.var(ddof=1) / len(chances) + right.var() / len(right))
    assert abs(chances.mean() - right.mean()) < 4 * error
    assert abs(np.exp(scorer.score(draw)) - right.mean()) > 4 * error


def test_each_draw_is_scored_on_its_own_tree_and_half_life():
    data, hidden, loadings, precision = case()
    trees = (data.tree, oracle.random_tree(np.random.default_rng(4), data.n_taxa))
    values = {
        "loadings": np.array([[loadings, 0 * loadings, 2 * loadings]]),
        "precision": np.array([[precision] * 3]),
        "half_life": np.array([[0.1, 0.5, 3.0]]),
        "tree": np.array([[0, 0, 1]]),
    }
    raw = RawDraws(values, {}, np.array([0, 2]), np.empty((1, 2, 0)))
    scorer = Scorer(replace(data, trees=trees), hidden, Model(2, process="ou"), "clpd")
    expected = [
        multivariate_normal.logpdf(
            data.values[hidden],
            *predictive(tree, data.values, hidden, at, precision, process="ou", value=half_life),
        )
        for tree, at, half_life in zip(trees, (loadings, 2 * loadings), (0.1, 3.0), strict=True)
    ]
    assert scorer.totals(scorer.score_draws(raw, Progress()))[0] == pytest.approx(
        expected, rel=1e-8
    )


def test_levels_far_in_a_tail_keep_a_finite_score():
    lower, upper = np.array([[50, np.inf], [-np.inf, -50], [50, 60], [-1, 1]]).T
    expected = [*[norm.logsf(50)] * 3, np.log(norm.cdf(1) - norm.cdf(-1))]
    assert log_normal_mass(lower, upper) == pytest.approx(expected, rel=1e-12)
