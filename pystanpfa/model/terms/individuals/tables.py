"""How much the individuals of one taxon vary."""

import numpy as np

from ....base.arrays import Floats, Ints
from ....data.individuals import Individuals
from ....errors import InputError
from ...term import Draws, Quantities


def individuals_of(draws: Draws) -> Individuals:
    """The fit's individuals. A fit without any is refused."""
    if not draws.data.individuals:
        raise InputError("this fit has one row for each taxon. Load with individuals=True.")
    return draws.data.individuals


def within_variance(draws: Draws, positions: Ints) -> Floats:
    """(draw, trait): the variance among a taxon's individuals that the covariates leave."""
    shared = (draws.flat("within_loadings", positions) ** 2).sum(axis=1)
    return shared + draws.flat("within_sd", positions) ** 2


def repeatability(draws: Draws, positions: Ints, between: Floats) -> Quantities:
    """The share that lies between taxa, of the variance that the covariates leave."""
    varies = individuals_of(draws).varies
    shares = between / (between + within_variance(draws, positions))
    names = [draws.data.trait_names[j] for j in np.flatnonzero(varies)]
    return Quantities({"trait": names}, shares[:, varies])
