"""The dense formula with covariates, individuals and known errors, and random cases for it."""

from dataclasses import replace

import numpy as np
import oracle
from scipy.stats import multivariate_normal

from pystanpfa.data import Data
from pystanpfa.data.covariates import Covariates, Variable

PARTS = ("covariates", "individuals", "errors")


def with_rows(data, parts, rng, missing=0.2):
    """The data with some of `PARTS` added. A second covariate varies among individuals."""
    counts = np.resize([3, 1, 2, 1], data.n_taxa) if "individuals" in parts else 1
    taxon = np.repeat(np.arange(data.n_taxa), counts)
    measured, others = data.measured[taxon], {}
    if "covariates" in parts:
        columns = [rng.normal(3, 2, data.n_taxa)[taxon], np.arange(len(taxon)) % 2]
        variables = Variable("size"), Variable("sex", levels=("f", "m"))
        others["covariates"] = Covariates(variables, (), np.column_stack(columns))
    if "errors" in parts:
        errors = rng.exponential(0.5, measured.shape) * (rng.random(measured.shape) < 0.8)
        others["errors"] = errors * ~data.discrete
    if "individuals" not in parts:
        return replace(data, **others)
    measured += rng.normal(0, 0.5, measured.shape) * ~data.discrete
    measured[3:][(rng.random(measured.shape) < missing)[3:] & ~data.discrete] = np.nan
    return Data.from_rows(measured, taxon, data.trees, data.traits, data.standardize, **others)


def random_terms(data, rng, n_within=1):
    """Values of the parameters that these data's parts add."""
    terms, varies = {}, np.ones(data.n_traits, bool)
    if data.individuals:
        varies = data.individuals.varies
        terms["within_loadings"] = rng.normal(size=(n_within, data.n_traits)) * varies
        terms["within_sd"] = rng.uniform(0.1, 1, data.n_traits) * varies
    if data.covariates:
        free = ~data.design.varies[:, None] | varies
        terms["coefficients"] = rng.normal(size=free.shape) * free
    return terms


def counted_cells(data):
    """Rows by traits. A trait that belongs to the taxon counts in one of its rows."""
    seen, taxon = ~np.isnan(data.row_values), data.row_taxon
    if not data.individuals:
        return seen
    is_first = np.append(True, np.diff(taxon) > 0)
    return np.where(data.individuals.varies, seen, is_first[:, None] & data.observed[taxon])


def moments(data, draw, tree=None, **process):
    """The mean and covariance of all rows' cells, read row by row."""
    taxon, tree, size = data.row_taxon, tree or data.tree, data.n_traits
    nodes = oracle.node_covariance(tree, root_precision=np.inf, **process)[np.ix_(taxon, taxon)]
    rates = draw["loadings"].T @ draw["loadings"] + np.diag(draw["own_sd"] ** 2)
    same = taxon[:, None] == taxon
    covariance = np.kron(nodes, rates) + np.kron(same, np.diag(1 / draw["precision"]))
    errors, mean = data.row_error_variance, draw["intercept"] + np.zeros((len(taxon), size))
    if data.individuals:
        loadings = draw["within_loadings"]
        within = loadings.T @ loadings + np.diag(draw["within_sd"] ** 2)
        covariance += np.kron(np.eye(len(taxon)), within)
        errors = np.where(data.individuals.varies, errors, data.error_variance[taxon])
    if data.covariates:
        mean += data.design.values @ draw["coefficients"]
    return mean.ravel(), covariance + np.diag(errors.ravel())


def log_likelihood(data, draw, values=None, cells=True, **options):
    """`values` (taxon, trait) has any liabilities, and `cells` chooses among the counted cells."""
    rows = (data.values if values is None else values)[data.row_taxon]
    if data.individuals:
        rows = np.where(data.individuals.varies, data.row_values, rows)
    seen, (mean, covariance) = (counted_cells(data) & cells).ravel(), moments(data, draw, **options)
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    white = np.linalg.solve(root, (rows.ravel() - mean)[seen])
    return multivariate_normal.logpdf(white[:, None]).sum() - np.log(np.diag(root)).sum()


def predicted(data, draw, **options):
    """The mean and variance (row, trait) of the cells that are missing, given the others."""
    seen, (mean, covariance) = counted_cells(data).ravel(), moments(data, draw, **options)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    rows = data.values[data.row_taxon]
    if data.individuals:
        rows = np.where(data.individuals.varies, data.row_values, rows)
    mean = mean + gain @ (rows.ravel() - mean)[seen]
    variance = np.diag(covariance - gain @ covariance[seen])
    return mean.reshape(rows.shape), variance.reshape(rows.shape)
