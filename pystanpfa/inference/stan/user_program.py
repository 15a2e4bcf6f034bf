"""Checks on a user's Stan program and on CmdStan, made before any time goes into a fit.

The program is tried at one arbitrary point. That is enough to meet Stan's own errors, and to see
whether it does what the rest of a fit takes for granted.
"""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...data import Data
from ...errors import InputError, listed
from ...likelihood.inputs import Likelihood
from ...model import Draw, Model
from ...model.identification import Identification
from ...progress import Progress
from ...streams import Stream
from ..draws import Mode
from ..settings import Settings
from ..verdict import OTHER_LIKELIHOOD
from .data_block import StanData, extra_arrays
from .embedded import EmbeddedEngine
from .engine import Point, StanOutput
from .nuts import assemble
from .output import Decoder
from .programs import program_for
from .source import Program

_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_UNKNOWN_DATA = re.compile(r"(?:unknown data variable|needs unknown int) (\w+)")
_DATA_BLOCK = re.compile(r"(?:^|} )data {(.*?)}")
# Data variables that show what a program was written for, and how to ask for that. Models first.
_WRITTEN_FOR = {
    "root_precision": (
        "the paper's model",
        "Leave out model= (--model), or start from a copy of mixed.stan",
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
_TRIES = 100
_TOLERANCE = 1e-7


def preflight(
    data: Data, model: Model, settings: Settings, progress: Progress | None = None
) -> tuple[str, ...]:
    """Refuse a program or an engine that cannot run. Returns warnings for the fit to carry."""
    if settings.engine == "cmdstan":
        from .cmdstan import build, find_cmdstan

        find_cmdstan()
    if model.trees == "pooled":
        data = data.with_tree(0)
    warnings = () if settings.program is None else _Trial(data, model, settings).warnings()
    if settings.engine == "cmdstan":
        build(program_for(data, model, settings.program), progress)
    return warnings


def stan_tokens(code: str) -> list[str]:
    """A program's words and signs, without its comments and layout."""
    return re.findall(r"\w+|\S", _COMMENT.sub(" ", code))


class _Trial:
    """A user's program at one point, in coordinates that are the loadings themselves."""

    def __init__(self, data: Data, model: Model, settings: Settings) -> None:
        if not isinstance(settings.program, str | os.PathLike) or "\n" in str(settings.program):
            raise InputError("program is not a path. Save the Stan code in a file, and name that.")
        self.data, self.model, self.settings = data, model, settings
        self.path = Path(settings.program)
        self.rng = settings.rng(Stream.PROGRAM_CHECKS)
        self.loadings = self.rng.normal(size=(model.n_factors, data.n_traits))
        self.loadings *= model.free_loadings(data)
        program, stan_data, _ = self._assemble(self.loadings)
        _check_model(program, stan_data, model)
        self._check_extra_names(program)
        try:
            self.engine = EmbeddedEngine(program, stan_data)
        except InputError as error:
            if unknown := _UNKNOWN_DATA.search(str(error)):
                raise InputError(
                    f'{self.path} reads the data variable "{unknown[1]}", which was not given. '
                    "Pass it in extra_data (--extra-data FILE on the command line)."
                ) from None
            raise
        self.output = self._evaluate_somewhere()
        self.draw = Decoder(data, model, program, stan_data, True).decode(self.output).at(0, 0)

    def warnings(self) -> tuple[str, ...]:
        return (*self._check_process(), *self._check_rotation())

    def _assemble(self, loadings: Floats) -> tuple[Program, StanData, Point]:
        cutpoints = np.arange(self.data.n_cutpoints, dtype=np.float64)
        ones = np.ones(self.data.n_traits)
        mode = Mode(loadings, ones, cutpoints, np.nan, 0, 0.0, intercept=0 * ones, own_sd=ones)
        plain = replace(self.model, rotation_invariant=False)
        return assemble(self.data, plain, self.settings, mode)

    def _check_extra_names(self, program: Program) -> None:
        given = extra_arrays(self.data, self.settings.extra_data)
        if unused := sorted(map(str, given.keys() - set(stan_tokens(program.code)))):
            raise InputError(
                f"extra_data has {listed(unused)}, which {self.path} never names. Declare it in "
                "the data block, or correct its spelling."
            )

    def _evaluate_somewhere(self) -> StanOutput:
        for attempt in range(_TRIES):
            position = self.rng.normal(size=self.engine.size) * (0.5 + attempt / 50)
            if np.isfinite(self.engine.log_density(position)[0]):
                break
        # If no point had a density, Stan now says why.
        return self.engine.evaluate(position[None])

    def _check_process(self) -> list[str]:
        """Factors, ancestors and missing cells are computed outside Stan, so the two must agree."""
        saved = self.draw.branches
        if not all(np.isfinite(values).all() for values in saved.values()):
            raise self._unknown_process("leaves saved_branches unset, or not finite")
        if self._has_standard_likelihood(self.draw):
            return []
        if not saved:
            raise self._unknown_process("does not say how its factors evolve")
        own = "intercept + own evolution + " if self.model.mixed else ""
        return [
            f"{self.path.name} {OTHER_LIKELIHOOD}. The parameters' "
            "draws are the program's own, but factors, ancestors, imputed values, shares of "
            f"variance and predictive checks assume traits = {own}factors x loadings + normal "
            "noise, and may be wrong."
        ]

    def _unknown_process(self, fault: str) -> InputError:
        blocks, saving, columns = "pfa/blocks/", "likelihood", "K variances and then K pulls"
        if self.model.mixed:
            blocks, saving, columns = "pfa/blocks/mixed_", "cells", "its variance and then its pull"
        return InputError(
            f"{self.path} {fault}, so factors, ancestors and imputed values cannot follow its "
            f"process. Include {blocks}derived.stan and {blocks}{saving}.stan as the "
            "built-in programs do, or, when save_branches is 1, fill saved_branches yourself: a "
            f"row a node, with {columns}."
        )

    def _has_standard_likelihood(self, draw: Draw) -> bool:
        if "tree_log_likelihood" not in self.output.variables:
            return False
        ours = Likelihood(self.data, self.model).integrated(draw)
        return _same(ours, self.output.variables["tree_log_likelihood"].ravel()[draw.tree])

    def _check_rotation(self) -> list[str]:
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
            return [
                f"Rotating the loadings does not change the density of {self.path.name}, so single "
                "loadings and factors mean nothing as they are sampled. If the program treats all "
                "factors alike, pass rotation_invariant=True (--rotation-invariant)."
            ]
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
        usable = {name: x for name, x in ways.items() if np.shape(point.get(name, 0)) == x.shape}
        if not usable:
            return np.nan
        try:
            return self.engine.log_density(self.engine.unconstrain(point | usable))[0]
        except ValueError:
            return -np.inf


def _check_model(program: Program, stan_data: StanData, model: Model) -> None:
    """Refuse a program that declares the data of another model or prior, which are not given."""
    block = _DATA_BLOCK.search(" ".join(stan_tokens(program.code)))
    absent = set(block[1].split() if block else ()) - stan_data.keys()
    for name in (name for name in _WRITTEN_FOR if name in absent):
        what, cure = _WRITTEN_FOR[name]
        if model.mixed and not model.n_factors and name in ("loadings_sd", "multiplier_shape"):
            cure = "With no factors there is no such prior: start from a copy of mixed.stan"
        raise InputError(
            f"{program.path} reads the data of {what}, which this fit does not use. {cure}."
        )


def _same(first: float, second: float) -> bool:
    return bool(np.isclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE))
