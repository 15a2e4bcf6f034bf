"""What a fit consists of. Everything else is computed from this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..base.arrays import Bools, Floats, Ints
from ..base.findings import Finding
from ..data import Data
from ..inference.draws import RawDraws
from ..inference.identified import Unjudged
from ..likelihood.conditioning import Form
from ..model import Mode, Model, Parameter
from ..model.likelihood import form_of


@dataclass(frozen=True, eq=False)
class StoredSelection:
    """The cross-validation that chose a fit's model.

    Attributes:
        scores: One row a candidate and fold.
        table: One row a candidate.
        notes: What to know before trusting the choice.
    """

    scores: pd.DataFrame
    table: pd.DataFrame
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class TipFactors:
    """Joint draws of the tips' factors.

    Attributes:
        positions: The draws of each chain that they belong to.
        values: (chain, position, taxon, factor).
    """

    positions: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Verdict:
    """The fields of a record that a rotation replaces."""

    rhat: Mapping[str, Floats]
    ess: Mapping[str, Floats]
    converged: bool
    switching: tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Rotation:
    """Another way to express the factors. Likelihoods and predictions never use it.

    Attributes:
        name: Such as "varimax".
        basis: (chain, draw, factor, factor). `loadings` is this times the record's own.
        in_effect: The factors in effect, numbered from 1.
        before: The verdict on the unrotated draws.
    """

    name: str
    basis: Floats
    loadings: Floats
    in_effect: tuple[int, ...]
    before: Verdict

    @cached_property
    def values(self) -> dict[str, Floats]:
        """The parameters that follow the rotation."""
        scale = np.sqrt(np.einsum("cdkj,cdkj->cdk", self.loadings, self.loadings))
        return {"loadings": self.loadings, "scale": scale}

    def of_factors(self, positions: Ints) -> Floats:
        """(chain, position, factor, factor): the new factors are the old ones times this."""
        return np.asarray(np.linalg.inv(self.basis[:, positions]), dtype=np.float64)


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """The draws, rotated and sign-fixed, with what produced them and the verdict on them.

    Attributes:
        settings: How it was sampled, as JSON values.
        rhat: By parameter, each shaped like one draw. So is `ess`.
        findings: What to know before trusting the fit, in the order in which it is shown.
        program: The text of a user's Stan program.
        versions: Of the software that wrote the file it came from. Empty for a new fit.
        tip_factors: Those in the file it came from.
        rotation: What `Fit.rotate` added. `draws` and `tip_factors` stay as they were, and the
            diagnostics describe what is `reported`.
        trees_alone: (chain, draw, node): each node's parent, in the trees that the sequences gave
            without the traits.
        unjudged: What the verdict on the unrotated draws left out, as not identified.
    """

    data: Data
    model: Model
    settings: Mapping[str, Any]
    draws: RawDraws
    rhat: Mapping[str, Floats]
    ess: Mapping[str, Floats]
    converged: bool
    findings: tuple[Finding, ...] = ()
    modes: tuple[Mode, ...] = ()
    switching: tuple[tuple[int, int], ...] = ()
    program: str | None = None
    selection: StoredSelection | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
    tip_factors: TipFactors | None = None
    rotation: Rotation | None = None
    trees_alone: Ints | None = None
    unjudged: Unjudged | None = None

    @property
    def reported(self) -> dict[str, NDArray[Any]]:
        """The parameters' draws as tables and files show them, under any rotation."""
        return self.draws.values | (self.rotation.values if self.rotation else {})

    def judges(self, parameter: Parameter) -> Bools:
        """True for each element, as it is reported, that counts towards the verdict."""
        unjudged = self.unjudged
        if unjudged is None or not parameter.is_judged:
            return np.full(parameter.shape, parameter.is_judged)
        if self.rotation and "loadings" in unjudged.factors:
            every = range(1, self.model.n_factors + 1)
            surplus = tuple(k for k in every if k not in self.rotation.in_effect)
            unjudged = replace(unjudged, factors={**unjudged.factors, "loadings": surplus})
        return unjudged.judges(parameter)

    @cached_property
    def form(self) -> Form:
        """Which parts its draws' Gaussian description has."""
        return form_of(self.data, self.model)

    @property
    def rotation_name(self) -> str:
        return self.rotation.name if self.rotation else "svd"

    def flat(self, name: str, positions: Ints | slice = slice(None)) -> NDArray[Any]:
        """A parameter's draws at these positions of every chain, with the chains end to end."""
        return end_to_end(self.draws.values[name][:, positions])

    def trees_at(self, positions: Ints | slice = slice(None)) -> Ints:
        """The index of each of those draws' trees."""
        if "tree" in self.draws.values:
            return self.flat("tree", positions).astype(np.int64)
        return np.zeros(self.draws.values["precision"][:, positions, 0].size, dtype=np.int64)

    def rng(self, *stream: int) -> np.random.Generator:
        """Random numbers that follow from the fit's seed and are none of the sampler's."""
        return np.random.default_rng([int(self.settings["seed"]), 0x7A7E27, *stream])


def end_to_end(draws: NDArray[Any]) -> NDArray[Any]:
    """(chain, draw, ...) as (draw, ...), laid out as in a file, so that sums round alike."""
    return np.ascontiguousarray(draws).reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
