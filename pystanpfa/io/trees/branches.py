"""Building a tree node by node, and deciding which of its faults can be let pass."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, compress
from typing import NamedTuple

from ...data.tree import Tree
from ...errors import InputError

# A negative length of up to this share of the tree's height is taken for rounding.
_ROUNDING = 1e-5


class Fault(NamedTuple):
    """A bad tip or branch. It does no harm if that part of the tree is pruned.

    Attributes:
        error: Makes the error. Finding its line is slow, so that is put off.
        below: For a branch, the positions of the tips below it.
        tip: For a tip, the name that it repeats, or "" if it has none.
        stand_in: For a tip, the name that was made up for it.
    """

    error: Callable[[], InputError]
    below: range | None = None
    tip: str = ""
    stand_in: str = ""


class ReadTree(NamedTuple):
    """A tree in which bad lengths are 0 and bad tips have names made up for them."""

    tree: Tree
    notes: list[str]
    faults: list[Fault]

    def sound(self) -> Tree:
        """The tree, if it has no fault."""
        if self.faults:
            raise self.faults[0].error()
        return self.tree

    def refuse_faults_among(self, kept: Collection[str], rows_are_left: bool) -> None:
        """Raise for a fault that touches these tips. An unnamed tip may be that of a row left."""
        if not self.faults:
            return
        before = [0, *accumulate(name in kept for name in self.tree.tip_names)]
        for fault in self.faults:
            if fault.below is None:
                matters = fault.tip in kept if fault.tip else rows_are_left
            else:
                matters = 0 < before[fault.below.stop] - before[fault.below.start] < len(kept)
            if matters:
                raise fault.error()

    def misplaced_tips(self, kept: Collection[str]) -> set[str]:
        """The tips that a harmless fault cuts off from those kept, or leaves in doubt."""
        names = self.tree.tip_names
        inside = next(tip for tip, name in enumerate(names) if name in kept)
        # Each span of tips adds 1 where it starts and takes 1 where it stops.
        steps = [0] * (len(names) + 1)
        found = set()
        for fault in self.faults:
            if fault.below is None:
                found |= {fault.tip, fault.stand_in}
                continue
            sign = -1 if inside in fault.below else 1
            if sign < 0:
                steps[0] += 1
            steps[fault.below.start] += sign
            steps[fault.below.stop] -= sign
        return found.union(compress(names, accumulate(steps)))


@dataclass
class TreeBuilder:
    """Takes nodes in the order of a Newick text: each before the nodes below it.

    Attributes:
        error: Makes an error from a node and a message.
        lengths: NaN where a length is missing.
    """

    error: Callable[[int, str], InputError]
    parent: list[int] = field(default_factory=list)
    lengths: list[float] = field(default_factory=list)
    tips: dict[str, int] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

    def add(self, parent: int) -> int:
        self.parent.append(parent)
        self.lengths.append(0.0)
        return len(self.parent) - 1

    def name_tip(self, node: int, name: str) -> None:
        if not name or name in self.tips:
            after = f' after the tip "{next(reversed(self.tips))}"' if self.tips else ""
            message = (
                f'the tip "{name}" is in the tree twice. Rename or remove one of the two.'
                if name
                else f"a tip{after} has no name. Name it or remove it."
            )
            stand_in = f"{name or 'unnamed'} (bad tip {len(self.faults) + 1})"
            while stand_in in self.tips:
                stand_in += "'"
            self.faults.append(Fault(lambda: self.error(node, message), None, name, stand_in))
            name = stand_in
        self.tips[name] = node

    def finish(self, name: str, topology_will_do: bool = False) -> ReadTree:
        """The tree. One that lacks some lengths has none, if `topology_will_do`."""
        self.lengths[0] = 0.0
        odd = {node: x for node, x in enumerate(self.lengths) if not 0 <= x < math.inf}
        absent = [node for node, length in odd.items() if math.isnan(length)]
        if absent and (topology_will_do or len(absent) == len(self.lengths) - 1):
            return ReadTree(Tree.from_parents(self.parent, None, self.tips, name), [], self.faults)
        lengths = [0.0 if node in odd else abs(x) for node, x in enumerate(self.lengths)]
        tree = Tree.from_parents(self.parent, lengths, self.tips, name)
        return ReadTree(tree, self._judge(odd, absent, tree) if odd else [], self.faults)

    def _judge(self, odd: dict[int, float], absent: list[int], tree: Tree) -> list[str]:
        """Sort the odd lengths into notes, which are returned, and faults."""
        below = self._tips_below()
        notes = []

        def branch(node: int) -> str:
            tip = tree.tip_names[below[node][-1]]
            if self.tips[tip] == node:
                return f'the branch to the tip "{tip}"'
            return f'the branch to a node above the tip "{tip}"'

        def fault(node: int) -> InputError:
            if math.isnan(odd[node]):
                others = f" (nor have {len(absent) - 1:,} more)" if len(absent) > 1 else ""
                cause = f"has no length{others}. Give every branch a length."
            elif math.isinf(odd[node]):
                cause = "has a length that is not a finite number. Correct it."
            else:
                cause = (
                    f"has a negative length, {odd[node]:g}. Set it to 0, or summarise the trees "
                    "again with common-ancestor heights."
                )
            return self.error(node, f"{branch(node)} {cause}")

        passed = {node for node, x in odd.items() if -_ROUNDING * tree.height <= x < 0}
        if passed:
            notes.append("Negative branch lengths of the size of rounding are taken as 0.")
        at_root = [node for node in absent if self.parent[node] == 0]
        if len(at_root) == 1:
            passed.add(at_root[0])
            notes.append(
                f"Warning: {branch(at_root[0])} starts at the root and has no length, as programs "
                "such as ASTRAL write it. It is taken as 0. Give it a length if that is wrong."
            )
        for node in sorted(odd.keys() - passed, key=lambda node: (below[node].stop, -node)):
            self.faults.append(Fault(partial(fault, node), below[node]))
        return notes

    def _tips_below(self) -> list[range]:
        is_tip = [False] * len(self.parent)
        for node in self.tips.values():
            is_tip[node] = True
        start = [0, *accumulate(is_tip)]
        stop = start[1:]
        for node in range(len(self.parent) - 1, 0, -1):
            stop[self.parent[node]] = max(stop[self.parent[node]], stop[node])
        return list(map(range, start, stop))
