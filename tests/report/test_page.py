from dataclasses import replace

import numpy as np
import pytest
from oracle import discretized
from starts import mode_of

import pystanpfa as pfa
from pystanpfa.base.findings import user_finding
from pystanpfa.model import Model
from pystanpfa.report.methods import methods_text
from pystanpfa.report.page import render_page


@pytest.fixture
def page(parse):
    return lambda fit: parse(render_page(fit, {}, []))


def test_it_opens_with_the_verdict_and_the_factors_meanings(fit, page):
    found = page(fit)
    sections = [attributes["id"] for tag, attributes in found.tags if tag == "section"]
    assert sections[:2] == ["verdict", "meaning"]
    assert found["verdict"].startswith("This fit converged, with no warnings.")
    higher, lower = found["factor-1"].split("Lower with")
    assert "trait_1" in higher and "trait_2" in lower and "trait_4" not in higher + lower
    share = fit.variance_shares().query("measure == 'heritable'")["mean"].iloc[0]
    assert f"{share:.0%} of heritable variance" in higher
    assert "2 of 2 factors are in effect" in found["meaning"]
    assert "shrinkage-command" not in found


def test_an_unconverged_fit_never_looks_converged(data, made_up_fit, page):
    diverging = np.arange(80).reshape(2, 40) < 3
    fit = made_up_fit(
        data,
        converged=False,
        findings=(user_finding("Try more draws."),),
        settings={"sampler": "nuts"},
        stats={"diverging": diverging},
    )
    found = page(fit)
    assert found["verdict"].startswith("This fit did not converge.")
    assert "Try more draws." in found["verdict"] and "Divergences3" in found["verdict"]
    for section in ("figures", "tables", "methods-text"):
        assert "did not converge" in found[section].lower()
    assert "3 transitions diverged" in found["methods-text"]


def test_a_factor_of_noise_is_not_given_a_meaning(data, made_up_fit, page):
    found = page(made_up_fit(data, np.array([[1.0, 1, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0]])))
    assert "1 of 2 factors is in effect" in found["meaning"]
    assert "Not in effect" in found["factor-2"] and "trait_" not in found["factor-2"]


@pytest.mark.parametrize(("gap", "words"), [(5.5, "a rival"), (37.6, "too far below")])
def test_the_runner_up_is_mentioned(data, made_up_fit, page, gap, words):
    best = mode_of(np.eye(2, 6), np.ones(6), np.empty(0), np.nan, 0, -100.0, 5)
    other = best.with_values(loadings=np.eye(2, 6) * [[2], [1]])
    other = replace(other, log_density=-100 - gap, n_starts=3)
    found = page(made_up_fit(data, modes=(best, other)))
    assert f"80% and 20% of the rate, is {gap} log units lower" in found["runner-up"]
    assert words in found["runner-up"]
    assert "the best of 2 modes found from 8 starting points" in found["methods-text"]


def test_half_lives_stand_beside_their_prior(data, made_up_fit, page):
    model = Model(2, process=pfa.OrnsteinUhlenbeck(median_half_life=3))
    half_life = np.linspace(0.2, 0.6, 80).reshape(2, 40)
    fit = made_up_fit(data, model=model, values={"half_life": half_life})
    found = page(fit)
    assert found["process-statement"] == fit.process_statement != ""
    assert "tree heights0.4 0.21 to 0.593 0.0595 to 151" in found["table-process"]
    assert "Hansen TF (1997)" in found["methods"] and "Pagel" not in found["methods"]


def test_cut_points_are_reported(data, made_up_fit, page):
    cut = discretized(data, {5: [-0.2, 0.2]})
    values = {"cutpoints": np.random.default_rng(0).normal([0.25, 1.25], 0.001, (2, 40, 2))}
    found = page(made_up_fit(cut, values=values))
    assert "0.25 0.25 to 0.25" in found["table-cutpoints"] and "1.25" in found["table-cutpoints"]
    assert "5 continuous and 1 ordinal traits" in found["methods-text"]


def test_a_sample_of_trees_names_the_one_shown(data, made_up_fit, page):
    trees = tuple(replace(data.tree, name=f"STATE_{i}") for i in range(3))
    sample = replace(data, trees=trees, source_trees=trees)
    values = {"tree": np.arange(80).reshape(2, 40) % 2}
    found = page(made_up_fit(sample, model=Model(2, trees="joint"), values=values))
    assert "effective number of trees is 2." in found["tree-sample"]
    assert 'tree "STATE_0"' in found["tree-sample"]
    assert "pooled" in methods_text(made_up_fit(sample, values=values))


@pytest.mark.parametrize(
    ("state", "said", "unsaid"),
    [
        ({}, ["Gibbs", "rotated to orthogonal", "not standardised"], ["Stan (", "liability"]),
        (
            {"settings": {"sampler": "nuts", "engine": "cmdstan"}},
            ["No-U-Turn", "CmdStan", "no transition diverged"],
            ["Gibbs"],
        ),
        (
            {"model": Model(2, pfa.Shrinkage(30, 0.8), precision_prior=pfa.Gamma(2, 0.5))},
            ["strength 30", "below 0.8 times", "Gamma(shape 2, rate 0.5)"],
            ["rotated", "Normal(0, 1)"],
        ),
        (
            {"model": Model(2, pfa.Independent("hybrid", trait="trait_3"))},
            ["trait_3 loaded on factor 1 alone"],
            ["rotated"],
        ),
        (
            {
                "model": Model(2, rotation_invariant=False),
                "settings": {"sampler": "nuts", "program": "models/mine.stan"},
            },
            ["our own Stan program, mine.stan"],
            ["Brownian", "Gamma", "rotated"],
        ),
    ],
)
def test_the_methods_say_what_was_done(data, made_up_fit, state, said, unsaid):
    text = methods_text(made_up_fit(data, **state))
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []


def test_names_are_text_and_nothing_is_fetched(odd_fit, odd_folder, parse):
    found = parse((odd_folder / "report.html").read_text(encoding="utf-8"))
    assert not {tag for tag, _ in found.tags} & {"script", "em", "blink", "s", "u"}
    addresses = [a[key] for _, a in found.tags for key in ("src", "href") if key in a]
    assert all(address.startswith(("#", "data:")) for address in addresses)
    assert all(name in found["table-loadings"] for name in odd_fit.data.trait_names)
    assert "Left out <i>a column</i>." in found["reading"]
    assert "Not <s>clearly</s> best." in found["selection"]
    assert "--prior shrinkage" in found["shrinkage-command"]
    assert "the number of factors (1, 2 or 3)" in found["methods-text"]
