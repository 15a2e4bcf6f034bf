"""`pystanpfa fit` and `pystanpfa report`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..options import FIGURES, FITTING, OUTPUT, READING
from ..progress import Progress
from .console import DONE, NOT_CONVERGED, show_notes
from .flags import Factors, Flags, Out, Traits, TreeFile, offers
from .folder import OutputFolder
from .keywords import executor_from, fit_keywords, input_files, load_data, misplaced, named_files
from .results import POSTERIOR, display_from, finish, show_result, write_outputs

_CURE = "Repeat that command to finish it, add --overwrite to drop it, or use another folder."


@offers(READING, *FITTING, FIGURES, OUTPUT)
def fit(*, traits: Traits, tree: TreeFile, factors: Factors, out: Out, flags: Flags) -> int:
    """Fit a model with K factors, and write the posterior, tables, figures and a report."""
    inputs = (traits, tree, *input_files(flags))
    with OutputFolder(out, overwrite="overwrite" in flags, inputs=inputs) as folder:
        data = load_data(traits, tree, flags)
        from ..analysis import fit_model, model_and_settings
        from ..execution import Store
        from ..selection.fingerprint import describe_fit
        from ..storage.run_record import RunRecord

        model, settings = model_and_settings(data, factors, **fit_keywords(flags, data))
        display = display_from(flags, data)
        is_pooled = len(data.trees) > 1 and model.trees == "pooled"
        if "scheduler" in flags and not is_pooled:
            raise misplaced("scheduler", "a pooled sample of trees")
        show_notes(data.notes)
        # Only the fits to pooled trees can be resumed, but no fit may drop another's work unasked.
        record, store = RunRecord(folder.work, folder.path, _CURE), None
        if is_pooled or (record.exists() and not folder.overwrite):
            run = describe_fit(data, [model], settings)
            seed = folder.claim_work(record, lambda x: run | {"seed": x}, flags, settings.seed)
            settings, store = replace(settings, seed=seed), Store(folder.work)
        with executor_from(flags) as executor, Progress("quiet" not in flags) as progress:
            result = fit_model(data, model, settings, progress, executor=executor, store=store)
        return finish(result.with_settings(files=named_files(flags)), folder, flags, display)


@offers(OUTPUT, FIGURES, without=("overwrite", "no_report"))
def report(
    *,
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help=f"A folder that holds {POSTERIOR}.")
    ],
    flags: Flags,
) -> int:
    """Make the tables, figures and report again from posterior.nc."""
    from ..fits import read_fit

    saved = folder if folder.is_file() else folder / POSTERIOR
    if not saved.is_file():
        raise InputError(
            f"there is no {saved}. Name a folder that `pystanpfa fit` or `pystanpfa run` wrote. "
            "For CmdStan's CSV files, use `pystanpfa from-cmdstan`."
        )
    with OutputFolder(saved.parent, resume=True, inputs=input_files(flags)) as held:
        result = read_fit(saved)
        display = result.settings.get("display", {}) | display_from(flags, result.data)
        result = result.with_settings(display=display)
        write_outputs(result, held, flags)
        show_result(result, held)
    return DONE if result.converged else NOT_CONVERGED
