"""BEAST's input for sampling the tree from sequences, with or without the traits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.data.tree import Tree

from .beast_xml import FACTOR_MOVES, LOG_FILE, factor_model, numbers
from .synthetic import newick

TREE_FILE = "draws.trees"
# The letter for each sum of 1, 2, 4 and 8, which stand for A, C, G and T.
LETTERS = "?ACMGRSVTWYHKDB-"
# The log's columns after the state. With traits, their likelihood, loadings and precisions follow.
COLUMNS = {
    "tree_height": 1,
    "tree_length": 1,
    "sequence_log_likelihood": 1,
    "kappa": 1,
    "base_frequencies": 4,
    "gamma_shape": 1,
    "clock_sd": 1,
    "population_size": 1,
}

TREE = """\
<newick id="given" usingHeights="true" usingDates="false">{newick}</newick>
<treeModel id="tree" fixHeights="true">
  <newick idref="given"/>
  <rootHeight><parameter id="height"/></rootHeight>
  <nodeHeights internalNodes="true" rootNode="true"><parameter id="heights"/></nodeHeights>
  {traits}
</treeModel>"""

TIP_TRAITS = """\
<nodeTraits name="y" rootNode="false" internalNodes="false" leafNodes="true" asMatrix="true"
      traitDimension="{n_traits}"><parameter id="values"/></nodeTraits>"""

COALESCENT = """\
<constantSize id="constant" units="substitutions">
  <populationSize><parameter id="size" value="{size!r}" lower="0"/></populationSize>
</constantSize>
<coalescentLikelihood id="coalescent">
  <model><constantSize idref="constant"/></model>
  <populationTree><treeModel idref="tree"/></populationTree>
</coalescentLikelihood>"""

CLOCK = """\
<{kind} id="clock">
  <treeModel idref="tree"/>
  <distribution>
    <logNormalDistributionModel meanInRealSpace="true">
      <mean><parameter value="1"/></mean>
      <stdev><parameter id="clockSd" value="0.33" lower="0"/></stdev>
    </logNormalDistributionModel>
  </distribution>
  <{values}><parameter id="rates"/></{values}>
</{kind}>"""

SEQUENCE_MODEL = """\
<alignment id="alignment" dataType="nucleotide">
{sequences}
</alignment>
<patterns id="patterns" strip="false"><alignment idref="alignment"/></patterns>
<{kind} id="substitution">
  <frequencies>
    <frequencyModel dataType="nucleotide">
      <frequencies><parameter id="frequencies" value="{frequencies}"/></frequencies>
    </frequencyModel>
  </frequencies>
  {exchange}
</{kind}>
<!-- The older siteModel refuses a shape so small that a rate underflows, and we do not. -->
<gammaSiteRateModel id="sites" categories="4">
  <substitutionModel><{kind} idref="substitution"/></substitutionModel>
  {gamma}
</gammaSiteRateModel>
<treeDataLikelihood id="sequences" useAmbiguities="true">
  <partition><patterns idref="patterns"/><gammaSiteRateModel idref="sites"/></partition>
  <treeModel idref="tree"/>
  <branchRates idref="clock"/>
</treeDataLikelihood>"""

DISCRETE_RATE_MOVES = """\
  <swapOperator size="1" weight="10" autoOptimize="false"><parameter idref="rates"/></swapOperator>
  <uniformIntegerOperator weight="10"><parameter idref="rates"/></uniformIntegerOperator>"""

CONTINUOUS_RATE_MOVES = """\
  <randomWalkOperator windowSize="1" weight="10" boundaryCondition="logit">
    <parameter idref="rates"/>
  </randomWalkOperator>"""

# The moves and their weights are BEAUti's defaults, and one that scales the whole tree.
TEMPLATE = """<?xml version="1.0" encoding="utf-8"?>
<beast>
{taxa}
{tree}
<treeLengthStatistic id="length"><treeModel idref="tree"/></treeLengthStatistic>
{coalescent}
{clock}
{sequence_model}
{factor_model}
<!-- The default schedule hardly lets the tuning die down, which could bias the draws. -->
<operators id="moves" optimizationSchedule="power">
  <scaleOperator scaleFactor="0.75" weight="1"><parameter idref="kappa"/></scaleOperator>
  <deltaExchange delta="0.01" weight="1"><parameter idref="frequencies"/></deltaExchange>
  <scaleOperator scaleFactor="0.75" weight="1"><parameter idref="shape"/></scaleOperator>
  <scaleOperator scaleFactor="0.75" weight="3"><parameter idref="clockSd"/></scaleOperator>
  <scaleOperator scaleFactor="0.75" weight="3"><parameter idref="size"/></scaleOperator>
  <scaleOperator scaleFactor="0.75" weight="3" scaleAll="true" ignoreBounds="true">
    <parameter idref="heights"/>
  </scaleOperator>
  <subtreeLeap size="{leap!r}" weight="{leaps}"><treeModel idref="tree"/></subtreeLeap>
  <fixedHeightSubtreePruneRegraft weight="{regrafts}">
    <treeModel idref="tree"/>
  </fixedHeightSubtreePruneRegraft>
{rate_moves}
{factor_moves}
</operators>
<!-- By default BEAST tunes no move in the first hundredth of a chain. -->
<mcmc id="chain" chainLength="2000000000" autoOptimize="true" adaptationDelay="1000">
  <joint>
    <prior>
      <logNormalPrior mu="1" sigma="1.25" offset="0"><parameter idref="kappa"/></logNormalPrior>
      <dirichletPrior alpha="1" sumsTo="1"><parameter idref="frequencies"/></dirichletPrior>
      <exponentialPrior mean="0.5" offset="0"><parameter idref="shape"/></exponentialPrior>
      <exponentialPrior mean="0.3333333333333333" offset="0">
        <parameter idref="clockSd"/>
      </exponentialPrior>
      <oneOnXPrior><parameter idref="size"/></oneOnXPrior>
      <coalescentLikelihood idref="coalescent"/>
      {factor_priors}
    </prior>
    <likelihood>
      <treeDataLikelihood idref="sequences"/>
      {factor_likelihood}
    </likelihood>
  </joint>
  <operators idref="moves"/>
  <!-- The trees come first, so that each whole row of the log has its tree. -->
  <logTree logEvery="{log_every}" fileName="{tree_file}" nexusFormat="true">
    <treeModel idref="tree"/>
  </logTree>
  <log logEvery="{log_every}" fileName="{log_file}" overwrite="true">
    <parameter idref="height"/>
    <treeLengthStatistic idref="length"/>
    <treeDataLikelihood idref="sequences"/>
    <parameter idref="kappa"/>
    <parameter idref="frequencies"/>
    <parameter idref="shape"/>
    <parameter idref="clockSd"/>
    <parameter idref="size"/>
    {factor_columns}
  </log>
</mcmc>
</beast>
"""

_FACTOR_PARTS = {
    "factor_moves": FACTOR_MOVES,
    "factor_priors": """<distributionLikelihood idref="loadingsPrior"/>
      <gammaPrior idref="precisionPrior"/>""",
    "factor_likelihood": """<likelihood id="traits">
        <integratedFactorModel idref="tips"/><traitDataLikelihood idref="factors"/>
      </likelihood>""",
    "factor_columns": """<likelihood idref="traits"/>
    <matrixParameter idref="loadings"/>
    <parameter idref="precision"/>""",
}


def joint_xml(data: Data, n_factors: int, *, continuous_rates: bool, log_every: int) -> str:
    """An endless chain under the default `Phylogeny`. With 0 factors it ignores the traits."""
    assert data.sequences
    tree, states = start_tree(data), data.sequences.states
    counts = np.array([(states == 1 << base).sum() for base in range(4)]) + 1
    start = {"kappa": 4.0, "base_frequencies": counts / counts.sum(), "gamma_shape": 0.5}
    factor_parts = _FACTOR_PARTS | {"factor_model": factor_model(*_factor_start(data, n_factors))}
    leaps = max(data.n_taxa, 30)
    return TEMPLATE.format(
        taxa=taxa_xml(data.n_taxa, data.values),
        tree=tree_xml(tree, TIP_TRAITS.format(n_traits=data.n_traits) if n_factors else ""),
        coalescent=COALESCENT.format(size=tree.height),
        clock=CLOCK.format(kind="continuousBranchRates", values="rateQuantiles")
        if continuous_rates
        else CLOCK.format(kind="discretizedBranchRates", values="rateCategories"),
        sequence_model=sequence_model(letters(states), start),
        leap=tree.height / 10,
        leaps=leaps,
        regrafts=leaps / 10,
        rate_moves=CONTINUOUS_RATE_MOVES if continuous_rates else DISCRETE_RATE_MOVES,
        log_every=log_every,
        log_file=LOG_FILE,
        tree_file=TREE_FILE,
        **(factor_parts if n_factors else dict.fromkeys(factor_parts, "")),
    )


def taxa_xml(n_taxa: int, values: Floats | None = None) -> str:
    """Tip i is named t(i + 1), so that no name needs quoting."""
    rows = [""] * n_taxa if values is None else [numbers(row) for row in values]
    taxa = (
        f'<taxon id="t{i}">' + f'<attr name="y">{row}</attr>' * bool(row) + "</taxon>"
        for i, row in enumerate(rows, 1)
    )
    return "\n".join(['<taxa id="taxa">', *taxa, "</taxa>"])


def tree_xml(tree: Tree, traits: str = "") -> str:
    names = [f"t{i + 1}" for i in range(tree.n_tips)]
    return TREE.format(newick=newick(tree, names), traits=traits)


def sequence_model(rows: list[str], values: Mapping[str, Any]) -> str:
    """The likelihood "sequences". The names in `values` say whether it is GTR, and has gamma."""
    if "kappa" in values:
        kind = "HKYModel"
        exchange = f'<kappa><parameter id="kappa" value="{values["kappa"]!r}" lower="0"/></kappa>'
    else:
        kind, rates = "gtrModel", numbers(np.array(values["exchange_rates"]))
        exchange = f'<rates><parameter id="exchange" value="{rates}"/></rates>'
    gamma = ""
    if "gamma_shape" in values:
        shape = f'<parameter id="shape" value="{values["gamma_shape"]!r}" lower="0"/>'
        gamma = f"<gammaShape>{shape}</gammaShape>"
    return SEQUENCE_MODEL.format(
        sequences="\n".join(
            f'<sequence><taxon idref="t{i}"/>{row}</sequence>' for i, row in enumerate(rows, 1)
        ),
        kind=kind,
        frequencies=numbers(np.array(values["base_frequencies"])),
        exchange=exchange,
        gamma=gamma,
    )


def letters(states: np.ndarray) -> list[str]:
    return ["".join(LETTERS[state] for state in row) for row in states.tolist()]


def start_tree(data: Data) -> Tree:
    """The data's tree with its tips level, scaled so that its ages fit the sequences' distances."""
    assert data.sequences
    tree = data.tree
    age = tree.height - tree.depths
    age[: tree.n_tips] = 0
    tips, implied, seen = [[tip] for tip in range(tree.n_tips)], 0.0, 0.0
    for node in range(tree.n_tips, tree.n_nodes):
        left, right = (tips[child] for child in tree.children[node])
        implied += 2 * age[node] * len(left) * len(right)
        seen += data.sequences.distances[np.ix_(left, right)].sum()
        tips.append(left + right)
    return replace(tree, lengths=(age[tree.parent] - age) * seen / implied)


def _factor_start(data: Data, n_factors: int) -> tuple[Floats, Floats]:
    _, norms, directions = np.linalg.svd(np.nan_to_num(data.values), False)
    loadings = (norms[:, None] * directions)[:n_factors] / np.sqrt(data.n_taxa)
    return loadings, np.full(data.n_traits, 2.0)
