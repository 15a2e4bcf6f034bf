"""BEAST's sequence likelihood and tree priors at fixed values."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pystanpfa.base.arrays import Floats
from pystanpfa.data import Data
from pystanpfa.data.sequences import UNKNOWN, distance_tree
from pystanpfa.data.tree import Tree

from .beast import start_beast, stopped_early
from .beast_joint import logged_trees
from .beast_joint_xml import COALESCENT, TREE_FILE, letters, sequence_model, taxa_xml, tree_xml
from .beast_xml import LOG_FILE, numbers
from .results import Record
from .sequence_cases import evolve, finches, placentals, plain_names
from .synthetic import SEED, ultrametric_tree

_HKY = {"kappa": 3.7, "base_frequencies": [0.31, 0.22, 0.14, 0.33]}
MODELS: dict[str, Record] = {
    "hky-gamma": _HKY | {"gamma_shape": 0.6},
    "gtr-gamma": {
        "exchange_rates": [0.5, 1.9, 0.3, 0.7, 2.4, 0.2],
        "base_frequencies": [0.18, 0.36, 0.27, 0.19],
        "gamma_shape": 1.7,
    },
    "hky": _HKY,
}
PRIOR_VALUES = ((0.2, 0.8), (1.5, 6.0))

# A chain of one step, of which only the start is read.
TEMPLATE = """<?xml version="1.0" encoding="utf-8"?>
<beast>
{taxa}
{tree}
<arbitraryBranchRates id="clock" centerAtOne="false">
  <treeModel idref="tree"/>
  <rates><parameter id="rates" value="{rates}" lower="0"/></rates>
</arbitraryBranchRates>
{model}
<operators id="moves">
  <scaleOperator scaleFactor="0.75" weight="1"><parameter idref="rates"/></scaleOperator>
</operators>
<mcmc id="chain" chainLength="1" fullEvaluation="0">
  <joint><likelihood>{densities}</likelihood></joint>
  <operators idref="moves"/>
  <log logEvery="1" fileName="{log_file}">{densities}{others}</log>
  <logTree logEvery="1" fileName="{tree_file}" nexusFormat="true">
    <treeModel idref="tree"/>
    <trait name="rate" tag="rate"><arbitraryBranchRates idref="clock"/></trait>
  </logTree>
</mcmc>
</beast>
"""

YULE = """
<yuleModel id="births" units="substitutions">
  <birthRate><parameter value="{rate!r}" lower="0"/></birthRate>
</yuleModel>
<speciationLikelihood id="yule">
  <model><yuleModel idref="births"/></model>
  <speciesTree><treeModel idref="tree"/></speciesTree>
</speciationLikelihood>"""


def fixed_points(class_path: str) -> Record:
    """Trees are `parent`, `height` and `rate` for each node, numbered as a `Tree` is."""
    rng = np.random.default_rng(SEED)
    small = ultrametric_tree(7, rng)
    small = replace(small, lengths=0.4 * small.branch_lengths)
    states = evolve(small, np.ones(small.n_nodes), 60, rng)
    # Every ambiguity code, some gaps, and a site that is unknown in all.
    states.flat[rng.choice(states.size, 40, replace=False)] = np.r_[1:16, 1:16, [UNKNOWN] * 10]
    states[:, -1] = UNKNOWN
    points = {"small": _likelihoods(class_path, small, states) | {"sequences": letters(states)}}
    for name, data in (("finches", finches()), ("placentals", placentals())):
        points[name] = _likelihoods(class_path, *_in_name_order(data))
    priors = [_priors(class_path, tree) for tree in (small, ultrametric_tree(12, rng))]
    return {"likelihoods": points, "tree_priors": priors}


def _in_name_order(data: Data) -> tuple[Tree, np.ndarray]:
    assert data.sequences
    names = plain_names(data)
    order = np.argsort(names)
    distances = data.sequences.distances[np.ix_(order, order)]
    return distance_tree(distances, sorted(names)), data.sequences.states[order]


def _likelihoods(class_path: str, tree: Tree, states: np.ndarray) -> Record:
    tree, stored = _rounded(tree)
    points = []
    for name, values in MODELS.items():
        model = sequence_model(letters(states), values)
        densities = '<treeDataLikelihood idref="sequences"/>'
        sites = '<statistic name="rates"><gammaSiteRateModel idref="sites"/></statistic>'
        row, stored["rate"] = _evaluate(class_path, tree, model, densities, sites)
        rates = {"category_rates": row[1:5]} if "gamma_shape" in values else {}
        points.append({"model": name} | values | rates | {"log_likelihood": row[0]})
    return {"taxa": list(tree.tip_names), "tree": stored, "points": points}


def _priors(class_path: str, tree: Tree) -> Record:
    tree, stored = _rounded(tree)
    found: Record = {"tree": stored, "coalescent": [], "yule": []}
    densities = '<coalescentLikelihood idref="coalescent"/><speciationLikelihood idref="yule"/>'
    for size, rate in PRIOR_VALUES:
        model = COALESCENT.format(size=size) + YULE.format(rate=rate)
        (coalescent, yule), _ = _evaluate(class_path, tree, model, densities)
        found["coalescent"].append({"population_size": size, "log_density": coalescent})
        found["yule"].append({"birth_rate": rate, "log_density": yule})
    return found


def _rounded(tree: Tree) -> tuple[Tree, Record]:
    """The tree with heights that are short to write, and those heights."""
    height = np.abs(tree.height - tree.depths).round(7)
    stored = {"parent": tree.parent.tolist(), "height": height.tolist()}
    return replace(tree, lengths=height[tree.parent] - height), stored


def _evaluate(
    class_path: str, tree: Tree, model: str, densities: str, others: str = ""
) -> tuple[list[float], list[float]]:
    """The logged values, and the rate above each node."""
    rates = np.random.default_rng(SEED).lognormal(0, 0.4, tree.n_nodes - 1).round(3)
    xml = TEMPLATE.format(
        taxa=taxa_xml(tree.n_tips),
        tree=tree_xml(tree),
        rates=numbers(rates),
        model=model,
        densities=densities,
        others=others,
        log_file=LOG_FILE,
        tree_file=TREE_FILE,
    )
    with TemporaryDirectory() as name:
        folder = Path(name)
        if start_beast(class_path, xml, folder).wait():
            raise stopped_early(class_path, folder)
        lines = (folder / LOG_FILE).read_text(encoding="utf-8").splitlines()
        row = next(line for line in lines if line.startswith("0\t")).split()[1:]
        return [float(x) for x in row], _rates_by_node(tree, folder).tolist()


def _rates_by_node(tree: Tree, folder: Path) -> Floats:
    """BEAST numbers the branches in its own way, so read its tree with the rates as lengths."""
    file = folder / TREE_FILE
    text = re.sub(r":\[&rate=([^\]]+)\][^,)]+", r":\1", file.read_text(encoding="utf-8"))
    file.write_text(text[: text.rfind("End;")], encoding="utf-8")
    (logged,) = logged_trees(folder, np.zeros(1))
    same_node = np.arange(tree.n_nodes)
    for node in range(tree.n_nodes - 1):
        same_node[tree.parent[node]] = logged.parent[same_node[node]]
    return logged.branch_lengths[same_node]
