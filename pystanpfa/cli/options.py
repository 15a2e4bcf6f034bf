"""The flags that commands share, and how they become Data, Model and Settings.

A flag that was not given is None or False, so that defaults live in the library alone. The
library is imported late, to keep `--help` quick.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, unknown_name
from .flags import flag, given, numbers, refuse_flags

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from ..data import Data
    from ..inference.settings import Settings
    from ..model import Model, Prior, Process

Traits = Annotated[
    Path, typer.Argument(metavar="TRAITS", help="The table of traits: CSV, TSV, xlsx or Nexus.")
]
TreeFile = Annotated[
    Path, typer.Argument(metavar="TREE", help="One tree or a sample of trees: Newick or Nexus.")
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]
Factors = Annotated[int, typer.Option("--factors", metavar="K", help="The number of factors.")]

FIGURE_FORMATS = ("pdf", "svg", "png")

_READ, _PRIOR, _PROCESS = "Reading the data", "Priors and constraints", "Processes and trees"
_SAMPLE, _STAN, _OUTPUT = "Sampling", "A Stan program of your own", "Output"

Overwrite = Annotated[
    bool, flag(_OUTPUT, "", "Replace an earlier result in the folder.", "--overwrite")
]
Quiet = Annotated[bool, flag(_OUTPUT, "", "Show no progress. Notes still appear.", "--quiet")]
Seed = Annotated[
    int | None, flag(_SAMPLE, "N", "The same seed gives the same numbers.", default="a fresh one")
]


@dataclass(frozen=True)
class ReadingFlags:
    """The keywords of `load`."""

    columns: Annotated[
        list[str] | None, flag(_READ, "NAMES", "The traits to use.", default="all numeric columns")
    ] = None
    exclude: Annotated[list[str] | None, flag(_READ, "NAMES", "Columns to leave out.")] = None
    binary: Annotated[list[str] | None, flag(_READ, "NAMES", "Traits with two levels.")] = None
    ordinal: Annotated[
        list[str] | None,
        flag(_READ, "NAMES", 'Traits with ordered levels. Order words as "size=S<M<L".'),
    ] = None
    categorical: Annotated[
        list[str] | None, flag(_READ, "NAMES", "Columns to expand to one binary trait a level.")
    ] = None
    log: Annotated[list[str] | None, flag(_READ, "NAMES", "Traits to take the log of, or all.")] = (
        None
    )
    na: Annotated[
        list[str] | None, flag(_READ, "TEXT", "One more way to write a missing cell. Repeatable.")
    ] = None
    not_na: Annotated[
        list[str] | None, flag(_READ, "TEXT", "A value such as -999 that is real. Repeatable.")
    ] = None
    standardize: Annotated[
        str | None, flag(_READ, "HOW", "each, center, largest or none.", default="each")
    ] = None
    taxon_column: Annotated[
        str | None, flag(_READ, "NAME", "The column of taxa.", default="found from the tree")
    ] = None
    sheet: Annotated[str | None, flag(_READ, "NAME", "The sheet of an xlsx file.")] = None
    decimal: Annotated[
        str | None,
        flag(
            _READ, "MARK", "The decimal mark: a point or a comma.", default="found from the table"
        ),
    ] = None
    encoding: Annotated[
        str | None, flag(_READ, "NAME", "The files' encoding.", default="found from the files")
    ] = None
    burn_in: Annotated[
        float | None, flag(_READ, "N", "Trees to skip: a count, or a share below 1.", default="0")
    ] = None
    thin: Annotated[int | None, flag(_READ, "N", "Keep every Nth tree.", default="1")] = None
    use_tree: Annotated[
        str | None, flag(_READ, "NAME", "Use one tree of the file, by name or number.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The keywords that were given."""
        return given(**asdict(self))

    def load(self, traits: Path, tree: Path) -> "Data":
        """The data. Their warnings are among their notes."""
        from ..io.loader import load_quietly

        return load_quietly(traits, tree, **self.keywords())


_INDEPENDENT_ONLY = ("loadings_sd", "hybrid_trait")
_SHRINKAGE_ONLY = ("strength", "spacing", "no_ordering", "shapes", "rates", "stiefel")
_PROCESS_FLAGS = {
    "bm": {},
    "ou": {
        "per_factor": "per_factor",
        "median_half_life": "median_half_life",
        "half_life_log_sd": "log_sd",
    },
    "eb": {"mean_decay": "mean_decay"},
    "lambda": {"lambda_a": "a", "lambda_b": "b"},
}


@dataclass(frozen=True)
class ModelFlags:
    """The fields of `Model`, but for the number of factors."""

    prior: Annotated[
        str | None, flag(_PRIOR, "NAME", "independent or shrinkage.", default="independent")
    ] = None
    constraint: Annotated[
        str | None,
        flag(_PRIOR, "NAME", "orthogonal, triangular, hybrid or mask.", default="orthogonal"),
    ] = None
    hybrid_trait: Annotated[
        str | None,
        flag(_PRIOR, "NAME", "The trait that loads on factor 1 alone.", default="the first"),
    ] = None
    mask: Annotated[
        Path | None, flag(_PRIOR, "FILE", "Factors by traits: 1 for a free loading, 0 for a zero.")
    ] = None
    loadings_sd: Annotated[
        float | None, flag(_PRIOR, "X", "Independent: each loading's prior sd.", default="1")
    ] = None
    strength: Annotated[
        float | None, flag(_PRIOR, "X", "Shrinkage: larger shrinks harder.", default="10")
    ] = None
    spacing: Annotated[
        float | None,
        flag(_PRIOR, "X", "Shrinkage: the largest ratio of a scale to the last.", default="0.9"),
    ] = None
    no_ordering: Annotated[
        bool, flag(_PRIOR, "", "Shrinkage: leave the scales unordered.", "--no-ordering")
    ] = False
    shapes: Annotated[
        str | None, flag(_PRIOR, "X,...", "Shrinkage: the multipliers' gamma shapes.")
    ] = None
    rates: Annotated[
        str | None, flag(_PRIOR, "X,...", "Shrinkage: the multipliers' gamma rates.", default="1")
    ] = None
    stiefel: Annotated[
        str | None, flag(_PRIOR, "MAP", "Shrinkage: split, polar or householder.", default="split")
    ] = None
    precision_shape: Annotated[
        float | None, flag(_PRIOR, "X", "The residual precisions' gamma shape.", default="1")
    ] = None
    precision_rate: Annotated[
        float | None, flag(_PRIOR, "X", "The residual precisions' gamma rate.", default="1")
    ] = None
    root_precision: Annotated[
        float | None, flag(_PRIOR, "X", "The factors' precision at the root.", default="0.001")
    ] = None
    liability_precision: Annotated[
        float | None, flag(_PRIOR, "X", "Discrete traits' residual precision.", default="1")
    ] = None
    cutpoint_sd: Annotated[
        float | None, flag(_PRIOR, "X", "Each ordinal cut point's prior sd.", default="3")
    ] = None
    process: Annotated[
        str | None, flag(_PROCESS, "NAME", "bm, ou, eb or lambda.", default="bm")
    ] = None
    per_factor: Annotated[
        bool, flag(_PROCESS, "", "ou: give each factor its own half-life.", "--per-factor")
    ] = False
    median_half_life: Annotated[
        float | None, flag(_PROCESS, "X", "ou: the prior's median, in tree heights.", default="1")
    ] = None
    half_life_log_sd: Annotated[
        float | None, flag(_PROCESS, "X", "ou: the prior's sd on the log scale.", default="2")
    ] = None
    mean_decay: Annotated[
        float | None, flag(_PROCESS, "X", "eb: the prior mean of the decay.", default="3")
    ] = None
    lambda_a: Annotated[
        float | None, flag(_PROCESS, "X", "lambda: a in its Beta(a, b) prior.", default="1")
    ] = None
    lambda_b: Annotated[
        float | None, flag(_PROCESS, "X", "lambda: b in its Beta(a, b) prior.", default="1")
    ] = None
    trees: Annotated[
        str | None, flag(_PROCESS, "HOW", "A sample of trees: pooled or joint.", default="pooled")
    ] = None
    rotation_invariant: Annotated[
        bool, flag(_STAN, "", "Rotations still leave your model unchanged.", "--rotation-invariant")
    ] = False

    def loadings_prior(self, data: "Data") -> "Prior":
        from ..model import PRIORS, Independent, Shrinkage
        from .side_files import read_mask

        if self.prior not in (None, *PRIORS):
            raise unknown_name("prior", self.prior, list(PRIORS))
        if self.prior != "shrinkage":
            refuse_flags(self, _SHRINKAGE_ONLY, "--prior shrinkage")
            mask = read_mask(self.mask, data) if self.mask else None
            options = given(constraint=self.constraint, sd=self.loadings_sd)
            return Independent(**options, trait=self.hybrid_trait, mask=mask)
        refuse_flags(self, _INDEPENDENT_ONLY, "--prior independent")
        if self.no_ordering and self.spacing is not None:
            raise InputError("--spacing orders the scales, and --no-ordering does not. Give one.")
        options = given(
            strength=self.strength,
            spacing=self.spacing,
            shapes=numbers("--shapes", self.shapes),
            rates=numbers("--rates", self.rates),
            stiefel=self.stiefel,
            constraint="mask" if self.mask else self.constraint,
        )
        return Shrinkage(**(options | {"spacing": None} if self.no_ordering else options))

    def factor_process(self, among: tuple[str, ...] = ()) -> "Process":
        """The process. The flags of those `among` which it is compared are let pass."""
        from ..model import PROCESSES

        chosen = self.process or "bm"
        if chosen not in PROCESSES:
            raise unknown_name("process", chosen, list(PROCESSES))
        for name, flags in _PROCESS_FLAGS.items():
            if name != chosen and name not in among:
                refuse_flags(self, list(flags), f"--process {name}")
        options = {key: getattr(self, name) for name, key in _PROCESS_FLAGS[chosen].items()}
        return PROCESSES[chosen](**given(**options))

    def model(
        self,
        n_factors: int,
        data: "Data",
        program: Path | None = None,
        *,
        among: tuple[str, ...] = (),
        check: bool = True,
    ) -> "Model":
        """The model, checked against the data. `program` is the user's own, if any."""
        from ..model import Gamma, Model

        if program is None:
            refuse_flags(self, ["rotation_invariant"], "--program")
        model = Model(
            n_factors,
            self.loadings_prior(data),
            self.factor_process(among),
            Gamma(**given(shape=self.precision_shape, rate=self.precision_rate)),
            rotation_invariant=program is None or self.rotation_invariant,
            **given(
                root_precision=self.root_precision,
                liability_precision=self.liability_precision,
                cutpoint_sd=self.cutpoint_sd,
                trees=self.trees,
            ),
        )
        if check:
            model.check(data)
        return model


@dataclass(frozen=True)
class SamplerFlags:
    """The fields of `Settings`, and where the fits run."""

    sampler: Annotated[
        str | None, flag(_SAMPLE, "NAME", "auto, nuts or gibbs.", default="auto")
    ] = None
    engine: Annotated[
        str | None, flag(_SAMPLE, "NAME", "For NUTS: embedded or cmdstan.", default="embedded")
    ] = None
    chains: Annotated[int | None, flag(_SAMPLE, "N", "The number of chains.", default="4")] = None
    draws: Annotated[
        int | None, flag(_SAMPLE, "N", "Exact draws per chain.", default="until converged")
    ] = None
    max_draws: Annotated[
        int | None, flag(_SAMPLE, "N", "Give up at this many draws per chain.")
    ] = None
    warmup: Annotated[int | None, flag(_SAMPLE, "N", "Warm-up draws per chain.")] = None
    target_accept: Annotated[
        float | None, flag(_SAMPLE, "X", "NUTS's acceptance rate. Raise it against divergences.")
    ] = None
    seed: Seed = None
    jobs: Annotated[int | None, flag(_SAMPLE, "N", "Cores to use.", default="all")] = None
    init: Annotated[
        Path | None, flag(_SAMPLE, "FILE", 'Starting values: JSON with "loadings" and "precision".')
    ] = None
    scheduler: Annotated[
        str | None, flag(_SAMPLE, "ADDRESS", "Run folds and pooled trees on this Dask scheduler.")
    ] = None
    program: Annotated[Path | None, flag(_STAN, "FILE", "Your Stan program.")] = None
    extra_data: Annotated[
        Path | None, flag(_STAN, "FILE", "JSON with the data that your program adds.")
    ] = None

    def settings(self) -> "Settings":
        from ..inference.settings import Settings, fresh_seed
        from .side_files import read_json, read_start

        if self.program is None:
            refuse_flags(self, ["extra_data"], "--program")
        return Settings(
            seed=fresh_seed() if self.seed is None else self.seed,
            **given(
                sampler=self.sampler,
                engine=self.engine,
                chains=self.chains,
                draws=self.draws,
                max_draws=self.max_draws,
                warmup=self.warmup,
                target_accept=self.target_accept,
                jobs=self.jobs,
                init=read_start(self.init) if self.init else None,
                program=self.program,
                extra_data=read_json(self.extra_data) if self.extra_data else None,
            ),
        )

    def executor(self) -> "AbstractContextManager[Executor | None]":
        """The Dask cluster that --scheduler names, or None for this machine."""
        if self.scheduler is None:
            return nullcontext()
        from ..execution import dask_executor

        return dask_executor(self.scheduler)


def named_files(modelling: ModelFlags, sampling: SamplerFlags) -> dict[str, str]:
    """The files whose values a fit holds, for the report to name in its command."""
    paths = given(mask=modelling.mask, init=sampling.init, extra_data=sampling.extra_data)
    return {name: str(path) for name, path in paths.items()}


@dataclass(frozen=True)
class FigureFlags:
    """What the figures show besides the fit."""

    labels: Annotated[
        str | None, flag(_OUTPUT, "FILE", "A table of labels and categories for the traits.")
    ] = None
    groups: Annotated[
        str | None,
        flag(_OUTPUT, "SOURCE", "Groups of taxa: a column of TRAITS, FILE or FILE:COLUMN."),
    ] = None
    figure_format: Annotated[
        list[str] | None,
        flag(_OUTPUT, "NAMES", "pdf, svg or png. Repeatable.", default="pdf and png"),
    ] = None

    @property
    def formats(self) -> tuple[str, ...]:
        names = [name for item in self.figure_format or ["pdf,png"] for name in item.split(",")]
        for name in set(names) - set(FIGURE_FORMATS):
            raise unknown_name("figure format", name, FIGURE_FORMATS)
        return tuple(dict.fromkeys(names))

    def display(self, data: "Data") -> dict[str, Any]:
        """The labels and groups as JSON values. Call it before sampling, to refuse bad ones."""
        from ..report.labels import read_display

        _ = self.formats
        return read_display(data, self.labels, self.groups)


@dataclass(frozen=True)
class OutputFlags:
    """What is written and shown."""

    overwrite: Overwrite = False
    no_report: Annotated[
        bool, flag(_OUTPUT, "", "Skip the page and the figures.", "--no-report")
    ] = False
    quiet: Quiet = False
