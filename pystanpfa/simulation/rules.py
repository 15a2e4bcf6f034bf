"""How the models differ, as far as a simulation needs to know."""

import math
from dataclasses import dataclass
from typing import Any

from ..base.arrays import Floats
from ..errors import InputError


@dataclass(frozen=True)
class Rules:
    """What a model has.

    Attributes:
        has_own_terms: Each trait has an intercept and evolves on its own. There may also be
            covariates, individuals and known errors.
        has_one_process: All that evolves shares one value of the process's parameter.
        fixes_root: The factors start at 0.
    """

    has_own_terms: bool
    has_one_process: bool
    fixes_root: bool

    def check(self, process_value: Floats, root_precision: float, **of_own_terms: Any) -> None:
        """Refuse the true values that this model has no place for."""
        given = [name for name, value in of_own_terms.items() if value is not None]
        if given and not self.has_own_terms:
            raise InputError(
                f'{given[0]} belongs to the mixed model. Add model="mixed" (--model mixed), or '
                "drop it."
            )
        if self.has_one_process and len(process_value) > 1:
            raise InputError(
                "under the mixed model the factors and the traits' own evolution share one "
                "process. Give one half-life."
            )
        if self.fixes_root and root_precision not in (1, math.inf):
            raise InputError(
                "under the mixed model the factors start at 0. Leave out root_precision, and give "
                "intercepts instead."
            )


PAPER = Rules(has_own_terms=False, has_one_process=False, fixes_root=False)
MIXED = Rules(has_own_terms=True, has_one_process=True, fixes_root=True)
