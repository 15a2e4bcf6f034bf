"""From data, a model and a draw to its Gaussian description. All but compiled sweeps come here."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..data import Data
from ..data.tree import Tree
from ..likelihood import conditioning
from ..likelihood.branches import Branches
from ..likelihood.conditioning import AnyConditional, Form
from ..likelihood.draw import Draw
from ..likelihood.gaussian import Gaussian
from ..likelihood.observations import Observations
from .specification import Model
from .survey import Survey
from .term_trial import check_contribution, check_log_prior, check_start

# Enough to keep a chain's present branches while it tries a few others.
_BRANCHES_KEPT = 8


class Likelihood:
    """A model on some data, ready to be evaluated at any draw.

    Args:
        observations: What stands in for `data.values`. It may go on to further tips.
        branches_of: Gives the branches for a tree's index and the process's value, in place of
            those of the data's own trees.
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        observations: Observations | None = None,
        branches_of: Callable[[int, Any], Branches] | None = None,
    ) -> None:
        self.data = data
        self.model = model
        self.observations = observations or Observations(data.values)
        self._terms = model.terms_on(data)
        build = branches_of or (lambda tree, value: model.branches(data.trees[tree], value))
        self._branches_at = lru_cache(_BRANCHES_KEPT)(build)

    def move_to(self, tree: Tree) -> None:
        """From now on, take this tree in place of the data's."""
        self._branches_at = lru_cache(_BRANCHES_KEPT)(lambda _, x: self.model.branches(tree, x))

    def gaussian(self, draw: Draw) -> Gaussian:
        """All that the model says of the data at this draw."""
        described = self.process_alone(draw)
        for term in self._terms:
            term.contribute(described, draw)
        return described

    def further(self, draw: Draw) -> Gaussian:
        """The process with the further terms alone. The draw need hold only their parameters."""
        described = self.process_alone(draw)
        for term in self.model.further_terms:
            term.contribute(described, draw)
        return described

    def process_alone(self, draw: Draw) -> Gaussian:
        """The description before any term has added to it."""
        value: Any = None
        if self.model.process.parameter:
            value = np.asarray(draw.values.get(self.model.process.parameter))[()]
        if draw.branches:
            tree = self.data.trees[draw.tree]
            # Trees with fewer nodes than others in their sample are padded.
            variance = draw.branches["variance"][: tree.n_nodes]
            pull = draw.branches["pull"][: tree.n_nodes]
            on_tree = self.model.root.above(tree.parent, variance, pull)
        else:
            key = tuple(np.ravel(value)) if np.ndim(value) else value
            on_tree = self._branches_at(draw.tree, key)
        return Gaussian(self.data, self.observations, on_tree, draw, value)

    def branches(self, draw: Draw) -> Branches:
        """What happens along each branch of the draw's tree."""
        return self.further(draw).branches

    def at(self, draw: Draw) -> AnyConditional:
        """The log-likelihood, and the factors and traits at every node given the data."""
        return conditioning.condition(self.gaussian(draw))

    def integrated(self, draw: Draw) -> float:
        """The log-likelihood with all latent values but liabilities integrated out."""
        return conditioning.integrated(self.gaussian(draw))


def form_of(data: Data, model: Model) -> Form:
    """Which parts the model's Gaussian description has on these data."""
    table = model.parameters(data)
    n_within = table["within_loadings"].shape[0] if "within_loadings" in table else 0
    form = Form(model.n_factors, "own_sd" in table, n_within, "coefficients" in table)
    if not model.further_terms:
        return form
    further = tried_terms(data, model)
    return replace(
        form,
        has_mean=form.has_mean or further.tip_mean is not None,
        has_noise_multiplier=further.noise_multiplier is not None,
        has_branch_multiplier=further.branch_multiplier is not None,
        n_tip_factors=further.n_tip_factors,
        n_noise_factors=table["noise_loadings"].shape[0] if model.shared_noise else 0,
    )


def is_exact(data: Data, model: Model) -> bool:
    """Whether draws of this model are conditioned on without the factors that were sampled."""
    if conditioning.is_affordable_exactly(form_of(data, model), data.n_traits):
        return True
    # Sampled factors are equal at tips that have no distance between them, and so would rule out
    # every tree in which other tips have none.
    joint = len(data.trees) > 1 and model.trees == "joint"
    return joint and any((tree.branch_lengths[: tree.n_tips] == 0).any() for tree in data.trees)


def integrated_cost(data: Data, model: Model) -> float:
    """Roughly, the nanoseconds that `Likelihood.integrated` takes. 0 if it is one plain pass."""
    form = form_of(data, model)
    return conditioning.integration_cost(form, data.n_taxa, data.n_traits, len(data.row_taxon))


def tried_terms(data: Data, model: Model) -> Gaussian:
    """The further terms' parts at their starts. A term that breaks the protocol is refused."""
    likelihood = Likelihood(data, model)
    survey = Survey.of(likelihood.observations, np.random.default_rng(0))
    process = model.process
    on_tree = {process.parameter: process.constrained(process.prior_mode())}
    described = likelihood.process_alone(Draw(on_tree))
    for term in model.further_terms:
        start = term.start(data, survey)
        if term in model.terms:
            check_start(term, data, start)
            check_log_prior(term, data, start)
            check_contribution(term, likelihood.process_alone(Draw(on_tree)), start)
        term.contribute(described, Draw(start))
    return described
