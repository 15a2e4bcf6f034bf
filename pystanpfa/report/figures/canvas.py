"""What all figures share: the style, and a Figure that is laid out in inches.

Matplotlib's layout engines draw a figure several times over. Measuring the few long texts and
placing panels directly is quicker, and keeps a row as tall for 10 traits as for 100.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, wraps
from io import BytesIO
from typing import Any, ParamSpec, Self

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D

PAGE_WIDTH = 7.0
MARGIN = 0.12
SMALL = 7.0
TITLE = 9.5
INK = "#222222"
GREY = "#8c8c8c"
FAINT = "#e8e8e8"
# Okabe and Ito's colours, with three of Tol's: distinct under the common kinds of colour blindness.
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"),
    *("#d55e00", "#332288", "#999933", "#882255"),
)
# Tol's muted colours, for groups of taxa: they must not be taken for the factors' blue and red.
GROUP_PALETTE = (
    *("#332288", "#44aa99", "#cc6677", "#c9b037", "#117733"),
    *("#aa4499", "#6fb9e3", "#6b6b1f", "#882255"),
)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
RED = "#b42318"
# The middle is grey, so that a thin line near zero still shows on white.
DIVERGING = LinearSegmentedColormap.from_list(
    "pystanpfa", ["#0b3a75", "#3f8fd0", "#c9c9c9", "#ee8a2e", "#9a2508"]
)

_LONGEST_NAME = 44
_LEGEND_ROW = 0.16
_BANNER = 0.24
_FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Hiragino Sans"),
    *("Microsoft YaHei", "Malgun Gothic", "Droid Sans Fallback"),
)
_TICKS = {"labelsize": SMALL, "color": INK, "major.size": 2.5, "major.width": 0.6, "major.pad": 2.5}
_STYLE = {
    "font.size": 8,
    "text.color": INK,
    "text.parse_math": False,
    "text.usetex": False,
    "axes.titlesize": TITLE,
    # Bold titles would embed a second font, which doubles the time that a PDF takes.
    "axes.titleweight": "normal",
    "axes.titlepad": 4,
    "axes.titley": 1.0,
    "axes.labelsize": 8,
    "axes.labelcolor": INK,
    "axes.edgecolor": INK,
    "axes.facecolor": "white",
    "axes.formatter.use_mathtext": False,
    "axes.grid": False,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.facecolor": "white",
    "legend.fontsize": SMALL,
    "legend.frameon": False,
    **{f"{axis}tick.{name}": value for axis in "xy" for name, value in _TICKS.items()},
}
# Journals refuse Type 3 fonts. The salt makes the same figure give the same SVG.
_SAVING: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "pystanpfa"}

Arguments = ParamSpec("Arguments")


@cache
def _style() -> dict[Any, Any]:
    installed = {font.name for font in fontManager.ttflist}
    families = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]
    return _STYLE | {"font.family": families}


def shown(name: object) -> str:
    """A name on one line, without control characters, its middle cut out if it is very long."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(name)).split())
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def text_width(texts: Iterable[str], size: float = SMALL, weight: str = "normal") -> float:
    """The width of the widest text, in inches."""
    font = FontProperties(size=size, weight=weight)
    # Measuring is slow, so only the likeliest texts are measured. Capitals are a third wider.
    longest = sorted(texts, key=lambda t: len(t) + sum(not c.islower() for c in t) / 3)[-6:]
    widths = [text_to_path.get_text_width_height_descent(t, font, False)[0] for t in longest]
    return 1.04 * max(widths, default=0.0) / 72


def series_style(index: int, palette: Sequence[str] = PALETTE) -> dict[str, Any]:
    """A colour and a marker. No two of the first 63 are the same."""
    return {"color": palette[index % len(palette)], "marker": MARKERS[index % len(MARKERS)]}


def round_ticks(most: int = 6, **options: Any) -> MaxNLocator:
    """Ticks at multiples of 1, 2 or 5 times a power of ten."""
    return MaxNLocator(most, steps=[1, 2, 5, 10], **options)


class Legend:
    """A legend whose height is known before the figure is made."""

    def __init__(self, names: Sequence[str], styles: Sequence[dict[str, Any]], width: float):
        self.names = [shown(name) for name in names]
        self.styles = styles
        most_columns = max(1, int(width / (text_width(self.names) + 0.34)))
        rows = math.ceil(len(names) / most_columns)
        self.columns = math.ceil(len(names) / max(rows, 1))
        self.height = rows * _LEGEND_ROW + 0.06 * bool(names)


class Sheet(Figure):
    """A Figure that needs no pyplot and no display, and shows itself in a notebook.

    Positions are in inches from the top left corner.
    """

    @classmethod
    def of_size(cls, width: float, height: float) -> Self:
        sheet = cls(figsize=(width, height), dpi=110)
        FigureCanvasAgg(sheet)
        return sheet

    def panel(self, left: float, top: float, width: float, height: float) -> Axes:
        x, y = self._fractions(left, top + height)
        return self.add_axes((x, y, width / self.get_figwidth(), height / self.get_figheight()))

    def write(self, left: float, top: float, text: str, **style: Any) -> None:
        style.setdefault("va", "top")
        self.text(*self._fractions(left, top), text, **style)

    def add_legend(self, legend: Legend, center: float, top: float) -> None:
        if not legend.names:
            return
        plain: dict[str, Any] = {"linestyle": "", "markersize": 4.5, "markeredgewidth": 0}
        drawn = self.legend(
            [Line2D([], [], **(plain | style)) for style in legend.styles],
            ["name"] * len(legend.names),
            loc="upper center",
            bbox_to_anchor=self._fractions(center, top),
            ncols=legend.columns,
            borderaxespad=0,
            handlelength=1.2,
            handletextpad=0.4,
            columnspacing=1.2,
        )
        # The texts are set afterwards, because a legend drops labels that begin with "_".
        for text, name in zip(drawn.get_texts(), legend.names, strict=True):
            text.set_text(name)

    def add_colorbar(
        self, colors: ScalarMappable, center: float, top: float, label: str, **options: Any
    ) -> Colorbar:
        """A horizontal colour bar. With its label it is 0.45 inches tall."""
        bar = self.colorbar(
            colors,
            cax=self.panel(center - 0.9, top, 1.8, 0.08),
            orientation="horizontal",
            **options,
        )
        bar.outline.set_visible(False)  # type: ignore[operator]
        if bar.solids is not None:
            bar.solids.set(rasterized=False, edgecolor="face", linewidth=0.2)
        self.write(center, top + 0.28, label, ha="center", size=SMALL)
        return bar

    def add_banner(self, text: str) -> None:
        """Add a line of warning above everything else."""
        width, height = self.get_size_inches()
        shrink = Affine2D().scale(1, height / (height + _BANNER))
        for axes in self.axes:
            axes.set_position(axes.get_position(original=True).transformed(shrink))
        for item in self.texts:
            item.set_position(tuple(shrink.transform(item.get_position())))
        for legend in self.legends:
            anchor = legend.get_bbox_to_anchor().transformed(self.transFigure.inverted() + shrink)
            legend.set_bbox_to_anchor(anchor)
        self.set_size_inches(width, height + _BANNER)
        self.write(width / 2, 0.07, text, ha="center", color=RED, size=TITLE)

    def savefig(self, *args: Any, **keywords: Any) -> None:
        """As Matplotlib's, but at 300 dots per inch and with TrueType fonts by default."""
        keywords.setdefault("dpi", 300)
        with mpl.rc_context(_style() | _SAVING):
            super().savefig(*args, **keywords)

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png", dpi=self.dpi)
        return image.getvalue()

    def _fractions(self, left: float, top: float) -> tuple[float, float]:
        return left / self.get_figwidth(), 1 - top / self.get_figheight()


def styled(plot: Callable[Arguments, Sheet]) -> Callable[Arguments, Figure]:
    """Build a figure in this package's style, and leave the user's settings as they were.

    A figure may be shared without the report, so it gets a banner if its fit did not converge.
    """

    @wraps(plot)
    def in_style(*args: Arguments.args, **keywords: Arguments.kwargs) -> Figure:
        with mpl.rc_context(_style()):
            sheet = plot(*args, **keywords)
            if not getattr(args[0] if args else keywords.get("fit"), "converged", True):
                sheet.add_banner("This fit did not converge")
            return sheet

    return in_style
