"""The result of a fit as users hold it. Matplotlib is imported only when a figure is drawn."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from .base.findings import Finding
from .errors import InputError
from .model import Term
from .options.spelling import in_python
from .results.checks import MIXED_MODEL
from .results.checks.missing_terms import FULL_MODEL
from .results.estimates import PROB
from .results.posterior import Posterior
from .results.rates import RateMethods

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlotMethods:
    """Each passes its keywords to the function of the same name in `report.figures`."""

    def plot_loadings(self, **options: Any) -> Figure:
        """Each factor's loadings, with their intervals.

        Examples:
            >>> fit.plot_loadings(scale="both", factors=[1]).savefig("loadings.pdf")
        """
        return self._plot("plot_loadings", options)

    def plot_tree(self, **options: Any) -> Figure:
        """The factors on the tree.

        Examples:
            >>> islanders = {taxon: "island" for taxon in data.taxa[:10]}
            >>> fit.plot_tree(groups=islanders).savefig("tree.pdf")
        """
        return self._plot("plot_tree", options)

    def plot_factors(self, **options: Any) -> Figure:
        """The taxa, factor against factor.

        Examples:
            >>> fit.plot_factors(color="trait_1").savefig("factors.pdf")
        """
        return self._plot("plot_factors", options)

    def plot_shares(self, **options: Any) -> Figure:
        """The shares of variance.

        Examples:
            >>> fit.plot_shares(labels={"trait_1": "body mass"}).savefig("shares.pdf")
        """
        return self._plot("plot_shares", options)

    def plot_variance(self, **options: Any) -> Figure:
        """For the mixed model, how each trait's variance splits, and its phylogenetic signal.

        Examples:
            >>> fit.plot_variance().savefig("variance.pdf")
        """
        return self._plot("plot_variance", options)

    def plot_correlations(self, **options: Any) -> Figure:
        """The evolutionary correlations as a matrix, and those of any shared noise beside them.

        Examples:
            >>> fit.plot_correlations().savefig("correlations.pdf")
        """
        return self._plot("plot_correlations", options)

    def plot_rates(self, **options: Any) -> Figure:
        """Where rates vary, the tree coloured by each branch's rate.

        Examples:
            >>> brief = {"chains": 2, "warmup": 20, "draws": 20}  # far too short for real use
            >>> varied = pfa.fit(data, n_factors=1, branch_rates="vary", seed=1, **brief)
            >>> varied.plot_rates(layout="circular").savefig("rates.pdf")
        """
        return self._plot("plot_rates", options)

    def plot_coefficients(self, **options: Any) -> Figure:
        """The covariates' effects on the traits, with their intervals.

        Examples:
            >>> specimens.plot_coefficients().savefig("coefficients.pdf")
        """
        return self._plot("plot_coefficients", options)

    def plot_traces(self, **options: Any) -> Figure:
        """The traces of the scales, where label switching shows.

        Examples:
            >>> fit.plot_traces().savefig("traces.pdf")
        """
        return self._plot("plot_traces", options)

    def plot_shape(self, **options: Any) -> Figure:
        """For landmarks, how each factor moves the shape.

        Examples:
            Here six traits are taken as the x and y of three landmarks.

            >>> fit.plot_shape(dimensions=2).savefig("shape.pdf")
        """
        return self._plot("plot_shape", options)

    def plot_process(self, **options: Any) -> Figure:
        """The process's parameter beside its prior.

        Examples:
            >>> pulled.plot_process().savefig("half-life.pdf")
        """
        return self._plot("plot_process", options)

    def _plot(self, name: str, options: dict[str, Any]) -> Figure:
        from .report import figures

        return cast("Figure", getattr(figures, name)(self, **options))


class Fit(Posterior, RateMethods, PlotMethods):
    """A posterior, with its data and the verdict on it. `fit` and `read_fit` make one.

    Factors are numbered from 1. Tables have one row an estimate, in the columns mean, sd, lower
    and upper (95%). Latent values are computed when first asked for, and follow from the seed.

    Examples:
        The examples of the methods use these four fits.

        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(40, 6, missing=0.1, standardize="each", seed=1).data
        >>> fit = pfa.fit(data, n_factors=2, model="mixed", seed=1)
        >>> pulled = pfa.fit(data, n_factors=1, process="ou", seed=1)
        >>> scored = pfa.simulate(40, 5, 1, binary=1, ordinal=1, missing=0.1, seed=1).data
        >>> discrete = pfa.fit(scored, n_factors=1, seed=1)
        >>> rows = pfa.simulate(20, 4, 1, covariates=1, individuals=3, missing=0.1, seed=1).data
        >>> specimens = pfa.fit(rows, n_factors=1, seed=1)
    """

    def write_report(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        prob: float = PROB,
        imputations: int | None = None,
    ) -> None:
        """Write what the command line does: posterior.nc, the tables, the figures and report.html.

        Args:
            folder: It is made if need be.
            overwrite: Whether it may hold files already. Those of the same names are replaced.
            prob: The probability of the intervals in the CSV files. All others stay at 95%.
            imputations: How many tables of `impute_tables` to write, in `imputations/`.

        Examples:
            >>> discrete.write_report("results")
        """
        from .report.outputs import check_table_options, write_outputs

        check_table_options(prob, imputations)
        path = Path(folder)
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Name a folder for the report.")
        if path.exists() and any(path.iterdir()) and not overwrite:
            raise InputError(f"{path} is not empty. Name another folder, or pass overwrite=True.")
        path.mkdir(parents=True, exist_ok=True)
        self.save(path / "posterior.nc")
        write_outputs(self, path, prob=prob, imputations=imputations)

    def _in_python(self, finding: Finding) -> str:
        """A warning with keywords for its flags, and a call for the command at its end."""
        if finding.command and MIXED_MODEL in finding.cures:
            from .report.command import mixed_call

            return in_python(f"{finding.words}\n{mixed_call(self)}")
        if finding.command and FULL_MODEL in finding.cures:
            # A line for the shell would not run with keywords in it.
            return f"{in_python(finding.words)}\n{finding.command}"
        return super()._in_python(finding)


def read_fit(path: str | os.PathLike[str], *, terms: Sequence[Term] = ()) -> Fit:
    """Open a fit that `Fit.save` or the command line wrote. No code from the file is run.

    Args:
        path: The file, or a folder that holds posterior.nc.
        terms: Any terms of your own that it was fitted with. The file holds their draws but not
            their code. Without them it still opens, and a result that needs one says so.

    Raises:
        InputError: If the file is missing, damaged, not a fit, or from a newer pystanpfa.

    Examples:
        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(30, 5, standardize="each", seed=1).data
        >>> pfa.fit(data, n_factors=1, seed=1).save("posterior.nc")
        >>> pfa.read_fit("posterior.nc").data.n_taxa
        30
    """
    from .storage.netcdf import read_record

    record = read_record(path)
    return Fit(replace(record, model=record.model.restored(terms, record.data)))
