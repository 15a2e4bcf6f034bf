"""The commands on the page are given to the real command line, which must ask for the same fit."""

import shlex
from dataclasses import asdict

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.model import Model
from pystanpfa.report.command import repeat_code, repeat_command, shrinkage_command


class Asked(BaseException):
    """Carries what the sampler was asked for, in place of sampling."""


@pytest.fixture
def asked(monkeypatch):
    def stop(data, model, settings, *_, **__):
        raise Asked(data, model, settings)

    def run(action):
        with monkeypatch.context() as patch, pytest.raises(Asked) as raised:
            patch.setattr("pystanpfa.analysis.fit_model", stop)
            action()
        return raised.value.args

    return run


@pytest.fixture
def files(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.exp(data.table).rename(columns={"trait_1": "mass, wet", "trait_2": "-it's $x"})
    table["size"] = (["small", "large", "mid"] * 5)[:14]
    table["wings"] = ["no", "yes"] * 7
    table.iloc[0, 2] = -999
    table.to_csv("my traits.csv")
    from Bio import Phylo

    Phylo.write(data.tree.to_biopython(), "tree.nwk", "newick")
    return "my traits.csv", "tree.nwk"


MODELS = [
    Model(2),
    Model(2, pfa.Independent("hybrid", sd=2, trait="mass, wet"), pfa.Pagel(a=2, b=0.5)),
    Model(2, pfa.Shrinkage(10**1.5, None, stiefel="polar"), pfa.EarlyBurst(mean_decay=1)),
    Model(2, pfa.Shrinkage(shapes=[2, 3], rates=[1, 0.25]), precision_prior=pfa.Gamma(2, 1e-5)),
    Model(
        2,
        process=pfa.OrnsteinUhlenbeck(per_factor=True, median_half_life=0.5, log_sd=1),
        root_precision=1,
        liability_precision=2,
        cutpoint_sd=1,
        trees="joint",
    ),
]


@pytest.mark.parametrize("model", MODELS)
def test_the_command_and_the_code_ask_for_the_same_fit(
    files, model, made_up_fit, command, asked, monkeypatch
):
    data = pfa.load(
        *files,
        exclude=["trait_5", "trait_6"],
        log=["mass, wet", "-it's $x"],
        ordinal={"size": ["small", "mid", "large"]},
        binary=["wings"],
        na=["-999"],
        standardize="largest",
    )
    options = {"chains": 2, "draws": 40, "warmup": 0, "target_accept": 0.95, "seed": 0}
    fit = made_up_fit(data, model=model, settings=options | {"sampler_asked": "nuts"})
    monkeypatch.setattr(pfa, "read_fit", lambda _: fit, raising=False)
    for action in (
        lambda: command(*shlex.split(repeat_command(fit))[1:]),
        lambda: exec(repeat_code(fit), {}),
    ):
        found_data, found_model, settings = asked(action)
        assert found_model == model
        assert found_data.traits == data.traits
        np.testing.assert_array_equal(found_data.values, data.values)
        assert (options | {"sampler": "nuts"}).items() <= asdict(settings).items()


@pytest.mark.parametrize("prior", [pfa.Independent("hybrid"), pfa.Shrinkage(spacing=None)])
def test_the_shrinkage_command_keeps_the_data_and_parts_the_scales(
    files, prior, made_up_fit, command, asked
):
    data = pfa.load(*files, na=["-999"], log=["trait_4"])
    fit = made_up_fit(data, model=Model(2, prior, pfa.Pagel()), settings={"sampler_asked": "gibbs"})
    found, model, settings = asked(lambda: command(*shlex.split(shrinkage_command(fit))[1:]))
    assert model == Model(2, pfa.Shrinkage(spacing=0.9), pfa.Pagel())
    assert found.traits == data.traits and settings.seed == 7


def test_the_command_on_the_page_gives_the_same_draws(files, command, parse, tmp_path):
    reading = ("--na=-999", "--log", "all", "--groups", "wings")
    command("fit", *files, "--factors", 2, "--draws", 20, "--jobs", 1, *reading, "--out", "first")
    page = parse((tmp_path / "first" / "report.html").read_text(encoding="utf-8"))
    assert "--groups wings" in page["command"]
    command(*shlex.split(page["command"])[1:], "--no-report")
    first, repeat = ((tmp_path / name / "loadings.csv").read_text() for name in ("first", "repeat"))
    assert first == repeat


def test_no_command_is_given_that_would_ask_for_another_fit(fit, files, made_up_fit):
    assert repeat_command(fit) is None
    assert "prior=pfa.Shrinkage()" in shrinkage_command(fit)
    masked = Model(2, pfa.Independent(mask=np.triu(np.ones((2, 6)))))
    fit = made_up_fit(pfa.load(*files, na=["-999"]), model=masked)
    assert repeat_command(fit) is None
    assert "--mask m.csv" in repeat_command(fit.with_settings(files={"mask": "m.csv"}))
