"""The full model's likelihood and latent values, against kron(C(r), Sigma) + kron(I, Omega)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import oracle
import pytest
import row_oracle
from hypothesis import given, settings
from hypothesis import strategies as st

from pystanpfa.data import Data
from pystanpfa.likelihood import complete, conditioning, marginal, scalar_passes
from pystanpfa.likelihood.by_traits import TraitConditional
from pystanpfa.likelihood.with_own_evolution import ExactConditional, SampledConditional
from pystanpfa.model import Draw, Full, Model
from pystanpfa.model.likelihood import Likelihood
from pystanpfa.moves.interwoven import sparse
from pystanpfa.results.cell_predictions import _left_out
from pystanpfa.results.predictive import _without

EXACT = {"rel": 1e-8, "abs": 1e-8}
EXACT_WAYS = st.sampled_from([TraitConditional, TraitConditional, ExactConditional])


@dataclass
class Case:
    """All latent values are linear in independent standard normals, and so are the cells."""

    data: Data
    values: dict
    process: dict

    @cached_property
    def likelihood(self):
        sizes = len(self.values["loadings"]), len(self.values["noise_loadings"])
        model = Model(
            sizes[0], process=self.process["process"], mixed=Full(), noise_factors=sizes[1]
        )
        return Likelihood(self.data, model)

    @cached_property
    def gaussian(self):
        return self.likelihood.gaussian(Draw(self.values))

    @cached_property
    def by_traits(self):
        """Data this small would be given the other exact conditional."""
        return TraitConditional(self.gaussian.cells, self.gaussian)

    @cached_property
    def nodes(self):
        return oracle.with_rates(self.data.tree, self.values["log_rates"], **self.process)

    @cached_property
    def tip_means(self):
        means = self.values["intercept"] + np.zeros(self.data.values.shape)
        if self.data.covariates:
            means += self.data.design.values @ self.values["coefficients"]
        return means

    @cached_property
    def priors(self):
        """By name: a covariance, and the covariance with all cells."""
        loadings, shared = self.values["loadings"], self.values["noise_loadings"]
        n = self.data.n_taxa
        sigma = loadings.T @ loadings + np.diag(self.values["own_sd"] ** 2)
        is_tip = np.diag(np.arange(len(self.nodes)) < n)
        traits = np.kron(self.nodes, sigma) + np.kron(is_tip, shared.T @ shared)
        return {
            "traits": (traits, traits[:, : self.data.values.size]),
            "factors": (
                np.kron(self.nodes, np.eye(len(loadings))),
                np.kron(self.nodes[:, :n], loadings),
            ),
            "scores": (np.eye(n * len(shared)), np.kron(np.eye(n), shared)),
        }

    @cached_property
    def cells(self):
        noise = 1 / self.values["precision"] + self.data.error_variance
        return self.priors["traits"][1][: noise.size] + np.diag(noise.ravel())

    @cached_property
    def residuals(self):
        return (self.data.values - self.tip_means).ravel()

    def log_density(self, cells=True):
        seen = (self.data.observed & cells).ravel()
        covariance = self.cells[np.ix_(seen, seen)]
        squares = self.residuals[seen] @ np.linalg.solve(covariance, self.residuals[seen])
        return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    def given_data(self, prior, with_cells):
        seen = self.data.observed.ravel()
        gain = np.linalg.solve(self.cells[np.ix_(seen, seen)], with_cells[:, seen].T).T
        return gain @ self.residuals[seen], prior - gain @ with_cells[:, seen].T

    def posterior(self, name):
        return self.given_data(*self.priors[name])


def case_of(seed, n_taxa, n_traits, sizes, kind, missing, parts=(), process=("bm", None)):
    rng = np.random.default_rng(seed)
    size, n_scores = (min(each, n_traits - 1) for each in sizes)
    data, values = oracle.random_mixed_case(rng, n_taxa, n_traits, size, kind, missing)
    data = row_oracle.with_rows(data, parts, rng)
    values |= row_oracle.random_terms(data, rng)
    values["noise_loadings"] = rng.normal(size=(n_scores, n_traits))
    values["log_rates"] = rng.normal(size=data.tree.n_nodes)
    if process[1]:
        values[{"ou": "half_life", "eb": "decay"}[process[0]]] = process[1]
    return Case(data, values, {"process": process[0], "value": process[1]})


def cases(missing=(0, 0.3, 0.8), parts=("errors", "covariates"), fewest=0):
    """The kinds of tree have polytomies, branches of length 0 and fossils."""
    count = st.sampled_from([0, 1, 2, 8][fewest:])
    return st.builds(
        case_of,
        st.integers(0, 10_000),
        st.integers(2, 10),
        st.sampled_from([1, 2, 3, 8, 9][fewest:]),
        st.tuples(count, count),
        st.sampled_from(oracle.TREE_KINDS),
        st.sampled_from(missing),
        st.sets(st.sampled_from(parts)) if parts else st.just(()),
        st.sampled_from([("bm", None), ("ou", 0.3), ("eb", 2.0)]),
    )


def blocks(covariance, count):
    size = len(covariance) // count
    return np.einsum("ikil->ikl", covariance.reshape(count, size, count, size))


@settings(max_examples=120)
@given(cases())
def test_every_way_to_the_likelihood_equals_the_dense_formula(case):
    gaussian = case.gaussian
    cells = gaussian.cells
    centered = cells.minus(gaussian.intercept)
    found = [
        conditioning.integrated(gaussian),
        conditioning.condition(gaussian).log_likelihood,
        case.by_traits.log_likelihood,
        ExactConditional(cells, gaussian).log_likelihood,
        marginal._by_taxa(centered, gaussian),
    ]
    if cells.is_complete:
        found.append(marginal._by_rotation(centered, gaussian))
    assert found == pytest.approx([case.log_density()] * len(found), **EXACT)


@settings(max_examples=120)
@given(cases(), EXACT_WAYS)
def test_the_latent_values_equal_the_dense_formula(case, way):
    conditional = way(case.gaussian.cells, case.gaussian)
    n_nodes, n_taxa = len(case.nodes), case.data.n_taxa
    mean, covariance = case.posterior("factors")
    found = conditional.moments()
    assert found[0].ravel() == pytest.approx(mean, **EXACT)
    assert found[1].ravel() == pytest.approx(blocks(covariance, n_nodes).ravel(), **EXACT)

    mean, covariance = case.posterior("traits")
    mean = mean.reshape(n_nodes, -1) + case.values["intercept"]
    mean[:n_taxa] += case.tip_means - case.values["intercept"]
    expected = np.array([mean, np.diag(covariance).reshape(mean.shape)])
    assert np.array(conditional.trait_moments()) == pytest.approx(expected, **EXACT)
    assert np.array(conditional.tip_moments()) == pytest.approx(expected[:, :n_taxa], **EXACT)


def taxon_densities(conditional, case):
    tips = conditional.tip_states()
    return _without(case.data.observed, tips, np.nan_to_num(case.data.values) - tips.offset)[1]


def dense_taxon_densities(case):
    others = ~np.eye(case.data.n_taxa, dtype=bool)
    return [case.log_density() - case.log_density(each[:, None]) for each in others]


@settings(max_examples=60)
@given(cases(), EXACT_WAYS)
def test_taxa_and_cells_that_are_left_out_have_the_dense_densities(case, way):
    conditional = way(case.gaussian.cells, case.gaussian)
    assert taxon_densities(conditional, case) == pytest.approx(dense_taxon_densities(case), **EXACT)
    seen = case.data.observed
    inverse = np.linalg.inv(case.cells[np.ix_(seen.ravel(), seen.ravel())])
    error, variance = _left_out(conditional, case.gaussian.cells)
    assert variance[seen] == pytest.approx(1 / np.diag(inverse), **EXACT)
    expected = inverse @ case.residuals[seen.ravel()] / np.diag(inverse)
    assert error[seen] == pytest.approx(expected, **EXACT)


def test_taxa_can_be_left_out_where_nearly_all_noise_is_shared():
    case = case_of(3, 8, 4, (3, 3), "uneven", 0.1)
    case.values["precision"] = np.full(4, 1 / Full().noise_floor)
    found = taxon_densities(case.by_traits, case)
    assert found == pytest.approx(dense_taxon_densities(case), rel=1e-6)


class Units:
    """In place of random numbers: all are 0, but for a 1 in one place."""

    def __init__(self, place):
        self.place = place
        self.count = 0

    def standard_normal(self, shape):
        places = self.count + np.arange(np.prod(shape)).reshape(shape)
        self.count += places.size
        return 1.0 * (places == self.place)


def exact_moments(draw):
    """The mean and covariance of a draw that is linear in the normals that it takes."""
    none = Units(-1)
    mean = draw(none)
    slopes = np.array([draw(Units(place)) - mean for place in range(none.count)])
    return mean, slopes.T @ slopes


@settings(max_examples=20)
@given(cases(fewest=1))
def test_joint_draws_have_the_dense_means_and_covariances(case):
    conditional = case.by_traits
    n_taxa = case.data.n_taxa
    n_cells = case.data.values.size
    n_factors = n_taxa * len(case.values["loadings"])
    factors, with_cells = case.priors["factors"]
    factors, with_cells = factors[:n_factors, :n_factors], with_cells[:n_factors]
    traits = case.priors["traits"][1][:n_cells]
    scores, scores_with_cells = case.priors["scores"]
    apart = np.zeros((n_factors, len(scores)))

    def at_tips(rng):
        drawn = conditional.draw_tips(rng)
        return np.append(drawn[0], drawn[1] - case.tip_means)

    pairs = [
        (lambda rng: conditional.draw(rng).ravel(), case.priors["factors"]),
        (
            at_tips,
            (
                np.block([[factors, with_cells], [with_cells.T, traits]]),
                np.vstack([with_cells, traits]),
            ),
        ),
        (
            lambda rng: np.append(*conditional.draw_latent(rng)),
            (
                np.block([[factors, apart], [apart.T, scores]]),
                np.vstack([with_cells, scores_with_cells]),
            ),
        ),
    ]
    for draw, prior in pairs:
        for found, expected in zip(exact_moments(draw), case.given_data(*prior), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@settings(max_examples=30)
@given(cases(fewest=1))
def test_the_scores_given_the_factors_have_the_dense_mean(case):
    factors = np.random.default_rng(0).normal(size=(case.data.n_taxa, len(case.gaussian.loadings)))
    left = conditioning.cells_without_shared_noise(case.gaussian, factors, Units(-1))
    values = case.data.values - factors @ case.values["loadings"]
    without = case.values | {"loadings": case.values["loadings"][:0]}
    given_factors = Case(case.data, without, case.process)
    given_factors.residuals = (values - case.tip_means).ravel()
    scores = given_factors.posterior("scores")[0].reshape(len(factors), -1)
    by_traits = TraitConditional(case.gaussian.cells, case.gaussian, factors)
    assert by_traits.draw_latent(Units(-1))[1] == pytest.approx(scores, **EXACT)
    expected = case.gaussian.cells.minus(scores @ case.values["noise_loadings"])
    assert left.values == pytest.approx(expected.values, **EXACT)


@pytest.mark.parametrize("n_factors", [0, 2])
def test_results_given_sampled_factors_and_scores_average_to_the_exact_ones(n_factors):
    case = case_of(1, 6, 5, (n_factors, 2), "uneven", 0.25, ["errors"], ("ou", 0.3))
    rng = np.random.default_rng(1)
    exact = conditioning.condition(case.gaussian)
    count = 1000
    found = {"traits": [], "tips": [], "drawn": [], "scores": []}
    inverse_densities = []
    for _ in range(count):
        factors, scores = exact.draw_latent(rng)
        # A draw's random numbers follow from its own sds, which differ between a fit's draws.
        nudged = case.values | {"own_sd": case.values["own_sd"] * (1 + 1e-10 * rng.random())}
        sampled = case.likelihood.at(Draw(nudged, factors=factors, tip_scores=scores))
        assert isinstance(sampled, SampledConditional)
        found["traits"].append(sampled.trait_moments())
        found["tips"].append(sampled.tip_moments())
        found["drawn"].append((drawn := sampled.draw_tips(rng)[1], 0 * drawn))
        found["scores"].append((drawn := sampled.draw_latent(rng)[1], 0 * drawn))
        inverse_densities.append(np.exp(-taxon_densities(sampled, case)))
    mean, covariance = case.posterior("scores")
    of_scores = mean.reshape(6, 2), np.diag(covariance).reshape(6, 2)
    expected = exact.trait_moments(), exact.tip_moments(), exact.tip_moments(), of_scores
    for each, (mean, variance) in zip(found.values(), expected, strict=True):
        means, variances = np.array(each).swapaxes(0, 1)
        assert (np.abs(means.mean(axis=0) - mean) <= 4.5 * np.sqrt(variance / count) + 1e-8).all()
        total = variances.mean(axis=0) + means.var(axis=0)
        assert total == pytest.approx(variance, rel=4.5 * np.sqrt(2 / count), abs=1e-8)
    # This is the mean that leave-one-out takes by importance sampling.
    ratios = np.array(inverse_densities) * np.exp(dense_taxon_densities(case))
    # Other tips' factors are seen through a variance of 1e-6, which shows where nothing varies.
    allowed = 4.5 * ratios.std(axis=0) / np.sqrt(count) + 1e-5
    assert (np.abs(ratios.mean(axis=0) - 1) <= allowed).all()


def test_scores_that_cover_only_part_of_the_shared_noise_are_not_used():
    case = case_of(1, 6, 5, (1, 2), "uneven", 0.25)
    draw = replace(Draw(case.values), factors=np.ones((6, 1)), tip_scores=np.ones((6, 1)))
    assert case.likelihood.at(draw).log_likelihood == pytest.approx(case.log_density(), **EXACT)


def assert_serves_the_sampler(module, table, case):
    values = case.values
    at = [values[x] for x in ("loadings", "own_sd", "noise_loadings")]
    at.append(values["precision"] ** -0.5)
    total, by_evolution, by_noise = module.with_shared_noise(*table, *at)
    constant = case.data.observed.sum() * np.log(2 * np.pi) / 2
    assert total - constant == pytest.approx(case.log_density(), **EXACT)

    gradient = (
        2 * at[0] @ by_evolution,
        2 * at[1] * by_evolution.diagonal(),
        2 * at[2] @ by_noise,
        2 * at[3] * by_noise.diagonal(),
    )
    for which, slope in enumerate(gradient):
        nudge = 1e-6 * np.random.default_rng(which).normal(size=slope.shape)
        moved = ([*at[:which], at[which] + side * nudge, *at[which + 1 :]] for side in (1, -1))
        up, down = (module.with_shared_noise(*table, *each)[0] for each in moved)
        assert (up - down) / 2 == pytest.approx((slope * nudge).sum(), rel=1e-5, abs=1e-11)

    steps = module.factor_steps(*table, *at)
    size = len(at[0])
    factors = scalar_passes.accumulate(table[0], steps[:, :size].copy())
    assert factors.ravel() == pytest.approx(case.posterior("factors")[0], **EXACT)
    scores = steps[: case.data.n_taxa, size:]
    assert scores.ravel() == pytest.approx(case.posterior("scores")[0], **EXACT)


@settings(max_examples=60)
@given(cases(missing=[0], parts=()))
def test_a_complete_table_gives_the_dense_likelihood_its_gradient_and_the_means(case):
    edges = scalar_passes.Edges.of(case.gaussian.branches)
    assert_serves_the_sampler(complete, (edges, case.data.values - case.tip_means), case)


@settings(max_examples=60)
@given(cases(parts=()))
def test_a_sparse_table_gives_the_dense_likelihood_its_gradient_and_the_means(case):
    edges = scalar_passes.Edges.of(case.gaussian.branches)
    pattern = sparse.Pattern.of(edges.parent, case.data.observed)
    assert_serves_the_sampler(sparse, (edges, pattern, case.data.values - case.tip_means), case)
