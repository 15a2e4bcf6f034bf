"""Draws from a model's prior, and the data that they would give."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.arrays import Floats
from ..data import Data
from ..errors import InputError
from ..likelihood.conditional import Conditional, Observations
from ..likelihood.own_evolution import OwnEvolution
from ..model import Draw, Mixed, Model, Multipliers
from ..model.likelihood import Likelihood
from ..model.mixed import trait_units
from .predictive import new_errors, new_rows

Values = dict[str, NDArray[Any]]
Rng = np.random.Generator

_BATCH, _MOST_TRIES = 20_000, 20_000_000


def draw_prior(data: Data, model: Model, count: int, rng: Rng) -> Values:
    """Independent draws (draw, ...) of the parameters, not rotated and with no signs fixed."""
    values = _loadings(data, model, count, rng)
    values["precision"] = np.full((count, data.n_traits), model.liability_precision, dtype=float)
    shape = count, int((~data.discrete).sum())
    if gamma := model.precision_prior:
        precision = rng.gamma(gamma.shape, 1 / gamma.rate, shape)
    else:
        assert model.mixed
        precision = (trait_units(data)[1][~data.discrete] * _noise(model.mixed, shape, rng)) ** -2
    values["precision"][:, ~data.discrete] = np.maximum(precision, np.finfo(float).tiny)
    if data.n_cutpoints:
        values["cutpoints"] = rng.normal(0, model.cutpoint_sd, (count, data.n_cutpoints))
        for where in data.cutpoint_slices.values():
            values["cutpoints"][:, where].sort(axis=1)
    if name := model.process.parameter:
        size = (count, model.n_factors) if model.per_factor_process else count
        values[name] = model.process.prior().rvs(size, random_state=rng)
    if len(data.trees) > 1:
        values["tree"] = rng.integers(len(data.trees), size=count)
    return values | (_mixed(data, model.mixed, count, rng) if model.mixed else {})


def simulate_cells(data: Data, model: Model, values: Values, rng: Rng, rows: bool) -> Floats:
    """(draw, taxon, trait): new data for each draw, laid out as `Data.values`.

    With `rows`, any individuals follow below the taxa, in place of their means.
    """
    likelihood, nothing = Likelihood(data, model), Observations(np.full(data.values.shape, np.nan))
    tables = []
    for index in range(len(values["precision"])):
        draw = Draw({name: drawn[index] for name, drawn in values.items()})
        branches = likelihood.branches(draw)
        cells = rng.standard_normal(data.values.shape) / np.sqrt(draw.precision)
        # With no cell observed, the passes draw from the process itself.
        ones = np.ones(data.n_traits)
        if model.n_factors:
            shared = branches.repeated(model.n_factors) if model.mixed else branches
            cells += Conditional(nothing, shared, draw.loadings, ones).draw_tips(rng)[1]
        if model.mixed:
            own = OwnEvolution(nothing, branches, draw.values["own_sd"], ones).draw(rng)
            cells += draw.values["intercept"] + own[: data.n_taxa]
        if data.covariates:
            cells += data.design.of_taxa @ draw.values["coefficients"]
        if rows and data.individuals:
            below = cells[data.row_taxon] + new_rows(data, draw, rng)
            errors = np.sqrt(data.error_variance) * rng.standard_normal(cells.shape)
            cells = np.vstack([cells + errors, below])
        else:
            cells += new_errors(data, draw, rng)
        for j in np.flatnonzero(data.discrete).tolist():
            where = data.cutpoint_slices.get(j)
            cuts = draw.values["cutpoints"][where] if where else [0.0]
            cells[:, j] = np.searchsorted(cuts, cells[:, j])
        cells[: data.n_taxa][~data.observed] = np.nan
        tables.append(cells)
    return np.array(tables)


def _loadings(data: Data, model: Model, count: int, rng: Rng) -> Values:
    prior, size = model.prior, model.n_factors
    normal = rng.standard_normal((count, size, data.n_traits))
    if given := prior.multipliers(size, data):
        drawn = _accepted(
            lambda: _scales(given, prior.spacing, rng),
            count,
            "the shrinkage prior's scales are too seldom in order to be drawn. Use a larger "
            "strength or spacing, or fewer factors",
        )
        left, _, right = np.linalg.svd(normal, full_matrices=False)
        loadings = drawn[:, :size, None] * (left @ right)
        return {"loadings": loadings, "multipliers": drawn[:, size:]}
    if prior.is_learned:
        assert model.mixed
        alone = size - prior.n_rotating(size)
        normal[:, :alone] *= _half_t(model.mixed, model.mixed.row_scale, (count, alone, 1), rng)
        normal[:, alone:] = _with_learned_covariance(normal[:, alone:], model.mixed, rng)
        normal *= trait_units(data)[1]
    else:
        normal *= prior.loadings_precision**-0.5
    return {"loadings": normal * model.free_loadings(data)}


def _scales(prior: Multipliers, spacing: float | None, rng: Rng) -> Floats:
    """The rows of a batch whose scales are in order: those scales, then the free multipliers."""
    free = rng.gamma(prior.shapes, 1 / prior.rates, (_BATCH, len(prior.shapes)))
    every = free if prior.first is None else np.insert(free, 0, prior.first, axis=1)
    scales = np.abs(rng.standard_normal(every.shape)) / np.sqrt(every.cumprod(axis=1))
    in_order = (scales[:, 1:] < (spacing or np.inf) * scales[:, :-1]).all(axis=1)
    return np.hstack([scales, free])[in_order]


def _with_learned_covariance(normal: Floats, mixed: Mixed, rng: Rng) -> Floats:
    """Standard normal columns (draw, n, trait), given a covariance Psi from its own prior."""
    count, size, _ = normal.shape
    root = rng.standard_normal((count, size, size + 1))
    wishart = root @ root.swapaxes(1, 2) / mixed.wishart_scale
    return np.linalg.cholesky(np.linalg.inv(wishart)) @ normal


def _mixed(data: Data, mixed: Mixed, count: int, rng: Rng) -> Values:
    shape, unit = (count, data.n_traits), trait_units(data)[1]
    values = {
        "intercept": rng.normal(*mixed.intercept_prior(data), shape),
        "own_sd": unit * _half_t(mixed, mixed.own_scale, shape, rng),
    }
    if data.covariates:
        free = mixed.free_coefficients(data)
        drawn = rng.normal(0, mixed.coefficient_sd, (count, *free.shape))
        values["coefficients"] = unit * free * drawn
    if data.individuals:
        unit = unit * data.individuals.varies
        normal = rng.standard_normal((count, mixed.n_within_factors(data), data.n_traits))
        values["within_loadings"] = unit * _with_learned_covariance(normal, mixed, rng)
        values["within_sd"] = unit * _noise(mixed, shape, rng)
    return values


def _half_t(mixed: Mixed, scale: float, shape: tuple[int, ...], rng: Rng) -> Floats:
    return scale * np.abs(rng.standard_t(mixed.degrees, shape))


def _noise(mixed: Mixed, shape: tuple[int, int], rng: Rng) -> Floats:
    """Sds of noise, in units of their traits' sds."""

    def batch() -> Floats:
        tried = _half_t(mixed, mixed.noise_scale, (_BATCH,), rng)
        return tried[rng.random(_BATCH) < np.exp(-mixed.noise_floor / tried**2)]

    fault = "noise_floor is too far above noise_scale for the noise to be drawn. Lower it"
    return _accepted(batch, shape[0] * shape[1], fault).reshape(shape)


def _accepted(batch: Callable[[], Floats], count: int, fault: str) -> Floats:
    """`count` rows, from a function that gives those that it accepts out of `_BATCH` tries."""
    found, n_found = [batch()], 0
    while (n_found := n_found + len(found[-1])) < count:
        if len(found) * _BATCH > max(_MOST_TRIES, 10 * count):
            raise InputError(f"{fault}, or leave out prior=True.")
        found.append(batch())
    return np.concatenate(found)[:count]
