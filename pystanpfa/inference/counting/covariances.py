"""The two parts of the traits' covariance, on the scale on which the data weigh them."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...data import Data
from ...likelihood.contrasts import contrast_weights
from ...model import Model
from ..draws import RawDraws, latent_indices

_SOME_TRAITS = 24


class Covariances(NamedTuple):
    """Each is (draw, trait, trait), in a contrast between taxa that are typically far apart."""

    evolution: Floats
    noise: Floats


def some_traits(data: Data) -> Ints:
    """All of them if they are few, and else evenly spread ones."""
    return latent_indices(data.n_traits, _SOME_TRAITS)


def tip_covariances(
    data: Data, model: Model, draws: RawDraws, positions: Ints, traits: Ints
) -> Covariances:
    """Among these traits, at these positions of every chain."""

    def flat(name: str) -> Floats:
        return np.concatenate([chain[positions][..., traits] for chain in draws.values[name]])

    def shared(name: str) -> Floats:
        loadings = flat(name)
        return loadings.swapaxes(1, 2) @ loadings

    identity = np.eye(len(traits))
    evolution = shared("loadings") + flat("own_sd")[:, None] ** 2 * identity
    noise = identity / flat("precision")[:, None]
    if model.shared_noise:
        noise += shared("noise_loadings")
    if data.individuals and "within_loadings" in draws.values:
        counts = np.bincount(data.row_taxon)
        noise += shared("within_loadings") * (1 / counts[counts > 0]).mean()
    return Covariances(_typical_variance(data, model, draws) * evolution, noise)


def _typical_variance(data: Data, model: Model, draws: RawDraws) -> float:
    """The geometric mean of what the process adds to a contrast, where noise adds 1."""
    name = model.process.parameter
    value = np.median(draws.values[name]) if name and name in draws.values else None
    on_tree = model.branches(data.tree, value)
    log_mean = contrast_weights(on_tree.parent, on_tree.variance, on_tree.pull, data.n_taxa)[2]
    return float(np.exp(log_mean))
