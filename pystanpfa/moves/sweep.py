"""A sweep is a list of moves. It is built, and its order is checked, once for each chain."""

import math
from collections.abc import Collection, Iterable, Sequence
from enum import IntEnum, StrEnum, auto
from typing import Any

from ..base.arrays import Floats


class Latent(StrEnum):
    """The latent values that one move integrates out and another conditions on."""

    FACTORS = auto()
    SHARED = auto()  # The factors times the loadings, which a change of basis leaves as it is.
    OWN = auto()
    TIP_SCORES = auto()


class Stage(IntEnum):
    """Where a move stands in the sweep. Those of one stage keep the order they were given in."""

    INTEGRATED = auto()
    AFTER_INTEGRATED = auto()
    REGRESSIONS = auto()
    OWN_EVOLUTION = auto()
    CELLS = auto()
    BASIS = auto()
    AFTER_BASIS = auto()
    WITHIN_TAXA = auto()
    FACTORS = auto()
    COLLAPSED = auto()


class Move:
    """One step that keeps the posterior. It changes the chain's arrays in place.

    Attributes:
        updates: The parameters that it draws or moves.
        needs: The latent values that it conditions on.
        integrates_out: Those that it leaves out of date, to be drawn before they are next needed.
        draws: Those that it draws anew.
        is_redraw: Whether it is there only to draw them, and so can go if nothing needs them.
        period: It runs in one of this many sweeps.
    """

    stage: Stage
    updates: Collection[str] = ()
    needs: Collection[Latent] = ()
    integrates_out: Collection[Latent] = ()
    draws: Collection[Latent] = ()
    is_redraw = False
    period = 1

    def run(self, adapt: bool) -> None:
        """Move once. `adapt` lets it tune itself, which it may do only in the warm-up."""
        raise NotImplementedError

    def report(self, values: dict[str, Any]) -> None:
        """Put any parameters that it holds itself among a draw's values, in the data's units."""

    def latent(self) -> dict[str, Floats]:
        """Any latent values that it holds and that are kept, by their names in `RawDraws`."""
        return {}


class OrderError(RuntimeError):
    """A move would condition on a value that an earlier one had integrated out."""


class Sweep:
    """The moves in the order of their stages, without the redraws that nothing needs.

    Args:
        latent: The latent values that this chain has. Moves may name others, to no effect.
        read_after: Those that are read between sweeps.
    """

    def __init__(
        self,
        moves: Iterable[Move],
        latent: Collection[Latent] = (),
        read_after: Collection[Latent] = (),
    ) -> None:
        self._n_sweeps = 0
        self._latent = set(latent)
        self._read_after = set(read_after)
        self.moves = sorted(moves, key=lambda move: move.stage)
        if fault := self._fault(self.moves):
            raise OrderError(fault)
        for redraw in [move for move in self.moves if move.is_redraw]:
            without = [move for move in self.moves if move is not redraw]
            if not self._fault(without):
                self.moves = without

    def run(self, adapt: bool) -> None:
        for move in self.moves:
            if self._n_sweeps % move.period == 0:
                move.run(adapt)
        self._n_sweeps += 1

    def _fault(self, moves: Sequence[Move]) -> str | None:
        stale: set[Latent] = set()
        # Each kind of sweep twice, since a sweep begins with what the last one left.
        for count in range(2 * math.lcm(*(move.period for move in moves))):
            for move in (move for move in moves if count % move.period == 0):
                if unmet := stale.intersection(move.needs):
                    return f"{type(move).__name__} needs {_named(unmet)} to be redrawn before it"
                stale |= self._latent.intersection(move.integrates_out)
                stale -= set(move.draws)
            if unmet := stale & self._read_after:
                return f"the sweep ends before {_named(unmet)} is redrawn"
        return None


def _named(latent: Collection[Latent]) -> str:
    return " and ".join(sorted(latent))
