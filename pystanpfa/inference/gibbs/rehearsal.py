"""The last steps of the mixed model's sweep on a tiny table, so that Numba compiles them."""

import numpy as np

from ...data import Data
from ...data.tree import Tree
from ...likelihood.conditional import Observations
from ...model import Mixed, Model
from ...moves.interwoven.collapsed import MOVES_TO_FIRST_TRAJECTORY
from ..draws import Mode
from .interwoven_chain import MixedChain

_TAXA, _TRAITS = 12, 3


class _Rehearsal(MixedChain):
    def _settle(self) -> None:
        """A fit compiles these steps first, so they are left to it."""
        self.state.factors[:] = self.rng.normal(size=self.state.factors.shape)

    def run_late_steps(self, collapsed: bool) -> None:
        if collapsed:
            for _ in range(MOVES_TO_FIRST_TRAJECTORY):
                self._move_collapsed(adapt=True)
        else:
            self._move_basis()


def rehearse_late_steps(*, collapsed: bool, sparse: bool) -> None:
    """The `collapsed` move where traits are few, and otherwise the moves on the basis."""
    rng, ones = np.random.default_rng(0), np.ones(_TRAITS)
    values = rng.normal(size=(_TAXA, _TRAITS))
    values[: _TAXA * 2 // 3 * sparse, 1:] = np.nan
    parent, lengths = np.append(np.full(_TAXA, _TAXA), -1), np.append(np.ones(_TAXA), 0.0)
    data = Data.from_arrays(values, Tree(parent, lengths, tuple(map(str, range(_TAXA)))))
    mode = Mode(np.eye(2, _TRAITS), ones, np.empty(0), np.nan, 0, 0.0, 1, 0 * ones, ones)
    model = Model(2, mixed=Mixed())
    _Rehearsal(data, model, Observations(data.values), mode, rng).run_late_steps(collapsed)
