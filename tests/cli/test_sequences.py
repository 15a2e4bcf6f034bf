"""Sequences and their model reach the library from flags and files, and can be repeated."""

import json
import shlex
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.cli.keywords import load_data
from pystanpfa.cli.run import gather
from pystanpfa.options.spelling import in_python
from pystanpfa.report.command import mixed_command, repeat_code, repeat_command

GENES = ("--sequences", "genes.fasta")
FIT = ("fit", "traits.csv", "--factors", "1", "--out", "out")
FLAGS = "--substitution gtr --gamma-categories 2 --clock strict --population-size 0.5"
FLAGS += " --clade A,B --clade A,B,C"
MODEL = pfa.Phylogeny(
    substitution="gtr",
    gamma_categories=2,
    clock="strict",
    population_size=0.5,
    clades=[["A", "B"], ["A", "B", "C"]],
)
ROWS = {"A": "AAAAAAAA", "B": "AAAAAAAC", "C": "AAGGGAAA", "D": "AAGGGTTA"}


@pytest.fixture(autouse=True)
def files(workspace):
    Path("traits.csv").write_text("taxon,x,y\nA,1,5\nB,2,2\nC,3,7\nD,4,1\n")
    Path("tree.nwk").write_text("((A:1,B:1):1,(C:1,D:1):1);")
    Path("genes.fasta").write_text("".join(f">{x}\n{y}\n" for x, y in ROWS.items()))


def planned(*inputs, **flags):
    """The data and the one model that `run` would fit."""
    instructions = gather(list(map(Path, inputs)), Path("out"), flags)
    data = load_data(instructions.traits, instructions.tree, instructions.flags)
    plan = instructions.plan(data)[0]
    return data, plan.candidates[0], instructions.config_text(plan)


def test_check_counts_the_sites(command):
    assert "8 sites: 4 patterns, 6 variable sites" in command("check", "traits.csv", *GENES).out
    found = json.loads(command("check", "traits.csv", "tree.nwk", *GENES, "--json").out)
    assert found["sequences"] == {"n_sites": 8, "n_patterns": 4, "n_variable": 6, "has_tree": True}


@pytest.mark.parametrize("tree", [[], ["tree.nwk"]])
@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("", pfa.Phylogeny()),
        ("--tree-prior yule", pfa.Phylogeny(tree_prior="yule")),
        (FLAGS, MODEL),
    ],
)
def test_flags_make_the_model_and_the_report_repeats_them(command, no_sampling, tree, flags, model):
    command(*FIT, *tree, *GENES, *flags.split(), "--seed", 3, "--log", "x", "--na", "y=7")
    data, asked, _ = no_sampling[0]
    assert asked.phylogeny == model and data.sequences.has_tree == bool(tree)

    finished = replace(data, trees=data.trees * 3), replace(asked, trees="joint")
    fit = SimpleNamespace(data=finished[0], model=finished[1], settings={"seed": 3}, rotation="svd")
    command(*shlex.split(repeat_command(fit))[1:])
    command(*shlex.split(mixed_command(fit))[1:])
    again, mixed = no_sampling[1:]
    assert again[1] == asked and again[0].source == data.source and again[2].seed == 3
    assert mixed[1].mixed and mixed[1].phylogeny == model
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pfa, "read_fit", lambda _: fit, raising=False)
        exec(repeat_code(fit), {})
    assert no_sampling[3][1] == asked
    if tree:
        assert len(no_sampling[3][0].trees) == 1 and no_sampling[3][0].source == data.source
    for changed in (data.on_fixed_tree(), replace(data, source=data.source | {"sequences": {}})):
        fit.data = changed
        assert repeat_command(fit) is None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "neither a tree nor an alignment"),
        (("tree.nwk", "--clock", "strict"), "--clock applies only with --sequences"),
        ((*GENES, "--clock", "stric"), 'Did you mean "strict"'),
        ((*GENES, "--clade", "A,Z"), 'no taxon "Z"'),
        ((*GENES, "--trees", "joint"), "with --sequences the tree is inferred"),
        ((*GENES, "--scheduler", "nowhere"), "only with a pooled sample"),
        (("genes.fasta",), "--sequences"),
    ],
)
def test_what_makes_no_sense_is_refused(command, no_sampling, words, message):
    Path("genes.fasta").write_text("".join(f">{x}\n{2 * y}\n" for x, y in ROWS.items()))
    done = command(*FIT, *words)
    assert done.status == 2 and message in done.err and not no_sampling


@pytest.mark.parametrize("name", ["export-stan", "stan-data"])
def test_stan_is_given_no_sequences(command, name):
    done = command(name, *FIT[1:], "tree.nwk", *GENES)
    assert done.status == 2 and "trees.nex" in done.err
    assert "--clock" not in command(name, "--help").out
    data = pfa.load("traits.csv", sequences="genes.fasta")
    with pytest.raises(pfa.InputError, match="Stan cannot sample trees"):
        pfa.stan_data(data, 1) if name == "stan-data" else pfa.export_stan(data, 1, "out")
    assert not Path("out").exists()


def test_a_stopped_fit_goes_on_only_with_the_same_sequences_and_model(command, monkeypatch):
    seen = []

    def fit_model(data, model, settings, progress, *, executor, store):
        seen.append((settings.seed, store.get("part") is not None))
        store.put("part", {"x": np.zeros(1)})
        raise KeyboardInterrupt

    monkeypatch.setattr("pystanpfa.analysis.fit_model", fit_model)
    for _ in range(2):
        command(*FIT, *GENES, "--clade", "A,B")
    assert seen == [(seen[0][0], False), (seen[0][0], True)]
    assert "phylogeny.clades was ((A, B)) and is now ()" in command(*FIT, *GENES).err
    # Other bases with the same distances, and so the same starting tree.
    Path("genes.fasta").write_text(Path("genes.fasta").read_text().replace("GGG", "TTT"))
    assert "settings: the sequences differ." in command(*FIT, *GENES, "--clade", "A,B").err


@pytest.mark.parametrize("tree", [[], ["tree.nwk"]])
def test_the_config_of_a_run_repeats_it(tree):
    flags = {"clade": ["A,B", "A,B,C"], "substitution": "gtr", "gamma_categories": 2}
    flags |= {"clock": "strict", "population_size": 0.5, "factors": ["1"]}
    data, model, text = planned("traits.csv", *tree, sequences=Path("genes.fasta"), **flags)
    assert model.phylogeny == MODEL and data.sequences.has_tree == bool(tree)
    assert 'sequences = "../genes.fasta"' in text
    Path("out").mkdir()
    Path("out/config.toml").write_text(text)
    assert planned("out/config.toml")[1:] == (model, text)
    assert planned("out/config.toml", tree_prior="yule")[1].phylogeny.population_size is None


def test_a_config_takes_its_sequences_from_a_flag(command):
    Path("run.toml").write_text('traits = "traits.csv"\nfactors = 1\n')
    assert 'or sequences = "FILE"' in command("run", "run.toml", "--out", "out").err
    assert planned("run.toml", sequences=Path("genes.fasta"))[0].sequences.n_sites == 8


def test_the_julia_packages_sequences_bring_their_model():
    rows = "".join(f'<sequence><taxon idref="{x}"/>{y}</sequence>' for x, y in ROWS.items())
    Path("beast.xml").write_text(
        f"<beast><alignment>{rows}</alignment><strictClockBranchRates/><siteModel>"
        "<substitutionModel><gtrModel/></substitutionModel><proportionInvariant/></siteModel></beast>"
    )
    Path("pfa.xml").write_text(
        '<phylogeneticFactorAnalysis sequenceXML="beast.xml">'
        '<data traits="traits.csv" tree="tree.nwk"/><iidPrior constraint="orthogonal"/>'
        "<modelSelection><nFactors>1</nFactors></modelSelection></phylogeneticFactorAnalysis>"
    )
    theirs = pfa.Phylogeny(substitution="gtr", gamma_categories=1, clock="strict")
    data, model, _ = planned("pfa.xml")
    assert model.phylogeny == theirs and data.sequences.has_tree
    assert len(data.notes) == 1 and "invariant sites" in data.notes[0]
    data, model, _ = planned("pfa.xml", clock="lognormal")
    assert model.phylogeny == replace(theirs, clock="lognormal")
    assert len(data.notes) == 2 and "a strict clock" in data.notes[0]


def test_a_clade_is_spelt_as_python_takes_it():
    assert in_python('add --clade "A,B".') == 'add phylogeny=pfa.Phylogeny(clades=[["A", "B"]]).'
