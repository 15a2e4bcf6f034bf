"""Which model a command asks for, and that the command which repeats it asks for the same."""

import shlex
from dataclasses import replace
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import pytest

import pystanpfa as pfa
from pystanpfa.model import Model
from pystanpfa.options.spelling import in_python
from pystanpfa.report.command import repeat_code, repeat_command, shrinkage_command

FIT = ("fit", "traits.csv", "tree.nwk", "--out", "out")
# The table has four traits, and three factors allow any covariance of those.
FRONT_DOOR = Model(3, mixed=pfa.Full(), learns_factors=True)
MIXED = Model(2, mixed=pfa.Mixed())
NEW_PRIORS = {
    "noise_wishart_scale": 0.5,
    "clade_rate_scale": 0.25,
    "branch_rate_scale": 0.75,
    "most_rate_sd": 1.5,
}
NEW_FLAGS = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in NEW_PRIORS.items())


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", FRONT_DOOR),
        ("--model full", FRONT_DOOR),
        ("--model mixed", Model(3, mixed=pfa.Mixed(), learns_factors=True)),
        ("--no-shared-noise", replace(FRONT_DOOR, shared_noise=False)),
        ("--branch-rates constant", replace(FRONT_DOOR, branch_rates="constant")),
        ("--noise-factors 0", replace(FRONT_DOOR, noise_factors=0)),
        ("--own-scale 2", replace(FRONT_DOOR, mixed=pfa.Mixed(own_scale=2))),
        (NEW_FLAGS, replace(FRONT_DOOR, mixed=pfa.Mixed(**NEW_PRIORS))),
        ("--factors 2", Model(2)),
        ("--factors 2 --no-shared-noise --branch-rates constant", Model(2)),
        ("--factors 2 --model mixed", MIXED),
        ("--factors 2 --shared-noise", replace(MIXED, shared_noise=True)),
        (
            "--factors 2 --branch-rates vary --most-rate-sd 1",
            Model(2, mixed=pfa.Mixed(most_rate_sd=1), branch_rates="vary"),
        ),
        (
            f"--factors 0 --model full --degrees 5 {NEW_FLAGS}",
            Model(0, mixed=pfa.Full(degrees=5, **NEW_PRIORS)),
        ),
    ],
)
def test_flags_make_the_model(command, no_sampling, flags, expected):
    command(*FIT, *flags.split())
    assert no_sampling[0][1] == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model paper", "cannot learn the number of factors"),
        ("--model ful", 'Did you mean "full"'),
        ("--prior shrinkage", "Give the number"),
        ("--constraint hybrid", "Give the number"),
        ("--process lambda", "--no-shared-noise"),
        ("--branch-rates varying", 'Did you mean "vary"'),
        ("--noise-factors 4", "Ask for at most 3"),
        ("--noise-factors -1", "0 or more"),
        ("--most-rate-sd 0", "most_rate_sd"),
        ("--no-shared-noise --noise-factors 1", "--shared-noise"),
        ("--no-shared-noise --noise-wishart-scale 1", "applies only with --shared-noise"),
        ("--model mixed --most-rate-sd 1", "applies only with --branch-rates vary"),
        ("--factors 2 --most-rate-sd 1", "applies only with --model full"),
        ("--factors 2 --model paper --shared-noise", "--model full"),
        ("--prob 95", "between 0 and 1"),
        ("--prob nan", "between 0 and 1"),
        ("--imputations -1", "0 or more"),
    ],
)
def test_bad_input_is_one_message_before_any_sampling(command, no_sampling, flags, message):
    done = command(*FIT, *flags.split())
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("error: ") and message in done.err
    assert not no_sampling and not Path("out").exists()


def finished(model):
    """As much of a fit as its commands are made from."""
    data = pfa.load("traits.csv", "tree.nwk")
    return SimpleNamespace(
        data=data, model=model, settings={"seed": 7}, rotation="svd", n_effective_factors=1
    )


@pytest.mark.parametrize(
    ("learns", "shared_noise", "branch_rates"),
    list(product([True, False], [True, False], ["vary", "constant"])),
)
@pytest.mark.parametrize("has_settings", [True, False])
def test_the_command_and_the_code_ask_for_the_same_model(
    command, no_sampling, monkeypatch, learns, shared_noise, branch_rates, has_settings
):
    model = Model(
        3 if learns else 2,
        mixed=pfa.Mixed(),
        shared_noise=shared_noise,
        branch_rates=branch_rates,
        learns_factors=learns,
    )
    if has_settings:
        priors = {"own_scale": 2.0}
        if shared_noise:
            priors["noise_wishart_scale"] = 0.5
            model = replace(model, noise_factors=1)
        if branch_rates == "vary":
            priors["most_rate_sd"] = 1.5
        model = replace(model, mixed=pfa.Mixed(**priors), process="ou")
    fit = finished(model)
    monkeypatch.setattr(pfa, "read_fit", lambda _: fit, raising=False)
    words = shlex.split(repeat_command(fit))
    command(*words[1:])
    with pytest.raises(KeyboardInterrupt):
        exec(repeat_code(fit), {})
    assert [asked for _, asked, _ in no_sampling] == [model, model]
    assert ("--factors" in words) == ("n_factors" in repeat_code(fit)) == (not learns)


def test_the_command_leaves_out_the_priors_of_an_absent_term(command, no_sampling):
    fit = finished(replace(MIXED, mixed=pfa.Mixed(**NEW_PRIORS)))
    command(*shlex.split(repeat_command(fit))[1:])
    assert no_sampling[0][1] == MIXED


def test_shrinkage_is_advised_with_the_number_in_effect(command, no_sampling):
    command(*shlex.split(shrinkage_command(finished(FRONT_DOOR)))[1:])
    model = no_sampling[0][1]
    assert (model.name, model.n_factors, model.prior.name) == ("full", 1, "shrinkage")


@pytest.mark.parametrize(
    ("shell", "python"),
    [
        ("use --shared-noise, or", "use shared_noise=True, or"),
        ("(--no-shared-noise)", "(shared_noise=False)"),
        ("(shared_noise=False, or --no-shared-noise)", "(shared_noise=False)"),
        ("--branch-rates vary allows", 'branch_rates="vary" allows'),
        ("--model full has", 'model="full" has'),
        ("(--most-rate-sd 1)", "(model=pfa.Full(most_rate_sd=1))"),
    ],
)
def test_advice_is_spelt_for_python(shell, python):
    assert in_python(shell) == python
