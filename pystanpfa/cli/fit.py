"""`pystanpfa fit` and `pystanpfa report`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from ..progress import Progress
from .console import DONE, NOT_CONVERGED, show_notes
from .flags import refuse_flags
from .folder import OutputFolder
from .options import (
    Factors,
    FigureFlags,
    ModelFlags,
    Out,
    OutputFlags,
    Quiet,
    ReadingFlags,
    SamplerFlags,
    Traits,
    TreeFile,
    named_files,
)
from .results import POSTERIOR, finish, show_result, write_outputs

if TYPE_CHECKING:
    from ..data import Data
    from ..execution import Store
    from ..inference.settings import Settings
    from ..model import Model


def fit(
    *,
    traits: Traits,
    tree: TreeFile,
    factors: Factors,
    out: Out,
    reading: ReadingFlags,
    modelling: ModelFlags,
    sampling: SamplerFlags,
    figures: FigureFlags,
    output: OutputFlags,
) -> int:
    """Fit a model with K factors, and write the posterior, tables, figures and a report."""
    settings = sampling.settings()
    inputs = (traits, tree, modelling.mask, figures.labels, figures.groups)
    with OutputFolder(out, overwrite=output.overwrite, inputs=inputs) as folder:
        data = reading.load(traits, tree)
        model = modelling.model(factors, data, sampling.program)
        display = figures.display(data)
        if not _is_pooled(data, model):
            refuse_flags(sampling, ["scheduler"], "a pooled sample of trees")
        show_notes(data.notes)
        settings, store = _resumed(folder, data, model, settings, sampling.seed)
        from ..analysis import fit_model

        with sampling.executor() as executor, Progress(not output.quiet) as progress:
            result = fit_model(data, model, settings, progress, executor=executor, store=store)
        result = result.with_settings(files=named_files(modelling, sampling))
        return finish(result, folder, figures, output, display)


def _is_pooled(data: "Data", model: "Model") -> bool:
    return len(data.trees) > 1 and model.trees == "pooled"


def _resumed(
    folder: OutputFolder, data: "Data", model: "Model", settings: "Settings", seed: int | None
) -> "tuple[Settings, Store | None]":
    """Where the fits of pooled trees are kept, and the settings with which to go on."""
    from ..execution import Store
    from ..selection.fingerprint import describe_fit
    from ..storage.run_record import RunRecord

    cure = "Repeat that command to finish it, add --overwrite to drop it, or use another folder."
    record = RunRecord(folder.work, folder.path, cure)
    if not _is_pooled(data, model) and (folder.overwrite or not record.exists()):
        return settings, None
    try:
        earlier = record.seed if seed is None else None
        resumed = settings if earlier is None else replace(settings, seed=earlier)
        show_notes(record.claim(describe_fit(data, [model], resumed)))
        return resumed, Store(folder.work)
    except InputError:
        if not folder.overwrite:
            raise
    folder.discard_work()
    record.claim(describe_fit(data, [model], settings))
    return settings, Store(folder.work)


def report(
    *,
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help=f"A folder that holds {POSTERIOR}.")
    ],
    figures: FigureFlags,
    quiet: Quiet = False,
) -> int:
    """Make the tables, figures and report again from posterior.nc."""
    from ..fits import read_fit

    saved = folder if folder.is_file() else folder / POSTERIOR
    if not saved.is_file():
        raise InputError(
            f"there is no {saved}. Name a folder that `pystanpfa fit` or `pystanpfa run` wrote. "
            "For CmdStan's CSV files, use `pystanpfa from-cmdstan`."
        )
    inputs = (figures.labels, figures.groups)
    with OutputFolder(saved.parent, resume=True, inputs=inputs) as held:
        result = read_fit(saved)
        display = result.settings.get("display", {}) | figures.display(result.data)
        result = result.with_settings(display=display)
        write_outputs(result, held, figures, OutputFlags(quiet=quiet))
        show_result(result, held)
    return DONE if result.converged else NOT_CONVERGED
