"""`pystanpfa demo`."""

import os
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import unknown_name
from ..options import FIGURES, OUTPUT, SAMPLING
from ..progress import Progress
from .console import say, show, show_notes
from .flags import Flags, given, offers
from .folder import OutputFolder
from .keywords import fit_keywords
from .results import display_from, finish
from .simulate import TRAITS, TREE, write_simulation

if TYPE_CHECKING:
    from ..data import Data
    from ..fits import Fit
    from ..simulation import Simulation

# The number of factors and the flags of each demo. For the paper's data they are the paper's.
_MODELS: dict[str, tuple[int, Flags]] = {
    "simulated": (2, {}),
    "aquilegia": (2, {"liability_precision": 2}),
    "yeast": (5, {"prior": "shrinkage", "strength": 30, "spacing": 0.8}),
    "mammals": (5, {"constraint": "hybrid"}),
    "turtles": (3, {"prior": "shrinkage", "strength": 1000}),
    "birds": (3, {}),
    "avonet": (3, {}),
}
_SEED = 1
# Each trait's true loadings on size, and on the pace of life.
_BIRDS = {
    "body_mass": (1.0, 0.0),
    "wing_length": (0.9, 0.0),
    "tail_length": (0.7, 0.0),
    "leg_length": (0.8, 0.0),
    "beak_depth": (0.7, 0.0),
    "egg_mass": (0.9, -0.1),
    "song_pitch": (-0.7, 0.0),
    "lifespan": (0.5, -0.4),
    "clutch_size": (0.0, 0.6),
    "broods_a_year": (0.0, 0.4),
}


@offers(SAMPLING, FIGURES, OUTPUT, without=("init", "scheduler", "labels", "groups"))
def demo(
    *,
    name: Annotated[
        str,
        typer.Argument(
            metavar="[NAME]",
            help=f"One of {', '.join(_MODELS)}. All but the first are downloaded once.",
        ),
    ] = "simulated",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write. Default: pystanpfa-demo."),
    ] = None,
    flags: Flags,
) -> int:
    """Fit simulated data, or a public data set, and write the report."""
    if name not in _MODELS:
        raise unknown_name("demo", name, list(_MODELS))
    n_factors, model_flags = _MODELS[name]
    flags = {"seed": _SEED, **model_flags, **flags}
    out = out or _new_folder("overwrite" in flags)
    with OutputFolder(out, overwrite="overwrite" in flags) as folder:
        from .. import datasets
        from ..analysis import fit_model, model_and_settings

        drawn = None
        if name == "simulated":
            drawn = _imaginary_birds(flags["seed"])
            data = _as_read_from(out, drawn)
        else:
            files, data = datasets.fetch(name), datasets.load(name)
            flags |= given({"labels": files.labels, "groups": files.groups})
        model, settings = model_and_settings(data, n_factors, **fit_keywords(flags, data))
        display = display_from(flags, data)
        show_notes(data.notes)
        with Progress("quiet" not in flags) as progress:
            result = fit_model(data, model, settings, progress)
        write_more = partial(write_simulation, drawn) if drawn else None
        status = finish(result, folder, flags, display, write_more)
    if drawn:
        show(_against_truth(result, drawn))
    if "no_report" not in flags:
        show(f"Open {out / 'report.html'} in a browser.")
    return status


def _imaginary_birds(seed: int) -> "Simulation":
    from ..simulation import simulate

    say("Simulating 150 imaginary birds from two factors, with a tenth of the cells hidden.")
    loadings = list(zip(*_BIRDS.values(), strict=True))
    drawn = simulate(150, loadings=loadings, precision=10, missing=0.1, seed=seed)
    traits = (replace(t, name=name) for t, name in zip(drawn.data.traits, _BIRDS, strict=True))
    return replace(drawn, data=replace(drawn.data, traits=tuple(traits)))


def _as_read_from(out: Path, drawn: "Simulation") -> "Data":
    """The data as `fit` would read them from the demo's files, so that it gives the same draws."""
    from ..io.loader import load

    with TemporaryDirectory() as name:
        write_simulation(drawn, Path(name))
        data = load(Path(name, TRAITS), Path(name, TREE))
    paths = {"traits": str(out / TRAITS), "tree": str(out / TREE)}
    return replace(data, source={**data.source, **paths})


def _new_folder(overwrite: bool) -> Path:
    names = ("pystanpfa-demo" + (f"-{n}" if n > 1 else "") for n in count(1))
    return Path(next(name for name in names if overwrite or not os.path.lexists(name)))


def _against_truth(fit: "Fit", drawn: "Simulation") -> str:
    data, imputed = drawn.data, fit.impute()
    rows = imputed["taxon"].map(data.tree.tip_index).to_numpy(int)
    columns = imputed["trait"].map(data.trait_names.index).to_numpy(int)
    truth = drawn.complete[rows, columns]
    inside = ((imputed["lower"] <= truth) & (truth <= imputed["upper"])).sum()
    return f"{inside} of the {len(truth)} hidden cells lie inside their 95% intervals."
