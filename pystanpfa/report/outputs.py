"""Everything that a run writes from a fit: tables, the tree, figures and the page."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..collector import collector_paused
from ..errors import unknown_name
from ..files import atomic_path
from ..io.writers import write_csv, write_trees
from ..progress import Progress
from ..results.posterior import Posterior
from . import estimates
from .labels import taxon_groups
from .landmarks import find_landmarks
from .tables import result_tables, tree_annotations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("pdf", "svg", "png")
_DOTS_PER_INCH = 200
# A figure of many factors or tips gets a lower resolution, to limit memory and the page's size.
_MOST_PIXELS = 5_000_000


def checked_formats(names: Sequence[str]) -> tuple[str, ...]:
    """The figures' formats, once each."""
    for name in names:
        if name not in FORMATS:
            raise unknown_name("figure format", name, FORMATS)
    return tuple(dict.fromkeys(names))


def write_outputs(
    fit: Posterior,
    folder: str | os.PathLike[str],
    *,
    report: bool = True,
    formats: Sequence[str] = ("pdf", "png"),
    progress: Progress | None = None,
) -> list[Path]:
    """Write a fit's tables, `tree.nex`, the figures and `report.html`, and return their paths.

    Args:
        fit: The fit, with any labels and groups in its settings.
        folder: Where to write. It is made if need be; files of the same names are replaced.
        report: False skips the figures and the page, and never imports Matplotlib.
        formats: The figures' formats: any of "pdf", "svg" and "png".
        progress: Where to show progress.
    """
    formats = checked_formats(formats)
    progress = progress or Progress()
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)

    progress.stage("Writing the tables")
    written = []
    for name, table in result_tables(fit):
        written.append(folder / name)
        write_csv(written[-1], table)
    written.append(folder / "tree.nex")
    write_trees(written[-1], fit.data.tree, tree_annotations(fit, taxon_groups(fit)))
    progress.advance()
    if report:
        written += _write_report(fit, folder, [p.name for p in written], formats, progress)
    return written


@collector_paused()
def _write_report(
    fit: Posterior, folder: Path, tables: list[str], formats: Sequence[str], progress: Progress
) -> list[Path]:
    from .page import Picture, render_page

    plots, pictures, written = _plots(fit), {}, []
    progress.stage("Drawing the figures", len(plots))
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing from")
        for name, plot in plots.items():
            figure = plot()
            images = {kind: _image(figure, kind) for kind in dict.fromkeys([*formats, "png"])}
            pictures[name] = Picture(images["png"], *figure.get_size_inches())
            for kind in formats:
                written.append(_write(folder / "figures" / f"{name}.{kind}", images[kind]))
            progress.advance()
    # A missing glyph warns once for each character and format. The page says it once.
    others = [w for w in caught if not str(w.message).startswith("Glyph ")]
    for w in others:
        warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
    page = render_page(fit, pictures, tables, lacks_glyphs=others != caught)
    return [*written, _write(folder / "report.html", page.encode("utf-8", "replace"))]


def _plots(fit: Posterior) -> dict[str, partial[Figure]]:
    from . import figures

    names = ["loadings", "tree", "factors", "shares", "traces"]
    if find_landmarks(fit.data) is not None:
        names.append("shape")
    if estimates.has_process(fit):
        names.append("process")
    plots = {name: partial(getattr(figures, f"plot_{name}"), fit) for name in names}
    if (selection := fit.selection) is not None:
        plots["selection"] = partial(figures.plot_selection, selection.scores, selection.table)
    return plots


def _image(figure: Figure, kind: str) -> bytes:
    """The figure's file. It holds no date, so that the same fit gives the same bytes."""
    area = figure.get_figwidth() * figure.get_figheight()
    dpi = min(_DOTS_PER_INCH, int((_MOST_PIXELS / area) ** 0.5))
    options: dict[str, dict[str, Any]] = {
        "pdf": {"metadata": {"CreationDate": None}},
        "svg": {"metadata": {"Date": None}},
        "png": {"dpi": dpi, "pil_kwargs": {"compress_level": 3}},
    }
    image = BytesIO()
    figure.savefig(image, format=kind, **options[kind])
    return image.getvalue()


def _write(path: Path, content: bytes) -> Path:
    path.parent.mkdir(exist_ok=True)
    with atomic_path(path) as partial_path:
        partial_path.write_bytes(content)
    return path
