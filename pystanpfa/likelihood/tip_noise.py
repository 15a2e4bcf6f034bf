"""The whole noise of each tip, shared or not, with its known errors.

A tip's observed cells differ from what it inherits by a normal vector. Everything here is a
regression on that vector, within the tip.
"""

from functools import cached_property

import numpy as np

from ..base.arrays import Floats, Ints
from .observations import Observations


class TipNoise:
    """Tips that have the same cells, with the same variances, are of one kind and share the work.

    Args:
        precision: That of each trait's independent noise.
        loadings: (score, trait): those of the shared noise.

    Attributes:
        inverse: (kind, trait, trait): of the covariance of the observed cells, and 0 elsewhere.
        log_normalizer: The sum over the tips of the log determinant of 2 pi times that covariance.
    """

    def __init__(self, cells: Observations, precision: Floats, loadings: Floats) -> None:
        n_tips, n_traits = cells.values.shape
        self._loadings = loadings
        self._shared = loadings.T @ loadings
        self._variance = cells.noise_variance(precision)
        self._examples, self._kind = _kinds(cells)
        self._observed = np.broadcast_to(cells.observed, (n_tips, n_traits))[self._examples]
        both = self._observed[:, :, None] * self._observed[:, None]
        # A missing cell stands apart with a variance of 1, which changes no other entry.
        covariance = both * self._shared
        diagonal = np.arange(n_traits)
        covariance[:, diagonal, diagonal] += np.where(
            self._observed, self._variance[self._examples], 1.0
        )
        self.inverse: Floats = np.linalg.inv(covariance) * both
        log_dets = 2 * np.log(np.linalg.cholesky(covariance)[:, diagonal, diagonal]).sum(axis=1)
        constant = cells.counts.sum() * np.log(2 * np.pi)
        self.log_normalizer = float(log_dets[self._kind].sum() + constant)

    def at_tips(self, of_kinds: Floats) -> Floats:
        """From (kind, ...) to (tip, ...). A single kind stays single, and broadcasts."""
        return of_kinds if len(of_kinds) == 1 else of_kinds.take(self._kind, axis=0)

    def times(self, vectors: Floats, matrices: Floats) -> Floats:
        """Each tip's vector times the matrix of its kind."""
        if len(matrices) == 1:
            return vectors @ matrices[0]
        return (vectors[:, None] @ self.at_tips(matrices))[:, 0]

    @cached_property
    def unshared(self) -> Floats:
        """(kind, trait, trait): a tip's residuals times this are what the shared noise leaves."""
        left = np.eye(len(self._shared)) - self.inverse @ self._shared
        # For observed cells there is a form in which nothing cancels, however small their noise.
        independent = self.inverse * self._variance[self._examples, None]
        return np.where(self._observed[:, None], independent, left)

    @cached_property
    def shared_covariance(self) -> Floats:
        """(kind, trait, trait): that of the shared noise, given the residuals."""
        product = self._shared @ self.unshared
        return (product + product.swapaxes(1, 2)) / 2

    def draw_scores(self, residuals: Floats, rng: np.random.Generator) -> Floats:
        """(tip, score): a draw from the prior, corrected by how far it misses the residuals."""
        scores = rng.standard_normal((len(residuals), len(self._loadings)))
        if not scores.size:
            return scores
        independent = np.sqrt(self._variance) * rng.standard_normal(residuals.shape)
        missed = residuals - scores @ self._loadings - independent
        return scores + self.times(missed, self.inverse) @ self._loadings.T


def _kinds(cells: Observations) -> tuple[Ints, Ints]:
    """One tip of each kind, and each tip's kind."""
    tips = np.arange(len(cells.values))
    if not cells.has_even_noise:
        return tips, tips
    if cells.is_complete:
        return tips[:1], 0 * tips
    bits = np.packbits(cells.observed.astype(bool), axis=1)
    patterns = bits.view(f"V{bits.shape[1]}").ravel()
    _, examples, kind = np.unique(patterns, return_index=True, return_inverse=True)
    return examples, kind
