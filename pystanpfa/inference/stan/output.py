"""Stan's output as `RawDraws`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...base.arrays import Floats, Ints
from ...data import Data
from ...errors import InputError
from ...likelihood.draw import LOG_RATES
from ...model import Draw, Model, Parameter
from ...model.terms.rates.term import FROM_LOG_RATES
from ..draws import RawDraws, latent_indices
from .data_block import BinaryTree
from .engine import Engine, StanOutput
from .engines import open_engine
from .source import Program, stan_tokens

# The variables of the shipped blocks. Any that is neither these nor a term's is the user's.
_BUILT_IN = frozenset(
    {
        "loadings",
        "continuous_precision",
        "precision",
        "cutpoint_coordinates",
        "cutpoints",
        "liability_coordinates",
        "liabilities",
        "tree_log_likelihood",
        "saved_branches",
        "tree",
    }
)

_WITHOUT_THRESHOLDS = (
    " It holds the thresholds of a categorical column's levels. To fit those without thresholds, "
    "pass plain_levels=True to load (--plain-levels)."
)
_FROM_AN_EXPORT = (
    " `pystanpfa export-stan` writes a program with the covariates and individuals of these data, "
    "which you can edit."
)
_FROM_THE_FULL_PROGRAM = " full.stan has the lines for shared noise and for rates that vary."
_OF_THE_FULL_PROGRAM = ("noise_loadings", "rate_clade_sd", "rate_branch_sd", LOG_RATES)


class Decoder:
    """Reads the output of one program. With `own_program`, the user's variables and process too.

    `replay` is the name and the seed of the engine that can compute that process again. Without
    it, the process is read only from draws that hold `saved_branches`.
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        program: Program,
        stan_data: Mapping[str, Any],
        own_program: bool = False,
        replay: tuple[str, int] | None = None,
    ) -> None:
        self._replay = replay
        self._data = data
        self._model = model
        self._program = program
        self._stan_data = stan_data
        self._own_program = own_program
        self._sampled = [x for x in model.parameters(data).values() if x.kind != "derived"]
        if model.has_rates:
            self._sampled = [x for x in self._sampled if x.name not in FROM_LOG_RATES]
            self._sampled.append(Parameter.unlabelled(LOG_RATES, [data.tree.n_nodes]))

    def decode(self, output: StanOutput, latent: Ints | None = None) -> RawDraws:
        """The draws, on the reported scales, with latent values at `latent` or evenly spread."""
        data = self._data
        size = output.stats["lp__"].shape
        self.check(output)
        # Stan writes nothing for a variable of size zero, as the loadings are with no factors.
        empty = {x.name: np.empty((*size, *x.shape)) for x in self._sampled if 0 in x.shape}
        variables = {**output.variables, **empty}
        if latent is None:
            latent = latent_indices(size[1])
        values: dict[str, Any] = {
            each.name: variables[each.name]
            for each in self._sampled
            if each.name in variables and variables[each.name].shape[2:] == each.shape
        }
        if "tree" in values:
            values["tree"] = values["tree"].astype(np.int64) - 1
        liabilities = np.zeros((len(values["loadings"]), len(latent), data.liability_cells.sum()))
        if liabilities.size:
            trait, taxon = np.divmod(np.asarray(self._stan_data["liability_cell"]) - 1, data.n_taxa)
            liabilities = variables["liabilities"][:, latent][..., np.lexsort((trait, taxon))]
        extras = {}
        branches = {}
        if self._own_program:
            helpers = (getattr(term, "stan_helpers", ()) for term in self._model.all_terms)
            ours = _BUILT_IN.union(values, *helpers)
            theirs = ((name, draws) for name, draws in variables.items() if name not in ours)
            extras = dict(part for name, draws in theirs for part in _real_parts(name, draws))
            branches = self._branches(output, latent, values.get("tree"))
        raw = RawDraws(values, output.arviz_stats(), latent, liabilities, extras, branches)
        return self._reported(raw) if self._model.further_terms else raw

    def _reported(self, raw: RawDraws) -> RawDraws:
        """Stan writes all on the scales that the priors are stated for, and each draw's rates."""
        data = self._data
        model = self._model
        values = model.to_reported(data, raw.values)
        at_latent = {name: draws[:, raw.latent_draws] for name, draws in raw.values.items()}
        kept = model.to_reported(data, at_latent | {"liabilities": raw.liabilities})
        return replace(
            raw,
            values={name: values[name] for name in model.parameters(data) if name in values},
            liabilities=kept["liabilities"],
            log_rates=kept[LOG_RATES] if model.has_rates else None,
        )

    def check(self, output: StanOutput) -> None:
        """Refuse a program that does not write what a fit needs."""
        needed = [each for each in self._sampled if not each.optional and 0 not in each.shape]
        if n_cells := int(self._data.liability_cells.sum()):
            needed.append(Parameter.unlabelled("liabilities", [n_cells]))
        for each in needed:
            if each.name not in output.variables:
                for_levels = each.name == "cutpoints" and self._data.categories
                raise InputError(
                    f'{self._program.path}: the program has no variable "{each.name}", which this '
                    "model needs. Declare it as a parameter or a transformed parameter."
                    + (_WITHOUT_THRESHOLDS if for_levels else "")
                    + (_FROM_AN_EXPORT if each.name.startswith(("coefficients", "within")) else "")
                    + (_FROM_THE_FULL_PROGRAM if each.name in _OF_THE_FULL_PROGRAM else "")
                )
            # An array that has the name of a single number is kept among the user's variables.
            if each.shape and (shape := output.variables[each.name].shape[2:]) != each.shape:
                raise InputError(
                    f'{self._program.path}: "{each.name}" has the shape {shape}. '
                    f"Give it {each.shape}."
                )
        held = ~self._model.free_loadings(self._data)
        if held.any() and output.variables["loadings"][..., held].any():
            raise InputError(
                f"{self._program.path} does not hold at zero the loadings that the "
                f'"{self._model.prior.constraint}" constraint does. Leave out the constraint, or '
                "start from a copy of independent.stan."
            )

    @cached_property
    def _branch_writer(self) -> Engine:
        # Branches are too large to write with every draw, so the few wanted are evaluated again.
        assert self._replay
        name, seed = self._replay
        return open_engine(name, self._program, {**self._stan_data, "save_branches": 1}, seed)

    @cached_property
    def _binary_trees(self) -> list[BinaryTree]:
        return [BinaryTree.of(tree) for tree in self._data.trees]

    def _branches(self, output: StanOutput, latent: Ints, trees: Ints | None) -> dict[str, Floats]:
        """The program's process on the nodes of each draw's `Tree`."""
        can_replay = self._replay and "saved_branches" in stan_tokens(self._program.code)
        if "saved_branches" not in output.variables and not can_replay:
            return {}
        width = self._model.n_branch_columns
        n_nodes = max(t.n_nodes for t in self._data.trees)
        shape = (len(output.stats["lp__"]), len(latent), n_nodes, width)
        variance = np.zeros(shape)
        pull = np.ones(shape)
        for chain in range(shape[0] if len(latent) else 0):
            for kept, saved in enumerate(self._saved(output, chain, latent)):
                index = 0 if trees is None else trees[chain, latent[kept]]
                binary = self._binary_trees[index]
                of_tree = saved.reshape(len(self._data.trees), -1, 2 * width)[index]
                own = of_tree[binary.owns_branch]
                nodes = binary.node[binary.owns_branch]
                variance[chain, kept, nodes], pull[chain, kept, nodes] = np.hsplit(own, 2)
        return {"variance": variance, "pull": pull}

    def _saved(self, output: StanOutput, chain: int, draws: Ints) -> Floats:
        if "saved_branches" in output.variables:
            return output.variables["saved_branches"][chain, draws]
        writer = self._branch_writer
        points = [output.point(writer.parameters, chain, draw) for draw in draws.tolist()]
        return writer.replay(points).variables["saved_branches"][:, 0]


def as_sampled(data: Data, model: Model, draw: Draw) -> Draw:
    """A decoded draw as Stan had it. The density of liabilities depends on their scale."""
    if not model.further_terms:
        return draw
    latent = {} if draw.liabilities is None else {"liabilities": draw.liabilities}
    values = model.to_sampled(data, {**draw.values, **latent})
    liabilities = values.pop("liabilities", None)
    return replace(draw, values=values, liabilities=liabilities)


def _real_parts(name: str, values: NDArray[Any]) -> Iterator[tuple[str, Floats]]:
    """A variable as arrays of real numbers: "pair.1" for part of a tuple, "z.real" and "z.imag"."""
    if values.dtype.names:
        for place in values.dtype.names:
            yield from _real_parts(f"{name}.{place}", values[place])
    elif values.dtype.kind == "c":
        yield from ((f"{name}.real", values.real.copy()), (f"{name}.imag", values.imag.copy()))
    else:
        yield name, np.ascontiguousarray(values)
