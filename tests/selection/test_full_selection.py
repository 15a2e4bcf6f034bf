"""The full model among the candidates of `select` and `run`, and in the record of a run."""

import json
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.cli.run import gather
from pystanpfa.cli.simulated import write_simulation
from pystanpfa.inference.learning import with_learned_factors
from pystanpfa.report import methods, page_tables
from pystanpfa.selection.candidates import describe
from pystanpfa.selection.plan import describe_run, plan_and_settings
from pystanpfa.selection.result import compare, remarks
from pystanpfa.storage.run_record import RunRecord

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRAWN = pfa.simulate(20, 3, 1, model="mixed", standardize="each", seed=1)
DATA = DRAWN.data
ALL = ["paper", "mixed", "full"]
BRIEF = {"chains": 1, "draws": 10, "warmup": 10, "jobs": 1, "progress": False}


def planned(**keywords):
    return plan_and_settings(DATA, {"seed": 1, **keywords})[0]


def candidates(**keywords):
    models = planned(**keywords).candidates
    return [(x.name, None if x.learns_factors else x.n_factors) for x in models]


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, [("paper", k) for k in (1, 2, 3)]),
        ({"model": "mixed"}, [("mixed", k) for k in (0, 1, 2, 3)]),
        ({"shared_noise": True}, [("mixed", k) for k in (0, 1, 2, 3)]),
        ({"model": "full"}, [("full", None)]),
        ({"model": pfa.Full(own_scale=2)}, [("full", None)]),
        ({"model": "full", "branch_rates": "constant"}, [("mixed", None)]),
        ({"model": "full", "n_factors": [0, 2]}, [("full", 0), ("full", 2)]),
        ({"model": ["full", "paper"]}, [("full", None), ("paper", 1), ("paper", 2), ("paper", 3)]),
        (
            {"model": ALL, "n_factors": [0, 1]},
            [("paper", 1), *((x, k) for x in ALL[1:] for k in (0, 1))],
        ),
    ],
)
def test_only_the_full_model_learns_and_only_with_no_range(keywords, expected):
    assert candidates(**keywords) == expected


def test_each_model_takes_the_keywords_that_it_can():
    models = planned(model=ALL, n_factors=1, noise_factors=1).candidates
    assert [x.noise_factors for x in models] == [None, None, 1]
    models = planned(model=ALL, n_factors=1, branch_rates=None, shared_noise=True).candidates
    assert [(x.shared_noise, x.has_rates) for x in models] == [
        (False, False),
        (True, False),
        (True, True),
    ]
    assert describe(models) == [
        "1 factor in the paper's model",
        "1 factor in the mixed model with shared noise",
        "1 factor in the full model",
    ]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"model": ["mixed", "full"], "shared_noise": False}, "could not tell them apart"),
        ({"model": "full", "prior": "shrinkage"}, "Give the number"),
        ({"model": "paper", "shared_noise": True}, "only as it was published"),
        ({"model": ["paper", "mixed"], "noise_factors": 1}, "--shared-noise"),
    ],
)
def test_what_cannot_be_compared_is_refused(keywords, message):
    with pytest.raises(pfa.InputError, match=message):
        planned(**keywords)


@pytest.fixture(scope="module")
def choice():
    return pfa.select(DATA, model=ALL, folds=2, seed=1, **BRIEF)


def won_by(choice, row):
    return replace(choice, table=choice.table.assign(best=np.arange(len(choice.table)) == row))


def test_all_three_are_scored_on_the_same_folds(choice):
    assert choice.table["learned"].tolist() == [False] * 7 + [True]
    assert np.isfinite(choice.scores["score"]).all()
    brief = {"folds": 2, "seed": 1, **BRIEF}
    among = choice.scores.groupby("model").head(2).groupby("model")["score"]
    full = pfa.select(DATA, model="full", **brief).scores["score"]
    np.testing.assert_array_equal(full, among.get_group("full"))
    # Beside the full model, the others are scored as it is. Alone they keep the paper's score.
    beside = pfa.select(DATA, 0, model=["mixed", "full"], **brief).scores["score"][:2]
    np.testing.assert_array_equal(beside, among.get_group("mixed"))
    assert not np.allclose(pfa.select(DATA, 0, model="mixed", **brief).scores["score"], beside)


def test_the_final_fit_is_the_model_that_won_or_that_is_named(choice, monkeypatch):
    class Asked(BaseException):
        pass

    def stop(data, model, *_, **__):
        raise Asked(model)

    def asked(row, **options):
        with pytest.raises(Asked) as raised:
            won_by(choice, row).fit(**options)
        model = raised.value.args[0]
        return model.name, None if model.learns_factors else model.n_factors

    monkeypatch.setattr("pystanpfa.selection.result.fit_model", stop)
    assert asked(7) == ("full", None)
    assert asked(7, n_factors=1) == ("full", 1)
    assert asked(7, model="mixed") == ("mixed", None)
    assert asked(0) == ("paper", 1)
    assert asked(0, model="full") == asked(4, model="full") == ("full", 1)


def test_a_fold_learns_its_number_from_its_training_cells_alone(monkeypatch):
    data = pfa.simulate(80, loadings=3 * np.kron(np.eye(5), np.ones(4)), model="mixed", seed=1).data
    seen = []

    def learn(training, model):
        seen.append(training.observed.mean())
        return with_learned_factors(training, model)

    def fit_fold(data, hidden, model, *_):
        raise KeyboardInterrupt(model)

    monkeypatch.setattr("pystanpfa.selection.cross_validation.with_learned_factors", learn)
    monkeypatch.setattr("pystanpfa.selection.cross_validation.fit_fold", fit_fold)
    with pytest.raises(KeyboardInterrupt) as raised:
        pfa.select(data, model="full", seed=1, **BRIEF)
    assert seen == pytest.approx([0.8] * 5)
    assert raised.value.args[0].n_factors >= 5


def test_a_learned_number_is_no_end_of_a_range(choice):
    models = choice._plan.candidates

    def notes(row):
        scores = np.repeat(np.arange(len(models)) == row, 2) * 100.0
        table = compare(models, choice.diagnostics.assign(score=scores), "clpd")
        return " ".join(remarks(models, table, most_factors=10))

    assert "largest tried" in notes(2)
    models = (*models[:-1], replace(models[-1], n_factors=4))
    assert "largest tried" in notes(2)
    assert notes(7) == ""


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        ({"model": "mixed"}, {"shared_noise": True}, "shared_noise was False and is now True"),
        ({"model": "mixed"}, {"branch_rates": "vary"}, "branch_rates was constant and is now vary"),
        ({"model": "full"}, {"shared_noise": False}, "shared_noise was True and is now False"),
        ({"model": "full"}, {"noise_factors": 1}, "noise_factors was unset and is now 1"),
        ({"model": "full"}, {"n_factors": None}, "learns_factors was False and is now True"),
        ({"model": "full"}, {"model": pfa.Full(most_rate_sd=1)}, "most_rate_sd was 2 and is now 1"),
    ],
)
def test_the_record_guards_the_new_options(first, then, message, tmp_path):
    record = RunRecord(tmp_path, tmp_path, "")
    first = {"n_factors": 2, **first}
    for _ in range(2):
        record.claim(describe_run(DATA, planned(**first)))
    with pytest.raises(pfa.InputError, match=message):
        record.claim(describe_run(DATA, planned(**first | then)))


@pytest.mark.parametrize(
    ("keywords", "version"),
    [
        ({}, 1),
        ({"model": "mixed", "shared_noise": False, "branch_rates": "constant"}, 2),
        ({"model": "mixed", "shared_noise": True}, 3),
        ({"model": "mixed", "branch_rates": "vary"}, 3),
        ({"model": "full", "shared_noise": False, "branch_rates": "constant"}, 3),
        ({"model": pfa.Mixed(most_rate_sd=1)}, 3),
        ({"model": ALL}, 3),
    ],
)
def test_a_release_that_lacks_a_term_cannot_resume_its_run(keywords, version, tmp_path):
    RunRecord(tmp_path, tmp_path, "").claim(describe_run(DATA, planned(**keywords)))
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == version


@pytest.mark.parametrize(
    "flags",
    [
        {"model": ["full"]},
        {"model": ["full"], "shared_noise": False, "most_rate_sd": 1.0},
        {"model": ["paper,mixed,full"], "noise_factors": 1, "own_scale": 2.0},
        {"model": ["full"], "factors": ["0-1"], "process": ["bm,ou"]},
        {"branch_rates": "vary", "clade_rate_scale": 0.5},
    ],
)
def test_the_config_that_a_run_writes_asks_for_the_same(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_simulation(DRAWN, tmp_path)
    asked = gather([Path("traits.csv"), Path("tree.nwk")], tmp_path, flags)
    plan, _ = asked.plan(DATA)
    text = asked.config_text(plan)
    Path("config.toml").write_text(text)
    assert gather([Path("config.toml")], None, {}).plan(DATA)[0].candidates == plan.candidates
    assert ("factors" in tomllib.loads(text)) != plan.candidates[-1].learns_factors


def test_the_report_shows_a_learned_number_as_learned(choice):
    fit = won_by(choice, 7).fit(**BRIEF)
    text = " ".join(methods._selection(fit))
    assert "or learned)" in text and "The best score was for" not in text
    assert page_tables.selection(fit).rows[-1][0] == "learned"
    assert "learned" in [label.get_text() for label in choice.plot().axes[0].get_xticklabels()]
