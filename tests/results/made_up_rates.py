"""Full fits whose log rates the test chooses, so that exact answers are known."""

import numpy as np

from pystanpfa.data import Data
from pystanpfa.data.tree import Tree
from pystanpfa.fits import Fit
from pystanpfa.inference.draws import RawDraws
from pystanpfa.model import Full, Model
from pystanpfa.storage.record import Record


def tips_below(tree: Tree) -> list[frozenset[str]]:
    below = [{name} for name in tree.tip_names] + [set() for _ in range(tree.n_tips, tree.n_nodes)]
    for node in range(tree.n_nodes - 1):
        below[tree.parent[node]] |= below[node]
    return [frozenset(tips) for tips in below]


def branches_of(tree: Tree, node: int) -> np.ndarray:
    """The clade's branches, with its stem."""
    below = tips_below(tree)
    return np.array([tips <= below[node] for tips in below])


def with_rates(
    trees, log_rates, *, on_tree=None, measured=None, sds=(0.5, 0.5), loadings=None, noise=None
):
    """One chain. `log_rates` is (draw, node), and `on_tree` gives each draw's tree."""
    rng = np.random.default_rng(0)
    first = trees if isinstance(trees, Tree) else trees[0]
    n_traits = 3 if loadings is None else loadings.shape[1]
    if measured is None:
        measured = rng.normal(size=(first.n_tips, n_traits))
    data = Data.from_arrays(measured, trees)
    shape = (1, len(log_rates))

    def around(center):
        center = np.zeros((1, data.n_traits)) if center is None else center
        return center + 0.05 * rng.normal(size=(*shape, *center.shape))

    values = {
        "loadings": around(loadings),
        "noise_loadings": around(noise),
        "precision": np.ones((*shape, data.n_traits)),
        "own_sd": np.ones((*shape, data.n_traits)),
        "rate_clade_sd": np.full(shape, sds[0]),
        "rate_branch_sd": np.full(shape, sds[1]),
    }
    if on_tree is not None:
        values["tree"] = np.asarray(on_tree)[None]
    sizes = [values[name].shape[2] for name in ("loadings", "noise_loadings")]
    draws = RawDraws(
        values, {}, np.arange(shape[1]), np.empty((*shape, 0)), log_rates=log_rates[None]
    )
    record = Record(
        data=data,
        model=Model(sizes[0], mixed=Full(), noise_factors=sizes[1]),
        settings={"seed": 1, "sampler": "gibbs"},
        draws=draws,
        rhat={},
        ess={},
        converged=True,
    )
    return Fit(record)
