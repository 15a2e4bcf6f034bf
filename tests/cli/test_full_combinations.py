"""The front door with each other feature, from files to the folder, with very few draws.

Each case ends in a whole result or in one message. Other tests judge the numbers.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.cli.simulated import write_simulation

BRIEF = "--chains 1 --draws 8 --warmup 6 --seed 1 --jobs 1 --quiet --figure-format png"
ALWAYS = {"posterior.nc", "tree.nex", "variance_shares.csv", "summary.csv"}
NAMES = [f"taxon_{i}" for i in range(1, 9)]
# Each letter stands for one of those taxa.
BALANCED = "(((A:1,B:1):1,(C:1,D:1):1):1,((E:1,F:1):1,(G:1,H:1):1):1);"
OTHER = "(((A:1,C:1):1,(B:1,D:1):1):1,(((E:1,F:1):0.5,G:1.5):0.5,H:2):1);"
POLYTOMIES = "((A:2,B:2,C:2,D:2):1,(E:1,F:1,G:1):2,H:3);"
FOSSILS = "(((A:0.1,B:1):1,(C:1,D:0):1):1,((E:1,F:0.4):1,(G:1,H:1):1):1);"
ONE_CHILD = "((((A:0.5):0.5,B:1):1,((C:1,D:1):0.5):0.5):1,((E:1,F:1):1,(G:1,H:1):1):1);"
ZEROS = "(((A:0,B:0):2,(C:2,D:2):0):1,((E:1,F:1):1,(G:1,H:1):1):1);"


def drawn(n_traits=3, n_taxa=8, **options):
    def write():
        options.setdefault("missing", 0.1)
        made = pfa.simulate(n_taxa, n_traits, 1, model="mixed", seed=1, **options)
        write_simulation(made, Path())

    return write


def on_trees(*trees):
    def write():
        drawn()()
        names = dict(zip(map(ord, "ABCDEFGH"), NAMES, strict=True))
        Path("tree.nwk").write_text("\n".join(trees).translate(names))

    return write


def edited(change):
    def write():
        drawn(n_taxa=12)()
        change(pd.read_csv("traits.csv", index_col=0)).to_csv("traits.csv")

    return write


def with_sequences():
    on_trees(BALANCED)()
    sites = np.random.default_rng(1).choice(list("ACGT"), (len(NAMES), 12))
    rows = (f">{name}\n{'A' * 30}{''.join(row)}\n" for name, row in zip(NAMES, sites, strict=True))
    Path("genes.fasta").write_text("".join(rows))


def case(name, write, flags="", *files):
    return pytest.param(write, flags, set(files), id=name)


RATES = "rates.csv"
PAGE = "report.html"
CASES = [
    case(
        "discrete",
        drawn(4, 16, binary=1, ordinal=1),
        "--binary trait_3 --ordinal trait_4",
        RATES,
        PAGE,
    ),
    case("only discrete", drawn(2, 16, binary=2), "--binary all", RATES),
    case(
        "categorical", edited(lambda x: x.assign(diet=list("abc") * 4)), "--categorical diet", RATES
    ),
    case("covariates", drawn(covariates=1), "--covariates covariate_1", RATES, "coefficients.csv"),
    case("individuals", drawn(individuals=2), "--individuals", RATES, "repeatability.csv"),
    case("errors", drawn(se=0.2), "--se-suffix _se", RATES),
    case("ou", drawn(), "--process ou", RATES, "process.csv"),
    case("eb", drawn(), "--process eb", RATES, "process.csv"),
    case("lambda", drawn(), "--process lambda --no-shared-noise", RATES, "process.csv"),
    case("pooled", on_trees(BALANCED, POLYTOMIES, OTHER), "", RATES, PAGE),
    case("joint", on_trees(BALANCED, OTHER), "--trees joint"),
    case("sequences", with_sequences, "--sequences genes.fasta", "trees.nex"),
    *(
        case(how, drawn(4, 30), f"--rotate {how}", RATES)
        for how in ("realized", "varimax", "procrustes", "permutation")
    ),
    case("one trait", drawn(1), "", RATES, PAGE),
    case("two traits", drawn(2, missing=0), "", RATES, "noise_correlations.csv"),
    case("many traits", drawn(21), "", RATES),
    case("many complete traits", drawn(21, missing=0), "", RATES),
    case("mostly missing", drawn(4, 16, missing=0.6), "", RATES),
    case("no factor", drawn(), "--model full --factors 0", RATES, "noise_correlations.csv"),
    case("ties", edited(lambda x: x.round()), "", RATES),
    case("repeated columns", edited(lambda x: x.assign(again=x["trait_1"])), "", RATES),
    case("polytomies", on_trees(POLYTOMIES), "", RATES),
    case("fossils", on_trees(FOSSILS), "", RATES),
    case("one-child nodes", on_trees(ONE_CHILD), "", RATES),
    case("lengths of 0", on_trees(ZEROS), "", RATES),
]


def fitted(command, write, flags):
    write()
    return command("fit", "traits.csv", "tree.nwk", "--out", "out", *f"{BRIEF} {flags}".split())


@pytest.mark.parametrize(("write", "flags", "files"), CASES)
def test_it_ends_in_a_whole_result(command, write, flags, files):
    done = fitted(command, write, flags if PAGE in files else f"{flags} --no-report")
    assert done.status == 3, done.err  # Eight draws cannot converge.
    assert "encountered in" not in done.err  # NumPy's warnings.
    is_full = "--no-shared-noise" not in flags
    assert ("the full model" in done.out.splitlines()[0]) == is_full
    written = {path.name for path in Path("out").iterdir()}
    assert ALWAYS | files <= written
    assert (RATES in written) == (RATES in files)
    fit = pfa.read_fit("out")
    assert fit.model.learns_factors == ("--factors" not in flags)
    for name, draws in fit.draws["posterior"].items():
        assert np.isfinite(draws).all(), name
    for table in (fit.correlations(), fit.impute()):
        assert table["mean"].notna().all()


@pytest.mark.parametrize(
    ("write", "flags", "words"),
    [
        (drawn(), "--process lambda", "--no-shared-noise"),
        (drawn(), "--process ou --per-factor", "cannot each have a half-life"),
        (drawn(1), "--process lambda --no-shared-noise", "cannot be told from the noise"),
    ],
)
def test_or_in_one_message(command, write, flags, words):
    done = fitted(command, write, flags)
    assert (done.status, done.out) == (2, "")
    assert done.err.count("error: ") == 1 and words in done.err
    assert not Path("out").exists()
