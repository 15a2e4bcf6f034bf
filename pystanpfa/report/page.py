"""The report: one HTML file that needs no network and runs no script."""

import base64
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from io import BytesIO
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ..base.collector import collector_paused
from ..base.files import atomic_path
from ..base.progress import Progress
from ..base.prose import counted, joined
from ..errors import warnings_among
from ..inference.pilot.modes import RIVAL_GAP
from ..inference.verdict import MAX_CLADE_SPREAD, MAX_RHAT, MIN_ESS
from ..results.posterior import Posterior
from . import covariates, estimates, factor_summary, figures, page_tables, phylogeny
from .captions import captions
from .citations import cited_in
from .command import repeat_code, repeat_command
from .figures.shape import find_landmarks
from .labels import trait_labels
from .methods import methods_text, version
from .phrases import fixed, number, percent, plain_levels_notes, tree_name
from .statements import own_evolution

_STRONGEST = 5
_PIXELS_PER_INCH = 122
_DOTS_PER_INCH = 200
# A figure of many factors or tips gets a lower resolution, to limit memory and the page's size.
_MOST_PIXELS = 5_000_000
_FILES = {
    "posterior.nc": "The draws, with the data, the tree and the settings. Opens in ArviZ.",
    "loadings.csv": "The raw loadings, on the traits as modelled, with their diagnostics.",
    "loadings_scaled.csv": "The loadings times the factor's sd, over the trait's sd, and both.",
    "factors.csv": "Each taxon's factors.",
    "identification.csv": "How well each factor is identified, and whether it is in effect.",
    "imputed.csv": "The missing cells, in your own units, with 95% predictive intervals.",
    "level_probabilities.csv": "Each level's probability, for the missing discrete cells.",
    "variance_shares.csv": "Each factor's shares of variance, and how each trait's splits.",
    "correlations.csv": "The evolutionary correlation of each pair of traits.",
    "coefficients.csv": "Each covariate's effect on each trait, in your own units.",
    "covariate_shares.csv": "Each covariate's share of the variance of all traits.",
    "factor_effects.csv": "Each covariate's effect along each factor.",
    "repeatability.csv": "The share of each trait's variance that lies between taxa.",
    "within_correlations.csv": "The correlation of each pair of traits within taxa.",
    "imputed_individuals.csv": "The individuals' missing cells, by their lines in the table.",
    "summary.csv": "Every sampled parameter, with its diagnostics.",
    "checks.csv": "Each check of the model against the data, and whether it passed.",
    "cutpoints.csv": "The ordinal traits' cut points.",
    "thresholds.csv": "The threshold of each level of the categorical columns.",
    "process.csv": "The process's parameter beside its prior.",
    "tree_weights.csv": "Each tree's share of the draws.",
    "clades.csv": "Each clade's support, with and without the traits.",
    "trees.nex": "The sampled trees, one for each draw.",
    "modes.csv": "The modes that the search before sampling found.",
    "selection.csv": "Each candidate's score in each fold.",
    "selection_summary.csv": "Each candidate's mean score, and its difference from the best.",
    "tree.nex": "The tree with the factors at every node, for FigTree and treeio.",
}


class Picture(NamedTuple):
    """A figure as the page holds it: a PNG within an address, and its width and height."""

    address: str
    pixels: list[int]


@collector_paused()
def write_report(
    fit: Posterior, folder: Path, tables: list[str], formats: Sequence[str], progress: Progress
) -> None:
    """Draw the figures, and write each in these formats and all of them into `report.html`."""
    plots, pictures = _plots(fit), {}
    (folder / "figures").mkdir(exist_ok=True)
    progress.stage("Drawing the figures", len(plots))
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing from")
        for name, plot in plots.items():
            figure = plot()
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
    page = render_page(fit, pictures, tables, lacks_glyphs=others != caught)
    _write(folder / "report.html", page.encode("utf-8", "replace"))


def _plots(fit: Posterior) -> dict[str, partial[Figure]]:
    names = ["loadings", "tree", "factors", "shares", "traces"] if fit.model.n_factors else []
    if names and find_landmarks(fit.data) is not None:
        names.append("shape")
    if fit.model.mixed:
        names.append("variance")
    if fit.data.covariates:
        names.append("coefficients")
    if estimates.has_process(fit):
        names.append("process")
    plots = {name: partial(getattr(figures, f"plot_{name}"), fit) for name in names}
    if "loadings" in plots:
        plots["loadings"] = partial(plots["loadings"], scale=factor_summary.SCALE)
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


def _write(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial_path:
        partial_path.write_bytes(content)


def render_page(
    fit: Posterior,
    pictures: Mapping[str, Picture],
    files: Sequence[str],
    lacks_glyphs: bool = False,
) -> str:
    """The page's HTML. Every value is escaped, so names stay text."""
    templates = Environment(
        loader=PackageLoader("pystanpfa.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    methods = methods_text(fit)
    names = (
        "shares",
        "variance",
        "loadings",
        "correlations",
        "cutpoints",
        "process",
        "trees",
        "modes",
    )
    return templates.get_template("report.html").render(
        subject=_subject(fit),
        verdict=_verdict(fit),
        in_effect=factor_summary.in_effect(fit),
        rotation=factor_summary.rotation(fit),
        terms=[factor_summary.LOADINGS, factor_summary.HERITABLE, factor_summary.AGREEMENT],
        factors=_factors(fit),
        own_evolution=own_evolution(fit),
        covariates=covariates.covariate_statements(fit),
        individuals=covariates.individuals_statement(fit),
        process=fit.process_statement,
        trees=_trees(fit),
        phylogeny=phylogeny.statement(fit),
        pictures=pictures,
        captions=captions(fit),
        lacks_glyphs=lacks_glyphs,
        tables={
            name: getattr(page_tables, name)(fit)
            for name in (*names, "thresholds", "selection", "traits")
        }
        | covariates.tables(fit)
        | phylogeny.tables(fit),
        selection=fit.selection,
        has_config="run" in fit.settings,
        plain_levels=fit.data.has_plain_levels,
        reading=_reading(fit),
        methods=methods,
        references=cited_in(methods),
        command=repeat_command(fit),
        code=repeat_code(fit),
        program=fit.program,
        files={name: _FILES[name] for name in ("posterior.nc", *files)},
        version=version(fit),
    )


def _subject(fit: Posterior) -> str:
    data = fit.data
    counts = [
        counted(data.n_taxa, "taxon", "taxa"),
        counted(data.n_traits, "trait"),
        counted(fit.model.n_factors, "factor") + " in the mixed model" * bool(fit.model.mixed),
    ]
    source = data.source.get("traits")
    return (f"{PurePath(source).name}: " if isinstance(source, str) else "") + ", ".join(counts)


def _verdict(fit: Posterior) -> dict[str, Any]:
    rhat, ess = estimates.worst_diagnostics(fit)
    n_chains, n_draws = estimates.draws(fit, "precision").shape[:2]
    facts = {
        "Largest R-hat": (fixed(rhat, 3), f"at most {MAX_RHAT} is good"),
        "Least effective sample size": (fixed(ess, 0), f"at least {MIN_ESS} is good"),
        "Draws": (f"{n_chains * n_draws:,}", f"in {counted(n_chains, 'chain')}"),
    }
    if fit.settings["sampler"] != "gibbs":
        facts["Divergences"] = (f"{estimates.divergences(fit).sum():,}", "there should be none")
    if fit.data.sequences:
        spread = fixed(fit.clades()["spread"].max(), 3)
        facts["Largest spread of a clade"] = (spread, f"at most {MAX_CLADE_SPREAD} is good")
    warned = [(finding.words, finding.command) for finding in fit._record.findings]
    warned += [(text, None) for text in warnings_among(fit.data.notes)]
    if fit.selection is not None and not fit.selection.table["converged"].all():
        text = "Some cross-validation fits did not converge, so the choice may be wrong."
        warned.append((text, None))
    if not fit.converged:
        state, headline = "bad", "This fit did not converge. Do not trust what follows."
    elif warned:
        state, headline = "mixed", "This fit converged, but read these warnings before using it."
    else:
        state, headline = "good", "This fit converged, with no warnings."
    return {
        "state": state,
        "headline": headline,
        "facts": facts,
        "warnings": [(text[:1].upper() + text[1:], command) for text, command in warned],
        "shrinkage": factor_summary.advised_command(fit),
        "runner_up": _runner_up(fit),
    }


def _runner_up(fit: Posterior) -> str:
    if len(fit.modes) < 2:
        return ""
    mode = fit.modes.iloc[1]
    shares = joined([percent(mode[f"rate_share_{k}"]) for k in estimates.all_factors(fit)])
    weight = "too far below to matter"
    if mode["below_best"] <= RIVAL_GAP:
        weight = "close enough to be a rival, so rely on what the two have in common"
    return (
        f"The search found {len(fit.modes)} modes, and the chains started in the best. The "
        f"runner-up, whose factors have {shares} of the rate, is {mode['below_best']:.1f} log "
        f"units lower: {weight}."
    )


def _factors(fit: Posterior) -> list[dict[str, Any]]:
    """Each factor's share, and the traits that most clearly rise and fall with it."""
    names, clear = trait_labels(fit).names, estimates.clear_loadings(fit, "raw")
    strength = estimates.loadings(fit, factor_summary.SCALE)["mean"]
    heritable, total = (estimates.shares(fit, name) for name in ("heritable", "total"))
    identification, mixing = fit.identification(), factor_summary.mixing(fit)
    cards = []
    for k, row in enumerate(strength):
        order = np.argsort(-np.abs(row), kind="stable")
        sides = {}
        for side, sign in (("Higher", 1), ("Lower", -1)):
            members = [j for j in order if clear[k, j] and sign * row[j] > 0]
            sides[side] = {
                "traits": [
                    (names[j], fixed(row[j]), min(abs(row[j]), 1)) for j in members[:_STRONGEST]
                ],
                "more": max(len(members) - _STRONGEST, 0),
            }
        cards.append(
            {
                "number": k + 1,
                "total": page_tables.share_cell(total, k),
                "heritable": percent(heritable["mean"][k]),
                "in_effect": bool(identification["in_effect"].iloc[k]),
                "agreement": fixed(identification["agreement"].iloc[k]),
                "mixes_with": mixing[k],
                "sides": sides,
            }
        )
    return cards


def _trees(fit: Posterior) -> str:
    data = fit.data
    if len(data.trees) == 1 or data.sequences:
        return ""
    n_used = estimates.n_trees_used(fit)
    which = "All" if n_used == len(data.trees) else f"{n_used:,} of them, evenly spread,"
    used = f"{which} were fitted alone and pooled, so the traits do not reweight them."
    if fit.model.trees == "joint":
        used = (
            "The traits were allowed to weigh them, and the effective number of trees is "
            f"{number(fit.effective_trees)}."
        )
    return (
        f"The sample has {len(data.trees):,} trees. {used} Figures and tree.nex use "
        f"{tree_name(data)}{', the first of them' * bool(data.tree.name)}."
    )


def _reading(fit: Posterior) -> dict[str, Any]:
    data = fit.data
    n_missing = int((~data.observed).sum())
    missing = f"{n_missing:,} ({percent(n_missing / data.observed.size)})" if n_missing else "none"
    trees = data.source.get("tree")
    facts = {
        "Traits": data.source.get("traits"),
        "Tree": ", ".join(trees) if isinstance(trees, list | tuple) else trees,
        "Taxa": f"{data.n_taxa:,} of the tree's {data.source_trees[0].n_tips:,} tips",
        "Missing cells": missing,
        "Tree height": f"{number(data.tree.height, 4)} in its own units; 1 in the model",
    }
    if data.sequences:
        file = data.source.get("sequences")
        facts |= {"Sequences": isinstance(file, str) and file, "Taxa": f"{data.n_taxa:,}"}
        facts["Tree height"] = (
            f"{number(data.tree.height, 4)} substitutions per site; 1 in the model"
        )
    notes = [*data.notes, *plain_levels_notes(data)]
    return {"facts": {name: text for name, text in facts.items() if text}, "notes": notes}
