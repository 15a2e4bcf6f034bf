"""The one figure: our efficiency against BEAST's, a point for each data set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullLocator

from .efficiency import Comparison
from .tables import number

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {10: "#0072B2", 100: "#E69F00", 1000: "#009E73"}
MARKERS = {50: "o", 100: "s", 500: "^", 1000: "D"}
GREY = "#666666"


def draw_figure(comparisons: Sequence[Comparison]) -> Figure:
    """Log scales, so that a ratio is a diagonal."""
    shown = [found for found in comparisons if found.ratio]
    if ran_here := any(found.beast_ess is not None for found in shown):
        shown = [found for found in shown if found.beast_ess is not None]
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.subplots()
    points = np.array([(found.beast, found.ours) for found in shown])
    for found, (x, y) in zip(shown, points, strict=True):
        cell = found.cell
        colour = "black" if cell.dataset else COLOURS[cell.n_traits]
        axes.plot(
            x,
            y,
            marker="*" if cell.dataset else MARKERS[cell.n_taxa],
            markersize=12 if cell.dataset else 7,
            color=colour,
            markerfacecolor="white" if found.is_bound else colour,
        )
        if cell.dataset:
            label = cell.dataset.capitalize()
            axes.annotate(label, (x, y), xytext=(0, 8), textcoords="offset points", ha="center")

    (left, bottom), (right, top) = points.min(axis=0) / 3, points.max(axis=0) * 8
    for ratio in (1, 10, 100, 1000, 10_000):
        axes.plot([left, right], [ratio * left, ratio * right], color=GREY, lw=0.6, zorder=0)
        if left < (x := min(right, top / ratio) / 1.1) and ratio * x > 2 * bottom:
            label = f"{ratio:,} times " if ratio > 1 else "equal "
            axes.text(x / 1.15, ratio * x, label, color=GREY, ha="right", va="top", fontsize=9)
    peer = "BEAST" if ran_here else "BEAST in the paper, on another machine"
    axes.set(xscale="log", yscale="log", xlim=(left, right), ylim=(bottom, top))
    axes.set(xlabel=peer, ylabel="pystanpfa", title="Least ESS of the loadings per CPU minute")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        axis.set_minor_locator(NullLocator())
    figure.legend(handles=_legend(), loc="outside right center", frameon=False)
    return figure


def _legend() -> list[Line2D]:
    def entry(label: str, marker: str, edge: str, face: str) -> Line2D:
        return Line2D([], [], ls="", marker=marker, color=edge, markerfacecolor=face, label=label)

    return [
        *(entry(f"{p:,} traits", "o", colour, colour) for p, colour in COLOURS.items()),
        *(entry(f"{n:,} taxa", marker, GREY, GREY) for n, marker in MARKERS.items()),
        entry("BEAST's figure\nis a bound", "o", GREY, "white"),
    ]
