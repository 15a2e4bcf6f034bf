"""Marks that several figures draw: intervals, rows of traits, groups of taxa."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes

from ...base.arrays import Floats, Ints
from .canvas import GROUP_PALETTE, SMALL, series_style, shown, text_width

_MOST_GROUPS = 20
UNGROUPED = {"color": "#b5b5b5", "marker": "o"}


def strokes(x0: Any, y0: Any, x1: Any, y1: Any) -> tuple[Floats, Floats]:
    """Many segments as one line with gaps, which is much faster to draw than separate lines."""
    x0, y0, x1, y1, gap = np.broadcast_arrays(x0, y0, x1, y1, np.nan)
    return np.column_stack([x0, x1, gap]).ravel(), np.column_stack([y0, y1, gap]).ravel()


class TraitRows:
    """Traits down an axis, gathered under a heading for each category."""

    def __init__(self, names: Sequence[str], categories: Sequence[str]) -> None:
        self.position = np.zeros(len(names))
        self.names = [shown(name) for name in names]
        self.headings: dict[float, str] = {}
        distinct = list(dict.fromkeys(categories))
        row = 0.0
        for category in distinct:
            if len(distinct) > 1:
                row += 0.35 * bool(row)
                self.headings[row] = shown(category or "other")
                row += 1
            members = [j for j, own in enumerate(categories) if own == category]
            self.position[members] = row + np.arange(len(members))
            row += len(members)
        self._n_rows = row
        self._size = SMALL if len(names) <= 50 else 6.0
        self.height = max(0.9, row * float(np.interp(row, [15, 50, 90], [0.19, 0.13, 0.1])))
        self.width = 0.08 + max(
            text_width(self.names, self._size), text_width(self.headings.values(), SMALL, "bold")
        )

    def arrange(self, axes: Axes, *, named: bool) -> None:
        """Give a panel these rows, with a faint band behind every other one."""
        axes.set_ylim(self._n_rows - 0.4, -0.6)
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
        banded = np.sort(self.position)[::2]
        axes.plot(
            *strokes(0, banded, 1, banded),
            transform=axes.get_yaxis_transform(),
            color="#f3f3f3",
            linewidth=72 * self.height / (self._n_rows + 0.2),
            solid_capstyle="butt",
            zorder=0,
        )
        if not named:
            axes.set_yticks([])
            return
        axes.set_yticks(self.position, self.names, size=self._size, parse_math=False)
        for row, heading in self.headings.items():
            axes.annotate(
                heading,
                (0, row),
                xycoords=axes.get_yaxis_transform(),
                xytext=(-2.5, 0),
                textcoords="offset points",
                ha="right",
                va="center",
                size=SMALL,
                weight="bold",
            )


@dataclass(frozen=True, eq=False)
class Grouping:
    """Groups of taxa, largest first, the rarest merged. `index` gives each taxon's group."""

    index: Ints
    names: list[str]
    styles: list[dict[str, Any]]

    @classmethod
    def of(cls, groups: Sequence[str]) -> Self:
        counts = Counter(group for group in groups if group)
        ranked = sorted(counts, key=lambda name: (-counts[name], name))
        names = ranked if len(ranked) <= _MOST_GROUPS else ranked[: _MOST_GROUPS - 1]
        position = {name: i for i, name in enumerate(names)}
        index = np.array([position.get(group, len(names)) for group in groups], dtype=np.int64)
        styles = [series_style(i, GROUP_PALETTE) for i in range(len(names))]
        if (index == len(names)).any():
            merged = len(ranked) - len(names)
            names = [*names, f"{merged:,} others" if merged else "no group"]
            styles.append(UNGROUPED)
        return cls(index, names, styles)
