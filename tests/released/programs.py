"""Users' copies of the Stan programs: how each is fitted, and its density with today's includes."""

import re
import textwrap
from pathlib import Path

import numpy as np
import stanli
from released import calls

import pystanpfa as pfa

INCLUDE = re.compile(r"^( *)#include (\S+).*\n", re.MULTILINE)
LONGER = {"chains": 2, "draws": 200, "seed": 1, "jobs": 1, "progress": False}
DRAWS_A_BATCH = 20
# For each program: its kind of data, its number of factors, and the keywords of its model.
PROGRAMS = {
    "independent": ("plain", 2, {"prior": "independent"}),
    "shrinkage": ("plain", 2, {"prior": "shrinkage"}),
    "minimal": ("plain", 1, {}),
    "ornstein_uhlenbeck": ("plain", 1, {"process": "ou"}),
    "mixed": ("discrete", 2, {"model": "mixed"}),
    "mixed_own_prior": ("errors", 1, {"model": "mixed"}),
    "mixed_own_process": ("errors", 0, {"model": "mixed"}),
    "individuals": ("individuals", 1, {}),
    "individuals_with_includes": ("individuals", 1, {}),
}


def call(function, program, folder, **options):
    """`fit` or `stan_data`, for this program on its data in a release's folder."""
    kind, n_factors, keywords = PROGRAMS[program.stem]
    data = calls.load(kind, folder)
    return function(
        data, n_factors, program=program, rotation_invariant=True, **keywords, **options
    )


def estimates_of(fit, names):
    """The posterior means, with Monte Carlo errors from the means of batches."""
    found = {}
    for name in names:
        draws = fit.draws["posterior"][name].values
        batches = draws.reshape(-1, DRAWS_A_BATCH, *draws.shape[2:]).mean(axis=1)
        mcse = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
        found[name] = {"mean": batches.mean(axis=0).tolist(), "mcse": mcse.tolist()}
    return found


def with_includes_written_out(code):
    """As stanc reads it when it is given `get_include()` as its include path."""

    def included(line):
        text = Path(pfa.get_include(), line[2]).read_text(encoding="utf-8")
        return textwrap.indent(with_includes_written_out(text), line[1])

    return INCLUDE.sub(included, code)


def compiled(program, values):
    code = with_includes_written_out(program.read_text(encoding="utf-8"))
    return stanli.Model(mir=stanli.stan_to_mir(code), data=values, seed=1)


def log_densities(model, points):
    """At unconstrained points."""
    return [model.log_prob_grad(np.array(point))[0] for point in points]
