"""The data sets with sequences, and the runs of BEAST on each."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

import pystanpfa as pfa
from pystanpfa.data import Data
from pystanpfa.data.sequences import UNKNOWN, Sequences, distance_tree
from pystanpfa.data.tree import Tree

from .cells import fingerprint, local_files
from .synthetic import SEED

# These two are sisters. Their sequences leave that open, and their traits make it likely.
SETTLED_CLADE = ("t7", "t8")


@dataclass(frozen=True)
class Case:
    """`timed` and `reference` name the runs of BEAST for its speed and for its posterior."""

    title: str
    data: Callable[[], Data]
    n_factors: int
    timed: str
    reference: str
    most_seconds: float | None = None


@dataclass(frozen=True)
class Run:
    """One chain of BEAST, in CPU seconds.

    Its usual clock has as many rates as branches, which is our model only on a large tree.
    """

    case: str
    burn_in: float
    seconds: float
    log_every: int
    continuous_rates: bool = False
    traits: bool = True
    data: Callable[[], Data] | None = None


def finches() -> Data:
    """Sato et al. (1999), from the repository beast-dev/beast-mcmc."""
    traits, sequences = local_files("finches", "DarwinsFinchesTraits.txt", "DarwinsFinches.nex")
    return pfa.load(traits, sequences=sequences)


def placentals(with_tree: bool = False) -> Data:
    """From the repository bayesiancook/coevol."""
    traits, sequences = local_files("placentals", "plac.lht", "plac4fold.ali")
    tree = traits.with_name("plac.tree") if with_tree else None
    return pfa.load(traits, tree, sequences=sequences, na="-1", log="all")


def simulated() -> Data:
    """Eight taxa, 150 sites and 12 precise traits of 3 factors. The last taxon has only 2 sites."""
    rng = np.random.default_rng(SEED)
    parent = np.array([8, 8, 9, 9, 10, 10, 11, 11, 12, 12, 13, 13, 14, 14, -1])
    age = np.array([0.0] * 8 + [0.2, 0.4, 0.5, 0.05, 0.6, 0.8, 1.0])
    lengths = age[parent] - age
    names = [f"t{i + 1}" for i in range(8)]
    tree = Tree.from_parents(parent, lengths, {name: tip for tip, name in enumerate(names)})
    states = evolve(tree, 0.15 * rng.lognormal(0, 0.3, tree.n_nodes), 150, rng)
    states[-1, 2:] = UNKNOWN
    factors = rng.normal(size=(tree.n_nodes, 3)) * np.sqrt(tree.branch_lengths)[:, None]
    for node in range(tree.n_nodes - 2, -1, -1):
        factors[node] += factors[tree.parent[node]]
    values = factors[:8] @ rng.normal(size=(3, 12)) + 0.05 * rng.normal(size=(8, 12))
    sequences = Sequences(states)
    return Data.from_arrays(values, distance_tree(sequences.distances, names), sequences=sequences)


def evolve(tree: Tree, rates: np.ndarray, n_sites: int, rng: np.random.Generator) -> np.ndarray:
    """The tips' states under HKY with kappa 4, with a rate for each branch and for each site."""
    frequencies = np.array([0.3, 0.2, 0.15, 0.35])
    generator = (1 + 3 * np.roll(np.eye(4), 2, axis=1)) * frequencies
    generator -= np.diag(generator.sum(axis=1))
    generator /= -frequencies @ generator.diagonal()
    site_rates = rng.exponential(size=n_sites)
    bases = np.tile(rng.choice(4, n_sites, p=frequencies), (tree.n_nodes, 1))
    for node in range(tree.n_nodes - 2, -1, -1):
        times = rates[node] * tree.branch_lengths[node] * site_rates
        chances = expm(times[:, None, None] * generator)[range(n_sites), bases[tree.parent[node]]]
        bases[node] = (chances.cumsum(axis=1)[:, :3] < rng.random((n_sites, 1))).sum(axis=1)
    return 1 << bases[: tree.n_tips]


def plain_names(data: Data) -> list[str]:
    """Names that do not depend on whether they were read from the table or the alignment."""
    return [name.replace(" ", "_") for name in data.taxa]


def sequence_fingerprint(data: Data) -> str:
    """Tells whether a stored result is of these traits and sequences."""
    assert data.sequences
    states = data.sequences.states[np.argsort(data.taxa)]
    return fingerprint(data) + hashlib.sha256(states.tobytes()).hexdigest()[:8]


CASES = {
    "finches": Case("Finches", finches, 1, "finches", "finches-continuous", 30),
    "placentals": Case("Placentals", placentals, 2, "placentals", "placentals", 600),
    "simulated": Case("Simulated", simulated, 3, "simulated", "simulated"),
}
QUICK = ("simulated",)
RUNS = {
    "finches": Run("finches", 15, 100, 200),
    "finches-continuous": Run("finches", 15, 120, 200, continuous_rates=True),
    # Started from the published tree, so that little of its time goes to burn-in.
    "placentals": Run("placentals", 310, 1540, 1000, data=lambda: placentals(with_tree=True)),
    "simulated": Run("simulated", 10, 70, 200, continuous_rates=True),
    "simulated-without-traits": Run("simulated", 5, 30, 200, continuous_rates=True, traits=False),
}
