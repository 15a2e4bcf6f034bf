"""One run of Stan has one number of factors, so an export can learn it only where none is added."""

from typing import Any

from ..data import Data
from ..errors import InputError
from ..model import Model
from ..model.factor_counts import MOST_TRAITS_FOR_ANY_COVARIANCE, allows_any_covariance


def check_model_is_named(n_factors: int | None, model: Any) -> None:
    """Draws are read back by the same arguments, so these never choose a model unasked."""
    if n_factors is None and model is None:
        raise InputError(
            "the number of factors is missing. Give it (n_factors, or --factors), or name a model "
            'that learns it (model="full", or --model full).'
        )


def refuse_growing_factors(data: Data, model: Model) -> None:
    if model.learns_factors and not allows_any_covariance(data):
        raise InputError(
            f"with more than {MOST_TRAITS_FOR_ANY_COVARIANCE} traits, the number of factors is "
            "learned by raising it from fit to fit, which one run of Stan cannot do. Give the "
            "number (n_factors, or --factors), such as the one that `fit` settled on."
        )
