"""Where the vector instructions do not compile, the plain version runs, and does the same."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from likelihood.test_lanes import SWEEPS

import pystanpfa as pfa
from pystanpfa.cli import main
from pystanpfa.likelihood import instructions, lanes, trial
from pystanpfa.likelihood.fallback import VARIABLE

EVERY_FUNCTION = Path(__file__).with_name("every_lanes_function.py")
NOTE = "a plain version runs"

# What another Numba or LLVM might do. Every Python that a test starts runs one of these first.
MISSING_NAME = "import numba.extending\ndel numba.extending.lower_builtin"
MISSING_METHOD = "from llvmlite import ir\ndel ir.IRBuilder.shuffle_vector"
OTHER_ROOT = """
from numba.core import cgutils
declare = cgutils.get_or_insert_function
def other(module, kind, name):
    return declare(module, kind, "{}" if name == "llvm.sqrt.v8f64" else name)
cgutils.get_or_insert_function = other
"""
REFUSED_BY_LLVM = OTHER_ROOT.format("llvm.pow.v8f64")
WRONG_RESULT = OTHER_ROOT.format("llvm.fabs.v8f64")
# No processor but a graphics card has this instruction, and LLVM ends the process over it.
FATAL = OTHER_ROOT.format("llvm.amdgcn.rsq.v8f64")

CHOOSE = """
import sys
from pystanpfa.likelihood.fallback import choice
print(choice().is_plain, "pystanpfa.likelihood.trial" in sys.modules, choice().note)
"""


def machine(folder, fault=""):
    """The environment of a machine with this fault, whose cache is in the folder."""
    (folder / "sitecustomize.py").write_text(fault)
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    return {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(folder / "cache")}


def python(environment, *arguments, statuses=(0,)):
    environment = os.environ | {VARIABLE: "0"} | environment
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert statuses is None or done.returncode in statuses, done.stderr[-3000:]
    return done


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (MISSING_NAME, "ImportError"),
        (MISSING_METHOD, "shuffle_vector"),
        (WRONG_RESULT, "the result was"),
    ],
    ids=["import", "lowering", "result"],
)
def test_a_failure_is_found_and_remembered(fault, cause, tmp_path):
    environment = machine(tmp_path, fault)
    first = python(environment, "-c", CHOOSE).stdout
    assert first.startswith("True") and NOTE in first and cause in first
    later = python(environment, "-c", CHOOSE).stdout
    assert later.split(maxsplit=2) == ["True", "False", first.split(maxsplit=2)[2]]


def test_a_trial_that_ends_the_process_does_so_only_once(tmp_path):
    environment = machine(tmp_path, FATAL)
    assert python(environment, "-c", CHOOSE, statuses=None).returncode
    assert "the compiler crashed" in python(environment, "-c", CHOOSE).stdout


def test_working_instructions_are_tried_once_for_each_processor(tmp_path):
    environment = machine(tmp_path)
    assert python(environment, "-c", CHOOSE).stdout.split() == ["False", "True"]
    assert python(environment, "-c", CHOOSE).stdout.split() == ["False", "False"]
    (verdict,) = tmp_path.rglob("vector-code-*")
    # An interrupted trial is no failure.
    verdict.write_text("begun")
    assert python(environment, "-c", CHOOSE).stdout.split() == ["False", "False"]
    assert verdict.read_text() == "works"
    other = environment | {"NUMBA_CPU_NAME": "generic"}
    assert python(other, "-c", CHOOSE).stdout.split() == ["False", "True"]
    assert python(environment | {VARIABLE: "1"}, "-c", CHOOSE).stdout.split() == ["True", "False"]


def test_the_trial_and_the_comparison_leave_no_function_out():
    replaced = re.findall(r"@(?:replaced|_giving)\w+\ndef (\w+)", inspect.getsource(lanes))
    assert {*replaced, "keep_loops_plain", "borrowed"} == set(instructions.FUNCTIONS)
    for source in (inspect.getsource(trial), EVERY_FUNCTION.read_text()):
        assert set(instructions.FUNCTIONS) <= set(re.findall(r"(\w+)\(", source))


def test_every_function_is_the_same_in_all_versions_and_their_caches_are_apart(tmp_path):
    environment = machine(tmp_path)
    found = []
    indexes = []
    for switch in ({}, {VARIABLE: "1"}, {"NUMBA_DISABLE_JIT": "1"}):
        python(environment | switch, EVERY_FUNCTION, tmp_path / "found.npz")
        with np.load(tmp_path / "found.npz") as arrays:
            found.append(dict(arrays))
        indexes.append(len(list(tmp_path.rglob("every_lanes_function.*.nbi"))))
    vector, plain, numpy = found
    assert plain["is_plain"] and not vector["is_plain"]
    assert indexes == [2, 4, 4]
    for other in (plain, numpy):
        np.testing.assert_array_equal(other["exact"], vector["exact"])
        np.testing.assert_allclose(other["arithmetic"], vector["arithmetic"], rtol=1e-13)


TWO_FITS = """
import warnings
import pystanpfa as pfa
warnings.simplefilter("always")
data = pfa.simulate(21, 5, missing=0.2, seed=1).data
for _ in range(2):
    pfa.fit(data, 2, sampler="gibbs", draws=20, seed=1, jobs=1, progress=False)
"""


def test_where_llvm_refuses_fits_run_with_one_note_and_a_chain_is_the_same(tmp_path):
    """One test, since parallel workers would each compile the plain kernels."""
    faulty = machine(tmp_path, REFUSED_BY_LLVM)
    size = ["--taxa", "21", "--traits", "5", "--missing", "0.2", "--seed", "1"]
    assert main(["simulate", *size, "--out", str(tmp_path / "data")]) == 0
    files = [tmp_path / "data" / name for name in ("traits.csv", "tree.nwk")]
    # With two jobs and an empty cache, a second process compiles too.
    options = ["--factors", 2, "--sampler", "gibbs", "--seed", 1, "--jobs", 2, "--no-report"]
    command = ["-m", "pystanpfa", "fit", *files, *options, "--out", tmp_path / "fit"]
    done = python(faulty, *command, statuses=(0, 3))
    assert " ".join((done.stdout + done.stderr).split()).count(NOTE) == 1
    assert "Traceback" not in done.stderr
    assert np.isfinite(pfa.read_fit(tmp_path / "fit").draws["posterior"]["loadings"]).all()
    assert python(faulty, "-c", TWO_FITS).stderr.count(NOTE) == 1

    # With no binary traits, the chain needs no kernel that the fit did not.
    python({}, "-c", SWEEPS, tmp_path / "vector", 0)
    python(faulty, "-c", SWEEPS, tmp_path / "plain", 0)
    vector, plain = (np.load(tmp_path / f"{name}.npy") for name in ("vector", "plain"))
    np.testing.assert_allclose(plain, vector, rtol=1e-7)
    assert all("_plain" in index.name for index in tmp_path.rglob("*.nbi"))
