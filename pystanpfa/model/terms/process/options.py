"""The options of the processes."""

from functools import partial

from ....base.option import NAME, NUMBER, SWITCH, Option, Owner

_ou = partial(Option, of=Owner("process", "OrnsteinUhlenbeck", "ou"))
_early_burst = partial(Option, of=Owner("process", "EarlyBurst", "eb"))
_pagel = partial(Option, of=Owner("process", "Pagel", "lambda"))

OPTIONS = (
    Option("process", NAME, "bm, ou, eb or lambda.", unset="bm"),
    _ou("per_factor", SWITCH, "ou: give each factor its own half-life."),
    _ou("median_half_life", NUMBER, "ou: the prior's median, in tree heights.", 1),
    _ou("half_life_log_sd", NUMBER, "ou: the prior's sd on the log scale.", 2, keyword="log_sd"),
    _early_burst("mean_decay", NUMBER, "eb: the prior mean of the decay.", 3),
    _pagel("lambda_a", NUMBER, "lambda: a in its Beta(a, b) prior.", 1, keyword="a"),
    _pagel("lambda_b", NUMBER, "lambda: b in its Beta(a, b) prior.", 1, keyword="b"),
)
