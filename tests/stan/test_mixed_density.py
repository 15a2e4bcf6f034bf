"""The mixed program's log density against the dense formula and SciPy's densities."""

from dataclasses import replace

import numpy as np
import pytest
import row_oracle
from scipy import stats
from scipy.special import logsumexp
from stan.mixed_cases import CASES, assembled, data_and_model, some_mode
from stan.programs import engine_at, variables_at

from pystanpfa.inference.stan.embedded import EmbeddedEngine

each_case = pytest.mark.parametrize("case", CASES)


def positions(engine, count):
    return np.random.default_rng(0).normal(scale=0.6, size=(count, engine.size))


def jacobians_alone(program, stan_data):
    """The program with only the Jacobians in its model block."""
    texts = [line.text for line in program.lines]
    first = next(i for i, text in enumerate(texts) if "these Jacobians are needed" in text)
    lines = program.lines[: texts.index("model {") + 1] + program.lines[first:]
    return EmbeddedEngine(replace(program, lines=lines), stan_data)


def log_likelihood(data, model, at, stan_data):
    cells = data.values.T.flatten()
    cells[stan_data["liability_cell"] - 1] = at.get("liabilities", [])
    values, none = cells.reshape(data.n_traits, -1).T, np.empty((0, data.n_traits))
    draw = {"loadings": none, "within_loadings": none} | at
    process = {"process": model.process.name, "value": at.get(model.process.parameter)}
    return logsumexp(
        [row_oracle.log_likelihood(data, draw, values, tree=x, **process) for x in data.trees]
    )


def log_prior(data, model, at):
    mixed, kinds = model.mixed, np.array([trait.kind for trait in data.traits])
    center = np.where(data.discrete, 0, np.nanmean(data.values, axis=0))
    unit = np.where(data.discrete, 1, np.nanstd(data.values, axis=0))
    intercept, precision = (at["intercept"] - center) / unit, at["precision"][~data.discrete]
    assert (intercept[kinds == "ordinal"] == 0).all()
    assert (at["precision"][data.discrete] == model.liability_precision).all()
    terms = [
        stats.norm(0, mixed.intercept_sd).logpdf(intercept[kinds == "continuous"]),
        stats.norm(0, mixed.threshold_sd).logpdf(intercept[kinds == "binary"]),
        stats.norm(0, model.cutpoint_sd).logpdf(at.get("cutpoints", [])),
        stats.t(mixed.degrees, 0, mixed.own_scale).logpdf(at["own_sd"] / unit),
        *(loadings_terms(data, model, at, unit) if model.n_factors else ()),
    ]
    if data.covariates:
        free = ~(data.design.varies[:, None] & data.discrete)
        assert (at["coefficients"][~free] == 0).all()
        terms.append(stats.norm(0, mixed.coefficient_sd).logpdf((at["coefficients"] / unit)[free]))
    if data.individuals:
        noise = (at["within_sd"] / unit)[~data.discrete]
        terms += [
            stats.t(mixed.degrees, 0, mixed.noise_scale).logpdf(noise),
            -mixed.noise_floor / noise**2,
        ]
        if mixed.within_factors:
            terms += wishart_terms((at["within_loadings"] / unit)[:, ~data.discrete], mixed)
    if gamma := model.precision_prior:
        terms.append(stats.gamma(gamma.shape, scale=1 / gamma.rate).logpdf(precision))
    else:
        noise = precision**-0.5 / unit[~data.discrete]
        terms.append(stats.t(mixed.degrees, 0, mixed.noise_scale).logpdf(noise))
        terms.append(-mixed.noise_floor / noise**2)
    if model.process.parameter:
        terms.append(model.process.prior().logpdf(at[model.process.parameter]))
    return sum(map(np.sum, terms))


def loadings_terms(data, model, at, unit):
    mixed, prior, free = model.mixed, model.prior, model.free_loadings(data)
    if given := prior.multipliers(model.n_factors, data):
        sds = np.cumprod([given.first, *at["multipliers"]]) ** -0.5
        yield stats.norm(0, sds).logpdf(np.linalg.norm(at["loadings"], axis=1))
        yield stats.gamma(given.shapes, scale=1 / given.rates).logpdf(at["multipliers"])
        return
    assert (at["loadings"][~free] == 0).all()
    if prior.sd:
        yield stats.norm(0, prior.sd).logpdf(at["loadings"][free])
        return
    rows, alone = at["loadings"] / unit, {"orthogonal": 0, "hybrid": 1}.get(prior.constraint, 99)
    for k in range(min(alone, len(rows))):
        yield stats.norm(0, at["row_sd"][k]).logpdf(rows[k, free[k]])
        yield stats.t(mixed.degrees, 0, mixed.row_scale).logpdf(at["row_sd"][k])
    if len(block := rows[alone:, free[-1]]):
        yield from wishart_terms(block, mixed)


def wishart_terms(block, mixed):
    """By Bayes's rule, p(L) = p(L | Psi) p(Psi) / p(Psi | L) at any Psi."""
    size = len(block)
    psi, scale = np.eye(size), mixed.wishart_scale * np.eye(size)
    yield stats.norm.logpdf(block)
    yield stats.invwishart(size + 1, scale).logpdf(psi)
    yield -stats.invwishart(size + 1 + block.shape[1], scale + block @ block.T).logpdf(psi)


@each_case
def test_the_density_is_the_dense_formula_times_the_priors(case):
    (data, model), (program, stan_data) = data_and_model(**CASES[case]), assembled(case)
    engine, jacobians = EmbeddedEngine(program, stan_data), jacobians_alone(program, stan_data)
    assert ("rotated_y" in stan_data) == ("complete" in case)
    gaps = []
    for position in positions(engine, 4):
        at = variables_at(engine, position)
        found = engine.log_density(position)[0] - jacobians.log_density(position)[0]
        gaps.append(found - log_likelihood(data, model, at, stan_data) - log_prior(data, model, at))
    assert np.ptp(gaps) < 1e-8


def differences(function, position, step=1e-5):
    steps = step * np.eye(len(position))
    return np.array([function(position + x) - function(position - x) for x in steps]) / (2 * step)


@each_case
def test_the_gradient_equals_finite_differences(case):
    engine = EmbeddedEngine(*assembled(case))
    (position,) = positions(engine, 1)
    gradient = engine.log_density(position)[1]
    expected = differences(lambda x: engine.log_density(x)[0], position)
    np.testing.assert_allclose(gradient, expected, atol=1e-6 * np.abs(gradient).max())


@pytest.mark.parametrize("case", ["triangular", "mask", "no factor, discrete"])
def test_the_jacobians_equal_finite_differences(case):
    data, model = data_and_model(**CASES[case])
    engine, table = jacobians_alone(*assembled(case)), model.parameters(data)

    def with_priors(position):
        at = variables_at(engine, position)
        names = (
            "loadings",
            "intercept",
            "own_sd",
            "cutpoints",
            "noise_sd",
            "row_sd",
            "liabilities",
        )
        free = {name: table[name].free if name in table else True for name in names if name in at}
        return np.concatenate([at[name][where].ravel() for name, where in free.items()])

    gaps = [
        engine.log_density(x)[0] - np.linalg.slogdet(differences(with_priors, x))[1]
        for x in positions(engine, 3)
    ]
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("case", ["discrete", "triangular", "hybrid", "given priors", "no factor"])
def test_the_start_is_the_pilots_mode(case):
    data, model = data_and_model(**CASES[case] | {"n_factors": 0 if case == "no factor" else 2})
    mode = some_mode(data, model)
    at = variables_at(*engine_at(data, model, mode))
    np.testing.assert_allclose(at["intercept"], mode["intercept"], atol=1e-12)
    for name in ("own_sd", "precision"):
        np.testing.assert_allclose(at[name], mode[name])
    loadings = at.get("loadings", mode.loadings)
    np.testing.assert_allclose(loadings.T @ loadings, mode.loadings.T @ mode.loadings, atol=1e-9)
