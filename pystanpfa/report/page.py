"""The report: one HTML file that needs no network and runs no script."""

import base64
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from io import BytesIO
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ..base.collector import collector_paused
from ..base.files import atomic_path
from ..base.progress import Progress
from ..base.prose import counted
from ..results.estimates import PROB
from ..results.posterior import Posterior
from . import estimates, factor_summary, figures
from .captions import captions
from .figures.shape import find_landmarks
from .files import description_of
from .methods import version
from .sections import SECTIONS
from .statements import heading

_PIXELS_PER_INCH = 122
_DOTS_PER_INCH = 200
# A figure of many factors or tips gets a lower resolution, to limit memory and the page's size.
_MOST_PIXELS = 5_000_000


class Picture(NamedTuple):
    """A figure as the page holds it: a PNG within an address, and its width and height."""

    address: str
    pixels: list[int]


class Plot(NamedTuple):
    """A figure of the report, for the fits to which it applies."""

    name: str
    draw: Callable[[Posterior], Figure]
    applies: Callable[[Posterior], bool]


def _has_shape(fit: Posterior) -> bool:
    return estimates.has_factors(fit) and find_landmarks(fit.data) is not None


def _plot_selection(fit: Posterior) -> Figure:
    assert fit.selection is not None
    return figures.plot_selection(fit.selection.scores, fit.selection.table)


PLOTS = (
    Plot(
        "loadings",
        partial(figures.plot_loadings, scale=factor_summary.SCALE),
        estimates.has_factors,
    ),
    Plot("tree", figures.plot_tree, estimates.has_factors),
    Plot("factors", figures.plot_factors, estimates.has_factors),
    Plot("shares", figures.plot_shares, estimates.has_factors),
    Plot("traces", figures.plot_traces, estimates.has_factors),
    Plot("shape", figures.plot_shape, _has_shape),
    Plot("variance", figures.plot_variance, partial(estimates.has_parameter, name="own_sd")),
    Plot("correlations", figures.plot_correlations, estimates.leads_with_correlations),
    Plot("rates", figures.plot_rates, estimates.has_rates),
    Plot("coefficients", figures.plot_coefficients, estimates.has_covariates),
    Plot("process", figures.plot_process, estimates.has_process),
    Plot("selection", _plot_selection, estimates.has_selection),
)


@collector_paused()
def write_report(
    fit: Posterior,
    folder: Path,
    tables: list[str],
    formats: Sequence[str],
    progress: Progress,
    prob: float = PROB,
) -> None:
    """Draw the figures, and write each in these formats and all of them into `report.html`."""
    plots = _plots(fit)
    pictures = {}
    (folder / "figures").mkdir(exist_ok=True)
    progress.stage("Drawing the figures", len(plots))
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing from")
        for name, plot in plots.items():
            figure = plot(fit)
            images = {kind: _image(figure, kind) for kind in dict.fromkeys([*formats, "png"])}
            address = "data:image/png;base64," + base64.b64encode(images["png"]).decode()
            pixels = [round(inches * _PIXELS_PER_INCH) for inches in figure.get_size_inches()]
            pictures[name] = Picture(address, pixels)
            for kind in formats:
                _write(folder / "figures" / f"{name}.{kind}", images[kind])
            progress.advance()
    # A missing glyph warns once for each character and format. The page says it once.
    others = [w for w in caught if not str(w.message).startswith("Glyph ")]
    for w in others:
        warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
    page = render_page(fit, pictures, tables, lacks_glyphs=others != caught, prob=prob)
    _write(folder / "report.html", page.encode("utf-8", "replace"))


def _plots(fit: Posterior) -> dict[str, Callable[[Posterior], Figure]]:
    return {plot.name: plot.draw for plot in PLOTS if plot.applies(fit)}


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


def _write(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial_path:
        partial_path.write_bytes(content)


def render_page(
    fit: Posterior,
    pictures: Mapping[str, Picture],
    files: Sequence[str],
    lacks_glyphs: bool = False,
    prob: float = PROB,
) -> str:
    """The page's HTML. Every value is escaped, so names stay text."""
    templates = Environment(
        loader=PackageLoader("pystanpfa.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    shown = [section for section in SECTIONS if section.applies(fit)]
    return templates.get_template("report.html").render(
        subject=_subject(fit),
        converged=fit.converged,
        sections={section.name: section.content(fit) for section in shown},
        links={section.name: section.link(fit) for section in shown if section.link},
        pictures=pictures,
        captions=captions(fit),
        lacks_glyphs=lacks_glyphs,
        files={name: description_of(name) for name in ("posterior.nc", *files)},
        other_prob="" if prob == PROB else f"{100 * prob:.10g}%",
        version=version(fit),
    )


def _subject(fit: Posterior) -> str:
    data = fit.data
    counts = [
        counted(data.n_taxa, "taxon", "taxa"),
        counted(data.n_traits, "trait"),
        heading(fit),
    ]
    source = data.source.get("traits")
    return (f"{PurePath(source).name}: " if isinstance(source, str) else "") + ", ".join(counts)
