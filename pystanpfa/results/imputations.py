"""Complete tables, for multiple imputation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..base.arrays import Floats
from ..base.streams import ResultStream
from ..data import Data
from ..likelihood.conditioning import condition
from ..likelihood.draw import Draw
from ..likelihood.gaussian import Gaussian
from ..model.likelihood import Likelihood
from ..storage.record import Record
from .categories import shared_out
from .conditionals import spread_positions


def imputed_tables(record: Record, count: int) -> list[pd.DataFrame]:
    """Each is `Data.table`, with one joint draw in its missing cells."""
    data = record.data
    if data.observed.all():
        return [data.table for _ in range(count)]
    likelihood = Likelihood(data, record.model)
    rng = record.rng(ResultStream.REPLICATES, 3)
    drawn = (_drawn_cells(likelihood.gaussian(draw), rng) for draw in _draws(record, count))
    filled = (np.where(data.observed, data.measured, cells) for cells in drawn)
    return [replace(data, measured=cells).table for cells in filled]


def _draws(record: Record, count: int) -> Iterator[Draw]:
    """Spread over the chains and any trees. None is used twice before all have been used."""
    raw = record.draws
    positions = spread_positions(record, count * raw.n_chains).tolist()
    for index in range(count):
        lap, place = divmod(index, len(positions))
        yield raw.at((lap + place) % raw.n_chains, positions[place])


def _drawn_cells(gaussian: Gaussian, rng: np.random.Generator) -> Floats:
    """(taxon, trait), laid out as `Data.measured`. Only the missing cells have a meaning."""
    data = gaussian.data
    mean = condition(gaussian).draw_tips(rng)[1]
    sd = np.broadcast_to(np.sqrt(gaussian.noise_variance), mean.shape)
    cells = mean + sd * rng.standard_normal(mean.shape)
    chances = {}
    for j, trait in enumerate(data.traits):
        if not data.discrete[j]:
            cells[:, j] = trait.to_user_units(cells[:, j])
            continue
        where = data.cutpoint_slices.get(j)
        cuts = np.zeros(1) if where is None else gaussian.draw["cutpoints"][where]
        cells[:, j] = np.searchsorted(cuts, cells[:, j])
        if trait.category is not None:
            present = ndtr((mean[:, j] - cuts[0]) / sd[:, j])[~data.observed[:, j]]
            chances[j] = np.column_stack([1 - present, present])
    _give_one_level(data, cells, chances, rng)
    return cells


def _give_one_level(
    data: Data, cells: Floats, chances: dict[int, Floats], rng: np.random.Generator
) -> None:
    """A taxon has one level of each categorical column, whatever its liabilities are."""
    missing = ~data.observed
    shares = np.zeros(cells.shape)
    for j, scaled in shared_out(data, chances, np.arange(data.n_taxa), missing).items():
        shares[missing[:, j], j] = scaled[:, 1]
    for traits in map(list, data.categories.values()):
        limits = shares[:, traits].cumsum(axis=1)
        is_past = limits > rng.random((data.n_taxa, 1)) * limits[:, -1:]
        cells[:, traits] = np.diff(is_past.astype(np.int64), axis=1, prepend=0)
