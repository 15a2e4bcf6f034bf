"""What the figures of the tree share: shaded branches, rings, and the choice of layout."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.path import Path

from ...base.arrays import Floats, Ints
from ...data.tree import Tree
from ...errors import unknown_name
from .canvas import DIVERGING, INK
from .marks import strokes
from .tree_layout import BranchPieces

LAYOUTS = ("auto", "rectangular", "circular")
MOST_RECTANGULAR_TIPS = 160
MOST_NAMED_TIPS = 400
N_SHADES = 41
SHADES = DIVERGING.resampled(N_SHADES)
HOLE = 0.04
_SWEEP = math.radians(350)


def is_circular(layout: str, tree: Tree) -> bool:
    if layout not in LAYOUTS:
        raise unknown_name("layout", layout, LAYOUTS)
    return layout == "circular" or (layout == "auto" and tree.n_tips > MOST_RECTANGULAR_TIPS)


def row_pitch(n_tips: int) -> float:
    """The inches between two tips of a rectangular tree."""
    if n_tips > MOST_NAMED_TIPS:
        return 9 / n_tips
    return float(np.interp(n_tips, [20, 60, 150], [0.16, 0.105, 0.062]))


def shade_of(values: Floats) -> Ints:
    """The nearest shade to each value from -1 to 1."""
    return np.clip((values + 1) / 2 * N_SHADES, 0, N_SHADES - 1).astype(np.int64)


def draw_branches(
    axes: Axes, x: Floats, y: Floats, values: Floats, widths: Floats, **style: Any
) -> None:
    """Draw one line with gaps per shade and width, which is fast for thousands of branches."""
    shade = shade_of(values)
    lines = []
    styles = []
    for width in np.unique(widths):
        for own in sorted(np.unique(shade[widths == width]), key=lambda s: abs(s - N_SHADES // 2)):
            at = (shade == own) & (widths == width)
            lines.append(np.column_stack(strokes(x[at, 0], y[at, 0], x[at, 1], y[at, 1])))
            styles.append((SHADES(own), width))
    colors, thickness = zip(*styles, strict=True)
    branches = LineCollection(lines, colors=colors, linewidths=thickness, **style)
    branches.set_clip_on(False)
    axes.add_collection(branches, autolim=False)


def branch_widths(tree: Tree, pieces: BranchPieces, at_tips: float) -> Floats:
    """Branches that lead to many tips are thicker, so that a large tree's backbone shows."""
    sizes = tree.clade_sizes[pieces.node]
    return np.clip(at_tips * 1.6 ** np.floor(np.log(sizes) / math.log(5)), 0, max(at_tips, 1.0))


def draw_scale_bar(axes: Axes, tree: Tree, x: float, y: float) -> None:
    """Draw a scale bar from x rightwards, labelled in the tree's units. The axes use heights."""
    if tree.height > 0:
        unit = 10 ** math.floor(math.log10(0.4 * tree.height))
        length = max(m * unit for m in (1, 2, 5) if m * unit <= 0.4001 * tree.height)
        end = x + length / tree.height
        axes.plot([x, end], [y, y], color=INK, linewidth=0.8, clip_on=False)
        axes.annotate(
            f"{length:g}",
            (end, y),
            (3, 0),
            textcoords="offset points",
            va="center",
            size=6,
            annotation_clip=False,
        )


def polar(radius: Any, turn: Any) -> tuple[Floats, Floats]:
    """Clockwise from the top, with a gap there. `turn` runs from 0 to 1."""
    angle = (2 * math.pi - _SWEEP) / 2 + _SWEEP * turn
    return radius * np.sin(angle), radius * np.cos(angle)


def draw_ring(axes: Axes, index: Ints, colors: Any, inner: float, outer: float) -> None:
    """Draw a ring in which tip i has `colors[index[i]]`, with one path per colour."""
    parts = math.ceil(240 / len(index))
    index = np.repeat(index, parts)
    # Neighbours of one colour share a cell, as long as it stays short enough to look curved.
    short = np.arange(len(index)) % (len(index) // 240) == 0
    cell = np.flatnonzero((np.diff(index, prepend=-1) != 0) | short)
    turns = np.column_stack([cell, np.append(cell[1:], len(index))]) / len(index)
    corners = np.stack(polar(np.array([inner, inner, outer, outer]), turns[:, [0, 1, 1, 0]]), -1)
    used = np.unique(index)
    paths = [Path.make_compound_path_from_polys(corners[index[cell] == i]) for i in used]
    # The hairline closes the seams that viewers leave between cells.
    ring = PathCollection(
        paths, facecolors=[colors[i] for i in used], edgecolors="face", linewidths=0.08
    )
    axes.add_collection(ring, autolim=False)
