"""Cross-validation under the mixed model, and between the two models."""

import tomllib

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy.stats import norm

import pystanpfa as pfa
from pystanpfa.base.progress import Progress
from pystanpfa.inference.draws import RawDraws
from pystanpfa.model import Draw, Model
from pystanpfa.selection import cross_validation
from pystanpfa.selection.candidates import describe
from pystanpfa.selection.plan import plan_and_settings
from pystanpfa.selection.scores import Scorer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BRIEF = {"folds": 2, "draws": 8, "warmup": 12, "seed": 1, "progress": False}
MIXED = Model(2, mixed=pfa.Mixed())


@pytest.mark.parametrize("sampled_factors", [False, True])
def test_continuous_scores_equal_the_dense_formula(sampled_factors):
    rng = np.random.default_rng(0)
    data, values = oracle.random_mixed_case(rng, 10, 25)
    hidden = data.observed & (rng.random(data.values.shape) < 0.3)
    whole = oracle.mixed_conditional(data.tree, data.values, values)[0]
    rest, _, (mean, _) = oracle.mixed_conditional(data.tree, data.hide(hidden).values, values)
    draw = Draw(values, factors=rng.normal(size=(10, 2)) if sampled_factors else None)
    assert Scorer(data, hidden, MIXED, "clpd").score(draw) == pytest.approx(whole - rest, rel=1e-8)
    if not sampled_factors:
        expected = np.mean((mean[:10] - data.values)[hidden] ** 2)
        assert Scorer(data, hidden, MIXED, "mse").score(draw) == pytest.approx(expected, rel=1e-8)


def test_a_levels_probability_is_averaged_over_the_draws_before_its_logarithm_is_taken():
    rng = np.random.default_rng(1)
    latent, values = oracle.random_mixed_case(rng, missing=0)
    data = oracle.discretized(latent, {0: None})
    hidden = data.liability_cells & (np.arange(12) < 4)[:, None]
    training = data.liability_cells & ~hidden
    tables = [np.where(training, latent.values * by, latent.values) for by in (0.3, 1, 3)]
    chances = []
    for table in tables:
        moments = oracle.mixed_conditional(data.tree, np.where(hidden, np.nan, table), values)[2]
        mean, variance = (moment[:4, 0] for moment in moments)
        chances.append(
            norm.cdf(
                (2 * data.values[:4, 0] - 1) * mean / np.sqrt(variance + 1 / values["precision"][0])
            )
        )
    draws = {name: np.broadcast_to(x, (1, 3, *x.shape)) for name, x in values.items()}
    raw = RawDraws(draws, {}, np.arange(3), np.array([[table[training] for table in tables]]))
    scorer = Scorer(data, hidden, MIXED, "clpd", pools_levels=True)
    found = scorer.totals(scorer.score_draws(raw, Progress())).mean()
    assert found == pytest.approx(np.log(np.mean(chances, axis=0)).sum(), rel=1e-8)


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"model": "mixed"}, ["0 factors", "1 factor", "2 factors", "3 factors"]),
        ({"model": "mixed", "process": "lambda"}, ["1 factor", "2 factors", "3 factors"]),
        (
            {"model": ["paper", "mixed"], "n_factors": [0, 1], "root_precision": 1.0},
            [
                "1 factor in the paper's model",
                "0 factors in the mixed model",
                "1 factor in the mixed model",
            ],
        ),
        (
            {"model": "mixed", "n_factors": [0, 1], "process": ["bm", "lambda"]},
            ['0 factors under "bm"', '1 factor under "bm"', '1 factor under "lambda"'],
        ),
        (
            {"model": "mixed", "prior": "shrinkage", "strength": [3, 30]},
            ["0 factors", "3 factors at strength 3", "3 factors at strength 30"],
        ),
    ],
)
def test_no_factor_is_a_candidate_wherever_it_has_a_meaning(keywords, expected):
    plan, _ = plan_and_settings(pfa.simulate(10, 3, seed=1).data, keywords)
    assert describe(plan.candidates) == expected


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"n_factors": [0, 1]}, "--model mixed"),
        ({"model": "mixed", "n_factors": [0, 1], "process": "lambda"}, "from the noise"),
        ({"model": ["mixed", pfa.Mixed(own_scale=2)]}, "differ only in their priors"),
        ({"model": []}, "no model"),
    ],
)
def test_comparisons_with_no_meaning_are_refused(keywords, words):
    with pytest.raises(pfa.InputError, match=words):
        pfa.select(pfa.simulate(10, 3, seed=1).data, **keywords)


@pytest.mark.parametrize("n_factors", [0, 1])
def test_the_true_model_wins_on_the_same_folds_as_the_papers(n_factors):
    data = pfa.simulate(
        60, 6, n_factors, model="mixed", precision=25, standardize="each", seed=2
    ).data
    options = {"folds": 3, "seed": 1, "progress": False}
    both = pfa.select(data, range(2), model=["paper", "mixed"], **options)
    assert (both.best.name, both.best.n_factors) == ("mixed", n_factors)
    alone = pfa.select(data, 1, **options).scores
    assert both.scores.query("model == 'paper'")["score"].tolist() == alone["score"].tolist()
    fit = both.fit(draws=10, progress=False)
    assert fit.model == both.best
    other = both.fit(model="paper", n_factors=1, draws=10, progress=False)
    assert other.model == Model(1)
    assert "differs from the model that cross-validation chose" in other.selection.notes[-1]


def test_scoring_given_sampled_factors_is_said_only_where_it_is_done(monkeypatch):
    data = pfa.simulate(8, 22, 1, model="mixed", seed=3).data
    assert "sampled factors" not in repr(pfa.select(data, 1, model="mixed", **BRIEF))
    for module in (cross_validation, pfa.selection.scores):
        monkeypatch.setattr(module, "MOST_NANOSECONDS", 0)
    assert "sampled factors" in repr(pfa.select(data, 1, model="mixed", **BRIEF))


@pytest.mark.parametrize(
    "flags", [("--factors", "0-1"), ("--prior", "shrinkage", "--strength", "30")]
)
def test_a_run_of_both_models_is_repeated_by_its_config_and_guarded(flags, command, tmp_path):
    made = command(
        "simulate",
        "--model",
        "mixed",
        "--taxa",
        20,
        "--traits",
        3,
        "--factors",
        0,
        "--seed",
        1,
        "--out",
        tmp_path,
    )
    assert "--factors 0" in made.out
    assert "--model mixed" in made.out
    files, first, second = (
        (tmp_path / "traits.csv", tmp_path / "tree.nwk"),
        tmp_path / "a",
        tmp_path / "b",
    )
    brief = (
        "--folds",
        2,
        "--fold-draws",
        8,
        "--draws",
        8,
        "--warmup",
        12,
        "--seed",
        1,
        "--figure-format",
        "png",
    )
    words = ("run", *files, *flags, *brief, "--out", first)
    assert command(*words, "--model", "paper,mixed", "--own-scale", 2).status == 3
    assert tomllib.loads((first / "config.toml").read_text())["own_scale"] == 2
    assert "the mixed model" in (first / "report.html").read_text()
    assert command("run", first / "config.toml", "--out", second, "--no-report").status == 3
    pd.testing.assert_frame_equal(*(pd.read_csv(x / "selection.csv") for x in (first, second)))
    stale = command(*words, "--model", "paper,mixed")
    assert stale.status == 2
    assert "own_scale was 2.0 and is now 1.0" in stale.err
    assert "applies only with --model mixed" in command(*words, "--own-scale", 2).err
