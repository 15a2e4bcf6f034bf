"""One chain on the tree and the sequences' model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...base.arrays import Floats
from ...data import Data
from ...likelihood.compiled import kernel
from ...model.parameters import DrawLayout, Parameter
from ...model.terms.trees.phylogeny import MEAN_CLOCK_SD, Phylogeny
from . import pruning
from .evidence import Evidence
from .metropolis import Schedule, sweep
from .parsimony import base_sets
from .prior import TreePrior, log_density_of_rates, log_prior, waiting
from .proposals import scale_tree
from .pruning import Partials
from .starts import starting_tree
from .substitution import Coordinates
from .time_tree import CLOCK_SD, EXPOSURE, TimeTree, assign, in_order

_MODEL_MOVES = 4
_ACCEPTANCE = 0.25
_NO_TRAITS = Evidence.none()


def tree_columns(data: Data) -> list[Parameter]:
    """Each draw's tree, as `in_order` gives it."""
    nodes = {"node": range(2 * data.n_taxa - 1)}
    return [
        Parameter("parents", nodes, kind="label", is_watched=False),
        Parameter("heights", nodes, is_watched=False),
    ]


class TreeChain:
    """It writes each draw in its `layout`. By itself it ignores the traits.

    Attributes:
        rate_densities: Under a relaxed clock, the log prior of the rates at each draw since the
            list was cleared. It is no column, because the columns decide how long the chains run.
    """

    def __init__(
        self, data: Data, phylogeny: Phylogeny, rng: np.random.Generator, *, jitter: bool = True
    ) -> None:
        assert data.sequences
        self.rng = rng
        clades = phylogeny.clade_tips(data)
        self.layout = DrawLayout([*phylogeny.parameters(), *tree_columns(data)])
        self.schedule = Schedule.usual(data.n_taxa, phylogeny.is_relaxed)
        self.prior = TreePrior.of(phylogeny, data.n_taxa, clades)
        self.tree = TimeTree.of(starting_tree(data, clades, rng if jitter else None), MEAN_CLOCK_SD)
        if phylogeny.is_relaxed:
            # Rates that all agreed would draw their sd to zero.
            self.tree.length[:] *= rng.lognormal(0, MEAN_CLOCK_SD, len(self.tree.length))
        self.rate_densities: list[float] = []
        self._tried = self.tree.copy()
        self._partials = Partials.of(data.sequences, phylogeny.gamma_categories)
        self._sets = base_sets(data.sequences)
        self._coordinates = Coordinates(phylogeny)
        self._point = self._coordinates.start(data.sequences)
        self._point += rng.normal(0, 0.1, len(self._point))
        # What warm-up learns of the point and of the tree's log length, which move together.
        self._mean = self._position()
        self._covariance = np.eye(len(self._mean)) * 0.05**2
        self._step = np.ones(())
        self._n_adapted = np.zeros(())
        self._refresh()

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        """Fill `out` (draw, column) with draws that are `thin` sweeps apart."""
        for draw in out:
            for _ in range(thin):
                self.sweep(_NO_TRAITS, adapt)
            self.write(draw)

    def latent(self) -> dict[str, Floats]:
        return {"liabilities": np.empty(0)}

    def sweep(self, traits: Evidence, adapt: bool) -> None:
        self._n_adapted += adapt
        adaptation = adapt * 2 / math.sqrt(self._n_adapted + 4)
        on_tree = self.schedule, self.tree, self._tried, self.prior, traits
        of_sequences = self._partials, self._model, self._sets, self.log_likelihood
        self.log_likelihood: float = sweep(*on_tree, *of_sequences, adaptation, self.rng)
        spread = np.linalg.cholesky(self._covariance)
        for normals in self.rng.standard_normal((_MODEL_MOVES, len(spread))):
            is_accepted = self._move_model(self._step * (spread @ normals))
            self._step *= math.exp(adaptation * (is_accepted - _ACCEPTANCE) / 2)
        if adapt:
            weight = 3 / (self._n_adapted + 30)
            offset = self._position() - self._mean
            self._mean += weight * offset
            self._covariance += weight * (np.outer(offset, offset) - self._covariance)

    def write(self, draw: Floats) -> None:
        parents, heights = in_order(self.tree)
        rate = self.tree.scalars[EXPOSURE] / waiting(self.prior, self.tree)
        values = self._coordinates.values(self._point) | {
            "tree_height": heights[-1],
            "tree_length": (heights[parents] - heights)[:-1].sum(),
            "sequence_log_likelihood": self.log_likelihood,
            "clock_sd": self.tree.scalars[CLOCK_SD],
            "birth_rate": rate,
            "population_size": 1 / rate,
            "parents": parents,
            "heights": heights,
        }
        for name, columns in self.layout.columns.items():
            draw[columns] = values[name]
        if self.prior.is_relaxed:
            self.rate_densities.append(log_density_of_rates(self.tree))

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays that hold where the chain is and what it has learnt."""
        learnt = {"mean": self._mean, "covariance": self._covariance, "step": self._step}
        learnt |= {"steps": self.schedule.step, "chances": self.schedule.chance}
        learnt["n_adapted"] = self._n_adapted
        return self.tree._asdict() | learnt | {"point": self._point}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        for name, array in self.state().items():
            array[...] = state[name]
        self._refresh()

    def _refresh(self) -> None:
        self._model, self._model_prior = self._coordinates.at(self._point)
        inputs = self._partials, self._model, self.tree, self.tree
        self.log_likelihood = pruning.log_likelihood(*inputs, math.nan)
        pruning.keep(self._partials, self.tree)

    def _position(self) -> Floats:
        return np.append(self._point, math.log(self.tree.length.sum()))

    def _move_model(self, change: Floats) -> bool:
        """Move the substitution model and the tree's size. The traits notice neither."""
        point = self._point + change[:-1]
        tree = self.tree
        tried = self._tried
        model, model_prior = self._coordinates.at(point)
        gain = _resize(self.prior, tree, tried, change[-1]) + model_prior - self._model_prior
        value = pruning.log_likelihood(self._partials, model, tried, tree, math.nan)
        if not gain + value - self.log_likelihood > -self.rng.standard_exponential():
            return False
        pruning.keep(self._partials, tried)
        assign(tree, tried)
        self._point = point
        self._model = model
        self._model_prior = model_prior
        self.log_likelihood = value
        return True


@kernel
def _resize(prior: TreePrior, tree: TimeTree, tried: TimeTree, change: float) -> float:
    """Make `tried` the tree with all its times scaled. Returns the log ratio of their priors."""
    assign(tried, tree)
    ratio = scale_tree(tree, tried, change, prior.is_relaxed)
    return ratio + log_prior(prior, tried) - log_prior(prior, tree)
