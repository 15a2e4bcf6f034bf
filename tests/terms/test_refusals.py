"""A term that cannot work is refused before any sampling, with its name and the cure."""

import numpy as np
import pytest
from scipy import stats
from terms.group_noise import GroupNoise
from terms.other_terms import Shift, Trend

import pystanpfa as pfa

DATA = pfa.simulate(10, 2, 1, model="mixed", seed=1).data
NORMAL = stats.norm(0, 1)


@pytest.fixture(autouse=True)
def no_sampling(monkeypatch):
    monkeypatch.setattr("pystanpfa.analysis.sample", lambda *_, **__: pytest.fail("it sampled"))


def shift_with(**methods):
    return type("Changed", (Shift,), methods)()


def with_parameter(*arguments, **keywords):
    return shift_with(parameters=lambda self, data: [pfa.Parameter(*arguments, **keywords)])


def with_stan(**lines):
    return shift_with(stan_parts=lambda self, data: Shift().stan_parts(data)._replace(**lines))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Shift], "Give an instance of it"),
        (["shift"], "extend pystanpfa.Term"),
        ([pfa.Term()], "has no name"),
        ([Shift(), Shift()], 'two terms have the name "shift"'),
        ([GroupNoise(("nobody",))], "0 of the 10 taxa are in the group"),
        ([with_parameter("own_sd", prior=NORMAL)], '"own_sd" whose name is taken'),
        ([with_parameter("my shift", prior=NORMAL)], "whose name Stan cannot take"),
        ([with_parameter("shift")], "with no prior that"),
        ([with_parameter("shift", prior=stats.poisson(1))], "continuous distribution"),
        ([with_parameter("shift", {"trait": ["a"]}, prior=NORMAL)], "other labels"),
        ([with_parameter("shift", {"draw": [1]}, prior=NORMAL)], "cannot be used"),
        ([with_parameter("shift", prior=stats.norm([0, 1]))], "which its prior or `free`"),
        ([with_parameter("other", prior=NORMAL)], '"shift".*own parameters'),
        ([with_parameter("shift", NORMAL)], "whose axes have no labels"),
        ([with_parameter("shift", {"group": 3}, prior=NORMAL)], "whose axes have no labels"),
        ([with_parameter("shift", prior=stats.gamma)], "prior lacks its own parameters"),
        ([shift_with(parameters=lambda *_: pfa.Parameter("shift"))], "must return a list"),
        ([shift_with(describe=lambda *_: ["Shifted."])], "must return one text"),
        ([GroupNoise(DATA.taxa[:2], log_sd=np.sqrt)], '"log_sd".*holds a ufunc'),
        ([shift_with(log_prior=lambda *_: 0.0)], "must return a dict"),
        ([shift_with(log_prior=lambda *_: {"shift": np.zeros(2)})], "must return a dict"),
        ([shift_with(log_prior=lambda *_: {})], 'leaves out "shift"'),
        ([shift_with(contribute=lambda _, x, draw: draw["shift"])], "changes nothing"),
        ([shift_with(contribute=lambda _, x, draw: 2 * x.process_value)], "None under Brownian"),
        ([shift_with(start=lambda *_: {})], "gives no start"),
        ([shift_with(contribute=lambda _, x, draw: x.add_mean(np.ones(7)))], "10 taxa by 2"),
        ([shift_with(contribute=lambda _, x, draw: x.add_mean(np.nan))], "mean that is not finite"),
        ([shift_with(contribute=lambda _, x, draw: x.multiply_noise(0))], "finite and above 0"),
    ],
)
def test_a_term_that_cannot_be_sampled(terms, message):
    with pytest.raises(pfa.InputError, match=message):
        pfa.fit(DATA, 1, terms=terms)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Trend(), '"trend" gives no StanParts'),
        (with_stan(local="tip_mean += shift;"), "another likelihood than `contribute`"),
        (with_stan(model="shift ~ normal(0, 1);"), "another prior"),
        (with_stan(model=""), "another prior"),
        (with_stan(local="tip_mean +"), "Stan cannot run the program"),
        (shift_with(stan_data=lambda *_: {"N": 3}), 'passes "N" to Stan'),
    ],
)
def test_stan_code_that_is_not_the_terms_python(term, message):
    with pytest.raises(pfa.InputError, match=message):
        pfa.fit(DATA, 1, terms=[term], sampler="nuts", seed=1)


def test_what_takes_no_terms(tmp_path):
    with pytest.raises(pfa.InputError, match="takes no further terms"):
        pfa.fit(DATA, 1, model="paper", terms=[Shift()])
    with pytest.raises(pfa.InputError, match="takes no further terms"):
        pfa.select(DATA, [1], model=["paper", "mixed"], terms=[Shift()])
    program = tmp_path / "mine.stan"
    program.write_text(pfa.stan_program(DATA, 1, model="mixed"))
    with pytest.raises(pfa.InputError, match="terms"):
        pfa.fit(DATA, 1, terms=[Shift()], program=program)
