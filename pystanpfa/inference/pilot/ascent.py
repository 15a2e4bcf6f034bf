"""Climbing to a mode by parameter-expanded EM, accelerated by SQUAREM."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...base.arrays import Bools, Floats
from ...base.progress import Progress
from ...likelihood.conditioning import AnyConditional
from ...model import Draw
from ...model.likelihood import Likelihood
from ...model.terms.loadings.pilot_prior import FixedFactors, ShrinkingFactors

_MAX_CYCLES = 150


@dataclass(frozen=True, eq=False)
class Point:
    """Parameters and their log density, with the Jacobian of the log precisions."""

    loadings: Floats
    precision: Floats
    log_density: float = -np.inf


@dataclass(frozen=True, eq=False)
class Surface:
    """The posterior of the loadings and precisions, with a normal prior on each factor.

    Attributes:
        free: The loadings that are not held at zero.
    """

    likelihood: Likelihood
    factor_prior: FixedFactors | ShrinkingFactors
    free: Bools
    progress: Progress

    def at(self, point: Point, held: Mapping[str, float]) -> AnyConditional:
        """The likelihood at a point. `held` has the tree and the process's value."""
        values = {"loadings": point.loadings, "precision": point.precision, **held}
        return self.likelihood.at(Draw(values))

    def climb(
        self, start: Point, held: Mapping[str, float], tolerance: float, known: float = np.nan
    ) -> Point:
        """Climb until a cycle of steps gains less than `tolerance`, or ends so near `known`.

        Under shrinkage, the log density returned includes the volume around the summit.
        """
        here, ahead = self._step(start, held)
        longest = 4.0
        for _ in range(_MAX_CYCLES):
            self.progress.advance(0)
            plain, further = self._step(ahead, held)
            origin = _flat(here)
            slope = _flat(plain) - origin
            bend = _flat(further) - origin - 2 * slope
            stride = float(np.clip(np.sqrt((slope @ slope) / (bend @ bend + 1e-300)), 1, longest))
            leap = origin + 2 * stride * slope + stride**2 * bend
            with np.errstate(all="ignore"):
                # A leap strays off the slow directions; one step brings it back.
                _, settled = self._step(_unflat(leap, start.loadings.shape), held)
                best, ahead = self._step(settled, held)
            if best.log_density >= plain.log_density:
                longest *= 4 if stride == longest else 1
            else:
                best, ahead = self._step(further, held)
                longest = max(stride / 4, 4.0)
            gain = best.log_density - here.log_density
            here = best
            if not gain > tolerance or abs(here.log_density - known) < tolerance:
                break
        if isinstance(self.factor_prior, FixedFactors) or not np.isfinite(here.log_density):
            return here
        conditional = self.at(here, held)
        information = here.precision * np.einsum("jkk->kj", self._expected_sums(conditional)[1])
        n_taxa = len(self.likelihood.observations.values)
        volume = self.factor_prior.log_volume(here.loadings, information, n_taxa)
        return replace(here, log_density=here.log_density + volume)

    def _step(self, point: Point, held: Mapping[str, float]) -> tuple[Point, Point]:
        """The point with its log density, and the next point."""
        seen = self.likelihood.observations
        prior = self.likelihood.model.precision_gamma
        estimated = ~self.likelihood.data.discrete
        loadings = point.loadings
        precision = point.precision
        conditional = self.at(point, held)
        if not np.isfinite(conditional.log_likelihood):
            return Point(loadings, precision), point
        of_factors, log_density = self.factor_prior.at((loadings**2).sum(axis=1))
        log_density += conditional.log_likelihood
        of_precisions = prior.shape * np.log(precision) - prior.rate * precision
        log_density += float(of_precisions[estimated].sum())

        cross, second = self._expected_sums(conditional)
        gradient = precision[:, None] * (cross - np.einsum("jkl,lj->jk", second, loadings))
        # The expected cross-product of the contrasts, read off the gradient (Fisher's identity).
        contrasts = len(seen.values) * np.eye(len(loadings)) + loadings @ gradient
        try:
            columns = self._regress(cross, second, precision, of_factors)
            change = self._best_change(columns.T, (contrasts + contrasts.T) / 2, of_factors)
        except np.linalg.LinAlgError:
            return Point(loadings, precision, log_density), point
        fitted = np.einsum("jkl,jl->jk", second, columns)
        residual = np.maximum(seen.sum_squares - ((2 * cross - fitted) * columns).sum(1), 0)
        updated = (prior.shape + seen.counts / 2) / (prior.rate + residual / 2)
        following = Point(change @ columns.T, np.where(estimated, updated, precision))
        return Point(loadings, precision, log_density), following

    def _expected_sums(self, conditional: AnyConditional) -> tuple[Floats, Floats]:
        """Over each trait's observed cells, the sums of E[f y] and of E[f f']."""
        seen = self.likelihood.observations
        n_taxa, n_traits = seen.values.shape
        mean, covariance = (moment[:n_taxa] for moment in conditional.moments())
        size = mean.shape[1]
        if len(seen.observed) == 1:
            second = np.broadcast_to(covariance.sum(0) + mean.T @ mean, (n_traits, size, size))
        else:
            covariance += mean[:, :, None] * mean[:, None, :]
            second = (seen.observed.T @ covariance.reshape(n_taxa, -1)).reshape(-1, size, size)
        return (mean.T @ seen.values).T, second

    def _regress(
        self, cross: Floats, second: Floats, precision: Floats, of_factors: Floats
    ) -> Floats:
        free = self.free.T
        system = precision[:, None, None] * second * (free[:, :, None] & free[:, None, :])
        target = precision[:, None] * cross * free
        solution = np.linalg.solve(system + np.diag(of_factors), target[..., None])
        return np.asarray(solution[..., 0], dtype=float)

    def _best_change(self, loadings: Floats, contrasts: Floats, of_factors: Floats) -> Floats:
        """The matrix A for which A L and F / A, which fit equally well, suit the priors best."""
        n_taxa = len(self.likelihood.observations.values)

        def stretch(sizes: Floats) -> Floats:
            root = np.sqrt(n_taxa**2 + 4 * of_factors * np.maximum(sizes, 0))
            return np.sqrt(2 / (n_taxa + root))

        if not self.free.all():
            spread = np.diag(contrasts)
            return np.diag(stretch(spread * (loadings**2).sum(1)) * np.sqrt(spread))
        root = np.linalg.cholesky(contrasts).T
        sizes, axes = np.linalg.eigh(root @ loadings @ loadings.T @ root.T)
        change = stretch(sizes[::-1])[:, None] * axes.T[::-1] @ root
        # Extrapolation needs successive points in one frame.
        if isinstance(self.factor_prior, ShrinkingFactors):
            return np.copysign(1, np.diag(change))[:, None] * change
        _, scales, right = np.linalg.svd(change)
        return right.T * scales @ right


def _flat(point: Point) -> Floats:
    return np.concatenate([point.loadings.ravel(), np.log(point.precision)])


def _unflat(vector: Floats, shape: tuple[int, ...]) -> Point:
    return Point(vector[: -shape[1]].reshape(shape), np.exp(vector[-shape[1] :]))
