"""BEAST's input for the default model under its joint Gibbs sampler."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data

from .synthetic import newick

LOG_FILE = "draws.log"
# As in the authors' pipeline: three draws of the loadings to one of the precisions.
LOADINGS_WEIGHT = 3

FACTOR_MODEL = """\
<multivariateDiffusionModel id="brownian">
  <precisionMatrix>
    <DiagonalMatrix><parameter value="1" dimension="{n_factors}"/></DiagonalMatrix>
  </precisionMatrix>
</multivariateDiffusionModel>
<matrixParameter id="loadings">
{loadings}
</matrixParameter>
<distributionLikelihood id="loadingsPrior">
  <data><matrixParameter idref="loadings"/></data>
  <distribution>
    <normalDistributionModel>
      <mean><parameter value="0"/></mean>
      <stdev><parameter value="1" lower="0"/></stdev>
    </normalDistributionModel>
  </distribution>
</distributionLikelihood>
<integratedFactorModel id="tips" traitName="y" standardize="false">
  <loadings><matrixParameter idref="loadings"/></loadings>
  <precision><parameter id="precision" value="{precision}" lower="0"/></precision>
  <treeModel idref="tree"/>
  <traitParameter><parameter idref="values"/></traitParameter>
</integratedFactorModel>
<gammaPrior id="precisionPrior" shape="1" scale="1"><parameter idref="precision"/></gammaPrior>
<traitDataLikelihood id="factors" traitName="f" allowIdentical="true" useTreeLength="false"
    scaleByTime="true" cacheBranches="true">
  <multivariateDiffusionModel idref="brownian"/>
  <treeModel idref="tree"/>
  <integratedFactorModel idref="tips"/>
  <conjugateRootPrior>
    <meanParameter><parameter value="0" dimension="{n_factors}"/></meanParameter>
    <priorSampleSize><parameter value="0.001"/></priorSampleSize>
  </conjugateRootPrior>
</traitDataLikelihood>"""

FACTOR_MOVES = f"""\
  <loadingsGibbsOperator weight="{LOADINGS_WEIGHT}" newMode="true" randomScan="false"
      constraint="none" sparsity="none">
    <integratedFactorModel idref="tips"/>
    <traitDataLikelihood idref="factors"/>
    <distributionLikelihood idref="loadingsPrior"/>
  </loadingsGibbsOperator>
  <normalGammaPrecisionGibbsOperator weight="1">
    <prior><gammaPrior idref="precisionPrior"/></prior>
    <normalExtension>
      <integratedFactorModel idref="tips"/>
      <traitDataLikelihood idref="factors"/>
    </normalExtension>
  </normalGammaPrecisionGibbsOperator>"""

TEMPLATE = """<?xml version="1.0" encoding="utf-8"?>
<beast>
<taxa id="taxa">
{taxa}
</taxa>
<newick id="given" usingHeights="true" usingDates="false">{newick}</newick>
<!-- Without fixHeights, BEAST lengthens zero-length branches at random. -->
<treeModel id="tree" fixHeights="true">
  <newick idref="given"/>
  <rootHeight><parameter id="height"/></rootHeight>
  <nodeHeights internalNodes="true"><parameter id="heights"/></nodeHeights>
  <nodeTraits name="y" rootNode="false" internalNodes="false" leafNodes="true" asMatrix="true"
      traitDimension="{n_traits}"><parameter id="values"/></nodeTraits>
</treeModel>
{factor_model}
<operators id="moves" sequential="true">
{factor_moves}
</operators>
<mcmc id="chain" chainLength="2000000000" fullEvaluation="0">
  <joint>
    <prior>
      <distributionLikelihood idref="loadingsPrior"/>
      <gammaPrior idref="precisionPrior"/>
    </prior>
    <likelihood id="likelihood">
      <integratedFactorModel idref="tips"/>
      <traitDataLikelihood idref="factors"/>
    </likelihood>
  </joint>
  <operators idref="moves"/>
  <log logEvery="{log_every}" fileName="{log_file}" overwrite="true">
    <likelihood idref="likelihood"/>
    <matrixParameter idref="loadings"/>
    <parameter idref="precision"/>
  </log>
</mcmc>
</beast>
"""


def beast_xml(data: Data, loadings: Floats, precision: Floats) -> str:
    """An endless chain from this start. It logs state, log-likelihood, loadings, precisions."""
    names = [f"t{i + 1}" for i in range(data.n_taxa)]
    tree = replace(data.tree, lengths=data.tree.branch_lengths / data.tree.height)
    return TEMPLATE.format(
        taxa="\n".join(
            f'<taxon id="{name}"><attr name="y">{numbers(row)}</attr></taxon>'
            for name, row in zip(names, data.values, strict=True)
        ),
        newick=newick(tree, names),
        n_traits=data.n_traits,
        factor_model=factor_model(loadings, precision),
        factor_moves=FACTOR_MOVES,
        # Once a cycle of moves, but less often where a row would cost as much as a move.
        log_every=(LOADINGS_WEIGHT + 1) * (1 if data.values.size >= 10_000 else 3),
        log_file=LOG_FILE,
    )


def factor_model(loadings: Floats, precision: Floats) -> str:
    """The traits' likelihood and priors, for a tree "tree" whose tips have "values"."""
    return FACTOR_MODEL.format(
        n_factors=len(loadings),
        loadings="\n".join(f'<parameter value="{numbers(row)}"/>' for row in loadings),
        precision=numbers(precision),
    )


def numbers(values: Floats) -> str:
    return " ".join("NA" if np.isnan(value) else repr(value) for value in values.tolist())
