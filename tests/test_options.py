"""The public signatures are written out by hand. These tests hold them to the table of options."""

import inspect
import json
from dataclasses import fields

import pytest

import pystanpfa as pfa
from pystanpfa.analysis import model_and_settings
from pystanpfa.base.option import Owner
from pystanpfa.cli.app import build
from pystanpfa.export import inputs
from pystanpfa.inference.settings import Settings
from pystanpfa.model import PRIORS, PROCESSES, Model
from pystanpfa.options import FITTING, READING, SELECTION, SIMULATION, by_name, flag_of
from pystanpfa.selection.plan import FOLD_CHAINS, Plan

DATA = pfa.simulate(12, 3, 1, seed=1).data
TERMS = {
    **{Owner("prior", kind.__name__, name): kind for name, kind in PRIORS.items()},
    **{Owner("process", kind.__name__, name): kind for name, kind in PROCESSES.items()},
    Owner("precision_prior", "Gamma"): pfa.Gamma,
    Owner("model", "Mixed", "mixed", ("full",)): pfa.Mixed,
    Owner("model", "Full", "full", ("mixed",)): pfa.Full,
    Owner("phylogeny", "Phylogeny"): pfa.Phylogeny,
}


def declared(*groups, without=()):
    """The table's defaults, by keyword. A term's options are all given through its keyword."""
    options = [x for x in by_name(*groups).values() if x.name not in without]
    terms = {x.of.keyword: None for x in options if x.of}
    return terms | {x.keyword: x.default for x in options if not x.of}


def written(function, without=()):
    """The defaults in a signature. Arguments that must be given have none."""
    parameters = inspect.signature(function).parameters.values()
    return {
        x.name: x.default for x in parameters if x.default is not x.empty and x.name not in without
    }


def test_load():
    assert written(pfa.load, without=["tree"]) == declared(READING)


def test_fit():
    # An executor and `progress` stand for --scheduler and --quiet. A switch is off if left out,
    # whereas this keyword also tells "no" from "not said".
    expected = declared(*FITTING, without=["scheduler"]) | {"rotation_invariant": None}
    expected["n_factors"] = None  # The commands declare --factors themselves.
    # Terms are objects of Python, so no flag gives them.
    assert written(pfa.fit, without=["executor", "progress", "terms"]) == expected


def test_the_model_and_the_settings_have_the_keywords_of_fit():
    keywords = written(pfa.fit, without=["executor", "progress", "n_factors"])
    model, settings = model_and_settings(DATA, 1, **keywords | {"seed": 0})
    # The keyword `model` sets the field `mixed`.
    assert {*(item.name for item in fields(model)), *vars(settings), "model"} == {
        "n_factors",
        "mixed",
        "learns_factors",
        *keywords,
    }
    assert (model, vars(settings)) == (Model(1), vars(Settings(seed=0)))


def test_select():
    # `run` alone has these: it also makes the final fit, and reads the Julia package's pairs.
    of_run = ["init", "program", "extra_data", "rotation_invariant", "fold_draws", "paired"]
    expected = declared(SELECTION, *FITTING, without=[*of_run, "scheduler"])
    expected["chains"] = FOLD_CHAINS
    assert written(pfa.select, without=["executor", "progress", "folder", "terms"]) == expected


def test_the_plan_has_the_defaults_of_select():
    assert written(Plan).items() <= declared(SELECTION).items()
    assert {item.name for item in fields(Plan)} == {"candidates", "settings", *written(Plan)}


def test_simulate():
    # --truth gives these, and --taxa and --tree share one keyword.
    of_truth = ["loadings", "noise_loadings", "rate_clade_sd", "rate_branch_sd"]
    expected = declared(*SIMULATION, without=["truth", "tree"]) | dict.fromkeys(of_truth)
    assert written(pfa.simulate, without=["standardize", "rates"]) == expected


@pytest.mark.parametrize("name", [x.name for x in by_name(*FITTING).values() if not x.of])
def test_export_stan_takes_the_options_that_its_command_offers(name, monkeypatch, tmp_path):
    monkeypatch.setattr(inputs, "export_model", lambda *arguments, **keywords: "exported")
    offered = {flag for item in build().commands["export-stan"].params for flag in item.opts}
    keyword = "executor" if name == "scheduler" else name
    given = {keyword: written(pfa.fit)[keyword]}
    if flag_of(name) in offered:
        assert pfa.export_stan(DATA, 1, tmp_path, **given) == "exported"
    else:
        with pytest.raises(pfa.InputError, match=f'Leave out "{keyword}"'):
            pfa.export_stan(DATA, 1, tmp_path, **given)


def test_export_stan_takes_nothing_else(tmp_path):
    assert written(pfa.export_stan) == {"overwrite": False, "progress": True}
    with pytest.raises(pfa.InputError, match='no keyword "folds"'):
        pfa.export_stan(DATA, 1, tmp_path, folds=2)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name or term.keyword)
def test_a_term_has_a_field_for_each_of_its_options(term):
    own = [x for x in by_name(*FITTING).values() if x.belongs_to(term.keyword, term.name)]
    expected = {x.keyword: x.default for x in own}
    if term.name == "shrinkage":
        # --no-ordering stands for spacing=None, and --mask is offered only to be refused.
        del expected["no_ordering"], expected["mask"]
    assert written(TERMS[term]) == expected


def test_options_name_only_terms_that_exist():
    named = {option.of for option in by_name(*FITTING).values() if option.of}
    assert named <= {*TERMS, Owner("prior", "Independent")}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("key", "changed", "message"),
    [
        ("cutpoint_sd", {"cutpoint_sd": 2.0}, "cutpoint_sd was 3.0 and is now 2.0"),
        ("prior.sd", {"prior": pfa.Independent(sd=2.0)}, "prior.sd was 1.0 and is now 2.0"),
        ("sampler", {"sampler": "gibbs"}, "sampler was auto and is now gibbs"),
        ("warmup", {"warmup": 5}, "warmup was unset and is now 5"),
        ("statistic", {"statistic": "mse"}, "statistic was clpd and is now mse"),
    ],
)
def test_an_option_that_an_older_record_lacks_counts_as_its_default(
    key, changed, message, tmp_path
):
    options = {"folds": 2, "draws": 10, "seed": 1, "jobs": 1, "progress": False, "folder": tmp_path}
    first = pfa.select(DATA, 1, **options)
    record = json.loads((tmp_path / "run.json").read_text())
    del record["run"][key]
    (tmp_path / "run.json").write_text(json.dumps(record))
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}

    with pytest.raises(pfa.InputError, match=f"settings: {message}\\. "):
        pfa.select(DATA, 1, **options, **changed)
    assert pfa.select(DATA, 1, **options).scores.equals(first.scores)
    assert len(kept) == 2 and {path: path.stat().st_mtime_ns for path in kept} == kept
