"""A fit's rotations, and how well its factors are identified."""

import warnings
from dataclasses import replace
from typing import Self

import pandas as pd

from ..base.findings import has_kind
from ..errors import ConvergenceWarning
from ..options.spelling import in_python
from ..storage.record import Record
from .cache import ResultCache
from .impossible import IMPOSSIBLE_VALUES
from .rotation import check_rotation, rotated, unrotated, with_one_switching_finding


class RotationMethods:
    """A part of `Fit`."""

    _record: Record
    _cache: ResultCache

    @property
    def rotation(self) -> str:
        """The rotation that the loadings and the factors follow. A new fit has "svd"."""
        return self._record.rotation_name

    def identification(self) -> pd.DataFrame:
        """For each factor: how well it is identified, if it is in effect, and what it mixes with.

        `agreement` is the mean cosine between the factor's loadings in two different draws. It is
        1 if all draws point the same way, and 0 if they are unrelated. From 0.8 up is good.

        Examples:
            >>> table = fit.identification()
            >>> readable = table.query("in_effect and agreement >= 0.8")
            >>> table["factor"].tolist()
            [1, 2]
        """
        return self._cache.identification.copy()

    def rotate(self, how: str) -> Self:
        """The same posterior, with the factors of each draw expressed in another way.

        Loadings, factors, ancestors, shares, figures and diagnostics follow. Predictions, checks,
        correlations and the number of factors in effect do not change. Factors are mixed only
        with others that have the same zeros. Each call starts from the unrotated draws.

        Args:
            how: "realized" gives the phylogenetic principal axes of what the factors explain, and
                suits many traits. "varimax" gives each factor few large loadings. "procrustes"
                turns each draw towards the mean of all, and "permutation" only reorders and flips
                its factors. "svd" makes the loadings orthogonal, as in a new fit.

        Raises:
            InputError: If the rotation would break a constraint or change the model.

        Examples:
            >>> rotated = fit.rotate("realized")
            >>> fit.rotation, rotated.rotation
            ('svd', 'realized')
        """
        fit = self._rotated(how)
        if note := nothing_to_rotate(fit._record, how):
            warnings.warn(note, stacklevel=2)
        if self._record.converged:  # Otherwise the user has been warned already.
            for finding in fit._record.findings:
                if finding.is_severe:
                    warnings.warn(in_python(finding.text), ConvergenceWarning, stacklevel=2)
        return fit

    def _rotated(self, how: str) -> Self:
        """`rotate`, which issues no Python warning."""
        check_rotation(how, self._record.data, self._record.model)
        if how == self.rotation:
            return self._advised()
        plain = self._holding(unrotated(self._record)) if self._record.rotation else self
        record = rotated(plain._record, how, plain._cache.tip_factors, plain._cache.in_effect)
        return plain._holding(record)._advised()

    def _advised(self) -> Self:
        """The same fit, with the findings that need its results: on switching and on imputing."""
        record = self._record
        cache = self._cache
        in_effect = cache.in_effect if record.switching else ()
        record = with_one_switching_finding(record, in_effect, lambda: cache.separated)
        if not has_kind(record.findings, IMPOSSIBLE_VALUES) and cache.impossible:
            record = replace(record, findings=(*record.findings, cache.impossible))
        fit = self._holding(record)
        fit._cache = cache
        return fit

    def _holding(self, record: Record) -> Self:
        fit = object.__new__(type(self))
        fit._record = record
        fit._cache = self._cache.for_rotated(record)
        return fit


def nothing_to_rotate(record: Record, how: str) -> str:
    """What to say if this rotation was asked for and the record has none. Otherwise empty."""
    if how == record.rotation_name:
        return ""
    spares_surplus = how == "varimax" or record.model.learns_factors
    factors = "factors in effect" if spares_surplus else "factors"
    return f"The {how} rotation changes nothing here, because no two {factors} are free to rotate."
