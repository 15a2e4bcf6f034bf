"""Fill Numba's cache before the tests start, so that each worker does not compile its own copy."""

import warnings
from itertools import product

import numpy as np
import time_trees

import pystanpfa as pfa

# The Gibbs sweep is compiled anew for each of these, with and without discrete traits.
PRIORS = (pfa.Independent(), pfa.Independent("triangular"), pfa.Shrinkage())

if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print("Compiling, if this has not been done yet...", flush=True)
    for prior, n_discrete in product(PRIORS, (0, 1)):
        data = pfa.simulate(20, 5, missing=0.1, ordinal=n_discrete, seed=1).data
        fit = pfa.fit(data, 2, prior=prior, sampler="gibbs", draws=20, seed=1, progress=False)
        fit.impute()
        fit.variance_shares()
    # The mixed model compiles other moves for many missing cells, and for many traits.
    for prior, (n_traits, missing) in zip(PRIORS, ((5, 0.1), (5, 0.6), (35, 0.1)), strict=True):
        data = pfa.simulate(20, n_traits, missing=missing, ordinal=1, seed=1).data
        pfa.fit(data, 2, model="mixed", prior=prior, draws=20, seed=1, progress=False).impute()
    data = pfa.simulate(20, 5, covariates=1, individuals=2, seed=1).data
    pfa.fit(data, 2, draws=20, seed=1, progress=False)
    rng = np.random.default_rng(1)
    data = time_trees.data_of(rng.normal(size=(6, 3)), 1 << rng.integers(4, size=(6, 20)))
    pfa.fit(data, 1, draws=5, warmup=5, seed=1, progress=False)
