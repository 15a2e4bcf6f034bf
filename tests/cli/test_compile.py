"""After `pystanpfa compile`, fits of other data and models need no further machine code."""

import subprocess
import sys

SCRIPT = """
import sys, warnings
from numba.core.dispatcher import Dispatcher
import pystanpfa as pfa
from pystanpfa.cli import main

def kernels():
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("pystanpfa.")]
    found = {x for module in modules for x in vars(module).values() if isinstance(x, Dispatcher)}
    return {f"{x.__name__}{types}" for x in found for types in x.signatures}

warnings.simplefilter("ignore")
assert main(["compile", "--quiet"]) == 0
before = kernels()
assert before
for drawn, options in [
    ({}, {}),
    ({}, {"sampler": "nuts", "warmup": 20}),
    ({"binary": 2}, {"prior": "shrinkage", "process": "eb"}),
    ({}, {"model": "mixed"}),
    ({"missing": 0.2, "binary": 1}, {"model": "mixed", "process": "lambda"}),
    ({"se": 0.2}, {}),
    ({"n_taxa": 600, "missing": 0.5}, {"model": "mixed", "warmup": 30}),
    ({"n_taxa": 600, "missing": 0.1}, {"model": "mixed", "warmup": 30}),
    ({"n_taxa": 4000, "binary": 6}, {"warmup": 10}),
]:
    data = pfa.simulate(drawn.pop("n_taxa", 25), 6, seed=2, **drawn).data
    fit = pfa.fit(data, 3, chains=2, draws=10, seed=2, progress=False, **options)
    fit.ancestral(), fit.impute(), fit.rotate("realized").loadings()
for n_taxa, n_traits, drawn in [
    (25, 6, {}),
    (25, 6, {"missing": 0.2, "binary": 1}),
    (25, 6, {"missing": 0.7}),
    (25, 40, {}),
    (25, 40, {"missing": 0.2}),
    (600, 4, {"missing": 0.1}),
    (600, 4, {"missing": 0.6}),
]:
    data = pfa.simulate(n_taxa, n_traits, seed=2, **drawn).data
    fit = pfa.fit(data, chains=1, draws=10, warmup=20, seed=2, progress=False)
    fit.ancestral(), fit.impute(), fit.rates(), fit.noise_correlations()
assert kernels() == before, "\\n".join(kernels() - before)
"""


def test_nothing_is_left_to_compile():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
