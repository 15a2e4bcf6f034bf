"""One chain on the tree and the factor model together."""

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...data.tree import Tree
from ...likelihood.passes import tip_messages
from ...model import Model
from ...model.parameters import RowLayout
from ..gibbs.interwoven_chain import MixedChain
from ..gibbs.paper_chain import Chain
from .chain import TreeChain
from .evidence import Evidence
from .time_tree import in_order


class JointChain:
    """A sweep moves the tree given the traits' parameters, and then those on the new tree.

    Each sweep of the traits' chain begins by drawing anew what the tree's moves integrated out.
    """

    def __init__(
        self, data: Data, model: Model, tree: TreeChain, traits: Chain | MixedChain, repeats: int
    ) -> None:
        """The traits' chain makes `repeats` sweeps for each of the tree's."""
        self._taxa, self._model = data.taxa, model
        self._tree, self._traits, self._repeats = tree, traits, repeats
        self.layout = RowLayout([*traits.layout.parameters, *tree.layout.parameters])
        self._hand_over_tree()

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        width = self._traits.layout.width
        of_traits = np.empty((1, width))
        for row in out:
            for _ in range(thin):
                self._tree.sweep(self.evidence(), adapt)
                self._hand_over_tree()
                self._traits.run(of_traits, self._repeats, adapt=adapt)
            row[:width] = of_traits[0]
            self._tree.write(row[width:])

    def latent(self) -> dict[str, Floats]:
        return self._traits.latent()

    def evidence(self) -> Evidence:
        """What the traits now say of the tree."""
        chain, process = self._traits, self._model.process
        if isinstance(chain, MixedChain):
            state = chain.state
            sds = state.own_sd, state.noise_sd
            evidence = Evidence.given_factors(state.factors, *chain.left_by_factors(), *sds)
        else:
            seen = chain.seen
            messages = tip_messages(seen.values, seen.observed, chain.loadings, chain.precision)
            evidence = Evidence.of_messages(*messages, 1 / self._model.root_precision)
        warp = process.time_warp(chain.process.values[process.parameter])
        assert warp
        return evidence._replace(warp=float(warp[0]), share=float(warp[1]))

    def _hand_over_tree(self) -> None:
        # The passes need children before their parents, and not the order by level.
        parent, height = in_order(self._tree.tree)
        self._traits.move_to(Tree(parent, height[parent] - height, self._taxa))
