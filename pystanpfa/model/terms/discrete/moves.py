"""The discrete traits, under the mixed model."""

import math

import numpy as np

from ....base.arrays import Floats
from ....likelihood.compiled import kernel
from ....moves.interwoven.state import Cells, State, TraitPriors
from ....moves.interwoven.trait_sds import log_half_t
from ....moves.kernels.liabilities import draw_binary, draw_ordinal, mass
from ....moves.kernels.state import Levels, Traits
from ..loadings.moves import NormalLoadings

_N_PROPOSALS = 2


class DiscreteTraits:
    """A chain's liabilities and cut points."""

    def __init__(self, levels: Levels, cells: Cells, priors: TraitPriors, state: State) -> None:
        self._levels, self._cells, self._priors, self._state = levels, cells, priors, state
        self._where = levels.rows, np.repeat(levels.columns, np.diff(levels.first_cell))
        cuts = np.split(levels.cutpoints, levels.first_cutpoint[1:-1])
        self._ordinal = {j: each for j, each in zip(levels.columns, cuts, strict=True) if len(each)}
        self._n_coefficients = np.full(len(state.intercept), 1.0 * len(state.coefficients))
        self._n_coefficients[list(self._ordinal)] -= 1
        self.absorb_intercepts()

    def absorb_intercepts(self) -> None:
        """Subtract each ordinal trait's intercept from its liabilities and cut points."""
        intercept = self._state.intercept
        for j, cuts in self._ordinal.items():
            cuts -= intercept[j]
            self._cells.values[:, j] -= intercept[j] * self._cells.observed[:, j]
            self._state.means[:, j] -= intercept[j]
            intercept[j], self._priors.coefficient_mean[0, j] = 0.0, cuts.mean()

    def draw(self, loadings: NormalLoadings, rng: np.random.Generator) -> None:
        """Stretch each trait's parameters together, then draw its cut points and liabilities."""
        self.absorb_intercepts()
        state, where, priors = self._state, self._where, self._priors
        stretching, fixed = state.means[where] + state.own[where], state.shared[where]
        powers = self._n_coefficients
        squares = (priors.coefficient_precision * state.coefficients**2).sum(axis=0)
        stretched = [state.coefficients, state.means, state.own_sd, state.own]
        of_columns = loadings.column_precision(state.loadings) if len(state.loadings) else None
        if of_columns is not None:
            stretching, fixed = stretching + fixed, np.zeros(len(fixed))
            powers = powers + loadings.free.sum(axis=0)
            squares += (of_columns @ state.loadings * state.loadings).sum(axis=0)
            stretched += [state.loadings, state.shared]
        by = draw_stretches(self._levels, stretching, fixed, powers, squares, state, priors, rng)
        for part in stretched:
            part *= by
        # Of these, the liabilities' kernel reads only the values. It also writes their squares.
        traits = Traits(*self._cells[:3], squares, loadings.free, priors.estimated, 0.0, 0.0, 0.0)
        expected, precision = state.means + state.own + state.shared, state.noise_sd**-2
        no_factors = np.empty((0, len(expected))), state.loadings
        draw_binary(traits, self._levels.binary, expected, *no_factors, precision, 0.0, rng)
        if self._ordinal:
            draw_ordinal(traits, self._levels, expected[where], precision, rng)
        self.absorb_intercepts()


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
    own_sd, noise_sd, stretches = state.own_sd, state.noise_sd, np.ones(len(powers))
    for d, j in enumerate(levels.columns):
        cuts = levels.cutpoints[levels.first_cutpoint[d] : levels.first_cutpoint[d + 1]]
        edges, penalty = np.zeros(max(len(cuts), 1) + 2), squares[j]
        edges[0], edges[-1] = -math.inf, math.inf
        for c, cut in enumerate(cuts):
            edges[c + 1] = cut
            penalty += levels.cutpoint_precision * cut * cut
        first, last, current = levels.first_cell[d], levels.first_cell[d + 1], 0.0
        for proposal in range(_N_PROPOSALS + 1):
            step = math.exp(2 * rng.random()) * 2 / math.sqrt(last - first + 10)
            by = stretches[j] * math.exp(step * rng.standard_normal()) if proposal else 1.0
            density = (powers[j] + len(cuts) + 1) * math.log(by) - penalty * by * by / 2
            density += log_half_t(by * own_sd[j], priors.own_scale[j], priors.degrees)
            for cell in range(first, last):
                mean, code = by * stretching[cell] + fixed[cell], levels.codes[cell]
                low, high = by * edges[code] - mean, by * edges[code + 1] - mean
                density += math.log(mass(low / noise_sd[j], high / noise_sd[j]))
            if not proposal or density - current > -rng.standard_exponential():
                stretches[j], current = by, density
        for c in range(len(cuts)):
            cuts[c] *= stretches[j]
    return stretches
