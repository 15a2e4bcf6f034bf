"""Checks on a user's Stan program and on CmdStan, made before any time goes into a fit.

The program is tried at one arbitrary point. That is enough to meet Stan's own errors, and to see
whether it does what the rest of a fit takes for granted.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arrays import Floats
from ...base.findings import CAUTION, OTHER_LIKELIHOOD, Finding
from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...errors import InputError, listed
from ...model import Draw, Model
from ...model.identification import Identification
from ...model.likelihood import Likelihood
from ..settings import Settings
from .coordinates import mode_at
from .data_block import StanData
from .engine import Point, StanOutput, usable
from .engines import open_engine
from .output import Decoder, as_sampled
from .programs import assemble, program_for
from .refusals import UnsupportedError
from .source import Program, data_block_words, stan_tokens
from .term_check import check_stan_code

# Data variables that show what a program was written for, and how to ask for that. Models first.
_WRITTEN_FOR = {
    "root_precision": (
        "the paper's model",
        "Leave out model= (--model), or start from a copy of mixed.stan",
    ),
    "noise_wishart_scale": (
        "shared noise",
        'Pass model="full" (--model full), or start from a copy of mixed.stan',
    ),
    "clade_rate_scale": (
        "rates that vary",
        'Pass model="full" (--model full), under which they vary unless the trees are joint, or '
        "start from the text that pystanpfa.stan_program gives for this fit",
    ),
    "own_scale": (
        "the mixed model",
        'Pass model="mixed" (--model mixed), or start from a copy of independent.stan',
    ),
    "multiplier_shape": ('the "shrinkage" prior', "Choose that prior (prior=, or --prior)"),
    "loadings_sd": (
        'the "independent" prior with a fixed sd',
        "Choose that prior and, under the mixed model, give its sd (--loadings-sd)",
    ),
    "is_free": (
        "the learned prior of the loadings",
        "Leave out the shrinkage prior and the loadings' sd, or give the program the loadings' "
        "lines from shrinkage.stan or independent.stan",
    ),
    "noise_floor": (
        "the half-Student-t prior of the noise",
        "Leave out precision_prior (--precision-shape, --precision-rate), and edit that prior in "
        "the program",
    ),
    "precision_shape": (
        "a gamma prior of the precisions",
        "Give precision_prior (--precision-shape, --precision-rate)",
    ),
}
_TOLERANCE = 1e-7


def preflight(
    data: Data, model: Model, settings: Settings, progress: Progress | None = None
) -> tuple[Finding, ...]:
    """Refuse a program or an engine that cannot run. Returns findings for the fit to carry."""
    if settings.engine == "cmdstan":
        from .cmdstan import build, find_cmdstan

        find_cmdstan()
    if model.trees == "pooled":
        data = data.with_tree(0)
    if settings.program is not None:
        return _Trial(data, model, settings, progress).findings()
    if model.further_terms:
        check_stan_code(data, model, settings, progress)
    elif settings.engine == "cmdstan":
        build(program_for(data, model), progress)
    return ()


def preflight_elsewhere(
    data: Data, model: Model, settings: Settings, progress: Progress | None = None
) -> tuple[tuple[Finding, ...], bool]:
    """`preflight` for a program that the user runs: on whichever engine can try it, if any can.

    Also returns whether the embedded engine can run the program.
    """
    try:
        return preflight(data, model, replace(settings, engine="embedded"), progress), True
    except UnsupportedError:
        from .cmdstan import has_cmdstan

    if has_cmdstan():
        return preflight(data, model, replace(settings, engine="cmdstan"), progress), False
    if settings.program is None or Identification(data, model).n_rotating < 2:
        return (), False
    name = Path(str(settings.program)).name
    unchecked = Finding(
        kind="unchecked_invariance",
        severity=CAUTION,
        figures={"program": name},
        text=f"{name} was said to be invariant to rotation, which could not be checked: the "
        "embedded engine cannot run it, and CmdStan was not found. If it is not, the loadings and "
        "factors are wrong.",
    )
    return (unchecked,), False


class _Trial:
    """A user's program at one point, in coordinates that are the loadings themselves."""

    def __init__(
        self, data: Data, model: Model, settings: Settings, progress: Progress | None
    ) -> None:
        if not isinstance(settings.program, str | os.PathLike) or "\n" in str(settings.program):
            raise InputError("program is not a path. Save the Stan code in a file, and name that.")
        self.data = data
        self.model = model
        self.settings = settings
        self.path = Path(settings.program)
        self.rng = settings.rng(Stream.PROGRAM_CHECKS)
        self.loadings = self.rng.normal(size=(model.n_factors, data.n_traits))
        self.loadings *= model.free_loadings(data)
        program, stan_data, _ = self._assemble(self.loadings)
        check_declared_data(program, stan_data, model, settings.extra_data)
        replay = settings.engine, settings.stan_seed
        if settings.engine == "cmdstan":
            from .cmdstan import build

            build(program, progress)
        self.engine = open_engine(settings.engine, program, stan_data, settings.stan_seed)
        self.output = self.engine.anywhere(self.rng)
        decoder = Decoder(data, model, program, stan_data, True, replay)
        self.draw = decoder.decode(self.output).at(0, 0)

    def findings(self) -> tuple[Finding, ...]:
        return (*self._check_process(), *self._check_rotation())

    def _assemble(self, loadings: Floats) -> tuple[Program, StanData, Point]:
        plain = replace(self.model, rotation_invariant=False)
        return assemble(self.data, plain, self.settings, mode_at(self.data, loadings))

    def _check_process(self) -> list[Finding]:
        """Factors, ancestors and missing cells are computed outside Stan, so the two must agree."""
        saved = self.draw.branches
        if not all(np.isfinite(values).all() for values in saved.values()):
            raise unknown_process(
                self.path, self.model, "leaves saved_branches unset, or not finite"
            )
        if has_standard_likelihood(self.data, self.model, self.output, self.draw):
            return []
        if not saved:
            raise unknown_process(self.path, self.model, "does not say how its factors evolve")
        return [other_likelihood(self.path, self.model)]

    def _check_rotation(self) -> list[Finding]:
        change = self._densities_when_rotated()
        if change is None:
            return []
        if self.model.rotation_invariant and not _same(*change):
            raise InputError(
                f"{self.path} was said to be invariant to rotation, but rotating its loadings "
                f"changed its log density by {change[1] - change[0]:.3g}, so rotated draws would "
                "be wrong. Leave out rotation_invariant (--rotation-invariant)."
            )
        if not self.model.rotation_invariant and _same(*change):
            undeclared = Finding(
                kind="undeclared_invariance",
                severity=CAUTION,
                figures={"program": self.path.name},
                cures=("declare_invariance",),
                text=f"Rotating the loadings does not change the density of {self.path.name}, so "
                "single loadings and factors mean nothing as they are sampled. If the program "
                "treats all factors alike, pass rotation_invariant=True (--rotation-invariant).",
            )
            return [undeclared]
        return []

    def _densities_when_rotated(self) -> tuple[float, float] | None:
        """The log density before and after a rotation that the constraint allows, if any does."""
        claimed = replace(self.model, rotation_invariant=True)
        n_rotating = Identification(self.data, claimed).n_rotating
        if n_rotating < 2:
            return None
        rotation = np.linalg.qr(self.rng.normal(size=(n_rotating, n_rotating)))[0]
        rotated = self.loadings.copy()
        rotated[-n_rotating:] = rotation @ rotated[-n_rotating:]
        before, after = (self._density_at(loadings) for loadings in (self.loadings, rotated))
        return (before, after) if np.isfinite([before, after]).any() else None

    def _density_at(self, loadings: Floats) -> float:
        """The log density at these loadings, or NaN if the program has no way to set them."""
        point = dict(self.output.point(self.engine.parameters, 0))
        ways = {"coordinates": self._assemble(loadings)[2]["coordinates"], "loadings": loadings}
        if not (changed := usable(ways, point)):
            return np.nan
        return self.engine.inspect(point | changed)[0]


def has_standard_likelihood(
    data: Data, model: Model, output: StanOutput, draw: Draw, chain: int = 0, tolerance: float = 0.0
) -> bool:
    """Whether `draw`, the first of this chain, has the likelihood that a fit assumes."""
    if "tree_log_likelihood" not in output.variables:
        return False
    ours = Likelihood(data, model).integrated(as_sampled(data, model, draw))
    theirs = output.variables["tree_log_likelihood"][chain, 0].ravel()[draw.tree]
    return _same(ours, theirs) or abs(ours - theirs) <= tolerance


def other_likelihood(path: Path, model: Model) -> Finding:
    """The finding for a program that has another."""
    return Finding(
        kind=OTHER_LIKELIHOOD,
        severity=CAUTION,
        figures={"program": path.name},
        text=f"{path.name} changes the likelihood in more than its process. The parameters' "
        "draws are the program's own, but factors, ancestors, imputed values, shares of "
        f"variance and predictive checks assume traits = {model.preset.equation}, and may be "
        "wrong.",
    )


def unknown_process(path: Path, model: Model, fault: str) -> InputError:
    """The error for a program whose process cannot be read."""
    includes = model.preset.frame.saves_branches
    columns = model.preset.frame.saved_columns
    return InputError(
        f"{path} {fault}, so factors, ancestors and imputed values cannot follow its "
        f"process. Include {includes} as the built-in programs do, or, when save_branches is 1, "
        f"fill saved_branches yourself: a row a node, with {columns}."
    )


def check_declared_data(
    program: Program, stan_data: StanData, model: Model, extra_data: Mapping[str, Any]
) -> None:
    """Refuse a program that is for another model or prior, or that ignores some extra data."""
    if unused := sorted(map(str, extra_data.keys() - set(stan_tokens(program.code)))):
        raise InputError(
            f"extra_data has {listed(unused)}, which {program.path} never names. Declare it in "
            "the data block, or correct its spelling."
        )
    absent = data_block_words(program.code) - stan_data.keys()
    for name, (what, cure) in _WRITTEN_FOR.items():
        if name not in absent:
            continue
        if not model.n_factors and name in ("loadings_sd", "multiplier_shape"):
            cure = "With no factors there is no such prior: start from a copy of mixed.stan"
        raise InputError(
            f"{program.path} reads the data of {what}, which this fit does not use. {cure}."
        )


def _same(first: float, second: float) -> bool:
    return bool(np.isclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE))
