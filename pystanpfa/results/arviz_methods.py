"""A fit's way to ArviZ."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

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
        self,
        *,
        log_likelihood: bool = False,
        predictive: bool = False,
        draws: int | None = None,
        by: str = "taxon",
        traits: Iterable[str] | None = None,
        prior: bool = False,
        log_prior: bool = False,
    ) -> Any:
        """The fit for ArviZ: an InferenceData under version 0.x, a DataTree under 1.x.

        Args:
            log_likelihood: Add each taxon's log density given all the others, for `az.loo` and
                `az.compare`.
            predictive: Add replicated data, for posterior predictive checks.
            draws: Thin to about this many draws in all. By default those two additions thin only
                large fits, and fits that keep latent values for some draws.
            by: What is left out at a time. "taxon" suits the comparison of models. "cell" gives
                each observed cell's density and replicates given all the other cells, as
                `az.loo_pit` needs. "all" gives one log-likelihood for all the data, as the
                sensitivity checks need.
            traits: With `by="cell"`, keep only the cells of these traits.
            prior: Add draws from the prior, and the data that they would give.
            log_prior: Add each parameter's log prior density, for the sensitivity checks.

        Examples:
            >>> import arviz as az
            >>> az.summary(fit.to_arviz(), var_names=["scale"]).index.tolist()
            ['scale[1]', 'scale[2]']
            >>> loo = az.loo(fit.to_arviz(log_likelihood=True, draws=400))
        """
        from .inference_data import Wanted, to_arviz

        wanted = Wanted(
            log_likelihood=log_likelihood,
            predictive=predictive,
            prior=prior,
            log_prior=log_prior,
            by=by,
            traits=[traits] if isinstance(traits, str) else None if traits is None else [*traits],
            draws=draws,
        )
        return to_arviz(self._record, self.draws, wanted)
