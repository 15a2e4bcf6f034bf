"""The data and the model that an export holds, which are those that `fit` would sample."""

from typing import Any

from ..analysis import settled
from ..data import Data
from ..errors import InputError
from ..model import Model
from .fixed_trees import refuse_sequences


def check_model_is_named(n_factors: int | None, model: Any) -> None:
    """An export chooses no model unasked, as it must match a program that the user runs."""
    if n_factors is None and model is None:
        raise InputError(
            "the number of factors is missing. Give it (n_factors, or --factors), or name a model "
            'that learns it (model="full", or --model full).'
        )


def as_fitted(data: Data, model: Model) -> tuple[Data, Model]:
    """Nothing here is random, so draws can be read back from the same arguments."""
    refuse_sequences(data)
    data, model = settled(data, model)
    model.check(data)
    return data.with_covariates(model.use_covariates), model
