"""Arithmetic on eight numbers at once, against SciPy and NumPy, and on other processors."""

import os
import subprocess
import sys

import numba
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special as exact

from pystanpfa.likelihood import passes, special
from pystanpfa.likelihood.compiled import kernel
from pystanpfa.likelihood.lanes import WIDTH, load_part, store_part
from pystanpfa.likelihood.products import product, row_products
from pystanpfa.model import Model


@kernel
def functions_of(x):
    """In a kernel, since the exponential needs its sums to be made in their order."""
    out = np.empty((5, x.shape[1]))
    for at in range(0, x.shape[1], WIDTH):
        store_part(out, 0, at, special.log(load_part(x, 0, at)))
        store_part(out, 1, at, special.exp(load_part(x, 1, at)))
        z, below = load_part(x, 2, at), load_part(x, 3, at)
        store_part(out, 2, at, special.bell(z) * special.tail_over_bell(z))
        store_part(out, 3, at, special.at_depth(special.normal_depth(below, 1.0 - below)))
        store_part(out, 4, at, special.at_depth(special.normal_depth(1.0 - below, below)))
    return out


def test_the_special_functions_have_eleven_digits_over_their_whole_range():
    count = 20_001
    x = np.array(
        [
            np.geomspace(1e-300, 1e300, count),
            np.linspace(-708, 708, count),
            np.linspace(-special.FARTHEST, special.FARTHEST, count),
            np.geomspace(1e-34, 0.999, count),
        ]
    )
    log, exp, tail, quantile, mirrored = functions_of(x)
    np.testing.assert_allclose(log, np.log(x[0]), rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(exp, np.exp(x[1]), rtol=1e-12)
    np.testing.assert_allclose(tail, exact.ndtr(-np.abs(x[2])), rtol=1e-11)
    np.testing.assert_allclose([quantile, -mirrored], [exact.ndtri(x[3])] * 2, rtol=0, atol=1e-11)


@settings(derandomize=True, deadline=None)
@given(
    st.integers(0, 13),
    st.sampled_from([0, 1, 7, 8, 9, 50, 256, 257, 512, 2100]),
    st.integers(0, 110) | st.sampled_from([1024, 1025, 2100]),
)
def test_products_of_any_shape_are_numpys(n_rows, n_inner, n_columns):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(n_rows, n_inner)), rng.normal(size=(n_inner, n_columns))
    np.testing.assert_allclose(product(left, right), left @ right, atol=1e-11)
    np.testing.assert_allclose(row_products(left, right.T.copy()), left @ right, atol=1e-11)


@pytest.mark.parametrize("kind", oracle.TREE_KINDS)
def test_a_block_never_holds_a_node_and_its_parent_or_a_tip_and_another_node(kind):
    tree = oracle.random_tree(np.random.default_rng(0), 83, kind)
    parent = Model(1).branches(tree).parent
    starts = passes.steps_for(parent, 83, 2).starts
    block = np.searchsorted(starts, np.arange(tree.n_nodes), "right")
    assert (block[parent[:-1]] > block[:-1]).all()
    assert 83 in starts and np.diff(starts).max() == WIDTH and starts[-1] == tree.n_nodes


SWEEPS = """
import sys
import numpy as np
import pystanpfa as pfa
from pystanpfa.inference.diagnostics import rhat_and_ess
from pystanpfa.model import Mode
from pystanpfa.inference.gibbs.paper_chain import PaperChain
from pystanpfa.model.terms.discrete.scores import normal_scores
from pystanpfa.likelihood.observations import Observations
from pystanpfa.model import Model

truth = pfa.simulate(21, 11, binary=int(sys.argv[2]), missing=0.2, seed=1)
model = Model(2)
mode = Mode({"loadings": np.eye(2, 11), "precision": np.ones(11)})
seen = Observations(normal_scores(truth.data, model.liability_precision)[0])
chain = PaperChain(truth.data, model, seen, mode, np.random.default_rng(1))
chain.overrelaxation, rows = 0.5, np.empty((12, chain.layout.width))
chain.run(rows, 1)
np.save(sys.argv[1], np.vstack([rows, *rhat_and_ess(np.round(4096 * rows)[None])]))
"""


@pytest.mark.parametrize("switch", [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_CPU_NAME": "generic"}])
def test_a_chain_is_the_same_in_plain_numpy_and_without_wide_vectors(switch, tmp_path):
    assert not numba.config.DISABLE_JIT
    for name, environment in (("native", {}), ("other", switch)):
        command = [sys.executable, "-c", SWEEPS, tmp_path / name, "2"]
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
    native, other = (np.load(tmp_path / f"{name}.npy") for name in ("native", "other"))
    np.testing.assert_allclose(other, native, rtol=1e-7)
