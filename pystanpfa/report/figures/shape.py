"""Recognising landmarks among the traits, and how each factor moves their shape."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from ...base.arrays import Floats, Ints
from ...data import Data
from ...errors import InputError
from ...model import check_positive
from ...results.posterior import Posterior
from .. import estimates
from .canvas import GREY, MARGIN, PAGE_WIDTH, SMALL, TITLE, Sheet, styled

# The lightest end of the map would vanish on white.
_LENGTHS = ListedColormap(colormaps["viridis_r"](np.linspace(0.12, 1, 48)))
_LEAST_LANDMARKS = 3
# In turn, these match names like "lm1_x" or "1x", like "x1" or "Coord_x1", and like "X.nasion".
_PATTERNS = (
    re.compile(r"(?P<name>.*[\d\W_])(?P<axis>[xyz])", re.IGNORECASE),
    re.compile(r"(?P<stem>.*?)(?P<axis>[xyz])(?P<name>[\W_]?\d+)", re.IGNORECASE),
    re.compile(r"(?P<axis>[xyz])(?P<name>[\W_].+)", re.IGNORECASE),
)


@styled
def plot_shape(
    fit: Posterior,
    *,
    factors: int | Iterable[int] | None = None,
    sds: float = 2.0,
    dimensions: int | None = None,
) -> Sheet:
    """The mean shape, with an arrow from each landmark to where a rise in the factor moves it.

    Shapes in three dimensions are seen along their three principal axes.

    Args:
        fit: The fit.
        factors: The factors to show, numbered from 1.
        sds: The size of the rise, in sds of the factor over taxa.
        dimensions: 2 or 3, to take the traits in order as x, y, (z,) x, y, ... whatever their
            names. By default, names such as "lm1_x" or "x1" tell the landmarks.
    """
    check_positive("sds", sds)
    chosen = estimates.chosen_factors(fit, factors)
    columns = landmark_columns(fit.data, dimensions)
    units = np.array([trait.scale for trait in fit.data.traits])
    shape = np.nanmean(fit.data.measured[:, columns], axis=0)
    moves = sds * (estimates.loadings(fit, "factor")["mean"] * units)[np.array(chosen) - 1]
    moves = moves[:, columns]
    views = [(0, 1)]
    if columns.shape[1] == 3:
        turn = _principal_axes(shape)
        shape = shape @ turn
        moves = moves @ turn
        views = [(0, 1), (0, 2), (1, 2)]
    lengths = np.linalg.norm(moves, axis=2)
    colors = ScalarMappable(Normalize(0, float(lengths.max()) or 1.0), _LENGTHS)
    reached = np.vstack([shape, *(shape + moves)])
    pad = 0.04 * float(np.ptp(reached, axis=0).max()) or 1.0
    low = reached.min(axis=0) - pad
    high = reached.max(axis=0) + pad
    span = high - low

    # In three dimensions a row holds one factor's views; in two, up to three factors.
    per_row = 1 if len(views) > 1 else min(len(chosen), 2 if len(chosen) == 4 else 3)
    widths = np.array([span[a] for a, _ in views] * per_row)
    tallest = max(span[b] for _, b in views)
    room = PAGE_WIDTH - 2 * MARGIN - 0.1 * (len(widths) - 1)
    inches = min(room / widths.sum(), 3.4 / tallest)
    lefts = np.cumsum(np.append(0, inches * widths + 0.1))
    width = max(lefts[-1] - 0.1 + 2 * MARGIN, 4.2)
    lefts += (width - lefts[-1] + 0.1) / 2
    step = inches * tallest + 0.28
    n_rows = -(-len(chosen) // per_row)
    sheet = Sheet.of_size(width, n_rows * step + 0.85)
    thickness = float(np.interp(len(shape), [30, 600], [0.016, 0.007]))
    for k, factor in enumerate(chosen):
        row, place = divmod(k, per_row)
        order = np.argsort(lengths[k])
        sheet.write(lefts[place], row * step + 0.1, f"Factor {factor}", size=TITLE)
        for v, (a, b) in enumerate(views):
            top = row * step + 0.28 + inches * (tallest - span[b]) / 2
            axes = sheet.panel(lefts[place + v], top, inches * span[a], inches * span[b])
            axes.plot(*shape.T[[a, b]], "o", color=GREY, ms=220 * thickness, mew=0, zorder=1)
            axes.quiver(
                *shape[order].T[[a, b]],
                *moves[k, order].T[[a, b]],
                color=colors.to_rgba(lengths[k, order]),
                angles="xy",
                scale_units="xy",
                scale=1,
                units="inches",
                width=thickness,
                headwidth=3.5,
                zorder=2,
            )
            axes.set(xlim=(low[a], high[a]), ylim=(low[b], high[b]))
            axes.set_axis_off()
            if len(views) > 1 and row == n_rows - 1:
                middle = lefts[v] + inches * span[a] / 2
                name = f"Principal axes {a + 1} and {b + 1}"
                sheet.write(middle, n_rows * step + 0.02, name, ha="center", size=SMALL)
    label = f"Distance moved when the factor rises by {sds:g} sd, in the landmarks' units"
    sheet.add_colorbar(colors, width / 2, sheet.get_figheight() - 0.52, label, ticks=MaxNLocator(3))
    return sheet


def _principal_axes(shape: Floats) -> Floats:
    """A rotation, never a mirror, that lays the shape along its longest direction."""
    centred = shape - shape.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(3)])
    axes[:, 2] *= np.sign(np.linalg.det(axes))
    return axes


def find_landmarks(data: Data) -> Ints | None:
    """The columns named like coordinates, as landmarks by axes. None if there are too few."""
    names = [t.name if t.kind == "continuous" and not t.log else "" for t in data.traits]
    columns = max((_matching(names, pattern) for pattern in _PATTERNS), key=np.size)
    return columns if len(columns) >= _LEAST_LANDMARKS else None


def landmark_columns(data: Data, dimensions: int | None) -> Ints:
    """The coordinates' columns, as landmarks by axes. With `dimensions`, names are ignored."""
    if dimensions is None:
        if (found := find_landmarks(data)) is None:
            raise InputError(
                'no landmarks were found among the traits. Name their columns like "lm1_x", '
                '"lm1_y" or "x1", "y1"; or, if they run x, y, (z,) x, ..., give dimensions=2 or 3.'
            )
        return found
    if dimensions not in (2, 3):
        raise InputError(f"dimensions is {dimensions!r}. Landmarks have 2 or 3.")
    columns = np.flatnonzero(~data.discrete)
    if not len(columns) or len(columns) % dimensions:
        raise InputError(
            f"{len(columns):,} continuous traits do not make whole landmarks of {dimensions} "
            'coordinates. Fit the coordinates alone, or name them like "lm1_x".'
        )
    if any(data.traits[j].log for j in columns):
        raise InputError("some coordinates were logged, so they draw no shape. Fit them unlogged.")
    return columns.reshape(-1, dimensions)


def _matching(names: Sequence[str], pattern: re.Pattern[str]) -> Ints:
    found: dict[tuple[str, str], dict[str, int]] = {}
    for j, name in enumerate(names):
        if match := pattern.fullmatch(name):
            landmark = (match.groupdict().get("stem", ""), match["name"])
            found.setdefault(landmark, {})[match["axis"].lower()] = j
    axes = "xyz" if 2 * sum("z" in own for own in found.values()) > len(found) else "xy"
    whole = [[own[axis] for axis in axes] for own in found.values() if set(axes) <= set(own)]
    return np.array(whole, dtype=np.int64).reshape(-1, len(axes))
