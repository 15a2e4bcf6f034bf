"""What a command does with a finished fit: save it, write it out, and sum it up."""

from collections.abc import Callable, Mapping
from pathlib import Path
from textwrap import wrap
from typing import Any

from ..analysis import checked
from ..base.progress import Progress
from ..base.prose import counted
from ..data import Data
from ..errors import InputError, unknown_name
from ..fits import Fit
from ..options.spelling import in_shell
from ..report import outputs, phylogeny, statements
from ..report.command import TABLE_OPTIONS
from ..report.covariates import covariate_statements, individuals_statement
from ..report.estimates import n_trees_used, worst_diagnostics
from ..report.factor_summary import advised_command
from ..report.files import IMPUTATIONS
from ..report.labels import read_display
from ..report.phrases import estimate_texts, plain_levels_notes
from ..results.checks import CHECK_KINDS
from ..results.estimates import PROB
from ..results.rotation import ROTATIONS
from ..results.rotation_methods import nothing_to_rotate
from .console import DONE, NOT_CONVERGED, aligned, say, show, show_notes
from .flags import Flags
from .folder import POSTERIOR, OutputFolder
from .summary import paragraphs

_MOST_EFFECTS = 12


def figure_formats(flags: Flags) -> tuple[str, ...]:
    names = ",".join(flags.get("figure_format", ["pdf", "png"])).split(",")
    return outputs.checked_formats(names)


def table_options(flags: Flags) -> dict[str, Any]:
    """The flags that shape the tables. A fit keeps them, so that `report` writes the same again."""
    return {name: flags[name] for name in ("prob", "imputations") if name in flags}


def display_from(flags: Flags, data: Data) -> dict[str, Any]:
    """The labels and groups as JSON values. Call it before sampling, to refuse bad flags."""
    figure_formats(flags)
    outputs.check_table_options(flags.get("prob", PROB), flags.get("imputations"))
    if flags.get("rotate", "svd") not in ROTATIONS:
        raise unknown_name("rotation", flags["rotate"], ROTATIONS)
    labels, groups = (str(flags[name]) if name in flags else None for name in ("labels", "groups"))
    return read_display(data, labels, groups)


def rotated(fit: Fit, how: str, flags: Flags) -> Fit:
    """The fit under this rotation, with the warnings that this version gives."""
    with Progress("quiet" not in flags and how != fit.rotation) as progress:
        progress.stage(f"Rotating the draws ({how})")
        fit = fit._rotated(how)
    show_notes(filter(None, [nothing_to_rotate(fit._record, how)]))
    return fit


def report_command(folder: Path) -> str:
    """The command that writes a folder's other files from its draws."""
    return in_shell(["pystanpfa", "report", str(folder)]) or "pystanpfa report DIR"


def finish(
    fit: Fit,
    folder: OutputFolder,
    flags: Flags,
    display: Mapping[str, Any],
    write_more: Callable[[Path], object] | None = None,
    *,
    keep_work: bool = False,
) -> int:
    """Write a fit to its folder, print its summary, and return the exit status.

    Args:
        display: What `display_from` returned.
        write_more: Writes any further files, into the folder that it is given.
        keep_work: Whether the parts from which the fit could be resumed are to stay.
    """
    if table_options(flags) != fit.settings.get(TABLE_OPTIONS, {}):
        fit = fit.with_settings(**{TABLE_OPTIONS: table_options(flags)})
    try:
        fit = rotated(fit, flags.get("rotate", "svd"), flags)
    except (InputError, MemoryError) as error:
        # `run` and `from-cmdstan` learn only now that the model forbids it. The fit must be kept.
        say(f"warning: the fit is written unrotated: {str(error) or 'memory ran out.'}")
    except KeyboardInterrupt:
        with folder.publishing() as stage:
            fit.with_settings(display=dict(display)).save(stage / POSTERIOR)
        say(f"note: the fit is saved unrotated. `{report_command(folder.path)}` writes the rest.")
        raise
    # Only now can the command in the checks' warning name the files of a mask or of labels.
    fit = checked(fit.with_settings(display=dict(display)))
    # The draws are saved first, because `report` can make every other file from them.
    with folder.publishing() as stage:
        fit.save(stage / POSTERIOR)
        if write_more:
            write_more(stage)
    if not keep_work:
        folder.discard_work()
    try:
        write_outputs(fit, folder, flags)
    except (InputError, OSError, MemoryError, KeyboardInterrupt):
        say(f"note: the fit is saved. `{report_command(folder.path)}` writes the other files.")
        raise
    return show_result(fit, folder)


def write_outputs(fit: Fit, folder: OutputFolder, flags: Flags) -> None:
    report = "no_report" not in flags
    formats = figure_formats(flags)
    tables = table_options(fit.settings.get(TABLE_OPTIONS, {}))
    with folder.publishing() as stage, Progress("quiet" not in flags) as progress:
        outputs.write_outputs(
            fit, stage, report=report, formats=formats, progress=progress, **tables
        )
    # Tables of two sets would not be independent draws.
    folder.withdraw_others(IMPUTATIONS)


def show_result(fit: Fit, folder: OutputFolder) -> int:
    """Print a summary of the fit, and return the exit status."""
    data = fit.data
    sizes = fit.draws["posterior"].sizes
    show(
        f"{counted(data.n_taxa, 'taxon', 'taxa')}, {counted(data.n_traits, 'trait')}, "
        f"{statements.heading(fit)}; "
        f"{counted(sizes['chain'], 'chain')} of {counted(sizes['draw'], 'draw')} "
        f"({fit.settings['sampler']}, seed {fit.seed})"
    )
    findings = fit._record.findings
    # If the model does not suit the data, that must be read before any of its numbers.
    show_notes([each.text for each in findings if each.kind in CHECK_KINDS], "warning")
    show(_verdict(fit))
    for paragraph in paragraphs(fit):
        show(f"\n{paragraph}")
    show()
    for text in filter(None, [*covariate_statements(fit)[:1], individuals_statement(fit)]):
        show(text)
    if 0 < len(data.design.names) * data.n_traits <= _MOST_EFFECTS:
        show(f"{_effects_table(fit)}\n")
    if fit.process_statement:
        show(fit.process_statement)
    if data.sequences:
        show(phylogeny.statement(fit))
    elif len(data.trees) > 1 and fit.model.trees == "pooled":
        n_used = n_trees_used(fit)
        show(f"{n_used:,} of the {len(data.trees):,} trees were used, and their draws pooled.")
    elif len(data.trees) > 1:
        show(f"{len(data.trees):,} trees, joint; {fit.effective_trees:.1f} in effect.")
    names = dict.fromkeys("".join(name.partition("/")[:2]) for name in folder.written)
    lines = wrap(", ".join(names), 90, break_long_words=False, break_on_hyphens=False)
    show("\n  ".join([f"Wrote to {folder.path}:", *lines]))
    show_notes(plain_levels_notes(data))
    show_notes([each.text for each in findings if each.kind not in CHECK_KINDS], "warning")
    if not fit.model.prior.shrinks and (command := advised_command(fit)):
        say(f"To tell the factors apart, try: {command}")
    return DONE if fit.converged else NOT_CONVERGED


def _verdict(fit: Fit) -> str:
    rhat, ess = worst_diagnostics(fit)
    figures = f"largest R-hat {rhat:.3f}, least ESS {ess:,.0f}"
    if fit.converged:
        return f"Converged: {figures}."
    return f"NOT CONVERGED: {figures}. Do not rely on these numbers; see the warnings."


def _effects_table(fit: Fit) -> str:
    rows = [("covariate", "trait", "effect (95%)")]
    for row in fit.coefficients().to_dict("records"):
        effect = "{} ({})".format(*estimate_texts(row["mean"], row["lower"], row["upper"]))
        rows.append((row["covariate"], row["trait"], effect.replace("\N{MINUS SIGN}", "-")))
    return aligned(rows, text_columns=(0, 1, 2))
