"""One chain for traits that also evolve on their own. `interwoven_sweep.py` chooses its moves."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...data.tree import Tree
from ...likelihood.observations import Observations
from ...model import Mode, Model, Parameter
from ...model.likelihood import Likelihood, form_of, is_exact
from ...model.parameters import DrawLayout
from ...model.terms.loadings.moves import loadings_moves
from ...model.terms.loadings.term import Loadings
from ...model.terms.process.moves import TreeAndProcess
from ...model.units import trait_units
from ...moves.interwoven import regression
from ...moves.interwoven.given_factors import OwnRedraw
from ...moves.interwoven.state import Cells, Parameters, State, TraitPriors
from ...moves.interwoven.workspace import Workspace
from ...moves.sweep import Move, Sweep
from .interwoven_sweep import built_sweep, whole_sweep, whole_sweep_for

_SETTLING_DRAWS = 3


class InterwovenChain:
    """It writes its draws in the data's own units, in its `layout`.

    Args:
        seen: The table, with normal scores in place of levels.
        keeps_scores: The pilot's chains keep those scores, and draw no liabilities.
        hamiltonian: Most of them also do without that costly move.
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        seen: Observations,
        mode: Mode,
        rng: np.random.Generator,
        *,
        keeps_scores: bool = False,
        hamiltonian: bool = True,
    ) -> None:
        self.rng = rng
        self._model = model
        mode = replace(mode, values=model.to_sampled(data, mode.values))
        self.workspace = new_workspace(data, model, seen, mode, rng, keeps_scores)
        self.process = self.workspace.process
        self.layout = DrawLayout(self.workspace.table.values())
        self._is_exact = is_exact(data, model)
        self._whole = whole_sweep(whole_sweep_for(data, model), self.workspace, hamiltonian)
        if self._whole:
            self.sweep = Sweep([self._whole])
            return
        self.sweep, factor_draws = built_sweep(self.workspace, model, self._is_exact, hamiltonian)
        if factor_draws:
            self._settle(factor_draws)

    def run(self, out: Floats, thin: int, *, adapt: bool = False) -> None:
        """Fill `out` (draw, column) with draws that are `thin` sweeps apart."""
        if self._whole:
            drawn = self._in_data_units(self._whole.run_many(len(out), thin, adapt))
            for name, columns in self.layout.named(out).items():
                columns[:] = drawn[name]
            return
        for draw in out:
            for _ in range(thin):
                self.sweep.run(adapt)
            self.layout.write(draw, self.values())

    def values(self) -> dict[str, Any]:
        """The present parameters, by their names in `Model.parameters`."""
        return self._model.to_reported(self.workspace.data, self.sampled_values())

    def sampled_values(self) -> dict[str, Any]:
        """The same on the scales that the priors are stated for."""
        chain = self.workspace
        values = {
            **self._in_data_units(chain.state.parameters),
            **chain.loadings.hyperparameters(),
            **chain.process.values,
            **{name: value.copy() for name, value in chain.further.items()},
        }
        for move in self.sweep.moves:
            move.report(values)
        return values

    def latent(self) -> dict[str, Floats]:
        """The latent values that are kept with some of the draws, by their names in `RawDraws`."""
        chain = self.workspace
        kept = {"liabilities": chain.cells.values[chain.data.liability_cells]}
        for move in self.sweep.moves:
            kept |= move.latent()
        if not self._is_exact:
            kept["factors"] = self.factors()
            if chain.shared_noise:
                kept["tip_scores"] = chain.shared_noise.scores
        if not self._model.further_terms:
            return kept
        reported = self._model.to_reported(chain.data, self.sampled_values() | kept)
        of_terms = (name for term in self._model.further_terms for name in term.kept_latent)
        return {name: reported[name] for name in (*kept, *of_terms)}

    def factors(self) -> Floats:
        """The tips' factors that go with the present parameters."""
        if self._whole:
            self._whole.draw_factors()
        return self.workspace.state.factors

    def move_to(self, tree: Tree) -> None:
        """Take a tree that was drawn given the factors, with the own evolution integrated out."""
        self.process.move_to(tree)
        self.workspace.refresh()

    def start_like(self, first: Any) -> None:
        """Share with the first chain whatever is costly to learn."""
        if self._whole:
            self._whole.start_like(first._whole)

    def tune(self, correlation_time: float) -> None:
        """Its moves tune themselves in the warm-up."""

    def _in_data_units(self, drawn: Parameters) -> dict[str, Floats]:
        """For one draw, or for several along a first axis."""
        chain = self.workspace
        values = {
            "loadings": drawn.loadings * chain.scale,
            "precision": (drawn.noise_sd * chain.scale) ** -2,
            "intercept": drawn.coefficients[..., 0, :] * chain.scale + chain.center,
            "own_sd": drawn.own_sd * chain.scale,
        }
        if "coefficients" in chain.table:
            effects = np.zeros((*drawn.own_sd.shape[:-1], *chain.table["coefficients"].shape))
            effects[..., ~chain.data.design.varies, :] = (
                drawn.coefficients[..., 1:, :] * chain.scale
            )
            values["coefficients"] = effects
        return values

    def _settle(self, factor_draws: list[Move]) -> None:
        """Let the latent values catch up with the parameters, which would else leave their mode."""
        chain = self.workspace
        state = chain.state
        # At first all that each trait inherits is put down to the factors.
        whole = state._replace(own_sd=np.sqrt(state.own_sd**2 + (state.loadings**2).sum(axis=0)))
        regression.draw_own(chain.edges, chain.cells, chain.weights(), whole, self.rng)
        state.shared[:] = state.own
        state.own[:] = 0.0
        own_draw = OwnRedraw(chain)
        for _ in range(_SETTLING_DRAWS):
            for factor_draw in factor_draws:
                factor_draw.run(adapt=False)
                own_draw.run(adapt=False)


def new_workspace(
    data: Data,
    model: Model,
    seen: Observations,
    mode: Mode,
    rng: np.random.Generator,
    keeps_scores: bool = False,
) -> Workspace:
    """A chain's state at this mode, before any latent value has been drawn."""
    center, unit = trait_units(data)
    scale = unit if model.prior.is_learned else np.ones(data.n_traits)
    seen = seen.minus(center)
    seen.values /= scale
    table = model.parameters(data)
    form = form_of(data, model)
    likelihood = Likelihood(data, model, seen)
    further = {
        name: np.array(mode[name], dtype=float, order="C")
        for term in model.further_terms
        for name in (*(each.name for each in term.parameters(data)), *term.kept_latent)
    }
    process = TreeAndProcess(likelihood, mode, rng, further)
    loadings = loadings_moves(model.term(Loadings), data, rng)

    of_taxa = ~data.design.varies
    design = np.ones((data.n_taxa, 1 + of_taxa.sum()))
    design[:, 1:] = data.design.of_taxa[:, of_taxa]
    coefficients = np.atleast_2d(mode["intercept"] - center)
    if data.covariates:
        coefficients = np.vstack([coefficients, mode["coefficients"][of_taxa]])
    coefficients /= scale
    weights = np.ones(data.values.shape) if form.has_noise_multiplier else seen.observed
    errors = None
    if data.individuals or data.errors is not None:
        errors = np.ascontiguousarray(data.error_variance / scale**2)
    state = State(
        loadings.start(mode.loadings / scale),
        coefficients,
        own_sd=mode["own_sd"] / scale,
        noise_sd=mode.precision**-0.5 / scale,
        factors=np.zeros((data.n_taxa, model.n_factors)),
        shared=np.zeros(data.values.shape),
        own=np.zeros(data.values.shape),
        means=design @ coefficients,
    )
    return Workspace(
        data=data,
        form=form,
        table=table,
        likelihood=likelihood,
        start=mode,
        keeps_scores=keeps_scores,
        rng=rng,
        center=center,
        scale=scale,
        seen=seen,
        cells=Cells(seen.values, seen.observed, seen.counts, weights, design),
        errors=errors,
        priors=trait_priors(data, table, scale),
        state=state,
        loadings=loadings,
        process=process,
        further=further,
        tip_scores=np.zeros((data.n_taxa, form.n_tip_factors)) if form.n_tip_factors else None,
    )


def trait_priors(data: Data, table: dict[str, Parameter], scale: Floats) -> TraitPriors:
    """The priors that the table gives, for traits that are centred and divided by `scale`."""
    sds = [table["intercept"].prior.sd / scale]
    for j, cuts in data.cutpoint_slices.items():
        sds[0][j] = table["cutpoints"].prior.sd / np.sqrt(cuts.stop - cuts.start)
    if data.covariates:
        prior = table["coefficients"].prior
        sds += [prior.unit / scale * prior.sd] * int((~data.design.varies).sum())
    own = table["own_sd"].prior
    noise = table["precision"].prior.of_sd()
    return TraitPriors(
        coefficient_mean=np.zeros(np.shape(sds)),
        coefficient_precision=np.array(sds) ** -2.0,
        own_scale=own.scales / scale,
        noise_scale=noise.scale / scale,
        noise_rate=noise.floor / scale**2,
        noise_power=noise.power,
        degrees=float(own.degrees),
        estimated=(~data.discrete).astype(float),
    )
