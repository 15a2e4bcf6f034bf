"""Flags reach the library as the values that they name, and bad ones stop before sampling."""

import json
from pathlib import Path

import pytest

import pystanpfa as pfa
from pystanpfa.model import Model

FIT = ("fit", "traits.csv", "tree.nwk", "--factors", "2", "--out", "new/out")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        (
            "--constraint hybrid --hybrid-trait trait_2 --loadings-sd 2",
            {"prior": pfa.Independent("hybrid", sd=2, trait="trait_2")},
        ),
        ("--prior shrinkage --strength 30 --spacing 0.8", {"prior": pfa.Shrinkage(30, 0.8)}),
        (
            "--prior shrinkage --no-ordering --shapes 2,3 --rates 4,5 --stiefel polar",
            {"prior": pfa.Shrinkage(spacing=None, shapes=[2, 3], rates=[4, 5], stiefel="polar")},
        ),
        (
            "--process ou --per-factor --median-half-life 3 --half-life-log-sd 4",
            {"process": pfa.OrnsteinUhlenbeck(per_factor=True, median_half_life=3, log_sd=4)},
        ),
        ("--process eb --mean-decay 2", {"process": pfa.EarlyBurst(mean_decay=2)}),
        ("--process lambda --lambda-a 2 --lambda-b 3", {"process": pfa.Pagel(a=2, b=3)}),
        ("--precision-shape 2 --precision-rate 3", {"precision_prior": pfa.Gamma(2, 3)}),
        (
            "--root-precision 2 --liability-precision 3 --cutpoint-sd 4 --trees joint",
            {"root_precision": 2, "liability_precision": 3, "cutpoint_sd": 4, "trees": "joint"},
        ),
        ("--program mine.stan", {"rotation_invariant": False}),
        ("--program mine.stan --rotation-invariant", {}),
    ],
)
def test_flags_make_the_model(command, no_sampling, flags, expected):
    command(*FIT, *flags.split())
    assert no_sampling[0][1] == Model(2, **expected)


def test_flags_make_the_data_and_the_settings(command, no_sampling):
    start = {"loadings": [[1, 2], [3, 4]]}
    Path("start.json").write_text(json.dumps(start))
    wanted = {"seed": 0, "chains": 3, "max_draws": 9, "warmup": 0, "target_accept": 0.9, "jobs": 1}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in wanted.items()]
    reading = ["--columns", "trait_4,trait_2", "--standardize", "center"]
    command(*FIT, *flags, *reading, "--init", "start.json")
    data, _, settings = no_sampling[0]
    assert (set(data.trait_names), data.standardize) == ({"trait_4", "trait_2"}, "center")
    assert {name: getattr(settings, name) for name in wanted} == wanted
    assert settings.init == start


@pytest.mark.parametrize(
    "text",
    [
        "1,1,0,1\n0,1,1,1\n",
        "trait_3,trait_2,trait_1,trait_4\n0,1,1,1\n1,1,0,1\n",
        "factor;trait_1;trait_2;trait_3;trait_4\nsize;1;1;0;1\npace;0;1;1;1\n",
        '"","trait_1","trait_2","trait_3","trait_4"\n"1",TRUE,TRUE,FALSE,TRUE\n"2",FALSE,TRUE,TRUE,TRUE\n',
        "trait,size,pace\ntrait_4,1,1\ntrait_1,1,0\ntrait_2,1,1\ntrait_3,0,1\n",
        "trait_4,1,1\ntrait_1,1,0\ntrait_2,1,1\ntrait_3,0,1\n",
    ],
)
def test_a_mask_in_any_layout(command, no_sampling, text):
    Path("mask.csv").write_text(text)
    command(*FIT, "--mask", "mask.csv")
    assert no_sampling[0][1].prior == pfa.Independent(mask=[[1, 1, 0, 1], [0, 1, 1, 1]])


@pytest.mark.parametrize(
    ("flags", "side_file", "message"),
    [
        ("--factors 5", "", "only 4 traits"),
        ("--factors 0", "", "1 or more"),
        ("--factors two", "", "--factors"),
        ("--facters 2", "", "--factors"),
        ("--prior shrinkge", "", 'Did you mean "shrinkage"'),
        ("--strength 30", "", "--strength applies only with --prior shrinkage"),
        ("--prior shrinkage --spacing 1.5", "", "outside (0, 1]"),
        ("--prior shrinkage --spacing 0.5 --no-ordering", "", "Give one"),
        ("--prior shrinkage --constraint triangular", "", "Drop the constraint"),
        ("--prior shrinkage --shapes 1,x", "", "Give numbers"),
        ("--prior shrinkage --loadings-sd 2", "", "--prior independent"),
        ("--per-factor", "", "--process ou"),
        ("--process ou --mean-decay 1", "", "--process eb"),
        ("--rotation-invariant", "", "--program"),
        ("--extra-data side", "{}", "--program"),
        ("--scheduler nowhere", "", "only with a pooled sample of trees"),
        ("--chains 0", "", "chains"),
        ("--precision-rate nan", "", "finite"),
        ("--figure-format jpg", "", 'no figure format "jpg"'),
        ("--labels absent.csv", "", "absent.csv"),
        ("--groups clade", "", '"clade"'),
        ("--binary trait_1", "", "trait_1"),
        ("--mask side", "1,1,1\n0,1,1\n", "3 columns"),
        ("--mask side", "trait_1,trait_2,trait_3,trait_5\n1,1,1,1\n", 'no trait "trait_5"'),
        ("--mask side", "trait_1,trait_2,trait_3\n1,1,1\n", 'Mend "trait_4"'),
        ("--mask side", "1,1,1,1\n0,1,2,1\n", 'factor 2, trait "trait_3": "2"'),
        ("--init side", '{"loadings": [1,', "side, line 1"),
        ("--init side", "[1]", "one JSON object"),
        ("--init side", "{}", 'no "loadings"'),
    ],
)
def test_bad_input_is_one_message_before_any_sampling(
    command, no_sampling, flags, side_file, message
):
    Path("side").write_text(side_file)
    done = command(*FIT, *flags.split())
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("error: ") and message in done.err
    assert not no_sampling and not Path("new").exists()
