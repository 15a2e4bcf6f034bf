"""How the models differ, as far as a simulation needs to know."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..base.arrays import Floats
from ..errors import InputError, unknown_name
from ..model.specification import BRANCH_RATES


@dataclass(frozen=True)
class Rules:
    """What a model has.

    Attributes:
        has_own_terms: Each trait has an intercept and evolves on its own. There may also be
            covariates, individuals and known errors.
        has_one_process: All that evolves shares one value of the process's parameter.
        fixes_root: The factors start at 0.
        shares_noise: The traits of one taxon share noise.
        has_rates: Each branch has a rate.
    """

    has_own_terms: bool
    has_one_process: bool
    fixes_root: bool
    shares_noise: bool = False
    has_rates: bool = False

    def switched(
        self,
        shared_noise: bool | None,
        branch_rates: str | None,
        of_noise: Mapping[str, Any],
        of_rates: Mapping[str, Any],
    ) -> "Rules":
        """These rules with two terms turned on or off. A true value of a term turns it on too."""
        if not isinstance(shared_noise, bool | None):
            raise InputError(f"shared_noise is {shared_noise!r}. Give True or False.")
        if branch_rates not in (None, *BRANCH_RATES):
            raise unknown_name("choice of branch_rates", branch_rates, BRANCH_RATES)
        vary = None if branch_rates is None else branch_rates == "vary"
        return replace(
            self,
            shares_noise=_is_on(self.shares_noise, shared_noise, of_noise, "shared_noise"),
            has_rates=_is_on(self.has_rates, vary, of_rates, "branch_rates"),
        )

    def check(self, process_value: Floats, root_precision: float, **of_own_terms: Any) -> None:
        """Refuse the true values that this model has no place for."""
        given = [name for name, value in of_own_terms.items() if value is not None]
        if given and not self.has_own_terms:
            raise InputError(
                f'{given[0]} belongs to the mixed model. Add model="mixed" (--model mixed), or '
                "drop it."
            )
        if (self.shares_noise or self.has_rates) and not self.has_own_terms:
            raise InputError(
                "the paper's model has no shared noise and no rates that vary. Use the full model "
                '(model="full", or --model full).'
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


def _is_on(usually: bool, switch: bool | None, values: Mapping[str, Any], keyword: str) -> bool:
    given = [name for name, value in values.items() if value is not None]
    if given and switch is False:
        raise InputError(
            f"{given[0]} belongs to a term that {keyword} turns off. Drop one of them."
        )
    return (usually or bool(given)) if switch is None else switch


PAPER = Rules(has_own_terms=False, has_one_process=False, fixes_root=False)
MIXED = Rules(has_own_terms=True, has_one_process=True, fixes_root=True)
FULL = replace(MIXED, shares_noise=True, has_rates=True)
