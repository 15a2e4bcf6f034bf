"""The sequences' likelihood and the tree's priors equal BEAST's at fixed points."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import pystanpfa as pfa
from benchmarks.sequence_cases import CASES
from pystanpfa.data.sequences import Sequences
from pystanpfa.inference.phylogeny import pruning
from pystanpfa.inference.phylogeny.prior import TreePrior, waiting
from pystanpfa.inference.phylogeny.substitution import Substitution, gamma_rates
from pystanpfa.inference.phylogeny.time_tree import TimeTree

BEAST = json.loads(Path(__file__).with_name("beast.json").read_text(encoding="utf-8"))
CODES = "-ACMGRSVTWYHKDBN"


def time_tree(stored):
    parent, height = np.array(stored["parent"]), np.array(stored["height"])
    names = tuple(map(str, range((len(parent) + 1) // 2)))
    tree = TimeTree.of(pfa.Tree(parent, height[parent] - height, names), 0.0)
    tree.length[:] = (height[parent] - height) * stored.get("rate", 1)
    return tree


@pytest.mark.parametrize("name", BEAST["likelihoods"])
def test_the_likelihood_of_the_sequences(name, request):
    case = BEAST["likelihoods"][name]
    if "sequences" in case:
        states = [[max(CODES.find(base), 0) or 15 for base in row] for row in case["sequences"]]
    else:
        request.getfixturevalue("public_data")
        data = CASES[name].data()
        taxa = [taxon.replace(" ", "_") for taxon in data.taxa]
        states = data.sequences.states[list(map(taxa.index, case["taxa"]))]
    tree = time_tree(case["tree"])
    for point in case["points"]:
        rates, kappa = np.array(point.get("category_rates", [1.0])), point.get("kappa")
        exchanges = np.array(point.get("exchange_rates", [1, kappa, 1, 1, kappa, 1]))
        model = Substitution.of(exchanges, np.array(point["base_frequencies"]), rates)
        partials = pruning.Partials.of(Sequences(np.array(states)), len(rates))
        found = pruning.log_likelihood(partials, model, tree, tree, math.nan)
        assert found == pytest.approx(point["log_likelihood"], abs=1e-8)
        # BEAST's own quantiles of the gamma distribution are good to about seven digits.
        ours = gamma_rates(point.get("gamma_shape", 1.0), len(rates))
        np.testing.assert_allclose(ours, rates, rtol=1e-6)


@pytest.mark.parametrize("kind", ["coalescent", "yule"])
def test_the_priors_of_the_tree(kind):
    for case in BEAST["tree_priors"]:
        tree = time_tree(case["tree"])
        time = waiting(TreePrior.of(pfa.Phylogeny(tree_prior=kind), 3, []), tree)
        for point in case[kind]:
            rate = point.get("birth_rate") or 1 / point["population_size"]
            found = len(tree.order) * math.log(rate) - rate * time
            assert found == pytest.approx(point["log_density"], abs=1e-8)
