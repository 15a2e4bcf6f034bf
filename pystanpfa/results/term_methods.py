"""What can be asked of a fit that has covariates, individuals or a user's terms."""

from collections.abc import Iterable

import pandas as pd

from ..model.terms.covariates import tables as of_covariates
from ..model.terms.individuals import tables as of_individuals
from ..storage.record import Record
from . import correlations, individuals
from .cache import ResultCache
from .estimates import PROB, checked_prob
from .term_tables import summed_up, tables_of


class TermMethods:
    """A part of `Fit`."""

    _record: Record
    _cache: ResultCache

    def coefficients(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each covariate's effect on each trait, with its HPD interval and P(> 0).

        An effect is in the trait's own units after any log, or on a discrete trait's liability.
        It is per unit of a numeric covariate, after any log, or against the reference level of a
        text one. Beside an interaction, it holds where the other covariate is at its mean or its
        reference level.

        Examples:
            >>> effects = specimens.coefficients()
            >>> clear = effects.query("lower > 0 or upper < 0")
            >>> len(effects)  # a row for each covariate and trait
            4
        """
        return summed_up(of_covariates.coefficients(self._record), prob=prob)

    def covariate_shares(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each covariate's share of the variance of all traits together, as standardised.

        Examples:
            >>> specimens.covariate_shares()["covariate"].tolist()
            ['covariate_1']
        """
        spread = self._cache.spread
        unexplained = spread.unexplained()
        if self._record.data.individuals:
            unexplained += of_individuals.within_variance(self._record, spread.positions)
        shares = of_covariates.shares(self._record, spread.positions, unexplained)
        return summed_up(shares, signs=False, prob=prob)

    def factor_effects(self, *, prob: float = PROB) -> pd.DataFrame:
        """How far one unit of each covariate moves the traits along each factor.

        Examples:
            >>> specimens.factor_effects()[["covariate", "factor"]].values.tolist()
            [['covariate_1', 1]]
        """
        effects = of_covariates.factor_effects(self._record, self._cache.shown_factors)
        return summed_up(effects, prob=prob)

    def within_correlations(
        self, traits: Iterable[str] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """The correlation of each pair of traits among the individuals of one taxon.

        Examples:
            >>> pairs = specimens.within_correlations(["trait_1", "trait_2"])
            >>> pairs[["trait", "other"]].values.tolist()
            [['trait_1', 'trait_2']]
        """
        varies = of_individuals.individuals_of(self._record).varies
        names = [x for x, does in zip(self._record.data.trait_names, varies, strict=True) if does]
        if isinstance(traits, str):
            traits = [traits]
        chosen = names if traits is None else list(traits)
        return correlations.within_table(self._record, chosen, checked_prob(prob))

    def repeatability(self, *, prob: float = PROB) -> pd.DataFrame:
        """The share of each trait's variance that lies between taxa, not within them.

        It leaves out what the covariates explain, and any known errors.

        Examples:
            >>> specimens.repeatability()["trait"].tolist()
            ['trait_1', 'trait_2', 'trait_3', 'trait_4']
        """
        spread = self._cache.spread
        shares = of_individuals.repeatability(self._record, spread.positions, spread.unexplained())
        return summed_up(shares, signs=False, prob=prob)

    def impute_individuals(self, *, prob: float = PROB) -> pd.DataFrame:
        """The individuals' missing cells, as in `impute`. `line` is the row's line in its file.

        Examples:
            >>> cells = specimens.impute_individuals()
            >>> cells[["taxon", "line", "trait", "mean"]].to_csv("imputed.csv")
        """
        return individuals.imputed_individuals_table(self._record, checked_prob(prob))

    def term_tables(self, *, prob: float = PROB) -> dict[str, pd.DataFrame]:
        """The tables that the model's terms give from their parameters, by name.

        This is where to find those of a term of your own. See `Term.tables`.

        Examples:
            >>> list(specimens.term_tables())
            ['coefficients', 'factor_effects']
        """
        record = self._record
        tables = tables_of(record, record.model.terms_on(record.data), checked_prob(prob))
        if record.model.learns_factors and record.data.covariates and "factor_effects" in tables:
            # A term does not know which factors are in effect.
            tables["factor_effects"] = self.factor_effects(prob=prob)
        return tables
