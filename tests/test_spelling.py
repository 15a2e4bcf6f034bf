import re
import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pystanpfa as pfa
from pystanpfa import options
from pystanpfa.options import spelling
from pystanpfa.options.spelling import in_python, in_shell


@pytest.mark.parametrize(
    ("shell", "python"),
    [
        ("allow more (--max-draws 4000); or", "allow more (max_draws=4000); or"),
        ("leave out --draws, so that", "leave out draws=, so that"),
        ("or use --sampler nuts to see", 'or use sampler="nuts" to see'),
        ("(--prior shrinkage --spacing 0.9)", "(prior=pfa.Shrinkage(spacing=0.9))"),
        ("--constraint triangular does", 'prior=pfa.Independent(constraint="triangular") does'),
        ("or lower --precision-rate.", "or lower precision_prior=pfa.Gamma(rate=...)."),
        (
            "Pass --na=-999 if it is, or --not-na=-9.",
            'Pass na=["-999"] if it is, or not_na=["-9"].',
        ),
        ('pass --na "12,5 g" to treat', 'pass na=["12,5 g"] to treat'),
        ("Pass --binary if they are", "Pass binary= if they are"),
        ("with --log mass,wing.", 'with log=["mass", "wing"].'),
        ("with --log all if so", 'with log="all" if so'),
        ("(--log mass)", '(log=["mass"])'),
        ('--ordinal "size=S<M"', 'ordinal={"size": ["S", "M"]}'),
        ("(--rotation-invariant)", "(rotation_invariant=True)"),
        ("(draws= in select, or --fold-draws).", "(draws= in select)."),
        ('(statistic="mse", or --statistic mse)', '(statistic="mse")'),
    ],
)
def test_flags_become_keywords(shell, python):
    assert in_python(shell) == python
    assert in_python(python) == python


@pytest.mark.parametrize(
    "text", ['The trait "--log 2" is odd.', "Try:\npystanpfa fit a b --seed 1", "a--seed, --what"]
)
def test_names_and_whole_commands_are_left_alone(text):
    assert in_python(text) == text


def test_every_option_of_a_term_names_a_class_that_takes_it():
    for option in options.by_name(*options.FITTING).values():
        if option.of:
            text = in_python(options.flag_of(option.name))
            name, keyword = re.fullmatch(r"\w+=pfa\.(\w+)\((\w+)=.+\)", text).groups()
            assert keyword in getattr(pfa, name).__dataclass_fields__


def as_windows_splits(line):
    """The C runtime's rules. Outside quotes, nothing may be special to cmd or PowerShell."""
    words = []
    for bare, quoted in re.findall(r'([^ "]+)|"([^"]*)"', line):
        assert not set(bare) & set("&|<>^(){};,'@#%$`\t")
        assert not set(quoted) & set("$`") and quoted.count("%") < 2
        slashes = len(quoted) - len(quoted.rstrip("\\"))
        assert slashes % 2 == 0
        words.append(bare or quoted[: len(quoted) - slashes // 2])
    return words


@given(st.lists(st.text(" \\'\"&<>%$,;=-.:aé", max_size=6), max_size=4))
def test_a_command_gives_its_words_back_in_every_shell(words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spelling, "on_windows", lambda: False)
        assert shlex.split(in_shell(words)) == words
        patch.setattr(spelling, "on_windows", lambda: True)
        line = in_shell(words)
    if line is None:
        assert any(not word or set(word) & set('"$%') for word in words)
    else:
        assert as_windows_splits(line) == words


def test_windows_gets_double_quotes_and_plain_backslashes(monkeypatch):
    monkeypatch.setattr(spelling, "on_windows", lambda: True)
    words = ["fit", r"C:\My data\t.csv", r"d\t.nwk", "--ordinal", "size=S<M", "--log", "a,b"]
    assert in_shell(words) == r'fit "C:\My data\t.csv" d\t.nwk --ordinal "size=S<M" --log "a,b"'
