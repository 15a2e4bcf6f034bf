"""The costly results of a fit, each computed at most once."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..base.arrays import Bools, Floats
from ..base.findings import Finding
from ..inference.effect import in_effect
from ..storage.record import Record, TipFactors
from . import latent, parameters, shares
from .checks import checks_table
from .clades import clades_table
from .conditionals import draw_tip_factors
from .impossible import impossible_finding
from .moments import NodeMoments, tree_moments
from .rotation import identification_table, separated_by, unrotated
from .unsampled import unsampled_moments, unsampled_tips

_UNROTATED: tuple[str, ...] = (
    *("tip_factors", "moments", "ancestor_moments", "imputed", "unsampled"),
    *("separated", "impossible", "clades", "support"),
)


class ResultCache:
    """Cache of the tables derived from a fit. Callers get copies, so they cannot change it."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def for_rotated(self, record: Record) -> "ResultCache":
        """A cache for the same draws under another rotation, with what no rotation changes."""
        cache = ResultCache(record)
        names = list(_UNROTATED)
        if record.converged == self._record.converged:
            names.append("checks")
        vars(cache).update({name: vars(self)[name] for name in names if name in vars(self)})
        return cache

    @cached_property
    def in_effect(self) -> tuple[int, ...]:
        if rotation := self._record.rotation:
            return rotation.in_effect
        record = self._record
        return in_effect(record.data, record.model, record.draws, record.switching)

    @property
    def shown_factors(self) -> tuple[int, ...]:
        """The factors that tables are about: all that were asked for, or else those in effect."""
        model = self._record.model
        return self.in_effect if model.learns_factors else tuple(range(1, model.n_factors + 1))

    @cached_property
    def identification(self) -> pd.DataFrame:
        return identification_table(self._record, self.in_effect)

    @cached_property
    def separated(self) -> dict[str, int]:
        """How many of the factors in effect each rotation would leave standing alone."""
        plain = ResultCache(unrotated(self._record)) if self._record.rotation else self
        return separated_by(plain._record, self.tip_factors, plain.in_effect)

    @cached_property
    def clades(self) -> pd.DataFrame:
        return clades_table(self._record)

    @cached_property
    def support(self) -> Floats:
        """For each node of the first tree, the share of draws that have its clade. NaN at tips."""
        return latent.node_support(self._record)

    @cached_property
    def impossible(self) -> Finding | None:
        return impossible_finding(self._record, lambda: self.imputed)

    @cached_property
    def raw_loadings(self) -> pd.DataFrame:
        return parameters.loadings_table(self._record)

    @cached_property
    def checks(self) -> pd.DataFrame:
        return checks_table(self._record)

    @cached_property
    def tip_factors(self) -> TipFactors:
        return self._record.tip_factors or draw_tip_factors(self._record)

    @cached_property
    def spread(self) -> shares.TipVariation:
        return shares.TipVariation.over_tips(self._record, self.tip_factors, self.shown_factors)

    @cached_property
    def moments(self) -> NodeMoments:
        return tree_moments(self._record, self.shown_factors)

    @cached_property
    def ancestor_moments(self) -> NodeMoments:
        if self._record.form.traits_follow_factors:
            return self.moments
        return tree_moments(self._record, self.shown_factors, for_ancestors=True)

    @cached_property
    def factors(self) -> pd.DataFrame:
        return latent.factors_table(self._record, self.moments)

    @cached_property
    def ancestral_factors(self) -> pd.DataFrame:
        tree = self._record.data.tree
        nodes = np.arange(tree.n_tips, tree.n_nodes)
        return latent.ancestral_table(self._record, self.moments, nodes, False)

    @cached_property
    def imputed(self) -> pd.DataFrame:
        data = self._record.data
        return latent.imputed_table(self._record, self.moments, data.taxa, ~data.observed)

    @cached_property
    def unsampled(self) -> tuple[NodeMoments, tuple[str, ...], Bools] | None:
        """The moments, names and cells of the tips that have no row, if there are any."""
        if not (names := tuple(unsampled_tips(self._record.data))):
            return None
        cells = np.ones((len(names), self._record.data.n_traits), dtype=bool)
        return unsampled_moments(self._record, names), names, cells
