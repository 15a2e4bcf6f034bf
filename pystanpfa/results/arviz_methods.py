"""A fit's way to ArviZ."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..model import check_count
from ..storage.record import Record
from .cache import ResultCache

if TYPE_CHECKING:
    import xarray as xr


class ArvizMethods:
    """A part of `Fit`."""

    _record: Record
    _cache: ResultCache

    @cached_property
    def draws(self) -> xr.DataTree:
        """The draws and the data in ArviZ's schema, as in the saved file."""
        from ..storage.datatree import to_datatree

        return to_datatree(self._record, self._cache.tip_factors)

    def to_arviz(
        self, *, log_likelihood: bool = False, predictive: bool = False, draws: int | None = None
    ) -> Any:
        """The fit for ArviZ: an InferenceData under version 0.x, a DataTree under 1.x.

        Args:
            log_likelihood: Add each taxon's log density given all the others, for `az.loo` and
                `az.compare`.
            predictive: Add replicated data, for `az.plot_ppc`.
            draws: Thin to about this many draws in all. By default the two additions thin only
                large fits, and fits that keep liabilities or a user's process for some draws.
        """
        from .inference_data import to_arviz

        if draws is not None:
            check_count("draws", draws)
        return to_arviz(self._record, self.draws, log_likelihood, predictive, draws)
