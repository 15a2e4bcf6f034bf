"""The Stan code that a model puts around its terms: the data, and the likelihood.

Users' copies of the programs include these blocks, so a block never changes. A parameter that was
added to one would get a flat prior in every copy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data import Data
from .stan_parts import StanParts
from .units import trait_units


@dataclass(frozen=True, kw_only=True)
class Frame:
    """One family of blocks in `stan/pfa/blocks/`.

    Attributes:
        opening: What comes before the terms.
        declarations: What is declared for several terms at once. It precedes the process.
        cells, likelihood: What follows the process, and what ends the inner block.
        shortcut_cells, shortcut: The same for complete data under Brownian motion.
        width: The number of factors that `branches` describes, in Stan.
        state_for_each_trait: Whether its traversal has P states, and not K.
        data: Gives the values that the blocks read and that belong to no one term.
        saves_branches, saved_columns: For messages: the blocks that write `saved_branches`, and
            what the columns of that matrix hold.
    """

    opening: StanParts
    declarations: StanParts
    cells: StanParts
    likelihood: StanParts
    shortcut_cells: StanParts
    shortcut: StanParts
    width: str
    state_for_each_trait: bool
    data: Callable[[Data], dict[str, Any]]
    saves_branches: str
    saved_columns: str


def _mixed_data(data: Data) -> dict[str, Any]:
    taxon, trait = np.nonzero(data.liability_cells)
    level = data.values[taxon, trait]
    top_level = np.array([len(each.levels) - 1 for each in data.traits])[trait]
    return {
        "error_variance": data.error_variance,
        "trait_unit": trait_units(data)[1],
        "one_sided_traits": trait[(level == 0) | (level == top_level)] + 1,
    }


PAPER_FRAME = Frame(
    opening=StanParts(data="#include pfa/blocks/data.stan"),
    declarations=StanParts(
        parameters="#include pfa/blocks/parameters.stan",
        transformed="#include pfa/blocks/transformed.stan",
        jacobian="#include pfa/blocks/jacobians.stan",
    ),
    cells=StanParts(),
    likelihood=StanParts(local="#include pfa/blocks/likelihood.stan"),
    shortcut_cells=StanParts(),
    shortcut=StanParts(
        data="#include pfa/blocks/complete_data.stan",
        local="#include pfa/blocks/complete_likelihood.stan",
    ),
    width="K",
    state_for_each_trait=False,
    data=lambda data: {},
    saves_branches="pfa/blocks/transformed.stan and pfa/blocks/likelihood.stan",
    saved_columns="K variances and then K pulls",
)

MIXED_FRAME = Frame(
    opening=StanParts(data="#include pfa/blocks/mixed_data.stan"),
    declarations=StanParts(
        title="// The mixed model: "
        "traits = intercept + factors * loadings + own evolution + noise.",
        functions="#include pfa/mixed.stan",
        parameters="#include pfa/blocks/mixed_parameters.stan",
        transformed="#include pfa/blocks/mixed_derived.stan",
        jacobian="#include pfa/blocks/mixed_jacobians.stan",
    ),
    cells=StanParts(local="#include pfa/blocks/mixed_cells.stan"),
    likelihood=StanParts(local="#include pfa/blocks/mixed_likelihood.stan"),
    shortcut_cells=StanParts(local="#include pfa/blocks/mixed_complete_cells.stan"),
    shortcut=StanParts(
        data="#include pfa/blocks/mixed_complete_data.stan",
        local="#include pfa/blocks/mixed_complete_likelihood.stan",
    ),
    width="1",
    state_for_each_trait=True,
    data=_mixed_data,
    saves_branches="pfa/blocks/mixed_derived.stan and pfa/blocks/mixed_cells.stan",
    saved_columns="its variance and then its pull",
)
