"""One chain on the tree and the factor model together."""

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...data.tree import Tree
from ...likelihood.passes import tip_messages
from ...model import Model
from ...model.parameters import DrawLayout
from ...moves.interwoven.regression import residuals
from ..gibbs.interwoven_chain import InterwovenChain
from ..gibbs.paper_chain import PaperChain
from .chain import TreeChain
from .evidence import Evidence
from .time_tree import in_order


class JointChain:
    """A sweep moves the tree given the traits' parameters, and then those on the new tree.

    Each sweep of the traits' chain begins by drawing anew what the tree's moves integrated out.
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        tree: TreeChain,
        traits: PaperChain | InterwovenChain,
        repeats: int,
    ) -> None:
        """The traits' chain makes `repeats` sweeps for each of the tree's."""
        self._taxa = data.taxa
        self._model = model
        self._tree = tree
        self._traits = traits
        self._repeats = repeats
        self.layout = DrawLayout([*traits.layout.parameters, *tree.layout.parameters])
        self._hand_over_tree()

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        width = self._traits.layout.width
        of_traits = np.empty((1, width))
        for draw in out:
            for _ in range(thin):
                self._tree.sweep(self.evidence(), adapt)
                self._hand_over_tree()
                self._traits.run(of_traits, self._repeats, adapt=adapt)
            draw[:width] = of_traits[0]
            self._tree.write(draw[width:])

    def latent(self) -> dict[str, Floats]:
        return self._traits.latent()

    def evidence(self) -> Evidence:
        """What the traits now say of the tree."""
        chain = self._traits
        process = self._model.process
        if isinstance(chain, InterwovenChain):
            state = chain.workspace.state
            left = residuals(chain.workspace.cells, state)
            weights = chain.workspace.weights()
            evidence = Evidence.given_factors(
                state.factors, left, weights, state.own_sd, state.noise_sd
            )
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
