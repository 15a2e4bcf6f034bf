"""Stan's output as `RawDraws`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...data import Data
from ...errors import InputError
from ...model import Model
from ..draws import RawDraws, latent_indices
from .data_block import BinaryTree
from .embedded import EmbeddedEngine
from .engine import StanOutput
from .source import Program

# The variables of the programs as shipped. Any other is the user's.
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
_BUILT_IN_BY_PRIOR = {
    "independent": {"coordinates"},
    "shrinkage": {"directions", "scale_coordinates", "multipliers", "sigma"},
}


class Decoder:
    """Reads the output of one program. With `own_program`, the user's variables and process too."""

    def __init__(
        self,
        data: Data,
        model: Model,
        program: Program,
        stan_data: Mapping[str, Any],
        own_program: bool = False,
    ) -> None:
        self._data, self._model, self._program = data, model, program
        self._stan_data, self._own_program = stan_data, own_program

    def decode(self, output: StanOutput, latent: Ints | None = None) -> RawDraws:
        """The draws, with liabilities and branches kept at `latent`; by default evenly spread."""
        data, variables = self._data, output.variables
        self.check(output)
        if latent is None:
            latent = latent_indices(variables["loadings"].shape[1])
        values: dict[str, Any] = {name: variables[name] for name in self._reported()}
        if "tree" in values:
            values["tree"] = values["tree"].astype(np.int64) - 1
        # A user's program may have given the scales another prior, without these multipliers.
        free = self._stan_data.get("n_multipliers") if self._model.prior.name == "shrinkage" else 0
        if free and np.shape(variables.get("multipliers", ()))[2:] == (free,):
            values["multipliers"] = variables["multipliers"]
        liabilities = np.zeros((len(values["loadings"]), len(latent), data.liability_cells.sum()))
        if liabilities.size:
            trait, taxon = np.divmod(np.asarray(self._stan_data["liability_cell"]) - 1, data.n_taxa)
            liabilities = variables["liabilities"][:, latent][..., np.lexsort((trait, taxon))]
        extras, branches = {}, {}
        if self._own_program:
            ours = _BUILT_IN.union(_BUILT_IN_BY_PRIOR[self._model.prior.name], values)
            extras = {name: draws for name, draws in variables.items() if name not in ours}
            branches = self._branches(output, latent, values.get("tree"))
        return RawDraws(values, output.arviz_stats(), latent, liabilities, extras, branches)

    def check(self, output: StanOutput) -> None:
        """Refuse a program that does not write what a fit needs."""
        needed = self._reported() + ["liabilities"] * bool(self._data.liability_cells.any())
        n_factors, n_traits = self._model.n_factors, self._data.n_traits
        shapes = {"loadings": (n_factors, n_traits), "precision": (n_traits,)}
        for name in needed:
            if name not in output.variables:
                raise InputError(
                    f'{self._program.path}: the program has no variable "{name}", which this '
                    "model needs. Declare it as a parameter or a transformed parameter."
                )
            if name in shapes and (shape := output.variables[name].shape[2:]) != shapes[name]:
                raise InputError(
                    f'{self._program.path}: "{name}" has the shape {shape}. Give it {shapes[name]}.'
                )

    def _reported(self) -> list[str]:
        names = ["loadings", "precision"]
        if self._data.n_cutpoints:
            names.append("cutpoints")
        if self._model.process.parameter:
            names.append(self._model.process.parameter)
        if len(self._data.trees) > 1:
            names.append("tree")
        return names

    @cached_property
    def _branch_writer(self) -> EmbeddedEngine:
        # Branches are too large to write with every draw, so the few wanted are evaluated again.
        return EmbeddedEngine(self._program, {**self._stan_data, "save_branches": 1})

    @cached_property
    def _binary_trees(self) -> list[BinaryTree]:
        return [BinaryTree.of(tree) for tree in self._data.trees]

    def _branches(self, output: StanOutput, latent: Ints, trees: Ints | None) -> dict[str, Floats]:
        """The program's process on the nodes of each draw's `Tree`."""
        if not any("saved_branches" in line.text for line in self._program.lines):
            return {}
        writer, n_factors = self._branch_writer, self._model.n_factors
        n_nodes = max(tree.n_nodes for tree in self._data.trees)
        shape = (len(output.stats["lp__"]), len(latent), n_nodes, n_factors)
        variance, pull = np.zeros(shape), np.ones(shape)
        for chain, kept in np.ndindex(shape[:2]):
            draw = int(latent[kept])
            position = writer.unconstrain(output.point(writer.parameters, chain, draw))
            saved = writer.evaluate(position[None]).variables["saved_branches"][0, 0]
            index = 0 if trees is None else trees[chain, draw]
            binary = self._binary_trees[index]
            rows = saved.reshape(len(self._data.trees), -1, 2 * n_factors)[index]
            own, nodes = rows[binary.owns_branch], binary.node[binary.owns_branch]
            variance[chain, kept, nodes], pull[chain, kept, nodes] = np.hsplit(own, 2)
        return {"variance": variance, "pull": pull}
