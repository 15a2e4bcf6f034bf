"""All that can be asked of a fit, apart from figures."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..base.arrays import Ints
from ..base.codec import to_json_values
from ..base.findings import Finding, user_finding
from ..base.prose import counted
from ..data import Data
from ..errors import InputError, unknown_name
from ..inference.verdict import effective_trees
from ..model import Model, check_count
from ..model.terms.process import tables as processes
from ..options.spelling import in_python
from ..storage.record import Record, StoredSelection
from . import correlations, latent, parameters, shares, tree_sample
from .arviz_methods import ArvizMethods
from .cache import ResultCache
from .checks.result import MISFIT
from .estimates import PROB, checked_prob, tail_of
from .imputations import imputed_tables
from .rotation_methods import RotationMethods
from .term_methods import TermMethods


class Posterior(RotationMethods, TermMethods, ArvizMethods):
    """A fit's tables and verdict. The report is built from these, and `Fit` adds the figures."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._cache = ResultCache(record)

    @property
    def data(self) -> Data:
        return self._record.data

    @property
    def model(self) -> Model:
        return self._record.model

    @property
    def settings(self) -> dict[str, Any]:
        """The sampler's options as they were given, and the sampler that was used."""
        return deepcopy(dict(self._record.settings))

    @property
    def seed(self) -> int:
        return int(self._record.settings["seed"])

    @property
    def program(self) -> str | None:
        """The user's own Stan program, if there was one, with its includes written out."""
        return self._record.program

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the software that made the fit."""
        from ..storage.datatree import versions

        return versions(self._record)

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes, the divergences and any clades all pass."""
        return self._record.converged

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the fit, in plain words."""
        return [finding.text for finding in self._record.findings]

    def findings(self) -> pd.DataFrame:
        """The `warnings` as a table, so that a script can act on them without reading their words.

        `kind` names what was found, and stays the same when the `text` is reworded. `severity` is
        "severe" if the draws cannot be trusted, "caution" if some results may mislead, and "note"
        if they stand. `figures` is a dict of the numbers behind the text, and `cures` names what
        may help. A file that stored only the texts gives kinds and severities, but no figures.

        Examples:
            >>> hasty = pfa.fit(data, n_factors=1, draws=20, seed=1)
            >>> hasty.findings().query("severity == 'severe'")["kind"].tolist()
            ['not_converged']
        """
        rows = [
            (each.kind, each.severity, each.text, deepcopy(each.figures), each.cures)
            for each in self._record.findings
        ]
        return pd.DataFrame(rows, columns=["kind", "severity", "text", "figures", "cures"])

    @property
    def switching(self) -> tuple[tuple[int, int], ...]:
        """The pairs of factors whose labels switch."""
        return self._record.switching

    @property
    def modes(self) -> pd.DataFrame:
        """The modes that the pilot found. Sampling began in the first."""
        return parameters.modes_table(self._record)

    @property
    def selection(self) -> StoredSelection | None:
        """The cross-validation that chose the model, if one did."""
        return self._record.selection

    @property
    def n_effective_factors(self) -> int:
        """How many factors are in effect.

        Under the paper's and the mixed model with a given number of factors, those are the ones
        with a loading whose 95% interval excludes zero, or that lack one only because they mix with
        each other. Otherwise they are counted in the correlations, whatever the loadings' axes. The
        count is made before `rotate`, so no rotation changes it.
        """
        return len(self._cache.in_effect)

    def summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each free parameter's mean, sd, HPD interval, P(> 0), bulk ESS and R-hat.

        `judged` is false for a parameter that the data do not identify, such as a loading of a
        surplus factor. Convergence is then judged on the covariance that it is part of.

        Examples:
            >>> fit.summary().filter(like="scale", axis=0).index.tolist()
            ['scale[1]', 'scale[2]']
        """
        prob = checked_prob(prob)
        return parameters.summary_table(self._record, self._all_loadings("raw", prob), prob)

    def checks(self) -> pd.DataFrame:
        """Whether the model suits the data: one row for each check, of a trait or of the whole.

        A row fails if its `value` is above its `limit` and its `p_value`, which allows for all the
        rows, is below 0.01. `passed` is missing if the fit has not converged. Under the mixed
        model, `where` names an outlying taxon or branch.

        Examples:
            >>> checks = fit.checks()
            >>> failed = checks[~checks["passed"]]
            >>> sorted(set(checks["check"]))
            ['branch', 'factor_noise', 'left_over_evolution', 'left_over_noise', 'taxon']
        """
        return self._cache.checks.copy()

    def loadings(self, scale: str = "raw", *, prob: float = PROB) -> pd.DataFrame:
        """The loadings, with HPD intervals and P(> 0).

        Where the number of factors was learned, they are those of the factors in effect.

        Args:
            scale: "raw", as sampled; "factor", times the factor's sd over the tips; "trait",
                divided by the trait's total sd, which makes discrete and continuous traits
                comparable; or "both".
            prob: The probability that each interval holds, here as in every table.

        Examples:
            >>> table = fit.loadings("both")
            >>> table.pivot(index="trait", columns="factor", values="mean").shape
            (6, 2)
        """
        if scale not in shares.SCALES:
            raise unknown_name("scale for the loadings", scale, shares.SCALES)
        table = self._all_loadings(scale, checked_prob(prob))
        return parameters.of_factors(table, self._cache.shown_factors)

    def cutpoints(self, *, prob: float = PROB) -> pd.DataFrame:
        """The ordinal traits' cut points, on the liability's scale.

        Examples:
            >>> discrete.cutpoints()["trait"].tolist()  # two, for three levels
            ['trait_5', 'trait_5']
        """
        return parameters.cutpoints_table(self._record, checked_prob(prob))

    def thresholds(self, *, prob: float = PROB) -> pd.DataFrame:
        """The liability above which each level of a categorical column is present.

        Examples:
            >>> table = data.table.assign(diet=["fruit", "insects", "seeds", "fruit"] * 10)
            >>> diets = pfa.load(table, data.tree, categorical="diet")
            >>> pfa.fit(diets, n_factors=1, seed=1).thresholds()["trait"].tolist()
            ['diet=fruit', 'diet=insects', 'diet=seeds']
        """
        return parameters.thresholds_table(self._record, checked_prob(prob))

    def correlations(
        self, traits: Iterable[str] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """The evolutionary correlation of each pair of traits: of all, or of those named.

        It counts all the factors and any evolution of a trait's own, but never the noise.

        Examples:
            >>> pairs = fit.correlations(["trait_1", "trait_2", "trait_3"])
            >>> pairs[["trait", "other"]].values.tolist()
            [['trait_1', 'trait_2'], ['trait_1', 'trait_3'], ['trait_2', 'trait_3']]
        """
        return correlations.evolutionary_table(self._record, _names(traits), checked_prob(prob))

    def noise_correlations(
        self, traits: Iterable[str] | None = None, *, prob: float = PROB
    ) -> pd.DataFrame:
        """The correlation of each pair of traits in what taxa do not inherit.

        It leaves out known errors, and the differences among a taxon's individuals.

        Raises:
            InputError: If the model has no shared noise.

        Examples:
            >>> brief = {"chains": 2, "warmup": 30, "draws": 30}  # far too short for real use
            >>> full = pfa.fit(data, seed=1, **brief)
            >>> full.noise_correlations(["trait_1", "trait_2"])[["trait", "other"]].values.tolist()
            [['trait_1', 'trait_2']]
        """
        return correlations.noise_table(self._record, _names(traits), checked_prob(prob))

    def variance_shares(self, *, prob: float = PROB) -> pd.DataFrame:
        """Each factor's share of variance, and how much of each trait the factors explain.

        The measure is "heritable", "total" or "rate" for a factor, and "explained" for a trait.
        The mixed model adds for each trait the shares "own" and "noise", which with "explained"
        make up its variance, and its phylogenetic "signal". With covariates, the share
        "covariates" is a fourth part. It also counts any mean that a term of your own adds.

        Where the number of factors was learned, only those in effect have rows and count as
        "explained". The others join "own", and the last row, "surplus", gives their share of the
        variance of all traits together.

        Examples:
            >>> shares = fit.variance_shares()
            >>> len(shares.query("measure == 'total'")), len(shares.query("measure == 'signal'"))
            (2, 6)
        """
        prob = checked_prob(prob)
        return shares.shares_table(self._record, self._cache.spread, prob)

    def factors(self, *, prob: float = PROB) -> pd.DataFrame:
        """The factors of each taxon. Where their number was learned, those in effect.

        Examples:
            >>> fit.factors().pivot(index="taxon", columns="factor", values="mean").shape
            (40, 2)
        """
        if (prob := checked_prob(prob)) == PROB:
            return self._cache.factors.copy()
        return latent.factors_table(self._record, self._cache.moments, prob)

    def ancestral(
        self, tips: Iterable[str] | None = None, *, traits: bool = True, prob: float = PROB
    ) -> pd.DataFrame:
        """The factors and traits at the internal nodes of `data.tree`.

        Continuous traits are in the user's units, and discrete ones are liabilities. Neither has
        residual noise. With a sample of trees, a node stands for the common ancestor of its tips
        in each tree, and `support` says how often those tips form a clade. Any covariates are
        taken at their means, or at their reference levels.

        Args:
            tips: Give only the most recent common ancestor of these tips.
            traits: Whether to give the traits as well as the factors.
            prob: The probability that each interval holds.

        Examples:
            >>> ancestor = fit.ancestral(["taxon_1", "taxon_2"])
            >>> ancestor["kind"].value_counts().to_dict()
            {'trait': 6, 'factor': 2}
        """
        prob = checked_prob(prob)
        if tips is None and not traits and prob == PROB:
            return self._cache.ancestral_factors.copy()
        names = _names(tips)
        if names is not None and len(self.data.trees) > 1:
            factors = self._cache.shown_factors
            return latent.common_ancestor_table(self._record, names, factors, traits, prob)
        nodes = self._ancestors(names)
        moments = self._cache.ancestor_moments if traits else self._cache.moments
        return latent.ancestral_table(self._record, moments, nodes, traits, prob)

    def ancestral_levels(self, tips: Iterable[str] | None = None) -> pd.DataFrame:
        """The probability of each level of each discrete trait, at the nodes of `ancestral`.

        Examples:
            >>> levels = discrete.ancestral_levels(["taxon_1", "taxon_2"])
            >>> levels.groupby("trait")["probability"].sum().round(3).to_dict()
            {'trait_4': 1.0, 'trait_5': 1.0}
        """
        names = _names(tips)
        if names is not None and len(self.data.trees) > 1:
            return latent.common_ancestor_levels(self._record, names)
        nodes = self._ancestors(names)
        wanted = np.ones((len(nodes), self.data.n_traits), dtype=bool)
        return latent.levels_table(self._record, self._cache.ancestor_moments, nodes, wanted)

    def impute(self, *, unsampled: bool = False, prob: float = PROB) -> pd.DataFrame:
        """The missing cells in the user's units, with predictive intervals.

        Discrete cells also get their likeliest `level` and its `probability`. The means of a
        categorical column's traits are the probabilities of its levels, and sum to 1. For a logged
        trait use the `median`, because its mean grows with the uncertainty.

        Args:
            unsampled: Whether to add every trait of the tree's tips that have no row. Any
                covariates are predicted from the other tips', which widens the intervals.
            prob: The probability that each interval holds.

        Examples:
            >>> guesses = fit.impute().pivot(index="taxon", columns="trait", values="median")
            >>> filled = data.table.fillna(guesses)
            >>> int(filled.isna().sum().sum())
            0
        """
        if (prob := checked_prob(prob)) == PROB:
            tables = [self._cache.imputed.copy()]
        else:
            cells = self._cache.moments, self.data.taxa, ~self.data.observed
            tables = [latent.imputed_table(self._record, *cells, prob)]
        if unsampled and (others := self._cache.unsampled):
            tables.append(latent.imputed_table(self._record, *others, prob))
        return pd.concat([t for t in tables if len(t)] or tables, ignore_index=True)

    def impute_tables(self, n: int) -> list[pd.DataFrame]:
        """`n` complete tables, for multiple imputation. Each is laid out as `data.table`.

        A table's missing cells are one joint draw, with noise, in the user's units and levels.
        Observed cells are kept. Run your analysis on each table and pool the results, so that they
        allow for what is not known. The same `n` gives the same tables.

        Examples:
            >>> tables = fit.impute_tables(20)
            >>> covariances = [table["trait_1"].cov(table["trait_2"]) for table in tables]
            >>> len(tables), int(tables[0].isna().sum().sum())
            (20, 0)
        """
        check_count("the number of tables", n)
        return imputed_tables(self._record, int(n))

    def level_probabilities(self, *, unsampled: bool = False) -> pd.DataFrame:
        """The probability of each level, for the discrete cells of `impute`.

        Examples:
            >>> levels = discrete.level_probabilities()
            >>> set(levels.groupby(["taxon", "trait"])["probability"].sum().round(3))
            {1.0}
        """
        parts = [(self._cache.moments, self.data.taxa, ~self.data.observed)]
        if unsampled and self._cache.unsampled:
            parts.append(self._cache.unsampled)
        tables = [latent.taxon_levels_table(self._record, *part) for part in parts]
        return pd.concat([t for t in tables if len(t)] or tables, ignore_index=True)

    def process_summary(self, *, prob: float = PROB) -> pd.DataFrame:
        """The half-life, decay or lambda beside its prior, in tree heights and the tree's units.

        Examples:
            >>> set(pulled.process_summary()["parameter"])
            {'half_life'}
        """
        return processes.process_table(self._record, tail_of(checked_prob(prob)))

    @property
    def process_statement(self) -> str:
        """Whether the data tell the process from Brownian motion. Empty if it is Brownian."""
        return processes.process_statement(self._record)

    def tree_weights(self) -> pd.DataFrame:
        """The share of the draws on each tree. `tree` is its index in `data.trees`.

        Examples:
            >>> trees = [data.tree, pfa.simulate(40, seed=2).data.tree]
            >>> pooled = pfa.fit(pfa.load(data.table, trees), n_factors=1, draws=500, seed=1)
            >>> pooled.tree_weights()["weight"].tolist()
            [0.5, 0.5]
        """
        return tree_sample.weights_table(self._record)

    def clades(self) -> pd.DataFrame:
        """For a tree inferred from sequences, each clade with a support of 0.02 or more.

        `mcse` is the support's Monte Carlo error, and `spread` its sd between chains. `changed`
        marks a support that clearly differs from `support_without_traits`, by 0.1 or more.
        `in_summary` marks the clades of `data.tree`. The sampled trees are `data.trees[1:]`.

        Examples:
            >>> from pathlib import Path
            >>> genes = [f"{'ACGT' * 50}{end * 3}" for end in ("AAC", "AAT", "GGC", "GGC")]
            >>> fasta = "".join(f">taxon_{i}\\n{gene}\\n" for i, gene in enumerate(genes, 1))
            >>> _ = Path("genes.fasta").write_text(fasta)
            >>> four = pfa.load(pfa.simulate(4, 3, seed=1).data.table, sequences="genes.fasta")
            >>> brief = {"chains": 2, "warmup": 10, "draws": 20}  # far too short for real use
            >>> clades = pfa.fit(four, n_factors=1, seed=1, **brief).clades()
            >>> supported = clades.query("support > 0.95")
        """
        return self._cache.clades.copy()

    @property
    def effective_trees(self) -> float:
        """The number of equally weighted trees that the sample is worth."""
        return effective_trees(self._record.trees_at())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit as one netCDF file, which `read_fit`, ArviZ and xarray open.

        Examples:
            >>> fit.save("posterior.nc")
            >>> pfa.read_fit("posterior.nc").seed
            1
        """
        from ..storage.datatree import to_datatree
        from ..storage.netcdf import write_datatree

        # Not `draws`, to which a user may have added.
        write_datatree(to_datatree(self._record, self._cache.tip_factors), path)

    def with_selection(
        self, scores: pd.DataFrame, table: pd.DataFrame, notes: Sequence[str] = ()
    ) -> Self:
        """The same fit, carrying the cross-validation that chose its model.

        Examples:
            >>> choice = pfa.select(data, n_factors=[1, 2], folds=2, seed=1)
            >>> len(fit.with_selection(choice.scores, choice.table).selection.table)
            2
        """
        scores = scores.reset_index(drop=True)
        table = table.reset_index(drop=True)
        return self._relabelled(selection=StoredSelection(scores, table, tuple(notes)))

    def with_settings(self, **values: Any) -> Self:
        """The same fit, with these JSON values among its `settings` and in its file.

        Examples:
            >>> fit.with_settings(project="birds").settings["project"]
            'birds'
        """
        if values.get("seed", self.seed) != self.seed:
            raise InputError("the seed of a finished fit cannot change. Fit again with that seed.")
        return self._relabelled(settings=self.settings | to_json_values(values))

    def with_warnings(self, warnings: Iterable[str]) -> Self:
        """The same fit, with these as its `warnings`.

        A text that the fit already has keeps its kind in `findings`. Any other has the kind "user".

        Examples:
            >>> fit.with_warnings([*fit.warnings, "The tree is a draft."]).warnings[-1]
            'The tree is a draft.'
        """
        known = {finding.text: finding for finding in self._record.findings}
        findings = tuple(known.get(text) or user_finding(text) for text in warnings)
        return self._relabelled(findings=findings)

    def __repr__(self) -> str:
        model = self.model
        raw = self._record.draws
        factors = self._heading
        if self.rotation != "svd":
            factors += f" ({self.rotation})"
        heading = (
            f"<Fit: {factors}, {self.data.n_taxa:,} taxa, {self.data.n_traits:,} traits; "
            f"{model.prior.name} prior, {model.process.name}; {raw.n_chains} x {raw.n_draws:,} "
            f"draws by {self._record.settings['sampler']}, seed {self.seed}; "
            f"{'converged' if self.converged else 'NOT CONVERGED'}>"
        )
        # If the model does not suit the data, nothing else about the fit matters as much.
        findings = sorted(self._record.findings, key=lambda each: each.kind != MISFIT)
        warnings = [f"  warning: {self._in_python(each)}" for each in findings]
        return "\n".join([heading, *warnings])

    def __reduce__(self) -> tuple[type[Self], tuple[Record]]:
        # What was computed on demand is large, and can be computed again.
        return type(self), (self._record,)

    @property
    def _heading(self) -> str:
        """Such as "full model, K learned: 2 in effect of at most 5"."""
        model = self.model
        factors = counted(model.n_factors, "factor")
        if model.learns_factors:
            factors = (
                f"K learned: {self.n_effective_factors} in effect of at most {model.n_factors}"
            )
        return f"{model.label}, {factors}"

    def _all_loadings(self, scale: str, prob: float) -> pd.DataFrame:
        if scale == "raw" and prob == PROB:
            return self._cache.raw_loadings
        scaled = None if scale == "raw" else self._cache.spread.scaled_loadings(scale)
        return parameters.loadings_table(self._record, scaled, prob)

    def _in_python(self, finding: Finding) -> str:
        return in_python(finding.text)

    def _ancestors(self, names: list[str] | None) -> Ints:
        tree = self.data.tree
        if names is None:
            return np.arange(tree.n_tips, tree.n_nodes)
        return np.array([tree.common_ancestor(names)])

    def _relabelled(self, **changes: Any) -> Self:
        """A copy that differs in nothing that latent values depend on, and so shares them."""
        fit = type(self)(replace(self._record, **changes))
        fit._cache = self._cache
        return fit


def _names(names: Iterable[str] | None) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else [str(name) for name in names]
