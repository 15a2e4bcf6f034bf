"""The likelihood at parameters that the caller chooses."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats, as_floats
from ..data import Data
from ..errors import InputError, listed
from . import BrownianMotion, Draw, EarlyBurst, Model, OrnsteinUhlenbeck, Pagel, Process
from .likelihood import Likelihood


def log_likelihood(
    data: Data,
    loadings: ArrayLike,
    precision: ArrayLike,
    *,
    half_life: ArrayLike | None = None,
    decay: float | None = None,
    pagel_lambda: float | None = None,
    root_precision: float = 0.001,
) -> float:
    """The log-likelihood of the standardised data on the scaled tree, the factors integrated out.

    Args:
        data: Continuous traits on one tree.
        loadings: Factors by traits.
        precision: Each trait's residual precision.
        half_life: For Ornstein-Uhlenbeck factors, in tree heights: one number, or one per factor.
        decay: For an early burst, the rate's decay per tree height.
        pagel_lambda: Pagel's lambda.
        root_precision: The precision of each factor's normal prior at the root.

    Examples:
        >>> import pystanpfa as pfa
        >>> truth = pfa.simulate(30, 5, seed=1)
        >>> right = pfa.log_likelihood(truth.data, truth.loadings, truth.precision)
        >>> wrong = pfa.log_likelihood(truth.data, 10 * truth.loadings, truth.precision)
        >>> right > wrong
        True
    """
    Model(1).check(data)
    if data.discrete.any():
        raise InputError(
            f"{listed(np.array(data.trait_names)[data.discrete])}: the likelihood of a discrete "
            "trait has no closed form. Load the continuous traits alone (columns=)."
        )
    if len(data.trees) > 1:
        raise InputError(
            f"the data have {len(data.trees):,} trees, and each has its own likelihood. "
            "Choose one with data.with_tree(index)."
        )
    matrix = np.atleast_2d(_finite_array("loadings", data.in_trait_order("loadings", loadings)))
    if matrix.ndim != 2 or matrix.shape[1] != data.n_traits:
        raise InputError(
            f"the loadings have the shape {matrix.shape}. Give a row for each factor and a column "
            f"for each of the {data.n_traits} traits."
        )
    precision = data.in_trait_order("precision", precision)
    precisions = _positive("precision", precision, data.n_traits, "trait")
    process, value = _process(len(matrix), half_life, decay, pagel_lambda)
    model = Model(len(matrix), process=process, root_precision=root_precision)
    draw = Draw({"loadings": matrix, "precision": precisions, process.parameter: value})
    return Likelihood(data, model).at(draw).log_likelihood


def _process(
    n_factors: int, half_life: ArrayLike | None, decay: float | None, pagel_lambda: float | None
) -> tuple[Process, ArrayLike | None]:
    if sum(value is not None for value in (half_life, decay, pagel_lambda)) > 1:
        raise InputError("half_life, decay and pagel_lambda each choose a process. Give one.")
    if half_life is not None:
        return OrnsteinUhlenbeck(), _positive("half_life", half_life, n_factors, "factor")
    if decay is not None:
        if not (isinstance(decay, Real) and 0 <= decay < np.inf):
            raise InputError(f"decay is {decay!r}. Give a finite number, 0 or more.")
        return EarlyBurst(), decay
    if pagel_lambda is not None:
        if not (isinstance(pagel_lambda, Real) and 0 <= pagel_lambda <= 1):
            raise InputError(f"pagel_lambda is {pagel_lambda!r}. Give a number from 0 to 1.")
        return Pagel(), pagel_lambda
    return BrownianMotion(), None


def _finite_array(name: str, given: ArrayLike) -> Floats:
    numbers = as_floats(given)
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} holds something that is not a finite number. Correct it.")
    return numbers


def _positive(name: str, given: ArrayLike, size: int, each: str) -> Floats:
    numbers = _finite_array(name, given)
    if numbers.shape not in ((), (1,), (size,)) or (numbers <= 0).any():
        raise InputError(f"{name} must be one number above 0, or {size} of them, one a {each}.")
    return numbers * np.ones(size)
