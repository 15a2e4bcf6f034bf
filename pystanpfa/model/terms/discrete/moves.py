"""The moves of the liabilities and the cut points, where traits also evolve on their own."""

import math
from typing import Any

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ....likelihood.compiled import kernel
from ....moves.interwoven.state import State, TraitPriors
from ....moves.interwoven.trait_sds import log_half_t
from ....moves.interwoven.workspace import Workspace
from ....moves.kernels.liabilities import draw_binary, draw_ordinal, mass
from ....moves.kernels.state import Levels, Traits
from ....moves.sweep import Latent, Move, Stage
from ...mode import Mode

_N_PROPOSALS = 2


def levels_of(data: Data, cutpoint_sd: float, mode: Mode) -> Levels:
    """The discrete traits, with the mode's cut points."""
    columns = np.flatnonzero(data.discrete)
    which, taxa = np.nonzero(data.observed[:, columns].T)
    n_cuts = [len(data.traits[j].levels) - 1 if j in data.cutpoint_slices else 0 for j in columns]
    binary = np.zeros(data.n_traits)
    binary[columns] = np.equal(n_cuts, 0)
    return Levels(
        binary,
        columns,
        np.searchsorted(which, np.arange(len(columns) + 1)),
        np.ascontiguousarray(taxa),
        data.values[taxa, columns[which]].astype(np.int64),
        np.cumsum([0, *n_cuts]),
        mode.cutpoints.copy(),
        cutpoint_sd**-2.0,
    )


class Liabilities(Move):
    """Stretches each trait's parameters together, then draws its cut points and liabilities."""

    stage = Stage.CELLS
    updates = ("cutpoints",)
    needs = (Latent.SHARED, Latent.OWN, Latent.TIP_SCORES)

    def __init__(self, chain: Workspace, levels: Levels) -> None:
        self.levels = levels
        self._chain = chain
        self._where = (levels.rows, np.repeat(levels.columns, np.diff(levels.first_cell)))
        cuts = np.split(levels.cutpoints, levels.first_cutpoint[1:-1])
        self._ordinal = {j: each for j, each in zip(levels.columns, cuts, strict=True) if len(each)}
        self._n_coefficients = np.full(chain.data.n_traits, float(len(chain.state.coefficients)))
        self._n_coefficients[list(self._ordinal)] -= 1
        self.absorb_intercepts()

    def run(self, adapt: bool) -> None:
        self.absorb_intercepts()
        self._stretch()
        self._draw_liabilities()
        self.absorb_intercepts()

    def report(self, values: dict[str, Any]) -> None:
        values["cutpoints"] = self.levels.cutpoints

    def absorb_intercepts(self) -> None:
        """Subtract each ordinal trait's intercept from its liabilities and cut points."""
        cells = self._chain.cells
        state = self._chain.state
        for j, cuts in self._ordinal.items():
            cuts -= state.intercept[j]
            cells.values[:, j] -= state.intercept[j] * cells.observed[:, j]
            state.means[:, j] -= state.intercept[j]
            state.intercept[j] = 0.0
            self._chain.priors.coefficient_mean[0, j] = cuts.mean()

    def _stretch(self) -> None:
        chain = self._chain
        state = chain.state
        where = self._where
        fixed = np.zeros(len(where[0]))
        if chain.offset is not None:
            # What further terms add does not follow the stretch.
            fixed = chain.offset[where]
            state.means[:] -= chain.offset
        stretching = state.means[where] + state.own[where]
        stretched = [state.coefficients, state.means, state.own_sd, state.own]
        powers = self._n_coefficients
        squares = (chain.priors.coefficient_precision * state.coefficients**2).sum(axis=0)
        precision = chain.loadings.column_precision(state.loadings) if len(state.loadings) else None
        if precision is None:
            fixed = fixed + state.shared[where]
        else:
            stretching += state.shared[where]
            stretched += [state.loadings, state.shared]
            powers = powers + chain.loadings.free.sum(axis=0)
            squares += (precision @ state.loadings * state.loadings).sum(axis=0)
        if noise := chain.shared_noise:
            # This is also the move along the scale that shared noise leaves free.
            added = noise.added()[where]
            fixed = fixed - added
            stretching += added
            relative = noise.loadings / noise.unit
            powers = powers + len(relative)
            squares += (noise.prior.column_precision(relative) @ relative * relative).sum(axis=0)
        by = draw_stretches(
            self.levels, stretching, fixed, powers, squares, state, chain.priors, chain.rng
        )
        for part in stretched:
            part *= by
        if chain.offset is not None:
            state.means[:] += chain.offset
        if noise:
            noise.loadings = noise.loadings * by
            chain.refresh_cells()

    def _draw_liabilities(self) -> None:
        chain = self._chain
        cells = chain.cells
        state = chain.state
        # Of these, the liabilities' kernel reads only the values. It also writes their squares.
        traits = Traits(
            cells.values,
            cells.observed,
            cells.counts,
            sum_squares=np.empty(len(cells.counts)),
            free=chain.loadings.free,
            estimated=chain.priors.estimated,
            loadings_precision=0.0,
            shape=0.0,
            rate=0.0,
        )
        expected = state.means + state.own + state.shared
        precision = state.noise_sd**-2
        # The kernel adds the factors that it is given to `expected`, which has them already.
        no_factors = np.empty((0, len(expected)))
        binary = self.levels.binary
        draw_binary(traits, binary, expected, no_factors, state.loadings, precision, 0.0, chain.rng)
        if self._ordinal:
            draw_ordinal(traits, self.levels, expected[self._where], precision, chain.rng)


class AbsorbIntercepts(Move):
    """The move of the factors' origin gives the ordinal traits intercepts again."""

    stage = Stage.AFTER_BASIS

    def __init__(self, liabilities: Liabilities) -> None:
        self._liabilities = liabilities

    def run(self, adapt: bool) -> None:
        self._liabilities.absorb_intercepts()


@kernel
def draw_stretches(
    levels: Levels,
    stretching: Floats,
    fixed: Floats,
    powers: Floats,
    squares: Floats,
    state: State,
    priors: TraitPriors,
    rng: np.random.Generator,
) -> Floats:
    """For each trait, a number to multiply its own sd, its cut points and some other parts by.

    The liabilities are integrated out. A cell's is expected at `fixed` plus the number times
    `stretching`. For each trait, `powers` counts the normal parameters that are multiplied, and
    `squares` sums their squares over their prior variances.
    """
    own_sd = state.own_sd
    noise_sd = state.noise_sd
    stretches = np.ones(len(powers))
    for d, j in enumerate(levels.columns):
        cuts = levels.cutpoints[levels.first_cutpoint[d] : levels.first_cutpoint[d + 1]]
        edges = np.zeros(max(len(cuts), 1) + 2)
        penalty = squares[j]
        edges[0] = -math.inf
        edges[-1] = math.inf
        for c, cut in enumerate(cuts):
            edges[c + 1] = cut
            penalty += levels.cutpoint_precision * cut * cut
        first = levels.first_cell[d]
        last = levels.first_cell[d + 1]
        current = 0.0
        for proposal in range(_N_PROPOSALS + 1):
            step = math.exp(2 * rng.random()) * 2 / math.sqrt(last - first + 10)
            by = stretches[j] * math.exp(step * rng.standard_normal()) if proposal else 1.0
            density = (powers[j] + len(cuts) + 1) * math.log(by) - penalty * by * by / 2
            density += log_half_t(by * own_sd[j], priors.own_scale[j], priors.degrees)
            for cell in range(first, last):
                mean = by * stretching[cell] + fixed[cell]
                code = levels.codes[cell]
                low = by * edges[code] - mean
                high = by * edges[code + 1] - mean
                density += math.log(mass(low / noise_sd[j], high / noise_sd[j]))
            if not proposal or density - current > -rng.standard_exponential():
                stretches[j] = by
                current = density
        for c in range(len(cuts)):
            cuts[c] *= stretches[j]
    return stretches
